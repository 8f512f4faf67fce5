"""One matrix as text, as numpy.savetxt, MATLAB's writematrix, pandas or a person writes it."""

import csv
import re
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from ...support import tables
from ...support.tables import Row
from ..nodes import FileError, check_limit, cut, numbers, printable
from .source import Opened, Source
from .strangers import is_text

# The memory that parsing takes for each byte of the file.
_BYTES_IN_MEMORY = 32
_PART = r"(?:\d+[.,]?\d*|\.\d+)(?:e[+-]?\d+)?"
_COMPLEX = re.compile(rf"(?i)\(?(?:([+-]?{_PART})(?=[+-]))?([+-]?(?:{_PART})?)\*?[ij]\)?")
_SPACED = re.compile(rf"(?i)(?<=[\d.]) +([+-]) +(?={_PART}[ij])")
_NAME = re.compile(r"(?i)(?!nan|inf|n/?a$|none$|null$)[^\W\d].*|#\d*")
_INDEX = re.compile(r"(?i)#|(user|ue|row|rx|tx|bs|ap|antenna|sample)?[ _]?(id|index|no\.?|name)?")
_TOTAL = re.compile(r"(?i)(grand |sub)?totals?:?|sum|mean|average")


def open_text(source: Source) -> Opened | None:
    """The numbers, without titles, a header or columns that name the rows."""
    if not is_text(source.start):
        return None
    size = source.path.stat().st_size
    check_limit("reading this text", _BYTES_IN_MEMORY * size, source.max_gib, "use numpy.save")
    source.stack.callback(csv.field_size_limit, csv.field_size_limit(2**31 - 1))
    try:
        values, skipped = _matrix(tables.decode(source.path.read_bytes()))
    except ValueError as error:
        raise FileError(printable(str(error))[:300]) from None
    content = numbers(values.shape, values.dtype, lambda index: cut(values, index))
    return Opened("text" + f", without its {' and '.join(skipped)}" * bool(skipped), content)


def _matrix(text: str) -> tuple[NDArray, list[str]]:
    text = _SPACED.sub(r"\1", text).replace("+-", "-")
    delimiter, rows = tables.split(text, lambda cells: sum(map(_is_number, cells[:8])) > 1)
    start = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise ValueError(f"expected rows of numbers, got text that begins {text[:24]!r}")
    line, top = rows[start]
    cornered = bool(_INDEX.fullmatch(top[0]))
    below = [cells for _, cells in rows[start + 1 :]]
    start += _counts(f"line {line}", [cell for cell in top[cornered:] if cell], below, cornered)
    header, body = rows[start - 1][1] if start else [], rows[start:]
    labels = _labels(header, body)
    for line, cells in body:
        if any(_TOTAL.fullmatch(cells[at]) for at in labels):
            raise ValueError(f"line {line} is a total or a mean, not a channel: delete it")
    kept = [(line, [c for at, c in enumerate(cells) if at not in labels]) for line, cells in body]
    labelled = any(body[0][1][at] for at in labels)
    return _values(kept, delimiter), ["header"] * bool(start) + ["row labels"] * labelled


def _labels(header: list[str], body: list[Row]) -> set[int]:
    """The columns that are empty or name the rows."""
    columns = list(zip(*(cells for _, cells in body), strict=True))
    filled = [at for at, cells in enumerate(columns) if any(cells)]
    headed = bool(header) and any(header[filled[-1] :])  # A title stops short of the last column.
    labels = {at for at, cells in enumerate(columns) if all(map(_is_name, cells))}
    labels -= {at for at, name in enumerate(header) if headed and name and at not in filled}
    for at in filled:
        if headed and at not in labels and _INDEX.fullmatch(header[at]):
            if at != filled[0] or len(set(columns[at])) < len(body):
                raise ValueError(f"column {at + 1} is an index: save a matrix, not a list of links")
            labels.add(at)
    first = filled[0]
    if first not in labels and _counts("the first column", columns[first], columns[first + 1 :]):
        labels.add(first)
    return labels


def _counts(what: str, counted: Sequence[str], others: Sequence[Any], sure: bool = False) -> bool:
    """Whether this row or column only numbers the others, as pandas' header and index do."""
    # A lone 0, or 1 and 2, more likely begin a small matrix.
    firsts = range(2 if sure else min(2, len(counted) - 1))
    counting = list(counted) in ([str(n + first) for n in range(len(counted))] for first in firsts)
    if not counting or not any(map(any, others)):
        return False
    if not sure and any(re.fullmatch(r"-?\d+", cell) for row in others for cell in row):
        raise ValueError(
            f"{what} counts from {counted[0]}, so it may be labels or numbers: delete it, "
            f"or write {counted[0]}.0 for its first number"
        )
    return True


def _values(rows: list[Row], delimiter: str) -> NDArray:
    parts = [(line, [part for cell in row for part in _parts(cell)]) for line, row in rows]
    values = tables.numbers(parts, delimiter).view(complex)
    return values if any(_COMPLEX.fullmatch(c) for _, row in rows for c in row) else values.real


def _parts(cell: str) -> tuple[str, str]:
    if not (found := _COMPLEX.fullmatch(cell)):
        return cell, "0"
    return found[1] or "0", found[2] + "1" * (found[2] in "+-")


def _is_number(cell: str) -> bool:
    return tables.is_number(_parts(cell)[0]) and not cell.isalpha()


def _is_name(cell: str) -> bool:
    return not cell or bool(_NAME.fullmatch(cell))


def _is_data(cells: list[str]) -> bool:
    """Whether this is no title or header. A scale such as MATLAB's ``1.0e-05 *`` is none."""
    return sum(map(_is_number, cells)) >= max(1, sum(map(_is_name, filter(None, cells))))
