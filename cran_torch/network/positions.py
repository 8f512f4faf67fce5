"""Users' own positions, as arrays or as the CSV files that spreadsheets save."""

import csv
import io
import os
import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.checks import as_real, require

Row = tuple[int, list[str]]

# Degrees of a city, or kilometres of a campus, span less than this. No layout in metres does.
_LEAST_SPAN_M = 5.0
_METRES = {"m", "meter", "meters", "metre", "metres"}
_OTHER_UNITS = re.compile(r"[kcm]m|(kilo|centi|milli)met\w+|ft|feet|foot|mi|miles?|yd|deg\w*|°|px")
_AXES = {"x": {"x", "east", "easting"}, "y": {"y", "north", "northing"}}
_DEGREES = {"lat", "latitude", "lon", "long", "lng", "longitude"}
_HEIGHTS = {"z", "height", "altitude", "elevation"}
# What a spreadsheet writes for a failed formula, in any language: #DIV/0!, #¿NOMBRE?, #N/A, #NV.
_FAILED = re.compile(r"#([^\sa-z]+[!?]|N/?[A-Z]|Н/Д)")
# A number, by its decimal mark. The other mark, a space or an apostrophe may group thousands.
_NUMBERS = {
    ".": re.compile(r"[+-]?(\d+|[1-9]\d{0,2}([, ']\d{3})+|(?=\.\d))(\.\d*)?(e[+-]?\d+)?"),
    ",": re.compile(r"[+-]?(\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d+)?(e[+-]?\d+)?"),
}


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
    delimiter, rows = _table(_text(path.read_bytes()))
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
    points = _numbers([(line, [cells[c] for c in columns]) for line, cells in body], delimiter)
    span = np.ptp(points, axis=0).max()
    if 0 < span < _LEAST_SPAN_M and not _words(above) & _METRES:
        raise ValueError(
            f"the positions span only {span:.3g}, as degrees or kilometres would: convert them to "
            "metres, or head the columns x_m and y_m if they are metres"
        )
    return points


def _text(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB", b"\x93NUMPY", b"\x89HDF")):
        raise ValueError("expected text, not a workbook or an array file: save it as CSV")
    encoding = "utf-8"
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Code pages agree on digits and on the headers that count, and names are not read.
        text = data.decode("cp1252", errors="replace")
    text = unicodedata.normalize("NFKC", text)
    return text.translate(str.maketrans("\u2212\u2013\u2019", "--'", "\ufeff\u200b\x1a"))


def _table(text: str) -> tuple[str, list[Row]]:
    """The delimiter, and the lines that hold anything, as cells padded to one width."""
    tables = {}
    for delimiter in "\t;| ,":
        reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        tables[delimiter] = [(line, cells) for line, cells in rows if any(cells)]
    # A decimal comma splits every line too, so in a tie the comma comes last.
    delimiter = max(tables, key=lambda mark: sum(_is_data(cells) for _, cells in tables[mark]))
    rows = _uncommented(tables[delimiter])
    if delimiter == " ":
        # Spaces mark no empty cell and may be part of a name, so only full lines can be trusted.
        rows = [(line, [cell for cell in cells if cell not in ("", "#")]) for line, cells in rows]
        if len({len(cells) for _, cells in rows if _is_data(cells) or _named_columns(cells)}) > 1:
            raise ValueError("its lines differ in their number of words: part columns by commas")
    width = max((len(cells) for _, cells in rows), default=0)
    return delimiter, [(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _uncommented(rows: list[Row]) -> list[Row]:
    """Without the lines that start with #, but for NumPy's header, #N/A and names such as #1."""
    data = [(line, cells[0]) for line, cells in rows if _is_data(cells)]
    numbered = [line for line, first in data if re.match(r"#\w", first)]
    if 0 < len(numbered) < len(data):
        raise ValueError(f"line {numbered[0]} may be a comment or a position: delete it or its #")
    return [
        (line, cells)
        for line, cells in rows
        if not cells[0].startswith("#")
        or _FAILED.fullmatch(cells[0])
        or line in numbered
        or _named_columns(cells)
    ]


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


def _numbers(rows: list[Row], delimiter: str) -> NDArray:
    """All cells under the one decimal mark that suits the whole file."""
    cells = [(line, cell) for line, pair in rows for cell in pair]
    readings = {mark: np.array([_number(cell, mark) for _, cell in cells]) for mark in ".,"}
    mark = max(readings, key=lambda mark: np.isfinite(readings[mark]).sum())
    for (line, cell), value in zip(cells, readings[mark], strict=True):
        if not np.isfinite(value):
            got = repr(cell) if cell else "an empty cell"
            raise ValueError(
                f"line {line}: expected a number of metres such as 12{mark}5, got {got}"
            )
    if all(np.isfinite(values).all() for values in readings.values()):
        for (line, cell), point, comma in zip(cells, *readings.values(), strict=True):
            # Only a program's own decimal points come with commas or spaces between the columns.
            if point != comma and ("," in cell or delimiter == ";"):
                raise ValueError(
                    f"line {line}: {cell!r} may be {point:g} or {comma:g}: save the numbers with "
                    "no thousands separator, and with more or fewer than three decimals"
                )
    return readings[mark].reshape(-1, 2)


def _number(cell: str, mark: str) -> float:
    """The cell's value with this decimal mark, or NaN."""
    text = cell.lower().removeprefix("'").removesuffix("m").strip()
    if not _NUMBERS[mark].fullmatch(text):
        return np.nan
    return float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))


def _is_number(cell: str) -> bool:
    return any(np.isfinite(_number(cell, mark)) for mark in ".,")


def _is_data(cells: list[str]) -> bool:
    return sum(map(_is_number, cells)) >= 2


def _words(text: str) -> set[str]:
    """The words of a header such as ``posX (m)`` or ``x_m``, in lower case."""
    return set(re.findall(r"[^\W\d_]+|°", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))
