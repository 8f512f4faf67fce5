"""``cran train``: the flags, and the order of the work."""

from __future__ import annotations

import logging
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_type_hints

from jsonargparse import ArgumentError, ArgumentParser, Namespace

from ..config.files import dump_config
from ..config.settings import known
from . import options as shared

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

    from ..learning import Drops, Learner

_Names = list[str] | None
# Flag: type, default, metavar, help. Those with a default of None leave it to the library.
_Flags = dict[str, tuple[Any, Any, str, str]]
_LEARNER: _Flags = {
    "learn": (_Names, None, "NAME ...", "What learns, such as bias_db gap_db. Default: all."),
    "objective": (
        Literal["sum_rate", "log_utility"],
        "sum_rate",
        "NAME",
        "sum_rate (weighted, delivered) or log_utility (proportional fairness).",
    ),
    "learning_rate": (
        Any,
        None,
        "RATE",
        "Adam's rate for all, or for one as in --learning_rate.tau_db 1. Default: 0.4 for a "
        "value in dB, 0.5 for max_users, 0.02 for backhaul_scale_db and anything else.",
    ),
    "half_life": (float, 50.0, "STEPS", "The rates halve in this many steps; inf keeps them."),
    "validation_slots": (int | None, None, "N", "Default: 4, and 30 for log_utility."),
    "test_slots": (int | None, None, "N", "Default: 10, and 100 for log_utility."),
}
_SHAPES: _Flags = {
    "by_iteration": (_Names, None, "NAME ...", "Give these a value for each iteration."),
    "by_bs": (_Names, None, "NAME ...", "Give these a value for each BS."),
}
_DATA: _Flags = {
    "weights": (shared.Numbers | None, None, "X ...", "Users' weights in sum_rate. Default: 1."),
    "batch_size": (int, 2, "N", "Problems in a step, for each process."),
    "steps_per_epoch": (int, 25, "N", "Steps between validations."),
    "training_drops": (int | None, None, "N", "Drops that take turns in training. Default: 12."),
    "validation_drops": (int | None, None, "N", "Default: 3."),
    "test_drops": (int | None, None, "N", "Those of seeds 0, 1, ... Default: 5."),
    "held_out": (
        float | None,
        None,
        "SHARE",
        "Of the samples of --channels, for validation and again for testing. Default: 0.15.",
    ),
    "seed": (int, 0, "N", "Decides the training samples."),
}
_RUNNING: _Flags = {
    "deployment": (int | None, None, "SEED", "Keep this one drop, and split its fading."),
    "resume": (
        str | None,
        None,
        "FILE",
        "Go on exactly from this checkpoint; give its run's config.yaml too. To begin a new "
        "training at a checkpoint's values, use --checkpoint.",
    ),
    "trainer": (
        Any,
        None,
        "SETTINGS",
        "Any argument of Lightning's Trainer, as in --trainer.max_epochs 8, --trainer.max_steps "
        "50, --trainer.devices 2. Default: 4 epochs on the CPU.",
    ),
}


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags."""
    shared.add_output(parser)
    groups = {"learning": _LEARNER | _SHAPES, "running": _RUNNING, "data": _DATA}
    for title, flags in groups.items():
        group = parser.add_argument_group(title)
        for name, (hint, default, metavar, text) in flags.items():
            group.add_argument(f"--{name}", type=hint, default=default, metavar=metavar, help=text)
    shared.add_backhaul(group)
    shared.add_scheme(parser)
    shared.add_network(parser)


def run(options: Namespace) -> None:
    """Check everything, and only then make room for the results and train."""
    from lightning.pytorch.utilities import rank_zero_only

    from ..learning import training
    from ..learning.folder import RESULTS, goes_on_in, room
    from ..support.storage import save_text

    # In DDP each process runs this command, and only the first one touches the folder.
    first = getattr(rank_zero_only, "rank", 0) == 0
    out = None if options.out is None else Path(options.out).expanduser()
    goes_on = out is not None and goes_on_in(out, options.resume)
    if first and not goes_on:
        shared.check_output(options, RESULTS)
        _spare_inputs(options, [out / name for name in RESULTS] if out else [])
    drops = _drops(options)
    learner = _learner(options, drops)
    config = _config(options, learner, drops)

    with _without_lightnings_notes():
        make = training.prepare(learner, drops, options.resume, _trainer(options.trainer))
        if not first:
            training.fit(make(Path("runs")), learner, drops, Path("runs"), options.resume)
            return
        folder = shared.output_folder(options, "train")
        try:
            with room(folder, goes_on):
                save_text(folder / "config.yaml", config)
                print(f"{drops.describe()}. Learning {', '.join(learner.rates)}.")
                print(f"Watch it with: tensorboard --logdir {shlex.quote(str(folder))}", flush=True)
                summary = _fit(make(folder), learner, drops, folder, options.resume)
        except BaseException:
            if out is None and not any(folder.iterdir()):
                folder.rmdir()
            raise
    if summary["scheme"] is not None:
        learned = {"scheme": summary["scheme"], "backhaul_mbps": drops.backhaul_mbps}
        save_text(folder / "learned.yaml", dump_config(learned))
    _report(summary, learner, folder)


@contextmanager
def _without_lightnings_notes() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = {logger: logger.level for logger in loggers}
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _drops(options: Namespace) -> Drops:
    from ..learning import Drops
    from ..support.checks import whole_number

    if options.channels is None:
        shared.refuse(options, ["held_out"], "without --channels")
    else:
        counts = ["deployment", "training_drops", "validation_drops", "test_drops"]
        shared.refuse(options, counts, "with --channels, which --held_out splits by sample")
    source: Any = shared.source(options)
    if options.deployment is not None:
        shared.refuse(options, ["training_drops"], "with --deployment, which is one drop")
        source = source.drop(whole_number("deployment", options.deployment, 0))
    given = {name: options[name] for name in _DATA if options[name] is not None}
    return Drops(source, shared.backhaul_mbps(options), **given)


def _learner(options: Namespace, drops: Drops) -> Learner:
    from ..learning import Learner
    from ..learning.selection import widened

    settings = {name: options[name] for name in _LEARNER}
    scheme = shared.scheme(options)
    if spec := shared.scheme_spec(options):
        tiers = drops.problem(drops.sample(0)).tiers
        return Learner(widened(spec, options.by_iteration, options.by_bs, tiers), **settings)

    from ..learning.checkpoint import read_checkpoint

    shared.refuse(options, _SHAPES, "with --checkpoint; start from its learned.yaml with --config")
    learner = Learner(read_checkpoint(options.checkpoint)["hyper_parameters"]["scheme"], **settings)
    for module in (learner.scheme, learner.untrained):
        module.load_state_dict(scheme.state_dict())
    return learner


def _config(options: Namespace, learner: Learner, drops: Drops) -> str:
    resolved = {"backhaul_mbps": drops.backhaul_mbps, "learn": list(learner.rates), "resume": None}
    return shared.config_text(options, **resolved)


def _trainer(given: Any) -> dict[str, Any]:
    """The trainer's arguments, checked against its signature, with any classes in them built."""
    from lightning.pytorch import Trainer

    from ..config.specs import arguments, parameters

    if not isinstance(given, Mapping | None):
        raise ValueError(
            f"trainer: expected settings such as --trainer.max_epochs 8, got {given!r}"
        )
    names = parameters(Trainer)
    given = {known("setting", key, names, "trainer."): x for key, x in (given or {}).items()}
    checked = arguments(Trainer, given, "trainer")
    settings = {name: checked[name] for name in given if checked[name] is not None}
    for name in {"callbacks", "logger", "plugins", "profiler", "strategy"} & set(settings):
        parser = ArgumentParser(exit_on_error=False)
        parser.add_argument(f"--{name}", type=get_type_hints(Trainer.__init__)[name])
        try:
            settings[name] = parser.instantiate(parser.parse_object({name: settings[name]}))[name]
        except (ArgumentError, TypeError) as error:
            raise ValueError(f"trainer.{name}: {error}") from error
    return settings


