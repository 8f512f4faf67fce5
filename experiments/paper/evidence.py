"""The runs behind the figures and the claims."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import gaussian_kde

import cran_torch as ct
from cran_torch.config.specs import build_scheme, merge
from cran_torch.network.hexagonal import HexDrop
from cran_torch.simulation import Simulation
from cran_torch.simulation.stored import pooled_rates
from cran_torch.support.checks import whole_number

COUNTS = ("air", "delivered")
MACRO, PICO = 0, 1


@dataclass(frozen=True)
class Trace:
    """One slot's solve, by iteration.

    Attributes:
        drop: Where it ran.
        backhaul_mbps: Its limits.
        link_power: ``[T, K, L]``, in watts.
        users: ``[T]``, the size of the pool.
        links: ``[T]``, the live links.
        seconds: ``[T]``, the least wall time of each iteration over the repeats.
    """

    drop: HexDrop
    backhaul_mbps: Sequence[float]
    link_power: NDArray
    users: NDArray
    links: NDArray
    seconds: NDArray

    @property
    def cluster_sizes(self) -> NDArray:
        """``[T, K]``, each user's links that have power."""
        return (self.link_power > 0).sum(-1)

    def at(self, values: NDArray, iteration: int) -> Any:
        """``values`` after an iteration, or after the last if there were fewer."""
        return values[min(iteration, len(values) - 1)]


def trace(drop: HexDrop, scheme: Any, backhaul_mbps: Sequence[float], repeats: int) -> Trace:
    """Solve the drop's first slot with every weight 1, ``repeats`` times over."""
    solver = build_scheme(merge(scheme, {"history": True, "tolerance": 0}))
    problem, threads = drop.problem(0, backhaul_mbps), torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        histories: list[ct.History] = [
            solver(problem).history for _ in range(whole_number("trace.repeats", repeats, 1))
        ]
    finally:
        torch.set_num_threads(threads)
    first, seconds = histories[0], np.min([history.seconds.numpy() for history in histories], 0)
    arrays = (values.numpy() for values in (first.link_power, first.users, first.links))
    return Trace(drop, backhaul_mbps, *arrays, seconds=seconds)  # type: ignore[misc]


@dataclass(frozen=True)
class Evidence:
    """Every case's runs in one count, on some drops. Percentiles are over all their users."""

    runs: Mapping[str, Sequence[Simulation]]
    limits: Mapping[str, Sequence[float]]
    labels: Mapping[str, str]
    traces: Sequence[Trace]

    def by_drop(self) -> list["Evidence"]:
        """The evidence of each drop alone."""
        return [
            replace(self, runs={k: [r[index]] for k, r in self.runs.items()}, traces=[one])
            for index, one in enumerate(self.traces)
        ]

    def label(self, case: str) -> str:
        """The case's name with its limits, as the paper writes it."""
        return f"{self.labels[case]} {pair(self.limits[case])}"

    def rate(self, case: str, percent: float | None = 50) -> float:
        """A percentile of the users' mean rates, or with ``None`` their geometric mean."""
        return rate(self.runs[case], percent)

    def gain(self, case: str, baseline: str, percent: float | None = 50) -> float:
        """How far one case's :meth:`rate` is above another's, in percent."""
        return gain(self.runs[case], self.runs[baseline], percent)

    def requirement(self, case: str) -> NDArray:
        """The backhaul that a macro and a pico need, in Mbps."""
        return requirement(self.runs[case])

    def loads(self, case: str, tier: int) -> NDArray:
        """The load of every BS of a tier in every slot, in Mbps."""
        return np.concatenate([r.load_mbps[:, r.tiers == tier].ravel() for r in self.runs[case]])

    def density(self, case: str, tier: int, grid: NDArray) -> NDArray:
        """A Gaussian kernel estimate of the density of :meth:`loads`, with Scott's bandwidth."""
        loads = self.loads(case, tier)
        if np.ptp(loads) > 1e-6 * grid[-1] and loads.std() > grid[1] - grid[0]:
            return gaussian_kde(loads)(grid)
        # Loads that all sit at a limit are narrower than the grid.
        step = grid[1] - grid[0]
        return (
            np.histogram(loads, np.append(grid, grid[-1] + step) - step / 2)[0] / len(loads) / step
        )

    def commonest_load(self, case: str, tier: int) -> float:
        """Where :meth:`density` peaks."""
        grid = np.linspace(0, max(self.loads(case, tier).max(), 1e-9), 400)
        return float(grid[self.density(case, tier, grid).argmax()])

    def settling_slot(self, case: str, tolerance: float = 0.05) -> int:
        """From which slot the geometric mean rate stays within ``tolerance`` of its last value."""
        runs = self.runs[case]
        utility = np.mean([run.log_utility.numpy() for run in runs], 0)
        ratios = np.exp((utility - utility[-1]) / runs[0].rates_mbps.shape[-1])
        return int(np.flatnonzero(abs(ratios - 1) > tolerance).max(initial=-1)) + 2


def rate(runs: Sequence[Simulation], percent: float | None = 50) -> float:
    """A percentile of the users' mean rates, or with ``None`` their geometric mean."""
    if percent is None:
        return float(np.exp(np.log([run.geometric_mean_mbps for run in runs]).mean()))
    return float(pooled_rates(runs).quantile(percent / 100))


def gain(
    runs: Sequence[Simulation], baseline: Sequence[Simulation], percent: float | None = 50
) -> float:
    """How far one :func:`rate` is above another, in percent. Over a rate of 0 it is infinite."""
    ours, base = rate(runs, percent), rate(baseline, percent)
    return 100 * (ours / base - 1) if base else np.inf if ours else 0.0


def requirement(runs: Sequence[Simulation]) -> NDArray:
    """The backhaul requirement by tier, as a mean over the drops."""
    return np.mean([run.backhaul_requirement_mbps.numpy() for run in runs], 0)


def pair(limits: Sequence[float] | NDArray) -> str:
    """Such as ``(690, 107)``."""
    return f"({', '.join(f'{limit:.0f}' for limit in limits)})"
