"""The beams, the constraints' usage and the dual's Hessian at given multipliers."""

from numpy.typing import NDArray

from ...support.cholesky import factorise, forward, substitute, triangle
from ...support.compiling import leaf
from ...support.lanes import WIDTH, inner, load, splat, store
from .blocks import Blocks
from .refinement import nearly_singular, refine
from .room import Room


@leaf
def link_prices(blocks: Blocks, multipliers: NDArray, prices: NDArray) -> None:
    """Σ_i λ_i G_i for each link, into the real parts of ``prices``."""
    tiers, stations = blocks.tiers, blocks.stations
    power, backhaul, count = blocks.power_cost, blocks.backhaul_cost, len(multipliers) // 2
    for block in range(len(tiers) - 1):
        for lane in range(WIDTH):
            shared = 0.0
            for q in range(tiers[block], tiers[block + 1]):
                charge = multipliers[count + stations[q, lane]] * backhaul[q, lane]
                prices[q, 0, lane] = multipliers[stations[q, lane]] * power[q, lane]
                if blocks.whole_beam:
                    shared += charge
                else:
                    prices[q, 0, lane] += charge
            if blocks.whole_beam:
                for q in range(tiers[block], tiers[block + 1]):
                    prices[q, 0, lane] += shared


@leaf
def minimise(
    blocks: Blocks,
    room: Room,
    multipliers: NDArray,
    factors: NDArray,
    beams: NDArray,
    scratch: NDArray,
    spare: NDArray,
) -> None:
    """Factor A + diag(G_k λ) for each user, and solve for its beam."""
    tiers, rows, bases = blocks.tiers, blocks.rows, blocks.bases
    matrices, linear, loading = blocks.matrices, blocks.linear, blocks.loading
    link_prices(blocks, multipliers, scratch)
    for block in range(len(tiers) - 1):
        top, base = rows[tiers[block]], bases[block]
        size = rows[tiers[block + 1]] - top
        for at in range(base, bases[block + 1]):
            store(factors, at, load(matrices, at))
        for q in range(tiers[block], tiers[block + 1]):
            for lane in range(WIDTH):
                scratch[q, 0, lane] += loading[q, lane]
            for row in range(rows[q], rows[q + 1]):
                at = base + triangle(row - top) + row - top
                store(factors, at, load(factors, at) + load(scratch, q))
                store(beams, row, load(linear, row))
        factorise(factors, base, size)
        substitute(factors, base, size, beams, top)
        if nearly_singular(matrices, factors, base, size):
            refine(blocks, room, block, factors, beams, scratch, spare)


@leaf
def solve_again(blocks: Blocks, factors: NDArray, vectors: NDArray) -> None:
    """Overwrite each user's vector with its solve by the factors of :func:`minimise`."""
    tiers, rows, bases = blocks.tiers, blocks.rows, blocks.bases
    for block in range(len(tiers) - 1):
        top = rows[tiers[block]]
        substitute(factors, bases[block], rows[tiers[block + 1]] - top, vectors, top)


@leaf
def usage(blocks: Blocks, left: NDArray, right: NDArray, out: NDArray, scratch: NDArray) -> None:
    """Re Σ_k left_kᴴ G_ki right_k for each constraint i."""
    tiers, rows, stations = blocks.tiers, blocks.rows, blocks.stations
    power, backhaul, count = blocks.power_cost, blocks.backhaul_cost, len(out) // 2
    for i in range(len(out)):
        out[i] = 0.0
    for block in range(len(tiers) - 1):
        whole = splat(0.0)
        for q in range(tiers[block], tiers[block + 1]):
            total = splat(0.0)
            for row in range(rows[q], rows[q + 1]):
                total = total + inner(load(left, row), load(right, row))
            whole = whole + total
            store(scratch, q, total)
            for lane in range(WIDTH):
                out[stations[q, lane]] += power[q, lane] * scratch[q, 0, lane]
        for q in range(tiers[block], tiers[block + 1]):
            if blocks.whole_beam:
                store(scratch, q, whole)
            for lane in range(WIDTH):
                out[count + stations[q, lane]] += backhaul[q, lane] * scratch[q, 0, lane]
            store(scratch, q, splat(0.0))


@leaf
def hessian(blocks: Blocks, factors: NDArray, beams: NDArray, room: Room) -> None:
    """The curvature −∂usage/∂λ = 2 Re Σ_k (G_ki w_k)ᴴ (A + diag(G_k λ))⁻¹ (G_kj w_k)."""
    out = room.curvature
    tiers, rows, bases, stations = blocks.tiers, blocks.rows, blocks.bases, blocks.stations
    power, backhaul, count = blocks.power_cost, blocks.backhaul_cost, len(out) // 2
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = 0.0
    halves, gram, sums = room.halves, room.gram, room.sums

    for block in range(len(tiers) - 1):
        lead, links = tiers[block], tiers[block + 1] - tiers[block]
        top = rows[lead]
        size = rows[lead + links] - top
        for a in range(links):
            start, end = rows[lead + a] - top, rows[lead + a + 1] - top
            for i in range(start, size):
                store(halves, a * size + i, load(beams, top + i) if i < end else splat(0.0))
            forward(factors, bases[block], size, halves, a * size, start)
            for b in range(a + 1):
                total = splat(0.0)
                for i in range(start, size):
                    total = total + inner(load(halves, a * size + i), load(halves, b * size + i))
                store(gram, a * links + b, total + total)
                store(gram, b * links + a, total + total)

        whole = splat(0.0)
        for a in range(links):
            total = splat(0.0)
            for b in range(links):
                total = total + load(gram, a * links + b)
            store(sums, a, total)
            whole = whole + total
        store(sums, links, whole)

        for a in range(links):
            for lane in range(WIDTH):
                i, p, g = stations[lead + a, lane], power[lead + a, lane], backhaul[lead + a, lane]
                for b in range(links):
                    j, other = stations[lead + b, lane], backhaul[lead + b, lane]
                    mixed = both = gram[a * links + b, 0, lane]
                    out[i, j] += p * power[lead + b, lane] * both
                    if blocks.whole_beam:
                        mixed, both = sums[a, 0, lane], sums[links, 0, lane]
                    out[i, count + j] += p * other * mixed
                    out[count + i, count + j] += g * other * both
    for i in range(count):
        for j in range(count, 2 * count):
            out[j, i] = out[i, j]
