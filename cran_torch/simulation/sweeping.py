"""Several schemes at each value of one setting, as shards."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

from ..config.settings import fold, known
from ..config.specs import build_network, build_scheme, complete, parameters
from ..config.trees import merge, nested
from ..network.drop import Drop
from ..support.checks import brief, whole_number
from ..support.storage import StrPath
from .curves import SUM_RATE, Curves, measure, value_text
from .result import Simulation
from .runner import every_pair, run_shards
from .shard import Case, Shard, check_grid
from .simulator import Settings

BACKHAUL = "backhaul_mbps"
SETTINGS = tuple(field.name for field in fields(Settings))
DROPS = 10


def sweep(
    over: str,
    values: Iterable[Any],
    schemes: Any,
    network: Any,
    folder: StrPath,
    *,
    drops: int | Sequence[int] = DROPS,
    backhaul_mbps: Any = None,
    metric: str = SUM_RATE,
    unit: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **settings: Any,
) -> Curves:
    """Run every scheme at every value of one setting, on the same drops.

    Only the points that are not yet in ``folder`` are run. :func:`run_shards` describes it,
    ``workers``, ``scheduler`` and ``progress``.

    Args:
        over: ``"backhaul_mbps"``, a field of :class:`Settings` such as ``"streams"``, an argument
            of the network such as ``"network.cells"``, or one of the schemes such as
            ``"scheme.clustering.count"``. A scheme with no such argument stays as it is. For
            anything else, make ``schemes`` or ``network`` a function of the value, and name the
            axis here.
        values: The setting's values.
        schemes: For each label, a module, a class name, a spec or a :class:`Case`. A case with
            limits of its own keeps them. To vary a scheme's argument, give a name or a spec.
        network: A network or its spec, a drop, or a list of drops.
        folder: Where finished shards are kept.
        drops: How many drops of a network, from seed 0, or their seeds.
        backhaul_mbps: As for ``simulate``.
        metric: Of the users' mean rates on a drop: ``"sum_rate"``, ``"geometric_mean"``,
            ``"median"``, or a percentile such as ``"p5"``.
        unit: ``"bit/s/Hz"``, the default for the sum rate, or ``"Mbps"``, that for the others.
        settings: Fields of :class:`Settings`. By default the sum rate takes one slot with equal
            weights, and the other metrics 100 slots under proportional fairness. A channel file
            has a slot for each sample.
    """
    metric, unit = measure(metric, unit)
    planned = plan(over, values, schemes, network, drops, backhaul_mbps, metric, settings)
    results = run_shards(
        planned.shards(), folder, workers=workers, scheduler=scheduler, progress=progress
    )
    return planned.curves(results, metric, unit)


@dataclass(frozen=True)
class Point:
    """What runs at one value."""

    value: Any
    cases: dict[str, Case]
    drops: list[Drop]
    settings: Settings

    @property
    def independent_slots(self) -> bool:
        """Whether no slot repeats or depends on another."""
        slots = self.settings.slots
        fresh = self.settings.fading == "fresh" and slots <= _samples(self.drops, slots)
        return fresh and not self.settings.fairness


@dataclass(frozen=True)
class Plan:
    """A sweep's points, which all have the same labels and as many drops."""

    over: str
    points: list[Point]
    unreached: Sequence[str] = ()

    def shards(self) -> list[Shard]:
        """By value, then drop, then label."""
        return [
            replace(shard, name=f"{self.over} {value_text(point.value)}, {shard.name}")
            for point in self.points
            for shard in every_pair(point.cases, point.drops, point.settings)
        ]

    def by_label(self, results: Sequence[Simulation]) -> dict[str, list[list[Simulation]]]:
        """The results of :meth:`shards` by label, then value, then drop."""
        labels, size = list(self.points[0].cases), len(results) // len(self.points)
        by_value = [list(results[at : at + size]) for at in range(0, len(results), size)]
        return {
            name: [runs[i :: len(labels)] for runs in by_value] for i, name in enumerate(labels)
        }

    def curves(self, results: Sequence[Simulation], metric: str, unit: str) -> Curves:
        """The curves from the results of :meth:`shards`."""
        same_slots = len({point.settings.slots for point in self.points}) == 1
        return Curves(
            self.over,
            [point.value for point in self.points],
            self.by_label(results),
            [[drop.bandwidth_mhz for drop in point.drops] for point in self.points],
            metric,
            unit,
            same_slots and all(point.independent_slots for point in self.points),
            self.unreached,
        )


