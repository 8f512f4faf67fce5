"""A goal with no closed form, as tables of its value along each rate, load and power.

Their sum is the goal itself if that is a sum of such terms. Otherwise it has the goal's slopes at
the design that it was taken about, and the search takes new tables about each better design.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ...goals.fairness import AlphaFair, MaxMin
from ...kernels.arrays import array
from ...model.allocation import utility_at
from ...model.goal import SumRate, beats
from ...model.problem import Problem
from ...model.rows import Rows
from ...model.score import merit_of
from ...model.solution import Solution
from ...support.derivatives import gradient
from ...support.nested import choose
from .arrays import TABLE_STEP
from .running import Found, Search, Start

_POINTS = 64
# The most metrics that the goal is asked about at once.
_CHUNK = 2**22
# The effort of the search on each set of tables. With none, a small problem still has its ascent.
_SMALL_EFFORTS, _LARGE_EFFORTS = (0.5, 0.5, *[0] * 10), (0.7, 0.3, 0.3, 0.3)
# A rate's table reaches the sum of all rates, up to so many bit/s/Hz.
_FASTEST = 30
# A table of integrated slopes must be right to within this fraction.
_ACCURACY = 1e-7


def search_by_tables(
    search: Search, starts: list[Start], sum_rate: Callable[[], Tensor]
) -> tuple[Found, Tensor]:
    """The designs for a goal with no closed form, and the unit of its tables.

    ``sum_rate`` gives the beams of the sum rate's design, which a large problem may start from.
    """
    problem = search.problem
    best, solution, centre, starts, first_effort = (
        _small_opening(search, starts) if search.small else _large_opening(search, starts, sum_rate)
    )
    moving, unit, last = torch.ones_like(best.settled), torch.ones_like(best.fraction), best
    for turn, effort in enumerate(_SMALL_EFFORTS if search.small else _LARGE_EFFORTS):
        tables, scale = _tabulate(problem, centre)
        search.data = search.data._replace(tables=tables)
        again = [last.start()._replace(samples=array(moving))]
        last = search.run(again, effort) if turn else search.run(starts, effort * first_effort)
        latest = last.score(problem)
        before, after = merit_of(problem, solution), merit_of(problem, latest)
        gain = (after - before)[:, 1] / scale
        wins = moving & (beats(after, before) | ((after[:, 0] == before[:, 0]) & (gain > -1e-7)))
        best, solution = choose(wins, last, best), choose(wins, latest, solution)
        unit = torch.where(wins, scale, unit)
        moving = moving & ((gain.abs() > 1e-7) | (turn == 0) if search.small else gain.abs() > 1e-2)
        if not moving.any():
            break
        # After a loss, the next tables are taken half way.
        step = torch.where(wins, 1.0, 0.5)[:, None].double()
        centre = choose(moving, centre.lerp(_metrics(latest), step), centre)
    return replace(best, settled=best.settled & ~moving), unit


class _Opening(NamedTuple):
    """What goals with closed forms give the tables' search to begin with.

    Attributes:
        best: The best of their designs, whose score is ``solution``.
        centre: The metrics about which the first tables are taken.
        effort: The factor on the effort of the first search, which is from ``starts``.
    """

    best: Found
    solution: Solution
    centre: Tensor
    starts: list[Start]
    effort: float | NDArray


def _small_opening(search: Search, starts: list[Start]) -> _Opening:
    """Short searches for three goals. Each one's design joins the starts."""
    problem, everyone = search.problem, np.ones_like(search.costly)
    best = found = search.for_goal(AlphaFair()).run(starts, 0.25)
    solution = best.score(problem)
    centre = _metrics(solution)
    for goal in (SumRate(), MaxMin()):
        starts = [*starts, Start(everyone, beams=found.beams)]
        found = search.for_goal(goal).run(starts, 0.25)
        best, solution, _ = _challenged(problem, best, solution, found)
    return _Opening(best, solution, centre, [*starts, Start(everyone, beams=found.beams)], 1)


def _large_opening(search: Search, starts: list[Start], sum_rate: Callable[[], Tensor]) -> _Opening:
    """The best of a short fair search, the best start as it is, and the sum rate's design."""
    problem, everyone = search.problem, np.ones_like(search.costly)
    fair = search.for_goal(AlphaFair())
    best = fair.run(starts, 0.25)
    best, solution, _ = _challenged(problem, best, best.score(problem), fair.run(starts, 0))
    few = search.for_goal(SumRate()).run([Start(everyone, beams=sum_rate())], 0)
    best, solution, wins = _challenged(problem, best, solution, few)
    starts = [Start(everyone, beams=best.beams)]
    # On free links, the sum rate's design may start behind and end far ahead.
    if (second := ~array(wins) & ~search.costly).any():
        starts.append(Start(second, beams=few.beams))
    return _Opening(best, solution, _metrics(solution), starts, 1 + second)


def _challenged(
    problem: Problem, best: Found, solution: Solution, found: Found
) -> tuple[Found, Solution, Tensor]:
    """The better designs, their score, and where those are the ones just ``found``."""
    latest = found.score(problem)
    wins = beats(merit_of(problem, latest), merit_of(problem, solution))
    return choose(wins, found, best), choose(wins, latest, solution), wins


def _metrics(solution: Solution) -> Tensor:
    return torch.cat([solution.rates, solution.power, solution.backhaul_load], -1).double()


