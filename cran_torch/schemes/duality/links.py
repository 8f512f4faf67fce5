"""Which links to use, when backhaul is limited or costs power."""

from collections import deque

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from .alternation import MOST_ADDED, step_prices
from .coupling import power_of
from .uplink import TINY, Point

# In a round, an overloaded BS sheds this fraction of its excess. In the last rounds it sheds all.
_SHED = 0.4
# A user loses several links in one round only if they give it less than this fraction of its gain.
_MINOR = 0.1
# Exchanges end after so many rounds that fit the backhaul and gain less than this fraction.
_PATIENCE, _PROGRESS = 3, 1e-3
# A point that passes a limit this many times is not taken to meet its guarantees.
_OVERDRAWN = 2
# A price counts the links that this fraction more backhaul would buy.
_SPAN = 0.15
#: Levels and loads that differ by less than this fraction are the same.
TIE = 1e-9


def merit(point: Point, exact: bool = False) -> tuple[float, float]:
    """The level that is delivered, and minus the cost: of the design if ``exact``, or a hope."""
    dual, forms, level = point.dual, point.forms, point.level * (not point.failed)
    cost = point.uplink.sum() - point.prices @ point.used.clip(max=1)
    if dual.cost.any() and point.used.max() > _OVERDRAWN:
        level *= 0.99
    if exact:
        powers, rates = point.design
        level = (rates / dual.slope).min() * (rates >= dual.floor * (1 - 5e-7)).all()
        cost = powers @ point.sent @ forms.cost
    level = min(level, dual.carried(forms.links).min())
    if not dual.cost.any() or level < 1 - 5e-7:
        return level * (level >= dual.bottom * (1 - 5e-7)), -np.inf
    sending = dual.antennas(forms.links).any(0)
    load = (
        (forms.bits * sending) @ dual.stations
        if dual.gap
        else dual.slope @ (forms.links * dual.need)
    )
    return 1, -cost - dual.per_bit @ load - dual.active @ forms.links.any(0)


def is_ahead(challenger: tuple[float, float], holder: tuple[float, float], margin: float) -> bool:
    """Whether one :func:`merit` beats another by a ``margin``, which is a fraction."""
    if np.isfinite(holder[1]):
        return challenger[1] > holder[1] * (1 - margin)
    return np.isfinite(challenger[1]) or challenger[0] > holder[0] * (1 + margin)


def gains(point: Point) -> tuple[NDArray, NDArray]:
    """Each link's gain if it were alone, and its fraction of its user's gain if it were in use.

    Both are ``[K, L]``, and count only the diagonal of the uplink's covariance.
    """
    forms, dual = point.forms, point.dual
    rows, uplink = forms.rows[: forms.users], point.multipliers[: forms.users, None]
    diagonal, own = point.covariance.diagonal().real, power_of(rows)
    diagonal = np.maximum(diagonal - uplink * own, 1e-12 * diagonal) + TINY
    weights = dual.usable / diagonal
    interference = point.step.interference[:, None]
    slope = rows.conj() * (interference + uplink) - point.beams @ point.covariance.T
    added = (power_of(slope) * weights) @ dual.stations / interference
    present = (point.sent * diagonal) @ dual.stations
    fractions = np.where(forms.links, present / present.sum(1, keepdims=True), added / (1 + added))
    return (own * weights) @ dual.stations + TINY, fractions


def _marginal_values(point: Point, fractions: NDArray, rates: NDArray) -> NDArray:
    """What each link adds to the goal, or would add, at the multipliers ``[K, L]``."""
    dual, links = point.dual, point.forms.links
    air = point.sinr_prices[:, None] * np.where(
        links, fractions / (1 - fractions).clip(TINY), fractions
    )
    return air - dual.per_bit * rates * dual.need - dual.active * ~links.any(0)


