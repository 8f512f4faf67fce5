"""The objectives: a differentiable value for training, and hard figures for validation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor, nn

from ..config.specs import is_among
from ..model import score
from ..model.delivery import back_off
from ..model.problem import Problem
from ..model.solution import Solution
from ..network.drop import Drop
from ..simulation import Simulation, fair_weights, simulate, update_average
from ..simulation.fairness import INITIAL_RATE
from ..simulation.simulator import solve_with
from ..support.errors import SolverError
from ..support.modes import evaluating
from ..support.names import SCHEMES
from .data import Drops, Stretch

Objective = Literal["sum_rate", "log_sum_rate", "log_utility"]
Solve = Callable[[Problem], Solution]

#: Each objective's figure. The log utility is Σ_k ln(mean rate in Mbps).
FIGURES = {
    "sum_rate": "weighted_sum_rate_bps_per_hz",
    "log_sum_rate": "log_weighted_sum_rate",
    "log_utility": "log_utility_of_mbps",
}
#: The slots that each held-out drop is run for, unless the user says.
SLOTS = {
    "sum_rate": {"validation": 4, "test": 10},
    "log_sum_rate": {"validation": 4, "test": 10},
    "log_utility": {"validation": 30, "test": 100},
}

# R̄ starts as the mean of a simulation this long, and then forgets with this time constant.
_WARM_UP_SLOTS = 15
_WINDOW = 30
# The LP's value is blind to users that it leaves out, so this much of a back-off's is mixed in.
_BACK_OFF = 0.2
_LEAST_SUM = 1e-12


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
        slowed = back_off(solution.air_rates[None], solution.shares[None], problem.backhaul[None])
        value = value.lerp((problem.weights * slowed).sum(), _BACK_OFF)
    return (value + _LEAST_SUM).log()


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


def evaluate(solve: Solve, drop: Drop, data: Drops, objective: Objective, slots: int) -> Evaluation:
    """Simulate a drop, and count delivered rates."""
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
        result = simulate(solve, Stretch(drop, weights=weights), slots, data.backhaul_mbps)
        value = float(weights @ result.mean_rates_mbps) / drop.bandwidth_mhz
        figures = {FIGURES["sum_rate"]: value}
        if objective == "log_sum_rate":
            figures[FIGURES[objective]] = math.log(value + _LEAST_SUM)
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
            values.append(scored(scheme.train(soft), problem).weighted_sum_rate.item())
            membership = clustering(problem) if callable(clustering) else 1
            members.append(torch.atleast_1d(torch.as_tensor(membership)).detach().double())
    return {
        "relaxation/soft_over_hard_percent": 100 * (values[0] - values[1]) / (values[1] or 1),
        "relaxation/membership_gap_per_user": float((members[0] - members[1]).abs().sum(-1).mean()),
    }
