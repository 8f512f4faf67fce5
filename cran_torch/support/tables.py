"""Tables of numbers in text, as people type them and as spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

# A line's number in its file, and its cells.
Row = tuple[int, list[str]]
RowTest = Callable[[list[str]], object]

# What a spreadsheet writes for a failed formula, in any language: #DIV/0!, #¿NOMBRE?, #N/A, #NV.
_FAILED = re.compile(r"#([^\sa-z]+[!?]|N/?[A-Z]|Н/Д)")
# A number, by its decimal mark. The other mark, a space or an apostrophe may group thousands.
_NUMBERS = {
    ".": re.compile(r"[+-]?(\d+|[1-9]\d{0,2}([, ']\d{3})+|(?=\.\d))(\.\d*)?(e[+-]?\d+)?"),
    ",": re.compile(r"[+-]?(\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d+)?(e[+-]?\d+)?"),
}


def decode(data: bytes) -> str:
    """The text of a file in UTF-8, UTF-16 or a code page, with plain digits, signs and spaces."""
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


def split(
    text: str, is_data: RowTest, is_header: RowTest = lambda cells: False
) -> tuple[str, list[Row]]:
    """The delimiter, and the lines that hold anything but a comment, as cells of one width.

    The delimiter is the one under which most lines pass ``is_data``. Titles stay among the rows,
    and so does a comment that passes ``is_header``.
    """
    # A table that was copied from Markdown may bring its fence.
    text, tables = re.sub(r"(?m)^```\w*", "", text), {}
    for delimiter in "\t;| ,":
        reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        tables[delimiter] = [(line, cells) for line, cells in rows if any(cells)]

    def fit(mark: str) -> tuple[int, int]:
        data = [cells for _, cells in tables[mark] if is_data(cells)]
        return len(data), -sum(not is_number(cell) for cells in data[:5] for cell in cells if cell)

    # A tie goes to the fewest cells of text. A decimal comma splits every line, so it comes last.
    delimiter = max(tables, key=fit)
    rows = _uncommented(tables[delimiter], is_data, is_header)
    if delimiter == " ":
        # Spaces mark no empty cell and may be part of a name, so only full lines can be trusted.
        rows = [(line, [cell for cell in cells if cell not in ("", "#")]) for line, cells in rows]
        if len({len(cells) for _, cells in rows if is_data(cells) or is_header(cells)}) > 1:
            raise ValueError("its lines differ in their number of words: part columns by commas")
    width = max((len(cells) for _, cells in rows), default=0)
    return delimiter, [(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _uncommented(rows: list[Row], is_data: RowTest, is_header: RowTest) -> list[Row]:
    """Without the lines that start with #, but for NumPy's header, #N/A and names such as #1."""
    data = [(line, cells[0]) for line, cells in rows if is_data(cells)]
    numbered = [line for line, first in data if re.match(r"#\w", first)]
    if 0 < len(numbered) < len(data):
        raise ValueError(f"line {numbered[0]} may be a comment or data: delete it or its #")
    return [
        (line, cells)
        for line, cells in rows
        if not cells[0].startswith("#")
        or _FAILED.fullmatch(cells[0])
        or line in numbered
        or is_header(cells)
    ]


def numbers(rows: list[Row], delimiter: str) -> NDArray:
    """``[rows, columns]``: all cells under the one decimal mark that suits them all."""
    cells = [(line, cell) for line, row in rows for cell in row]
    readings = {mark: np.array([number(cell, mark) for _, cell in cells]) for mark in ".,"}
    mark = max(readings, key=lambda mark: np.isfinite(readings[mark]).sum())
    for (line, cell), value in zip(cells, readings[mark], strict=True):
        if not np.isfinite(value):
            got = repr(cell) if cell else "an empty cell"
            raise ValueError(f"line {line}: expected a number such as 12{mark}5, got {got}")
    if all(np.isfinite(values).all() for values in readings.values()):
        for (line, cell), point, comma in zip(cells, *readings.values(), strict=True):
            # Only a program's own decimal points come with commas or spaces between the columns.
            if point != comma and ("," in cell or delimiter == ";"):
                raise ValueError(
                    f"line {line}: {cell!r} may be {point:g} or {comma:g}: save the numbers with "
                    "no thousands separator, and with more or fewer than three decimals"
                )
    return readings[mark].reshape(len(rows), -1)


def number(cell: str, mark: str) -> float:
    """The cell's value with this decimal mark, or NaN."""
    text = cell.lower().removeprefix("'").strip()
    if not _NUMBERS[mark].fullmatch(text):
        return np.nan
    return float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(np.isfinite(number(cell, mark)) for mark in ".,")


def words(text: str) -> list[str]:
    """The words of a header such as ``posX (m)`` or ``x_m``, in lower case."""
    return re.findall(r"[^\W\d_]+|°", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())
