"""Any goal and guarantees, through the users' weights and a price on power.

At an optimum the beams are a stationary point of Σ ν_k r_k less the price of power. A user's ν is
the goal's slope in its rate, or more where a guarantee or a common level holds it at a target.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..goals.energy import Consumption
from ..goals.powers import with_best_powers
from ..iteration.part import Part
from ..iteration.state import Instance, State
from ..iteration.step import Step, measured
from ..model.allocation import worth
from ..model.goal import TOLERANCE
from ..model.interior import curvatures, elasticities
from ..model.pattern import antenna_owners, positive
from ..model.score import Design
from ..qcqp import Qcqp
from .prices import Pricing, net_share

# The share of each correction that stays in ν, and the largest correction of log ν.
_KEPT = 0.15
_LARGEST = 3.0
# While guarantees are not met the goal fades beside them, but no further than to this share.
_FAINTEST = 1e-5
# The share of the guarantees at which there is room to save, and of a target that is always kept.
_ROOMY, _LIFTED = 0.95, 0.05
_LEAST_RATE = 1e-6
_TINY = 1e-30
# With a price of w `active` / P, a BS falls silent once its power is worth under 4 w `active`.
_SLEEP_PRICE = 0.25
# That price acts in this part of the iterations. A BS sleeps at this share of the mean power.
_SLEEP_PHASE = (0.15, 0.6)
_ASLEEP = 1e-4
# From this share of the iterations on, no BS keeps more guarantees than its backhaul carries.
_FITTING_FROM = 0.6


@dataclass(frozen=True)
class Aims:
    """The part's state, in the unit of the state's weights.

    Attributes:
        kept: ``[B, K]``, the part of log ν that has built up.
        scale: ``[B, 1]``, the weight of a unit of the goal's value.
        size: ``[B, 1]``, the sum of the goal's elasticities.
        weights: ``[B, K]``, ν for the next step, after the price of the user's backhaul.
        whole: ``[B, K]``, the same before that price, as the state was given them.
        power: ``[B, L]``, the price of a unit of the instance's power.
        unit: ``[B, 1]``, what a unit of weight is worth in the goal's value.
    """

    kept: Tensor
    scale: Tensor
    size: Tensor
    weights: Tensor
    whole: Tensor
    power: Tensor
    unit: Tensor


class Aiming(Part):
    """Steers the weights to the problem's goal, and ends with the exact step on the powers.

    Args:
        iterations: The scheme's.
        pricing: The scheme's backhaul prices, if it has any.
        unlinks: Whether the scheme may take links out of a cluster for the backhaul's sake.
    """

    by_antenna = False

    def __init__(self, iterations: int, pricing: Pricing | None, unlinks: bool) -> None:
        super().__init__()
        self.pricing = pricing
        self.fitting_from = _FITTING_FROM * iterations if unlinks else math.inf
        self.sleeping = range(*(int(share * iterations) for share in _SLEEP_PHASE))

    def start(self, state: State, own: None) -> tuple[State, Aims]:
        zero, slopes = torch.zeros_like(state.rates), Slopes(state)
        kept = torch.where(
            slopes.rates > 0, slopes.rates / slopes.size, 1 / slopes.served.sum(-1, True)
        )
        return self.update(
            state, Aims(kept.log(), 1 / slopes.size, slopes.size, zero, zero, zero, zero)
        )

    def prepare(self, state: State, own: Aims) -> tuple[State, Aims]:
        """A user that has moved to another cluster brings the weight that it needs there."""
        moved = (state.weights != own.whole) & (own.weights > 0)
        if self.pricing is None or not moved.any():
            return state, own
        pattern = state.instance.pattern
        price = (pattern.spread(self.pricing.charged(state)) * state.shares * state.links).sum(-1)
        change = (state.weights - price).clamp(min=_TINY).log() - own.kept
        change = pattern.mean(change.clamp(-_LARGEST, _LARGEST) * moved)
        return state, replace(own, kept=own.kept + change, weights=own.weights * change.exp())

    def aim(self, state: State, own: Aims) -> tuple[State, Aims]:
        """A user that is far below its target is lifted, since steps would take long to."""
        lift = _LIFTED * state.targets / positive(state.rates)
        if (lift > 1).any():
            state = measured(
                state.replace(beams=state.beams * lift.clamp(1, 1e3).sqrt()[..., None, None])
            )
        return state, own

    def weigh(self, state: State, own: Aims | None) -> Tensor | None:
        if own is None:  # A first step may mend the start before this part has seen it.
            return None
        priced = self.pricing.weigh(state, None) if self.pricing else 1
        return own.weights / positive(state.weights) / priced

    def amend(self, state: State, own: Aims | None, step: Step) -> Qcqp:
        if own is None or not own.power.any():
            return step.qcqp
        owners = antenna_owners(state.instance.pattern.antennas, own.power.device)
        return step.loaded(math.log(2) * own.power[:, owners])

    def update(self, state: State, own: Aims) -> tuple[State, Aims]:
        instance, pattern, slopes = state.instance, state.instance.pattern, Slopes(state)
        scale, rates = own.scale, slopes.served
        price = self._cluster_price(state, scale * slopes.bits)
        gross = (scale * slopes.rates).clamp(min=_TINY)
        net = net_share(price / gross)
        nats = math.log(2) * rates
        steepness = slopes.bend * -(-nats).expm1() / nats / _gain(rates)
        to_goal = ((gross * net).log() - own.kept) / steepness.clamp(min=1)
        to_goal = to_goal.clamp(-_LARGEST, _LARGEST)
        alive = pattern.mean(state.links.any(-1).double()) > 0
        targets, to_target, share, level_weight = _shortfall(
            instance, rates, own.kept.exp() * alive
        )
        change, held = to_goal.maximum(to_target), to_target > to_goal
        weights = (own.kept + change).exp() * alive
        whole = torch.where(held, weights + price, weights / net)
        # A user whose worth falls steeply with its rate stays where it is.
        targets = torch.where(held, targets, rates * (slopes.bend > 0.4))
        targets = targets * state.rates / positive(pattern.mean(state.rates))

        # The weights keep a mean of 1, since prices and multipliers carry over from step to step.
        size = positive((whole * rates).sum(-1, keepdim=True) / rates.sum(-1, keepdim=True))
        kept = (own.kept + _KEPT * change - size.log()).clamp(min=math.log(_TINY))
        scale = (scale / size).maximum(_FAINTEST * rates.sum(-1, keepdim=True) / slopes.size)
        if instance.problem.goal.sign < 0:
            # A cost may have to fall by many decades, so while there is room its price keeps pace.
            scale = scale * torch.where(share > _ROOMY, own.size / slopes.size, 1).clamp(min=1)
        power = slopes.power
        if isinstance(instance.problem.goal, Consumption) and state.iteration in self.sleeping:
            state, factor = _towards_sleep(state, instance.problem.goal)
            power = power * factor
        if state.iteration >= self.fitting_from and instance.problem.guarantees is not None:
            state = state.replace(links=state.links & _carried(state))
        unit = 1 / scale if level_weight is None else size / positive(level_weight)
        state = state.replace(weights=whole / size, bit_prices=scale * slopes.bits, targets=targets)
        return state, Aims(
            kept, scale, slopes.size, weights / size, state.weights, scale * power, unit
        )

    def finish(self, state: State, own: Aims) -> tuple[State, Aims]:
        prices = state.prices
        if prices is not None and self.pricing:
            prices = (prices - state.bit_prices).clamp(min=0)
        instance = replace(state.instance, weight_unit=own.unit[:, 0])
        return state.replace(instance=instance, prices=prices), own

    def complete(self, state: State, own: Aims, design: Design) -> Design:
        return with_best_powers(state.instance.problem, design)

    def _cluster_price(self, state: State, bits: Tensor) -> Tensor:
        """What a unit of each user's rate pays for its backhaul, ``[B, K]``."""
        pattern, prices = (
            state.instance.pattern,
            self.pricing.charged(state) if self.pricing else bits,
        )
        paid = (pattern.spread(prices) * state.shares * state.links).sum(-1) * state.rates
        return pattern.mean(paid) / positive(pattern.mean(state.rates))


