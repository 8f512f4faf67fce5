"""Writing results so that a reader sees a whole file or none, and a failure loses nothing."""

import json
import math
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

StrPath = str | os.PathLike[str]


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


@contextmanager
def staged(folder: StrPath, replaces: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder whose entries move into ``folder`` once the block has ended without error.

    Args:
        folder: Where the entries go. It must exist.
        replaces: Names of earlier entries that go even if nothing new takes their place.
    """
    new = _partial(Path(folder))
    try:
        with shown_as(folder, new):
            new.mkdir()
            yield new
            move_in(new, Path(folder), replaces)
    finally:
        shutil.rmtree(new, ignore_errors=True)


def move_in(new: Path, folder: Path, replaces: Iterable[str] = ()) -> None:
    """Move all entries of ``new`` into ``folder`` and remove it, or else leave both as they are."""
    # Not hidden, so that a kill among the renames leaves the earlier results in plain sight.
    old = folder / f"earlier-{uuid.uuid4().hex[:8]}"
    names = sorted(entry.name for entry in new.iterdir())
    earlier = [name for name in {*names, *replaces} if os.path.lexists(folder / name)]
    moves = [(folder / name, old / name) for name in earlier]
    moves += [(new / name, folder / name) for name in names]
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
    new.rmdir()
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