def _tabulate(problem: Problem, metrics: Tensor) -> tuple[NDArray, Tensor]:
    """``Data.tables`` about the rates, powers and loads ``[G, K + 2L]``, and their unit ``[G]``."""
    users, stations = problem.weights.shape[-1], len(problem.antennas)
    total = metrics[:, :users].sum(-1, keepdim=True) + 1e-12
    budgets = problem.power.double().clamp(min=1e-300)
    # A goal that saves power may use a very small part of the budgets.
    fullest = (metrics[:, users:-stations] / budgets).amax(-1, keepdim=True)
    # In a crowd, the design may have rates far below those of the few that are best served.
    fastest = metrics[:, :users].amax(-1, keepdim=True).expand(-1, users)
    rates = (4 * fastest).maximum(total.clamp(max=_FASTEST)) + 1e-12
    tops = torch.cat(
        [rates, budgets * (1e3 * fullest).clamp(1e-30, 1.5), 4 * total.expand(-1, stations)], -1
    )
    # With each metric on a point of its table, the slopes there are the goal's own.
    aligned = metrics * (TABLE_STEP * ((tops / metrics).log() / TABLE_STEP).ceil()).exp()
    tops = aligned.where(aligned.isfinite() & (aligned > 0), tops)
    # Rates and loads go from bits to nats, and powers to fractions of the budgets.
    units = torch.cat([0 * rates + problem.nats, 1 / budgets, 0 * budgets + problem.nats], -1)
    steps = (TABLE_STEP * torch.arange(1.0 - _POINTS, 1).to(metrics)).exp()
    steps = torch.cat([steps[:1] * 0, steps])

    count = metrics.shape[1]
    tables = metrics.new_empty(len(metrics), count, 2, len(steps))
    rest = torch.arange(count, device=metrics.device)
    if users > _POINTS:
        tables[:, :users], known = _together(problem, metrics, tops, steps)
        rest = rest[~pad(known, (0, count - users))]
    tables[:, rest] = _alone(problem, metrics, tops, steps, rest)

    here = gradient(lambda x: utility_at(problem, x), metrics) * metrics
    unit = here.nan_to_num(0, 0, 0).abs().sum(-1)
    unit = torch.where(unit > 0, unit, 1)
    tables[:, :, 0] -= utility_at(problem, metrics)[:, None, None]
    tables = (tables / unit[:, None, None, None]).nan_to_num(0).clamp(-1e30, 1e30)
    tables[:, :, 1, 0] = steps[1] * tops * units
    order = [*range(users), *range(users + stations, count), *range(users, users + stations)]
    # The goal does not read the further rows' loads, so their tables are flat.
    flat = np.zeros(tables.shape[2:])
    flat[1, 0] = 1
    further = [users + stations] * (Rows.of(problem).limits.shape[1] - stations)
    return np.ascontiguousarray(np.insert(array(tables)[:, order], further, flat, 1)), unit


def _alone(problem: Problem, metrics: Tensor, tops: Tensor, steps: Tensor, which: Tensor) -> Tensor:
    """The utility and its slope in the log, ``[G, which, 2, steps]``, as one metric moves."""
    moved = which[:, None, None] == torch.arange(metrics.shape[1], device=which.device)
    tables = []
    for part in steps.split(max(1, _CHUNK // (len(which) * metrics.numel()))):
        points = torch.where(moved, part[:, None, None, None] * tops, metrics)
        values = utility_at(problem, points.flatten(0, 1)).view(points.shape[:-1])
        slopes = _log_slopes(problem, points).take_along_dim(which[None, :, None, None], -1)
        tables.append(torch.stack([values, slopes[..., 0]]).permute(3, 2, 0, 1))
    return torch.cat(tables, -1)


def _together(
    problem: Problem, metrics: Tensor, tops: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor]:
    """The same for the rates, which all move at once, and the users ``[K]`` for whom it is right.

    In a sum of one smooth term for each user, the slopes are then still each user's own, and
    Gauss's quadrature gives the values. The tables' ends show whether the goal is such a sum.
    """
    users = problem.weights.shape[-1]
    places = torch.arange(metrics.shape[1], device=metrics.device)
    ends = _alone(problem, metrics, tops, steps[[0, 1, -1]], places[:users])
    nodes, weights = (metrics.new_tensor(x) for x in np.polynomial.legendre.leggauss(4))
    parts = steps[1:, None] * (TABLE_STEP / 2 * (torch.cat([nodes, nodes[:1] * 0 + 1]) - 1)).exp()
    points = torch.where(places < users, parts[..., None, None] * tops, metrics)
    slopes = _log_slopes(problem, points)[..., :users].permute(2, 3, 0, 1)
    rises = slopes[..., 1:, :-1] @ weights * (TABLE_STEP / 2)
    values = ends[..., 0, -1:] - pad(rises.flip(-1).cumsum(-1).flip(-1), (0, 1))
    tables = torch.cat([ends[..., :1], torch.stack([values, slopes[..., -1]], 2)], -1)
    error = (tables[..., [1, -1]] - ends[..., 1:]).abs().amax((2, 3))
    return tables, (error <= _ACCURACY * rises.abs().sum(-1) + 1e-13 * values.abs().amax(-1)).all(0)


def _log_slopes(problem: Problem, points: Tensor) -> Tensor:
    return gradient(lambda x: utility_at(problem, x.flatten(0, 1)), points) * points
