"""What a file says about its axes: the sizes that it states, and where the power varies."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .selection import Selection
from .survey import Entry

_ANTENNAS = "ant(enna)?s?"
# What a count of each role is called, once "num", "n" and the like are taken off.
_COUNTS = {
    "user": "u|users?|ues?|ms",
    "rx": f"[nm]r|(rx|ue|user|ms|receive)({_ANTENNAS})|[nm]?rx|{_ANTENNAS}(per)?(ue|user|rx)",
    "tx": f"[nm]t|(tx|bs|ap|transmit)?({_ANTENNAS})|[nm]?tx|{_ANTENNAS}(per)?(bs|ap|tx)",
    "bs": "bss?|aps?|cells?|rrhs?|rrus?|basestations?",
    "sample": "samples?|reali[sz]ations?|trials?|setups?|drops?|snapshots?|monte(carlo)?|mc|batch",
    "subcarrier": "(sub)?carriers?|sc|fft|ofdm",
}
_COUNT = "(n(um(ber)?|br?|o)?(of)?)?({})(num(ber)?|count|size)?"
# Papers use these letters for several things.
_LETTERS = {"k": ("user",), "m": ("tx", "bs"), "n": ("tx", "rx"), "l": ("bs",), "b": ("bs",)}
_PROBE_SIZE, _PROBE_CELLS = 2**17, 256
# The variance of a level in dB, under complex and under real Gaussian fading.
_FADING_DB2 = {True: 31.0, False: 93.1}


@dataclass(frozen=True)
class Stated:
    """A size that the file gives for a role. It is ``firm`` if the name can mean nothing else."""

    role: str
    size: int
    firm: bool
    text: str


def stated_sizes(entries: Iterable[Entry], names: Iterable[str] = ()) -> list[Stated]:
    """From scalars such as ``Nt``, lists such as ``user_pos``, and names such as ``H_K4.mat``."""
    found: list[Stated] = []

    def add(word: str, size: int, text: str, *, firm: bool) -> None:
        word = re.sub("[^a-z0]", "", word.lower())  # N0 is no N.
        roles = [role for role, core in _COUNTS.items() if re.fullmatch(_COUNT.format(core), word)]
        found.extend(Stated(role, size, firm, text) for role in roles)
        found.extend(Stated(role, size, False, text) for role in _LETTERS.get(word, ()))

    for entry in entries:
        if entry.count:
            add(entry.field, entry.count, f"{entry.name} = {entry.count}", firm=True)
        elif entry.size > 3 and (place := re.match("(?i)(..+?)_?(pos|loc|coord|xy)", entry.field)):
            count = max(entry.shape, key=lambda size: (size > 3, size > 2, size))
            add(place[1], count, f"{entry.name} has {count}", firm=True)
    for name in names:
        for word, digits in re.findall("([A-Za-z]+)[=_]?([0-9]{1,9})", name):
            add(word, int(digits), f"{word}{digits} in the name", firm=False)
        for digits, word in re.findall("([0-9]{1,9})_?([A-Za-z]{2,})", name):
            add(word, int(digits), f"{digits}{word} in the name", firm=False)
    return [stated for stated in found if stated.size]


def probe(selection: Selection) -> NDArray:
    """A corner of the numbers, with the cells' axes first. Where cells differ, what all have."""
    grid = _corner(selection.grid, _PROBE_CELLS)
    numbers = np.arange(len(selection.pieces)).reshape(selection.grid)[tuple(map(slice, grid))]
    arrays = [selection.pieces[number][1] for number in np.ravel(numbers)]
    rank = len(selection.shape)
    shared = np.min([(*array.shape, *[1] * rank)[:rank] for array in arrays], axis=0)
    shape = _corner(shared.tolist(), _PROBE_SIZE // len(arrays))
    corners = [array.load(tuple(map(range, shape[: len(array.shape)]))) for array in arrays]
    with np.errstate(over="ignore"):
        values = np.array([corner.reshape(shape) for corner in corners], complex)
    values = values.reshape(*grid, *shape) if grid + shape else values[0]
    return values if any(array.dtype.kind == "c" for array in arrays) else values.real


def _corner(shape: Iterable[int], most: int) -> tuple[int, ...]:
    sizes = [min(size, most) for size in shape]
    while math.prod(sizes) > most:
        sizes[sizes.index(max(sizes))] = (max(sizes) + 1) // 2
    return tuple(sizes)


def in_db(values: NDArray) -> bool:
    """Whether these look like gains in dB: real, never above 0, and mostly far below."""
    return values.dtype.kind != "c" and values.max() <= 0 and np.median(values) < -10


def signed(values: NDArray) -> bool:
    """Whether these are real numbers of both signs, as the parts of a channel are."""
    return values.dtype.kind != "c" and values.min() < 0 < values.max()


def behaviours(values: NDArray | None, axes: int) -> NDArray:
    """How the numbers change along each axis, as ``[3, axes]`` with entries from 0 to 1.

    The rows say whether the power varies by more than fading, how much more it varies than along
    the evenest axis, and whether neighbours are nearly equal in phase.
    """
    found = np.zeros((3, max(axes, 1)))
    if values is None or not (values := np.where(np.isfinite(values), values, 0)).any():
        return found
    if signed(values) and 2 in values.shape:  # Real and imaginary parts, most likely.
        real, imaginary = np.split(values, 2, values.shape.index(2))
        values = real + 1j * imaginary
    gains = values.dtype.kind != "c" and not signed(values)
    size, phase = np.abs(values), np.exp(1j * np.angle(values))
    level = (10 if gains else 20) * np.log10(np.maximum(size, size[size > 0].min()))
    level = values if in_db(values) else level
    long = [axis for axis, length in enumerate(values.shape) if length > 1]
    spreads = [level.var(axis, ddof=1).mean() for axis in long]
    for axis, spread in zip(long, spreads, strict=True):
        others = values.size // values.shape[axis]
        # About four standard errors above what fading alone gives.
        most = _FADING_DB2[not signed(values)] * (1.15 + 9 / math.sqrt(values.size - others))
        contrast = min(1, 2 * math.log((spread + 1) / (min(spreads) + 1)))
        rows = np.moveaxis(phase, axis, 0).reshape(-1, others)
        alike = np.abs((rows[1:] * rows[:-1].conj()).mean(1)).mean()
        found[:, axis] = spread > most, contrast, alike > 0.7 and others >= 16 and not gains
    return found
