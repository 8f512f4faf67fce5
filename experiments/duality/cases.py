"""Small random networks of single-antenna users."""

from typing import Any

import numpy as np

import cran_torch as ct


def small(
    seed: int, users: int, stations: int, antennas: int = 2, snr_db: float = 15, **stated: Any
) -> ct.Problem:
    """Rayleigh fading under 6 dB of shadowing. Each BS has the power ``snr_db`` over the noise."""
    rng = np.random.default_rng(seed)
    shadowing = 10 ** (0.3 * rng.normal(size=(users, 1, stations))).repeat(antennas, -1)
    fading = rng.normal(size=(*shadowing.shape, 2)) @ [1, 1j] / 2**0.5
    return ct.Problem(shadowing * fading, [antennas] * stations, 10 ** (snr_db / 10), **stated)


def packed(seed: int, least: bool) -> ct.Problem:
    """4 users and 3 BSs, whose backhaul holds one to three. Needs differ on odd seeds."""
    rng = np.random.default_rng([seed, 1])
    needs = rng.uniform(0.5, 1.5, 4) if seed % 2 else np.ones(4)
    room = rng.uniform(1.3, 3.3, 3)
    if least:
        return small(seed, 4, 3, backhaul=1.5 * room, guarantees=1.5 * needs, goal=ct.LeastPower())
    return small(seed, 4, 3, backhaul=3 * room, weights=needs, goal=ct.MaxMin())


def sleepy(seed: int) -> ct.Problem:
    """6 users and 8 to 12 BSs of one or two antennas, at a cost that puts many to sleep."""
    goal = ct.LeastPower(active=[0.1, 0.5, 2.0][seed % 3])
    return small(seed, 6, 8 + seed % 5, 1 + seed % 2, 10, guarantees=1.5, goal=goal)
