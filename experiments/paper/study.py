"""How much each choice that the paper leaves open moves the gains of Table II."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import cran_torch as ct
from cran_torch.config.settings import known
from cran_torch.config.specs import arguments, merge
from cran_torch.simulation import Case, Settings, Shard, Simulation

from .claims import TABLE_II

DEFAULTS = "Defaults"

_KEYS = ("settings", "network", "baseline", "dynamic", "own_limits")


@dataclass(frozen=True)
class Trial:
    """One variant on one row of Table II, with a shard for each drop."""

    variant: str
    row: int
    baseline: list[Shard]
    dynamic: list[Shard]
    own_limits: bool


@dataclass(frozen=True)
class Finding:
    """A trial's results, by drop."""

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
) -> list[Trial]:
    """The trials, the defaults first. Every variant has the same drop seeds."""
    if not rows or not set(rows) <= set(TABLE_II):
        raise ValueError(f"study_rows: expected rows of Table II, 1 to 4, got {rows}")
    trials = []
    for name, given in {DEFAULTS: {}, **variants}.items():
        where = f"variants.{name}"
        if not isinstance(given, Mapping):
            raise ValueError(f"{where}: expected some of {', '.join(_KEYS)}, got {given!r}")
        change = {known("key", key, _KEYS, f"{where}."): value for key, value in given.items()}
        varied = _changed(network, change.get("network", {}), f"{where}.network")
        slots = _changed(settings, change.get("settings", {}), f"{where}.settings")
        drops = [varied.drop(seed) for seed in seeds]
        for row in rows:
            sides = []
            for side, key in (("baseline", f"strongest_{row}"), ("dynamic", f"dynamic_{row}")):
                case = replace(cases[key], scheme=merge(cases[key].scheme, change.get(side, {})))
                sides.append(
                    [Shard(f"{name}, {key}, drop {d.seed}", case, d, slots) for d in drops]
                )
            trials.append(Trial(str(name), row, sides[0], sides[1], bool(change.get("own_limits"))))
    return trials


def carry_out(
    trials: Sequence[Trial], run: Callable[[list[Shard]], list[Simulation]]
) -> list[Finding]:
    """Run the baselines, and then the dynamic schemes, whose limits may come from them."""
    baselines = run([shard for trial in trials for shard in trial.baseline])
    needs = iter(result.backhaul_requirement_mbps.round().tolist() for result in baselines)
    dynamics = run(
        [
            replace(shard, case=Case(shard.case.scheme, need)) if trial.own_limits else shard
            for trial in trials
            for shard, need in zip(trial.dynamic, needs, strict=False)
        ]
    )
    drops = len(trials[0].baseline)
    return [
        Finding(trial.variant, trial.row, baselines[at : at + drops], dynamics[at : at + drops])
        for trial, at in zip(trials, range(0, len(baselines), drops), strict=True)
    ]


def home_cell_case(disjoint: Case, network: ct.HexNetwork) -> Case:
    """The disjoint baseline, with each user served by the cell that it stands in."""
    homes = np.arange(network.cells).repeat(network.users_per_cell)
    cells = np.arange(network.cells).repeat(1 + network.picos_per_cell)
    clustering = {"class_path": "Fixed", "clusters": (homes[:, None] == cells).tolist()}
    return replace(disjoint, scheme=merge(disjoint.scheme, {"clustering": clustering}))


def _changed(value: Any, changes: Mapping[str, Any], where: str) -> Any:
    return type(value)(**arguments(type(value), vars(value) | dict(changes), where))
