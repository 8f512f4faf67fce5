"""``Auto``'s method for the goals and guarantees that duality does not cover.

``PricedWMMSE`` finds clusters. Then exact steps on the powers alternate with WMMSE steps. A small
problem does that from many starts and on nearby clusters, all as one batch.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ..clustering.ranking import ranks
from ..goals.energy import Consumption
from ..iteration import precoding
from ..iteration.instance import Instance
from ..iteration.part import Part
from ..iteration.serving import shared_out
from ..model.convex import Convex
from ..model.problem import Problem, selected
from ..model.score import better
from ..model.solution import Solution
from ..parts.alternation import Alternation
from ..parts.goal import Aiming
from ..support.nested import map_tensors, taken
from .paper import WMMSE
from .priced import PricedWMMSE
from .sum_rate import given

# Each user's candidates, unless the user chose them. Where links cost nothing there are more.
_CANDIDATES, _FREE_CANDIDATES = 8, 24
# An exact step's work is about F (K S N)². Past the first figure there is no time to alternate.
# The second is the work that one batch of rivals may take.
_MOST_WORK, _RIVALS_WORK = 30_000, 4_000
_MOST_STARTS, _MOST_RIVALS, _GENERATIONS = 8, 40, 3
# The iterations that rank the rivals, and that refine the winner.
_ROUGH, _FINE = 4, 16
# A rival changes about this many BSs or users. A user's new BS is among its strongest few.
_CHANGES, _STRONGEST = 1.5, 4


class _Alternating(WMMSE):
    backhaul_aware = True

    def _all_parts(self, instance: Instance) -> tuple[Part, ...]:
        parts = super()._all_parts(instance)
        return tuple(Alternation(self.iterations) if type(x) is Aiming else x for x in parts)


def best_for_goal(problem: Problem, candidates: Tensor | None) -> Solution:
    """For a flattened problem, and its memberships ``[G, K, L]`` if the user chose any."""
    goal, (users, receive, _) = problem.goal, problem.channel.shape[-3:]
    costly = (problem.backhaul.isfinite().any(-1) | goal.charges_bits())[:, None, None]
    if candidates is None:
        widths = torch.where(costly, _CANDIDATES, _FREE_CANDIDATES)
        candidates = (ranks(problem.strength_db, -1) < widths).to(problem.strength_db)
    # The usual threshold is a share of the budgets, of which these goals may use very little.
    saves = isinstance(goal, Consumption)
    best = PricedWMMSE(given(candidates), link_threshold_db=None if saves else -73)(problem)
    work = problem.subcarriers * (users * problem.streams * receive) ** 2
    if work > _MOST_WORK or any(isinstance(each, Convex) for each in problem.constraints):
        return best

    allowed, rng = candidates > 0, np.random.default_rng(0)
    count = min(_RIVALS_WORK // work, _MOST_RIVALS)
    own = torch.where(costly, _links(best), allowed)
    starts = torch.stack([allowed, *[own] * min(count, _MOST_STARTS)], 1)
    best = _contest(problem, best, starts, rng)
    sleeps = isinstance(goal, Consumption) and bool(goal.active.any())
    for _ in range(_GENERATIONS if count > 1 and (sleeps or costly.any()) else 0):
        trials = [
            _nearby(problem, _links(best), allowed, costly, sleeps, rng) for _ in range(count)
        ]
        best = _contest(problem, best, torch.stack(trials, 1), rng)
    refined = _Alternating(given(candidates), iterations=_FINE, tolerance=0)(problem, best)
    return better(problem, best, refined)


def _links(solution: Solution) -> Tensor:
    """The links that any subcarrier uses, ``[G, K, L]``."""
    return solution.clusters if solution.clusters.ndim == 3 else solution.clusters.any(1)


def _nearby(
    problem: Problem,
    links: Tensor,
    allowed: Tensor,
    costly: Tensor,
    sleeps: bool,
    rng: np.random.Generator,
) -> Tensor:
    """Random clusters near ``links``: a few BSs sleep or wake, or a few users change BSs."""
    users, stations = links.shape[1:]

    def draw(*shape: int) -> Tensor:
        return torch.as_tensor(rng.random(shape), device=links.device)

    flips = (draw(stations) < _CHANGES / (stations + 1)) & (sleeps and rng.random() < 0.7)
    if sleeps:
        allowed = allowed & (links.any(1, keepdim=True) ^ flips)
    order = ranks(problem.strength_db.masked_fill(~allowed, -torch.inf), -1)
    place = order == (draw(users, 1) * min(stations, _STRONGEST)).long()
    moved = torch.where(draw(users, 1) < 0.5, place, links ^ place)
    links = torch.where(draw(users, 1) < _CHANGES / users, moved, links) & allowed
    links = torch.where(links.any(-1, keepdim=True), links, order == 0)
    return (links | ~costly) & allowed


def _contest(problem: Problem, best: Solution, links: Tensor, rng: np.random.Generator) -> Solution:
    """``best``, or the best of short runs on each of the clusters ``[G, R, K, L]``.

    They start from RZF, and the later half from RZF for users of random strength.
    """
    samples, rivals = links.shape[:2]
    owners = torch.arange(samples, device=links.device).repeat_interleave(rivals)
    copies, membership = selected(problem, owners), links.flatten(0, 1).to(problem.strength_db)
    instance = Instance.of(copies, membership, needs_backhaul=True)
    draws = 10 ** rng.uniform(-2, 0, (rivals, problem.subcarriers, links.shape[2]))
    draws[: (rivals + 1) // 2] = 1
    levels = instance.power.new_tensor(draws).flatten(0, 1).repeat(samples, 1)[..., None, None]
    beams = precoding.regularised(replace(instance, channel=instance.channel * levels))
    beams = instance.beamformers(shared_out(instance, beams) * levels)
    start = taken(best, owners)
    start = replace(start, beamformers=beams.reshape(-1, *problem.beam_shape))
    found = _Alternating(given(membership), iterations=_ROUGH, tolerance=0)(copies, start)
    entries = (map_tensors(lambda x, at=at: x[at::rivals], found) for at in range(rivals))
    return reduce(lambda holder, entry: better(problem, holder, entry), entries, best)
