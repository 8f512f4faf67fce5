"""What ``variable`` names: ``H``, ``run.H``, ``H{2}``, ``H{:}.h``, ``H(1:4,:)`` or ``a,b``."""

import difflib
import math
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import product, zip_longest

import numpy as np

from .indexing import Picks, example, parse_index
from .nodes import MAX_CELLS, Array, Cells, FileError, Group, Node, Other, brief_list, shape_text

# Brackets of any kind, which may hold lists in square ones.
_INDEX = re.compile(r"[{(\[](?:[^{}()\[\]]|\[[^{}()\[\]]*\])*[})\]]")
_MAX_LEVELS = 8


@dataclass(frozen=True)
class Selection:
    """One array, or a grid of them that is still to be joined.

    Attributes:
        name: What was asked for.
        levels: The shape of each cell array or list on the way, the outermost first.
        pieces: Each array with its own name, with the grid's last axis fastest.
    """

    name: str
    levels: tuple[tuple[int, ...], ...]
    pieces: list[tuple[str, Array]]

    @property
    def grid(self) -> tuple[int, ...]:
        """The lengths of all the levels' axes."""
        return tuple(size for level in self.levels for size in level)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape that holds each of the arrays."""
        shapes = {array.shape for _, array in self.pieces}
        return tuple(map(max, zip_longest(*shapes, fillvalue=1)))

    @property
    def matlab(self) -> bool:
        """Whether the arrays are MATLAB's."""
        return self.pieces[0][1].matlab

    def describe(self) -> str:
        """The shapes, in words."""
        shapes = list(dict.fromkeys(shape_text(array.shape) for _, array in self.pieces))
        if not self.levels:
            return shapes[0]
        grid = " of ".join(map(shape_text, self.levels))
        return f"{grid} arrays of {brief_list(shapes, 4)}"


def select(root: Group, variable: str) -> Selection:
    """The arrays that ``variable`` names. Naming a cell array takes all of its cells."""
    variable = variable if variable in root.fields else variable.strip()
    parts, rest = [], "," + variable
    while rest:
        text = rest[1:] if rest[1:] in root.fields else rest[1:].lstrip(" /")
        name, rest = _field(root, text, "")
        part, rest = _follow([(name, root.fields[name]())], rest)
        parts.append(part)
    if len(parts) == 1:
        return Selection(variable, parts[0].levels, parts[0].pieces)
    if len({part.levels for part in parts}) > 1:
        raise FileError(f"variable: expected the parts of {variable!r} to have equally many cells")
    pieces = [piece for part in parts for piece in part.pieces]
    return Selection(variable, ((len(parts),), *parts[0].levels), pieces)


def _follow(found: list[tuple[str, Node]], rest: str) -> tuple[Selection, str]:
    """Take the steps in ``rest``, up to a comma, from each of the nodes found so far."""
    levels: list[tuple[int, ...]] = []
    while True:
        ended = not rest or rest[0] == ","
        if ended and not isinstance(found[0][1], Cells):
            return Selection("", tuple(levels), [(n, _array(n, node)) for n, node in found]), rest
        if ended or (index := _INDEX.match(rest)):
            text, rest = ("[:]", rest) if ended or not index else (index[0], rest[index.end() :])
            found, shape = _pick_all(found, text)
            levels += [shape] if shape else []
            if len(levels) > _MAX_LEVELS:
                raise FileError(f"variable: cells are nested more than {_MAX_LEVELS} deep")
        elif rest[0] in "./":
            found, rest = _enter_all(found, rest[1:])
        else:
            raise FileError(f"variable: expected .field or an index in brackets, got {rest!r}")


def _enter_all(found: list[tuple[str, Node]], text: str) -> tuple[list[tuple[str, Node]], str]:
    entered, rest = [], ""
    for name, node in found:
        if isinstance(node, Cells):
            every = f"{name}{node.brackets[0]}:{node.brackets[1]}.{text}"
            raise FileError(f"variable: {name} has several items: write {every!r}, or pick one")
        if not isinstance(node, Group):
            raise FileError(f"variable: {name} is {_what(node)}, and has no field {text!r}")
        field, rest = _field(node, text, name)
        entered.append((name + node.separator + field, node.fields[field]()))
    return entered, rest


def _field(node: Group, text: str, owner: str) -> tuple[str, str]:
    """The longest field name that ``text`` begins with, since names may hold any character."""
    for end in range(len(text), 0, -1):
        if text[end : end + 1] in "./,{([" and text[:end] in node.fields:
            return text[:end], text[end:]
    wanted = re.split(r"[./,{(\[]", text)[0]
    lowered = {name.lower(): name for name in node.fields}
    near = difflib.get_close_matches(wanted.lower(), lowered, 1)
    hint = f" Did you mean {lowered[near[0]]}?" if near else ""
    raise FileError(
        f"variable: {owner or 'the file'} has no {wanted!r}. "
        f"It holds {brief_list(list(node.fields), 40) or 'nothing'}.{hint}"
    )


