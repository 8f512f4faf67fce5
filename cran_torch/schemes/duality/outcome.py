"""One sample from start to end: its design, its multipliers and its proofs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from .alternation import allocate_bits, alternate, initial_point, step_prices
from .coupling import power_of
from .links import merit
from .prices import EXACT, dual_bound, kkt_residual, optimise_prices
from .search import search_clusters
from .statement import DualUplink
from .uplink import TINY, Forms, Point

# Simple steps that settle the receivers or the bits before anything is judged by them.
_WARM_UP = 12
# The accuracy of a rough level, and the part of it below which the backhaul surely binds.
_ROUGH, _BINDING = 1e-4, 0.5
# With more limits than this, Newton's steps on their prices take most of a solve.
_MANY_LIMITS = 32


@dataclass(frozen=True)
class Outcome:
    """What is known of a sample's goal, or of the fraction of its guarantees.

    Attributes:
        point: The design, unless there is nobody to serve.
        level: What it delivers.
        limit: No design has a higher level or, for least power, a lower cost of radiated power.
    """

    dual: DualUplink
    point: Point | None
    level: float
    limit: float
    converged: bool

    @property
    def met(self) -> bool:
        """Whether the design meets the guarantees of the users that can be reached."""
        return self.level == 1 if self.dual.cost.any() else self.level > 0


def solve_sample(build_dual: Callable[[bool], DualUplink]) -> tuple[Outcome, Outcome | None]:
    """The outcome for the goal and, if that misses a guarantee, the one for their fraction."""
    goal = _solve_dual(build_dual(False))
    if goal.met:
        return goal, None
    fallback = _solve_dual(build_dual(True))
    if fallback.point is not None and fallback.level >= 1 - 1e-7 and goal.point is not None:
        goal = _solve_dual(goal.dual, fallback.point)
    return goal, fallback


def _solve_dual(dual: DualUplink, feasible: Point | None = None) -> Outcome:
    """Solve on all candidates for the proof, then choose among them, or start from a design."""
    if not dual.slope.any():
        return Outcome(dual, None, 0, 0, True)
    point, single = initial_point(dual, dual.candidates), dual.channel.shape[1] == 1
    limit = 0 if dual.cost.any() else _cut_set_bound(dual)
    if single:
        point = _first_prices(point)
        limit = dual_bound(point) if dual.cost.any() else min(dual_bound(point), limit)
        if point.failed and feasible is None:
            return Outcome(dual, point, 0, limit, True)
    if feasible is not None:
        point = _warm_start(dual, feasible)
    elif dual.gap or not single:
        for _ in range(_WARM_UP):
            point = step_prices(point.balance(0.1) if dual.gap else point)
    point = search_clusters(point, np.inf if dual.cost.any() else limit)
    point, still = alternate(point, EXACT, 4 * dual.effort - 6)
    converged = still and kkt_residual(point) < 1e-3
    return Outcome(dual, point, merit(point, exact=True)[0], limit, converged)


def _first_prices(point: Point) -> Point:
    """The prices on all candidates. Rough ones give a bound too, if the backhaul will bind."""
    dual = point.dual
    many = len(dual.limits) > _MANY_LIMITS and np.isfinite(dual.backhaul).any()
    if many and not (dual.cost.any() or dual.floor.any()):
        point = point.balance(0.1)
        for _ in range(_WARM_UP):
            point = step_prices(point)
        point = point.balance(_ROUGH)
        if dual.carried(dual.candidates).min() < _BINDING * point.level:
            return point
    return optimise_prices(point, EXACT)


def _warm_start(dual: DualUplink, other: Point) -> Point:
    """A start with the links, receivers and bits of a design for some of the users."""
    start, known = initial_point(dual, dual.candidates), np.isin(dual.users, other.dual.users)
    links, receivers = dual.candidates.copy(), start.forms.receivers.copy()
    links[known], receivers[known] = other.forms.links, other.forms.receivers
    forms = Forms(dual, links, receivers, other.forms.bits)
    return optimise_prices(Point(forms, start.uplink, start.prices, start.level), EXACT)


def _cut_set_bound(dual: DualUplink) -> float:
    """A limit on the level from each user alone, from the backhaul, and from the antennas' count.

    Σ_k SINR_k / (1 + SINR_k) is below the rank of the beams, however many antennas users have.
    """
    links, antennas = dual.candidates, dual.antennas(dual.candidates).any(0).sum()
    gains = power_of(dual.visible(links)).sum(1) @ dual.stations
    level = (np.log1p((np.sqrt(gains) @ np.sqrt(dual.most)) ** 2) / dual.nats / dual.slope).min()
    if not dual.gap:
        widest = (np.where(links, dual.reach, 0).max(1) / dual.slope).min()
        whole = (
            dual.backhaul[np.flatnonzero(links.any(0))].sum()
            / (dual.slope * dual.need.min(1)).sum()
        )
        forced = dual.carried(links & (links.sum(1, keepdims=True) == 1)).min()
        level = np.nanmin([level, widest, whole, forced])

    def excess(level: float) -> float:
        return -np.expm1(-dual.nats * level * dual.slope).sum() - antennas

    return brentq(excess, 0, level, xtol=TINY) if excess(level) > 0 else level


def multipliers(point: Point, rising: NDArray) -> tuple[NDArray, NDArray, NDArray, float]:
    """Those of the rates ``[K]``, the rows ``[J]`` and the limits ``[n]``, and their unit.

    They are slopes in the logs of these, and leave the backhaul of data sharing aside. They are of
    the cost over that unit for least power, and otherwise of the log of the level, with which the
    ``rising`` users' rates grow.
    """
    dual, rates = point.dual, point.sinr_prices * point.step.elasticity
    backhaul = np.zeros(len(dual.backhaul))
    if dual.gap:
        backhaul = allocate_bits(point)[1] * np.nan_to_num(dual.backhaul, posinf=0)
    unit = rates.sum() if dual.cost.any() else rates @ rising or np.inf
    return rates / unit, backhaul / unit, point.prices * (point.used > 0.5) / unit, unit
