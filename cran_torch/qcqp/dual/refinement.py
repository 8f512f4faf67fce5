"""One step of iterative refinement, for beams whose matrix is nearly singular.

The solve leaves rounding over the ridge in A's null space. Written as
Σ_j c_j x_jᴴ (δ_jk − x_j w_k), the residual has almost none there, so a second solve removes it.
"""

from numpy.typing import NDArray

from ...support.cholesky import substitute, triangle
from ...support.compiling import leaf
from ...support.lanes import WIDTH, inner, load, scaled, splat, store
from .blocks import Blocks
from .room import Room

# A diagonal entry this many times its pivot marks a matrix as nearly singular.
_ILL_CONDITIONED = 1e6


@leaf
def nearly_singular(matrices: NDArray, factors: NDArray, base: int, size: int) -> bool:
    """Whether any of a block's matrices is."""
    found = False
    for i in range(size):
        at = base + triangle(i) + i
        for lane in range(WIDTH):
            inverse = factors[at, 0, lane]
            found |= matrices[at, 0, lane] * inverse * inverse > _ILL_CONDITIONED
    return found


@leaf
def refine(
    blocks: Blocks,
    room: Room,
    block: int,
    factors: NDArray,
    beams: NDArray,
    prices: NDArray,
    residual: NDArray,
) -> None:
    """Improve one block's ``beams``. ``prices`` holds what each link adds to A's diagonal."""
    tiers, rows, gains, weights = blocks.tiers, blocks.rows, blocks.gains, blocks.weights
    heard, wanted, base = room.halves, room.sums, blocks.bases[block]
    top = rows[tiers[block]]
    size = rows[tiers[block + 1]] - top
    for q in range(tiers[block], tiers[block + 1]):
        for row in range(rows[q], rows[q + 1]):
            store(residual, row, splat(0.0) - scaled(load(beams, row), load(prices, q)))
            for lane in range(WIDTH):
                m = blocks.antennas[row, lane]
                if m < len(blocks.diagonal):
                    residual[row, 0, lane] -= blocks.diagonal[m] * beams[row, 0, lane]
                    residual[row, 1, lane] -= blocks.diagonal[m] * beams[row, 1, lane]
    for j in range(len(weights)):
        if not weights[j] > 0:
            continue
        for lane in range(WIDTH):
            wanted[0, 0, lane], wanted[0, 1, lane] = blocks.users[block, lane] == j, 0.0
            for i in range(size):
                m = blocks.antennas[top + i, lane]
                entry = gains[j, m] if m < gains.shape[1] else 0j
                heard[i, 0, lane], heard[i, 1, lane] = entry.real, entry.imag
        error = load(wanted, 0)
        for i in range(size):
            error = error - load(heard, i) * load(beams, top + i)
        error = scaled(error, splat(weights[j]))
        for i in range(size):
            store(residual, top + i, load(residual, top + i) + inner(load(heard, i), error))
    substitute(factors, base, size, residual, top)
    for row in range(top, top + size):
        store(beams, row, load(beams, row) + load(residual, row))
