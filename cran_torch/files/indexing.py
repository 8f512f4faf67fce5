"""Indices as a file's own language writes them: ``(1:10,:,[1 3])`` or ``[:10, ..., [0, 2]]``."""

import math
import re
from collections.abc import Sequence

from .nodes import MAX_CELLS, FileError

#: The positions taken along each axis, counted from 0. A bare number also removes its axis.
Picks = tuple[int | Sequence[int], ...]

_SUM = r"[+-]?(?:end|[0-9]{1,18})(?:[+-](?:end|[0-9]{1,18}))*"
_WHOLE = r"[+-]?[0-9]{1,18}"


def parse_index(name: str, inside: str, shape: tuple[int, ...], *, matlab: bool) -> Picks:
    """What the text between the brackets takes from something of this shape."""
    terms = [term.strip() for term in re.split(r",(?![^\[\]]*\])", inside)]
    terms = _matlab_terms(terms, shape) if matlab else _python_terms(name, terms, shape)
    if len(terms) != len(shape):
        raise FileError(
            f"variable: expected an index for each of the {len(shape)} axes of {name}, as in "
            f"{example(name, shape, matlab=matlab)}, got {inside!r}"
        )
    picks: list[int | Sequence[int]] = []
    for term, size in zip(terms, shape, strict=True):
        pick = _matlab_pick(term, size) if matlab else _python_pick(term, size)
        positions = [pick] if isinstance(pick, int) else pick
        ends = [*positions[:1], *positions[-1:]] if isinstance(pick, range) else positions
        if not ends or not 0 <= min(ends) <= max(ends) < size:
            raise FileError(
                f"variable: expected an index of {name} from {int(matlab)} to {size - 1 + matlab} "
                f"on axis {len(picks) + matlab}, or a range or list of some, as in "
                f"{example(name, shape, matlab=matlab)}, got {term!r}"
            )
        picks.append(pick)
    return tuple(picks)


def example(
    name: str, shape: Sequence[int], *, matlab: bool, axis: int | None = None, count: int = 10
) -> str:
    """How to take the first ``count`` along an axis, by default the longest."""
    if not shape:
        return name
    axis = shape.index(max(shape)) if axis is None else axis
    terms = [":"] * (len(shape) if matlab else axis + 1)
    terms[axis] = f"{int(matlab)}:{min(count, shape[axis])}"
    return f"{name}({','.join(terms)})" if matlab else f"{name}[{','.join(terms)}]"


def _matlab_terms(terms: list[str], shape: tuple[int, ...]) -> list[str]:
    if len(terms) == 1 and math.prod(shape) == max(shape):  # One index counts along a vector.
        along = shape.index(max(shape))
        return [terms[0] if axis == along else ":" for axis in range(len(shape))]
    while len(terms) > len(shape) and terms[-1] in (":", "1", "end"):
        terms = terms[:-1]
    return terms


def _matlab_pick(term: str, size: int) -> int | Sequence[int]:
    if term == ":":
        return range(size)
    if not (term.startswith("[") and term.endswith("]")):
        return _matlab_range(re.sub(r"\s*([:+-])\s*", r"\1", term), size)
    # In a list, a sign that has a space only before it begins a new item.
    items = re.sub(r"\s*(:)\s*|\s*([+-])\s+", r"\1\2", term[1:-1])
    picks = [_matlab_range(item, size) for item in re.findall(r"[^\s,;]+", items)]
    parts = [[pick] if isinstance(pick, int) else pick for pick in picks]
    if not all(parts) or sum(map(len, parts)) > MAX_CELLS:
        return ()
    return [position for part in parts for position in part]


def _matlab_range(text: str, size: int) -> int | range:
    """``k``, ``first:last`` or ``first:step:last``. Anything else is an empty range."""
    if not re.fullmatch(rf"{_SUM}(:{_SUM}){{0,2}}", text):
        return range(0)
    first, *rest = (
        sum(map(int, re.findall(_WHOLE, part.replace("end", str(size)))))
        for part in text.split(":")
    )
    if not rest:
        return first - 1
    step, last = rest if len(rest) == 2 else (1, rest[0])
    return range(first - 1, last - 1 + (1 if step > 0 else -1), step) if step else range(0)


def _python_terms(name: str, terms: list[str], shape: tuple[int, ...]) -> list[str]:
    terms = terms[:-1] if len(terms) > 1 and not terms[-1] else terms
    lists = sum(term.startswith("[") for term in terms)
    single = [at for at, term in enumerate(terms) if ":" not in term and term != "..."]
    if lists > 1 or (lists and single[-1:] and single[-1] - single[0] >= len(single)):
        raise FileError(
            "variable: NumPy would pair these indices, and move their axis. Give a list brackets "
            f"of its own, as in {name}[[0,2]][:,[1,3]]"
        )
    at = terms.index("...") if "..." in terms else len(terms)
    rest = terms[at + 1 :]
    return [*terms[:at], *[":"] * (len(shape) - at - len(rest)), *rest]


def _python_pick(term: str, size: int) -> int | Sequence[int]:
    """A number, a slice or a list. Anything else is empty."""
    term = re.sub(r"\s*([\[\]:,])\s*", r"\1", term)
    found = [int(number) for number in re.findall(_WHOLE, term)]
    positions = [number + size * (number < 0) for number in found]
    if re.fullmatch(_WHOLE, term):
        return positions[0]
    if re.fullmatch(rf"\[{_WHOLE}(,{_WHOLE})*,?\]", term):
        return positions
    if re.fullmatch(rf"({_WHOLE})?(:({_WHOLE})?){{1,2}}", term):
        part = slice(*(int(number) if number else None for number in term.split(":")))
        return range(size)[part] if part.step != 0 else ()
    return ()
