"""NumPy's .npy and .npz, read without running the pickles that they can hold."""

import io
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import IO

from numpy.lib import format as npy
from numpy.typing import NDArray

from ..nodes import FileError, Index, Node, Other, group, numbers
from .source import Opened, Source
from .streams import read_part, skip

_HEADER_BYTES = 2**14


def open_npy(source: Source) -> Opened | None:
    """One array."""
    if not source.start.startswith(npy.MAGIC_PREFIX):
        return None
    return Opened("NumPy .npy", _node(lambda: source.path.open("rb")))


def open_npz(source: Source) -> Opened | None:
    """The arrays of an archive."""
    if (archive := source.plain_archive()) is None:
        return None
    members = {
        member.filename.removesuffix(".npy"): member
        for member in archive.infolist()
        if member.filename.endswith(".npy")
    }
    if archive.infolist() and not members:
        return None
    arrays = group(members, lambda name: _node(lambda: archive.open(members[name])))
    return Opened("NumPy .npz", arrays)


def _node(opener: Callable[[], AbstractContextManager[IO[bytes]]]) -> Node:
    """The array in a stream, of which only the header is read now."""
    with opener() as stream:
        start = io.BytesIO(stream.read(_HEADER_BYTES))
    version = npy.read_magic(start)
    if version not in ((1, 0), (2, 0), (3, 0)):
        raise ValueError(f"the unknown .npy version {version}")
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # NumPy warns of Python 2's headers.
        shape, by_column, dtype = read_header(start)
    if dtype.hasobject:
        return Other(
            "pickled Python objects, which could run code and are not read "
            "(save plain arrays, as in numpy.savez(path, H1=..., H2=...))",
            opaque=True,
        )
    header_bytes = start.tell()

    def load(index: Index) -> NDArray:
        with opener() as stream:
            skip(stream, header_bytes)
            values = read_part(stream, shape, dtype, index, by_column=by_column)
            if stream.read(1):
                raise FileError(
                    "expected one array, but more follows it, as when numpy.save is called "
                    "again on an open file: save one stacked array, or use numpy.savez"
                )
        return values

    return numbers(shape, dtype, load)
