"""Users' own positions, as arrays or as the CSV files that spreadsheets save."""

import csv
import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support import tables
from ..support.checks import as_real, require
from ..support.tables import Row, words
from . import units
from .units import ALTITUDES, HEIGHTS

# Degrees of a city, or kilometres of a campus, span less than this. No layout in metres does.
_LEAST_SPAN_M = 5.0
# Few masts are taller. Larger heights may be above sea level, in another unit, or no heights.
_TALLEST_M = 100.0
_X, _Y = {"x", "east", "easting"}, {"y", "north", "northing"}
_LON, _LAT = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
_FLOORS = {"floor", "storey", "story", "level"}
# What a column of the positions' own heights may say too. building_height and offset_z are others.
_QUALIFIERS = {"above", "agl", "antenna", "ap", "ground", "in", "mast", "mounting", "ue", "user"}


def positions(given: Mapping[str, Any]) -> dict[str, Any]:
    """Rows of x, y and perhaps a height in metres, from each argument's array or CSV file.

    Files in degrees share one origin. A tensor that needs gradients is returned as it is.
    """
    found, in_degrees = {}, {}
    for name, value in given.items():
        if not isinstance(value, str | os.PathLike):
            found[name], in_degrees[name] = _array(name, value), False
            continue
        try:
            found[name], in_degrees[name] = _read(Path(value).expanduser())
        except (OSError, ValueError, csv.Error) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise ValueError(f"{name}: {value}: {cause}") from None
    if any(in_degrees.values()):
        if not all(in_degrees.values()):
            raise ValueError(
                f"{' and '.join(given)}: one is in degrees and one is not, so they have no common "
                "origin; give both as files of lat and lon, or both as x and y"
            )
        plane = units.projected(np.concatenate([points[:, :2] for points in found.values()]))
        for points in found.values():
            points[:, :2], plane = plane[: len(points)], plane[len(points) :]
    return found


def _array(name: str, value: Any) -> Any:
    points = as_real(name, value)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points):
        raise ValueError(
            f"{name}: expected rows of x, y and perhaps z in metres, of shape [n, 2] or [n, 3], "
            f"or a CSV file's path, got shape {list(points.shape)}"
        )
    require(name, points, points.isfinite(), "finite numbers")
    return points if points.requires_grad else points.double().numpy(force=True)


def _read(path: Path) -> tuple[NDArray, bool]:
    """The positions, and whether x and y are degrees of longitude and latitude."""
    text = tables.decode(path.read_bytes())
    delimiter, rows = tables.split(text, _is_data, _named_columns)
    header, columns, body, tabled = _parts(path, rows)
    cells = [(line, [_bare(row[column]) for column in columns]) for line, row in body]
    points = tables.numbers(cells, delimiter)
    in_degrees = bool(_LAT & set(words(header[columns[1]])))
    if in_degrees and (abs(points[:, :2]) > [360, 90]).any():
        raise ValueError("expected latitudes from -90 to 90 degrees: are lat and lon swapped?")
    if not any(header) and len(columns) == 3:
        _check_third_column(points)

    notes = [note for line, note in enumerate(re.split(r"\r\n?|\n", text), 1) if line not in tabled]
    notes += [cell for i, cell in enumerate(header) if not any(row[i] for _, row in body)]
    stated = units.stated(header, columns, body, notes, in_degrees)
    for axis, column in enumerate(zip(*stated, strict=True)):
        if set().union(*column) - {"m"}:
            points[:, axis] *= list(map(units.metres, (line for line, _ in body), column))
            if axis == 2 and {"km", "mi"} & column[0] and points[:, 2].max() > 10 * _TALLEST_M:
                raise ValueError("the heights come to over 1 km: if they are metres, head them z_m")
    span = np.ptp(points[:, :2], axis=0).max()
    if 0 < span < _LEAST_SPAN_M and not any(row[0] for row in stated):
        raise ValueError(
            f"the positions span only {span:.3g}, as degrees or kilometres would: head the "
            "columns lat and lon, x_km and y_km, or x_m and y_m"
        )
    if ALTITUDES & set(words(header[columns[-1]])) and points[:, -1].min() > _TALLEST_M / 3:
        note = "may be above sea level: measure the APs and the users from one level, as z"
        warnings.warn(f"{path}: column {header[columns[-1]]!r} {note}", stacklevel=2)
    return points, in_degrees