class Slopes:
    """The goal's slopes at a state's air rates, and the ``size`` that is their elasticities' sum.

    ``rates`` and its ``bend`` −∂ log slope / ∂ log r are ``[B, K]``. The costs ``power`` and
    ``bits`` are ``[B, L]``. ``served`` is each user's mean rate.
    """

    def __init__(self, state: State) -> None:
        instance, pattern, problem = state.instance, state.instance.pattern, state.instance.problem
        self.served = pattern.mean(state.rates).clamp(min=_LEAST_RATE)
        power = pattern.shared(state.link_power).clamp(min=_TINY)
        load = pattern.shared(state.shares * state.links * state.rates[..., None]).clamp(min=_TINY)
        figures = torch.cat([self.served, power * instance.power_unit[:, None], load], -1)
        slopes, bend = torch.zeros_like(figures), torch.zeros_like(figures)
        if problem.goal.levels(problem) is None:
            function, figures = partial(worth, problem), figures[:: pattern.group]
            slopes = elasticities(function, figures)
            bend = -curvatures(function, figures).diagonal(dim1=1, dim2=2) / positive(slopes)
            slopes, bend = (x.repeat_interleave(pattern.group, 0) for x in (slopes, bend))
        self.size = positive(slopes.abs().sum(-1, keepdim=True))
        gain, spent, carried = slopes.split([self.served.shape[1], *[load.shape[1]] * 2], -1)
        self.rates, self.bend = gain / self.served, bend[:, : gain.shape[1]].clamp(min=0)
        self.power, self.bits = (-spent / power).clamp(min=0), (-carried / load).clamp(min=0)


