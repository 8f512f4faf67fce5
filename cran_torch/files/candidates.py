"""Which of a file's variables may be the channel, and which is likeliest."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..support.checks import TooLargeError
from .evidence import Stated, probe, stated_sizes
from .nodes import FileError, Group, brief_list
from .presets import PRESETS
from .selection import select
from .survey import MORE, Entry, survey

_PARTS = {
    "real": ("imag", "imaginary", "im", "img", "image", "ima"),
    "re": ("im", "imag", "img"),
    "r": ("i",),
    "i": ("q",),
}
_NAMES = {
    r"^H|^h(?![aeiouy])|^h(at|est|all)|(?i:chan|csi|cfr|^ch(_|$)|_h(_|$))": 3.0,
    r"(?i)^g([_0-9]|hat|$)|gain|beta|fading|loss": 1.5,
    r"(?i)precod|beam|weight|rate|(?<!over)noise|pilot|symbol|signal|theta|phase|angle|pos|loc|dist"
    r"|cov|corr|snr|err|steer|codebook|^[fnpruvwyz]([_0-9]|$)": -2.5,
}
_ESTIMATED = "(?i)hat|(?<![tb])est|mmse|noisy|imperfect"
_MOST_PROBED = 12


def only_variable(root: Group, besides: str | None = None) -> str:
    """The name of the one thing that can be the channel. Scalars count only if there is no more."""
    entries = [entry for entry in survey(root) if besides not in (entry.name, entry.stem)]
    possible = [entry for entry in entries if entry.size > 1 or entry.opaque]
    possible = possible or [entry for entry in entries if entry.size]
    if len(possible) == 1 and possible[0].name != MORE:
        return possible[0].name
    ranked = sorted(_joined(possible or entries), key=_score, reverse=True)
    listed = brief_list([f"{entry.name} ({entry.text})" for entry in ranked])
    if not possible:
        raise FileError(f"expected an array of numbers, but the file holds {listed or 'nothing'}")
    raise FileError(
        f"the channel could be any of {listed}. Say which with variable (--variable); "
        "cran inspect lists them all"
    )


def likeliest(root: Group, entries: list[Entry]) -> list[Entry]:
    """The arrays, best first, by their names, types, shapes and numbers. Parts come joined."""
    stated = stated_sizes(entries)
    arrays = [entry for entry in entries if entry.size > 1] or [e for e in entries if e.size]
    ranked = sorted(_joined(arrays), key=lambda entry: _score(entry, stated), reverse=True)

    def score(entry: Entry) -> float:
        try:
            odd = _unlike_channels(probe(select(root, entry.name)))
        except (FileError, TooLargeError):
            odd = True
        return _score(entry, stated) - 4 * odd

    if len(ranked) > 1:
        ranked[:_MOST_PROBED] = sorted(ranked[:_MOST_PROBED], key=score, reverse=True)
    return ranked


def estimate_and_truth(ranked: list[Entry]) -> tuple[str, str] | None:
    """The best candidate and the next of its shape, if the name of just one says "estimate"."""
    best, *others = ranked
    alike = [e for e in others if (e.shape, e.complex) == (best.shape, best.complex)][:1]
    names = {bool(re.search(_ESTIMATED, entry.field)): entry.name for entry in (best, *alike)}
    return (names[True], names[False]) if len(names) == 2 else None


def are_parts(variable: str) -> bool:
    """Whether this names a real and an imaginary part, such as ``H_r,H_i``."""
    commas = (match.start() for match in re.finditer(",", variable))
    return any(variable[at + 1 :].strip().lower() in _partners(variable[:at]) for at in commas)


def _partners(name: str) -> Iterator[str]:
    """What the imaginary part may be called, in lower case, if this is a real part."""
    name = name.strip().lower()
    for real, others in _PARTS.items():
        for match in re.finditer(real, name):
            yield from (name[: match.start()] + other + name[match.end() :] for other in others)


def _joined(entries: list[Entry]) -> list[Entry]:
    """The entries, with one in place of each real and imaginary pair."""
    reals = [entry for entry in entries if entry.size and not entry.complex]
    result = {entry.name: entry for entry in entries}
    for entry in reals:
        names = set(_partners(entry.name))
        for other in reals:
            alike = other.name.lower() in names and other.shape == entry.shape
            if alike and entry.name in result and other.name in result:
                text = f"{entry.text} each, with --join part"
                name = f"{entry.name},{other.name}"
                result[name] = replace(entry, name=name, text=text, complex=True)
                del result[entry.name], result[other.name]
    return list(result.values())


def _score(entry: Entry, stated: list[Stated] | tuple[()] = ()) -> float:
    if not entry.size:
        return -math.inf
    score = sum(weight for pattern, weight in _NAMES.items() if re.search(pattern, entry.field))
    score += 3 * any(entry.name == preset.variable for preset in PRESETS.values())
    long = sum(size > 1 for size in entry.shape)
    matched = {s.role for s in stated if s.size > 1 and s.size in entry.shape}
    score += 0.7 * min(long, len(matched))
    return score + entry.complex + 2 * (long > 1) + 0.3 * math.log10(entry.size)


def _unlike_channels(values: NDArray) -> bool:
    """Whether these look like indices, symbols, phases, a covariance or unit-norm beams."""
    size = np.abs(values.squeeze())
    if not np.isfinite(size).all() or np.count_nonzero(size) <= size.size / 4:
        return True
    values, size = values.squeeze() / size.max(), size / size.max()
    if size.size >= 16 and len(np.unique(size.astype(np.float16))) <= 4:
        return True
    for axis, length in enumerate(size.shape):
        norms = np.linalg.norm(size, axis=axis)
        if norms.size > 2 and np.ptp(norms) < 1e-5:
            return True
        square = size.shape[axis + 1 : axis + 2] == (length,)
        if square and np.allclose(values, values.swapaxes(axis, axis + 1).conj()):
            return True
    return False
