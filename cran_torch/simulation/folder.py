"""A run's folder: one run at a time works in it, and it remembers whose results it holds."""

import json
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import filelock

from ..support import storage

FORMAT_VERSION = 1

SHARDS = "shards"


@contextmanager
def claimed(
    folder: Path,
    key: str,
    results: Iterable[str],
    overwrite: bool,
    say: Callable[[str], object],
    parts: Sequence[str] = (),
) -> Iterator[None]:
    """Have ``folder`` to oneself. The lock is the system's, so it ends with a killed process.

    Args:
        folder: It is made if need be.
        key: A hash of all that decides this run's results.
        results: The names that this run will write.
        overwrite: Whether to go on if they are there from another run.
        say: Tells the user that the run is waiting.
        parts: A hash of each piece of the results. A run that has all of an earlier one's loses
            nothing in replacing it, and so need not overwrite.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out: expected a folder, but {folder} is a file")
    (folder / SHARDS).mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / SHARDS / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        say(f"another run is using {folder}; waiting for it to end")
        lock.acquire()
    try:
        held = [name for name in results if (folder / name).exists()]
        if held and not overwrite and not _is_own(folder, key, parts):
            raise ValueError(
                f"{folder} already holds results ({', '.join(held)}) from other settings, data or "
                "code: choose another --out, or add --overwrite, which reuses the shards that fit"
            )
        # What a killed run was writing.
        for stage in folder.glob(f".{'[0-9a-f]' * 32}.partial"):
            shutil.rmtree(stage, ignore_errors=True)
        for partial in (folder / SHARDS).glob(".*.partial"):
            partial.unlink(missing_ok=True)
        yield
    finally:
        lock.release()


@contextmanager
def publishing(
    folder: Path, key: str, results: Iterable[str], parts: Sequence[str] = ()
) -> Iterator[Path]:
    """A scratch folder whose entries become the results of run ``key``, if all goes well."""
    with saving(folder), storage.staged(folder, replaces=results) as stage:
        yield stage
        # First, so that a run killed among the renames still finds the folder its own.
        record = {"format_version": FORMAT_VERSION, "key": key, "parts": list(parts)}
        storage.save_json(_record(folder), record)


@contextmanager
def saving(folder: Path) -> Iterator[None]:
    """Add the remedy to any failure to write in ``folder``."""
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"{error.strerror or error}. The finished shards are kept: make room or mend the "
            "folder, and run the same command again",
            str(folder),
        ) from error


def _record(folder: Path) -> Path:
    return folder / SHARDS / "run.json"


def _is_own(folder: Path, key: str, parts: Sequence[str]) -> bool:
    try:
        record = json.loads(_record(folder).read_bytes())
        version, owner = record["format_version"], record["key"]
        earlier = set(record.get("parts", ()))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return False
    storage.check_version(_record(folder), version, FORMAT_VERSION)
    return owner == key or (bool(earlier) and earlier <= set(parts))