def _pick_all(
    found: list[tuple[str, Node]], text: str
) -> tuple[list[tuple[str, Node]], tuple[int, ...]]:
    """Apply an index in its brackets to each node. The shape is that of the cells taken."""
    if not isinstance(found[0][1], Cells):
        return [(name + text, _slice(name, _array(name, node), text)) for name, node in found], ()
    picked: list[tuple[str, Node]] = []
    first: tuple[int, ...] | None = None
    for name, node in found:
        if not isinstance(node, Cells):
            raise FileError(f"variable: expected {name} to have cells, got {_what(node)}")
        shape, indices = _indices(name, node, text, MAX_CELLS // len(found))
        first = shape if first is None else first
        if shape != first:
            raise FileError(
                f"variable: expected {name} to have {shape_text(first)} cells like {found[0][0]}, "
                f"got {shape_text(shape)}"
            )
        picked += [(name + node.label(index), node.item(index)) for index in indices]
    return picked, first or ()


def _slice(name: str, array: Array, text: str) -> Array:
    if text[0] == "{":
        raise FileError(f"variable: {name} is {_what(array)}; only cell arrays take {{}}")
    _check_language(name, text, array.shape, matlab=array.matlab)
    picks: Picks = parse_index(name, text[1:-1], array.shape, matlab=array.matlab)
    if array.matlab:  # It keeps every axis, but for those of length 1 at the end.
        kept = [range(p, p + 1) if isinstance(p, int) else p for p in picks]
        rank = max([2, *(axis + 1 for axis, positions in enumerate(kept) if len(positions) > 1)])
        picks = (*kept[:rank], *(positions[0] for positions in kept[rank:]))
    return array.take(picks)


def _check_language(name: str, text: str, shape: tuple[int, ...], *, matlab: bool) -> None:
    """The two languages count differently, so the brackets must show that the user knows which."""
    if matlab == (text[0] == "["):
        language = "MATLAB, from 1" if matlab else "Python, from 0"
        raise FileError(
            f"variable: {name} is indexed as in {language}: write it like "
            f"{example(name, shape, matlab=matlab)}, not {name}{text}"
        )


def _indices(
    name: str, cells: Cells, text: str, most: int
) -> tuple[tuple[int, ...], list[tuple[int, ...]]]:
    """The shape that an index such as ``{2}``, ``{:}`` or ``{1:4,3}`` leaves, and its cells."""
    count, inside, matlab = math.prod(cells.shape), text[1:-1].strip(), cells.first == 1
    if not count:
        raise FileError(f"variable: {name} is empty")
    if re.search(r"[0-9]\s*:|:\s*[0-9-]|\[", inside):
        _check_language(name, text, cells.shape, matlab=matlab)
    # One index counts through all the cells, as MATLAB does: down the columns.
    linear = inside != ":" and "," not in re.sub(r"\[.*?\]", "", inside)
    linear = linear and (matlab or inside.isdigit())
    sizes = (count,) if linear else cells.shape
    every = ",".join(":" * len(sizes))
    try:
        picks = parse_index(name, every if inside == ":" else inside, sizes, matlab=matlab)
    except FileError:
        last = cells.label(tuple(size - 1 for size in cells.shape))
        raise FileError(
            f"variable: expected an index of {name} from {cells.label((0,) * len(cells.shape))} "
            f"to {last}, a range or list of some, or a colon for all, got {inside!r}"
        ) from None
    shape = tuple(len(pick) for pick in picks if not isinstance(pick, int))
    if math.prod(shape) > most:
        raise FileError(f"variable: expected at most {MAX_CELLS:,} cells in all: pick some of them")
    indices = list(product(*([pick] if isinstance(pick, int) else pick for pick in picks)))
    if linear:
        columns = np.unravel_index([at for (at,) in indices], cells.shape, order="F")
        indices = list(zip(*(column.tolist() for column in columns), strict=True))
    return shape, indices


def _array(name: str, node: Node) -> Array:
    if isinstance(node, Group):
        fields = brief_list([name + node.separator + field for field in node.fields])
        raise FileError(f"variable: {name} is {_what(node)}. Name one of them: {fields or 'none'}")
    if not isinstance(node, Array) or 0 in node.shape:
        cell = ". Pick a cell that has numbers with --variable" * name.endswith(("}", "]"))
        raise FileError(
            f"variable: expected {name} to be an array of numbers, got {_what(node)}{cell}"
        )
    return node


def _what(node: Node) -> str:
    if isinstance(node, Other):
        return node.what
    if isinstance(node, Array):
        return "an empty array" if 0 in node.shape else f"an array ({shape_text(node.shape)})"
    return "a group of variables" if isinstance(node, Group) else f"{shape_text(node.shape)} cells"
