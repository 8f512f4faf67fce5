"""Noise that grows with power, which is what channel error and compression both are.

It is linear in the antennas' powers p_m. So it adds a floor to each user's noise covariance, and a
diagonal to the QCQP's A.
"""

import torch
from torch import Tensor

from ..model.pattern import antenna_owners, squared
from ..model.rates import noise_floor
from .state import Instance

# In an expected rate the error counts at this share of its variance. A rate follows the log of the
# interference, whose mean lies below the log of its mean, and several antennas null a part of it.
ERROR_SHARE = 0.5


def floor(instance: Instance, beams: Tensor, link_power: Tensor) -> Tensor | None:
    """(Σ_l ε_kl P_l) I + H_k diag(κ p) H_kᴴ, ``[B, K, N, N]``, or ``None`` if there is neither."""
    if instance.error is None and instance.distortion is None:
        return None
    quantisation = None
    if instance.distortion is not None:
        quantisation = instance.distortion * antenna_power(instance, beams)
    power = instance.pattern.total(link_power)
    return noise_floor(instance.channel, instance.error, power, quantisation)


def expected_floor(instance: Instance, link_power: Tensor) -> Tensor | None:
    """That share of (Σ_l ε_kl Σ_{j≠k} ‖w_j^l‖²) I, ``[B, K, N, N]``, if there is an error.

    The promised rate counts the error on a user's own beam as noise. But the user knows its
    effective channel, so on the true channel only the other users' beams disturb it.
    """
    if instance.error is None:
        return None
    blur = ERROR_SHARE * (instance.error * others(instance.pattern.to_stations(link_power))).sum(-1)
    return torch.diag_embed(blur[..., None].expand(instance.channel.shape[:3])).to(instance.channel)


def others(values: Tensor) -> Tensor:
    """For each user of ``[B, K, L]``, the sum over the rest."""
    return values.sum(1, keepdim=True) - values


def diagonal(
    instance: Instance, receivers: Tensor, gains: Tensor, weights: Tensor
) -> Tensor | None:
    """Σ_k c_k (‖u_k‖² ε_kl + κ_m |x_km|²), ``[B, M]``, where k runs over the streams."""
    total = None
    if instance.distortion is not None:
        total = instance.distortion * (weights[..., None] * squared(gains)).sum(1)
    if instance.error is not None:
        exposure = (weights * squared(receivers).sum(-1)).unflatten(1, (-1, instance.streams))
        blur = (exposure.sum(-1, keepdim=True) * instance.error).sum(1)
        blur = blur[:, antenna_owners(instance.pattern.antennas, blur.device)]
        total = blur if total is None else total + blur
    return total


def antenna_power(instance: Instance, beams: Tensor) -> Tensor:
    """p, ``[B, M]``."""
    pattern = instance.pattern
    power = squared(beams).unflatten(-1, (instance.streams, -1)).sum(-2)
    sums = power.new_zeros(len(power), sum(pattern.antennas) + 1)
    return sums.scatter_add(-1, pattern.columns.flatten(1), power.flatten(1))[:, :-1]
