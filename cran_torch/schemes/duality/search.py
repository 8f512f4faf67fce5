"""A local search over the links and over which BSs sleep."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from .alternation import alternate, step_prices
from .coupling import power_of
from .links import TIE, fit_backhaul, gains, is_ahead, merit, reached_users
from .prices import EXACT
from .statement import DualUplink
from .uplink import Point

# The rounds of exchanges from all candidates, and after one move.
_FIRST_ROUNDS, _LATER_ROUNDS = 30, 8
# Steps in which bits that cost power follow a move.
_BIT_STEPS = 6
# Trials that choose the sleeping BSs of a large network.
_SLEEP_TRIALS = 10
# Moves are compared at this accuracy, and one that looks no more than _DOUBT behind is solved.
_COARSE_TOL, _DOUBT = 1e-3, 0.02
# A trial that fails above this level may yet succeed once its receivers have followed.
_NEAR = 0.95
# However narrow the backhaul, a user chooses among so many links.
_LEAST_WIDTH = 8
# Three or four BSs change their state at once only if there are fewer ways than this.
_MOST_SETS = 2000


def search_clusters(point: Point, limit: float) -> Point:
    """The best clusters that are found from a point. No level can pass ``limit``."""
    dual, allowed = point.dual, point.dual.candidates
    tight = dual.carried(allowed).min() < min(point.level, dual.top, dual.ceiling * (1 - TIE))
    packing, sleeping = not dual.gap and bool(tight or dual.per_bit.any()), dual.active.any()
    if not packing and not sleeping:
        return point

    def refine(trial: Point) -> Point:
        # Rough prices would cost a fraction of the guarantees.
        tolerance = EXACT if dual.cost.any() or dual.floor.any() else _COARSE_TOL
        return alternate(trial, tolerance, min(dual.effort // 4, 5))[0]

    def rank(trial: Point) -> tuple[float, float]:
        return merit(trial, exact=True)

    trial = point
    if packing:
        trial = step_prices(point, _strongest(point, point.forms.links))
        trial = fit_backhaul(trial, _strongest(point, allowed), _FIRST_ROUNDS)
    point, tried, refused = max(point, refine(trial), key=rank), set(), list[NDArray]()
    moves = _moves(point, packing)
    trials = dual.effort + sleeping * (dual.effort + _SLEEP_TRIALS)
    while trials and rank(point)[0] < limit * (1 - _COARSE_TOL) and (move := next(moves, None)):
        links, allowed = move
        links = np.where(reached_users(point, links), links, allowed)
        futile = any((allowed.any(0) <= each).all() for each in refused)
        if (
            futile
            or (key := np.array(move).tobytes()) in tried
            or not reached_users(point, links).all()
        ):
            continue
        tried.add(key)
        trial, trials = step_prices(point, links).balance(0.1), trials - 1
        for _ in range(_BIT_STEPS if dual.gap and dual.per_bit.any() else 1):
            trial = step_prices(trial).balance(0.1)
        if packing:
            trial = fit_backhaul(trial, allowed, _LATER_ROUNDS, rank(point)[0])
        for _ in range(_LATER_ROUNDS * (trial.dual.channel.shape[1] > 1)):
            if trial.failed and trial.level > _NEAR:
                trial = step_prices(trial)
        hopeful = is_ahead(merit(trial), rank(point), -_DOUBT)
        if hopeful and is_ahead(rank(trial := refine(trial)), rank(point), _COARSE_TOL):
            point, moves = trial, _moves(trial, packing)
        elif dual.large or (trial.failed and not packing):
            refused.append(allowed.max(0))  # No part of this set of BSs is tried.
    return point


def _strongest(point: Point, links: NDArray) -> NDArray:
    """Each user's best links, twice as many as the backhaul carries. Wide clusters take long."""
    dual, alone = point.dual, gains(point)[0] * links
    width = max(2 * dual.reach.max(0).sum() / dual.rates(point.level).sum(), _LEAST_WIDTH)
    return links & ((-alone).argsort().argsort() < width)


def _moves(point: Point, packing: bool) -> Iterator[tuple[NDArray, NDArray]]:
    """Neighbours, the likeliest first: their links, and those that they may use."""
    dual, links = point.dual, point.forms.links
    awake = links.any(0) | (dual.active == 0)
    if dual.active.any() and (present := -merit(point, exact=True)[1]) < np.inf:
        for place, others in enumerate(_awake(dual, awake, present)):
            allowed = dual.candidates & others
            allowed = _strongest(point, allowed) if packing else allowed
            changed = (links & ~allowed).any(1, keepdims=True) | ~awake | (not packing)
            yield np.where(changed, allowed, links), allowed
            if packing and place > dual.effort // 3 + 3 * _SLEEP_TRIALS:
                break


def _awake(dual: DualUplink, awake: NDArray, present: float) -> Iterator[NDArray]:
    """Other sets of BSs to keep awake, ranked by their cost if there were no interference.

    First several BSs of like cost sleep at once, fewer each time. Then up to four change their
    state, if that could beat the ``present`` cost.
    """
    active, single = dual.active, np.eye(len(awake), dtype=bool)
    alone = power_of(dual.channel).sum(1) @ dual.stations * dual.candidates / dual.cost
    sinr, antennas = np.expm1(dual.nats * dual.slope), dual.stations[dual.usable].sum(0)

    def cost(sets: NDArray) -> NDArray:
        hopeless = sets @ antennas <= (sinr / (1 + sinr)).sum()
        return np.where(hopeless, np.inf, (sinr / (sets @ alone.T)).sum(-1) + sets @ active)

    octaves = np.log2(active).round()
    for octave in np.unique(octaves[active > 0])[::-1]:
        path, like = [awake], single[octaves == octave]
        while (costs := cost(fewer := path[-1] & ~like)).min() < cost(path[-1]) * (1 - 1e-9):
            path.append(fewer[costs.argmin()])
        steps = len(path)
        while steps := steps // 2:
            yield path[steps]
    for count in range(1, 5):
        if count < 3 or math.comb(len(awake), count) < _MOST_SETS:
            flips = np.array(list(combinations(np.flatnonzero(active), count)), int)
            sets = awake ^ single[flips.reshape(-1, count)].any(1)
            costs = cost(sets)
            yield from sets[costs.argsort()[: (costs < present).sum()]]
