"""Tensors as the compiled kernels take them."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

# glibc hands freed memory back to the system until it has seen a block this large go. Each step
# would then fault its few megabytes in again, which takes a quarter of its time.
np.empty(2**24, np.uint8)


def array(tensor: Tensor) -> NDArray:
    """A C-ordered view or copy, so that each kernel is compiled for one layout only."""
    return np.ascontiguousarray(tensor.numpy(force=True))
