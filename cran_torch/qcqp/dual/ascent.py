"""The dual solver's loop and its adjoint, for a batch. ``__init__.py`` gives the method."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.compiling import kernel, leaf
from ...support.lanes import buffer, load, scaled, splat, store
from .blocks import Blocks, exchange, pack
from .lagrangian import hessian, link_prices, minimise, solve_again, usage
from .newton import bounded_step, solve_free
from .room import Room, make_room
from .settings import (
    BACKTRACKS,
    NEGLIGIBLE,
    PATIENCE,
    ROUGH_BACKTRACKS,
    ROUGH_TOLERANCE,
    ROUNDING,
    STEPS,
    STRETCHED_STEPS,
    SUFFICIENT,
    TOLERANCE,
)

Sample = tuple[Any, ...]


@kernel
def _sample(batch: Sample, b: int) -> Blocks:
    first, stations, links, gains, weights, power, backhaul, penalty, diagonal, whole, ridge = batch
    return pack(
        first, stations[b], links[b], gains[b], weights[b], power[b], backhaul[b], penalty[b],
        diagonal[b], whole, ridge,
    )  # fmt: skip


@leaf
def _direction(room: Room, multipliers: NDArray, stretched: bool) -> float:
    """Fill in an ascent direction, and return the dual's slope along it."""
    used, stretch, slope, reach, step = room.used, room.stretch, room.slope, room.reach, room.step
    for i in range(len(used)):
        stretch[i] = np.sqrt(2 * max(used[i], 1e-20) / (np.sqrt(used[i]) + 1)) if stretched else 1.0
        slope[i], reach[i] = stretch[i] * (used[i] - 1), multipliers[i] / stretch[i]
    bounded_step(room, slope, reach, step)
    ascent = 0.0
    for i in range(len(used)):
        step[i] = stretch[i] * (reach[i] + step[i]) - multipliers[i]
        ascent += step[i] * (used[i] - 1)
    return ascent


@kernel
def _buffers(blocks: Blocks) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
    """Zeros for the factors, for one value on each link, and for three sets of beams."""
    links = blocks.bases[-1]
    at, rows = links + len(blocks.slots), blocks.rows[-1]
    whole = buffer(at + 3 * rows)
    beams = whole[at:]
    return whole[:links], whole[links:at], beams[:rows], beams[rows : 2 * rows], beams[2 * rows :]


@leaf
def _ascend(
    blocks: Blocks,
    room: Room,
    buffers: tuple[NDArray, NDArray, NDArray, NDArray, NDArray],
    multipliers: NDArray,
    out: NDArray,
) -> float:
    """Maximise one sample's dual from ``multipliers``, and return the residual."""
    factors, scratch, beams, previous, spare = buffers
    size, used, mixed, step, base = len(multipliers), room.used, room.mixed, room.step, room.base
    minimise(blocks, room, multipliers, factors, beams, scratch, spare)

    best, stalled, residual = np.inf, 0, np.inf
    for taken in range(STEPS + 1):
        usage(blocks, beams, beams, used, scratch)
        residual = 0.0
        for i in range(size):
            if not used[i] < np.inf:
                return np.nan
            residual = max(residual, abs(used[i] - 1) if multipliers[i] > 0 else used[i] - 1)
        best, stalled = (residual, 0) if residual < best / 2 else (best, stalled + 1)
        rough = stalled >= PATIENCE and residual <= ROUGH_TOLERANCE
        if residual <= TOLERANCE or rough or taken == STEPS:
            break

        hessian(blocks, factors, beams, room)
        ascent = _direction(room, multipliers, taken < STRETCHED_STEPS)
        for i in range(size):
            base[i] = multipliers[i]
        previous, beams = beams, previous
        length = 1.0
        for _ in range(BACKTRACKS if residual > ROUGH_TOLERANCE else ROUGH_BACKTRACKS):
            for i in range(size):
                multipliers[i] = base[i] + length * step[i]
            minimise(blocks, room, multipliers, factors, beams, scratch, spare)
            usage(blocks, previous, beams, mixed, scratch)
            gain = 0.0
            for i in range(size):
                gain += step[i] * (mixed[i] - 1) + ROUNDING * abs(step[i])
            if gain >= SUFFICIENT * ascent:
                break
            length /= 2

    excess = 1.0
    for i in range(size):
        excess = max(excess, used[i])
    for row in range(len(beams)):
        store(beams, row, scaled(load(beams, row), splat(1 / np.sqrt(excess))))
    exchange(blocks, beams, out, np.bool_(False))
    return residual


@kernel
def solve(batch: Sample, multipliers: NDArray, beams: NDArray, residuals: NDArray) -> None:
    """Solve each sample, starting from ``multipliers`` and overwriting them."""
    room = make_room(multipliers.shape[1], beams.shape[2], beams.shape[3])
    for b in range(len(beams)):
        blocks = _sample(batch, b)
        residuals[b] = _ascend(blocks, room, _buffers(blocks), multipliers[b], beams[b])


@kernel
def adjoint(
    batch: Sample, multipliers: NDArray, stationary: NDArray, vectors: NDArray, shifts: NDArray
) -> None:
    """Turn the cotangents ``vectors`` into v. Fill ``stationary`` with w, ``shifts`` with ν."""
    size = multipliers.shape[1]
    room = make_room(size, vectors.shape[2], vectors.shape[3])
    curvature, free = room.curvature, room.free
    for b in range(len(vectors)):
        blocks = _sample(batch, b)
        factors, scratch, beams, solved, correction = _buffers(blocks)
        minimise(blocks, room, multipliers[b], factors, beams, scratch, correction)
        hessian(blocks, factors, beams, room)
        exchange(blocks, beams, stationary[b], np.bool_(False))

        exchange(blocks, solved, vectors[b], np.bool_(True))
        solve_again(blocks, factors, solved)
        usage(blocks, solved, beams, shifts[b], scratch)
        for i in range(size):
            free[i] = multipliers[b, i] > 0 and curvature[i, i] > NEGLIGIBLE
            if not free[i]:
                shifts[b, i] = 0.0
        solve_free(room, shifts[b])

        link_prices(blocks, shifts[b], scratch)
        for q in range(len(scratch)):
            for row in range(blocks.rows[q], blocks.rows[q + 1]):
                store(correction, row, scaled(load(beams, row), load(scratch, q)))
        solve_again(blocks, factors, correction)
        for row in range(len(beams)):
            store(solved, row, load(solved, row) - scaled(load(correction, row), splat(2.0)))
        exchange(blocks, solved, vectors[b], np.bool_(False))
