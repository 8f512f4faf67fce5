"""Working memory that the dual solver allocates once for a whole batch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.compiling import kernel
from ...support.lanes import buffer


class Room(NamedTuple):
    """Lane buffers for one block's part of the Hessian, and arrays over the 2L constraints."""

    halves: NDArray
    gram: NDArray
    sums: NDArray
    curvature: NDArray
    factor: NDArray
    used: NDArray
    mixed: NDArray
    step: NDArray
    base: NDArray
    stretch: NDArray
    slope: NDArray
    reach: NDArray
    solved: NDArray
    places: NDArray
    free: NDArray
    wrong: NDArray


@kernel
def make_room(size: int, slots: int, width: int) -> Room:
    """Room for ``size`` constraints, and users with ``slots`` links of ``width`` antennas."""
    v, masks = np.empty((8, size)), np.empty((2, size), np.bool_)
    return Room(
        buffer(slots * slots * width), buffer(slots * slots), buffer(slots + 1),
        np.empty((size, size)), np.empty((size, size)),
        v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7],
        np.empty(size, np.int64), masks[0], masks[1],
    )  # fmt: skip
