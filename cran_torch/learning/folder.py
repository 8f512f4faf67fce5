"""A training's folder."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..support.storage import StrPath

RESULTS = ("last.ckpt", "best.ckpt", "learned.yaml", "summary.json", "config.yaml", "tensorboard")


def goes_on_in(folder: Path, resume: StrPath | None) -> bool:
    """Whether ``resume`` is the last checkpoint of the training in ``folder``."""
    last = (folder / "last.ckpt").resolve()
    return resume is not None and Path(resume).expanduser().resolve() == last


@contextmanager
def room(folder: Path, goes_on: bool) -> Iterator[None]:
    """Put earlier results aside. They return if the block fails before it writes a checkpoint."""
    if goes_on:
        _remove(folder, ("learned.yaml", "summary.json"))
    aside = Path(tempfile.mkdtemp(".earlier", ".", folder))
    try:
        for name in () if goes_on else RESULTS:
            if os.path.lexists(folder / name):
                (folder / name).rename(aside / name)
    except OSError:
        _put_back(aside)
        raise
    try:
        yield
    except BaseException:
        if (folder / "last.ckpt").exists():
            shutil.rmtree(aside)
        else:
            _remove(folder, RESULTS)
            _put_back(aside)
        raise
    shutil.rmtree(aside)


def _put_back(aside: Path) -> None:
    for path in list(aside.iterdir()):
        path.rename(aside.parent / path.name)
    aside.rmdir()


def _remove(folder: Path, names: tuple[str, ...]) -> None:
    for path in (folder / name for name in names):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
