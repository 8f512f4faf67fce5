"""What a sweep returns: a rate against one setting, for each scheme."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..config.settings import fold, known
from ..support.storage import StrPath
from .result import Simulation
from .stored import save_csv, text_table

SUM_RATE = "sum_rate"
UNITS = ("bit/s/Hz", "Mbps")


@dataclass(frozen=True, eq=False)
class Curves:
    """Each scheme at V values of one setting. It prints as a table, and ``ct.plot`` draws it.

    ``dataclasses.replace(curves, metric="p10", unit="Mbps")`` reads the same runs another way.

    Attributes:
        over: The setting.
        values: Its values.
        results: For each label, a list by value of the results by drop.
        bandwidth_mhz: By value and drop, the Mbps for each bit/s/Hz.
        metric: As for :func:`sweep`.
        unit: ``"bit/s/Hz"`` or ``"Mbps"``.
        independent_slots: Whether no slot repeats or depends on another. A single drop's sum
            rate then has an interval over its slots.
        unreached: The labels of the schemes that lack the setting, or have their own value of it.
    """

    over: str
    values: Sequence[Any]
    results: Mapping[str, Sequence[Sequence[Simulation]]]
    bandwidth_mhz: Sequence[Sequence[float]]
    metric: str
    unit: str
    independent_slots: bool = False
    unreached: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, value in zip(("metric", "unit"), measure(self.metric, self.unit), strict=True):
            object.__setattr__(self, name, value)

    @property
    def over_slots(self) -> bool:
        """Whether :attr:`samples` are the slots of a single drop."""
        single = len(self.bandwidth_mhz[0]) == 1
        return single and self.independent_slots and self.metric == SUM_RATE

    @property
    def samples(self) -> dict[str, NDArray]:
        """For each label, ``[V, drops]``: the metric on each drop."""
        scale = np.array(self.bandwidth_mhz) if self.unit == "bit/s/Hz" else 1
        return {
            label: np.array([np.hstack([self._mbps(run) for run in runs]) for runs in row]) / scale
            for label, row in self.results.items()
        }

    @property
    def mean(self) -> dict[str, NDArray]:
        """For each label, ``[V]``: the mean of :attr:`samples`."""
        return {label: samples.mean(-1) for label, samples in self.samples.items()}

    @property
    def margin(self) -> dict[str, NDArray] | None:
        """Half the width of the mean's 95% interval (Student's t), or ``None`` from one sample."""
        from scipy.special import stdtrit

        samples = self.samples
        count = next(iter(samples.values())).shape[-1]
        if count < 2:
            return None
        factor = stdtrit(count - 1, 0.975) / count**0.5
        return {label: factor * values.std(-1, ddof=1) for label, values in samples.items()}

    @property
    def quantity(self) -> str:
        """The metric in words, with its unit."""
        counts = {run.count for row in self.results.values() for runs in row for run in runs}
        rate = "air rate" if counts == {"air"} else "rate"
        words = {SUM_RATE: f"Sum {rate}", "geometric_mean": f"Geometric mean user {rate}"}
        words["p50"] = f"Median user {rate}"
        name = words.get(self.metric) or f"{_ordinal(self.metric[1:])} percentile user {rate}"
        return f"{name} ({self.unit})"

    def save_csv(self, path: StrPath) -> None:
        """Write a row for each scheme and value, with the mean and the ends of its interval."""
        rows, margin = [], self.margin
        for label, samples in self.samples.items():
            for index, (value, mean) in enumerate(zip(self.values, samples.mean(-1), strict=True)):
                ends = [mean + s * margin[label][index] if margin else "" for s in (-1, 1)]
                cell = value if type(value) in (int, float) else value_text(value)
                rows.append(
                    [label, self.over, cell, self.metric, self.unit, mean, *ends, samples.shape[-1]]
                )
        columns = ["scheme", "setting", "value", "metric", "unit", "mean", "low", "high", "samples"]
        save_csv(Path(path).expanduser(), columns, rows)

    def __repr__(self) -> str:
        mean, margin = self.mean, self.margin
        rows = [[self.over, *mean]]
        for index, value in enumerate(self.values):
            cells = [
                _with_margin(mean[label][index], margin[label][index] if margin else None)
                for label in mean
            ]
            rows.append([value_text(value), *cells])
        count = next(iter(self.samples.values())).shape[-1]
        basis = f"mean ± 95% interval over {count} {'slots' if self.over_slots else 'drops'}"
        truth = any(run.on_truth for row in self.results.values() for runs in row for run in runs)
        title = f"{self.quantity}{' on the true channel' * truth}"
        lines = [f"{title}: {basis if margin else 'one drop, so no interval'}", text_table(rows)]
        if self.unreached:
            names = ", ".join(map(repr, self.unreached))
            lines.append(f"{self.over} did not reach {names}: each lacks it, or has its own value")
        return "\n".join(lines)

    def _mbps(self, run: Simulation) -> Any:
        if self.metric == SUM_RATE:
            sums = run.rates_mbps.sum(-1).numpy()
            return sums if self.over_slots else sums.mean()
        if self.metric == "geometric_mean":
            return run.geometric_mean_mbps
        return float(run.percentile(float(self.metric[1:])))


def measure(metric: str, unit: str | None) -> tuple[str, str]:
    """A metric and its unit, checked and in their standard spelling."""
    name = fold(metric).replace("median", "p50")
    if re.fullmatch(r"p[0-9]+(\.[0-9]+)?", name) and float(name[1:]) <= 100:
        name = f"p{float(name[1:]):g}"
    elif name not in (SUM_RATE, "geometric_mean"):
        raise ValueError(
            "metric: expected sum_rate, geometric_mean, median, or a percentile from p0 to p100 "
            f"such as p5, got {metric!r}"
        )
    return name, UNITS[name != SUM_RATE] if unit is None else known("unit", unit, UNITS)


def value_text(value: Any) -> str:
    """A setting's value as a table or an axis shows it."""
    if isinstance(value, list | tuple):
        return f"({', '.join(map(value_text, value))})"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _ordinal(number: str) -> str:
    ending = {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    return number + ("th" if number[-2:-1] == "1" else ending)


def _with_margin(mean: float, margin: float | None) -> str:
    places = int(np.clip(3 - np.floor(np.log10(mean or 1)), 0, 6))
    return f"{mean:.{places}f}" + ("" if margin is None else f" ± {margin:.{places}f}")
