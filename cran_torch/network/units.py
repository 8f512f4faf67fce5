"""Units of length as files state them, and degrees of latitude and longitude."""

import re
import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..support.tables import Row, words

HEIGHTS = {"z", "height", "heights"}
ALTITUDES = {"alt", "altitude", "altitudes", "ele", "elev", "elevation", "elevations"}
# Each unit's spellings, and its metres. The last two are known only so that they can be refused.
_UNITS = {
    "m": (r"m|met(?:er|re)s?", 1.0),
    "km": (r"kms?|kilomet(?:er|re)s?", 1e3),
    "cm": (r"cm|centimet(?:er|re)s?", 1e-2),
    "mm": (r"mm|millimet(?:er|re)s?", 1e-3),
    "in": (r"inch(?:es)?|in(?!\s*\w)", 0.0254),
    "ft": (r"ft|feet|foot", 0.3048),
    "yd": (r"yds?|yards?", 0.9144),
    "mi": (r"mi|miles?", 1609.344),
    "degrees": (r"deg(?:rees?)?|°", None),
    "pixels": (r"px|pixels?", None),
}
UNIT = "(" + "|".join(spellings for spellings, _ in _UNITS.values()) + r")(?!\w)"
# Most units are other words too, so a sentence must introduce them. km/h and Ft Worth are none.
_STATED = re.compile(
    r"(?:(?:\bin\b|\bunits?\b(?: are| is)?|[(\[:=]|^(?=\W*\w+\W*$))\W*|\b(?=km|kilom|feet|ft))"
    rf"{UNIT}(?![/^]|\.? (?-i:[A-Z][a-z]))",
    re.IGNORECASE,
)
# The words before a unit, where it is that of the positions.
_POSITIONS = re.compile(
    r"\b(units?|positions|coord\w*|locations|x|y)\b|(^|\b(position|location|layout|map|plan|aps?"
    r"|users?|sites?|points|values|distances|lengths|dimensions))( ?\b(all|are|given|in))*$"
)
# The Earth's equatorial radius and squared eccentricity in WGS 84, which GPS uses.
_RADIUS_M, _ECCENTRICITY = 6_378_137.0, 6.69437999014e-3
# Within this distance of the first site, a plane shortens no link by more than 0.1%.
_REACH_M = 250e3


def named(text: str) -> set[str]:
    """The units in a header such as ``x (km)``, or in a cell such as ``12 ft``."""
    found = re.findall(rf"(?<!\w){UNIT}", " ".join(words(text)))
    return {unit for unit in _UNITS for word in found if re.fullmatch(_UNITS[unit][0], word)}


def statements(sentence: str) -> Iterator[tuple[list[str], set[str]]]:
    """Each unit that a title or a comment states, after the words that lead up to it."""
    # A quantity, such as "2 km from the station", says nothing of the table.
    sentence, start = re.sub(rf"(?i)\d[\s-]*{UNIT}", "", sentence), 0
    for match in _STATED.finditer(sentence):
        yield words(sentence[start : match.start(1)]), named(match[1].lower())
        start = match.end()


def stated(
    header: list[str], columns: list[int], body: list[Row], notes: list[str], in_degrees: bool
) -> list[list[set[str]]]:
    """The units stated for each x, y and height: in its cell, beside it, above it or in a note."""
    plane, height, doubts = set[str](), set[str](), []
    for subject, unit in (statement for note in notes for statement in statements(note)):
        if _of_heights(subject):
            height |= unit
        if _POSITIONS.search(" ".join(subject)) and (not _of_heights(subject) or "x" in subject):
            plane |= unit
        elif not _of_heights(subject) and unit - {"m", "degrees"}:
            doubts.append(" ".join([*subject, *unit]))
    beside = [i for i, name in enumerate(header) if _holds_units(name, [row[i] for _, row in body])]
    for i in beside:
        first, *others = {row[i] for _, row in body}
        if header[i] and first and not others and not named(first.lower()):
            warnings.warn(f"column {header[i]!r}: {first!r} is no known length", stacklevel=2)
    found = []
    for _, row in body:
        x, y, z = [*(named(header[c]) | named(row[c]) for c in columns), set()][:3]
        x, y, z = x | plane, y | plane, z | height
        for i in beside:
            unit = named(row[i].lower()) if row[i].rstrip(".").isalpha() else set()
            x, y, z = (x, y, z | unit) if _of_heights(words(header[i])) else (x | unit, y | unit, z)
        if in_degrees:
            # They are projected later, so they pass here as they are.
            x, y, z = {"m"}, {"m"}, z or x - {"degrees"}
        found.append([x or y, y or x, z or x][: len(columns)])
    if doubts and not any(row[0] for row in found):
        raise ValueError(
            f"cannot tell whether {doubts[0]!r} is the positions' unit: "
            "put the unit in the header, as in x_m and y_m"
        )
    return found


def _holds_units(name: str, cells: list[str]) -> bool:
    """Whether a column has the positions' units. ``range_unit`` has those of something else."""
    if not name or {"unit", "units"} & {*words(name)}:
        rest = [word for word in words(name) if word not in ("unit", "units")]
        return _of_heights(rest) or bool(_POSITIONS.search(" ".join(rest)))
    return {*cells} <= {"m", "km", "cm", "mm", "ft"}


def _of_heights(subject: list[str]) -> bool:
    return bool({*subject} & (HEIGHTS | ALTITUDES))


def metres(line: int, units: set[str]) -> float:
    """The metres in the one unit that is stated for a number on this line."""
    if len(units) != 1:
        got = " and ".join(sorted(units)) or "none, though other lines have one"
        raise ValueError(f"line {line}: expected one unit, got {got}")
    (unit,) = units
    if (scale := _UNITS[unit][1]) is None:
        raise ValueError(
            f"expected x and y in a unit of length, but the file says {unit}: "
            "convert them to metres, or head columns of degrees lat and lon"
        )
    return scale


def projected(degrees: NDArray) -> NDArray:
    """Rows of longitude and latitude, as metres east and north of their south-west corner."""
    lon, lat = np.radians(degrees - [degrees[0, 0], 0]).T
    radius = _RADIUS_M / np.sqrt(1 - _ECCENTRICITY * np.sin(lat) ** 2)
    ring, polar = radius * np.cos(lat), radius * (1 - _ECCENTRICITY) * np.sin(lat)
    space = np.stack([ring * np.cos(lon), ring * np.sin(lon), polar], -1)
    for far in degrees[np.linalg.norm(space - space[0], axis=-1) > _REACH_M]:
        raise ValueError(
            f"expected positions within {_REACH_M / 1e3:g} km of the first, at latitude "
            f"{degrees[0, 1]:g} and longitude {degrees[0, 0]:g}, got one at {far[1]:g} and "
            f"{far[0]:g}: look for swapped columns or a missing sign"
        )
    plane = space @ np.array([[0, 1, 0], [-np.sin(lat[0]), 0, np.cos(lat[0])]]).T
    return plane - plane.min(0)
