"""What duality takes as given, improved in turn: the receivers and the quantisers' bits."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from ...model.rates import LN2
from .coupling import Coupling, Side, power_of
from .prices import LEAST_PRICE, optimise_prices, price_scales
from .statement import DualUplink
from .uplink import Forms, Point

#: A step that saves backhaul may add this fraction to the cost of power, at today's prices.
MOST_ADDED = 0.7
# With this many bits an antenna's noise is lost in rounding, and with this few it is silent.
_MOST_BITS, _LEAST_BITS = 64.0, 1e-9
# Receivers and bits that move less than this have converged.
_STILL = 1e-6
# The prices' accuracy while they move.
_LOOSE = 1e-2


def initial_point(dual: DualUplink, links: NDArray) -> Point:
    """A start from each user's best mode alone. Each antenna has all its BS's bits."""
    bits = (dual.stations @ dual.backhaul[: len(dual.cost)].clip(max=_MOST_BITS)).clip(_LEAST_BITS)
    prices = np.full(len(dual.limits), float(not dual.cost.any()))
    price = dual.stations @ dual.cost + prices @ dual.limits
    channel = dual.visible(links) / np.sqrt(np.where(price, price, 1))
    gains, modes = np.linalg.eigh(channel @ channel.conj().swapaxes(1, 2))
    uplink, level = 1 / gains[:, -1], 1.0
    if prices.any():
        sinr = prices.sum() / uplink.sum()
        uplink = uplink * sinr
        level = max(np.log1p(min(sinr, 3)) / dual.nats / dual.slope.max(), dual.bottom)
    return Point(Forms(dual, links, modes[..., -1], bits), uplink, prices, level)


def step_prices(point: Point, links: NDArray | None = None) -> Point:
    """One simple step on the prices, with new receivers and bits, and on other ``links``."""
    excess = np.log(point.used.clip(0.1, 10))
    # A price speeds up for as long as it moves one way.
    pace = np.where(excess * point.pace > 0, 1.3, 0.5) * abs(point.pace)
    pace = np.where(pace, pace, 0.5).clip(0.2, 4)
    prices = point.prices + price_scales(point) * np.expm1((pace * excess).clip(-1, 1))
    prices = prices.clip(0 if point.dual.cost.any() else LEAST_PRICE**0.5 * point.prices.sum())
    other = Point(_update_forms(point, links), point.uplink, prices, point.level)
    other.pace = pace * np.sign(excess)
    return other


def alternate(point: Point, tolerance: float, rounds: int) -> tuple[Point, bool]:
    """The best prices, in turn with receivers and bits, and whether those came to rest."""
    moved = float(bool(point.dual.gap) or point.forms.receivers.shape[1] > 1)
    if moved and point.dual.large and not point.dual.cost.any():
        # Newton's steps would cost much here, and gain less than the receivers leave.
        tolerance = max(tolerance, _LOOSE)
    for _ in range(rounds * int(moved)):
        old = point.forms
        point = optimise_prices(point, max(min(moved, _LOOSE), tolerance))
        if point.failed:
            point = step_prices(point)
        point = Point(_update_forms(point), point.uplink, point.prices, point.level)
        turned = abs(point.forms.receivers - old.receivers).max()
        moved = max(turned, abs(point.forms.bits - old.bits).max()) + point.failed
        if moved < max(_STILL, tolerance):
            break
    return optimise_prices(point, tolerance), moved < _STILL


def delivered_powers(point: Point) -> NDArray:
    """Powers ``[K]`` whose rates, on their own MMSE receivers, are just the delivered ones."""
    forms, powers, level = point.forms, point.design[0], point.level
    top = min(point.dual.top, max(point.dual.carried(forms.links).min(), point.dual.bottom))
    dual = replace(point.dual, top=top)
    for _ in range(10 * (top < level or forms.receivers.shape[1] > 1)):
        forms = Forms(dual, forms.links, _receivers(point, powers), forms.bits)
        rows, loading = forms.rows[: forms.users], forms.loading[: forms.users]
        own = power_of(np.einsum("km,km->k", rows, point.beams))[:, None]
        gains = Coupling(Side(rows / np.sqrt(own), loading / own), Side(point.beams, point.sent))
        last, coupling = powers, gains if forms.crowd else gains.table()
        powers, level = point.powers(dual, coupling, 1 / own[:, 0], powers, level)
        if abs(powers / last - 1).max() < 1e-5:
            break
    return powers


def _update_forms(point: Point, links: NDArray | None = None) -> Forms:
    forms, dual = point.forms, point.dual
    single = forms.receivers.shape[1] == 1
    if links is None and not dual.gap and single:
        return forms
    receivers = forms.receivers if single else _receivers(point, point.downlink)
    bits = allocate_bits(point)[0] if dual.gap else forms.bits
    return Forms(dual, forms.links if links is None else links, receivers, bits)


def _receivers(point: Point, powers: NDArray) -> NDArray:
    """The MMSE receivers ``[K, N]``, of unit length."""
    channel, distortion = point.dual.channel, point.forms.distortion
    sent = powers @ point.sent
    signals = (point.beams.T * powers) @ point.beams.conj() + np.diag(distortion * sent)
    received = (channel.reshape(-1, len(sent)) @ signals).reshape(channel.shape)
    covariance = received @ channel.conj().swapaxes(1, 2)
    diagonal = np.einsum("kii->ki", covariance)
    diagonal += 1 + (point.dual.error @ (sent * (1 + distortion)))[:, None] + 1e-15 * diagonal
    filters = np.linalg.solve(covariance, channel @ point.beams[..., None])[..., 0]
    return filters / np.linalg.norm(filters, axis=1, keepdims=True)


def allocate_bits(point: Point) -> tuple[NDArray, NDArray]:
    """The bits ``[M]`` at which noise and backhaul cost least, and a bit's price ``[L]``.

    Noise that adds the fraction u to the cost at today's prices adds u / (1 − u) in the end, since
    the power that overcomes it makes more of it. Where bits cost power, the prices allow for that.
    """
    dual = point.dual
    harm = dual.stations @ dual.cost + point.multipliers @ point.forms.diagonals
    cost, scale = harm * (point.downlink @ point.sent), 0.0

    def spare(scale: float) -> float:
        distortion = dual.gap / np.expm1(LN2 * _fill_fronthaul(dual, cost * np.exp(scale))[0])
        added = cost @ (distortion - point.forms.distortion) / point.uplink.sum()
        return 1 - added - max(np.exp(-scale / 2), 1 - MOST_ADDED)

    if dual.per_bit.any() and not point.failed:
        scale = brentq(spare, -30, 60, xtol=1e-8) if spare(-30) < 0 < spare(60) else 0
    return _fill_fronthaul(dual, cost * np.exp(scale))


def _fill_fronthaul(dual: DualUplink, cost: NDArray) -> tuple[NDArray, NDArray]:
    """:func:`allocate_bits`, if an antenna's noise costs ``cost`` Γ / (2^b − 1).

    Its slope is one price ν all over a BS, so sinh(b ln 2 / 2) = √(``cost`` Γ ln 2 / 4ν). Newton's
    method on log ν fills the backhaul.
    """
    stations, asleep = dual.stations, cost @ dual.stations == 0
    cost = np.log(dual.gap * LN2 / 4 * cost + (stations @ asleep) * dual.usable + 1e-200)
    capacity = dual.backhaul.clip(_LEAST_BITS, 10 * _MOST_BITS)
    largest = np.where(stations, cost[:, None], -np.inf).max(0)
    least = np.log(dual.per_bit * ~asleep)
    price = np.maximum(largest - 2 * np.log(np.sinh(LN2 / 2 * capacity)), least)
    for _ in range(12):
        halves = np.arcsinh(np.exp((cost - stations @ price) / 2))
        excess = (2 * halves @ stations - LN2 * capacity).clip(0)
        if excess.max() < 1e-10:
            break
        price += excess / (np.tanh(halves) @ stations)
    bits = (2 / LN2 * halves).clip(_LEAST_BITS, _MOST_BITS)
    bits[dual.nulls.any(0) & dual.usable] = _MOST_BITS
    bits /= stations @ (bits @ stations / dual.backhaul.clip(_LEAST_BITS)).clip(1)
    return bits, (np.exp(price) - dual.per_bit).clip(0) * ~asleep