def _shortfall(
    instance: Instance, rates: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The change in log ν towards each user's target, the share, and Σ ν w over a level's users.

    Targets are what the rates could be at the same Σ ν r: a common share of the guarantees, and
    then a common level. Below the whole guarantees, all their weights rise together.
    """
    problem, levels = instance.problem, instance.problem.goal.levels(instance.problem)

    def each(values: Tensor | None) -> Tensor:
        return 0 * rates if values is None else values.repeat_interleave(instance.pattern.group, 0)

    def total(values: Tensor) -> Tensor:
        return (weights * values).sum(-1, keepdim=True)

    def towards(target: Tensor, rates: Tensor) -> Tensor:
        return _gain(target.minimum(rates)) * (_log_sinr(target) - _log_sinr(rates)).clamp(-2, 2)

    wanted, level_weight = each(problem.guarantees), None
    share = (total(rates * (wanted > 0)) / positive(total(wanted))).clamp(max=1)
    targets, mean = share * wanted, total(wanted) / positive(total(wanted > 0))
    if levels is not None:
        levels, free = each(levels), each(levels) > 0
        for _ in range(3):
            level_weight = total(levels * free)
            level = total(torch.where(free, rates, (rates - targets) * (targets > 0)))
            level = level / positive(level_weight)
            free = free & (level * levels > targets)
        targets = targets.maximum(level * levels)
    change = towards(targets, rates) + towards(mean, share * mean) * (wanted > 0)
    return targets, torch.where(targets > 0, change, -_LARGEST), share, level_weight


def _gain(rates: Tensor) -> Tensor:
    """The change in log ν for a shortfall in log SINR. A step moves that by 2 log ν / (1 + SINR).

    Less would let users that share a dimension run away from each other, and more would upset
    their slower neighbours.
    """
    return (rates.exp2() / 2).clamp(max=1)


def _log_sinr(rates: Tensor) -> Tensor:
    nats = math.log(2) * rates.clamp(min=_TINY)
    return nats + (-(-nats).expm1()).log()


def _towards_sleep(state: State, goal: Consumption) -> tuple[State, Tensor]:
    """The state without the BSs that have fallen silent, and the factor on each BS's price."""
    instance, pattern = state.instance, state.instance.pattern
    efficiency, active, _ = goal.costs(instance.problem)
    power = pattern.shared(state.link_power)
    least = _ASLEEP * power.mean(-1, keepdim=True) + _TINY
    strongest = state.link_power == state.link_power.amax(-1, keepdim=True)
    awake = pattern.spread((power > least) | (active == 0))
    links = state.links & (
        awake | (strongest & (instance.needed is not None and instance.needed[..., None]))
    )
    cost = _SLEEP_PRICE * active * efficiency / instance.power_unit[:, None]
    return state.replace(links=links), 1 + cost / (power + least)


@torch.no_grad()
def _carried(state: State) -> Tensor:
    """The links whose guarantees fit the backhaul, taken by their share of the user's power."""
    instance, pattern = state.instance, state.instance.pattern
    assert instance.problem.guarantees is not None
    wanted = instance.problem.guarantees.repeat_interleave(pattern.group, 0)
    wanted = wanted * state.rates / positive(pattern.mean(state.rates)) / pattern.group
    share = state.link_power / positive(state.link_power.amax(-1, keepdim=True))
    load, rank = (
        instance.grouped(pattern.to_stations(each)).flatten(1, 2)
        for each in (wanted[..., None] * state.shares * state.links, share)
    )
    order = rank.argsort(dim=1, descending=True, stable=True)
    total = load.scatter(1, order, load.gather(1, order).cumsum(1))
    fits = (total <= instance.problem.backhaul[:, None] * (1 + TOLERANCE)) | (load == 0)
    return fits.view(*wanted.shape, -1).gather(-1, pattern.stations) | (share == 1)
