"""The best use of a resource for any goal: first the guarantees' common fraction, then the goal.

The resource is x ``[G, F, n]`` in (0, 1): the fraction of an air rate that is delivered, or of a
stream's most power that is sent. The metrics are the means over F of the K rates, the L powers, the
J rows' loads and any further constraints' left sides, in that order. R of them follow the rates.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from .curvature import Function
from .interior import GAP, Program, maximise
from .newton import Jacobian
from .pattern import positive

if TYPE_CHECKING:
    from .problem import Problem

# A level t is one more variable, and starts at this logit, where it has room to grow.
_LEVEL = -100.0
# Guarantees that cannot be met give up this much more, which leaves the goal room to move.
_MARGIN = 1e-7
# The most steps at one gap. Delivery jams at a constraint if it goes on before it is centred. Power
# control is not convex, and may creep on for little gain.
_DELIVERY_STEPS, _POWER_STEPS = 40, 10


@dataclass(frozen=True)
class Resource:
    """What x buys and what it uses.

    Attributes:
        rates: From x to the rates ``[G, F, K]``.
        slopes: At x, their derivative ``[G, F, K, n]``, and a function from weights ``[G, F, K]``
            to the Hessian ``[G, F, n, n]`` of their weighted sum. It is ``None`` if each rate is
            in proportion to its own variable.
        shares: ``[G, F, K, J]``, the usage of the rows that limit the rates.
        usage: ``[G, F, n, R]``, what a unit of x adds to those metrics, beside its rates.
        base: ``[G, R]``, their values at x = 0.
        limits: ``[G, R]``, the most of each.
    """

    rates: Function
    slopes: Callable[[Tensor], tuple[Tensor, Function]] | None
    shares: Tensor
    usage: Tensor
    base: Tensor
    limits: Tensor


def allocate(
    problem: "Problem", resource: Resource, start: Tensor, rest: bool = True, gap: float = GAP
) -> tuple[Tensor, Tensor]:
    """The best x near ``start``, and the least rates ``[G, K]`` that it must give.

    A user to whom x can give no rate counts for nothing. Where guarantees are not met, the goal
    gets what their largest fraction leaves only with ``rest``.
    """
    stages = _Stages(problem, resource, start, gap)
    floors = torch.zeros_like(stages.alive, dtype=torch.float64)
    enough, first = torch.full_like(floors[:, :1], torch.inf), stages.logits
    if problem.guarantees is not None and (wanted := problem.guarantees * stages.alive).any():
        fraction = stages.raise_level(floors, wanted.double(), torch.zeros_like(enough))
        floors, first = (
            wanted * torch.where(fraction > 1, 1, fraction * (1 - _MARGIN)),
            stages.logits,
        )
        enough = torch.where((fraction > 1) | rest, enough, -enough)
    levels = problem.goal.levels(problem)
    if levels is None:
        stages.serve_goal(floors, enough)
    else:
        level = stages.raise_level(floors, levels.double() * stages.alive, enough)
        floors = floors.maximum(level * levels * stages.alive)
    return torch.where(enough[..., None] > 0, stages.logits, first).sigmoid(), floors


def only_served(problem: "Problem", served: Tensor) -> "Problem | None":
    """The problem of the ``served`` users ``[K]``, if the goal cannot miss the others."""
    form = problem.goal.form(problem)
    if served.all() or not served.any() or form is None or form.alpha or problem.rate_limits:
        return None
    fewer = copy.copy(problem)
    fewer.channel = problem.channel[..., served, :, :]
    for name in ("noise", "weights", "guarantees", "channel_error", "strength_db", "cached"):
        if (values := getattr(problem, name)) is not None:
            setattr(fewer, name, values[:, served])
    return fewer


def utility_at(problem: "Problem", metrics: Tensor) -> Tensor:
    """The goal's utility at ``metrics`` ``[..., G, U]``."""
    users, stations = problem.weights.shape[-1], len(problem.antennas)
    parts = metrics[..., : users + 2 * stations].split([users, stations, stations], -1)
    return problem.goal.utility(problem, *parts)


