"""``cran simulate``: the flags, and the order of the work."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from jsonargparse import ArgumentParser, Namespace

import cran_torch as ct

from ..config.files import load
from ..config.settings import checked, known
from . import options as shared

if TYPE_CHECKING:
    from ..network.drop import Drop
    from ..simulation import Case

RESULTS = (
    *("results.npz", "users.csv", "slots.csv", "summary.json", "config.yaml"),
    *("rate_cdf.png", "log_utility.png", "tensorboard"),
)

_SETTINGS = ("slots", "count", "fairness", "window", "initial_rate", "fading")
_ENTRY_KEYS = ("scheme", "checkpoint", "backhaul_mbps")


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags."""
    flags: dict[str, dict[str, tuple[Any, Any, str, str]]] = {
        "running": {
            "out": (
                str | None,
                None,
                "DIR",
                "The folder for the results. The same command goes on from the shards in it. "
                "Default: one under runs/, named for the settings.",
            ),
            "overwrite": (bool, False, "", "Replace another run's results in --out."),
            "workers": (
                int | None,
                None,
                "N",
                "Local processes; 0 runs in this one. Default: one for each core.",
            ),
            "scheduler": (str | None, None, "ADDRESS", "Run on this Dask scheduler's workers."),
        },
        "slots and drops": {
            "slots": (int, 100, "N", "Slots on each drop."),
            "drops": (int | None, None, "N", "How many drops. Default: 1."),
            "seed": (int | None, None, "N", "The first drop's seed; the rest follow. Default: 0."),
            "count": (Literal["delivered", "air"], "delivered", "RATES", "delivered or air."),
            "fairness": (float, 1.0, "A", "Weights are mean rate^-A: 0 sum rate, 1 proportional."),
            "window": (
                float | None,
                None,
                "SLOTS",
                "The mean behind the weights forgets with this time constant. Default: never.",
            ),
            "initial_rate": (float, 0.01, "RATE", "That mean before the first slot, in bit/s/Hz."),
            "fading": (Literal["fresh", "held"], "fresh", "KIND", "fresh each slot, or held."),
            "start_seed": (int | None, None, "N", "Start each slot from random beams."),
        },
    }
    for title, members in flags.items():
        group = parser.add_argument_group(title)
        for name, (hint, default, metavar, text) in members.items():
            group.add_argument(
                f"--{name}", type=hint, default=default, metavar=metavar or None, help=text
            )
    shared.add_backhaul(group)
    parser.add_argument_group("comparison").add_argument(
        "--schemes",
        type=Any,
        metavar="NAME ...",
        help="Several schemes on the same channels, in place of --scheme. In a config, it maps "
        "each label to a `scheme` or a `checkpoint`, and if need be its own `backhaul_mbps`.",
    )
    shared.add_scheme(parser)
    shared.add_network(parser)


def run(options: Namespace) -> None:
    """Check everything, run the missing shards, and then put the results in place."""
    from ..config.fingerprint import digest
    from ..report import comparison, plots
    from ..simulation import Settings, compare, stored
    from ..simulation.folder import SHARDS, claimed, publishing
    from ..simulation.runner import every_pair, pool_size
    from ..simulation.shard import pack, repeatable
    from ..support.storage import save_text

    settings = Settings(
        **{name: options[name] for name in _SETTINGS},
        start="default" if options.start_seed is None else "random",
        seed=_whole("start_seed", options.start_seed, 0),
    )
    pool_size(options.workers, options.scheduler)
    # A user's scheme may draw its first weights at random, and must come out the same on a rerun.
    with repeatable(0):
        cases, resolved = _cases(options)
    drops = _drops(options)
    if options.channels is None:
        resolved |= {"seed": min(drops), "drops": len(drops)}
    config = shared.config_text(options, **resolved, workers=None, scheduler=None)
    jobs = pack(every_pair(cases, list(drops.values()), settings))
    key = digest([list(cases), [job.key for job in jobs]])
    folder = Path(options.out or f"runs/simulate-{key[:8]}").expanduser()

    with claimed(folder, key, RESULTS, options.overwrite, shared.warn):
        results = compare(
            cases,
            list(drops.values()),
            settings,
            folder / SHARDS,
            workers=options.workers,
            scheduler=options.scheduler,
        )
        print(f"Users' {settings.count} rates; slots: {settings.slots}, drops: {len(drops)}")
        print(comparison.table(results), flush=True)
        with publishing(folder, key, RESULTS) as stage:
            stored.save_results(stage, results, list(drops), load(config))
            save_text(stage / "config.yaml", config)
            plots.save(comparison.rate_figure(results), stage / "rate_cdf.png")
            plots.save(comparison.utility_figure(results), stage / "log_utility.png")
            comparison.log_comparison(stage / "tensorboard", results, list(drops), config)
    print(f"Results are in {folder}")


