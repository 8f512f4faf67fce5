"""How much each choice that the paper leaves open moves the gains of Table II."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import cran_torch as ct
from cran_torch.config.settings import known
from cran_torch.config.specs import arguments, merge
from cran_torch.simulation import Case, Settings, Shard, Simulation
from cran_torch.simulation.runner import every_pair
from cran_torch.simulation.sweeping import Plan, Point

from .claims import TABLE_II
from .evidence import requirement

DEFAULTS = "Defaults"

_KEYS = ("settings", "network", "baseline", "dynamic", "own_limits")


class Finding(NamedTuple):
    """One variant on one row of Table II, by drop."""

    variant: str
    row: int
    baseline: list[Simulation]
    dynamic: list[Simulation]


def plan(
    variants: Mapping[str, Any],
    rows: Sequence[int],
    cases: Mapping[str, Case],
    network: ct.HexNetwork,
    seeds: Sequence[int],
    settings: Settings,
) -> list[Point]:
    """A sweep's point for each variant and row, the defaults first. All have the same seeds."""
    if not rows or not set(rows) <= set(TABLE_II):
        raise ValueError(f"study_rows: expected rows of Table II, 1 to 4, got {rows}")
    points = []
    for name, given in {DEFAULTS: {}, **variants}.items():
        where = f"variants.{name}"
        if not isinstance(given, Mapping):
            raise ValueError(f"{where}: expected some of {', '.join(_KEYS)}, got {given!r}")
        change = {known("key", key, _KEYS, f"{where}."): value for key, value in given.items()}
        varied = _changed(network, change.get("network", {}), f"{where}.network")
        slots = _changed(settings, change.get("settings", {}), f"{where}.settings")
        drops: list[Any] = [varied.drop(seed) for seed in seeds]
        for row in rows:
            sides = {"baseline": cases[f"strongest_{row}"], "dynamic": cases[f"dynamic_{row}"]}
            for side, case in sides.items():
                sides[side] = replace(case, scheme=merge(case.scheme, change.get(side, {})))
            if change.get("own_limits"):
                sides["dynamic"] = Case(sides["dynamic"].scheme)
            points.append(Point((str(name), row), sides, drops, slots))
    return points


def carry_out(points: list[Point], run: Callable[[list[Shard]], list[Simulation]]) -> list[Finding]:
    """Run the sweep. A dynamic scheme with no limits first gets those that its baseline needs."""
    for point in points:
        if point.cases["dynamic"].backhaul_mbps is None:
            baseline = {"baseline": point.cases["baseline"]}
            need = requirement(run(every_pair(baseline, point.drops, point.settings)))
            point.cases["dynamic"] = Case(point.cases["dynamic"].scheme, need.round())
    study = Plan("variant", points)
    results = study.by_label(run(study.shards())).values()
    return [Finding(*point.value, *runs) for point, *runs in zip(points, *results, strict=True)]


def home_cell_case(disjoint: Case, network: ct.HexNetwork) -> Case:
    """The disjoint baseline, with each user served by the cell that it stands in."""
    homes = np.arange(network.cells).repeat(network.users_per_cell)
    cells = np.arange(network.cells).repeat(1 + network.picos_per_cell)
    clustering = {"class_path": "Fixed", "clusters": (homes[:, None] == cells).tolist()}
    return replace(disjoint, scheme=merge(disjoint.scheme, {"clustering": clustering}))


def _changed(value: Any, changes: Mapping[str, Any], where: str) -> Any:
    return type(value)(**arguments(type(value), vars(value) | dict(changes), where))
