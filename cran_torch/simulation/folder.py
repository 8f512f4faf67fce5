"""A folder with shards: one run at a time works in it, and it knows whose results it holds."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import filelock

from ..support import storage

FORMAT_VERSION = 1

SHARDS = "shards"


@contextmanager
def claimed(
    folder: storage.Folder, key: str, say: Callable[[str], object], parts: Sequence[str] = ()
) -> Iterator[Path]:
    """The folder's stage, under a lock. The lock is the system's, so it ends with a killed process.

    Args:
        folder: It is made if need be.
        key: A hash of all that decides this run's results.
        say: Tells the user that the run is waiting.
        parts: A hash of each piece of the results. A run that has all of an earlier one's loses
            nothing in replacing it, and so need not overwrite.
    """
    record = folder.path / SHARDS / "run.json"
    record.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(record.with_name(".lock"))
    try:
        held = lock.acquire(blocking=False)
    except filelock.Timeout:
        say(f"another run is using {folder.path}; waiting for it to end")
        held = lock.acquire()
    with held:
        folder.overwrite = folder.overwrite or _is_own(record, key, parts)
        folder.remedy += " (they are of other settings, data or code; shards that fit are reused)"
        folder.remove(storage.PARTIAL, f"{SHARDS}/{storage.PARTIAL}")
        with folder.staged() as stage:
            try:
                yield stage
                # First, so that a run killed among the renames still finds the folder its own.
                storage.save_json(
                    record, {"format_version": FORMAT_VERSION, "key": key, "parts": parts}
                )
            except OSError as error:
                if error.filename:
                    error.strerror = (
                        f"{error.strerror}. The finished shards are kept: make room or mend the "
                        "folder, and run the same command again"
                    )
                raise


def _is_own(path: Path, key: str, parts: Sequence[str]) -> bool:
    try:
        record = json.loads(path.read_bytes())
        version, owner = record["format_version"], record["key"]
        earlier = set(record.get("parts", ()))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return False
    storage.check_version(path, version, FORMAT_VERSION)
    return owner == key or (bool(earlier) and earlier <= set(parts))
