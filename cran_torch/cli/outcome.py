"""What ``cran solve`` prints and writes."""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..network.hexagonal import HexDrop
from ..problem import Problem
from ..report import board, plots
from ..schemes import Scheme
from ..slots import squared, sum_by_station
from ..solution import Solution
from ..support import storage
from ..support.names import VERSION

FORMAT_VERSION = 1

# In bit/s/Hz. The paper takes a user below this out of the pool.
_NEGLIGIBLE_RATE = 0.01


@dataclass(frozen=True)
class Outcome:
    """A finished solve."""

    scheme: Scheme
    problem: Problem
    solution: Solution
    seconds: float
    bandwidth_mhz: float

    def summary(self) -> dict[str, Any]:
        """The table's figures. Over a batch they are means, but the fullest BS is that of all."""
        problem, solution, mhz = self.problem, self.solution, self.bandwidth_mhz
        scheduled = solution.clusters.any(-1)
        return {
            "format_version": FORMAT_VERSION,
            "cran_torch_version": VERSION,
            "scheme": self._name(),
            "batch_shape": list(problem.batch_shape),
            "users": problem.channel.shape[-3],
            "base_stations": len(problem.antennas),
            "bandwidth_mhz": mhz,
            "sum_rate_mbps": _mean(solution.rates.sum(-1)) * mhz,
            "air_sum_rate_mbps": _mean(solution.air_rates.sum(-1)) * mhz,
            "weighted_sum_rate_mbps": _mean(solution.weighted_sum_rate) * mhz,
            "users_scheduled": _mean(scheduled.sum(-1)),
            "users_with_rate": _mean((solution.rates >= _NEGLIGIBLE_RATE).sum(-1)),
            "links_per_user": int(solution.clusters.sum()) / max(1, int(scheduled.sum())),
            "fullest_power": _fullest(solution.power, problem.power, "used", "budget"),
            "fullest_backhaul": _fullest(
                solution.backhaul_load * mhz, problem.backhaul * mhz, "load_mbps", "limit_mbps"
            ),
            "iterations": _mean(solution.iterations),
            "converged_fraction": _mean(solution.converged),
            "seconds": self.seconds,
        }

    def table(self) -> str:
        """A heading and a few rows."""
        figures, samples = self.summary(), math.prod(self.problem.batch_shape)
        power, backhaul = figures["fullest_power"], figures["fullest_backhaul"]
        limit, converged = backhaul["limit_mbps"], figures["converged_fraction"]

        def rate(key: str) -> str:
            per_hz = figures[key] / self.bandwidth_mhz
            return f"{_number(figures[key])} Mbps ({_number(per_hz)} bit/s/Hz)"

        rows = {
            "delivered sum rate": rate("sum_rate_mbps"),
            "air sum rate": rate("air_sum_rate_mbps"),
        }
        if (self.problem.weights != 1).any():
            rows["weighted sum rate"] = rate("weighted_sum_rate_mbps")
        users = f"{_number(figures['users_scheduled'])} of {figures['users']}"
        if figures["users_with_rate"] < figures["users_scheduled"]:
            floor = _NEGLIGIBLE_RATE * self.bandwidth_mhz
            users += f" ({_number(figures['users_with_rate'])} get {floor:g} Mbps or more)"
        within = "Mbps, no limit" if math.isinf(limit) else f"of {_number(limit)} Mbps"
        ending = {0: "tolerance not met", 1: "converged"}.get(
            converged, f"{round(converged * samples):,} of {samples:,} converged"
        )
        rows |= {
            "users scheduled": users,
            "links a user": f"{figures['links_per_user']:.2f}",
            "fullest BS's power": f"{power['fraction']:.1%} of its budget (BS {power['bs']})",
            "fullest BS's backhaul": (
                f"{_number(backhaul['load_mbps'])} {within} (BS {backhaul['bs']})"
            ),
            "iterations": f"{_number(figures['iterations'])} ({ending})",
            "time": f"{self.seconds:.3f} s",
        }
        heading = f"{self._name()}: K = {figures['users']}, L = {figures['base_stations']}, "
        heading += self._limits() + (f", means over {samples:,} samples" if samples > 1 else "")
        return "\n".join([heading, *(f"  {name:<23}{value}" for name, value in rows.items())])

    def save(
        self, folder: Path, config: str, drop: HexDrop | None, *, mat: bool, tensorboard: bool
    ) -> None:
        """Write the results. Without a ``drop`` the picture is of users against BSs."""
        arrays, picture = self._arrays(), self._picture(drop)
        storage.save_npz(folder / "solution.npz", arrays)
        storage.save_json(folder / "summary.json", self.summary())
        storage.save_text(folder / "config.yaml", config)
        plots.save(picture, folder / "map.png")
        if mat:
            from ..network.files import save_mat

            save_mat(folder / "solution.mat", arrays)
        if tensorboard:
            with board.open_writer(folder / "tensorboard") as writer:
                if history := self.solution.history:
                    board.add_history(writer, self.problem, history, self.bandwidth_mhz)
                board.add_figure(writer, "map", picture)
                board.add_verbatim(writer, "summary", self.table())
                board.add_verbatim(writer, "config", config)

    def _arrays(self) -> dict[str, Any]:
        arrays = _tensors(self.solution)
        if self.scheme.history and self.solution.history:
            arrays |= _tensors(self.solution.history, "history_")
        return arrays | {
            "antennas": self.problem.antennas,
            "bandwidth_mhz": self.bandwidth_mhz,
            "format_version": FORMAT_VERSION,
        }

    def _picture(self, drop: HexDrop | None) -> Figure:
        problem, solution = self.problem, self.solution
        title = f"{self._name()}\n{self._limits()}"
        if drop is not None:
            return plots.cluster_map(drop, solution.clusters, title)
        first = (0,) * len(problem.batch_shape)
        link_power = sum_by_station(squared(solution.beamformers[first]), problem.antennas)
        shares = (link_power / problem.power[first]).where(solution.clusters[first], 0)
        samples = math.prod(problem.batch_shape)
        return plots.link_matrix(shares, title + f", first of {samples:,} samples" * (samples > 1))

    def _name(self) -> str:
        clustering = self.scheme.clustering
        name = type(self.scheme).__name__
        if clustering is None:
            return name
        detail = clustering.extra_repr()
        brief = f"({detail})" if 0 < len(detail) <= 40 and "\n" not in detail else ""
        return f"{name} with {type(clustering).__name__}{brief}"

    def _limits(self) -> str:
        limits = self.problem.backhaul.reshape(-1, len(self.problem.tiers))[0] * self.bandwidth_mhz
        if limits.isinf().all():
            return "no backhaul limit"
        by_tier = sorted(set(zip(self.problem.tiers, limits.tolist(), strict=True)))
        if len(by_tier) > len(set(self.problem.tiers)):
            return f"backhaul {limits.min():g} to {limits.max():g} Mbps"
        text = ", ".join(f"{limit:g}" for _, limit in by_tier)
        return f"backhaul ({text}) Mbps" if len(by_tier) > 1 else f"backhaul {text} Mbps"


def _tensors(record: Any, prefix: str = "") -> dict[str, Any]:
    values = {prefix + field.name: getattr(record, field.name) for field in fields(record)}
    return {name: x.numpy(force=True) for name, x in values.items() if isinstance(x, Tensor)}


def _fullest(used: Tensor, limit: Tensor, used_key: str, limit_key: str) -> dict[str, Any]:
    """The BS nearest its limit, or the busiest one if none is near any."""
    fractions = torch.where(limit > 0, used / limit, 0).flatten()
    place = int((fractions if fractions.any() else used.flatten()).argmax())
    return {
        "bs": place % used.shape[-1],
        used_key: float(used.flatten()[place]),
        limit_key: float(limit.flatten()[place]),
        "fraction": float(fractions[place]),
    }


def _mean(values: Tensor) -> float:
    return float(values.double().mean())


def _number(value: float) -> str:
    return f"{value:.0f}" if value >= 9999.5 else f"{value:.4g}"
