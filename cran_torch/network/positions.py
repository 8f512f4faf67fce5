"""Users' own positions, as arrays or as the CSV files that spreadsheets save."""

import csv
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support import tables
from ..support.checks import as_real, require
from ..support.tables import Row

# Degrees of a city, or kilometres of a campus, span less than this. No layout in metres does.
_LEAST_SPAN_M = 5.0
_METRES = {"m", "meter", "meters", "metre", "metres"}
_OTHER_UNITS = re.compile(r"[kcm]m|(kilo|centi|milli)met\w+|ft|feet|foot|mi|miles?|yd|deg\w*|°|px")
_AXES = {"x": {"x", "east", "easting"}, "y": {"y", "north", "northing"}}
_DEGREES = {"lat", "latitude", "lon", "long", "lng", "longitude"}
_HEIGHTS = {"z", "height", "altitude", "elevation"}


def positions(name: str, value: Any) -> NDArray:
    """``[n, 2]`` in metres, from an array or a CSV file's path. ``name`` is the argument's."""
    if isinstance(value, str | os.PathLike):
        try:
            return _read(Path(value).expanduser())
        except (OSError, ValueError, csv.Error) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise ValueError(f"{name}: {value}: {cause}") from None
    points = as_real(name, value).double()
    if points.ndim != 2 or points.shape[1] != 2 or not len(points):
        raise ValueError(
            f"{name}: expected rows of x and y in metres, of shape [n, 2], or a CSV file's path, "
            f"got shape {list(points.shape)}"
        )
    require(name, points, points.isfinite(), "finite numbers")
    return points.numpy(force=True)


def _read(path: Path) -> NDArray:
    delimiter, rows = tables.split(tables.decode(path.read_bytes()), _is_data, _named_columns)
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise ValueError("expected rows of x and y in metres, but no line holds two numbers")
    heading = next((i for i in reversed(range(start)) if _named_columns(rows[i][1])), None)
    above = " ".join(cell for _, cells in rows[:start] for cell in cells)
    if heading is None:
        _check_units(above)
        columns, body = _unnamed_columns(rows, start), rows[start:]
    else:
        header, body = rows[heading][1], rows[heading + 1 :]
        columns = _named_columns(header)
        if body[0] is not rows[start] and not any(map(_is_number, body[0][1])):
            # A row of units, under the names.
            header = [" ".join(pair) for pair in zip(header, body.pop(0)[1], strict=True)]
        _check_header(path, header, columns, body)
        above = " ".join(header[column] for column in columns)
    for line, cells in body:
        if any(re.fullmatch(r"(grand |sub)?totals?:?|sum|mean|average", c.lower()) for c in cells):
            raise ValueError(f"line {line} is a total or a mean, not a position: delete it")
    points = tables.numbers(
        [(line, [_bare(cells[c]) for c in columns]) for line, cells in body], delimiter
    )
    span = np.ptp(points, axis=0).max()
    if 0 < span < _LEAST_SPAN_M and not _words(above) & _METRES:
        raise ValueError(
            f"the positions span only {span:.3g}, as degrees or kilometres would: convert them to "
            "metres, or head the columns x_m and y_m if they are metres"
        )
    return points


def _named_columns(cells: list[str]) -> list[int]:
    """The columns headed x and y, or none."""
    found = [[i for i, cell in enumerate(cells) if _words(cell) & _AXES[axis]] for axis in "xy"]
    if not all(found) or found[0] == found[1]:
        return []
    return [*found[0], *found[1]]


def _unnamed_columns(rows: list[Row], start: int) -> list[int]:
    """The only two columns of numbers."""
    width = len(rows[start][1])
    columns = [c for c in range(width) if any(_is_number(cells[c]) for _, cells in rows[start:])]
    if len(columns) != 2:
        raise ValueError(
            f"expected two columns of numbers, got {len(columns)}: put one position on each line, "
            "or head two columns x and y"
        )
    for line, cells in rows[:start]:
        if any(_is_number(cells[column]) for column in columns):
            raise ValueError(f"line {line}: expected two numbers, x and y")
    if start and all(rows[start - 1][1][column] for column in columns):
        names = " and ".join(repr(rows[start - 1][1][column]) for column in columns)
        # MATLAB heads unnamed columns Var1 and Var2.
        if not re.fullmatch(r"'(\w*)1' and '(\1)2'", names):
            raise ValueError(f"cannot tell whether {names} are x and y: head the columns x and y")
    return columns


def _check_header(path: Path, header: list[str], columns: list[int], body: list[Row]) -> None:
    if len(columns) > 2:
        names = ", ".join(repr(header[column]) for column in columns)
        raise ValueError(f"expected one column x and one y, got {names}: rename the others")
    for column in columns:
        _check_units(header[column])
    last = max(i for i, cell in enumerate(header) if cell)
    for line, cells in body:
        if any(map(_is_number, cells[last + 1 :])):
            raise ValueError(
                f"line {line} has more numbers than the header has names: name every column, "
                "and write 12.5 for 12,5 if commas part the columns"
            )
    for cell in header:
        if _words(cell) & _HEIGHTS and header.index(cell) not in columns:
            note = f"{path}: column {cell!r} is not read; every AP is height_m above every user"
            warnings.warn(note, stacklevel=2)


def _check_units(text: str) -> None:
    for word in sorted(_words(text)):
        if word in _DEGREES or _OTHER_UNITS.fullmatch(word):
            raise ValueError(
                f"expected x and y in metres, but the header says {word!r}: convert them to metres"
            )


def _bare(cell: str) -> str:
    return re.sub(r"(?<=[\d .])[mM]$", "", cell)


def _is_number(cell: str) -> bool:
    return tables.is_number(_bare(cell))


def _is_data(cells: list[str]) -> bool:
    return sum(map(_is_number, cells)) >= 2


def _words(text: str) -> set[str]:
    return set(tables.words(text))
