"""The order of the search, from a flattened problem to its solution."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...goals.fairness import MaxMin
from ...goals.powers import needs_powers
from ...kernels.arrays import array
from ...model.fronthaul import SharedBackhaul
from ...model.goal import SumRate, beats
from ...model.pattern import antenna_owners
from ...model.problem import Problem, selected
from ...model.rows import Rows, join_prices, rate_caps
from ...model.score import better, design_of, evaluate, merit_of
from ...model.solution import Solution
from ...support.nested import choose, map_tensors, taken
from .. import duality
from . import cone
from .crowds import crowd_starts, guarantee_weights, mild_starts
from .finishing import build_solution
from .running import Found, Search, Start
from .starts import (
    FEW_USERS,
    LOW_CAP,
    fair_start,
    is_crowded,
    low_caps,
    neural_design,
    plain_starts,
    scheme_starts,
    starts_from,
    wants_all,
)
from .tables import search_by_tables

# A value this near its bound is the optimum, and another method must lead duality by this much.
_PROVEN = 1e-4
# A BS counts as having no limit if it could carry so many times the sum of the rates.
_AMPLE = (0.97, 1.5)
# Clusters are wide if the rates sum to less than this fraction of all backhaul. The search of such
# a problem goes on while each run gains the second number.
_LIGHT_LOAD, _LEAST_GAIN = 0.35, 0.025
# At high SNR, beams and receivers align slowly, so a small problem's ascent goes on while it rises.
_STILL_RISING, _MOST_RUNS = 3e-5, 40
# Under channel error, designs are compared on draws of about so many users in all. The one that
# promises less must lead by the second number.
_DRAWN_USERS, _LEAD = 800, 0.01
_log = logging.getLogger(__name__)


def best_design(problem: Problem, candidates: Tensor, chosen: bool) -> Solution:
    """The best design on ``candidates`` ``[G, F, K, L]``, which the user may have ``chosen``."""
    quadratic = [each for each in problem.constraints if each.quadratic]
    if len(quadratic) < len(problem.constraints):
        search = partial(best_design, candidates=candidates, chosen=chosen)
        with torch.no_grad():
            relaxed = search(problem.replace(constraints=quadratic))
        return cone.constrained(problem, relaxed, candidates, search)
    if duality.supports(problem):
        return _solve_by_duality(problem, candidates, chosen)
    solution = _run_search(problem, candidates, chosen)
    if problem.channel_error is None or needs_powers(problem):
        return solution
    # The promised rate counts the error on a user's own beam as noise, and the truth does not.
    challenger = replace(neural_design(problem, candidates, chosen), prices=solution.prices)
    ahead = _true_mean(problem, challenger) > (1 + _LEAD) * _true_mean(problem, solution)
    return choose(ahead, challenger, solution)


def _solve_by_duality(problem: Problem, candidates: Tensor, chosen: bool) -> Solution:
    """Duality's design. Where that is not proven the best, the search goes on from it."""
    exact = duality.solve(problem, candidates[:, 0])
    gap = (exact.value if exact.bound is None else exact.value - exact.bound).detach().abs()
    proven = exact.feasible & (gap <= _PROVEN * exact.value.detach())
    proven |= exact.impossible & Rows.of(problem).bottlenecks().isinf().all(-1)
    samples = (~proven).nonzero()[:, 0]
    if not len(samples) or problem.weights.shape[-1] > FEW_USERS:
        return exact
    part, holder = selected(problem, samples), taken(exact, samples)
    start = Start(np.ones(len(samples), bool), beams=holder.beamformers)
    found = _run_search(part, candidates[samples], chosen, start)
    lead = merit_of(part, holder)
    lead += _PROVEN * lead.abs() * torch.stack([lead[:, 0] < 1, lead[:, 0] == 1], -1)
    found = replace(found, bound=holder.bound, impossible=holder.impossible & ~found.feasible)
    if found.prices and holder.prices and found.prices.backhaul is not None:
        # Where no BS is full, only duality knows what further links would bring.
        full = join_prices(part, found.prices.backhaul, found.prices.constraints)[0].any(-1)
        backhaul = choose(full, found.prices, holder.prices).backhaul
        found = replace(found, prices=replace(found.prices, backhaul=backhaul))
    return _with_samples(exact, samples, choose(beats(merit_of(part, found), lead), found, holder))


