"""The few readings of a variable that ``cran inspect`` offers, cut to the size limit."""

import math
from dataclasses import dataclass
from itertools import chain, islice

from ..support.shell import command_line
from .assembly import Plan
from .evidence import Stated, in_db, probe, stated_sizes
from .guessing import Reading, readings
from .indexing import example
from .nodes import FileError, Group
from .selection import Selection, select
from .survey import Entry

_MOST = 3
# Past this many users or samples, a first try is better made on some of them.
_MANY, _SOME = 200, 10


@dataclass(frozen=True)
class Offer:
    """Arguments for ``load_channels``, under a title, with the evidence for them and any tips.

    One with no title is too unlikely for a command of its own.
    """

    title: str
    arguments: dict[str, str]
    reasons: tuple[str, ...]
    tips: tuple[str, ...]


def offers(
    root: Group, variable: str, entries: list[Entry], file_name: str, max_gib: float
) -> list[Offer]:
    """The likeliest first. Cells are offered joined, and then one of them alone."""
    whole = select(root, variable)
    stated = stated_sizes(entries, [file_name, whole.name])
    title = f"The likeliest readings of {whole.name}, best first:"
    found = _offers(whole, title, _MOST, stated, max_gib)
    parts = found and found[0].arguments.get("join", "").startswith("part")
    if len(whole.pieces) > 1 and not parts:
        first = Selection(whole.pieces[0][0], (), whole.pieces[:1])
        title = "If each cell is a case of its own:"
        found += _offers(first, title, 1 if found else _MOST, stated, max_gib)
    if not found:
        raise FileError(f"no usual reading fits {whole.name}, which is {whole.describe()}")
    return found


def _offers(
    selection: Selection, title: str, most: int, stated: list[Stated], max_gib: float
) -> list[Offer]:
    values = probe(selection)
    ranked = readings(selection, stated, values)
    best, rest = list(islice(ranked, most)), list[Reading]()
    if not selection.levels and sum(size > 1 for size in selection.shape) == 2 and most > 1:
        for each in ranked:  # A matrix has few readings, so all are offered.
            usual = {role for _, role in each.plan.roles} == {"user", "tx"}
            (best if usual else rest).append(each)
    real = bool(best) and best[0].plan.real
    scale = {"values": "power_db"} if real and in_db(values) else {}
    found = [_offer(title, reading, scale, max_gib) for reading in best]
    # So many users are seldom the likeliest reading, since they are not meant to be served at once.
    pool = next((each for each in chain(best, rest, ranked) if each.plan.shape[-3] > _MANY), None)
    if pool and (some := _slice(pool.plan, 1, ("user",))):
        title = f"If {selection.name} holds a pool of {pool.plan.shape[-3]:,} users to choose from:"
        found.append(Offer(title, pool.arguments | scale | {"variable": some}, pool.reasons, ()))
    if real and values.min() >= 0:
        title = f"If {selection.name} holds power gains, and not amplitudes:"
        found.append(_offer(title, best[0], {"values": "power"}, max_gib))
    return found + [Offer("", each.arguments, (), ()) for each in rest]


def _offer(title: str, reading: Reading, extra: dict[str, str], max_gib: float) -> Offer:
    arguments, plan = reading.arguments | extra, reading.plan
    share = max_gib * 2**30 / plan.bytes
    some, tips = _slice(plan, share, ("user", "batch")), []
    if some and share < 1:
        arguments["variable"] = some
        tips = ["All of it is past the size limit (--max_gib), so the commands take a slice"]
    elif some and max(plan.shape[-3], math.prod(plan.shape[:-3])) > _MANY:
        tips = [f"A slice ({command_line(['--variable', some])}) takes some users or samples"]
    return Offer(title, arguments, reading.reasons, tuple(tips))


def _slice(plan: Plan, share: float, roles: tuple[str, ...]) -> str | None:
    """The first few along the longest axis of these roles, and at most this share of it."""
    selection = plan.selection
    inner = {axis - len(selection.grid): role for axis, role in plan.roles}
    free = [axis for axis, role in inner.items() if axis >= 0 and role in roles]
    if not free or len(selection.pieces) > 2 or len({a.shape for _, a in selection.pieces}) > 1:
        return None
    axis = max(free, key=lambda axis: selection.shape[axis])
    count = max(1, min(_SOME, int(selection.shape[axis] * min(share, 1))))
    return ",".join(
        example(name, array.shape, matlab=array.matlab, axis=axis, count=count)
        for name, array in selection.pieces
    )
