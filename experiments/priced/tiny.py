"""Tiny networks, where every cluster pattern can be tried."""

from itertools import product

import numpy as np
import torch

import cran_torch as ct
from cran_torch.model.delivery import back_off

SIZES = ((2, 3), (2, 4), (3, 3), (3, 4))
_FINALISTS = 24


def problem(seed: int) -> ct.Problem:
    """2 or 3 BSs with 2 antennas, and 3 or 4 users with 1. Link SNRs are from 0 to 25 dB."""
    stations, users = SIZES[seed % len(SIZES)]
    rng = np.random.default_rng(seed)
    amplitude = np.repeat(10 ** (rng.uniform(0, 25, (users, 1, stations)) / 20), 2, -1)
    fading = rng.standard_normal((users, 1, 2 * stations, 2)).view(complex)[..., 0] / np.sqrt(2)
    return ct.Problem(
        amplitude * fading,
        [2] * stations,
        power=1,
        backhaul=rng.uniform(2, 14, stations),
        weights=rng.uniform(0.5, 2, users),
    )


def exhaustive(case: ct.Problem, starts: int) -> float:
    """The best delivered sum over every pattern, start and fixed-cluster scheme.

    Every pattern runs 25 iterations from each start, under the baseline and under Algorithm 2.
    The most promising then run to convergence under those two and the static priced scheme.
    """
    users, stations = case.strength_db.shape
    patterns = torch.tensor(list(product((0, 1), repeat=users * stations))[1:])
    patterns = patterns.view(-1, users, stations)

    def copies(count: int) -> ct.Problem:
        return case.replace(weights=case.weights.expand(count, -1))

    best = 0.0
    beginnings = [None, *(ct.random_start(case, seed) for seed in range(starts - 1))]
    for start, kind in product(beginnings, (ct.WMMSE, ct.StaticWMMSE)):
        scheme = kind(ct.Fixed(patterns))
        state = scheme.init(copies(len(patterns)), start)
        for _ in range(25):
            state = scheme.step(state)
        shares = state.instance.pattern.to_stations(state.links).double()
        promise = back_off(state.rates, shares, state.instance.backhaul) @ case.weights
        top = promise.topk(_FINALISTS).indices
        found = scheme.finish(state.select(top))
        finalists = ct.Fixed(patterns[top])
        sums = [found.weighted_sum_rate]
        for finisher in (kind(finalists, iterations=100), ct.PricedWMMSE(finalists, static=True)):
            sums.append(finisher(copies(len(top)), found.beamformers).weighted_sum_rate)
        best = max(best, float(torch.cat(sums).max()))
    return best
