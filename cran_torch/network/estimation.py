"""MMSE estimates of Rayleigh channels. Each comes with an error that is independent of it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.checks import number
from .arrays import Array, alike


def rayleigh(rng: np.random.Generator, shape: tuple[int, ...]) -> NDArray:
    """Independent CN(0, 1) entries."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def error_share(value: Any) -> float:
    """``value`` as an ``estimation_error``."""
    if number("estimation_error", value, 0) >= 1:
        raise ValueError(
            "estimation_error: expected a share of each link's mean gain below 1, "
            f"such as 0.1 for 10%, got {value!r}"
        )
    return float(value)


def blurred(rng: np.random.Generator, channel: NDArray, gain: NDArray, share: float) -> NDArray:
    """An estimate of ``channel`` that misses ``share`` of its entries' variance ``gain``.

    This is the MMSE estimate from the channel plus noise of variance gain · share / (1 − share).
    """
    noise = np.sqrt(share * (1 - share) * gain) * rayleigh(rng, channel.shape)
    return (1 - share) * channel + noise


def assign_pilots(gain: NDArray, pilots: int) -> NDArray:
    """Each user's pilot, ``[K]``, from the links' mean gains ``[K, L]``.

    The first users take one each. Each later one takes the pilot whose users so far have the least
    gain, summed, at its strongest BS.
    """
    chosen = np.arange(len(gain))
    heard = gain[:pilots].copy()
    for user in range(pilots, len(gain)):
        chosen[user] = heard[:, gain[user].argmax()].argmin()
        heard[chosen[user]] += gain[user]
    return chosen


def pilot_estimate(
    rng: np.random.Generator, channel: Array, gain: Array, pilot: NDArray, noise: float
) -> tuple[Array, Array]:
    """The estimate ``[K, N, M]`` that shared pilots give, and its error's variance ``[K, L]``.

    A BS hears the sum of the channels on each pilot, plus noise. Each user's estimate is its own
    share of that, so those on one pilot are parallel.

    Args:
        rng: Draws the noise.
        channel: ``[K, N, M]``, with as many antennas at every BS.
        gain: ``[K, L]``, the variance of its entries.
        pilot: ``[K]``, each user's pilot.
        noise: The noise power over a pilot's energy, σ² / (p τ).
    """
    heard = np.sqrt(noise) * rayleigh(rng, (pilot.max() + 1, *channel.shape[1:]))
    rivals = (pilot[:, None] == pilot) & ~np.eye(len(pilot), dtype=bool)
    _, heard, rivals, gain = alike(heard, rivals.astype(float), gain)
    for user, own in enumerate(pilot):
        heard[own] += channel[user]
    disturbance = rivals @ gain + noise
    share = gain / (gain + disturbance)
    owners = np.arange(channel.shape[-1]) * gain.shape[-1] // channel.shape[-1]
    return share[:, None, owners] * heard[pilot], share * disturbance
