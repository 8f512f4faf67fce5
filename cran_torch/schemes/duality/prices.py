"""The prices q of the limits, and what they prove."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from .uplink import Point

#: Prices with this :func:`kkt_residual` are exact.
EXACT = 1e-8
#: With no cost of power, a price stays above this fraction of their sum, which keeps Σ regular.
LEAST_PRICE = 1e-9
# A price falls by at most this factor in a step: its limit's use grows faster than any model of it.
_FALL = 20
_NEWTON_STEPS = 50
# The curvature takes the users in parts of about so many products.
_AT_ONCE = 2**17


def price_scales(point: Point) -> NDArray:
    """For each limit, the price that would about double the cost of what it limits, ``[n]``."""
    forms = point.forms
    by_antenna = forms.cost + point.prices @ forms.loading[forms.users :]
    reach = (forms.diagonals[forms.users :] / np.where(by_antenna, by_antenna, np.inf)).max(1)
    return np.maximum(point.prices, 1 / np.where(reach, reach, 1))


def kkt_residual(point: Point) -> float:
    """How far a limit is passed, or what the unused ones are priced at, as fractions."""
    unused = point.prices @ abs(1 - point.used) / point.uplink.sum()
    least = 0 if point.dual.cost.any() else 2 * LEAST_PRICE * len(point.prices)
    return max(point.used.max() - 1, unused) - least


def optimise_prices(point: Point, tolerance: float) -> Point:
    """The best prices for these forms, by Newton's method with Levenberg's damping."""
    point, damping, costly = point.balance(1e-2), 0.02, point.dual.cost.any()
    for _ in range(_NEWTON_STEPS):
        if kkt_residual(point) < tolerance:
            point = point.balance(tolerance / 10)
        if point.failed or kkt_residual(point) < tolerance:
            break
        prices, used, least = point.prices, point.used, 0 if costly else LEAST_PRICE
        free = np.flatnonzero((used > 0.8) | (prices > 2 * least * prices.sum()))
        hessian, response = _curvature(point, free)
        metric = np.maximum(used, 0.1)[free] / price_scales(point)[free]
        lowest = (prices - price_scales(point) * (1 - 1 / _FALL)).clip(least * prices.sum())
        # Scaling all prices changes nothing without a cost, so steps keep their sum.
        hessian += 0 if costly else 1 / prices.sum()
        # Use falls ever more slowly as a price rises, so an excess counts for more than its size.
        excess = (used - 1) * np.sqrt(used.clip(1, 10))
        while damping < 1e6:
            matrix, change = hessian + np.diag(damping * metric), 0 * prices
            change[free] = _bounded_step(matrix, excess[free], (lowest - prices)[free])
            uplink = np.maximum(point.uplink + response @ change[free], point.uplink / _FALL)
            trial = Point(point.forms, uplink, (prices + change).clip(0), point.level)
            trial = trial.balance(max(min(kkt_residual(point) / 3, 3e-2), tolerance / 10))
            if _gain(point, trial) > -(point.step.residual**2 + trial.step.residual**2 + 1e-14):
                point, damping = trial, max(min(damping / 5, kkt_residual(trial)), 1e-9)
                break
            point, damping = point.balance(1e-7), max(8 * damping, 1e-2)
        else:
            break
    return point


def _gain(old: Point, new: Point) -> float:
    """How much tighter the new point's bound is, as a fraction."""
    if new.failed or not old.dual.cost.any():
        return 1 if new.failed else math.log(old.level / new.level)
    return (new.uplink.sum() - (new.prices - old.prices).sum()) / old.uplink.sum() - 1


def _curvature(point: Point, free: NDArray) -> tuple[NDArray, NDArray]:
    """−∂used/∂q, ``[n, n]``, and ∂λ/∂q, ``[K, n]``, for the ``free`` limits."""
    forms, step, packed = point.forms, point.step, point.packed
    spending = np.full(len(free), 1 / point.budget)
    sides = np.vstack([point.usage[:, free] / step.interference[:, None], spending])
    response = point.uplink[:, None] * step.holding(step.solve(sides, False))[:-1]
    change = np.vstack([response, np.eye(len(point.prices))[:, free]])
    # The change of Σ v_k with each price, less its part along h_k, which only scales v_k.
    moved = (forms.loading.T @ change)[forms.columns] * packed[..., None]
    rows, weights = forms.rows.conj().T, forms.by_row(change).astype(complex)
    if forms.crowd:
        for place, each in enumerate(weights.T):
            moved[..., place] += (point.beams @ ((rows * each) @ forms.rows).T)[forms.places]
    else:
        parts = 1 + packed.size * len(weights) // _AT_ONCE
        for part in np.array_split(np.arange(len(packed)), parts):
            heard = rows[forms.columns[part % len(forms.columns)]] * point.arrivals[part, None]
            moved[part] += np.tensordot(heard, weights, 1)
    moved -= forms.wanted[..., None] * (packed.conj()[:, None] @ moved)
    moved *= forms.live[..., None] * np.sqrt(2 * point.downlink)[:, None, None]
    return point.inverse.gram(moved), response


def _bounded_step(matrix: NDArray, slope: NDArray, lowest: NDArray) -> NDArray:
    """Maximise slopeᵀ d − dᵀ matrix d / 2 over d ≥ lowest."""
    unit = abs(matrix.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
    roots = np.sqrt(values.clip(1e-14))
    target = vectors.T @ (unit * (slope - matrix @ lowest)) / roots
    return lowest + unit * nnls((vectors * roots).T, target, maxiter=30 * len(unit))[0]


def dual_bound(point: Point) -> float:
    """A limit on the level, or on the cost of radiated power, over all designs on these forms.

    No design gives every user a higher SINR than an uplink does, if it spends less than Σλ at the
    prices q. A limit on the level of 0, or an infinite cost, means that the guarantees fail.
    """
    dual, total = point.dual, point.multipliers[: point.forms.users].sum()
    if dual.cost.any():
        below = (np.log1p(point.sinr) <= dual.nats * dual.slope).all()
        return total - point.prices.sum() if below else 0
    rates = np.log1p(point.sinr * max(point.prices.sum() / total, 1)) / dual.nats
    over = rates > dual.floor
    return (rates[over] / dual.slope[over]).max(initial=0) * (1 + 1e-12)
