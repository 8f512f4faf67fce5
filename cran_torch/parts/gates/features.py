"""What the network sees: logs and ratios, with no unit and no count of users or BSs."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from ...iteration.instance import Instance
from ...iteration.state import State
from ...model.pattern import energy, positive, squared
from .state import Pace, Setting, Steering

#: The figures that describe a link, a user and a BS, in the order of the network's inputs.
FIGURES = {
    "link": "weakness reach margin power earned growth signal log_signal gate logit rivals worth "
    "price",
    "user": "rate log_rate rate_growth power_growth power_change turn quiet standing priority "
    "cluster",
    "station": "overload full room price power power_price streams progress",
}
# More backhaul than this for each antenna, in bit/s/Hz, looks the same as no limit.
_AMPLE = 100
# A link's penalty may fall short of the price of its backhaul by this many nats.
_LENIENCE = 2.5
_TINY = 1e-30


class View(NamedTuple):
    """One iterate as the network and the plain rules see it.

    Attributes:
        links: ``[B, K, C, ·]``, the links' figures.
        users: ``[B, K, ·]``, the users'.
        stations: ``[B, L, ·]``, the BSs'.
        rates: ``[B, K]``, the air rates of the users in the pool.
        shares: ``[B, K, C]``, as in the state.
        signal: ``[B, K, C]``, as in the state.
        worth: ``[B, K, C]``, the log of what a link's beam earns over what its backhaul costs.
        slack: ``[B, K, C]``, how far a logit is below the one at which its link's penalty in the
            QCQP matches the price of its backhaul.
        overload: ``[B, L]``, log(load / limit).
        standing: ``[B, K]``, the log of a user's weight over the mean of those being served.
    """

    links: Tensor
    users: Tensor
    stations: Tensor
    rates: Tensor
    shares: Tensor
    signal: Tensor
    worth: Tensor
    slack: Tensor
    overload: Tensor
    standing: Tensor


def setting(instance: Instance) -> Setting:
    """The constant figures."""
    pattern = instance.pattern
    gain = pattern.from_antennas(squared(instance.channel).sum(-2)).sum(-1) * pattern.candidates
    snr = gain * pattern.spread(instance.power)
    antennas = instance.power.new_tensor(pattern.antennas)
    weakness = _decades(snr / positive(snr.amax(-1, keepdim=True)), 1e-5)
    room = _decades((instance.backhaul / antennas).clamp(max=_AMPLE), 0.03)
    return Setting(gain, snr, weakness, room)


def observe(state: State, own: Steering, pace: Pace) -> View:
    """The view of ``state``."""
    instance, pattern, fixed = state.instance, state.instance.pattern, own.setting
    power, rates = state.link_power * state.links, state.rates * state.links.any(-1)
    used, total = power / pattern.spread(instance.power), power.sum(-1)
    shares, signal, rate = own.shares.clone(), own.signal.clone(), rates[..., None]
    carried = shares * rate
    load = pattern.shared(carried)
    overload = (load / instance.backhaul.clamp(min=1e-9) + 0.05).clamp(max=50).log()

    # Weights count only against those of a user's rivals, at one BS or in the whole network.
    rank = positive(state.weights).log()[..., None]
    rivals = pattern.spread(pattern.shared(carried * rank) / (load + _TINY)) - rank
    standing = _bounded(rank[..., 0] - (rate * rank).sum(1) / (rate.sum(1) + _TINY))
    price = pattern.spread(own.prices) * rivals.clamp(-3, 3).exp()

    # What a BS's whole budget costs in the QCQP, and the same in units of a user's weight.
    power_price = state.multipliers[:, : load.shape[1]].clamp(min=0)
    leakage = own.curvature * instance.power
    cost = leakage + power_price + _TINY
    link_cost = pattern.spread(cost) / (rank + own.priority[..., None]).exp()
    earned, rent = used * link_cost, price * rate + _TINY
    worth = ((earned + _TINY) / rent).log()
    toll = used * pattern.spread(leakage) / rank.exp() + _TINY
    slack = (toll / (rent * (1.01 - signal))).log().sub(own.logits, alpha=pace.sharpness)
    rivals, worth, slack = _bounded(torch.stack([rivals, worth, slack + _LENIENCE]))

    # Noise over interference and noise, along the user's receiver.
    quiet = (energy(state.filters.flatten(2)) + _TINY) / (state.sinr + _TINY)
    reach = fixed.snr * quiet[..., None]
    streams = pattern.total(carried / (1 + rate)) / load.new_tensor(pattern.antennas)
    now, before = state.beams.flatten(2), own.last_beams.flatten(2)
    last = energy(before)
    turned = 1 - vecdot(now, before).real / (state.link_power.sum(-1) * last + _TINY**2).sqrt()

    # Each figure comes with a factor and an offset, which bring it near the range from −1 to 1.
    links = _scaled(
        "link",
        weakness=(fixed.weakness, 2 / 3, 0.7),
        reach=(_decades(reach, 1e-3).clamp(max=6), 2 / 3, 0),
        margin=(_decades(reach / link_cost, 1e-5).clamp(max=3), 2 / 3, 1),
        power=(_decades(used, 1e-6), 0.5, 1.5),
        earned=(_decades(earned, 1e-4).clamp(max=5), 2 / 3, 0.5),
        growth=(_growth(power, own.aimed_power), 2, 0),
        signal=(signal, 2, 0),
        log_signal=(_decades(signal, 1e-4), 2 / 3, 1),
        gate=(own.gates, 2, -1),
        logit=((own.logits / 4).tanh(), 1, 0),
        rivals=(rivals, -1, 0),
        worth=(worth, 0.5, 0),
        price=(price.clamp(max=4), 1, 0),
    )
    users = _scaled(
        "user",
        rate=(_bounded(rates / 3), 1, 0),
        log_rate=(_decades(rates, 1e-3), 1, 0.5),
        rate_growth=(_growth(rates, own.aimed_rates), 2, 0),
        power_growth=(_growth(total, own.aimed_power.sum(-1)), 2, 0),
        power_change=(_growth(total, last), 2, 0),
        turn=(_decades(turned, 1e-4), 1, 2),
        quiet=(_decades(quiet, 1e-8), 0.5, 1),
        standing=(standing, 1, 0),
        priority=(own.priority, 0.5, 0),
        cluster=((shares.sum(-1) + 0.5).log(), 1, -1),
    )
    stations = _scaled(
        "station",
        overload=(overload, 1, 0),
        full=((4 * overload).tanh(), 1, 0),
        room=(fixed.room, 2, -2),
        price=(_bounded(own.prices), 1, 0),
        power=(pattern.shared(used), 2, -1),
        power_price=(_decades(power_price / cost, 1e-4), 0.5, 1),
        streams=((streams + 0.1).log(), 1, 0),
        progress=(torch.full_like(load, pace.progress), 3, -1.5),
    )
    return View(links, users, stations, rates, shares, signal, worth, slack, overload, standing)


def _scaled(node: str, **figures: tuple[Tensor, float, float]) -> Tensor:
    values, factors, offsets = zip(*map(figures.get, FIGURES[node].split()), strict=True)
    stacked = torch.stack(values).movedim(0, -1)
    return stacked.new_tensor(offsets).addcmul(stacked, stacked.new_tensor(factors))


def _decades(values: Tensor, floor: float) -> Tensor:
    """log₁₀, bent to stay above that of ``floor``."""
    return (values + floor).log10()


def _bounded(values: Tensor) -> Tensor:
    """Much the same up to 2, and never past 4."""
    return 4 * (values / 4).tanh()


def _growth(now: Tensor, before: Tensor) -> Tensor:
    return (now - before) / (now + before + _TINY)
