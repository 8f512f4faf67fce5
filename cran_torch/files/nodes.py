"""One tree for what any format holds. A node knows its shape before its numbers are read."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.checks import TooLargeError

MAX_CELLS = 1_000_000

#: The positions to read along each axis, rising: a range or a list.
Index = tuple[Sequence[int], ...]


class FileError(ValueError):
    """A file cannot be read as was asked. The message is written for the user."""


@dataclass(frozen=True)
class Array:
    """Numbers, with the axes in the order that the program which saved them shows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[Index], NDArray]
    matlab: bool = False

    def read(self) -> NDArray:
        """All of them."""
        return self.load(tuple(map(range, self.shape)))

    def take(self, picks: Sequence[int | Sequence[int]]) -> "Array":
        """The positions along each axis, in any order. A bare number also removes its axis."""
        shape = tuple(len(pick) for pick in picks if not isinstance(pick, int))

        def load(index: Index) -> NDArray:
            kept = iter(index)
            wanted = [[p] if isinstance(p, int) else _among(p, next(kept)) for p in picks]
            rising = [p if isinstance(p, range) and p.step > 0 else sorted(set(p)) for p in wanted]
            order = [
                range(len(given)) if given == read else np.searchsorted(read, given).tolist()
                for given, read in zip(wanted, rising, strict=True)
            ]
            return cut(self.load(tuple(rising)), order).reshape([len(p) for p in index])

        return Array(shape, self.dtype, load, self.matlab)


def _among(positions: Sequence[int], chosen: Sequence[int]) -> Sequence[int]:
    if isinstance(chosen, range):
        return positions[as_slice(chosen)]
    return [positions[at] for at in chosen]


def as_slice(positions: Sequence[int]) -> Any:
    """A rising range as a slice, which copies nothing. A list stays one."""
    if isinstance(positions, range):
        return slice(positions.start, positions.stop, positions.step)
    return positions


def cut(values: Any, index: Sequence[Sequence[int]]) -> Any:
    """Part of an array or tensor that is at hand."""
    values = values[(*(as_slice(p) if isinstance(p, range) else slice(None) for p in index), ...)]
    for axis, positions in enumerate(index):
        if not isinstance(positions, range):
            values = values[(slice(None),) * axis + (positions,)]
    return values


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
OBJECT = Other("a MATLAB object (save its numbers as a plain array)", opaque=True)


def empty(*, matlab: bool) -> Array:
    """An array of no numbers."""
    return Array((0, 0), np.dtype(float), lambda _: np.zeros((0, 0)), matlab)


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
    shape: Sequence[int], dtype: np.dtype, load: Callable[[Index], NDArray], *, matlab: bool = False
) -> Array | Other:
    """The node for an array of this type. A record of a real and an imaginary part is complex."""
    if any(size < 0 for size in shape):
        raise ValueError(f"an array has the shape {list(shape)}")
    if dtype.kind in "iufc":
        return Array(tuple(shape), dtype.newbyteorder("="), load, matlab)
    fields = {name.lower(): name for name in dtype.names or ()}
    for pair in (("real", "imag"), ("re", "im"), ("r", "i")):
        if set(fields) == set(pair) and all(dtype[name].kind in "iuf" for name in fields.values()):
            real, imaginary = (fields[name] for name in pair)
            joined = complex_type([dtype[real], dtype[imaginary]])

            def load_parts(index: Index) -> NDArray:
                record = load(index)
                return from_parts(record[real], record[imaginary], joined)  # noqa: B023

            return Array(tuple(shape), joined, load_parts, matlab)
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


def check_limit(
    what: str, size: int, max_gib: float, remedy: str = "save fewer samples or users"
) -> None:
    """Refuse to read ``size`` bytes, if that is past the limit."""
    if size > max_gib * 2**30:
        gib = min(size, 10**300) / 2**30
        raise TooLargeError(
            f"{what} would take {gib:.3g} GiB, and the limit is {max_gib:g} GiB: "
            f"{remedy}, or raise max_gib (--max_gib)"
        )


def printable(text: str) -> str:
    """``text`` with line breaks, terminal codes and the like written as escapes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shape_text(shape: Sequence[int]) -> str:
    """Such as ``1 x 8 x 4``."""
    return " x ".join(map(str, shape)) or "scalar"


def brief_list(items: Sequence[str], most: int = 12, separator: str = ", ") -> str:
    """The first few, and how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return separator.join(items[:most]) + more
