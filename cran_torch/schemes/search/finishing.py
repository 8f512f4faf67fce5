"""From the designs that won to their solution, with its prices and its gradients."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...goals.optimality import Optimum, in_phase
from ...model.problem import Problem, tracked
from ...model.rows import Rows, split_prices
from ...model.score import score
from ...model.solution import Prices, Solution
from .running import Found


def build_solution(problem: Problem, found: Found, unit: Tensor | None) -> Solution:
    """The designs' solution. ``unit`` is that of the goal's tables, if it has no closed form."""
    with torch.no_grad():
        # Where no design meets the guarantees, the multipliers only grow and are no slopes.
        met = found.fraction == 1
        multipliers = found.multipliers * met[:, None]
        found = replace(found, beams=in_phase(problem, found.beams), multipliers=multipliers)
        solution = found.score(problem)
        form, value = problem.goal.form(problem), solution.value.double()
        if form is None:
            assert unit is not None
            slope = unit * problem.goal.per_utility(value)
        elif form.alpha == 1:
            slope = problem.weights.sum(-1).double()
        else:
            slope = value * (
                -1 if form.alpha is None else 1 if form.alpha == math.inf else 1 - form.alpha
            )
        if (rough := met & ~(found.settled | found.unbeatable)).any():
            balanced = _optimum(problem, found, slope, value).balanced()
            users = problem.weights.shape[-1]
            balanced = torch.cat([balanced[:, :-users], multipliers[:, -users:]], -1)
            found = replace(found, multipliers=balanced.where(rough[:, None], multipliers))
        prices = _prices(problem, found.multipliers * slope[:, None], solution.feasible)
    goal = problem.goal
    metrics = [x.double() for x in (solution.rates, solution.power, solution.backhaul_load)]
    # A user's function may hold tensors that only its result shows.
    if tracked(problem) or (form is None and goal.value(problem, *metrics).requires_grad):
        per_utility, optimum = goal.per_utility(value), _optimum(problem, found, slope, value)
        solution = score(problem, optimum.design())
        # A setting may also change how the value follows from the utility.
        own = goal.value(problem, *metrics) - per_utility * goal.utility(problem, *metrics)
        value = optimum.value(solution.value, slope) + (own - own.detach()).to(solution.value)
        value = value.where(met, solution.value)
        total = value if goal.linear else solution.weighted_sum_rate
        solution = replace(solution, value=value, weighted_sum_rate=total)
    return replace(
        solution, prices=prices, converged=found.settled | found.unbeatable, iterations=found.rounds
    )


def _optimum(problem: Problem, found: Found, slope: Tensor, value: Tensor) -> Optimum:
    """The designs as optima, given their ``value`` and its ``slope`` in the kernels' utility."""
    goal, none = problem.goal, torch.zeros_like(problem.weights, dtype=torch.float64)
    size, levels = (slope / goal.per_utility(value)).nan_to_num(1, 1, 1), goal.levels(problem)
    others, emphasis = found.multipliers.tensor_split([-none.shape[1]], -1)
    return Optimum(
        problem,
        found.design(problem),
        torch.cat([others, emphasis * (levels is not None)], -1),
        floors=none if problem.guarantees is None else problem.guarantees.double(),
        levels=none if levels is None else levels.double(),
        unit=torch.where(size > 0, size, 1),
    )


def limits_of(problem: Problem) -> list[Tensor]:
    """The limits in the order of the multipliers. A guarantee is a floor, so it is negative."""
    wanted = 0 * problem.weights if problem.guarantees is None else -problem.guarantees
    return [wanted, Rows.of(problem).limits, problem.power, *(x.limit for x in problem.beam_limits)]


def _prices(problem: Problem, slopes: Tensor, feasible: Tensor) -> Prices:
    """From the value's slopes in the logs of the limits. A limit of zero has no finite price."""
    users, real = problem.weights.shape[-1], problem.power.dtype
    limits = limits_of(problem)
    limits[0] = limits[0] * feasible[:, None]
    parts = slopes[:, :-users].split([limit[0].numel() for limit in limits], -1)
    at_zero = [0, 0] + [problem.goal.sign * torch.inf] * (len(limits) - 2)
    guarantees, backhaul, power, *others = (
        torch.where(limit != 0, part.reshape(limit.shape) / limit, zero).to(real)
        for part, limit, zero in zip(parts, limits, at_zero, strict=True)
    )
    guaranteed = None if problem.guarantees is None else guarantees
    return Prices(power, *split_prices(problem, backhaul, others), guaranteed)
