"""The pictures that training logs."""

import copy
from collections.abc import Iterator, Mapping

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..network.drop import Drop
from ..network.hexagonal import HexDrop
from ..problem import Problem
from ..report import plots
from ..schemes import Scheme
from ..support.modes import evaluating
from .data import Stretch

_MOST_LINKS = 8


def of_solve(scheme: Scheme, drop: Drop, problem: Problem) -> Iterator[tuple[str, Figure]]:
    """The hard clusters of one solve, and one user's link powers by iteration."""
    recording = copy.copy(scheme)
    recording.history = True
    with evaluating(recording):
        solution = recording(problem)
    assert solution.history is not None
    power = solution.history.link_power

    placed = drop.drop if isinstance(drop, Stretch) else drop
    title = f"{int(solution.clusters.any(-1).sum())} users on {int(solution.clusters.sum())} links"
    if isinstance(placed, HexDrop):
        yield "cluster_map", plots.cluster_map(placed, solution.clusters, title)
    else:
        shares = power[-1] * solution.clusters / problem.power.clamp(min=1e-30)
        yield "cluster_map", plots.link_matrix(shares, title)

    # Of the scheduled users who had most links to choose from, the one who adds most.
    choices = (power.amax(0) > 0).sum(-1) * solution.clusters.any(-1)
    user = int((problem.weights * solution.rates).where(choices == choices.max(), -1).argmax())
    stations = power[:, user].amax(0).argsort(descending=True)[:_MOST_LINKS].sort().values
    levels = 10 * (power[:, user, stations] / problem.power.max()).log10()
    labels = [f"BS {station}" for station in stations.tolist()]
    yield "link_powers", plots.link_powers(levels, labels, f"User {user}", "dB of largest budget")


def of_values(name: str, values: Mapping[str, Tensor], by_iteration: bool) -> Figure:
    """A parameter's entries, with a curve for each label in ``values``."""
    unit = " (dB)" * name.endswith("_db")
    figure, axes = plots.new_axes("iteration" if by_iteration else "index", name + unit)
    for (label, entries), colour in zip(values.items(), plots.COLOURS, strict=False):
        places = torch.arange(len(entries)) + by_iteration
        style = "o-" if by_iteration else "o"
        axes.plot(places, entries.numpy(force=True), style, color=colour, label=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return figure
