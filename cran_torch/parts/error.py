"""Channel error: noise that grows with each BS's power."""

from dataclasses import replace

import torch
from torch import Tensor

from ..iteration.instance import Instance
from ..iteration.part import Part
from ..iteration.state import State
from ..iteration.step import Step
from ..model.pattern import antenna_owners, energy, positive
from ..model.rates import noise_floor
from ..qcqp import Qcqp

# In an expected rate the error counts at this share of its variance. A rate follows the log of the
# interference, whose mean lies below the log of its mean, and several antennas null a part of it.
ERROR_SHARE = 0.5


class ChannelError(Part):
    """Adds (Σ_l ε_kl P_l) I to each user's noise, and Σ_k c_k ‖u_k‖² ε_kl to A's diagonal.

    Args:
        expected: Search on the :func:`expected_floor` instead, until the solution is made. Prices
            that followed the promised rates would fill the backhaul too early, and users would
            be held to an SINR that they pass. The own state is ``True`` while it does.
    """

    by_antenna = False

    def __init__(self, expected: bool) -> None:
        super().__init__()
        self.expected = expected

    def init(self, instance: Instance) -> bool | None:
        # Guarantees, and every other goal's value, are about what a design can promise.
        plain = instance.problem.goal.linear and instance.needed is None
        return (self.expected and plain) or None

    def floor(self, state: State, own: bool | None) -> Tensor | None:
        instance = state.instance
        if own:
            return expected_floor(state)
        return noise_floor(
            instance.channel, instance.error, instance.pattern.total(state.link_power)
        )

    def amend(self, state: State, own: bool | None, step: Step) -> Qcqp:
        instance, plain = state.instance, step.qcqp
        if instance.error is None:
            return plain
        exposure = plain.weights * energy(step.receivers)
        harm = exposure.unflatten(1, (-1, instance.streams)).sum(-1, keepdim=True) * instance.error
        if not own:
            return step.loaded(harm.sum(1)[:, antenna_owners(plain.pattern.antennas, harm.device)])
        # That floor's diagonal differs from user to user, so it is a link penalty.
        penalty = ERROR_SHARE * _others(harm) / positive(plain.curvature())[:, None]
        penalty = penalty.gather(-1, instance.pattern.stations).repeat_interleave(
            instance.streams, 1
        )
        return replace(plain, penalty=plain.penalty + penalty)

    def finish(self, state: State, own: bool | None) -> tuple[State, None]:
        return state, None


def expected_floor(state: State) -> Tensor | None:
    """That share of (Σ_l ε_kl Σ_{j≠k} ‖w_j^l‖²) I, ``[B, K, N, N]``, if there is an error.

    The promised rate counts the error on a user's own beam as noise. But the user knows its
    effective channel, so on the true channel only the other users' beams disturb it.
    """
    instance = state.instance
    if instance.error is None:
        return None
    power = _others(instance.pattern.to_stations(state.link_power))
    blur = ERROR_SHARE * (instance.error * power).sum(-1)
    return torch.diag_embed(blur[..., None].expand(instance.channel.shape[:3])).to(instance.channel)


def clarity(instance: Instance) -> Tensor:
    """What that floor leaves of each stream's amplitude at full power, ``[B, K S, 1]``."""
    assert instance.error is not None
    blur = ERROR_SHARE * (instance.error * instance.power[:, None]).sum(-1, keepdim=True)
    return (1 + blur).rsqrt().repeat_interleave(instance.streams, 1)


def _others(values: Tensor) -> Tensor:
    """For each user of ``[B, K, L]``, the sum over the rest."""
    return values.sum(1, keepdim=True) - values
