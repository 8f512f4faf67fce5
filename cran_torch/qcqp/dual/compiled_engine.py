"""The dual solver on the CPU: hands tensors to the compiled kernels."""

from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...support.arrays import array
from ..statement import RIDGE, Qcqp


def solve(qcqp: Qcqp, warm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The beams, the multipliers and each sample's residual."""
    from . import ascent

    beams = np.zeros(qcqp.slots.columns.shape, complex)
    multipliers, residuals = array(warm).copy(), np.empty(len(warm))
    ascent.solve(_batch(qcqp), multipliers, beams, residuals)
    return torch.from_numpy(beams), torch.from_numpy(multipliers), torch.from_numpy(residuals)


def adjoint(qcqp: Qcqp, multipliers: Tensor, cotangent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """w, v and ν, as ``__init__.py`` defines them."""
    from . import ascent

    vectors, shifts = array(cotangent).copy(), np.empty(multipliers.shape)
    beams = np.zeros_like(vectors)
    ascent.adjoint(_batch(qcqp), array(multipliers), beams, vectors, shifts)
    return torch.from_numpy(beams), torch.from_numpy(vectors), torch.from_numpy(shifts)


def _batch(qcqp: Qcqp) -> tuple[Any, ...]:
    first = np.array([0, *accumulate(qcqp.slots.antennas)], np.int64)
    tensors = (
        qcqp.slots.stations,
        qcqp.links,
        qcqp.gains,
        qcqp.weights,
        qcqp.power_cost,
        qcqp.backhaul_cost,
        qcqp.penalty,
    )
    diagonal = np.empty((len(qcqp.links), 0)) if qcqp.diagonal is None else array(qcqp.diagonal)
    return first, *map(array, tensors), diagonal, qcqp.whole_beam, RIDGE
