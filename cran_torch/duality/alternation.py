"""What duality takes as given, improved in turn: the receivers and the quantisers' bits."""

import numpy as np
from numpy.typing import NDArray

from .prices import LEAST_PRICE, optimal, scales
from .sample import Sample
from .uplink import LN2, Forms, Point

# With this many bits an antenna's noise is lost in rounding, and with this few it is silent.
_MOST_BITS, _LEAST_BITS = 64.0, 1e-9
# Receivers and bits that move less than this have converged.
_STILL = 1e-6


def first(sample: Sample, links: NDArray) -> Point:
    """A start from each user's best mode alone. Each antenna has all its BS's bits."""
    bits = (sample.stations @ sample.backhaul.clip(max=_MOST_BITS)).clip(_LEAST_BITS)
    prices = np.full(len(sample.limits), float(not sample.cost.any()))
    price = sample.stations @ sample.cost + prices @ sample.limits
    channel = sample.visible(links) / np.sqrt(np.where(price, price, 1))
    gains, modes = np.linalg.eigh(channel @ channel.conj().swapaxes(1, 2))
    uplink, level = 1 / gains[:, -1], 1.0
    if prices.any():
        sinr = prices.sum() / uplink.sum()
        uplink = uplink * sinr
        level = max(np.log1p(min(sinr, 3)) / LN2 / sample.slope.max(), sample.bottom)
    return Point(Forms(sample, links, modes[..., -1], bits), uplink, prices, level)


def advanced(point: Point, links: NDArray | None = None) -> Point:
    """One simple step on the prices, with new receivers and bits, and on other ``links``."""
    excess = np.log(point.used.clip(0.1, 10))
    # A price speeds up for as long as it moves one way.
    pace = np.where(excess * point.pace > 0, 1.3, 0.5) * abs(point.pace)
    pace = np.where(pace, pace, 0.5).clip(0.2, 4)
    prices = point.prices + scales(point) * np.expm1((pace * excess).clip(-1, 1))
    prices = prices.clip(0 if point.sample.cost.any() else LEAST_PRICE**0.5 * point.prices.sum())
    other = Point(_adapted(point, links), point.uplink, prices, point.level)
    other.pace = pace * np.sign(excess)
    return other


def refined(point: Point, tolerance: float, rounds: int) -> tuple[Point, bool]:
    """The best prices, in turn with receivers and bits, and whether those came to rest."""
    moved = float(bool(point.sample.gap) or point.forms.receivers.shape[1] > 1)
    for _ in range(rounds * int(moved)):
        old = point.forms
        point = optimal(point, max(min(moved, 1e-2), tolerance))
        if point.failed:
            point = advanced(point)
        point = Point(_adapted(point), point.uplink, point.prices, point.level)
        turned = abs(point.forms.receivers - old.receivers).max()
        moved = max(turned, abs(point.forms.bits - old.bits).max()) + point.failed
        if moved < max(_STILL, tolerance):
            break
    return optimal(point, tolerance), moved < max(_STILL, tolerance)


def _adapted(point: Point, links: NDArray | None = None) -> Forms:
    forms, sample = point.forms, point.sample
    if links is None and not sample.gap and forms.receivers.shape[1] == 1:
        return forms
    receivers = _receivers(point) if forms.receivers.shape[1] > 1 else forms.receivers
    bits = split(point)[0] if sample.gap else forms.bits
    return Forms(sample, forms.links if links is None else links, receivers, bits)


def _receivers(point: Point) -> NDArray:
    """The MMSE receivers ``[K, N]``, of unit length."""
    channel, distortion = point.sample.channel, point.forms.distortion
    beams, sent = point.beams.T * np.sqrt(point.downlink), point.downlink @ point.sent
    arrivals = (channel.reshape(-1, len(beams)) @ beams).reshape(*channel.shape[:2], -1)
    covariance = arrivals @ arrivals.conj().swapaxes(1, 2)
    if point.sample.gap:
        covariance += channel * (distortion * sent) @ channel.conj().swapaxes(1, 2)
    diagonal = np.einsum("kii->ki", covariance)
    diagonal += 1 + (point.sample.error @ (sent * (1 + distortion)))[:, None] + 1e-15 * diagonal
    filters = np.linalg.solve(covariance, np.einsum("knk->kn", arrivals)[..., None])[..., 0]
    return filters / np.linalg.norm(filters, axis=1, keepdims=True)


def split(point: Point) -> tuple[NDArray, NDArray]:
    """The bits ``[M]`` at which noise and backhaul cost least, and a bit's price ``[L]``.

    An antenna's noise costs c / (2^b − 1). Its slope is the same price ν all over a BS, so
    sinh(b ln 2 / 2) = √(c ln 2 / 4ν). Newton's method on log ν fills the backhaul.
    """
    sample, stations = point.sample, point.sample.stations
    harm = stations @ sample.cost + point.multipliers @ point.forms.diagonals
    cost = sample.gap * LN2 / 4 * harm * (point.downlink @ point.sent)
    asleep = cost @ stations == 0
    cost = np.log(cost + (stations @ asleep) * sample.usable + 1e-200)
    room = sample.backhaul.clip(_LEAST_BITS, 10 * _MOST_BITS)
    largest = np.where(stations, cost[:, None], -np.inf).max(0)
    least = np.log(sample.per_bit * ~asleep)
    price = np.maximum(largest - 2 * np.log(np.sinh(LN2 / 2 * room)), least)
    for _ in range(8):
        halves = np.arcsinh(np.exp((cost - stations @ price) / 2))
        price += (2 * halves @ stations - LN2 * room).clip(0) / (np.tanh(halves) @ stations)
    bits = (2 / LN2 * halves).clip(_LEAST_BITS, _MOST_BITS)
    bits[sample.nulls.any(0) & sample.usable] = _MOST_BITS
    bits /= stations @ (bits @ stations / sample.backhaul.clip(_LEAST_BITS)).clip(1)
    return bits, (np.exp(price) - sample.per_bit).clip(0) * ~asleep
