"""Unlike cases, many of them far from what NeuralWMMSE was trained on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import nn

import cran_torch as ct
from cran_torch.network.drop import true_problem


@dataclass(frozen=True)
class Trial:
    """A kind of problem.

    Attributes:
        draw: From a seed to the problem that schemes see, and the true one if that differs.
        samples: How many are solved.
        clustering: The candidates, which are the same for every scheme.
    """

    draw: Callable[[int], tuple[ct.Problem, ct.Problem | None]]
    samples: int
    clustering: nn.Module = field(default_factory=lambda: ct.Strongest(8))


def placed(network: Any, limits: Any = None, samples: int = 5, decades: float = 0) -> Trial:
    """Drops of a network, with weights that are spread over some decades."""

    def draw(seed: int) -> tuple[ct.Problem, ct.Problem | None]:
        drop = network.drop(seed)
        spread = np.random.default_rng(seed).uniform(-decades, 0, len(drop.gain_db))
        return drop.problem(0, limits, 10**spread), true_problem(drop, 0, limits, 10**spread)

    return Trial(draw, samples)


def rayleigh(
    users: int, antennas: list[int], snr_db: float, receive: int = 1, **settings: Any
) -> Trial:
    """I.i.d. channels."""

    def draw(seed: int) -> tuple[ct.Problem, None]:
        parts = np.random.default_rng(seed).normal(size=(users, receive, sum(antennas), 2))
        channel = parts.view(complex)[..., 0] / 2**0.5
        return ct.Problem(channel, antennas, 10 ** (snr_db / 10), **settings), None

    return Trial(draw, 10)


_HEX, _FREE, _USUAL = ct.HexNetwork, ct.CellFreeNetwork, (690, 107)

SUITE = {
    "19 cells": placed(_HEX(19), _USUAL, samples=3),
    "(60, 20) Mbps": placed(_HEX(), (60, 20)),
    "(15, 5) Mbps": placed(_HEX(), (15, 5)),
    "(∞, 30) Mbps": placed(_HEX(), (np.inf, 30)),
    "8 and 4 antennas, users with 1": placed(_HEX(bs_antennas=(8, 4), user_antennas=1), _USUAL),
    "10% channel error": placed(_HEX(estimation_error=0.1), _USUAL),
    "weights over 4 decades": placed(_HEX(), _USUAL, decades=4),
    "40 dB less SNR": placed(_HEX(fading_db=-40), _USUAL),
    "40 dB more SNR": placed(_HEX(fading_db=40), (1832, 297)),
    "cell-free, 100 × 4": placed(_FREE()),
    "cell-free, 100 × 4, 200 Mbps": placed(_FREE(), 200),
    "cell-free, 400 × 1, 100 Mbps": placed(_FREE(aps=400, ap_antennas=1), 100),
    "cell-free, 16 × 8, 150 users, 1 Gbps": placed(
        _FREE(aps=16, ap_antennas=8, users=150, pilots=None), 1000
    ),
    "400 users, 4 antennas, 20 dB": rayleigh(400, [4], 20),
    "8 users, 8 antennas, 60 dB": rayleigh(8, [8], 60),
    "16 users, 16 antennas, 30 dB": rayleigh(16, [16], 30),
    "16 users, 256 antennas, 10 dB": rayleigh(16, [256], 10),
    "200 users, 32 antennas, −10 dB": rayleigh(200, [32], -10),
    "16 users with 4 streams, 64 antennas": rayleigh(16, [64], 10, receive=4, streams=4),
    "6 equal BSs, 12 users, 20 dB, 12 bit/s/Hz": rayleigh(12, [2] * 6, 20, backhaul=12),
    "20 interfering links": Trial(rayleigh(20, [1] * 20, 20).draw, 10, ct.Fixed(np.eye(20))),
}
