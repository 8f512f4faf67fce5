"""Read some of an array from bytes that come in order, a block at a time."""

import math
import os
from io import BufferedReader
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..nodes import Index

BLOCK_BYTES = 2**18


class Stream(Protocol):
    """Bytes, of which fewer than were asked for come only at the end."""

    def read(self, size: int, /) -> bytes:
        """The next ``size``."""


def exactly(stream: Stream, size: int) -> bytes:
    """The next ``size`` bytes, which must be there."""
    data = stream.read(size)
    if len(data) < size:
        raise EOFError("it ends in the middle of an array")
    return data


def skip(stream: Stream, size: int) -> None:
    """Pass ``size`` bytes, which must be there. Packed ones are read, for their checksum."""
    if isinstance(stream, BufferedReader) and size:
        stream.seek(size - 1, os.SEEK_CUR)
        size = 1
    for done in range(0, size, BLOCK_BYTES):
        exactly(stream, min(BLOCK_BYTES, size - done))


def read_part(
    stream: Stream, shape: tuple[int, ...], dtype: np.dtype, index: Index, *, by_column: bool
) -> NDArray:
    """The entries at ``index`` of the array that comes next. The stream is left at its end."""
    if by_column:
        return read_part(stream, shape[::-1], dtype, index[::-1], by_column=False).T
    taken = np.empty([len(positions) for positions in index], dtype)
    flat, width = taken.reshape(-1), max(1, BLOCK_BYTES // dtype.itemsize)

    def block(count: int) -> NDArray:
        return np.frombuffer(exactly(stream, count * dtype.itemsize), dtype)

    if taken.shape == shape:
        for done in range(0, flat.size, width):
            flat[done : done + width] = block(min(width, flat.size - done))
        return taken
    wanted = np.ravel_multi_index(np.ix_(*index), shape).ravel()
    done = passed = 0
    while done < flat.size:
        first = int(wanted[done])
        near = wanted[done : np.searchsorted(wanted, first + width)] - first
        skip(stream, (first - passed) * dtype.itemsize)
        flat[done : done + len(near)] = block(int(near[-1]) + 1)[near]
        done, passed = done + len(near), first + int(near[-1]) + 1
    skip(stream, (math.prod(shape) - passed) * dtype.itemsize)
    return taken
