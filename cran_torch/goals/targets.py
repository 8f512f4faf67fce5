"""What the controller of ``weights.py`` measures: the goal's slopes, and the users' target rates.

The targets t are rates that the users could trade for at the present Σ ν r. With the guarantees q,
and the goal's levels w if it asks for a common multiple of them:

    f = min(1, Σ_{q_k > 0} ν_k r_k / Σ_k ν_k q_k)
    t_k = max(f q_k, θ w_k),  for the level θ at which Σ ν t = Σ ν r
    D(t, r) = G(min(t, r)) ln((2^t − 1) / (2^r − 1)),  with the logarithm within ±2
    c_k = D(t_k, r_k) + [q_k > 0] D(q̄, f q̄),  or −∞ for a user with no target

c is the step in ln ν, G(r) = min(1, 2^r / 2) is the loop gain, and q̄ is the mean guarantee by ν.
The last term raises the weights of all guaranteed users together while f < 1.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..iteration.instance import Instance
from ..iteration.state import State
from ..model.allocation import utility_at
from ..model.curvature import curvatures, elasticities
from ..model.pattern import positive

_LEAST_RATE = 1e-6
TINY = 1e-30


class GoalSlopes:
    """The goal's slopes at a state's air rates, and the ``size`` that is their elasticities' sum.

    ``rates`` and its ``decay`` −∂ log slope / ∂ log r are ``[B, K]``. The costs ``power`` and
    ``bits`` are ``[B, L]``. ``served`` is each user's mean rate.
    """

    def __init__(self, state: State) -> None:
        instance, pattern, problem = state.instance, state.instance.pattern, state.instance.problem
        self.served = pattern.mean(state.rates).clamp(min=_LEAST_RATE)
        power = pattern.shared(state.link_power).clamp(min=TINY)
        load = instance.loads(state.shares * state.links, state.rates)
        load = load[:, : power.shape[1]].clamp(min=TINY)
        metrics = torch.cat([self.served, power * instance.power_unit[:, None], load], -1)
        metrics = metrics[:: pattern.group]
        slopes, decay = torch.zeros_like(metrics), torch.zeros_like(metrics)
        if problem.goal.linear or ((form := problem.goal.form(problem)) and form.alpha == 0):
            slopes = elasticities(partial(utility_at, problem), metrics)
        elif problem.goal.aims(problem) is None:
            slopes, hessian = curvatures(partial(utility_at, problem), metrics)
            decay = -hessian.diagonal(dim1=1, dim2=2) / positive(slopes)
        slopes, decay = pattern.each(slopes), pattern.each(decay)
        self.size = positive(slopes.abs().sum(-1, keepdim=True))
        gained, spent, carried = slopes.split([self.served.shape[1], *[load.shape[1]] * 2], -1)
        self.rates, self.decay = gained / self.served, decay[:, : gained.shape[1]].clamp(min=0)
        self.power, self.bits = (-spent / power).clamp(min=0), (-carried / load).clamp(min=0)


class Targets(NamedTuple):
    """What the rates could be at the same Σ ν r: a fraction of the guarantees, and then a level.

    Attributes:
        rates: ``[B, K]``, and 0 for a user that has no target.
        change: ``[B, K]``, the change in log ν that leads there.
        fraction: ``[B, 1]``, at most 1.
        level_weight: ``[B, 1]``, Σ ν w over the users at the level, if the goal has one.
    """

    rates: Tensor
    change: Tensor
    fraction: Tensor
    level_weight: Tensor | None


def compute_targets(instance: Instance, rates: Tensor, weights: Tensor) -> Targets:
    """The targets at these rates and ν. Below the whole guarantees, their ν rise together."""
    problem, levels = instance.problem, instance.problem.goal.aims(instance.problem)

    def each(values: Tensor | None) -> Tensor:
        return 0 * rates if values is None else instance.pattern.each(values)

    def total(values: Tensor) -> Tensor:
        return (weights * values).sum(-1, keepdim=True)

    def towards(target: Tensor, rates: Tensor) -> Tensor:
        return loop_gain(target.minimum(rates)) * (_log_sinr(target) - _log_sinr(rates)).clamp(
            -2, 2
        )

    wanted, level_weight = each(problem.guarantees), None
    fraction = (total(rates * (wanted > 0)) / positive(total(wanted))).clamp(max=1)
    fraction = torch.where(total(wanted) > 0, fraction, 1)
    targets, mean = fraction * wanted, total(wanted) / positive(total(wanted > 0))
    if levels is not None:
        levels, free = each(levels), each(levels) > 0
        for _ in range(3):
            level_weight = total(levels * free)
            level = total(torch.where(free, rates, (rates - targets) * (targets > 0)))
            level = level / positive(level_weight)
            free = free & (level * levels > targets)
        targets = targets.maximum(level * levels)
    change = towards(targets, rates) + towards(mean, fraction * mean) * (wanted > 0)
    return Targets(targets, torch.where(targets > 0, change, -torch.inf), fraction, level_weight)


def loop_gain(rates: Tensor) -> Tensor:
    """The change in log ν for a shortfall in log SINR. A step moves that by 2 log ν / (1 + SINR).

    Less would let users that share a dimension run away from each other, and more would upset
    their slower neighbours.
    """
    return (rates.exp2() / 2).clamp(max=1)


def _log_sinr(rates: Tensor) -> Tensor:
    nats = math.log(2) * rates.clamp(min=TINY)
    return nats + (-(-nats).expm1()).log()
