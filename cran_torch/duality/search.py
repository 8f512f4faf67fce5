"""A local search over the links and over which BSs sleep."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .alternation import advanced, refined
from .links import fitted, gains, merit, reaching
from .uplink import Point

# The rounds of exchanges from all candidates, and after one move.
_FIRST_ROUNDS, _LATER_ROUNDS = 30, 8
# Trials that choose the sleeping BSs of a large network.
_SLEEP_TRIALS = 10
# Moves are compared at this accuracy.
_ROUGH = 1e-3


def searched(point: Point) -> Point:
    """The best clusters that are found from a point, with rough prices."""
    sample, allowed = point.sample, point.sample.candidates
    packing = not sample.gap and bool(
        sample.per_bit.any() or sample.carried(allowed).min() < min(2 * point.level, sample.top)
    )
    sleeping = sample.active.any()
    if not packing and not sleeping:
        return point

    def finished(trial: Point) -> Point:
        return refined(trial, _ROUGH, min(sample.effort // 4, 5))[0]

    def rank(trial: Point) -> tuple[float, float]:
        return merit(trial, exact=True)

    if packing:
        point = max(
            point, finished(fitted(point, allowed, allowed & False, _FIRST_ROUNDS)), key=rank
        )
    tried, moves = set(), _moves(point, allowed, packing)
    for _ in range(sample.effort * (1 + sleeping) + _SLEEP_TRIALS * sleeping):
        move = next((m for m in moves if (key := np.array(m).tobytes()) not in tried), None)
        if move is None:
            break
        tried.add(key)
        links, within, kept = move
        links = np.where(reaching(point, links), links, within)
        if not reaching(point, links).all():
            continue
        trial = advanced(advanced(point, links)).balanced(0.1)
        trial = fitted(trial, within, kept, _LATER_ROUNDS) if packing else trial
        level, value = rank(point)
        if merit(trial) > (level / 1.02, 0) or merit(trial) > (1, 1.02 * value):
            trial = finished(trial)
            if rank(trial) > (min(level * (1 + _ROUGH), sample.top), value * (1 - _ROUGH)):
                point = trial
                allowed = sample.candidates & (point.forms.links.any(0) | (sample.active == 0))
                moves = _moves(point, allowed, packing)
    return point


def _moves(point: Point, allowed: NDArray, packing: bool) -> Iterator[tuple[NDArray, ...]]:
    """Neighbours, the likeliest first: their links, those that they may use, and those to keep."""
    sample, links = point.sample, point.forms.links
    alone, shares = gains(point)
    if sample.active.any() and merit(point, exact=True)[0] == 1:
        for place, awake in enumerate(_awake(point, alone * sample.candidates)):
            within = sample.candidates & awake
            changed = (links & ~within).any(1, keepdims=True) | ~links.any(0) | (not packing)
            yield np.where(changed, within, links), within, within & False
            if packing and place > sample.effort // 3 + _SLEEP_TRIALS:
                break
    if packing and sample.effort > _SLEEP_TRIALS:
        worth = point.worth[:, None] * shares
        order = np.argsort(np.where(links, worth, worth.max() - worth), axis=None)
        for place in order[allowed.flat[order]]:
            link = np.arange(links.size).reshape(links.shape) == place
            yield links ^ link, allowed & ~(link & links), link & ~links


def _awake(point: Point, alone: NDArray) -> Iterator[NDArray]:
    """Sets of BSs to keep awake, by a model in which the gains of a user's links add up."""
    active, awake = point.sample.active, point.forms.links.any(0) | (point.sample.active == 0)
    needs, single = point.worth * (alone @ awake), np.eye(len(awake), dtype=bool)

    def cost(sets: NDArray) -> NDArray:
        return (needs / (sets @ alone.T)).sum(-1) + sets @ active

    path = [awake]
    while (costs := cost(fewer := path[-1] & ~single)).min() < cost(path[-1]) * (1 - 1e-9):
        path.append(fewer[costs.argmin()])
    steps = len(path) - 1
    while (steps := steps // 2) > 1:
        yield path[steps]
    off, on = single[awake & (active > 0)], single[~awake]
    sets = awake ^ np.vstack([off, on, (off[:, None] | on).reshape(-1, len(awake))])
    costs = cost(sets)
    yield from sets[costs.argsort()[: np.isfinite(costs).sum()]]
