"""Flags that several subcommands share. Each ``add_*`` declares some, and the rest read them.

A flag's default is ``None`` where it matters whether the user gave it.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

import cran_torch as ct

from ..config.files import dump_config

if TYPE_CHECKING:
    from ..config.specs import Spec
    from ..network.recorded import RecordedDrop

Numbers = float | list[float]

FIG3_BACKHAUL_MBPS = (245.0, 70.0)

# Flag: type, metavar, help. The names are those of load_channels' and RecordedDrop's arguments.
_READING: dict[str, tuple[Any, str, str]] = {
    "variable": (str, "NAME", "Which variable holds the channel."),
    "axes": (str, "WORDS", "Its axes, such as 'rx tx user bs'. Other words are batch axes."),
    "preset": (str, "NAME", "A program's layout, such as sionna, deepmimo or quadriga."),
    "join": (str, "WORDS", "What a cell array's axes are, such as bs or 'user bs'."),
    "antennas": (list[int], "N ...", "Antennas of each BS, if there is no bs axis."),
    "conjugate": (bool, "", "The file means h^H w, not H w."),
    "max_gib": (float, "GIB", "The largest channel to read."),
}
_LEVELS: dict[str, tuple[Any, str, str]] = {
    "power_dbm": (Numbers, "DBM ...", "Power budget: one, one a tier, or one a BS."),
    "noise_dbm": (Numbers, "DBM ...", "Noise over the whole band: one, or one a user."),
    "noise_dbm_per_hz": (Numbers, "DBM ...", "Noise density, in place of --noise_dbm."),
    "power": (Numbers, "X ...", "Linear power budget, in place of --power_dbm. Default: 1."),
    "noise": (Numbers, "X ...", "Linear noise, in the unit of --power. Default: 1."),
    "bandwidth_mhz": (float, "MHZ", "Mbps for each bit/s/Hz. Default: 10."),
    "tiers": (list[int], "T ...", "Each BS's tier: 0 macro, 1 pico, and so on."),
    "unrelated": (bool, "", "The samples are different deployments: rank BSs in each alone."),
}
CHANNEL_FLAGS = (*_READING, *_LEVELS)


def add_scheme(parser: ArgumentParser, checkpoint: bool = True) -> None:
    """``--scheme`` with its dotted settings, and ``--checkpoint``."""
    group = parser.add_argument_group("scheme")
    group.add_argument(
        "--scheme",
        type=Any,
        metavar="NAME",
        help="DynamicWMMSE (the default), StaticWMMSE, WMMSE, ..., or your own module.Class. "
        "Set its arguments as in --scheme.iterations 20, --scheme.clustering Biased, "
        "--scheme.clustering.gap_db 12. --scheme.help [NAME] and --scheme.clustering.help [NAME] "
        "list them.",
    )
    if checkpoint:
        group.add_argument(
            "--checkpoint",
            type=str | None,
            metavar="FILE",
            help="A scheme that `cran train` saved, in place of --scheme.",
        )


def add_network(parser: ArgumentParser) -> None:
    """``--network`` with its dotted settings, and ``--channels`` with its flags."""
    parser.add_argument_group("the paper's network").add_argument(
        "--network",
        type=Any,
        metavar="SETTINGS",
        help="The paper's Table I by default. Change it as in --network.cells 1, "
        "--network.power_dbm 46 30. --network.help lists the settings.",
    )
    group = parser.add_argument_group("or your own channels (see `cran inspect FILE`)")
    group.add_argument(
        "--channels", type=str | None, metavar="FILE", help="A .mat, .npy, .npz, HDF5 or .pt file."
    )
    for name, (hint, metavar, text) in (_READING | _LEVELS).items():
        if hint is bool:
            group.add_argument(f"--{name}", type=bool, default=False, help=text)
        else:
            group.add_argument(f"--{name}", type=hint | None, metavar=metavar, help=text)


def add_backhaul(parser: Any, default: Iterable[float] = FIG3_BACKHAUL_MBPS) -> None:
    """``--backhaul_mbps``, on a parser or a group. :func:`backhaul_mbps` takes the same default."""
    parser.add_argument(
        "--backhaul_mbps",
        type=Numbers,
        metavar="MBPS ...",
        help="Each BS's backhaul limit: one value, one a tier, or one a BS; inf is no limit. "
        f"Default: {' '.join(f'{limit:g}' for limit in default)}, and inf with --channels.",
    )


def add_output(parser: ArgumentParser) -> None:
    """``--out`` and ``--overwrite``."""
    parser.add_argument(
        "--out",
        type=str | None,
        metavar="DIR",
        help="The folder for the results. Default: a new one under runs/.",
    )
    parser.add_argument(
        "--overwrite", type=bool, default=False, help="Replace earlier results in --out."
    )


def scheme_spec(options: Namespace) -> Spec | None:
    """The scheme as a fully defaulted spec, or ``None`` if it comes from a checkpoint."""
    from ..config.specs import complete

    if options.get("checkpoint") is None:
        return complete(options.scheme)
    refuse(options, ["scheme"], "with --checkpoint, which holds the whole scheme")
    return None


def scheme(options: Namespace) -> ct.Scheme:
    """The scheme itself, from its spec or its checkpoint."""

    from ..config.specs import build_scheme
    from ..support.modes import seeded

    if spec := scheme_spec(options):
        # A user's scheme may start at random, and a config must give the same result again.
        with seeded():
            return build_scheme(spec).eval()
    from ..learning import load_scheme

    return load_scheme(Path(options.checkpoint).expanduser())


def network_settings(options: Namespace) -> dict[str, Any] | None:
    """All of ``HexNetwork``'s arguments as plain values, or ``None`` with ``--channels``."""
    from ..config.specs import arguments

    if options.channels is not None:
        refuse(options, ["network"], "with --channels, whose file takes the network's place")
        return None
    for name in CHANNEL_FLAGS:
        twin = f"; for the paper's network, use --network.{name}" * hasattr(ct.HexNetwork, name)
        refuse(options, [name], f"without --channels{twin}")
    given = {} if options.network is None else options.network
    if not isinstance(given, Mapping):
        raise ValueError(f"network: expected settings such as --network.cells 1, got {given!r}")
    return arguments(ct.HexNetwork, given, "network")


