"""Working memory that the dual solver allocates once for a whole batch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.compiling import allocating, routine


class Room(NamedTuple):
    """Arrays over the multipliers, for one Newton step."""

    curvature: NDArray
    factor: NDArray
    solved: NDArray
    places: NDArray
    free: NDArray
    wrong: NDArray


@routine
def clear(matrix: NDArray) -> None:
    """Set a matrix to zero."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = 0.0


@allocating
def make_room(size: int) -> Room:
    """Room for ``size`` constraints."""
    return Room(
        np.zeros((size, size)), np.zeros((size, size)), np.zeros(size),
        np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int64),
    )  # fmt: skip
