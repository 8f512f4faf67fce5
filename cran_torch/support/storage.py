"""Writing results so that a reader sees a whole file or none, and a failure loses nothing."""

import json
import math
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

StrPath = str | os.PathLike[str]

#: Matches what a killed run was writing.
PARTIAL = ".*.partial"


@contextmanager
def atomic(path: StrPath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of ``path`` once the block has ended without error."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = _partial(path.parent)
    try:
        with shown_as(path, partial):
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@dataclass
class Folder:
    """A run's folder. Results gather in a hidden stage, and then replace the earlier ones at once.

    Attributes:
        path: Where it is.
        names: All the results that such a run can write.
        overwrite: Whether another run's may go.
        remedy: What to do if they may not.
    """

    path: Path
    names: Sequence[str]
    overwrite: bool = False
    remedy: str = "choose another --out, or add --overwrite"

    def __post_init__(self) -> None:
        self.path = self.path.expanduser()
        self.stage = _partial(self.path)
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"out: expected a folder, but {self.path} is a file")

    @property
    def place(self) -> Path:
        """Where the run writes just now."""
        return self.stage if self.stage.is_dir() else self.path

    def held(self) -> list[str]:
        """The names of the results that are there."""
        return [name for name in self.names if os.path.lexists(self.path / name)]

    def check(self) -> None:
        """Refuse to lose results unasked."""
        if not self.overwrite and (held := ", ".join(self.held())):
            raise ValueError(f"{self.path} already holds results ({held}): {self.remedy}")

    def remove(self, *patterns: str) -> None:
        """Delete the files and folders that match."""
        for entry in [entry for pattern in patterns for entry in self.path.glob(pattern)]:
            (shutil.rmtree if entry.is_dir() else os.unlink)(entry)

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """The stage, which is published if the block ends without error."""
        self.check()
        try:
            with shown_as(self.path, self.stage):
                self.stage.mkdir(parents=True)
                yield self.stage
                self.publish()
        finally:
            shutil.rmtree(self.stage, ignore_errors=True)

    def publish(self) -> None:
        """Move the stage's entries in, if there is one, or else leave all as it is."""
        if not self.stage.is_dir():
            return
        self.check()  # Another run may have finished here meanwhile.
        # Not hidden, so that a kill among the renames leaves the earlier results in plain sight.
        old = self.path / f"earlier-{uuid.uuid4().hex[:8]}"
        moves = [(self.path / name, old / name) for name in self.held()]
        moves += [(entry, self.path / entry.name) for entry in sorted(self.stage.iterdir())]
        old.mkdir()
        try:
            for source, target in moves:
                source.rename(target)
        except BaseException:
            for source, target in reversed(moves):
                if os.path.lexists(target) and not os.path.lexists(source):
                    target.rename(source)
            old.rmdir()
            raise
        self.stage.rmdir()
        shutil.rmtree(old)


@contextmanager
def shown_as(path: StrPath, scratch: StrPath | None = None) -> Iterator[None]:
    """Make a failed write name ``path``, where the system names no file or one in ``scratch``."""
    try:
        yield
    except OSError as error:
        if error.strerror and error.filename is None:
            error.filename = str(path)
        elif scratch and Path(str(error.filename)).is_relative_to(scratch):
            error.filename = str(path / Path(error.filename).relative_to(scratch))
        raise


def fresh_folder(parent: StrPath, stem: str) -> Path:
    """Make the next of ``stem-001``, ``stem-002``, ... Two processes never get the same one."""
    parent = Path(parent)
    parent.mkdir(parents=True, exist_ok=True)
    tails = (entry.name.removeprefix(f"{stem}-") for entry in parent.glob(f"{stem}-*"))
    number = max((int(tail) for tail in tails if tail.isdecimal()), default=0)
    while True:
        number += 1
        folder = parent / f"{stem}-{number:03}"
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        return folder


def save_text(path: StrPath, text: str) -> None:
    """Write UTF-8 text, atomically."""
    with atomic(path) as file:
        file.write(text.encode())


def save_json(path: StrPath, value: Any) -> None:
    """Write strict JSON, atomically. Infinities become ``null``, and NaN is refused."""
    save_text(path, json.dumps(_strict(value), indent=2, allow_nan=False) + "\n")


def save_npz(path: StrPath, arrays: Mapping[str, Any]) -> None:
    """Write compressed arrays that ``numpy.load`` reads without pickle, atomically."""
    with atomic(path) as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def check_version(source: Any, found: Any, newest: int) -> None:
    """Refuse a stored format version that is not one of 1 to ``newest``."""
    if isinstance(found, np.ndarray) and found.ndim == 0:
        found = found.item()
    if isinstance(found, bool) or not isinstance(found, Integral) or int(found) < 1:
        raise ValueError(f"{source}: expected a format_version of 1 or more, got {found!r}")
    if int(found) > newest:
        raise ValueError(
            f"{source} has format_version {found}, and this cran-torch reads up to {newest}: "
            "upgrade cran-torch"
        )


def _partial(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.partial"


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value
