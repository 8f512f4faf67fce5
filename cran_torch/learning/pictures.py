"""The pictures that training logs."""

import copy
from collections.abc import Iterator, Mapping

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor, nn

from ..model.problem import Problem
from ..network.drop import Drop
from ..report import plots
from ..schemes import Scheme
from ..simulation.result import unannounced
from ..support.modes import evaluating

_MOST_LINKS = 8


def of_solve(scheme: nn.Module, drop: Drop, problem: Problem) -> Iterator[tuple[str, Figure]]:
    """The hard clusters of one solve, and if it iterates, one user's link powers by iteration."""
    recording = copy.copy(scheme)
    if isinstance(recording, Scheme):
        recording.history = True
    with evaluating(recording), unannounced():
        solution = recording(problem)

    # A stretch of a deployment's fading holds the drop that has the positions.
    placed = getattr(drop, "drop", drop)
    clusters = solution.clusters.any(0) if problem.subcarriers > 1 else solution.clusters
    title = f"{int(clusters.any(-1).sum())} users on {int(clusters.sum())} links"
    ground = placed if plots.has_map(placed) else problem
    yield "cluster_map", plots.solution_figure(ground, solution, title)
    if solution.history is None:
        return

    power = solution.history.link_power
    # Of the scheduled users who had most links to choose from, the one who adds most.
    choices = (power.amax(0) > 0).sum(-1) * clusters.any(-1)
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
