"""One tree for what any format holds. A node knows its shape before its numbers are read."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...support.checks import TooLargeError

MAX_CELLS = 1_000_000


class FileError(ValueError):
    """A file cannot be read as was asked. The message is written for the user."""


@dataclass(frozen=True)
class Array:
    """Numbers, with the axes in the order that the program which saved them shows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], NDArray]
    matlab: bool = False


@dataclass(frozen=True)
class Cells:
    """A cell array ``{}`` or struct array ``()``, counted from 1, or a list ``[]``, from 0."""

    shape: tuple[int, ...]
    item: Callable[[tuple[int, ...]], "Node"]
    brackets: str

    @property
    def first(self) -> int:
        """The number of the first item."""
        return 0 if self.brackets == "[]" else 1

    def label(self, index: tuple[int, ...]) -> str:
        """How its own language writes this index."""
        numbers = [max(index)] if math.prod(self.shape) == max(self.shape) else index
        return self.brackets[0] + ",".join(str(n + self.first) for n in numbers) + self.brackets[1]


@dataclass(frozen=True)
class Group:
    """A workspace, struct, dict or HDF5 group."""

    fields: dict[str, Callable[[], "Node"]]
    separator: str = "."


@dataclass(frozen=True)
class Other:
    """Something that is not read, in words. ``opaque`` if channels might be inside it."""

    what: str
    opaque: bool = False


Node = Array | Cells | Group | Other

SPARSE = Other("a sparse matrix (save it as a full one)", opaque=True)


def group(keys: Iterable[Any], child: Callable[[Any], Node], separator: str = ".") -> Group:
    """A group whose children are opened on demand, under names that are safe to print."""
    fields: dict[str, Callable[[], Node]] = {}
    for key in keys:
        name = printable(str(key)) or "_"
        while name in fields:
            name += "_"
        fields[name] = lambda key=key: child(key)  # type: ignore[misc]
    return Group(fields, separator)


def numbers(
    shape: Sequence[int], dtype: np.dtype, read: Callable[[], NDArray], *, matlab: bool = False
) -> Array | Other:
    """The node for an array of this type. A record of a real and an imaginary part is complex."""
    if any(size < 0 for size in shape):
        raise ValueError(f"an array has the shape {list(shape)}")
    if dtype.kind in "iufc":
        return Array(tuple(shape), dtype.newbyteorder("="), read, matlab)
    fields = {name.lower(): name for name in dtype.names or ()}
    for pair in (("real", "imag"), ("re", "im"), ("r", "i")):
        if set(fields) == set(pair) and all(dtype[name].kind in "iuf" for name in fields.values()):
            real, imaginary = (fields[name] for name in pair)
            joined = complex_type([dtype[real], dtype[imaginary]])

            def read_parts() -> NDArray:
                record = read()
                return from_parts(record[real], record[imaginary], joined)  # noqa: B023

            return Array(tuple(shape), joined, read_parts, matlab)
    if dtype.kind in "SUb":
        return Other("true or false" if dtype.kind == "b" else "text")
    return Other(f"values of type {printable(str(dtype))[:60]}", opaque=True)


def complex_type(dtypes: Iterable[np.dtype]) -> np.dtype:
    """Single precision if all of these are, and double otherwise."""
    single = all(dtype.name in ("float16", "float32", "complex64") for dtype in set(dtypes))
    return np.dtype(np.complex64 if single else np.complex128)


def from_parts(real: NDArray, imaginary: NDArray, dtype: np.dtype) -> NDArray:
    """Complex numbers, without the arithmetic that would turn an infinite part into NaN."""
    values = np.empty_like(real, dtype)
    values.real, values.imag = real, imaginary
    return values


def check_limit(what: str, size: int, max_gib: float) -> None:
    """Refuse to read ``size`` bytes, if that is past the limit."""
    if size > max_gib * 2**30:
        gib = min(size, 10**300) / 2**30
        raise TooLargeError(
            f"{what} would take {gib:.3g} GiB, and the limit is {max_gib:g} GiB: "
            "save fewer samples or users, or raise max_gib (--max_gib)"
        )


def printable(text: str) -> str:
    """``text`` with line breaks, terminal codes and the like written as escapes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shape_text(shape: Sequence[int]) -> str:
    """Such as ``1 x 8 x 4``."""
    return " x ".join(map(str, shape)) or "scalar"


def brief_list(items: Sequence[str], most: int = 12) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
