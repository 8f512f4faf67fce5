"""What the network sees: logs and ratios, with no unit and no count of users or BSs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...iteration.state import Instance
from ...qcqp.statement import RIDGE, Qcqp
from ...slots import positive, squared
from .state import NeuralState

#: How many figures describe a link, a user and a BS.
COUNTS = (13, 10, 8)
# More backhaul than this for each antenna, in bit/s/Hz, looks the same as no limit.
_AMPLE = 100
_TINY = 1e-30


class View(NamedTuple):
    """One iterate as the network and the plain rules see it.

    Attributes:
        links: ``[B, K, C, ·]``, the links' figures.
        users: ``[B, K, ·]``, the users'.
        stations: ``[B, L, ·]``, the BSs'.
        shares: ``[B, K, C]``, as in the state.
        carried: ``[B, K, C]``, the rate that each link is charged for.
        signal: ``[B, K, C]``, each link's part of its user's signal.
        worth: ``[B, K, C]``, the log of what a link's beam earns over what its backhaul costs.
        overload: ``[B, L]``, log(load / limit).
    """

    links: Tensor
    users: Tensor
    stations: Tensor
    shares: Tensor
    carried: Tensor
    signal: Tensor
    worth: Tensor
    overload: Tensor


def room(instance: Instance) -> Tensor:
    """Each BS's backhaul for one antenna, in decades of bit/s/Hz, ``[B, L]``."""
    sizes = instance.power.new_tensor(instance.slots.antennas)
    return _decades((instance.backhaul / sizes).clamp(max=_AMPLE), 0.03)


def weakness(gain: Tensor) -> Tensor:
    """Each link's gain against its user's best, in decades, ``[B, K, C]``."""
    return _decades(gain / positive(gain.amax(-1, keepdim=True)), 1e-5)


def signal_shares(state: NeuralState) -> Tensor:
    """Each link's part of its user's signal, were the links to add up in power, ``[B, K, C]``."""
    signal = state.link_power * state.gain * state.links
    signal = signal / state.instance.slots.spread(state.instance.power)
    return signal / (signal.sum(-1, keepdim=True) + _TINY)


def with_gradient(multipliers: Tensor, statement: Qcqp, beams: Tensor) -> Tensor:
    """The QCQP's multipliers, which the solver gives with none.

    At the optimum, that of a BS's power is Σ_k Re w_klᴴ (b_k − A w_k − penalty a_l w_k)_l.
    """
    slots = statement.slots
    pushed = slots.from_antennas(slots.to_antennas(beams) @ statement.quadratic().mT)
    loading = (statement.penalty + RIDGE) * slots.spread(statement.curvature())
    left = statement.linear() - pushed - loading[..., None] * beams
    slope = slots.total((beams.conj() * left).real.sum(-1))
    return multipliers + torch.nn.functional.pad(slope - slope.detach(), (0, slope.shape[-1]))


def observe(state: NeuralState, progress: float) -> View:
    """The view of ``state``. ``progress`` runs from 0 at the first iteration to 1 at the end."""
    instance, slots = state.instance, state.instance.slots
    sizes = instance.power.new_tensor(slots.antennas)
    power, rates = state.link_power * state.links, state.rates * state.links.any(-1)
    used, total = power / slots.spread(instance.power), power.sum(-1)
    shares, signal = state.shares.clone(), signal_shares(state)
    carried = shares * rates[..., None]
    load = slots.total(carried)
    overload = (load / instance.backhaul.clamp(min=1e-9) + 0.05).clamp(max=50).log()

    # Weights count only against those of a user's rivals, at one BS or in the whole network.
    rank = positive(instance.weights).log()
    standing = rank[..., None] - slots.spread(
        slots.total(carried * rank[..., None]) / (load + _TINY)
    )
    overall = rank - (rates * rank).sum(-1, keepdim=True) / (rates.sum(-1, keepdim=True) + _TINY)
    price = slots.spread(state.prices) * (-standing).clamp(-3, 3).exp()

    # What a BS's whole budget costs in the QCQP, and the same in units of a user's weight.
    power_price = state.multipliers[:, : len(sizes)].clamp(min=0)
    cost = state.curvature * instance.power + power_price + _TINY
    link_cost = slots.spread(cost) * (-rank - state.priority).exp()[..., None]
    worth = _bounded(((used * link_cost + _TINY) / (price * rates[..., None] + _TINY)).log())
    # Noise over interference and noise, along the user's receiver.
    quiet = (squared(state.filters).flatten(2).sum(-1) + _TINY) / (state.sinr + _TINY)
    reach = state.gain * quiet[..., None]
    last = squared(state.last_beams).sum((-2, -1))
    overlap = ((state.beams * state.last_beams.conj()).real.sum(-1) * state.links).sum(-1)

    links = [
        weakness(state.gain) / 1.5 + 0.7,
        _decades(reach, 1e-3).clamp(max=6) / 1.5,
        _decades(reach / link_cost, 1e-5).clamp(max=3) / 1.5 + 1,
        _decades(used, 1e-6) / 2 + 1.5,
        _decades(used * link_cost, 1e-4).clamp(max=5) / 1.5 + 0.5,
        _growth(power, state.aimed_power),
        2 * signal,
        _decades(signal, 1e-4) / 1.5 + 1,
        2 * state.gates - 1,
        (state.logits / 4).tanh(),
        _bounded(standing),
        worth / 2,
        price.clamp(max=4),
    ]
    users = [
        _bounded(rates / 3),
        _decades(rates, 1e-3) + 0.5,
        _growth(rates, state.aimed_rates),
        _growth(total, state.aimed_power.sum(-1)),
        _growth(total, last),
        _decades(1 - overlap / (total * last + _TINY**2).sqrt(), 1e-4) + 2,
        _decades(quiet, 1e-8) / 2 + 1,
        _bounded(overall),
        state.priority / 2,
        (shares.sum(-1) + 0.5).log() - 1,
    ]
    stations = [
        overload,
        (4 * overload).tanh(),
        2 * room(instance) - 2,
        _bounded(state.prices),
        2 * slots.total(used) - 1,
        _decades(power_price / cost, 1e-4) / 2 + 1,
        (slots.total(carried / (1 + rates[..., None])) / sizes + 0.1).log(),
        torch.full_like(overload, 3 * progress - 1.5),
    ]
    by_link, by_user, by_station = (torch.stack(each, -1) for each in (links, users, stations))
    return View(by_link, by_user, by_station, shares, carried, signal, worth, overload)


def _decades(values: Tensor, floor: float) -> Tensor:
    """log₁₀, bent to stay above that of ``floor``."""
    return (values + floor).log10()


def _bounded(values: Tensor) -> Tensor:
    """Much the same up to 2, and never past 4."""
    return 4 * (values / 4).tanh()


def _growth(now: Tensor, before: Tensor) -> Tensor:
    return 2 * (now - before) / (now + before + _TINY)
