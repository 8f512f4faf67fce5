"""The rates to expect on the true channel, under channel error.

The promised rate counts the error on a user's own beam as noise. But the user knows its effective
channel, so only the other users' beams disturb it. Prices that followed the promise would fill the
backhaul too early, and users would be held to an SINR that they pass.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...iteration.state import Instance
from ...qcqp import Qcqp
from ...slots import positive, squared

# The error counts at this share of its variance. A rate follows the log of the interference, whose
# mean lies below the log of its mean, and a user with several antennas nulls a part of it.
ERROR_SHARE = 0.5


def floor(instance: Instance, link_power: Tensor) -> Tensor | None:
    """That share of (Σ_l ε_kl Σ_{j≠k} ‖w_j^l‖²) I, ``[B, K, N, N]``, if there is an error."""
    if instance.error is None:
        return None
    blur = ERROR_SHARE * (instance.error * _others(instance.slots.to_stations(link_power))).sum(-1)
    return torch.diag_embed(blur[..., None].expand(instance.channel.shape[:3])).to(instance.channel)


def clarity(instance: Instance) -> Tensor:
    """What that floor leaves of each stream's amplitude at full power, ``[B, K S, 1]``."""
    assert instance.error is not None
    blur = ERROR_SHARE * (instance.error * instance.power[:, None]).sum(-1, keepdim=True)
    return (1 + blur).rsqrt().repeat_interleave(instance.streams, 1)


def statement(plain: Qcqp, instance: Instance, receivers: Tensor) -> Qcqp:
    """The QCQP for that floor. Its diagonal differs from user to user, so it is a link penalty."""
    if instance.error is None:
        return plain
    plain = replace(plain, diagonal=None)
    exposure = (plain.weights * squared(receivers).sum(-1)).unflatten(1, (-1, instance.streams))
    harm = ERROR_SHARE * _others(exposure.sum(-1, keepdim=True) * instance.error)
    penalty = (harm / positive(plain.curvature())[:, None]).gather(-1, instance.slots.stations)
    return replace(plain, penalty=plain.penalty + penalty.repeat_interleave(instance.streams, 1))


def _others(values: Tensor) -> Tensor:
    """For each user of ``[B, K, L]``, the sum over the rest."""
    return values.sum(1, keepdim=True) - values