def _run_search(
    problem: Problem, candidates: Tensor, chosen: bool, exact: Start | None = None
) -> Solution:
    """The compiled search, from its own starts and from any ``exact`` method's design."""

    def sum_rate() -> Tensor:
        plain = problem.replace(goal=SumRate(), guarantees=None)
        solution = best_design(plain, candidates, chosen)
        return design_of(problem, solution.beamformers, problem.batch_shape).beams

    with torch.no_grad():
        search = Search(problem, candidates)
        starts, unit = _starts(search, chosen, exact), None
        if search.form is None:
            found, unit = search_by_tables(search, starts, sum_rate)
        else:
            found = search.run(*_with_sum_rate(search, starts, sum_rate))
            found = _repeat_search(
                search, found, ~array(found.settled) & search.small, 0, _STILL_RISING
            )
        if not search.small and exact is None and search.costly.any():
            found = _try_wide_clusters(search, _extend_search(search, found), chosen)

    # The design for the guarantees' largest fraction meets them if we know how to.
    shortfalls: list[tuple[Tensor, Solution]] = []
    for weights in guarantee_weights(problem):
        if not len(samples := (found.fraction < 1).nonzero()[:, 0]):
            break
        part = selected(problem, samples)
        fair = part.replace(goal=MaxMin(), guarantees=None, weights=weights[samples])
        challenger = evaluate(part, best_design(fair, candidates[samples], chosen))
        shortfalls.append((samples, challenger))
        met, beams = torch.zeros_like(found.settled), torch.zeros_like(found.beams)
        met[samples] = challenger.feasible
        beams[samples] = challenger.beamformers.detach().to(beams).reshape(-1, *beams.shape[1:])
        if met.any():
            found = _try_start(search, found, Start(array(met), beams=beams))

    _log.debug("scoring the design")
    solution = build_solution(problem, found, unit)
    for samples, challenger in shortfalls:
        holder = taken(solution, samples)
        challenger = replace(challenger, prices=map_tensors(torch.zeros_like, holder.prices))
        solution = _with_samples(
            solution, samples, better(selected(problem, samples), holder, challenger)
        )
    return solution


def _starts(search: Search, chosen: bool, exact: Start | None) -> list[Start]:
    """All of them for a small problem, and for a large one the few that are worth their time."""
    if exact is not None:
        return [exact, *(plain_starts(search) if search.small else ())]
    problem, costly = search.problem, search.costly
    crowded, few = is_crowded(search) & (not search.small), problem.weights.shape[-1] <= FEW_USERS
    fair = list(crowd_starts(search, crowded))
    # From proportional fairness up, no design is far from max-min's.
    fairness = search.form is not None and not 0 <= search.data.alpha < 1
    enough = crowded & (fairness or np.where(costly, not few, wants_all(problem)))
    starts = [*plain_starts(search), *scheme_starts(search, chosen, ~enough), *fair]
    if not search.small and problem.goal.linear and (low := low_caps(search) & ~crowded).any():
        starts += starts_from(_fill_caps, problem, search.candidates, low)
    if few and search.data.alpha < math.inf and (samples := costly & ~crowded).any():
        starts.append(fair_start(search, samples))
    return starts


def _with_sum_rate(
    search: Search, starts: list[Start], sum_rate: Callable[[], Tensor]
) -> tuple[list[Start], NDArray]:
    """The starts, with the sum rate's beams for a goal near it, and each sample's effort."""
    alpha, free, large = search.data.alpha, ~search.costly, not search.small
    if large and 0 < alpha < 1:
        starts = mild_starts(search, starts, sum_rate)
        return starts, np.sum([each.samples for each in starts], 0, float)
    two = is_crowded(search) & ((search.problem.subcarriers > 1) | free & (large and alpha > 0))
    if large and alpha == 0 and not search.problem.goal.linear and free.any():
        return [*starts, Start(free, beams=sum_rate())], 1.0 + two + free
    return starts, 1.0 + two


