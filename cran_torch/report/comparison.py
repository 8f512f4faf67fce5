"""Schemes side by side over many slots: a table, pictures and TensorBoard logs."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..simulation import Simulation
from ..simulation.stored import Results, pooled_rates, summarise
from ..support.storage import atomic
from . import board, plots

__all__ = ["log_comparison", "rate_figure", "table", "utility_figure"]


def table(results: Results) -> str:
    """A row of Mbps for each scheme, over the users of all drops."""
    rows = [["Mbps", "10th pct", "median", "mean", "geo. mean", "peak air load by tier"]]
    for name, runs in results.items():
        summary = summarise(runs)
        rates = (summary[f"{key}_mbps"] for key in ("p10", "p50", "mean", "geometric_mean"))
        needs = " ".join(_rounded(need) for need in summary["backhaul_requirement_mbps"])
        rows.append([name, *map(_rounded, rates), needs])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def rate_figure(results: Results) -> Figure:
    """The distribution of the users' mean rates."""
    count = next(iter(results.values()))[0].count
    rates = {name: pooled_rates(runs) for name, runs in results.items()}
    return plots.rate_cdf(rates, f"Long-term {count} rates")


def utility_figure(results: Results, title: str = "") -> Figure:
    """The log utility by slot, as a mean over the drops."""
    figure, axes = plots.new_axes("slots so far", "Σ ln(mean rate in Mbps)", title)
    means = [np.mean([r.log_utility.numpy() for r in runs], 0) for runs in results.values()]
    curves = []
    for index, utility in enumerate(means):
        lap, place = divmod(index, len(plots.COLOURS))
        style = ("." if len(utility) < 3 else "") + ("-", "--", ":")[lap % 3]
        curves += axes.plot(1 + np.arange(len(utility)), utility, style, c=plots.COLOURS[place])
    # Until every user has been served the sum is far below, and would flatten the rest.
    settled = np.array(means)[:, len(means[0]) // 5 :]
    margin = 0.1 * np.ptp(settled)
    if margin:
        axes.set_ylim(settled.min() - 8 * margin, settled.max() + margin)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(curves, [plots.plain(name) for name in results], loc="lower right")
    return figure


def log_comparison(folder: Path, results: Results, seeds: Sequence[int], config: str) -> None:
    """Write a TensorBoard run for each scheme and drop, and one for the pictures and texts."""
    # The writer's own thread reports a full disk with a traceback, and a copy reports it plainly.
    with tempfile.TemporaryDirectory() as scratch:
        for index, (name, runs) in enumerate(results.items()):
            stem = f"{index + 1}-{re.sub(r'[^A-Za-z0-9]+', '-', name).strip('-')[:60]}"
            for seed, run in zip(seeds, runs, strict=True):
                _log_run(Path(scratch, stem, f"drop-{seed}"), run)
        with board.open_writer(Path(scratch, "comparison")) as writer:
            board.add_figure(writer, "rate_cdf", rate_figure(results))
            board.add_figure(writer, "log_utility_by_slot", utility_figure(results))
            board.add_verbatim(writer, "summary", table(results))
            board.add_verbatim(writer, "config", config)
        for log in Path(scratch).rglob("events.*"):
            with atomic(folder / log.relative_to(scratch)) as file:
                file.write(log.read_bytes())


def _log_run(folder: Path, run: Simulation) -> None:
    so_far = run.rates_mbps.cumsum(0) / torch.arange(1, len(run.rates_mbps) + 1)[:, None]
    curves = {
        "log_utility": run.log_utility,
        "mean_rate_mbps/10th_percentile": so_far.quantile(0.1, -1),
        "mean_rate_mbps/median": so_far.quantile(0.5, -1),
        "sum_rate_mbps/air": run.air_rates_mbps.sum(-1),
        "sum_rate_mbps/delivered": run.delivered_rates_mbps.sum(-1),
        "pool/users": run.users,
        "pool/links": run.links,
    }
    for tier in run.tiers.unique().tolist():
        curves[f"mean_load_mbps/tier_{tier}"] = run.load_mbps[:, run.tiers == tier].mean(-1)
        curves[f"fullest_load_mbps/tier_{tier}"] = run.load_mbps[:, run.tiers == tier].amax(-1)
    with board.open_writer(folder) as writer:
        for tag, values in curves.items():
            for slot, value in enumerate(values.tolist()):
                writer.add_scalar(tag, value, slot)
        writer.add_histogram("user_mean_rates_mbps", run.mean_rates_mbps, len(so_far) - 1)


def _rounded(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:#.3g}"
