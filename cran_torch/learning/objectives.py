"""The objectives: a differentiable value for training, and hard figures for validation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Literal

import torch
from torch import Tensor, nn

from ..config.specs import is_among
from ..model import score
from ..model.delivery import back_off
from ..model.goal import TOLERANCE
from ..model.pattern import positive
from ..model.problem import Problem
from ..model.solution import Solution
from ..network.drop import Drop, true_problem
from ..simulation import Simulation, fair_weights, simulate, update_average
from ..simulation.fairness import INITIAL_RATE
from ..simulation.simulator import solve_with
from ..support.checks import brief
from ..support.errors import SolverError
from ..support.modes import evaluating
from ..support.names import SCHEMES
from .data import Drops, Stretch

Objective = Literal["sum_rate", "log_sum_rate", "log_utility", "goal"]
Own = Callable[[Problem, Solution], Tensor]
Solve = Callable[[Problem], Solution]

#: Each objective's figure. The log utility is Σ_k ln(mean rate in Mbps).
FIGURES = {
    "sum_rate": "weighted_sum_rate_bps_per_hz",
    "log_sum_rate": "log_weighted_sum_rate",
    "log_utility": "log_utility_of_mbps",
    "goal": "goal_value",
    "own": "own_objective",
}
SHORTFALL, FEASIBLE = "guarantee_shortfall", "feasible_share"
#: The slots that each held-out drop is run for unless the user says, and for the log utility.
SLOTS, FAIR_SLOTS = {"validation": 4, "test": 10}, {"validation": 30, "test": 100}

# R̄ starts as the mean of a simulation this long, and then forgets with this time constant.
_WARM_UP_SLOTS = 15
_WINDOW = 30
# The LP's value is blind to users that it leaves out, so this much of a back-off's is mixed in.
_BACK_OFF = 0.2
_LEAST_SUM = 1e-12
# A user who is 1% short costs as much as 10% of the objective, which is more than the power that
# this saves at any SINR up to 43 dB. A larger one slows Adam for long after each miss.
_PENALTY = 10


def scored(scheme: nn.Module, problem: Problem) -> Solution:
    """The scheme's design, scored on ``problem`` whatever the scheme did to its own copy.

    Otherwise a module would learn to raise the weights or the limits that it is judged by.
    """
    solution = solve_with(scheme, problem)
    if is_among(type(scheme), SCHEMES):  # These have scored it so.
        return solution
    if not solution.beamformers.isfinite().all():
        raise SolverError("the scheme returned beams that are not finite")
    return score.evaluate(problem, solution, scale=True)


def log_sum_rate(problem: Problem, solution: Solution) -> Tensor:
    """The log of the weighted sum rate, under which large and small problems count alike."""
    value = solution.weighted_sum_rate
    if solution.shares is not None:
        shares = solution.shares.mean(0) if problem.subcarriers > 1 else solution.shares
        slowed = back_off(solution.air_rates[None], shares[None], problem.backhaul[None])
        value = value.lerp((problem.weights * slowed).sum(), _BACK_OFF)
    return (value + _LEAST_SUM).log()


def own_value(function: Own, problem: Problem, solution: Solution) -> Tensor:
    """A user's objective on one sample."""
    value = function(problem, solution)
    if not isinstance(value, Tensor) or value.numel() != 1 or not value.is_floating_point():
        raise ValueError(f"objective: expected it to return one real tensor, got {brief(value)}")
    return value.reshape(())


def shortfall(guarantees: Tensor, rates: Tensor) -> Tensor:
    """The sum over the users of the share of its guarantee that each one lacks."""
    return ((guarantees * (1 - TOLERANCE) - rates).relu() / positive(guarantees)).sum(-1)


def penalised(value: Tensor, lacking: Tensor | float) -> Tensor:
    """What to maximise under guarantees. Under the asinh, no unit lets a value outweigh them."""
    return value.asinh() - _PENALTY * lacking


@dataclass
class Averages:
    """Each training drop's R̄. With α = 1/R̄, Σ α R has the log utility's gradient in the rates.

    Attributes:
        rates: R̄ by drop, ``[K]`` in bit/s/Hz.
        visits: The slots that have gone into it.
    """

    rates: dict[int, Tensor] = field(default_factory=dict)
    visits: dict[int, int] = field(default_factory=dict)

    def of(self, index: int, solve: Solve, data: Drops) -> Tensor:
        """A drop's R̄, or on its first visit what a short simulation gives."""
        if index in self.rates:
            return self.rates[index]
        drop = data.drop("training", index)
        result = simulate(solve, drop, _WARM_UP_SLOTS, data.backhaul_mbps)
        return result.mean_rates_mbps / drop.bandwidth_mhz + INITIAL_RATE / _WARM_UP_SLOTS

    def update(self, index: int, used: Tensor, rates: Tensor) -> None:
        """Count a slot that was solved with R̄ = ``used``."""
        visits = self.visits.get(index, _WARM_UP_SLOTS)
        self.rates[index] = update_average(self.rates.get(index, used), rates, visits, _WINDOW)
        self.visits[index] = visits + 1


