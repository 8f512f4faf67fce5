"""Rank the ways to read a variable's axes. They are only ever offered: loading never uses them.

Each rule gives a number for each role of a layout, and the layout's score is their weighted sum.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from .assembly import Plan
from .axes import Axes
from .candidates import are_parts
from .evidence import Stated, behaviours, signed
from .nodes import FileError
from .presets import PRESETS
from .selection import Selection

WORDS = ("user", "rx", "tx", "bs", "sample", "subcarrier", "part")
#: Each rule's weight for each of ``WORDS``, from ``python -m experiments.guessing --fit``.
WEIGHTS: dict[str, tuple[float, ...]] = {
    "present": (1.64, -3.68, 4.3, -1.18, -4.14, -3.43, 0.88),
    "length": (0.48, -3.02, 2.68, 1.69, 3.25, 3.28, -0.88),
    "length squared": (-0.57, -1.38, -1.43, 1.28, -0.45, -0.79, 0.88),
    "power of two": (-1.89, 0.45, -0.53, -1.57, 0.13, -1.09, 0.88),
    "multiple of ten": (0.17, -1.65, -0.58, 0.58, 3.92, -1.88, 0.0),
    "multiple of the BSs": (0.74, -0.3, -0.51, -1.18, 0.24, -2.63, 0.25),
    "past 512 antennas": (-1.58, -1.49, -0.77, -2.33, -0.05, -0.75, -0.73),
    "beside a unit axis": (1.07, -2.89, 0.29, 0.46, -0.03, 0.6, 0.03),
    "stated by a name": (4.44, 2.93, 2.65, 4.48, 3.37, 0.07, 0.0),
    "stated loosely": (1.65, 1.31, 4.24, 2.89, 2.51, 0.0, 0.0),
    "power varies": (5.34, -1.22, -1.99, 4.32, 0.07, -6.28, 0.33),
    "power varies most": (2.19, -1.26, -0.76, 1.74, 1.79, -1.7, -0.28),
    "phase is smooth": (-3.97, 1.52, 2.15, -4.66, -3.93, 8.15, 0.0),
    "gains": (2.44, -1.25, -5.42, 5.47, -1.21, -0.17, 0.0),
    "first": (-0.5, -0.49, 0.2, -0.82, 1.58, -0.07, 0.29),
    "last": (-1.26, -0.96, -0.45, -0.85, 1.44, -0.45, 1.7),
    "before tx": (0.21, 0.44, 0.0, 0.9, 1.06, -0.43, 0.43),
    "before tx in MATLAB": (-0.45, 0.15, 0.0, -1.2, -1.18, 0.25, 1.15),
    "next to tx": (0.61, 2.32, 0.0, 0.5, 0.44, 0.48, 0.45),
}
# Among the best three, those with several users and BSs gain this: the library is meant for them.
_PREFERRED = (3, 0, 0, 2, 0, 0, 0)
_MAX_AXES, _MAX_TRIED = 8, 200
# Few users have more antennas than the first, and lengths past the second are all alike.
_MOST_RX, _LONG = 8, 1024

#: For each axis that is longer than 1, its word or the two that share it, with their lengths.
Layout = tuple[dict[str, int], ...]


@dataclass(frozen=True)
class Reading:
    """Arguments for ``load_channels``, what they give, and the stated sizes that agree."""

    arguments: dict[str, str]
    plan: Plan
    reasons: tuple[str, ...]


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
    for arguments, reasons in chain(_presets(selection), Judge(selection, stated, values).ranked()):
        preset = PRESETS.get(arguments.get("preset", ""))
        axes, join = preset.fit(selection) if preset else (arguments["axes"], arguments.get("join"))
        try:
            plan = Plan(selection, Axes.parse("axes", axes), tuple((join or "").split()), math.inf)
        except FileError:
            continue
        if plan.roles not in seen:
            seen.add(plan.roles)
            yield Reading({"variable": selection.name, **arguments}, plan, reasons)


def _presets(selection: Selection) -> Iterator[tuple[dict[str, str], tuple[str, ...]]]:
    many = max(selection.shape[:1], default=1) > _MOST_RX
    for name, preset in sorted(PRESETS.items(), key=lambda p: many and p[1].axes.startswith("rx")):
        alike = len(preset.axes.split()) == len(selection.shape) > 5 and not selection.matlab
        if alike or preset.variable == selection.name:
            yield {"preset": name}, (f"it is laid out as {name} saves",)


class Judge:
    """Lists and scores a selection's layouts."""

    def __init__(
        self, selection: Selection, stated: Sequence[Stated], values: NDArray | None
    ) -> None:
        self.selection, self.stated, self.values = selection, stated, values
        self.shape = selection.grid + selection.shape
        self.long = [axis for axis, size in enumerate(self.shape) if size > 1]
        self.outer = sum(size > 1 for size in selection.grid)
        real = all(array.dtype.kind != "c" for _, array in selection.pieces)
        self.paired = real and selection.grid[:1] == (2,) and are_parts(selection.name)
        self.signed = real and (values is None or signed(values))
        self.gains = real and not self.signed and not self.paired

    def ranked(self) -> Iterator[tuple[dict[str, str], tuple[str, ...]]]:
        """The best layouts' arguments and reasons."""
        if len(self.long) > _MAX_AXES:
            return
        layouts = list(self.layouts())
        rules = self.rules(layouts)
        scores = np.sum([terms @ WEIGHTS[rule] for rule, terms in rules.items()], axis=0)
        order = np.argsort(-scores, kind="stable")[:_MAX_TRIED].tolist()
        scores += rules["present"] @ _PREFERRED
        for best in sorted(order[:3], key=lambda row: -scores[row]) + order[3:]:
            pairs = {pair for axis in layouts[best] for pair in axis.items()}
            reasons = (each.text for each in self.stated if (each.role, each.size) in pairs)
            yield self._arguments(layouts[best]), tuple(dict.fromkeys(reasons))

    def layouts(self, start: Layout = ()) -> Iterator[Layout]:
        """Every layout that begins so."""
        used = {word for axis in start for word in axis}
        if len(start) < len(self.long):
            for axis in self._choices(len(start)):
                if used.isdisjoint(axis):
                    yield from self.layouts((*start, axis))
        elif used & {"user", "rx", "tx", "bs"} or not start:
            yield start

    def rules(self, layouts: list[Layout]) -> dict[str, NDArray]:
        """Each rule's numbers, ``[layouts, WORDS]``. They are 0 for a word that a layout lacks."""
        size = np.ones((len(layouts), len(WORDS)), int)
        place = np.zeros_like(size)
        for row, layout in enumerate(layouts):
            for at, axis in enumerate(layout):
                for word in axis.keys() & WORDS:
                    size[row, WORDS.index(word)], place[row, WORDS.index(word)] = axis[word], at
        tx, bs, of_tx = size[:, [2]], size[:, [3]], place[:, [2]]
        length = np.log2(size.clip(max=_LONG) / 16) / 3
        varies, contrast, smooth = behaviours(self.values, len(self.shape))[:, self.long or [0]]
        before_tx = np.sign(of_tx - place) * (tx > 1)
        rules = {
            "present": 1,
            "length": length,
            "length squared": length**2,
            "power of two": size & (size - 1) == 0,
            "multiple of ten": size % 10 == 0,
            "multiple of the BSs": (size % bs == 0) & (bs > 1),
            "past 512 antennas": np.log(bs * tx / 512).clip(min=0),
            "beside a unit axis": 1 in self.selection.shape and len(self.selection.shape) > 2,
            "stated by a name": self._is_stated(size, firm=True),
            "stated loosely": self._is_stated(size, firm=False),
            "power varies": varies[place],
            "power varies most": contrast[place],
            "phase is smooth": smooth[place],
            "gains": self.gains,
            "first": place == 0,
            "last": place == len(self.long) - 1,
            "before tx": before_tx,
            "before tx in MATLAB": before_tx * self.selection.matlab,
            "next to tx": (abs(of_tx - place) == 1) & (tx > 1),
        }
        return {rule: np.where(size > 1, terms, 0.0) for rule, terms in rules.items()}

    def _is_stated(self, size: NDArray, *, firm: bool) -> NDArray:
        claims = ([s.size for s in self.stated if (s.role, s.firm) == (w, firm)] for w in WORDS)
        return np.transpose(list(map(np.isin, size.T, claims)))

    def _choices(self, at: int) -> Iterator[dict[str, int]]:
        size = self.shape[self.long[at]]
        if size == 2 and (at == 0 if self.paired else self.signed and len(self.long) > 1):
            yield {"part": 2}
        if self.paired and at == 0:
            return
        for word in (*WORDS[:-1], *(f"sample{n + 2}" for n in range(len(self.long) - 6))):
            if at >= self.outer or word not in ("rx", "tx"):
                yield {word: size}
        for outer, inner in (("user", "rx"), ("bs", "tx")) * (at >= self.outer):
            lengths = {s.size for s in self.stated if s.role == inner}
            counts = {s.size for s in self.stated if s.role == outer}
            lengths |= {size // count for count in counts if not size % count}
            for length in sorted(lengths):
                if 1 < length < size and not size % length:
                    yield {outer: size // length, inner: length}

    def _arguments(self, layout: Layout) -> dict[str, str]:
        """``axes`` and ``join`` for it. Axes of length 1 get the words that are left."""
        used = {word for axis in layout for word in axis}
        others = ("rx", "user", "tx", "bs", "sample", *(f"unit{n}" for n in range(len(self.shape))))
        spare = (word for word in others if word not in used)
        given = dict(zip(self.long, layout, strict=True))

        def word(number: int) -> str:
            outer, *inner = given.get(number) or [next(spare)]
            return f"({outer} {inner[0]}={given[number][inner[0]]})" if inner else outer

        join = " ".join(map(word, self.long[: self.outer]))
        axes = " ".join(map(word, range(len(self.selection.grid), len(self.shape)))) or "tx"
        return {"axes": axes} | ({"join": join} if join else {})