def source(options: Namespace) -> ct.HexNetwork | RecordedDrop:
    """The network, or the drop of ``--channels`` after printing what was understood of it."""
    if settings := network_settings(options):
        return ct.HexNetwork(**settings)
    from ..network.recorded import RecordedDrop

    channels = ct.load_channels(Path(options.channels).expanduser(), **_given(options, _READING))
    drop = RecordedDrop(channels, **_given(options, _LEVELS))
    print(drop.describe(), flush=True)
    if warning := drop.snr_warning():
        warn(warning)
    return drop


def backhaul_mbps(options: Namespace, default: Iterable[float] = FIG3_BACKHAUL_MBPS) -> Numbers:
    """The limits that were given, or else ``default``, or no limit with ``--channels``."""
    if options.backhaul_mbps is not None:
        return options.backhaul_mbps
    return list(default) if options.get("channels") is None else math.inf


def check_output(options: Namespace, results: Iterable[str]) -> None:
    """Refuse an ``--out`` that holds any of the names ``results``, unless ``--overwrite``."""
    if options.out is None:
        return
    folder = Path(options.out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out: expected a folder, but {folder} is a file")
    held = [name for name in results if (folder / name).exists()]
    if held and not options.overwrite:
        raise ValueError(
            f"{folder} already holds results ({', '.join(held)}): "
            "choose another --out, or add --overwrite"
        )


def output_folder(options: Namespace, stem: str) -> Path:
    """Make ``--out`` if need be, or without it a new ``runs/<stem>-001``, and return it."""
    from ..support.storage import fresh_folder

    if options.out is None:
        if options.get("overwrite"):
            warn("--overwrite has no effect without --out, as the run gets a new folder")
        return fresh_folder("runs", stem)
    folder = Path(options.out).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def config_text(options: Namespace, **resolved: Any) -> str:
    """The full config as YAML, for ``--config``. It leaves out ``--out`` and ``--overwrite``.

    Args:
        options: The subcommand's options. The scheme and the network are written out in full.
        resolved: Values to write in place of the options', such as ``backhaul_mbps``.
    """
    values = options.as_dict()
    if "scheme" in values and "scheme" not in resolved:
        values["scheme"] = scheme_spec(options)
    if "network" in values:
        values["network"] = network_settings(options)
        values["conjugate"] = values["conjugate"] or None
    for name in ("channels", "checkpoint"):
        if values.get(name) is not None:
            values[name] = Path(values[name]).expanduser().absolute()
    values |= resolved | {"out": None, "overwrite": None}
    return dump_config({name: value for name, value in values.items() if value is not None})


def refuse(options: Namespace, names: Iterable[str], when: str) -> None:
    """Raise if any of these flags was given, since it would have no effect."""
    for name in _given(options, names):
        raise ValueError(f"--{name} does not apply {when}")


def warn(text: str) -> None:
    """Print a warning."""
    print(f"cran: warning: {text}", file=sys.stderr, flush=True)


def _given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    values = {name: options.get(name) for name in names}
    return {
        name: value for name, value in values.items() if value is not None and value is not False
    }
