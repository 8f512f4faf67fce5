"""Eight samples at once, when each is one small BS with only its power limit.

There is one multiplier, and u^(−1/2) is concave in it, so the stretched step needs no line search.
A sample that is nearly singular, or does not converge, gets a NaN and is left to another route.
"""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ....kernels.cholesky import factorise, forward, nearly_singular, substitute, triangle
from ....kernels.compiling import allocating, kernel, leaf, routine
from ....kernels.lanes import (
    WIDTH,
    buffer,
    dot,
    get,
    inner,
    load,
    put,
    real_in,
    scaled,
    splat,
    store,
)
from ..blocks import Batch
from ..settings import FAINTEST, NEGLIGIBLE, STRETCHED_STEPS, TOLERANCE

# The entries of ``Tiny.numbers``.
_COST, _MULTIPLIER, _RIDGE, _SHIFT = range(4)


class Tiny(NamedTuple):
    """Lane buffers, with a sample in each lane."""

    users: int
    size: int
    gains: NDArray  # [K, M]
    weights: NDArray  # [K]
    served: NDArray  # [K], the weight of a user with a link
    numbers: NDArray
    matrix: NDArray  # A with the penalty and the ridge
    factor: NDArray
    beams: NDArray  # [K, M]
    spare: NDArray  # [K, M]


@allocating
def _prepare(users: int, size: int) -> Tiny:
    entries, square = users * size, triangle(size)
    return Tiny(
        users, size, buffer(entries), buffer(users), buffer(users), buffer(_SHIFT + 1),
        buffer(square), buffer(square), buffer(entries), buffer(entries),
    )  # fmt: skip


@routine
def _pack(tiny: Tiny, batch: Batch, samples: NDArray, multipliers: NDArray) -> None:
    """Pack the first eight ``samples``. The last one fills any lanes that are left."""
    _, _, links, gains, weights, power_cost, _, penalty, diagonal, _, ridge = batch
    users, size, rows, matrix, numbers = (
        tiny.users,
        tiny.size,
        tiny.gains,
        tiny.matrix,
        tiny.numbers,
    )
    for lane in range(WIDTH):
        b, level = samples[min(lane, len(samples) - 1)], ridge
        for k in range(users):
            put(tiny.weights, k, lane, weights[b, k])
            put(tiny.served, k, lane, weights[b, k] if links[b, k, 0] else 0.0)
            level = penalty[b, k, 0] + ridge if links[b, k, 0] else level
            for m in range(size):
                put(rows, k * size + m, lane, gains[b, k, m])
        for m in range(size):
            put(tiny.spare, m, lane, diagonal[b, m] if diagonal.size else 0.0)
        put(numbers, _COST, lane, power_cost[b, 0])
        put(numbers, _MULTIPLIER, lane, multipliers[b, 0])
        put(numbers, _RIDGE, lane, level)

    trace = splat(0.0)
    for m in range(size):
        for p in range(m + 1):
            entry = load(tiny.spare, m) if m == p else splat(0.0)
            for k in range(users):
                term = inner(load(rows, k * size + m), load(rows, k * size + p))
                entry = entry + scaled(term, load(tiny.weights, k))
            store(matrix, triangle(m) + p, entry)
        trace = trace + load(matrix, triangle(m) + m)
    for lane in range(WIDTH):
        mean = real_in(trace, lane) / size
        put(
            numbers,
            _RIDGE,
            lane,
            get(numbers, _RIDGE, lane).real * mean if mean > FAINTEST else 1.0,
        )
    for m in range(size):
        store(matrix, triangle(m) + m, load(matrix, triangle(m) + m) + load(numbers, _RIDGE))


@leaf
def _minimise(tiny: Tiny) -> Any:
    """Solve for the beams. Returns the usage and its curvature."""
    users, size, gains, _, served, numbers, matrix, factor, beams, spare = tiny
    cost = load(numbers, _COST)
    for at in range(triangle(size)):
        store(factor, at, load(matrix, at))
    for m in range(size):
        at = triangle(m) + m
        store(factor, at, load(factor, at) + scaled(cost, load(numbers, _MULTIPLIER)))
    factorise(factor, 0, size)
    power, curvature = splat(0.0), splat(0.0)
    for k in range(users):
        for at in range(k * size, k * size + size):
            store(beams, at, inner(load(gains, at), load(served, k)))
        substitute(factor, 0, size, beams, k * size)
        for at in range(k * size, k * size + size):
            store(spare, at, load(beams, at))
            power = power + dot(load(beams, at), load(beams, at))
        forward(factor, 0, size, spare, k * size, 0)
    for at in range(users * size):
        curvature = curvature + dot(load(spare, at), load(spare, at))
    return scaled(power, cost), scaled(scaled(curvature + curvature, cost), cost)


