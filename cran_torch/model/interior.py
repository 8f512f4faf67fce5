"""A primal-dual interior-point method for programs whose subcarriers meet only in a few means.

The variables x ``[G, F, n]`` lie in (0, 1), and steps are taken in their logits. The objective and
the constraints see only the metrics u ``[G, U]``, which are means over F. Every iterate is strictly
feasible, so the constraints hold even where the method stops early. With the slacks s_i and weights
π_i that sum to 1, Newton's method maximises this for a gap t that falls tenfold at a time:

    objective(u) / scale + t (Σ_i π_i ln s_i + 0.01 mean(ln x + ln(1 − x)))

At its maximum t π_i / s_i are the Lagrange multipliers, and the KKT conditions hold to within t.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from ..support.derivatives import first_order
from ..support.errors import NotUniqueError
from .curvature import TINY, Function, compact_curvatures, elasticities
from .newton import Jacobian, Outer, Solver, by_blocks, by_users
from .pattern import positive

#: The fraction of the objective that a solution may leave to the barrier.
GAP = 1e-8
_FIRST_GAP = 0.3
# Gradients are taken at this point of the path. Further on, rounding spoils the Newton matrix.
_SMOOTH_GAP = 3e-7
# There, a binding constraint's multiplier is at least so many times its slack.
_STIFFNESS = 1e6
# The weight of the barrier on 0 < x < 1. A heavier one would undo the start's schedule.
_BOX = 0.01
# A direction is free if it curves so many times less than an average variable's would.
_FLAT = 1000
# Past this logit, a variable may be held by its own bound.
_INSIDE = 7.0
_LONGEST_STEP = 3.0
_HALVINGS = 20


@dataclass(frozen=True)
class Program:
    """Maximise ``objective(u)`` subject to log u[``above``] − log u[``below``] < ``bounds``.

    Attributes:
        metrics: u at x.
        slopes: At x, ∂u/∂x, and a function from weights ``[G, U]`` to the Hessian ``[G, F, n, n]``
            of the metrics' weighted sum. Where some metrics are own ones, all are linear in x.
        objective: From ``[..., G, U]`` to ``[..., G]``.
        above: ``[m]``, the place of a metric, or U for none.
        below: The same. No constraint has two own metrics.
        bounds: ``[G, m]``, infinite where a sample lacks that constraint.
        patience: The most steps at one gap. The first gets three times as many.
    """

    metrics: Function
    slopes: Callable[[Tensor], tuple[Jacobian, Function]]
    objective: Function
    above: Tensor
    below: Tensor
    bounds: Tensor
    patience: int

    def sides(self, logs: Tensor) -> Tensor:
        """The constraints' left sides ``[..., m]``, from the logs of the metrics."""
        logs = pad(logs, (0, 1))
        return logs.index_select(-1, self.above) - logs.index_select(-1, self.below)

    def pull(self, prices: Tensor, count: int, sign: int = -1) -> Tensor:
        """The transpose of :meth:`sides`, for ``count`` metrics. A ``sign`` of 1 squares it."""
        total = prices.new_zeros(*prices.shape[:-1], count + 1).index_add(-1, self.above, prices)
        return total.index_add(-1, self.below, prices, alpha=sign)[..., :-1]

    def slack(self, metrics: Tensor) -> Tensor:
        """Each constraint's slack, and 1 for an absent one."""
        slack = self.bounds - self.sides(metrics.clamp(min=TINY).log())
        return torch.where(self.bounds.isfinite(), slack, 1)


def maximise(program: Program, logits: Tensor, enough: Tensor, gap: float) -> Tensor:
    """The logits of a local optimum, with their implicit gradient, from strictly feasible ones.

    A sample stops early once its objective passes ``enough`` ``[G, 1]``.
    """
    search = _Search(program, logits.detach())
    search.run(max(gap, _SMOOTH_GAP), enough)
    moved = search.tangent() if torch.is_grad_enabled() else 0
    if gap < _SMOOTH_GAP:
        search.run(gap, enough)
    return search.logits + moved


