"""The paper's rate, MMSE receiver and MSE formulas, and what streams and added noise make of them.

Shapes: ``channel`` is ``[..., K, N, M]``, ``beamformers`` ``[..., K, M]``, ``receivers``
``[..., K, N]``, and ``noise`` a number or ``[..., K]``. The three public formulas check their
input as a ``Problem`` does.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..support.checks import as_tensor, check_memory, require_finite
from .pattern import squared
from .problem import Problem, check_batch

LN2 = math.log(2)
# In double precision, this keeps the noise within 140 dB of the interference.
NOISE_IN_ROUNDINGS = 45
# The paper's negligible rate, in bit/s/Hz.
NEGLIGIBLE_RATE = 0.01
# The fewest users in a group of a crowd.
_GROUP = 128


def air_rates(channel: Any, beamformers: Any, noise: Any = 1.0) -> Tensor:
    """R_k = log₂(1 + w_kᴴ H_kᴴ (Σ_{j≠k} H_k w_j w_jᴴ H_kᴴ + σ² I)⁻¹ H_k w_k), ``[..., K]``."""
    return rate_of(whitened_filters(*_checked(channel, beamformers, noise))[1])


def mmse_receivers(channel: Any, beamformers: Any, noise: Any = 1.0) -> Tensor:
    """u_k = (Σ_j H_k w_j w_jᴴ H_kᴴ + σ² I)⁻¹ H_k w_k, ``[..., K, N]``."""
    filters, sinr = whitened_filters(*_checked(channel, beamformers, noise))
    return filters / (1 + sinr[..., None])


def mse(channel: Any, beamformers: Any, receivers: Any, noise: Any = 1.0) -> Tensor:
    """e_k = E|u_kᴴ y_k − s_k|² for any receivers, ``[..., K]``."""
    channel, beamformers, noise = _checked(channel, beamformers, noise)
    arrivals = _arrivals(channel, beamformers)
    receivers = finite_array("receivers", receivers, arrivals.shape[:-3], channel.shape[-3:-1])
    receivers = receivers.to(channel.device)
    heard = (receivers.conj()[..., None] * arrivals).sum(-2)
    wanted = torch.eye(heard.shape[-1], dtype=heard.dtype, device=heard.device)
    return squared(heard - wanted).sum(-1) + noise * squared(receivers).sum(-1)


def rate_of(sinr: Tensor) -> Tensor:
    """log₂(1 + SINR)."""
    return torch.log1p(sinr) / LN2


def whitened_filters(
    channel: Tensor, beamformers: Tensor, noise: Tensor | float = 1.0, floor: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """z_k = J_k⁻¹ H_k w_k and the SINR: :func:`whitened_streams` for one stream a user."""
    filters, gram = whitened_streams(channel, beamformers[..., None, :], noise, floor)
    return filters[..., 0, :], joint_sinr(gram)


def whitened_streams(
    channel: Tensor, beamformers: Tensor, noise: Tensor | float = 1.0, floor: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Z_k = J_k⁻¹ H_k W_k as ``[..., K, S, N]``, and G_k = W_kᴴ H_kᴴ Z_k, ``[..., K, S, S]``.

    ``beamformers`` is ``[..., K, S, M]``. J_k is the other users' interference, the noise and the
    ``floor``. It is summed without the user's own signal: subtracting that afterwards would lose
    the noise to rounding at a high SNR.
    """
    users, streams = beamformers.shape[-3:-1]
    arrivals = _arrivals(channel, beamformers.flatten(-3, -2)).unflatten(-1, (users, streams))
    signal = arrivals.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
    others = arrivals * ~torch.eye(users, dtype=torch.bool, device=channel.device)[:, None, :, None]
    covariance = disturbance(others.flatten(-2), noise, floor)
    filters = torch.linalg.solve(covariance, signal.expand(*covariance.shape[:-1], streams))
    return filters.mT, signal.mH @ filters