def link_prices(point: Point, level: float) -> NDArray:
    """What a unit of each BS's backhaul is worth ``[L]``, for the further links that it buys.

    The goal rises in steps, one link at a time, so this is its mean slope over ``_SPAN`` of the
    limit. It is in cost for least power, and otherwise in level.
    """
    dual, links = point.dual, point.forms.links
    rates, unit = dual.rates(level)[:, None], 1 if dual.cost.any() else level / point.level_price
    value = _marginal_values(point, gains(point)[1], rates).clip(0) * (dual.candidates & ~links)
    rates, backhaul = rates * dual.need, dual.backhaul[: links.shape[1]]
    order = np.argsort(-value / rates, 0)
    loads = (rates * links).sum(0) + np.take_along_axis(rates, order, 0).cumsum(0)
    bought = (loads > backhaul) & (loads <= (1 + _SPAN) * backhaul)
    total = (np.take_along_axis(value, order, 0) * bought).sum(0)
    return np.nan_to_num(unit * total / (_SPAN * backhaul))


def reached_users(point: Point, links: NDArray) -> NDArray:
    """The users ``[K, 1]`` that these links reach."""
    return (point.forms.receivers.conj()[:, None] @ point.dual.visible(links)).any(2)


def fit_backhaul(point: Point, allowed: NDArray, rounds: int, reached: float = 0) -> Point:
    """The best point that exchanges of the ``allowed`` links pass."""
    dual, best, seen, ceiling, idle = point.dual, point, set(), np.inf, 0
    kept = np.zeros_like(allowed)
    for left in range(rounds, 0, -1):
        old = point.forms.links
        # Links that fit no higher level than the best so far would only lead back to it.
        level = 1 if dual.cost.any() else min(max(point.level, reached * (1 + _PROGRESS)), ceiling)
        level = min(level, dual.ceiling)
        links = _exchange_links(point, allowed, kept, level, _SHED if left > _PATIENCE else 1)
        links = np.where(reached_users(point, links), links, old)
        overloaded = dual.carried(old) < level * (1 - TIE)
        relieved = (dual.usage(links) < dual.usage(old))[:, overloaded].any()
        if overloaded.any() and not relieved and ceiling == np.inf:
            kept, ceiling = _anchors(point, allowed, level)
            links = links | kept
        elif links.tobytes() in seen:
            break
        elif not overloaded.any():
            kept = kept & (ceiling == np.inf)
        seen.add(links.tobytes())
        point = step_prices(point, links)
        point = (point if dual.large else step_prices(point)).balance(0.1)
        gained = is_ahead(merit(point), merit(best), _PROGRESS)
        idle = 0 if gained else idle + (not overloaded.any())
        best = point if merit(point) >= merit(best) or merit(best)[0] == 0 else best
        reached = max(reached, merit(best)[0])
        if idle == _PATIENCE:
            break
    return best


