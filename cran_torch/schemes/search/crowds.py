"""Starts for a crowd of users that must all be served, from duality's designs for equal rates."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
from numpy.typing import NDArray
from torch import Tensor

from ...goals.energy import LeastPower
from ...goals.fairness import AlphaFair, MaxMin
from ...model.problem import Problem
from ...model.solution import Solution
from .. import duality
from .running import Search, Start
from .starts import FEW_USERS, is_crowded, plain_starts, starts_from, wants_all

# The users for each antenna on a subcarrier, when they take turns.
_TURN_LOAD = 0.4
# Below this a of α-fairness, users that the sum rate leaves out are not worth their steps.
_NEAR_SUM_RATE = 0.25
# With free links and so many antennas for each user, the sum rate serves all of them too.
_ROOMY = 4
# The a of α-fairness that stands for nearly equal rates.
_STEEP = 5


def crowd_starts(search: Search, crowded: NDArray) -> Iterator[Start]:
    """Duality's designs. On subcarriers, all users share each of them, or they take turns.

    Sharing leads to the better design under a narrow backhaul, and turns do under a wide one. With
    free links, a search for nearly equal rates shares out the subcarriers better than either.
    """
    problem, form = search.problem, search.form
    fair = form is None or bool(form.alpha)
    if problem.subcarriers == 1:
        samples = crowded & (search.costly | fair)
        yield from starts_from(_max_min, problem, search.candidates, samples)
        return
    if fair and (samples := crowded & ~search.costly).any():
        steep = search.for_goal(AlphaFair(_STEEP))
        starts = [x._replace(samples=x.samples & samples) for x in plain_starts(steep)]
        yield Start(samples, beams=steep.run(starts, 2).beams)
    most = math.ceil(problem.weights.shape[-1] / (_TURN_LOAD * sum(problem.antennas)))
    held = search.data.guarantees.any(-1) & (not 0 <= search.data.alpha < math.inf)
    crowded = crowded & (search.costly | held)
    for turns in sorted({1, min(problem.subcarriers, most)}):
        method = partial(_by_subcarrier, turns=turns)
        yield from starts_from(method, problem, search.candidates, crowded)


def mild_starts(search: Search, fair: list[Start], sum_rate: Callable[[], Tensor]) -> list[Start]:
    """For α-fairness with a < 1: the ``sum_rate``'s beams, and faint ``fair`` ones for the rest.

    The ascent neither wakes a silent user nor gets far from equal rates, so it starts in between.
    Where links are free, either end may do better still. So may the fair one for few users, under
    guarantees and on subcarriers.
    """
    problem, alpha, free = search.problem, search.data.alpha, ~search.costly
    every, crowded = search.run(fair, 0).beams, is_crowded(search)
    users = problem.weights.shape[-1]
    apart = free | ~crowded | search.data.guarantees.any(-1) | (users <= FEW_USERS)
    starts = fair if problem.subcarriers > 1 and crowded.any() else [Start(apart, beams=every)]
    tight = search.costly | (_ROOMY * users > sum(problem.antennas))
    if tight.any():
        few, faint = sum_rate(), alpha**3 if alpha >= _NEAR_SUM_RATE else 0
        both = few.where(few.any((-2, -1), keepdim=True), faint * every)
        starts = [*starts, Start(tight, beams=both), Start(tight & free & (faint > 0), beams=few)]
    return [each for each in starts if each.samples.any()]


def guarantee_weights(problem: Problem) -> list[Tensor]:
    """The weights of the max-min designs that may meet the guarantees: theirs, and the users'."""
    if problem.guarantees is None:
        return []
    both = [x / x.amax(-1, True).clamp(min=1e-30) for x in (problem.guarantees, problem.weights)]
    return both[: 1 if both[0].allclose(both[1]) else 2]


def _max_min(problem: Problem, candidates: Tensor) -> Solution:
    """Duality's design for equal rates, or for a goal that serves few, for the guarantees."""
    if problem.guarantees is None or wants_all(problem):
        return duality.solve(problem.replace(goal=MaxMin(), weights=1.0), candidates[:, 0])
    fair = problem.replace(goal=MaxMin(), guarantees=None, weights=guarantee_weights(problem)[0])
    return duality.solve(fair, candidates[:, 0])


def _by_subcarrier(problem: Problem, candidates: Tensor, turns: int) -> Solution:
    """Duality's beams for each subcarrier alone. The first one decides which BSs sleep.

    The users take so many ``turns`` on the subcarriers. Those of one BS are spread over them.
    """
    count, users = problem.subcarriers, problem.weights.shape[-1]
    strongest, home = problem.strength_db.max(-1)
    turn = (home + strongest.argsort().argsort() / users).argsort().argsort() % turns
    found: list[Solution] = []
    for f, links in enumerate(candidates.split(1, 1)):
        part = (turn == f % turns) * count / len(range(f % turns, count, turns))
        wanted = None if problem.guarantees is None else problem.guarantees * part
        alone = problem.replace(channel=problem.channel[:, f], subcarriers=1, guarantees=wanted)
        links = links & (part > 0)[:, None, :, None]
        if not duality.supports(alone):
            found.append(_max_min(alone, links))
            continue
        if found and problem.goal.sign < 0:
            alone = alone.replace(goal=LeastPower())
            links = links & found[0].clusters.any(1)[:, None, None]
        found.append(duality.solve(alone, links[:, 0]))
    beams = torch.stack([each.beamformers for each in found], 1)
    return replace(found[0], beamformers=beams, prices=None)
