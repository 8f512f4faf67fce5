"""The dual solver's loop and its adjoint, on any route. ``__init__.py`` gives the method.

A route is four functions. ``prepare(blocks)`` gives its working memory, which the others take
first, before the blocks and the diagonal ``prices``. ``minimise`` factors M_k and solves for the
beams, ``solve_again`` applies M_k⁻¹ in place, and ``hessian`` adds to a matrix that with its
transpose sums to −∂usage/∂λ = 2 Re Σ_k (G_ki w_k)ᴴ M_k⁻¹ (G_kj w_k).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.compiling import allocating, routine
from ...kernels.lanes import buffer, load, scaled, splat, store
from .blocks import Batch, exchange, pack
from .lagrangian import add_prices, usage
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


@routine
def _clear(matrix: NDArray) -> None:
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] = 0.0


@routine
def _add_transpose(matrix: NDArray) -> None:
    for i in range(len(matrix)):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = matrix[i, j] + matrix[j, i]


@routine
def _direction(
    room: Room, used: NDArray, multipliers: NDArray, stretched: bool, spare: NDArray, step: NDArray
) -> float:
    """Fill ``step`` with an ascent direction, and return the dual's slope along it."""
    stretch, slope, reach = spare[0], spare[1], spare[2]
    for i in range(len(used)):
        factor = 2 * max(used[i], 1e-20) / (math.sqrt(used[i]) + 1) if stretched else 1.0
        stretch[i] = math.sqrt(factor)
        slope[i], reach[i] = stretch[i] * (used[i] - 1), multipliers[i] / stretch[i]
    bounded_step(room, slope, reach, step)
    ascent = 0.0
    for i in range(len(used)):
        step[i] = stretch[i] * (reach[i] + step[i]) - multipliers[i]
        ascent += step[i] * (used[i] - 1)
    return ascent


@routine
def _distance(used: NDArray, multipliers: NDArray) -> float:
    """How far the worst constraint is from its limit, unless it is slack with no multiplier."""
    residual = 0.0
    for i in range(len(used)):
        if not used[i] < math.inf:
            return math.nan
        residual = max(residual, abs(used[i] - 1) if multipliers[i] > 0 else used[i] - 1)
    return residual


@allocating
def solve(
    prepare: Any, minimise: Any, hessian: Any, batch: Batch, samples: NDArray, results: Any
) -> None:
    """Maximise each sample's dual.

    ``results`` are the multipliers to start from and overwrite, the beams and the residuals.
    """
    found, out, residuals = results
    size = found.shape[1]
    room, spare = make_room(size), np.zeros((3, size))
    used, mixed, step, base = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    for b in samples:
        blocks, multipliers = pack(batch, b), found[b]
        route, rows = prepare(blocks), blocks.rows[-1]
        prices, beams, previous = buffer(rows), buffer(rows), buffer(rows)
        add_prices(blocks, multipliers, blocks.loading, prices)
        minimise(route, blocks, prices, beams)

        best, stalled, residual = math.inf, 0, math.inf
        for taken in range(STEPS + 1):
            usage(blocks, beams, beams, used)
            residual = _distance(used, multipliers)
            best, stalled = (residual, 0) if residual < best / 2 else (best, stalled + 1)
            rough = stalled >= PATIENCE and residual <= ROUGH_TOLERANCE
            if not residual > TOLERANCE or rough or taken == STEPS:
                break

            _clear(room.curvature)
            hessian(route, blocks, prices, beams, room.curvature)
            _add_transpose(room.curvature)
            ascent = _direction(room, used, multipliers, taken < STRETCHED_STEPS, spare, step)
            for i in range(size):
                base[i] = multipliers[i]
            previous, beams, length = beams, previous, 1.0
            for _ in range(BACKTRACKS if residual > ROUGH_TOLERANCE else ROUGH_BACKTRACKS):
                for i in range(size):
                    multipliers[i] = base[i] + length * step[i]
                add_prices(blocks, multipliers, blocks.loading, prices)
                minimise(route, blocks, prices, beams)
                usage(blocks, previous, beams, mixed)
                gain = 0.0
                for i in range(size):
                    gain += step[i] * (mixed[i] - 1) + ROUNDING * abs(step[i])
                if gain >= SUFFICIENT * ascent:
                    break
                length /= 2

        excess = 1.0
        for i in range(size):
            excess = max(excess, used[i])
        for row in range(rows):
            store(beams, row, scaled(load(beams, row), splat(1 / math.sqrt(excess))))
        exchange(blocks, beams, out[b], np.bool_(False))
        residuals[b] = residual


@allocating
def adjoint(
    prepare: Any,
    minimise: Any,
    hessian: Any,
    solve_again: Any,
    batch: Batch,
    samples: NDArray,
    results: Any,
) -> None:
    """``results`` are the multipliers, room for w, cotangents to turn into v, and room for ν."""
    multipliers, stationary, vectors, shifts = results
    size = multipliers.shape[1]
    room = make_room(size)
    curvature, free = room.curvature, room.free
    for b in samples:
        blocks = pack(batch, b)
        route, rows = prepare(blocks), blocks.rows[-1]
        prices, beams, solved, correction = buffer(rows), buffer(rows), buffer(rows), buffer(rows)
        add_prices(blocks, multipliers[b], blocks.loading, prices)
        minimise(route, blocks, prices, beams)
        _clear(curvature)
        hessian(route, blocks, prices, beams, curvature)
        _add_transpose(curvature)
        exchange(blocks, beams, stationary[b], np.bool_(False))

        exchange(blocks, solved, vectors[b], np.bool_(True))
        solve_again(route, blocks, prices, solved)
        usage(blocks, solved, beams, shifts[b])
        for i in range(size):
            free[i] = multipliers[b, i] > 0 and curvature[i, i] > NEGLIGIBLE
            if not free[i]:
                shifts[b, i] = 0.0
        solve_free(room, shifts[b])

        add_prices(blocks, shifts[b], buffer(rows), correction)
        for row in range(rows):
            store(correction, row, scaled(load(beams, row), load(correction, row)))
        solve_again(route, blocks, prices, correction)
        for row in range(rows):
            store(solved, row, load(solved, row) - scaled(load(correction, row), splat(2.0)))
        exchange(blocks, solved, vectors[b], np.bool_(False))
