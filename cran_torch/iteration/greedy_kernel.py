"""Picking rows in turn, each for what it has outside the span of those before."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.compiling import kernel, routine, summing
from ..kernels.scalars import squared


@summing
def _along(unit: NDArray, row: NDArray) -> complex:
    total = 0j
    for m in range(len(row)):
        total += unit[m].conjugate() * row[m]
    return total


@routine
def _extend(basis: NDArray, turn: int, row: NDArray) -> None:
    """Add a row's own direction to an orthonormal basis."""
    own = basis[turn]
    for m in range(len(own)):
        own[m] = row[m]
    for step in range(2 * turn):  # The second pass takes out the rounding of the first.
        before = basis[step % turn]
        share = _along(before, own)
        for m in range(len(own)):
            own[m] -= share * before[m]
    scale = 1 / math.sqrt(_along(own, own).real or 1.0)
    for m in range(len(own)):
        own[m] *= scale


@kernel
def pick(rows: NDArray, weights: NDArray, least: float, samples: NDArray, results: Any) -> None:
    """Fill in the order, and where it is usable. A row with ``least`` of its gain left is spent."""
    (order, usable), (count, size) = results, rows.shape[1:]
    whole, left = np.zeros(count), np.zeros(count)
    basis = np.zeros((order.shape[1], size), np.complex128)
    for b in samples:
        for j in range(count):
            whole[j] = left[j] = _along(rows[b, j], rows[b, j]).real
        for turn in range(len(basis)):
            best = 0.0
            for j in range(count):
                worth = weights[b, j] * math.log1p(left[j]) if left[j] > least * whole[j] else 0.0
                if worth > best:
                    best, order[b, turn] = worth, j
            if not best:
                break
            usable[b, turn] = True
            _extend(basis, turn, rows[b, order[b, turn]])
            for j in range(count):
                if left[j] > least * whole[j]:
                    left[j] -= squared(_along(basis[turn], rows[b, j]))
