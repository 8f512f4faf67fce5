"""The plain rules that the network corrects. With its outputs at zero, they are the scheme."""

from dataclasses import replace

from torch import Tensor

from ...iteration.state import State
from ...iteration.step import Step
from ...model.pattern import energy, positive
from .features import View
from .modes import Mode
from .network import Controls
from .state import Pace, Steering

# A link leaves once its gate is this low.
SHUT = 0.01
# A gate m costs its link a penalty of this times (1 − m)/m.
PENALTY = 0.3
# The steps on a logit: for the link's worth, and for spare backhaul at its BS.
WORTH_STEP, SPARE_STEP = 0.1, 0.5
PRICE_STEP = 0.3
# The momentum in a beam's direction.
TURN = 0.5
# Much of the users' mean urge is a swing in the price of power, so this share of it is taken off.
_COMMON = 0.5
_TINY = 1e-40


def gate(
    state: State, own: Steering, view: View, controls: Controls, pace: Pace, mode: Mode
) -> tuple[State, Steering]:
    """Gates open where a link earns more than it costs, and sharpen with time."""
    overload = state.instance.pattern.spread(view.overload.clamp(max=0))
    logits = (own.logits + controls.gate).sub(overload, alpha=SPARE_STEP)
    if state.iteration:
        logits = logits.add(view.slack, alpha=mode.slack_step)
    if state.iteration > 1:
        logits = logits.add(view.worth, alpha=WORTH_STEP)
    gates = (logits * pace.sharpness).sigmoid()
    return state.replace(links=state.links & (gates > SHUT)), replace(
        own, logits=logits, gates=gates
    )


def penalty(gates: Tensor) -> Tensor:
    """What the gates add to their links' penalties in the QCQP."""
    return PENALTY / gates.clamp(min=SHUT) - PENALTY


def reprice(
    state: State, own: Steering, view: View, controls: Controls, pace: Pace, mode: Mode
) -> Steering:
    """Prices follow the overload, and lower the weights of the users that cause it."""
    step = PRICE_STEP if state.iteration else 0
    prices = own.prices.add(view.overload.clamp(-1, 1), alpha=step).clamp(min=0)
    charge = (state.instance.pattern.spread(prices) * view.shares).sum(-1)
    charge = charge / view.shares.sum(-1).clamp(min=1).sqrt()
    charge = charge.add((view.rates + 0.3).log(), alpha=mode.favour * pace.early)
    charge = charge.sub(view.standing, alpha=mode.emphasis * pace.early)
    priority = (controls.priority - charge).clamp(-8, 4)
    urge = own.urge + (priority - own.priority) if state.iteration else own.urge
    return replace(own, prices=prices, priority=priority, urge=urge)


def aim(state: State, own: Steering, controls: Controls, pace: Pace, mode: Mode) -> Tensor:
    """The beams at which the next receivers are taken.

    They are carried on in direction and in length apart, since one step for both kills users.
    """
    beams, last = state.beams, own.last_beams
    if mode.damping < 1:
        beams = beams.detach().lerp(beams, mode.damping)
        last = last.detach().lerp(last, mode.damping**2)
    now, before = (energy(x.flatten(2)) + _TINY for x in (beams, last))
    turn, ratio = TURN + controls.turn, now / before
    aimed = beams - last * (turn / (1 + turn) * ratio.sqrt())[..., None, None]
    momentum = controls.growth + (0.55 * min(pace.progress, 0.7) - 0.1)
    growth = (now / (energy(aimed.flatten(2)) + _TINY)).log()
    growth = growth.addcmul(momentum, ratio.log().clamp(-6, 6))
    growth = growth.add(own.urge.clamp(-3, 3), alpha=mode.urge_step)
    return aimed * (controls.gain.add(growth[..., None], alpha=0.5).exp() * state.links)[..., None]


def urge(state: State, step: Step) -> Tensor:
    """The log of what more power would earn each user over what it would cost, within ±3.

    With q = x_k w_k at the QCQP's beams, that ratio is q / (1 − q) over the SINR that the step
    began from. WMMSE alone closes the gap by only about 1/SINR of it in each step.
    """
    statement, beams = step.qcqp, step.beams
    own = (statement.pattern.from_antennas(statement.gains) * beams).sum((-2, -1)).real
    sinr = state.sinr
    if state.gram is not None:
        weights = statement.weights.view(state.gram.shape[:-1])
        own = (weights * own.view_as(weights)).sum(-1) / positive(weights.sum(-1))
        sinr = state.gram.diagonal(0, -2, -1).real.mean(-1)
    own = own.clamp(0, 1)
    logs = ((own + _TINY) / ((1 - own) * sinr + _TINY)).log().clamp(-20, 20)
    value = state.instance.weights * state.rates
    mean = (value * logs).sum(-1, keepdim=True) / (value.sum(-1, keepdim=True) + _TINY)
    return 3 * (logs.sub(mean, alpha=_COMMON) / 3).tanh()


def charge(state: State, own: Steering) -> Steering:
    """A link pays for its user's whole rate, unless it is nearly shut and nearly silent."""
    signal = signal_shares(state.link_power * state.links, own.setting.gain)
    free = ((1 - own.gates) * (1 - signal).square()).square()
    return replace(own, shares=(1 - free) * state.links, signal=signal)


def signal_shares(link_power: Tensor, gain: Tensor) -> Tensor:
    """Each link's part of its user's signal, were the links to add up in power."""
    signal = link_power * gain
    return signal / (signal.sum(-1, keepdim=True) + 1e-30)