@dataclass
class Evaluation:
    """A scheme with hard clusters on one drop.

    Attributes:
        figures: By name.
        run: The slots.
        weights: ``[K]``, the α that a further slot would have.
    """

    figures: dict[str, float]
    run: Simulation
    weights: Tensor


def standing(results: Sequence[Evaluation], objective: str, sign: int) -> float:
    """The objective's mean over the drops, with any penalty. Higher is better."""
    value = sign * fmean(each.figures[FIGURES[objective]] for each in results)
    if SHORTFALL not in results[0].figures:
        return value
    lacking = fmean(each.figures.get(SHORTFALL, 0) for each in results)
    return float(penalised(torch.tensor(value, dtype=torch.float64), lacking))


def evaluate(
    solve: Solve, drop: Drop, data: Drops, objective: str, slots: int, own: Own | None = None
) -> Evaluation:
    """Simulate a drop, and count delivered rates."""
    values: list[float] = []

    def judged(problem: Problem) -> Solution:
        solution = solve(problem)
        if own is not None:
            truth = true_problem(drop, len(values), data.backhaul_mbps, weights)
            seen = solution if truth is None else score.evaluate(truth, solution)
            values.append(float(own_value(own, truth or problem, seen)))
        return solution

    first = drop.problem(0, data.backhaul_mbps, data.weights)
    weights = first.weights.cpu().double()
    if objective == "log_utility":
        result = simulate(solve, drop, slots, data.backhaul_mbps)
        figures = {
            FIGURES[objective]: float(result.log_utility[-1]),
            "geometric_mean_mbps": result.geometric_mean_mbps,
        }
        weights = fair_weights(result.mean_rates_mbps / drop.bandwidth_mhz + INITIAL_RATE / slots)
    else:
        result = simulate(judged, Stretch(drop, weights=weights), slots, data.backhaul_mbps)
        value = float(weights @ result.mean_rates_mbps) / drop.bandwidth_mhz
        figures = {FIGURES["sum_rate"]: value}
        if objective == "log_sum_rate":
            figures[FIGURES[objective]] = math.log(value + _LEAST_SUM)
    if result.value is not None and not first.goal.linear:
        figures[FIGURES["goal"]] = float(result.value.mean())
    if own is not None:
        figures[FIGURES["own"]] = fmean(values)
    if first.guarantees is not None:
        rates = result.delivered_rates_mbps / drop.bandwidth_mhz
        figures[SHORTFALL] = float(shortfall(first.guarantees.cpu(), rates).mean())
        figures[FEASIBLE] = float(result.feasible.double().mean())
    figures |= {
        "sum_rate_mbps": float(result.mean_rates_mbps.sum()),
        "clusters/scheduled_users": float(result.users.double().mean()),
        "clusters/links_per_user": float(result.links.sum() / result.users.sum().clamp(min=1)),
    }
    limits = first.backhaul.cpu() * drop.bandwidth_mhz
    loads = {"delivered": result.delivered_load_mbps, "air": result.air_load_mbps}
    for tier in result.tiers.unique().tolist():
        stations = (result.tiers == tier) & limits.isfinite() & (limits > 0)
        for name, load in loads.items() if stations.any() else ():
            use = (load[:, stations] / limits[stations]).mean()
            figures[f"backhaul/{name}_over_limit_tier_{tier}"] = float(use)
    return Evaluation(figures, result, weights)


def relaxation_gap(scheme: nn.Module, problem: Problem) -> dict[str, float]:
    """How far training mode is from the hard scheme on one problem. Both are 0 if none is soft."""
    values, members, clustering = [], [], getattr(scheme, "clustering", None)
    for soft in (True, False):
        # Links are soft only while a gradient is taken.
        with evaluating(scheme), torch.set_grad_enabled(soft):
            values.append(scored(scheme.train(soft), problem).value.item())
            membership = clustering(problem) if callable(clustering) else 1
            members.append(torch.atleast_1d(torch.as_tensor(membership)).detach().double())
    return {
        "relaxation/soft_over_hard_percent": 100 * (values[0] - values[1]) / abs(values[1] or 1),
        "relaxation/membership_gap_per_user": float((members[0] - members[1]).abs().sum(-1).mean()),
    }
