"""List what a file holds, from its headers."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..support.checks import TooLargeError
from .nodes import Array, Cells, FileError, Group, Node, Other, brief_list, shape_text

MAX_ENTRIES = 500
MORE = "..."
_MAX_DEPTH = 12
_SAMPLED_CELLS = 16
_SHOWN_VALUES = 8


@dataclass(frozen=True)
class Entry:
    """One line of the list. Cells that are alike share a line, named with a colon.

    Attributes:
        name: What ``variable`` calls it.
        text: Its shape and type, in words.
        size: About how many numbers it has.
        complex: Whether any of them are complex.
        opaque: Whether channels might hide in it unseen.
        shape: That of its cells, and then of its largest array.
        count: Its value, if it was read and is one whole number above 0.
    """

    name: str
    text: str
    size: int = 0
    complex: bool = False
    opaque: bool = False
    shape: tuple[int, ...] = ()
    count: int | None = None

    @property
    def field(self) -> str:
        """The last part of the name, or the last two if it only says which part this is."""
        parts = re.findall(r"[^./{}()\[\]]*[^\W\d][^./{}()\[\]]*", self.name.split(",")[0]) or [""]
        return "_".join(parts[-2:]) if parts[-1].lower() in ("r", "re", "real") else parts[-1]

    @property
    def stem(self) -> str:
        """The name without a last index that takes all cells."""
        return re.sub(r"([{(\[]:[})\]])+$", "", self.name)


def survey(root: Group, *, values: bool = False) -> list[Entry]:
    """The file's variables, with structs and groups opened. ``values`` shows the smallest ones."""
    entries = (
        entry
        for name, opener in root.fields.items()
        for entry in _entries(name, [opener], (), 0, values)
    )
    listed = list(islice(entries, MAX_ENTRIES + 1))
    if len(listed) > MAX_ENTRIES:
        listed[-1] = Entry(MORE, f"more, past the first {MAX_ENTRIES}", opaque=True)
    return listed


def _entries(
    name: str,
    openers: list[Callable[[], Node]],
    grid: tuple[tuple[int, ...], ...],
    depth: int,
    values: bool,
) -> Iterator[Entry]:
    """The lines for one node, or for a sample of the nodes in a grid of cells."""
    if depth > _MAX_DEPTH:
        yield Entry(name, "nested too deep to list", opaque=True)
        return
    try:
        nodes = [opener() for opener in openers]
    except TooLargeError as error:
        yield Entry(name, str(error), opaque=True)
        return
    first = nodes[0]
    if len({_kind(node) for node in nodes}) > 1:
        yield Entry(name, "cells of different kinds: pick one by its index", opaque=True)
    elif isinstance(first, Other):
        yield Entry(name, first.what, opaque=first.opaque)
    elif isinstance(first, Array):
        yield _arrays(name, [node for node in nodes if isinstance(node, Array)], grid, values)
    elif not (first.fields if isinstance(first, Group) else math.prod(first.shape)):
        yield Entry(name, "empty")
    elif isinstance(first, Group):
        for field in first.fields:
            inner = [node.fields[field] for node in nodes if isinstance(node, Group)]
            yield from _entries(name + first.separator + field, inner, grid, depth + 1, values)
    else:
        yield from _cells(name, first, grid, depth + 1, values)


def _cells(
    name: str, cells: Cells, grid: tuple[tuple[int, ...], ...], depth: int, values: bool
) -> Iterator[Entry]:
    items = {index: cells.item(index) for index in islice(np.ndindex(cells.shape), _SAMPLED_CELLS)}

    def opener(node: Node) -> Callable[[], Node]:
        return lambda: node

    if len({_kind(node) for node in items.values()}) == 1:
        name += f"{cells.brackets[0]}:{cells.brackets[1]}"
        openers = [opener(node) for node in items.values()]
        yield from _entries(name, openers, (*grid, cells.shape), depth, values)
        return
    for index, node in items.items():
        yield from _entries(name + cells.label(index), [opener(node)], grid, depth, values)
    if (more := math.prod(cells.shape) - len(items)) > 0:
        yield Entry(name, f"{more:,} more cells", opaque=True)


def _kind(node: Node) -> object:
    if isinstance(node, Group):
        return frozenset(node.fields)
    return node if isinstance(node, Other) else type(node)


def _arrays(
    name: str, arrays: list[Array], grid: tuple[tuple[int, ...], ...], values: bool
) -> Entry:
    shapes = list(dict.fromkeys(shape_text(array.shape) for array in arrays))
    types = "/".join(dict.fromkeys(array.dtype.name for array in arrays))
    shape = max((array.shape for array in arrays), key=math.prod)
    size, count = math.prod(shape), None
    text = f"{brief_list(shapes, 4)} {types}" if size else "empty"
    if grid:
        text = f"{' of '.join(map(shape_text, grid))} cells: {text}"
    elif values and 0 < size <= _SHOWN_VALUES and size == max(shape, default=1):
        with suppress(FileError):  # Whoever takes it as the channel is told why not.
            first, *rest = shown = arrays[0].read().ravel().tolist()
            text += " = " + " ".join(f"{value:.6g}" for value in shown)
            whole = not rest and not first.imag and 0 < first.real < 1e9 and first.real % 1 == 0
            count = int(first.real) if whole else None
    shape = (*(length for level in grid for length in level), *shape)
    is_complex = any(array.dtype.kind == "c" for array in arrays)
    return Entry(name, text, math.prod(shape), is_complex, shape=shape, count=count)
