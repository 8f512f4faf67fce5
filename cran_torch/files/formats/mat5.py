"""MATLAB's level 5 format, which ``save -v6`` and ``save -v7`` write.

SciPy reads it too, but gives the shapes inside a cell or struct only by loading all of it, and
trusts the sizes and type codes that it finds there: one changed byte can crash the interpreter.
Here every size is checked against the bytes that hold it.

A file is a header of 128 bytes and a row of elements, each a type code, a length and that many
bytes. A variable is a matrix element, perhaps inside a compressed one, and holds further elements:
its class, its shape, its name, and then its numbers or its children.
"""

import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from io import BufferedReader

import numpy as np
from numpy.typing import NDArray

from ..nodes import (
    MAX_CELLS,
    OBJECT,
    SPARSE,
    Array,
    Cells,
    Group,
    Index,
    Node,
    Other,
    check_limit,
    complex_type,
    cut,
    empty,
    from_parts,
    group,
    printable,
)
from .source import Opened, Source
from .streams import BLOCK_BYTES, Stream, exactly, read_part, skip

_MATRIX, _COMPRESSED = 14, 15
_STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CELL, _STRUCT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 4, 5, 16, 17
_NUMERIC = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEADER_BYTES = 4096


def _stored_type(code: int, order: str) -> np.dtype:
    if code not in _STORED:
        raise ValueError(f"numbers have the unknown type code {code}")
    return np.dtype(order + _STORED[code])


class _Elements:
    """Reads a matrix's elements in turn."""

    def __init__(self, data: memoryview, order: str, position: int = 0) -> None:
        self.data, self.order, self.position = data, order, position

    def next(self) -> tuple[int, memoryview]:
        code, size = struct.unpack_from(self.order + "II", self.data, self.position)
        if code >> 16:  # Up to four bytes share eight with their own code and length.
            code, size, start, room = code & 0xFFFF, code >> 16, self.position + 4, 4
        else:
            start, room = self.position + 8, size + -size % 8
        if size > room or start + size > len(self.data):
            raise ValueError("an element is longer than the variable that holds it")
        self.position = start + room
        return code, self.data[start : start + size]

    def numbers(self) -> NDArray:
        code, data = self.next()
        return np.frombuffer(data, _stored_type(code, self.order))

    def field_names(self) -> list[str]:
        width, text = max(1, int(self.numbers()[0])), bytes(self.next()[1])
        padded = (text[at : at + width] for at in range(0, len(text), width))
        return [name.split(b"\0")[0].decode(errors="replace") for name in padded]

    def matrices(self, count: int) -> list[memoryview]:
        elements = [self.next() for _ in range(count)]
        if any(code != _MATRIX for code, _ in elements):
            raise ValueError("a cell or field is not a matrix")
        return [data for _, data in elements]


@dataclass(frozen=True)
class _Header:
    flags: int
    shape: tuple[int, ...]
    name: str
    length: int

    @property
    def kind(self) -> int:
        return self.flags & 0xFF

    @property
    def numeric(self) -> bool:
        return self.kind in _NUMERIC and not self.flags & _LOGICAL_FLAG

    @property
    def parts(self) -> int:
        return 2 if self.flags & _COMPLEX_FLAG else 1

    @classmethod
    def parse(cls, data: memoryview, order: str) -> "_Header":
        elements = _Elements(data, order)
        flags = int(elements.numbers()[0])
        shape = (1, 1) if flags & 0xFF == _OPAQUE else tuple(map(int, elements.numbers()))
        if not shape or min(shape) < 0:
            raise ValueError(f"a matrix has the shape {list(shape)}")
        name = bytes(elements.next()[1]).decode(errors="replace")
        return cls(flags, shape, name, elements.position)


def open_mat5(source: Source) -> Opened | None:
    """The workspace. Only the variables' headers are read until one is asked for."""
    file, start = source.file, source.start[:128]
    if start[124:] not in (b"\x00\x01IM", b"\x01\x00MI"):
        return None
    order, octave = "<" if start.endswith(b"IM") else ">", b"Octave" in start
    variables: dict[str, _Variable] = {}
    position, end = 128, os.fstat(file.fileno()).st_size
    while position < end:
        variable = _Variable(file, order, position, source.max_gib, octave=octave)
        if variable.header.name:  # MATLAB keeps its objects' state in a variable with no name.
            variables[variable.header.name] = variable
        position = variable.end()
        if position > end:
            raise ValueError(f"a variable ends at byte {position:,} of {end:,}")
    return Opened("MATLAB v5 to v7", group(variables, lambda name: variables[name].node()))