def _spare_inputs(options: Namespace, results: list[Path]) -> None:
    """Refuse to overwrite the checkpoint that this run starts from."""
    replaced = [path.resolve() for path in results]
    for name in ("checkpoint", "resume"):
        if options[name] is not None and Path(options[name]).expanduser().resolve() in replaced:
            raise ValueError(f"--overwrite would remove the file of --{name}: choose another --out")


def _fit(
    trainer: Trainer, learner: Learner, drops: Drops, folder: Path, resume: str | None
) -> dict[str, Any]:
    from ..learning.training import fit

    try:
        return fit(trainer, learner, drops, folder, resume)
    except BaseException:
        if (folder / "last.ckpt").exists():
            print(f"\nTo go on from the last epoch: {_resume_command(folder)}", flush=True)
        raise


def _resume_command(folder: Path) -> str:
    flags = {"config": folder / "config.yaml", "resume": folder / "last.ckpt", "out": folder}
    return shlex.join(["cran", "train", *(f"--{name}={path}" for name, path in flags.items())])


def _report(summary: dict[str, Any], learner: Learner, folder: Path) -> None:
    from ..learning import load_scheme
    from ..learning.board import is_setting

    print(
        f"\n{summary['steps']} steps in {summary['cpu_seconds']:.0f} CPU seconds, "
        f"{summary['skipped_steps']} of them skipped as not finite."
    )
    for name, parameter in load_scheme(folder / "last.ckpt").named_parameters():
        if name in learner.rates and is_setting(learner, name):
            print(f"  {name}: {' '.join(f'{x:.2f}' for x in parameter.flatten().tolist())}")
    print(f"\nTest set, {summary['test_slots']} slots on each drop: mean ± deviation over drops")
    print(f"{'':<40}{'untrained':>20}{'learned':>20}")
    for key in summary["test"]["learned"]:
        cells = []
        for label in ("untrained", "learned"):
            mean, deviation = (summary["test"][label][key][part] for part in ("mean", "std"))
            cells.append(f"{mean:.2f}" + ("" if deviation is None else f" ± {deviation:.2f}"))
        print(f"{key:<40}{cells[0]:>20}{cells[1]:>20}")
    if summary["steps"] and summary["without_gradient"]:
        shared.warn(
            f"{', '.join(summary['without_gradient'])} never had a gradient, and did not learn; "
            "τ, for one, acts only where a --backhaul_mbps limit binds"
        )
    print(f"\nResults are in {folder}. Use them with --checkpoint {folder / 'last.ckpt'}")
