"""Working memory that the dual solver allocates once for a whole batch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.compiling import allocating


class Room(NamedTuple):
    """Arrays over the 2L constraints, for one Newton step."""

    curvature: NDArray
    factor: NDArray
    solved: NDArray
    places: NDArray
    free: NDArray
    wrong: NDArray


@allocating
def make_room(size: int) -> Room:
    """Room for ``size`` constraints."""
    return Room(
        np.zeros((size, size)), np.zeros((size, size)), np.zeros(size),
        np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(size, np.int64),
    )  # fmt: skip
