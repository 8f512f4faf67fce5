"""Rank the ways to read a variable's axes. They are only ever offered: loading never uses them.

A reading's score is the log of a rough probability, and each kind of evidence adds a term.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from .assembly import Plan
from .axes import Axes
from .candidates import are_parts
from .evidence import Stated, behaviours, signed
from .nodes import FileError
from .presets import PRESETS
from .selection import Selection


@dataclass(frozen=True)
class _Habits:
    """What is usual for one role's axis.

    Attributes:
        present: The chance that a file has it.
        size: Its median length.
        spread: The standard deviation of the length's log.
        neat: The chances that the length is chosen as a power of two, and as a round number.
        behaves: The chance of each of ``_BEHAVIOURS``, in a file where some axis is not flat.
    """

    present: float
    size: float
    spread: float
    neat: tuple[float, float]
    behaves: tuple[float, float, float, float]


_BEHAVIOURS = ("flat", "smooth", "uneven", "steady")
_HABITS = {
    "user": _Habits(0.92, 7, 1.4, (0.35, 0.25), (0.12, 0.02, 0.31, 0.55)),
    "rx": _Habits(0.3, 2, 0.7, (0.8, 0.0), (0.87, 0.08, 0.02, 0.03)),
    "tx": _Habits(0.92, 16, 1.4, (0.7, 0.1), (0.82, 0.08, 0.04, 0.06)),
    "bs": _Habits(0.25, 6, 1.3, (0.25, 0.2), (0.08, 0.01, 0.31, 0.6)),
    "sample": _Habits(0.55, 300, 2.0, (0.1, 0.7), (0.45, 0.08, 0.35, 0.12)),
    "subcarrier": _Habits(0.1, 64, 1.3, (0.7, 0.05), (0.3, 0.5, 0.08, 0.12)),
}
# Whole layouts that people follow, by whether the file is MATLAB's.
_ORDERS = {
    True: ("rx tx user bs subcarrier", "tx user bs subcarrier", "user rx tx subcarrier"),
    False: ("user rx bs tx subcarrier", "user bs rx tx subcarrier", "subcarrier user rx tx"),
}
_MAX_AXES, _MAX_TRIED = 8, 200

# The roles that share one axis, slowest first, each with its length.
_Axis = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Reading:
    """One way to read a selection.

    Attributes:
        arguments: For ``load_channels``.
        plan: What they give.
        reasons: The evidence for it, besides the sizes being usual.
    """

    arguments: dict[str, str]
    plan: Plan
    reasons: tuple[str, ...] = ()


def readings(
    selection: Selection, stated: Sequence[Stated] = (), values: NDArray | None = None
) -> Iterator[Reading]:
    """The readings that fit the shapes and differ in their result, the likeliest first.

    Args:
        selection: The arrays.
        stated: The sizes that the file gives.
        values: A ``probe`` of the numbers.
    """
    seen = set()
    for arguments, reasons in _offers(selection, stated, values):
        preset = PRESETS.get(arguments.get("preset", ""))
        axes = Axes.parse("axes", preset.axes if preset else arguments["axes"])
        join = (preset.join or "") * bool(selection.levels) if preset else arguments.get("join", "")
        try:
            plan = Plan(selection, axes, tuple(join.split()), math.inf)
        except FileError:
            continue
        if plan.roles not in seen:
            seen.add(plan.roles)
            yield Reading({"variable": selection.name, **arguments}, plan, reasons)


def _offers(
    selection: Selection, stated: Sequence[Stated], values: NDArray | None
) -> Iterator[tuple[dict[str, str], tuple[str, ...]]]:
    rank = len(selection.shape)
    for name, preset in sorted(PRESETS.items(), key=lambda p: _distance(p[1].axes, selection)):
        named = preset.variable == selection.name
        if named or (len(preset.axes.split()) == rank > 5 and not selection.matlab):
            yield {"preset": name}, (f"it is laid out as {name} saves",)
    judge = _Judge(selection, stated, values)
    if len(judge.long) <= _MAX_AXES:
        ranked = sorted(judge.layouts(), key=judge.score, reverse=True)
        for layout in islice(ranked, _MAX_TRIED):
            yield judge.arguments(layout), judge.reasons(layout)


def _distance(axes: str, selection: Selection) -> float:
    """How unusual the arrays' lengths are under these words."""
    pairs = zip(axes.split(), selection.shape, strict=False)
    extra = len(selection.shape) > len(axes.split())
    return math.inf if extra else -sum(_size_score(_HABITS.get(word), n) for word, n in pairs)


