"""The learned scheme's unlike cases, and those on which some scheme of ours once did badly."""

import numpy as np

import cran_torch as ct

from ..neural.suite import SUITE, Trial, placed, rayleigh


def _spread(seed: int) -> tuple[ct.Problem, None]:
    problem = rayleigh(4, [4] * 8, 40).draw(seed)[0]
    losses = 10 ** np.random.default_rng(seed).uniform(-2, 0, (4, 1, 8)).repeat(4, -1)
    return problem.replace(channel=problem.channel.numpy() * losses, strength_db=None), None


_PAPER, _LIMITS = ct.HexNetwork(), ((100, 30), (245, 70), (690, 107), (1832, 297), (np.inf, 0))

CASES = {
    **{f"{limits} Mbps": placed(_PAPER, limits) for limits in _LIMITS},
    "no limit": placed(_PAPER),
    "one cell, (245, 70) Mbps": placed(ct.HexNetwork(cells=1), (245, 70)),
    "one user, 13 like APs": Trial(lambda _: (ct.Problem([[[1] * 13]], [1] * 13, 0.1), None), 1),
    "4 users, 8 BSs, losses over 40 dB": Trial(_spread, 10),
    "4 users, 4 antennas, 80 dB": rayleigh(4, [4], 80),
    **SUITE,
}