@routine
def _unpack(tiny: Tiny, packed: NDArray, lane: int, scale: float, out: NDArray) -> None:
    for k in range(tiny.users):
        for m in range(tiny.size):
            entry = get(packed, k * tiny.size + m, lane)
            out[k, 0, m] = complex(scale * entry.real, scale * entry.imag)


@leaf
def _distance(used: float, multiplier: float) -> float:
    return abs(used - 1) if multiplier > 0 or not used <= 1 else 0.0


@kernel
def solve(batch: Batch, samples: NDArray, results: Any) -> None:
    """As :func:`ascent.solve`."""
    multipliers, out, residuals = results
    tiny = _prepare(out.shape[1], out.shape[3])
    numbers = tiny.numbers
    for lead in range(0, len(samples), WIDTH):
        _pack(tiny, batch, samples[lead:], multipliers)
        usage, moving = splat(0.0), True
        for taken in range(STRETCHED_STEPS + 1):
            usage, curvatures = _minimise(tiny)
            moving = False
            for lane in range(WIDTH if taken < STRETCHED_STEPS else 0):
                used, multiplier = real_in(usage, lane), get(numbers, _MULTIPLIER, lane).real
                if _distance(used, multiplier) > TOLERANCE:
                    curvature, moving = real_in(curvatures, lane), True
                    step = 2 * used * (math.sqrt(used) - 1) / curvature
                    multiplier = max(multiplier + step, 0.0) if curvature > NEGLIGIBLE else 0.0
                    put(numbers, _MULTIPLIER, lane, multiplier)
            if not moving:
                break

        singular = nearly_singular(tiny.matrix, tiny.factor, 0, tiny.size)
        for lane in range(min(WIDTH, len(samples) - lead)):
            b, used = samples[lead + lane], real_in(usage, lane)
            multiplier = get(numbers, _MULTIPLIER, lane).real
            residuals[b] = _distance(used, multiplier)
            if residuals[b] <= TOLERANCE and not singular >> lane & 1:
                multipliers[b, 0], multipliers[b, 1] = multiplier, 0.0
                _unpack(tiny, tiny.beams, lane, 1 / math.sqrt(max(used, 1.0)), out[b])
            else:
                residuals[b] = math.nan


@kernel
def adjoint(batch: Batch, samples: NDArray, results: Any) -> None:
    """As :func:`ascent.adjoint`."""
    multipliers, stationary, vectors, shifts = results
    tiny = _prepare(vectors.shape[1], vectors.shape[3])
    users, size, _, _, _, numbers, _, factor, beams, spare = tiny
    solved = buffer(users * size)
    for lead in range(0, len(samples), WIDTH):
        _pack(tiny, batch, samples[lead:], multipliers)
        _, curvatures = _minimise(tiny)
        lanes, mixed = min(WIDTH, len(samples) - lead), splat(0.0)
        for lane in range(lanes):
            b = samples[lead + lane]
            for k in range(users):
                for m in range(size):
                    put(solved, k * size + m, lane, vectors[b, k, 0, m])
        for at in range(users * size):
            store(spare, at, load(beams, at))
        for k in range(users):
            substitute(factor, 0, size, spare, k * size)
        for at in range(users * size):
            mixed = mixed + dot(load(solved, at), load(spare, at))
        for lane in range(lanes):
            curvature, cost = real_in(curvatures, lane), get(numbers, _COST, lane).real
            free = get(numbers, _MULTIPLIER, lane).real > 0 and curvature > NEGLIGIBLE
            shift = cost * real_in(mixed, lane) / curvature if free else 0.0
            put(numbers, _SHIFT, lane, 2 * cost * shift)
            shifts[samples[lead + lane], 0] = shift
        for at in range(users * size):
            store(solved, at, load(solved, at) - scaled(load(beams, at), load(numbers, _SHIFT)))
        for k in range(users):
            substitute(factor, 0, size, solved, k * size)

        singular = nearly_singular(tiny.matrix, factor, 0, size)
        for lane in range(lanes):
            b = samples[lead + lane]
            if singular >> lane & 1:
                shifts[b, 0] = math.nan
            else:
                _unpack(tiny, beams, lane, 1.0, stationary[b])
                _unpack(tiny, solved, lane, 1.0, vectors[b])
