"""Tensors as the compiled kernels take them."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


def array(tensor: Tensor) -> NDArray:
    """A C-ordered view or copy, so that each kernel is compiled for one layout only."""
    return np.ascontiguousarray(tensor.numpy(force=True))