def _exchange_links(
    point: Point, allowed: NDArray, kept: NDArray, level: float, shed: float
) -> NDArray:
    """The links once overloaded BSs shed their cheapest, and others take on what pays."""
    dual, links = point.dual, point.forms.links.copy()
    rates, fractions = dual.rates(level), gains(point)[1]
    values = _marginal_values(point, fractions, rates[:, None])
    slack, loads = dual.backhaul * (1 + TIE) - rates @ dual.usage(links), rates[:, None] * dual.need
    enough, lost = (1 - shed) * slack.clip(max=0), [0.0] * len(links)
    allowance = MOST_ADDED * point.uplink.sum()
    worth = (values / loads.clip(TINY)).ravel()

    def ranked(mask: NDArray) -> list[tuple[int, int]]:
        places = np.flatnonzero(mask)
        users, stations = np.divmod(places[worth[places].argsort()], mask.shape[1])
        return list(zip(users.tolist(), stations.tolist(), strict=True))

    def added(user: int, station: int) -> NDArray:
        """What a flip adds to the user's further rows."""
        flipped = links[user] ^ (np.arange(links.shape[1]) == station)
        return rates[user] * (dual.further(flipped, user) - dual.further(links[user], user))

    def flip(user: int, station: int) -> None:
        if len(dual.summed):
            slack[dual.places[user]] -= added(user, station)
        slack[station] += loads[user, station] if links[user, station] else -loads[user, station]
        links[user, station] ^= True
        lost[user] += fractions[user, station] + TINY

    # A shared link is relieved by all of a user's links behind it, or by one if it carries copies.
    for w in np.flatnonzero((slack < enough)[dual.places].any(0)):
        behind, alone = links & (dual.coefficients[..., w] > 0), dual.summed[w]
        cheapest = (values * behind).sum(1) / rates
        for user, station in ranked(behind) if alone else ((k, 0) for k in cheapest.argsort()):
            dropped, row = (
                [station] if alone else np.flatnonzero(behind[user]),
                dual.places[user, w],
            )
            whole = len(dropped) == links[user].sum() or kept[user, dropped].any()
            if slack[row] < enough[row] and not whole and lost[user] < _MINOR:
                for each in dropped:
                    flip(user, int(each))

    spare: list[deque[int]] = [deque() for _ in slack]
    absent = ranked(allowed & ~links & (values > 0))
    for user, station in ranked(links & ~kept & (fractions < 1)):
        enough_here = slack[station] >= enough[station] or not loads[user, station]
        if enough_here and (values[user, station] >= 0 or allowance < 0):
            spare[station].append(user)
        elif not lost[user] or lost[user] + fractions[user, station] < _MINOR:
            allowance -= values[user, station] + dual.per_bit[station] * loads[user, station]
            flip(user, station)
    for user, station in reversed(absent):
        if lost[user] > _MINOR:
            continue
        if len(dual.summed) and (added(user, station) > slack[dual.places[user]].clip(0)).any():
            continue
        load, others = loads[user, station], spare[station]
        while others and lost[others[0]]:
            others.popleft()
        if load and slack[station] < load and others:
            other = others[0]
            fits = max(slack[station], 0) + loads[other, station] >= load
            if fits and values[other, station] < values[user, station]:
                flip(other, station)
                flip(user, station)
                spare[station].clear()
        elif slack[station] >= load or not load:
            flip(user, station)
    return links


def _anchors(point: Point, allowed: NDArray, level: float) -> tuple[NDArray, float]:
    """One link for each user, as strong as fits the backhaul, and the level up to which they fit.

    They fit the ``level`` if they can, or else the highest that a bisection finds.
    """
    dual, alone = point.dual, gains(point)[0]
    users, stations = np.nonzero(allowed & (alone > TINY))
    weakness = np.log(alone.max(1, keepdims=True) / alone)[users, stations]
    cost = weakness * (point.sinr_prices / point.sinr_prices.mean() + 0.1)[users]
    each = np.arange(len(users))
    once = LinearConstraint(coo_array((np.ones(len(each)), (users, each))), 1, 1)
    rows = np.c_[stations, dual.places[users]]
    usage = np.c_[dual.need[users, stations], dual.coefficients[users, stations]]
    best = np.zeros_like(allowed)
    low, high = max(dual.carried(point.forms.links).min(), dual.bottom), level
    for _ in range(1 if dual.cost.any() else 10):
        loads = np.nan_to_num(usage * dual.rates(level)[users, None] / dual.backhaul[rows])
        places = rows.ravel(), each.repeat(rows.shape[1])
        fit = LinearConstraint(coo_array((loads.ravel(), places)), ub=1 + TIE)
        options = {"mip_rel_gap": 0.1, "node_limit": 20}
        found = milp(
            cost, integrality=1, bounds=Bounds(0, 1), constraints=[once, fit], options=options
        ).x
        if found is None:
            high = level
        else:
            best = np.zeros_like(allowed)
            best[users, stations] = found > 0.5
            low = max(level, dual.carried(best).min())
        if low > 0.995 * high:
            break
        level = (low + high) / 2 if best.any() or level < high / 2 else min(1.005 * low, high)
    return best, low