class _Variable:
    """A matrix at the top of the file, compressed or not."""

    def __init__(
        self, file: BufferedReader, order: str, position: int, max_gib: float, *, octave: bool
    ) -> None:
        self.file, self.order, self.position, self.max_gib = file, order, position, max_gib
        file.seek(position)
        self.code, self.size = struct.unpack(order + "II", file.read(8))
        if self.code not in (_MATRIX, _COMPRESSED):
            raise ValueError(f"no variable begins at byte {position:,}")
        start = self._read(_HEADER_BYTES)
        self.declared = struct.unpack_from(order + "II", start)[1]
        self.header = _Header.parse(start[8:], order)
        self.mend = octave and self.header.kind in (_CELL, _STRUCT, _TEXT)

    def end(self) -> int:
        """Where the next variable begins."""
        overstated = self.mend and self.code == _MATRIX
        return self.position + 8 + (len(self.body()) if overstated else self.size)

    def node(self) -> Node:
        """What it holds. A large array is read as a stream, so that some of it can be taken."""
        header = self.header
        if header.numeric and self.declared > _HEADER_BYTES:
            return _array(header, self._parts)
        return _node(header, self.body, self.order)

    def body(self) -> memoryview:
        """The matrix's elements."""
        check_limit(f"{printable(self.header.name)}, unpacked,", self.declared, self.max_gib)
        # Asking for more than there should be takes zlib on to its checksum.
        data = self._read(8 + self.declared + 1)
        if len(data) > 8 + self.declared:
            raise ValueError(f"{self.header.name} is longer than it declares")
        return data[8 : _mend_lengths(data, self.order, 0) if self.mend else None]

    def _parts(self, index: Index) -> Iterator[NDArray]:
        """Some of the real part, and then of any imaginary part."""
        header, stream = self.header, self._stream()
        skip(stream, 8 + header.length)
        left, padding = self.declared - header.length, 0
        for _ in range(header.parts):
            skip(stream, padding)
            code, size = struct.unpack(self.order + "II", exactly(stream, 8))
            dtype = _stored_type(code, self.order)
            left, padding = left - padding - 8 - size, -size % 8
            if left < 0 or size != math.prod(header.shape) * dtype.itemsize:
                raise ValueError(f"{header.name} does not hold the numbers that it declares")
            yield read_part(stream, header.shape, dtype, index, by_column=True)
        if self.code == _COMPRESSED and len(stream.read(min(left, BLOCK_BYTES) + 1)) > left:
            raise ValueError(f"{header.name} is longer than it declares")

    def _stream(self) -> Stream:
        """The matrix element, its code and length included."""
        packed = self.code == _COMPRESSED
        self.file.seek(self.position + 8 * packed)
        return _Inflated(self.file, self.size) if packed else self.file

    def _read(self, most: int) -> memoryview:
        """Up to ``most`` bytes of the matrix element."""
        stream, data = self._stream(), bytearray()
        most = most if self.code == _COMPRESSED else min(most, 8 + self.size)
        while block := stream.read(min(most - len(data), BLOCK_BYTES)):
            data += block
        return memoryview(data)


class _Inflated:
    """What the next ``size`` bytes of a file unpack to."""

    def __init__(self, file: BufferedReader, size: int) -> None:
        self.file, self.left, self.zlib = file, size, zlib.decompressobj()

    def read(self, size: int) -> bytes:
        data = b""
        while len(data) < size and not self.zlib.eof:
            packed = self.zlib.unconsumed_tail
            if not packed:
                packed = self.file.read(min(self.left, max(size, _HEADER_BYTES)))
                self.left -= len(packed)
            block = self.zlib.decompress(packed, size - len(data))
            if not packed and not block:
                break
            data += block
        return data


def _mend_lengths(data: memoryview, order: str, position: int) -> int:
    """Correct the length of the matrix here and of those in it, and return where it ends.

    Octave overstates the length of a short text of several rows, and of all that holds one.
    """
    start, declared = position + 8, struct.unpack_from(order + "II", data, position)[1]
    header = _Header.parse(data[start:], order) if declared else None
    if header is None or header.kind not in (_CELL, _STRUCT, _TEXT):
        return start + declared
    elements = _Elements(data, order, start + header.length)
    children = math.prod(header.shape)
    if header.kind == _STRUCT:
        children *= len(elements.field_names())
    elif header.kind == _TEXT:
        elements.next()
        children = 0
    end = elements.position
    for _ in range(children):
        end = _mend_lengths(data, order, end)
    struct.pack_into(order + "I", data, position + 4, end - start)
    return end


def _child(data: memoryview, order: str) -> Node:
    if not len(data):
        return empty(matlab=True)
    return _node(_Header.parse(data, order), lambda: data, order)


def _node(header: _Header, body: Callable[[], memoryview], order: str) -> Node:
    kind, shape = header.kind, header.shape

    def parts(index: Index) -> Iterator[NDArray]:
        elements = _Elements(body(), order, header.length)
        for _ in range(header.parts):
            yield cut(elements.numbers().reshape(shape, order="F"), index)

    if header.numeric:
        return _array(header, parts)
    if header.flags & _LOGICAL_FLAG:
        return Other("true or false")
    if kind not in (_CELL, _STRUCT):
        others = {_TEXT: Other("text"), _SPARSE: SPARSE, _FUNCTION: Other("a function handle")}
        return others.get(kind, OBJECT)
    count = math.prod(shape)
    if count > MAX_CELLS:
        return Other(f"{count:,} cells, past the limit of {MAX_CELLS:,}", opaque=True)
    elements = _Elements(body(), order, header.length)

    def flat(index: tuple[int, ...]) -> int:
        return int(np.ravel_multi_index(index, shape, order="F"))

    if kind == _CELL:
        cells = elements.matrices(count)
        return Cells(shape, lambda index: _child(cells[flat(index)], order), "{}")

    names = elements.field_names()
    column = {name: at for at, name in enumerate(names)}
    values = elements.matrices(count * len(names))

    def record(row: int) -> Group:
        return group(column, lambda name: _child(values[row * len(names) + column[name]], order))

    return record(0) if count == 1 else Cells(shape, lambda index: record(flat(index)), "()")


def _array(header: _Header, parts: Callable[[Index], Iterator[NDArray]]) -> Array:
    # The class is the type that MATLAB shows. Whole numbers are often stored in a narrower one.
    real = np.dtype(_NUMERIC[header.kind])
    dtype = complex_type([real]) if header.parts == 2 else real

    def load(index: Index) -> NDArray:
        first, *rest = parts(index)
        return from_parts(first, rest[0], dtype) if rest else first.astype(dtype, copy=False)

    return Array(header.shape, dtype, load, matlab=True)
