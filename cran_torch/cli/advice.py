"""One line, with the remedy, for each setting that is costing the user rate."""

from typing import Any

import torch

from ..iteration.driver import settling_start
from ..model.pattern import squared, sum_by_station
from ..model.problem import Problem
from ..model.solution import Solution
from ..schemes.scheme import Scheme
from ..support.modes import evaluating
from .console import note

# The gain, as a share of the rate, that doubling the iterations would bring at the last slope.
# Algorithm 1's 50 iterations on the paper's network end at up to 0.1.
_STEEP = 0.15
# The share of a user's received power that its candidates may leave out.
_LEFT_OUT = 0.4
# A load, a rate or a cluster counts as full from this share on.
_FULL = 0.9
# In bit/s/Hz: ten times the paper's value.
_LARGE_MIN_RATE = 0.1


def advise(scheme: Any, problem: Problem, solution: Solution, label: str = "") -> None:
    """Print the notes that apply. ``solution`` is as the scheme gave it for ``problem``."""
    with evaluating(scheme):
        for check in (_climbing, _narrow, _capped, _dropping):
            if text := check(scheme, problem, solution):
                note(f"{label}: {text}" if label else text)


def _climbing(scheme: Any, problem: Problem, solution: Solution) -> str | None:
    if not isinstance(scheme, Scheme) or solution.converged.all():
        return None
    done = int(solution.iterations.max())
    # Before a scheme may settle, its rate can jump, as when gates harden.
    steps = max(1, min(done // 10, done - settling_start(scheme._parts())))
    if solution.history is not None:
        before, after = (solution.history.weighted_sum_rate[..., t] for t in (-1 - steps, -1))
    else:
        # With no record of the last iterations, the next few show the slope.
        state = scheme.init(problem, solution.beamformers)
        if any(own is not None for own in state.own):  # Beams do not bring back prices or bits.
            return None
        state = state.replace(links=state.links & (state.link_power > 0))
        before = scheme.finish(state).weighted_sum_rate
        for _ in range(steps):
            state = scheme.step(state)
        after = scheme.finish(state).weighted_sum_rate
    slope = float(after.sum() / before.sum() - 1) / steps
    if not slope * done > _STEEP:
        return None
    return (
        f"the rate was still climbing by {slope:.1%} an iteration at the last of {done}; "
        "raise --scheme.iterations"
    )


def _narrow(scheme: Any, problem: Problem, solution: Solution) -> str | None:
    clustering = getattr(scheme, "clustering", None)
    if clustering is None or (solution.backhaul_load >= _FULL * problem.backhaul).any():
        return None
    gain = sum_by_station(squared(problem.channel).sum(-2), problem.antennas)
    received = gain * problem.power[..., None, :]
    outside = received * (torch.as_tensor(clustering(problem)) == 0)
    share = float((outside.sum(-1) / received.sum(-1)).nanmean())
    if not share > _LEFT_OUT:
        return None
    return (
        f"the backhaul is not what limits, and the candidates leave out {share:.0%} of a user's "
        "signal; widen them, up to --scheme.clustering Strongest --scheme.clustering.count "
        f"{len(problem.antennas)}"
    )


def _capped(scheme: Any, problem: Problem, solution: Solution) -> str | None:
    served = solution.clusters[solution.clusters.any(-1)]
    kept = float(solution.rates.sum() / solution.air_rates.sum())
    dense = served.shape[-1] > 1 and served.double().mean() >= _FULL
    if getattr(scheme, "backhaul_aware", False) or not (dense and kept < _FULL):
        return None
    remedy = (
        "use --scheme PricedWMMSE, or --scheme.clustering Strongest --scheme.clustering.count 2"
    )
    if not hasattr(scheme, "clustering"):
        remedy = "set each beam to zero outside a cluster of a few BSs"
    return (
        "users are linked to every BS, so the smallest backhaul limit caps the network at "
        f"{kept:.0%} of its air rate; {remedy}"
    )


def _dropping(scheme: Any, problem: Problem, solution: Solution) -> str | None:
    least = getattr(scheme, "min_rate", None)
    unserved = float((~solution.clusters.any(-1)).double().mean())
    if least is None or least < _LARGE_MIN_RATE or not unserved:
        return None
    return (
        f"min_rate is no guarantee: it drops each user who falls below {least:g} bit/s/Hz, and "
        f"{unserved:.0%} of the users get nothing; lower --scheme.min_rate, and favour a user "
        "with --weights or the fair weights of `cran simulate`"
    )
