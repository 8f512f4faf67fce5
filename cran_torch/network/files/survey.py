"""List what a file holds, from its headers."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...support.checks import TooLargeError
from .nodes import Array, Cells, FileError, Group, Node, Other, brief_list, shape_text

MAX_ENTRIES = 500
_MORE = "..."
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
    """

    name: str
    text: str
    size: int = 0
    complex: bool = False
    opaque: bool = False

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
        listed[-1] = Entry(_MORE, f"more, past the first {MAX_ENTRIES}", opaque=True)
    return listed


def only_variable(root: Group, besides: str | None = None) -> str:
    """The name of the one thing that can be the channel. Scalars count only if there is no more."""
    entries = [entry for entry in survey(root) if besides not in (entry.name, entry.stem)]
    possible = [entry for entry in entries if entry.size > 1 or entry.opaque]
    possible = possible or [entry for entry in entries if entry.size]
    if len(possible) == 1 and possible[0].name != _MORE:
        return possible[0].name
    ranked = likeliest(possible or entries)
    listed = brief_list([f"{entry.name} ({entry.text})" for entry in ranked])
    if not possible:
        raise FileError(f"expected an array of numbers, but the file holds {listed or 'nothing'}")
    raise FileError(
        f"the channel could be any of {listed}. Say which with variable (--variable); "
        "cran inspect lists them all"
    )


def likeliest(entries: list[Entry]) -> list[Entry]:
    """Complex arrays first, and among them the largest."""
    return sorted(entries, key=lambda entry: (entry.complex, entry.size), reverse=True)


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
    size = max(math.prod(array.shape) for array in arrays)
    text = f"{brief_list(shapes, 4)} {types}" if size else "empty"
    if grid:
        text = f"{' of '.join(map(shape_text, grid))} cells: {text}"
    elif values and 0 < size <= _SHOWN_VALUES and size == max(arrays[0].shape, default=1):
        text += " = " + " ".join(f"{value:.6g}" for value in arrays[0].read().ravel().tolist())
    size *= math.prod(math.prod(shape) for shape in grid)
    return Entry(name, text, size, any(array.dtype.kind == "c" for array in arrays))
