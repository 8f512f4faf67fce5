"""Noise that grows with power, which is what channel error and compression both are.

It is linear in the antennas' powers p_m. So it adds a floor to each user's noise covariance, and a
diagonal to the QCQP's A.
"""

from torch import Tensor

from ..rates import noise_floor
from ..slots import antenna_owners, squared
from .state import Instance


def floor(instance: Instance, beams: Tensor, link_power: Tensor) -> Tensor | None:
    """(Σ_l ε_kl P_l) I + H_k diag(κ p) H_kᴴ, ``[B, K, N, N]``, or ``None`` if there is neither."""
    if instance.error is None and instance.distortion is None:
        return None
    quantisation = None
    if instance.distortion is not None:
        quantisation = instance.distortion * antenna_power(instance, beams)
    power = instance.slots.total(link_power)
    return noise_floor(instance.channel, instance.error, power, quantisation)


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
        blur = blur[:, antenna_owners(instance.slots.antennas, blur.device)]
        total = blur if total is None else total + blur
    return total


def antenna_power(instance: Instance, beams: Tensor) -> Tensor:
    """p, ``[B, M]``."""
    slots = instance.slots
    power = squared(beams).unflatten(-1, (instance.streams, -1)).sum(-2)
    sums = power.new_zeros(len(power), sum(slots.antennas) + 1)
    return sums.scatter_add(-1, slots.columns.flatten(1), power.flatten(1))[:, :-1]
