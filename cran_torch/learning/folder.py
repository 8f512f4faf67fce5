"""A training's folder.

A training that replaces another's results writes to a hidden folder until its first checkpoint,
which then moves in with all the rest. So however it ends, the folder shows one training whole.
"""

import io
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from ..support import storage

LAST, BEST = "last.ckpt", "best.ckpt"
RESULTS = (LAST, BEST, "learned.yaml", "summary.json", "config.yaml", "tensorboard")

_STAGE = ".training.partial"


def goes_on_in(folder: Path, resume: storage.StrPath | None) -> bool:
    """Whether ``resume`` is the last checkpoint of the training in ``folder``."""
    return resume is not None and Path(resume).expanduser().resolve() == (folder / LAST).resolve()


def held(folder: Path) -> list[str]:
    """The names of the results in ``folder``."""
    return [name for name in RESULTS if (folder / name).exists()]


def place(folder: Path) -> Path:
    """Where the training of ``folder`` writes just now."""
    return folder / _STAGE if (folder / _STAGE).is_dir() else folder


@contextmanager
def room(folder: Path, goes_on: bool) -> Iterator[None]:
    """The folder, for a training. One that fails before its first checkpoint leaves no trace."""
    folder.mkdir(parents=True, exist_ok=True)
    shutil.rmtree(folder / _STAGE, ignore_errors=True)  # A killed run's.
    if goes_on:
        for name in ("learned.yaml", "summary.json"):
            (folder / name).unlink(missing_ok=True)
    elif held(folder):
        (folder / _STAGE).mkdir()
    try:
        with storage.shown_as(folder, folder / _STAGE):
            yield
    finally:
        if place(folder) != folder:
            shutil.rmtree(folder / _STAGE)
        elif not (folder / LAST).exists():
            shutil.rmtree(folder / "tensorboard", ignore_errors=True)
            for name in held(folder):
                (folder / name).unlink()


class Checkpoints(TorchCheckpointIO):
    """Writes each checkpoint beside its place first, so that a full disk spares the one before."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        path, stage = Path(path), place(self.folder)
        if path.parent.resolve() == self.folder.resolve():
            path = stage / path.name
        # torch.save would report a full disk as a fault in its archive.
        torch.save(checkpoint, data := io.BytesIO())
        with storage.atomic(path) as file:
            file.write(data.getbuffer())
        if stage != self.folder and path == stage / LAST:
            storage.move_in(stage, self.folder, replaces=RESULTS)