def crowd_streams(
    channel: Tensor, beamformers: Tensor, noise: Tensor, floor: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The same in groups of users, for beams with no gradient. ``noise`` is ``[..., K]``.

    The other groups' beams interfere as the M rows of their QR factor would, so the work is linear
    in the users.
    """
    size = max(_GROUP, 4 * channel.shape[-1])
    others = min(beamformers.shape[-3], 2 * size) * beamformers.shape[-2]
    check_memory("scoring these beams", 3 * 16 * channel[..., 0].numel() * others)
    if channel.shape[-3] <= 2 * size:
        return whitened_streams(channel, beamformers, noise, floor)
    groups = beamformers.split(size, -3)
    roots, found = [torch.linalg.qr(each.flatten(-3, -2), "r").R for each in groups], []
    for place, beams in enumerate(groups):
        part = slice(place * size, (place + 1) * size)
        rest = torch.linalg.qr(torch.cat(roots[:place] + roots[place + 1 :], -2), "r").R
        heard = _arrivals(own := channel[..., part, :, :], rest)
        outside = heard @ heard.mH + (0 if floor is None else floor[..., part, :, :])
        found.append(whitened_streams(own, beams, noise[..., part], outside))
    filters, gram = (torch.cat(each, -3) for each in zip(*found, strict=True))
    return filters, gram


def joint_sinr(gram: Tensor) -> Tensor:
    """det(I + G) − 1: the SINR at which one stream would carry what all of a user's do."""
    if gram.shape[-1] == 1:
        return gram[..., 0, 0].real.clamp(min=0)
    return torch.linalg.eigvalsh(gram).clamp(min=0).log1p().sum(-1).expm1()


def disturbance(arrivals: Tensor, noise: Tensor | float, floor: Tensor | None = None) -> Tensor:
    """The covariance of the interfering ``arrivals`` ``[..., N, J]``, the noise and the ``floor``.

    Noise that would be lost in the interference's rounding is raised until it is not.
    """
    interference = arrivals @ arrivals.mH
    if floor is not None:
        interference = interference + floor
    total = interference.diagonal(dim1=-2, dim2=-1).real.sum(-1).detach()
    least = NOISE_IN_ROUNDINGS * torch.finfo(total.dtype).eps * total
    level = torch.as_tensor(noise, dtype=total.dtype, device=total.device).maximum(least)
    identity = torch.eye(arrivals.shape[-2], device=total.device)
    return interference + level[..., None, None] * identity


def noise_floor(
    channel: Tensor, error: Tensor | None, power: Any, quantisation: Tensor | None = None
) -> Tensor | None:
    """The noise that grows with power, (Σ_l ε_kl P_l) I + H_k diag(q) H_kᴴ, ``[..., K, N, N]``.

    Args:
        channel: H.
        error: ε, ``[..., K, L]``, the channel's error variance, if it has any.
        power: P, ``[..., L]``, all that each BS sends. It is read only with an error.
        quantisation: q, ``[..., M]``, the quantisation noise at each antenna, if there is any.
    """
    floor = None
    if quantisation is not None:
        floor = (channel * quantisation[..., None, None, :]) @ channel.mH
    if error is not None:
        identity = torch.eye(channel.shape[-2], dtype=channel.dtype, device=channel.device)
        error_power = (error * power[..., None, :]).sum(-1)[..., None, None] * identity
        floor = error_power if floor is None else floor + error_power
    return floor


def finite_array(name: str, value: Any, batch: torch.Size, tail: tuple[int, ...]) -> Tensor:
    """A user's array of finite numbers, of shape ``[..., *tail]`` and in step with ``batch``."""
    values = as_tensor(name, value)
    if values.shape[-len(tail) :] != tuple(tail):
        wanted = ", ".join(map(str, tail))
        raise ValueError(f"{name}: expected shape [..., {wanted}], got {list(values.shape)}")
    check_batch(name, values, batch, tuple(tail))
    require_finite(name, values)
    return values if values.is_floating_point() or values.is_complex() else values.double()


def _checked(channel: Any, beamformers: Any, noise: Any) -> tuple[Tensor, Tensor, Tensor]:
    channel = as_tensor("channel", channel)
    antennas = max((1, *channel.shape[-1:]))
    problem = Problem(channel, [antennas], 1.0, noise, strength_db=0.0)
    tail = (channel.shape[-3], antennas)
    beamformers = finite_array("beamformers", beamformers, problem.batch_shape, tail)
    return channel, beamformers.to(channel.device), problem.noise


def _arrivals(channel: Tensor, beamformers: Tensor) -> Tensor:
    """H_k w_j for J beams ``[..., J, M]``, as ``[..., K, N, J]``."""
    dtype = torch.promote_types(channel.dtype, beamformers.dtype)
    products = channel.to(dtype).flatten(-3, -2) @ beamformers.to(dtype).mT
    return products.unflatten(-2, channel.shape[-3:-1])