class _Judge:
    """Lists and scores layouts. A layout has an ``_Axis`` for each axis that is longer than 1."""

    def __init__(
        self, selection: Selection, stated: Sequence[Stated], values: NDArray | None
    ) -> None:
        self.selection, self.stated = selection, stated
        self.shape = selection.grid + selection.shape
        self.long = [axis for axis, size in enumerate(self.shape) if size > 1]
        self.outer = sum(size > 1 for size in selection.grid)
        real = all(array.dtype.kind != "c" for _, array in selection.pieces)
        self.paired = real and selection.grid[:1] == (2,) and are_parts(selection.name)
        self.signed = real and (values is None or signed(values))
        self.gains = real and not self.signed and not self.paired
        self.values = values
        self._behaviours: dict[int | None, list[str]] = {}

    def layouts(self, start: tuple[_Axis, ...] = ()) -> Iterator[tuple[_Axis, ...]]:
        """Every layout that begins so."""
        used = {role for axis in start for role, _ in axis}
        if len(start) == len(self.long):
            if used & {"user", "rx", "tx", "bs"} or not start:
                yield start
            return
        for axis in self._choices(len(start)):
            if not {role for role, _ in axis} & used - {"sample"}:
                yield from self.layouts((*start, axis))

    def score(self, layout: tuple[_Axis, ...]) -> float:
        """The higher, the likelier."""
        flat = [pair for axis in layout for pair in axis]
        sizes = dict.fromkeys(_HABITS, 1) | dict(flat)
        score = sum(_size_score(_HABITS.get(role), size) for role, size in flat)
        score += self._presence([role for role, _ in flat]) + self._order(layout)
        score -= 1.5 * sum(len(axis) > 1 for axis in layout)
        antennas = sizes["bs"] * sizes["tx"]
        score -= 0.7 * (sizes["user"] > antennas) + 1.5 * (sizes["rx"] > sizes["tx"])
        score -= 2 * max(0, math.log(antennas / 512))
        for role in _HABITS:
            claims = [stated for stated in self.stated if stated.role == role]
            kept = [stated for stated in claims if _holds(stated, sizes)]
            score += max((4 if stated.firm else 1.5 for stated in kept), default=0)
        return score + self._power(layout)

    def arguments(self, layout: tuple[_Axis, ...]) -> dict[str, str]:
        """``axes`` and ``join`` for it. Axes of length 1 get the words that are left."""
        used = {role for axis in layout for role, _ in axis}
        spare = (role for role in ("rx", "user", "tx", "bs") if role not in used)
        batch = (f"sample{number + 1 if number else ''}" for number in range(len(self.shape)))
        given = dict(zip(self.long, layout, strict=True))

        def word(number: int) -> str:
            if number not in given:
                return next(spare, None) or next(batch)
            (role, _), *inner = given[number]
            if inner:
                return f"({role} {inner[0][0]}={inner[0][1]})"
            return next(batch) if role == "sample" else role

        join = " ".join(map(word, self.long[: self.outer]))
        axes = " ".join(map(word, range(len(self.selection.grid), len(self.shape)))) or "tx"
        return {"axes": axes} | ({"join": join} if join else {})

    def reasons(self, layout: tuple[_Axis, ...]) -> tuple[str, ...]:
        """The evidence that agrees with it."""
        sizes = dict.fromkeys(_HABITS, 1) | dict(pair for axis in layout for pair in axis)
        found = [stated.text for stated in self.stated if _holds(stated, sizes)]
        varied = [
            axis[0][0]
            for axis, behaviour in zip(layout, self._behave(layout), strict=True)
            if axis[0][0] in ("user", "bs") and behaviour in ("uneven", "steady")
        ]
        found += [f"the mean power varies along {' and '.join(varied)}"] * bool(varied)
        return tuple(dict.fromkeys(found))

    def _choices(self, at: int) -> Iterator[_Axis]:
        size = self.shape[self.long[at]]
        if size == 2 and (at == 0 if self.paired else self.signed and len(self.long) > 1):
            yield (("part", 2),)
        if self.paired and at == 0:
            return
        for role in _HABITS:
            if at >= self.outer or role not in ("rx", "tx"):
                yield ((role, size),)
        for outer, inner in (("user", "rx"), ("bs", "tx")) * (at >= self.outer):
            lengths = {s.size for s in self.stated if s.role == inner}
            lengths |= {
                size // s.size for s in self.stated if s.role == outer and not size % s.size
            }
            for length in sorted(lengths):
                if 1 < length < size and not size % length:
                    yield (outer, size // length), (inner, length)

    def _presence(self, roles: list[str]) -> float:
        chances = {role: habits.present for role, habits in _HABITS.items()}
        if 1 in self.selection.shape and len(self.selection.shape) > 2:
            chances["rx"] = 0.08  # An axis of length 1 is most often the users' one antenna.
        if self.gains:
            chances |= {"rx": 0.03, "tx": 0.25, "bs": 0.8}
        elif "bs" in roles:
            chances["tx"] = 0.8
        score = sum(math.log(p if role in roles else 1 - p) for role, p in chances.items())
        score -= 2.5 * max(0, roles.count("sample") - 1)
        return score + 2 * ("part" in roles)

    def _order(self, layout: tuple[_Axis, ...]) -> float:
        roles = [axis[-1][0] if axis[-1][0] == "tx" else axis[0][0] for axis in layout]
        inner = [role for role in roles[self.outer :] if role != "part"]
        score = 0.5 * (roles[-1:] == ["part"]) - 0.7 * ("sample" in roles[: self.outer])
        if "sample" in inner:
            first, last = (0.45, 0.5) if self.selection.matlab else (0.85, 0.12)
            ends = first if inner[0] == "sample" else last if inner[-1] == "sample" else 0.03
            score += math.log(ends)
        rest = [role for role in inner if role != "sample"]
        orders = [order.split() for order in _ORDERS[self.selection.matlab]]
        usual = sum([role for role in order if role in rest] == rest for order in orders)
        return score + math.log(0.5 / math.factorial(len(rest)) + 0.5 * usual / len(orders))

    def _power(self, layout: tuple[_Axis, ...]) -> float:
        found = self._behave(layout)
        roles = [axis[0][0] for axis in layout]
        if set(found) <= {"flat"}:  # Several BSs seldom come without path loss.
            return -1.0 * ("bs" in roles and self.values is not None)
        if "bs" not in roles:  # The transmit antennas may then be several BSs'.
            found = [
                b if r != "tx" or b == "flat" else "smooth"
                for r, b in zip(roles, found, strict=True)
            ]
        return sum(
            math.log(_HABITS[role].behaves[_BEHAVIOURS.index(behaviour)])
            for role, behaviour in zip(roles, found, strict=True)
            if role != "part"
        )

    def _behave(self, layout: tuple[_Axis, ...]) -> list[str]:
        """The behaviour along each long axis, once any real and imaginary parts are joined."""
        if self.values is None:
            return ["flat"] * len(layout)
        parts = [at for at, axis in zip(self.long, layout, strict=True) if axis[0][0] == "part"]
        part = parts[0] if parts and self.values.shape[parts[0]] == 2 else None
        if part not in self._behaviours:
            values = np.nan_to_num(self.values)
            if part is not None:
                values = values.take([0], part) + 1j * values.take([1], part)
            found = behaviours(values)
            self._behaviours[part] = [found[axis] for axis in self.long]
        return self._behaviours[part]


def _holds(stated: Stated, sizes: dict[str, int]) -> bool:
    total = sizes["bs"] * sizes["tx"] if stated.role == "tx" and not stated.firm else 0
    return stated.size in (sizes[stated.role], total)


def _size_score(habits: _Habits | None, size: int) -> float:
    """A log-normal density, times the gap in the log to the next length of the same kind."""
    if habits is None:
        return 0.0
    binary, decimal = habits.neat
    digits = str(size).rstrip("0")
    gap = binary * math.log(2) * (size.bit_count() == 1) + (1 - binary - decimal) / size
    gap += decimal * (size % 10 == 0) / max(2, int(digits))
    distance = math.log(size / habits.size) / habits.spread
    return math.log(gap / habits.spread) - distance**2 / 2