class _Stages:
    """Programs that each go on from the last one's x. The level is the last x and the last u."""

    def __init__(self, problem: "Problem", resource: Resource, start: Tensor, gap: float) -> None:
        self.problem, self.resource, self.gap = problem, resource, gap
        (users, rows), stations = resource.shares.shape[2:], len(problem.antennas)
        rest = resource.base.shape[1] + 1 - stations - rows
        self.by_rate = pad(resource.shares, (stations, rest))
        self.base, self.usage = pad(resource.base, (0, 1)), pad(resource.usage, (0, 1, 0, 1))
        limits, base = resource.limits, resource.base
        with torch.no_grad():
            spare = torch.where(limits > base, limits - base, torch.inf)
            for _ in range(200):
                rates, metrics = self.metrics(pad(start, (0, 1)))[:, :-1].tensor_split([users], 1)
                over = (metrics - base > 0.95 * spare).any(-1)
                if not over.any():
                    break
                start = torch.where(over[:, None, None], start / 1.5, start)
        self.limited = limits.isfinite() & (limits > 0) & (metrics > base)
        self.alive, self.logits = rates > 0, start.logit()

    def metrics(self, x: Tensor) -> Tensor:
        rates = self.resource.rates(x[..., :-1])
        added = rates[:, :, None] @ self.by_rate + x[:, :, None] @ self.usage
        return torch.cat([rates.mean(1), self.base + added.mean(1)[:, 0]], -1)

    def slopes(self, x: Tensor) -> tuple[Jacobian, Function]:
        users, shared = self.by_rate.shape[2:]
        if self.resource.slopes is None:
            own = self.resource.rates(torch.ones_like(x[..., :-1]))
            found = Jacobian(own, pad(self.by_rate.mT * own[:, :, None], (0, 1)) + self.usage.mT)
            # For a few users on one carrier, the whole matrix is the smaller one.
            few = x.shape[1] == 1 and users < 2 * shared
            return found.dense() if few else found, lambda _: x.new_zeros(())
        slopes, curvature = self.resource.slopes(x[..., :-1])

        def weighted(weights: Tensor) -> Tensor:
            further = (self.by_rate @ weights[:, None, users:, None])[..., 0]
            return pad(curvature(weights[:, None, :users] + further), (0, 1, 0, 1))

        slopes = pad(slopes, (0, 1))
        rows = torch.cat([slopes, self.by_rate.mT @ slopes + self.usage.mT], 2)
        return Jacobian(x[..., :0], rows), weighted

    def raise_level(self, floors: Tensor, levels: Tensor, enough: Tensor) -> Tensor:
        """The largest t ``[G, 1]`` with rates of at least t ``levels``."""
        # A sample with no such user is done at once.
        counted = (levels > 0).any(-1)
        with torch.no_grad():
            rates = self.resource.rates(self.logits.sigmoid()).mean(1)
            least = torch.where(levels > 0, rates / levels, torch.inf).amin(-1)
        unit = torch.where(counted, least / 1.3, 2) / rates.new_tensor(_LEVEL).sigmoid()
        self.usage = self.usage.clone()
        self.usage[:, :, -1, -1] = unit[:, None]
        level = self.solve(lambda u: counted * u[..., -1].log(), floors, levels, enough)
        return unit[:, None] * level

    def serve_goal(self, floors: Tensor, enough: Tensor) -> None:
        problem = copy.copy(self.problem)
        problem.weights = problem.weights * self.alive
        self.solve(lambda u: utility_at(problem, u), floors, 0 * floors, enough)

    def solve(self, objective: Function, floors: Tensor, levels: Tensor, enough: Tensor) -> Tensor:
        limits, users = self.resource.limits, floors.shape[1]
        places = torch.arange(users + limits.shape[1] + 2, device=limits.device)
        rates, limited, level, none = places.split([users, limits.shape[1], 1, 1])
        above = torch.cat([limited, none.expand(users), level.expand(users)])
        below = torch.cat([none.expand_as(limited), rates, rates])
        present = torch.cat([self.limited, floors > 0, levels > 0], 1)
        sizes = torch.cat([limits, 1 / positive(floors), 1 / positive(levels)], 1)
        bounds = torch.where(present, torch.where(present, sizes, 1).log(), torch.inf)
        kept = present.any(0)
        patience = _DELIVERY_STEPS if self.resource.slopes is None else _POWER_STEPS
        constraints = above[kept], below[kept], bounds[:, kept]
        program = Program(self.metrics, self.slopes, objective, *constraints, patience)
        logits = maximise(program, pad(self.logits, (0, 1), value=_LEVEL), enough, self.gap)
        self.logits = logits[..., :-1]
        return logits[..., -1:].sigmoid().mean(1)
