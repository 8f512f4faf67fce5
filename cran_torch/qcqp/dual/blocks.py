"""One sample's QCQP, packed into blocks of eight users with clusters of like size."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...support.cholesky import triangle
from ...support.compiling import kernel, leaf
from ...support.lanes import WIDTH, buffer, inner, load, splat, store


class Blocks(NamedTuple):
    """The j-th links of a block's users share a tier of rows, as wide as the widest of them.

    Q counts such tiers over all blocks. Padding has slot -1, no cost, and an identity matrix.
    """

    users: NDArray  # [blocks, WIDTH]
    tiers: NDArray  # [blocks + 1], each block's first tier
    bases: NDArray  # [blocks + 1], where each block's matrix starts
    rows: NDArray  # [Q + 1], each tier's first row
    slots: NDArray  # [Q, WIDTH]
    stations: NDArray  # [Q, WIDTH]
    power_cost: NDArray  # [Q, WIDTH]
    backhaul_cost: NDArray  # [Q, WIDTH]
    loading: NDArray  # [Q, WIDTH], the diagonal at zero multipliers: penalty and ridge
    matrices: NDArray  # lanes, A on each user's antennas
    linear: NDArray  # lanes, b
    antennas: NDArray  # [rows, WIDTH], with M for padding
    gains: NDArray  # [K, M]
    weights: NDArray  # [K]
    diagonal: NDArray  # [M], or empty
    whole_beam: bool


@kernel
def _arrange(
    first: NDArray, stations: NDArray, links: NDArray
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    """Sort each user's links by width, and the users by their number of links and antennas."""
    users, width = links.shape
    order = np.empty((users, width), np.int64)
    counts, sizes = np.zeros(users, np.int64), np.zeros(users, np.int64)
    pool = np.empty(users, np.int64)
    live = 0
    for k in range(users):
        for c in range(width):
            if links[k, c]:
                size = first[stations[k, c] + 1] - first[stations[k, c]]
                j = counts[k]
                while j > 0:
                    before = stations[k, order[k, j - 1]]
                    if first[before + 1] - first[before] >= size:
                        break
                    order[k, j] = order[k, j - 1]
                    j -= 1
                order[k, j] = c
                counts[k] += 1
                sizes[k] += size
        if counts[k]:
            sizes[k] += counts[k] * first[-1]
            j = live
            while j > 0 and sizes[pool[j - 1]] < sizes[k]:
                pool[j] = pool[j - 1]
                j -= 1
            pool[j] = k
            live += 1

    blocks = (live + WIDTH - 1) // WIDTH
    members = np.zeros((blocks, WIDTH), np.int64)
    tiers, bases = np.zeros(blocks + 1, np.int64), np.zeros(blocks + 1, np.int64)
    for block in range(blocks):
        tiers[block + 1] = tiers[block] + counts[pool[block * WIDTH]]
    rows = np.zeros(tiers[blocks] + 1, np.int64)
    slots = np.empty((tiers[blocks], WIDTH), np.int64)
    for block in range(blocks):
        for q in range(tiers[block], tiers[block + 1]):
            widest = 0
            for lane in range(WIDTH):
                slots[q, lane] = -1
                if block * WIDTH + lane < live:
                    k = members[block, lane] = pool[block * WIDTH + lane]
                    if q - tiers[block] < counts[k]:
                        c = slots[q, lane] = order[k, q - tiers[block]]
                        widest = max(widest, first[stations[k, c] + 1] - first[stations[k, c]])
            rows[q + 1] = rows[q] + widest
        bases[block + 1] = bases[block] + triangle(rows[tiers[block + 1]] - rows[tiers[block]])
    return members, tiers, bases, rows, slots