def plan(
    over: str,
    values: Iterable[Any],
    schemes: Any,
    network: Any,
    drops: int | Sequence[int],
    backhaul_mbps: Any,
    metric: str,
    settings: Mapping[str, Any],
) -> Plan:
    """The points of :func:`sweep`, from its arguments."""
    values = _listed(values)
    given = {known("setting", name, SETTINGS): value for name, value in settings.items()}
    usual = Settings(1, fairness=0) if metric == SUM_RATE else Settings()
    home, _, name = over.partition(".")
    if not (callable(schemes) or _is_function(network) or (name and home in ("network", "scheme"))):
        arguments = [f"network.{key}" for key in parameters(type(network))] * is_dataclass(network)
        over = known("setting", over, [BACKHAUL, *SETTINGS, *arguments, "scheme.ARGUMENT"])
    count = len(drops) if isinstance(drops, Sized) else whole_number("drops", drops, 1)
    seeds = drops if isinstance(drops, Sized) else range(count)
    points: list[Point] = []
    reached: set[str] = set()
    for value in values:
        cases = _cases(schemes(value) if callable(schemes) else schemes)
        varied = {} if callable(schemes) else _varied_cases(cases, over, value)
        reached |= set(varied or (k for k, case in cases.items() if not _has_own(case, over)))
        cases |= varied
        limits = value if over == BACKHAUL else backhaul_mbps
        cases |= {
            k: replace(c, backhaul_mbps=limits) for k, c in cases.items() if c.backhaul_mbps is None
        }
        source = network(value) if _is_function(network) else varied_network(network, over, value)
        fixed = source is network
        source = build_network(source) if isinstance(source, Mapping) else source

        first = [source.drop(seed) for seed in seeds[:1]] if hasattr(source, "drop") else source
        first = list(first) if isinstance(first, list | tuple) else [first]
        if not first:
            raise ValueError("drops: expected at least one")
        changes = given | {over: value} if over in SETTINGS else given
        slots = replace(usual, **{"slots": _samples(first, usual.slots), **changes})
        if hasattr(source, "drop"):
            to_draw = count if fixed else count * len(values)
            check_grid(first[0], count, len(cases) * len(values), slots, to_draw)
            first = points[0].drops if points and fixed else [*first, *map(source.drop, seeds[1:])]
        points.append(Point(value, cases, first, slots))
    if len({(tuple(point.cases), len(point.drops)) for point in points}) > 1:
        raise ValueError("schemes and network: expected the same labels and drops at every value")
    return Plan(over, points, [k for k in cases if k not in reached and not callable(schemes)])


def _listed(values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise ValueError(f"values: expected a list, got {brief(values)}")
    listed = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    if not listed or len(set(map(value_text, listed))) < len(listed):
        raise ValueError(f"values: expected one or more, all different, got {brief(listed)}")
    return listed


def _is_function(network: Any) -> bool:
    built = hasattr(network, "drop") or hasattr(network, "problem")
    if built and isinstance(network, type):
        raise ValueError(f"network: expected a built one, such as {network.__name__}()")
    return callable(network) and not built


def _samples(drops: Sequence[Any], default: int) -> int:
    """How many different slots every drop has, if they come from a file."""
    return min((len(drop) for drop in drops if hasattr(drop, "__len__")), default=default)


def _cases(schemes: Any) -> dict[str, Case]:
    if not isinstance(schemes, Mapping) or not schemes:
        raise ValueError(f"schemes: expected a scheme for each label, got {brief(schemes)}")
    return {str(label): x if isinstance(x, Case) else Case(x) for label, x in schemes.items()}


def varied_network(network: Any, over: str, value: Any) -> Any:
    """A network or its spec with this value, if ``over`` names an argument of the network."""
    home, _, name = over.partition(".")
    if home != "network":
        return network
    if isinstance(network, Mapping | str | None):
        return merge(network, {name: value}, over)
    if not is_dataclass(network) or isinstance(network, type) or not hasattr(network, "drop"):
        raise ValueError(
            f"{over}: only a network that is a dataclass can be changed by name; pass a "
            f"function from the value to the {type(network).__name__}"
        )
    name = known("setting", name, parameters(type(network)), "network.")
    return replace(network, **{name: value})


def _varied_cases(cases: Mapping[str, Case], over: str, value: Any) -> dict[str, Case]:
    """Those whose scheme has the argument that ``over`` names, with this value for it."""
    (home, *path), varied, hint = over.split("."), {}, ""
    if home != "scheme":
        return {}
    for label, case in cases.items():
        try:
            if callable(case.scheme):
                raise ValueError(
                    f"{label}: {over} cannot be varied in a built scheme or a checkpoint; give a "
                    "class name or a spec"
                )
            varied[label] = replace(case, scheme=complete(merge(case.scheme, nested(path, value))))
        except ValueError as error:
            if _takes(build_scheme(case.scheme), path):
                raise
            hint = hint if callable(case.scheme) else f" ({error})"
    if not varied:
        raise ValueError(f"over: none of the schemes has {over}{hint}")
    return varied


def _has_own(case: Case, over: str) -> bool:
    own = {BACKHAUL: case.backhaul_mbps is not None, "ignore_error": case.ignore_error}
    return own.get(over, False)


def _takes(module: Any, path: Sequence[str]) -> bool:
    for key in map(fold, path):
        if module is None or key not in parameters(type(module)):
            return False
        module = getattr(module, key, None)
    return True
