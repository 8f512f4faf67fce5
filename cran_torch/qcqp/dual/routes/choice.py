"""The cheapest route for each sample, from its structure."""

import numpy as np
from numpy.typing import NDArray

from ....kernels.compiling import kernel
from ....kernels.lanes import WIDTH
from ..blocks import Batch
from ..settings import NARROW

# In the order that they are tried: ``tiny`` may leave a sample to ``shared``.
NAMES = ("tiny", "shared", "pooled", "separate")
TINY, SHARED, POOLED, SEPARATE = range(len(NAMES))
# The most antennas and users of a tiny sample.
_TINY_ANTENNAS, _TINY_USERS = 8, 32
# What packing a sample and one Newton step cost at the least, in complex multiplications.
_OVERHEAD = 3e3


@kernel
def survey(batch: Batch, routes: NDArray) -> tuple[float, float]:
    """Fill in ``routes``.

    Returns the complex multiplications of one Newton step on the whole batch, and the most bytes
    that one sample takes. The costs' constants are rough: near a tie, either route will do.
    """
    first, stations, links, _, weights, _, backhaul_cost, penalty, diagonal, _, _ = batch
    count, transmit, work, most = len(first) - 1, float(first[-1]), 0.0, 0.0
    penalties = np.zeros(count)
    for b in range(len(routes)):
        for station in range(count):
            penalties[station] = np.nan
        # Over the users with a link: sums of their antennas n, n² and n³, and of their links C²
        # and C. ``alike`` holds while they match the leading one.
        alike, served, pool, leading = True, 0.0, 0.0, 0.0
        rows, squares, cubes, widest, pairs, total = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for k in range(links.shape[1]):
            size, own = 0.0, 0.0
            for c in range(links.shape[2]):
                if links[b, k, c]:
                    station = stations[b, k, c]
                    size, own = size + first[station + 1] - first[station], own + 1
                    if not served:
                        penalties[station] = penalty[b, k, c]
                    alike &= penalties[station] == penalty[b, k, c] and backhaul_cost[b, k, c] == 0
            pool += weights[b, k] > 0
            if own:
                leading = leading if served else own
                alike, served, widest = alike and own == leading, served + 1, max(widest, size)
                rows, squares, cubes = (
                    rows + size,
                    squares + size * size,
                    cubes + size * size * size,
                )
                pairs, total = pairs + own * own, total + own
        level = True
        for station in range(count if diagonal.size else 0):
            for m in range(first[station], first[station + 1]):
                level &= diagonal[b, m] == diagonal[b, first[station]]

        route, cost = SEPARATE, cubes / 4 + 2 * squares
        memory = 16 * (max(squares, WIDTH * widest * widest) + transmit * transmit)
        memory += 16 * WIDTH * links.shape[2] * (widest + links.shape[2] / 2)
        if alike:
            route, cost, memory = (
                SHARED,
                widest * widest * widest + 1.5 * squares,
                16 * widest * widest,
            )
        if alike and count == 1 and transmit <= _TINY_ANTENNAS and links.shape[1] <= _TINY_USERS:
            route = TINY
        if level and widest > max(float(NARROW), pool):
            factors, area = 1.0 if alike else served, pool * pool
            smaller = factors * area * (pool + 2 * total / served) / 4 + area * total / 2
            smaller += pool * (4 * rows + pairs / 4 + 200 * served)
            if smaller < cost:
                route, cost = POOLED, smaller
                memory = 8 * (pool + WIDTH) * (pool + WIDTH) * (factors + count)
        routes[b] = route
        work += cost + (0.0 if route == TINY else _OVERHEAD + pool * transmit)
        most = max(most, memory + 16 * (pool * transmit + 8 * rows) + 72.0 * count * count)
    return work, most
