"""One training, from a learner and its data to a folder of results."""

import json
import math
import signal
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from .. import __version__
from ..support import storage
from .board import Board
from .checkpoint import read_checkpoint, with_values
from .data import Drops
from .folder import RESULTS, goes_on_in, room
from .learner import Learner

SUMMARY_VERSION = 1

_EPOCHS = 4
_DEFAULTS = {
    "accelerator": "cpu",
    "log_every_n_steps": 1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
# Lightning's remarks on what is meant to be so. The last is about its own use of torch.
_EXPECTED = (
    "Checkpoint directory .* exists and is not empty",
    "The dirpath has changed from",
    r"`ModelCheckpoint\(monitor=.*` could not find the monitored key",
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
)


def train(
    learner: Learner,
    drops: Drops,
    out: storage.StrPath,
    *,
    resume: storage.StrPath | None = None,
    **trainer: Any,
) -> dict[str, Any]:
    """Train, test, and write ``last.ckpt``, ``best.ckpt``, ``summary.json`` and the logs.

    Args:
        learner: The scheme and what it learns.
        drops: The data.
        out: The folder. It must hold no other training's results.
        resume: A checkpoint to go on from, to the result that an unbroken training would have.
        trainer: Arguments of Lightning's ``Trainer``. It runs 4 epochs on the CPU by default.

    Returns:
        What ``summary.json`` holds. In DDP, only the first process gets it.
    """
    folder = Path(out).expanduser()
    built = prepare(learner, drops, resume, trainer)(folder)
    held = [name for name in RESULTS if (folder / name).exists()]
    goes_on = goes_on_in(folder, resume)
    if not built.is_global_zero:
        return fit(built, learner, drops, folder, resume)
    if held and not goes_on:
        raise ValueError(
            f"{folder} already holds results ({', '.join(held)}): choose another folder, or "
            "resume from its last.ckpt"
        )
    folder.mkdir(parents=True, exist_ok=True)
    with room(folder, goes_on):
        return fit(built, learner, drops, folder, resume)


def prepare(
    learner: Learner, drops: Drops, resume: storage.StrPath | None, options: dict[str, Any]
) -> Callable[[Path], Trainer]:
    """Check all that can be checked before anything is written. Returns the trainer's maker."""
    learner.check(drops)
    drops.served = 0
    if resume is not None:
        checkpoint = read_checkpoint(resume)
        if not checkpoint.get("optimizer_states") or type(drops).__qualname__ not in checkpoint:
            raise ValueError(f"{resume} has no optimiser's state: start a new training from it")
        learner.on_load_checkpoint(checkpoint)
        drops.load_state_dict(checkpoint[type(drops).__qualname__])
    options = _DEFAULTS | options
    if not {"max_epochs", "max_steps", "max_time"} & set(options):
        options["max_epochs"] = _EPOCHS
    options.setdefault("max_epochs", -1)
    given = options.pop("callbacks", None) or []
    given = list(given) if isinstance(given, list | tuple) else [given]

    def make(folder: Path) -> Trainer:
        callbacks = [*given, _Finish(folder)]
        if options.get("enable_checkpointing", True):
            shared: dict[str, Any] = {"dirpath": folder, "enable_version_counter": False}
            callbacks += [
                ModelCheckpoint(filename="last", save_on_train_epoch_end=True, **shared),
                ModelCheckpoint(
                    filename="best", monitor="validation/objective", mode="max", **shared
                ),
            ]
        settings: dict[str, Any] = {"logger": True, "default_root_dir": folder, **options}
        if settings["logger"] is True:
            settings["logger"] = TensorBoardLogger(
                folder, name="tensorboard", version="", default_hp_metric=False
            )
        try:
            return Trainer(callbacks=callbacks, **settings)
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise ValueError(f"trainer: {error}") from error

    learner.check_precision(make(Path()).precision)
    return make


def fit(
    trainer: Trainer, learner: Learner, drops: Drops, folder: Path, resume: storage.StrPath | None
) -> dict[str, Any]:
    """Run a trainer that :func:`prepare` made."""
    start = None if resume is None else Path(resume).expanduser()
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    with warnings.catch_warnings():
        for message in _EXPECTED:
            warnings.filterwarnings("ignore", message)
        try:
            trainer.fit(learner, datamodule=drops, ckpt_path=start, weights_only=True)
        except MisconfigurationException as error:
            raise ValueError(f"trainer: {error}") from error
        except SystemExit as error:
            if not isinstance(error.__context__, KeyboardInterrupt):
                raise
            # Lightning answers Ctrl-C by ignoring any more of them, and leaving Python.
            signal.signal(signal.SIGINT, on_ctrl_c)
            raise KeyboardInterrupt from None
        finally:
            for logger in trainer.loggers:
                logger.finalize("success")
    if not trainer.is_global_zero:
        return {}
    return json.loads((folder / "summary.json").read_text())


class _Finish(Callback):
    """Saves, tests and sums up. As a callback it runs in every process, however they began."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.seconds, self.began = folder, 0.0, 0.0

    def state_dict(self) -> dict[str, Any]:
        return {"cpu_seconds": self.seconds + time.process_time() - self.began}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seconds = state_dict["cpu_seconds"]

    def setup(self, trainer: Trainer, learner: Any, stage: str) -> None:
        self.began = time.process_time()

    def on_fit_end(self, trainer: Trainer, learner: Any) -> None:
        seconds = self.state_dict()["cpu_seconds"]
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)
        results = learner.evaluate("test")
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, Board):
                callback.log_set(trainer, learner, "test")
        if not trainer.is_global_zero:
            return
        test = {
            label: {key: _spread([x.figures[key] for x in items]) for key in items[0].figures}
            for label, items in results.items()
        }
        summary = {
            "format_version": SUMMARY_VERSION,
            "cran_torch": __version__,
            "objective": learner.objective,
            "steps": trainer.global_step,
            "skipped_steps": learner.guard.skipped,
            "without_gradient": [x for x in learner.rates if x not in learner.guard.recent],
            "cpu_seconds": seconds,
            "sets": learner.data.describe(),
            "test_slots": learner.slots_of("test"),
            "test": test,
            "scheme": with_values(learner.spec, dict(learner.scheme.named_parameters())),
        }
        storage.save_json(self.folder / "summary.json", summary)


def _spread(values: list[float]) -> dict[str, Any]:
    deviation = stdev(values) if len(values) > 1 and math.isfinite(sum(values)) else None
    return {"mean": fmean(values), "std": deviation, "by_drop": values}