@kernel
def _quadratic(first: NDArray, gains: NDArray, weights: NDArray, needed: NDArray) -> NDArray:
    """A's entries for the pairs of BSs in ``needed``, with a row and a column of zeros after it."""
    users, transmit = gains.shape
    live = 0
    for k in range(users):
        live += weights[k] > 0
    depth = (live + WIDTH - 1) // WIDTH
    factor, total = buffer(transmit * depth), buffer(np.int64(1))
    live = 0
    for k in range(users):
        if weights[k] > 0:
            root = np.sqrt(weights[k])
            for m in range(transmit):
                factor[m * depth + live // WIDTH, 0, live % WIDTH] = root * gains[k, m].real
                factor[m * depth + live // WIDTH, 1, live % WIDTH] = root * gains[k, m].imag
            live += 1

    matrix = np.empty((transmit + 1, transmit + 1), np.complex128)
    for m in range(transmit + 1):
        matrix[m, transmit] = matrix[transmit, m] = 0
    for one in range(len(needed)):
        for other in range(one + 1):
            if not needed[one, other]:
                continue
            for m in range(first[one], first[one + 1]):
                for p in range(first[other], min(first[other + 1], m + 1)):
                    sums = splat(0.0)
                    for d in range(depth):
                        sums = sums + inner(
                            load(factor, m * depth + d), load(factor, p * depth + d)
                        )
                    store(total, 0, sums)
                    entry = 0j
                    for lane in range(WIDTH):
                        entry += complex(total[0, 0, lane], total[0, 1, lane])
                    matrix[m, p], matrix[p, m] = entry, entry.conjugate()
    return matrix


@kernel
def pack(
    first: NDArray,
    stations: NDArray,
    links: NDArray,
    gains: NDArray,
    weights: NDArray,
    power_cost: NDArray,
    backhaul_cost: NDArray,
    penalty: NDArray,
    diagonal: NDArray,
    whole_beam: bool,
    ridge: float,
) -> Blocks:
    """Pack one sample of a ``Qcqp``. ``first`` holds each BS's first antenna, and then M."""
    users, tiers, bases, rows, slots = _arrange(first, stations, links)
    count, padding = len(power_cost), first[-1]
    needed = np.zeros((count, count), np.bool_)
    for k in range(len(links)):
        for c in range(links.shape[1]):
            if links[k, c]:
                for e in range(links.shape[1]):
                    if links[k, e]:
                        needed[stations[k, c], stations[k, e]] = True
    quadratic = _quadratic(first, gains, weights, needed)
    for m in range(len(diagonal)):
        quadratic[m, m] += diagonal[m]

    serving = np.zeros(slots.shape, np.int64)
    power, backhaul, loading = np.zeros(slots.shape), np.zeros(slots.shape), np.zeros(slots.shape)
    matrices, linear = buffer(bases[-1]), buffer(rows[-1])
    antenna = np.empty((rows[-1], WIDTH), np.int64)
    for block in range(len(users)):
        for q in range(tiers[block], tiers[block + 1]):
            for lane in range(WIDTH):
                k, c, size = users[block, lane], slots[q, lane], 0
                loading[q, lane] = 1.0
                if c >= 0:
                    station = serving[q, lane] = stations[k, c]
                    size, trace = first[station + 1] - first[station], 0.0
                    for a in range(size):
                        m = antenna[rows[q] + a, lane] = first[station] + a
                        trace += quadratic[m, m].real
                        linear[rows[q] + a, 0, lane] = weights[k] * gains[k, m].real
                        linear[rows[q] + a, 1, lane] = -weights[k] * gains[k, m].imag
                    power[q, lane], backhaul[q, lane] = power_cost[station], backhaul_cost[k, c]
                    if trace > 1e-250:
                        loading[q, lane] = (penalty[k, c] + ridge) * trace / size
                for row in range(rows[q] + size, rows[q + 1]):
                    antenna[row, lane] = padding

        top, at = rows[tiers[block]], bases[block]
        for i in range(top, rows[tiers[block + 1]]):
            for j in range(top, i + 1):
                for lane in range(WIDTH):
                    entry = quadratic[antenna[i, lane], antenna[j, lane]]
                    matrices[at, 0, lane], matrices[at, 1, lane] = entry.real, entry.imag
                at += 1
    return Blocks(
        users, tiers, bases, rows, slots, serving, power, backhaul, loading, matrices, linear,
        antenna, gains, weights, diagonal, whole_beam,
    )  # fmt: skip


@leaf
def exchange(blocks: Blocks, packed: NDArray, beams: NDArray, inward: bool) -> None:
    """Copy ``[K, C, A]`` beams into their rows if ``inward``, and back out if not."""
    users, tiers, rows, slots = blocks.users, blocks.tiers, blocks.rows, blocks.slots
    for block in range(len(users)):
        for q in range(tiers[block], tiers[block + 1]):
            for lane in range(WIDTH):
                k, c = users[block, lane], slots[q, lane]
                for row in range(rows[q], rows[q + 1] if c >= 0 else 0):
                    if inward:
                        entry = beams[k, c, row - rows[q]]
                        packed[row, 0, lane], packed[row, 1, lane] = entry.real, entry.imag
                    else:
                        entry = complex(packed[row, 0, lane], packed[row, 1, lane])
                        beams[k, c, row - rows[q]] = entry