def _drops(options: Namespace) -> dict[int, Drop]:
    """The drops by seed. A channel file is one drop."""
    if options.channels is not None:
        shared.refuse(options, ["drops", "seed"], "with --channels, whose samples are the slots")
    source = shared.source(options)
    if isinstance(source, ct.HexNetwork):
        first, count = _whole("seed", options.seed, 0), _whole("drops", options.drops, 1)
        return {seed: source.drop(seed) for seed in range(first, first + count)}
    used = 1 if options.fading == "held" else options.slots
    if used != len(source):
        fate = "repeat in turn" if used > len(source) else f"go unused after the first {used}"
        print(f"Slots: {options.slots}, samples: {len(source)}. The samples {fate}.", flush=True)
    return {0: source}


def _cases(options: Namespace) -> tuple[dict[str, Case], dict[str, Any]]:
    """The cases by label, and the settings that name them in full."""
    from ..simulation import Case

    limits = shared.backhaul_mbps(options)
    if options.schemes is None:
        scheme = shared.scheme(options)
        return {type(scheme).__name__: Case(scheme, limits)}, {"backhaul_mbps": limits}
    shared.refuse(options, ["scheme", "checkpoint"], "with --schemes, which names them all")
    cases = {}
    written: dict[str, dict[str, Any]] = {}
    for label, given in _labelled(options.schemes).items():
        try:
            entry = _entry(given)
            own = entry.backhaul_mbps
            cases[label] = Case(shared.scheme(entry), limits if own is None else own)
        except ValueError as error:
            raise ValueError(f"schemes, {label}: {error}") from error
        written[label] = {"scheme": shared.scheme_spec(entry)}
        if entry.checkpoint is not None:
            written[label] = {"checkpoint": Path(entry.checkpoint).expanduser().absolute()}
        if own is not None:
            written[label]["backhaul_mbps"] = own
    return cases, {"backhaul_mbps": limits, "scheme": None, "schemes": written}


def _labelled(schemes: Any) -> dict[str, Any]:
    names = [schemes] if isinstance(schemes, str) else schemes
    if isinstance(names, list) and all(isinstance(name, str) for name in names):
        pairs = [(name, name) for name in names]
    else:
        pairs = list(schemes.items()) if isinstance(schemes, Mapping) else []
    entries = {str(label): entry for label, entry in pairs}
    if not pairs or len(entries) < len(pairs):
        raise ValueError(
            "schemes: expected different class names, or different labels that each have a "
            f"`scheme` or a `checkpoint`, got {schemes!r}"
        )
    return entries


def _entry(given: Any) -> Namespace:
    """One entry of ``schemes``, as the options that the shared readers take."""
    given = given if isinstance(given, Mapping) else {"scheme": given}
    values = {known("key", key, _ENTRY_KEYS): value for key, value in given.items()}
    if values.get("scheme") is None and values.get("checkpoint") is None:
        raise ValueError("expected a `scheme` or a `checkpoint`")
    entry = Namespace(
        checkpoint=checked("checkpoint", values.get("checkpoint"), str | None),
        backhaul_mbps=checked("backhaul_mbps", values.get("backhaul_mbps"), shared.Numbers | None),
    )
    entry["scheme"] = values.get("scheme")
    return entry


def _whole(name: str, value: int | None, least: int) -> int:
    """A flag whose default is its least value."""
    from ..support.checks import whole_number

    return least if value is None else whole_number(name, value, least)