class _Search:
    """The iterate. The objective is divided by ``scale``, the sum of its elasticities."""

    @torch.no_grad()
    def __init__(self, program: Program, logits: Tensor) -> None:
        self.program, self.logits = program, logits
        self.present = program.bounds.isfinite()
        self.barrier_weights = self.present / self.present.sum(-1, keepdim=True).clamp(min=1)
        self.box = _BOX / logits[0].numel()
        self.metrics = program.metrics(logits.sigmoid())
        self.slack = program.slack(self.metrics)
        self.gap = torch.full_like(logits[:, 0, :1], _FIRST_GAP)
        self.multipliers = self.gap * self.barrier_weights / self.slack
        self.damping = torch.zeros_like(self.gap)

    @torch.no_grad()
    def run(self, least: float, enough: Tensor) -> None:
        running = self.program.objective(self.metrics)[:, None] < enough
        most = self.program.patience
        patience = torch.where(self.gap == _FIRST_GAP, 3 * most, most)
        while True:
            self.linearise()
            last = self.gap < 2 * least
            centred = (self.newton()[1] < self.gap / 10) & ~(last & (self.damping > 0))
            onward = running & (centred | (patience <= 0))
            running &= ~(onward & last) & (self.program.objective(self.metrics)[:, None] < enough)
            if not running.any():
                return
            self.gap = torch.where(onward & running, (self.gap / 10).clamp(min=least), self.gap)
            patience = torch.where(onward, most, patience - 1) * self.advance(running)

    def pull(self, prices: Tensor, sign: int = -1) -> Tensor:
        return self.program.pull(prices, self.metrics.shape[1], sign)

    def linearise(self) -> None:
        """Take the derivatives, and factor the Newton matrix with the least damping that works."""
        x, (jacobian, curvature) = self.logits.sigmoid(), self.relative(self.metrics)
        users = jacobian.own.shape[-1]
        slopes, hessian = compact_curvatures(self.program.objective, self.metrics, users)
        self.jacobian = jacobian if hessian.own.shape[-1] == users else jacobian.dense()
        self.scale = positive(slopes.abs().sum(-1, keepdim=True))
        self.gradient, pull = slopes / self.scale, self.pull(self.multipliers)
        self.weights = self.gradient - pull
        rate, barrier = x * (-self.logits).sigmoid(), self.box * self.gap[..., None]
        # The logit's own curvature is taken by its size, which is exact on the central path.
        own = (self.jacobian.back(self.weights) * (1 - 2 * x)).abs() + 2 * barrier * rate
        own = own.maximum(barrier * (1 - 2 * rate))
        size = Jacobian(*map(torch.abs, self.jacobian)).back(self.weights.abs()) + barrier
        outer = self.outer(hessian, pull)
        if outer.own.shape[-1]:
            factored = partial(by_users, jacobian=self.jacobian, outer=outer)
        else:
            inner = -curvature(self.weights / positive(self.metrics) / x.shape[1])
            inner = inner * rate[..., None] * rate[:, :, None]
            rows = self.jacobian.shared
            factored = partial(by_blocks, inner=inner, jacobian=rows, outer=outer.shared)
        self.damping = torch.where(self.damping > 1e-5, self.damping / 10, 0)
        for _ in range(_HALVINGS):
            self.solve, definite = factored(own + self.damping[..., None] * size)
            if definite.all():
                break
            self.damping = torch.where(definite, self.damping, (4 * self.damping).clamp(min=1e-4))

    def outer(self, hessian: Outer, pull: Tensor) -> Outer:
        """The curvature in the metrics, of the barrier less the objective."""
        stiffness = self.multipliers / self.slack
        users, count = hessian.own.shape[-1], pull.shape[-1]
        rows = pad(torch.eye(count - users).to(pull), (users, 0))
        shared = self.pull(self.program.sides(rows) * stiffness[:, None])
        shared = shared - hessian.shared / self.scale[..., None] - rows * pull[:, None]
        own = (self.pull(stiffness, 1) - pull)[:, :users] - hessian.own / self.scale
        return Outer(own, shared, -hessian.bend / self.scale, hessian.along)

    def relative(self, metrics: Tensor) -> tuple[Jacobian, Function]:
        """∂ log u / ∂ logits, and the metrics' curvature."""
        x = self.logits.sigmoid()
        slopes, curvature = self.program.slopes(x)
        rate = x * (-self.logits).sigmoid() / x.shape[1]
        return slopes.scaled(positive(metrics), rate), curvature

    def newton(self) -> tuple[Tensor, Tensor]:
        """Newton's step for the objective with the barrier, and the slope along it."""
        weights = self.gradient - self.pull(self.gap * self.barrier_weights / self.slack)
        box = self.box * self.gap[..., None] * (1 - 2 * self.logits.sigmoid())
        step = self.solve(weights, box).nan_to_num(0, 0, 0)
        return step, ((self.jacobian.back(weights) + box) * step).sum((1, 2))[:, None]

    def merit(self, logits: Tensor, metrics: Tensor, slack: Tensor) -> Tensor:
        """The objective with the barrier. It is NaN outside the constraints."""
        barrier = (self.barrier_weights * slack.log()).sum(-1)
        barrier = barrier + self.box * (logsigmoid(logits) + logsigmoid(-logits)).sum((1, 2))
        value = self.program.objective(metrics.clamp(min=TINY))
        return value[:, None] / self.scale + self.gap * barrier[:, None]

    def advance(self, running: Tensor) -> Tensor:
        """Search along Newton's step, bent to follow the constraints. True where it moves."""
        program, stiffness = self.program, self.multipliers / self.slack
        step, slope = self.newton()
        used = program.sides(self.jacobian.forward(step)) * self.present
        multipliers = self.gap * self.barrier_weights / self.slack + stiffness * used
        size = step.abs().amax((1, 2))[:, None] / _LONGEST_STEP
        self.damping = torch.where(size > 1, (30 * self.damping).clamp(min=1e-2), self.damping)
        length = 1 / torch.cat([size, used / self.slack / 0.99], 1).amax(1, True).clamp(min=1)
        step, used = step * length[..., None], used * length
        reached = program.slack(program.metrics((self.logits + step).sigmoid()))
        error = (self.slack - used - reached).nan_to_num(0, 0, 0)
        correction = -self.solve(self.pull(stiffness * error), 0 * step).nan_to_num(0, 0, 0)
        correction = correction / (
            correction.abs().amax((1, 2), keepdim=True) / _LONGEST_STEP
        ).clamp(min=1)

        floor = self.merit(self.logits, self.metrics, self.slack)
        floor, gain = floor - 1e-14 * (1 + floor.abs()), 1e-4 * slope * length
        start, least, waiting = self.logits, self.slack / 200, running
        for halving in range(_HALVINGS):
            part = 0.5**halving
            logits = start + part * step + part**2 * correction
            metrics = program.metrics(logits.sigmoid())
            slack = program.slack(metrics)
            taken = waiting & (self.merit(logits, metrics, slack) >= floor + part * gain)
            taken &= (slack > least).all(-1, keepdim=True)
            self.logits = torch.where(taken[..., None], logits, self.logits)
            self.metrics = torch.where(taken, metrics, self.metrics)
            self.slack = torch.where(taken, slack, self.slack)
            waiting = waiting & ~taken
            if not waiting.any():
                break
        centre = self.gap * self.barrier_weights / self.slack
        multipliers = multipliers.maximum(self.multipliers / 100).clamp(centre / 1e3, centre * 1e3)
        self.multipliers = torch.where(running, multipliers, self.multipliers)
        return ~waiting

    def tangent(self) -> Tensor:
        """Zeros, with the gradient of the logits: one Newton step in the data."""
        # The barrier holds a constraint with a small multiplier less firmly than the optimum does.
        slack, binding = self.slack, self.multipliers > self.slack
        stiff = slack.minimum(self.multipliers / _STIFFNESS).where(binding, slack)
        metrics = self.program.metrics(self.logits.sigmoid())
        pull = self.multipliers * (1 + (slack - self.program.slack(metrics)) / stiff)
        weights = elasticities(self.program.objective, metrics) / self.scale
        weights = weights - self.pull(pull)
        if not weights.requires_grad:
            return 0 * self.logits
        with torch.no_grad():
            self.slack = stiff
            self.linearise()
            self.slack = slack
        turned = self.relative(metrics)[0].back(self.weights)
        moved = first_order(self.solve(weights - weights.detach(), turned - turned.detach()))
        moved.register_hook(partial(_check_unique, self.solve, self.logits, 0 * self.weights))
        return moved


def _check_unique(solve: Solver, logits: Tensor, none: Tensor, cotangent: Tensor | None) -> None:
    """Refuse a loss that reads a direction in which only the barrier curves."""
    if cotangent is None:
        return
    x = logits.sigmoid()
    relative = cotangent / positive(x * (-logits).sigmoid()) * x.clamp(min=math.exp(-_INSIDE))
    response = solve(none, cotangent) * (logits.abs() < _INSIDE)
    sizes = (each.norm(dim=(1, 2)) for each in (response, _FLAT * x[0].numel() * relative))
    if free := int(torch.gt(*sizes).sum()):
        raise NotUniqueError(free)