def _fill_caps(problem: Problem, candidates: Tensor) -> Solution:
    """The design that gives each user the same fraction of its cap."""
    weights = rate_caps(problem).clamp(max=LOW_CAP) * (problem.weights > 0)
    fair = problem.replace(goal=MaxMin(), weights=weights)
    if duality.supports(fair):
        return duality.solve(fair, candidates[:, 0])
    return best_design(fair, candidates, chosen=True)


def _extend_search(search: Search, found: Found) -> Found:
    """Go on where wide clusters have yet to grow, or a few guarantees to find their place."""
    problem = search.problem
    if not problem.goal.linear:
        return found
    rows = search.rows
    backhaul = rows.limits if rows.plain else rows.split(rows.need.mean(1))
    light = found.sum_rate(problem) < _LIGHT_LOAD * backhaul.nan_to_num(posinf=0).sum(-1)
    going = (array(light) | search.data.needed.any(-1) | low_caps(search)) & array(
        found.fraction == 1
    )
    return _repeat_search(search, found, going & ~is_crowded(search), 1, _LEAST_GAIN)


def _repeat_search(
    search: Search, found: Found, going: NDArray, effort: float, gain: float
) -> Found:
    """Run the ``going`` samples again and again, each while a run adds ``gain`` to its utility."""
    for _ in range(_MOST_RUNS):
        if not (going := going & ~array(found.unbeatable)).any():
            break
        before, further = found.utility, search.run([found.start()._replace(samples=going)], effort)
        further = replace(further, rounds=further.rounds + found.rounds)
        found = choose(torch.from_numpy(going).to(found.settled), further, found)
        going = going & array(found.utility > before + gain)
    return found


def _try_wide_clusters(search: Search, found: Found, chosen: bool) -> Found:
    """BSs that could carry every user cost nothing, so they may serve all together."""
    problem, method = search.problem, partial(best_design, chosen=chosen)
    total = found.sum_rate(problem)[:, None]
    before = torch.zeros_like(problem.backhaul, dtype=torch.bool)
    for margin in _AMPLE:
        wide = search.rows.bottlenecks() >= margin * total
        samples, before = search.costly & array(wide.any(-1) & (wide != before).any(-1)), wide
        if not samples.any():
            continue
        kept = [x for x in problem.constraints if not isinstance(x, SharedBackhaul)]
        free = problem.replace(
            backhaul=torch.where(wide, torch.inf, 0), constraints=kept, cached=None
        )
        for start in starts_from(method, free, search.candidates, samples):
            found = _try_start(search, found, start)
    return found


@torch.no_grad()
def _try_start(search: Search, holder: Found, start: Start) -> Found:
    """The better of these designs and those from another start."""
    problem, challenger = search.problem, search.run([start], 0.5)
    wins = beats(*(merit_of(problem, each.score(problem)) for each in (challenger, holder)))
    return choose(torch.from_numpy(start.samples).to(wins) & wins, challenger, holder)


@torch.no_grad()
def _true_mean(problem: Problem, solution: Solution) -> Tensor:
    """The mean value over draws of the channel's error, which are the same for every sample."""
    assert problem.channel_error is not None
    owners = antenna_owners(problem.antennas, problem.power.device)
    users = problem.weights.shape[-1]
    spread = (problem.channel_error[..., None, owners] / 2).sqrt()
    spread = spread[:, None] if problem.subcarriers > 1 else spread
    rng, values = np.random.default_rng(0), []
    for _ in range(min(max(_DRAWN_USERS // users, 3), 32)):
        draw = rng.standard_normal((*problem.channel.shape[1:], 2)).view(complex)[..., 0]
        channel = problem.channel + spread * torch.from_numpy(draw).to(problem.channel)
        truth = problem.replace(
            channel=channel, channel_error=None, strength_db=problem.strength_db
        )
        values.append(evaluate(truth, solution).value)
    return torch.stack(values).mean(0)


def _with_samples(solution: Solution, samples: Tensor, part: Solution) -> Solution:
    return map_tensors(lambda whole, new: whole.index_copy(0, samples, new), solution, part)