def _parts(path: Path, rows: list[Row]) -> tuple[list[str], list[int], list[Row], set[int]]:
    """The header, the columns of x, y and any height, the rows, and the table's line numbers."""
    start = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise ValueError("expected rows of x and y in metres, but no line holds two numbers")
    while not any(map(_is_number, rows[-1][1])) and any(units.statements(" ".join(rows[-1][1]))):
        # A note under the table.
        rows = rows[:-1]
    heading = next((i for i in reversed(range(start)) if _named_columns(rows[i][1])), None)
    if heading is None:
        header, columns, body = [""] * len(rows[0][1]), _unnamed_columns(rows, start), rows[start:]
    else:
        header, body = rows[heading][1], rows[heading + 1 :]
        columns = _named_columns(header)
        if body[0] is not rows[start] and not any(map(_is_number, body[0][1])):
            # A row of units, under the names.
            header = [" ".join(pair).strip() for pair in zip(header, body.pop(0)[1], strict=True)]
        _check_header(header, columns, body)
        columns += _height_column(path, header, columns, body)
    for line, cells in body:
        if any(re.fullmatch(r"(grand |sub)?totals?:?|sum|mean|average", c.lower()) for c in cells):
            raise ValueError(f"line {line} is a total or a mean, not a position: delete it")
    table = body if heading is None else rows[heading:]
    return header, columns, body, {line for line, _ in table}


def _headed(cells: list[str], names: set[str]) -> list[int]:
    """The columns with one of these names. ``x (m)`` goes before ``offset_x``."""
    found = [i for i, cell in enumerate(cells) if names & set(words(cell))]
    exact = [i for i in found if all(w in names or units.named(w) for w in words(cells[i]))]
    return exact or found


def _named_columns(cells: list[str]) -> list[int]:
    """The columns headed x and y, or else longitude and latitude, or none."""
    for first, second in ((_X, _Y), (_LON, _LAT)):
        found = _headed(cells, first), _headed(cells, second)
        if all(found) and found[0] != found[1]:
            return [*found[0], *found[1]]
    return []


def _unnamed_columns(rows: list[Row], start: int) -> list[int]:
    """The only two or three columns of numbers."""
    width = len(rows[start][1])
    columns = [c for c in range(width) if any(_is_number(cells[c]) for _, cells in rows[start:])]
    if len(columns) > 3:
        raise ValueError(
            f"expected two or three columns of numbers, got {len(columns)}: put one position on "
            "each line, or head two columns x and y"
        )
    for line, cells in rows[:start]:
        if any(_is_number(cells[column]) for column in columns):
            raise ValueError(f"line {line}: expected two numbers, x and y")
    if start and all(rows[start - 1][1][column] for column in columns[:2]):
        names = " and ".join(repr(rows[start - 1][1][column]) for column in columns[:2])
        # MATLAB heads unnamed columns Var1 and Var2.
        if not re.fullmatch(r"'(\w*)1' and '(\1)2'", names):
            raise ValueError(f"cannot tell whether {names} are x and y: head the columns x and y")
    return columns


def _check_third_column(points: NDArray) -> None:
    counts = len(points) > 1 and (np.diff(points[:, ::2], axis=0) == 1).all(0).any()
    if counts or abs(points[:, 2]).max() > _TALLEST_M:
        raise ValueError(
            "the three columns may be x, y and z, or one may number the rows: give them a header"
        )


def _check_header(header: list[str], columns: list[int], body: list[Row]) -> None:
    if len(columns) > 2:
        names = ", ".join(repr(header[column]) for column in columns)
        raise ValueError(f"expected one column x and one y, got {names}: rename the others")
    last = max(i for i, cell in enumerate(header) if cell)
    for line, cells in body:
        if any(map(_is_number, cells[last + 1 :])):
            raise ValueError(
                f"line {line} has more numbers than the header has names: name every column, "
                "and write 12.5 for 12,5 if commas part the columns"
            )


def _height_column(path: Path, header: list[str], plane: list[int], body: list[Row]) -> list[int]:
    """The one column of heights, or none. Any other that bears on the heights gets a warning."""
    filled = [
        cell if i not in plane and any(_is_number(row[i]) for _, row in body) else ""
        for i, cell in enumerate(header)
    ]
    heights, altitudes = _headed(filled, HEIGHTS), _headed(filled, ALTITUDES)
    heights = heights or [i for i, cell in enumerate(filled) if words(cell)[:1] == ["h"]]
    known = HEIGHTS | ALTITUDES | _QUALIFIERS | {"h", *words(header[plane[0]])}
    found = [
        i
        for i in heights or altitudes
        if all(word in known or units.named(word) - {"degrees"} for word in words(header[i]))
    ]
    read = found if len(found) == 1 else []
    if not (read and "z" in words(header[read[0]])):
        for column in sorted({*heights, *altitudes, *_headed(header, _FLOORS)} - {*read, *plane}):
            note = "is not read: give each whole height in one column, z"
            warnings.warn(f"{path}: column {header[column]!r} {note}", stacklevel=2)
    return read


def _bare(cell: str) -> str:
    """The cell without a unit after its number."""
    return re.sub(rf"(?i)(?<=[\d.])\s*{units.UNIT}$", "", cell)


def _is_number(cell: str) -> bool:
    return tables.is_number(_bare(cell))


def _is_data(cells: list[str]) -> bool:
    return sum(map(_is_number, cells)) >= 2
