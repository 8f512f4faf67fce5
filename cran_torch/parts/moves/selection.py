"""Each user's search for the cluster that is worth most at the given prices.

The search runs on the tableau [[M, H̃ᴴ], [H̃, 0]]. Sweeping it on a cluster's antennas leaves
−H̃_S M_S⁻¹ H̃_Sᴴ in the corner, and sweeping a link back takes it out again. Only the lower
triangle is kept.
"""

import numpy as np
from numpy.typing import NDArray

from ...kernels.compiling import kernel, leaf, summing

# A link that costs this many times the user's weight leaves it nothing, and is not tried.
_TOO_DEAR = 1.3


@summing
def _sweep(
    tableau: NDArray, size: int, first: int, last: int, sign: float, column: NDArray
) -> None:
    """Bring the rows from ``first`` to ``last`` in, or take them out if ``sign`` is −1."""
    for p in range(first, last):
        inverse = 1 / tableau[p, p].real
        for i in range(size):
            column[i] = tableau[p, i] if i < p else tableau[i, p].conjugate()
        for i in range(size):
            factor = complex(column[i].real * inverse, -column[i].imag * inverse)
            for j in range(np.uint64(i + 1)):
                tableau[i, j] -= factor * column[j]
        for i in range(p):
            tableau[p, i] = sign * inverse * column[i]
        for i in range(p + 1, size):
            tableau[i, p] = sign * inverse * column[i].conjugate()
        tableau[p, p] = -inverse


@leaf
def _gains(
    tableau: NDArray, first: int, last: int, corner: int, size: int, small: NDArray
) -> tuple[float, float]:
    """The top eigenvalue g and the others' mean, were the rows ``first`` to ``last`` toggled."""
    width, receive = last - first, size - corner
    for i in range(width + receive):
        row = first + i if i < width else corner + i - width
        for j in range(i + 1):
            small[i, j] = tableau[row, first + j if j < width else corner + j - width]
    for p in range(width):
        inverse = 1 / small[p, p].real
        for i in range(p + 1, width + receive):
            factor = small[i, p] * inverse
            for j in range(p + 1, i + 1):
                small[i, j] -= factor * small[j, p].conjugate()
    # From the eigenvalues' mean and variance: exact for two antennas or for rank one.
    trace, square = 0.0, 0.0
    for i in range(width, width + receive):
        trace -= small[i, i].real
        for j in range(width, i + 1):
            square += (1 + (j < i)) * (small[i, j].real ** 2 + small[i, j].imag ** 2)
    top = (trace + np.sqrt(max(0.0, (receive - 1) * (receive * square - trace**2)))) / receive
    return top, (trace - top) / max(1, receive - 1)


@leaf
def _worth(
    gains: tuple[float, float], streams: int, price: float, ceiling: float, softness: float
) -> float:
    """The most of Σ ν r − (eʳ − 1)/g over the streams, for Σ r up to ``ceiling``.

    Below νg = 1, νg − 1 gives the climb a slope.
    """
    gain, rest = gains
    margin = (1 - price) / softness
    weight = softness * (max(margin, 0.0) + np.log1p(np.exp(-abs(margin))))
    if weight * gain > 1:
        rate = min(np.log(weight * gain), ceiling)
        if streams > 1 and rest > 0:
            lead = np.log(gain / rest)
            extra = min(rate - lead, (ceiling - lead) / streams)
            if extra > 0:
                worth = weight * (lead + extra) - np.expm1(lead + extra) / gain
                return worth + (streams - 1) * (weight * extra - np.expm1(extra) / rest)
        return weight * rate - np.expm1(rate) / gain
    return weight * gain - 1 if gain >= 0 else -np.inf


@leaf
def _lowest(ceilings: NDArray, inside: NDArray, toggled: int) -> float:
    lowest = np.inf
    for c in range(len(inside)):
        if inside[c] != (c == toggled):
            lowest = min(lowest, ceilings[c])
    return lowest


@kernel
def choose(
    quadratic: NDArray,
    samples: NDArray,
    weights: NDArray,
    columns: NDArray,
    channels: NDArray,
    own: NDArray,
    loading: NDArray,
    prices: NDArray,
    ceilings: NDArray,
    links: NDArray,
    softness: float,
    margin: float,
) -> None:
    """Overwrite ``links`` ``[U, C]`` where a cluster beats them by the relative ``margin``.

    The arrays are those of ``responses.py``. One climb starts from the present cluster, and
    one from none.
    """
    users, places, width, receive = channels.shape
    most, padding, streams = places * width, quadratic.shape[1] - 1, own.shape[1]
    fresh = np.zeros((most + receive, most + receive), np.complex128)
    tableau, small = fresh.copy(), np.empty((width + receive, width + receive), np.complex128)
    edges, antenna = np.zeros(places + 1, np.int64), np.empty(most, np.int64)
    column, mine = fresh[0].copy(), np.empty((streams, most), np.complex128)
    inside, seen = np.empty(places, np.bool_), np.empty(places, np.bool_)

    for u in range(users):
        scheduled, corner = False, 0
        for c in range(places):
            scheduled |= links[u, c]
            for a in range(width):
                if columns[u, c, a] < padding and (links[u, c] or prices[u, c] < _TOO_DEAR):
                    antenna[corner] = columns[u, c, a]
                    for s in range(streams):
                        mine[s, corner] = own[u, s, c, a]
                    corner += 1
            edges[c + 1] = corner
        size, best, scale = corner + receive, 0.0, 1 / weights[u]
        for c in range(places):
            for i in range(edges[c], edges[c + 1]):
                for j in range(i + 1):
                    fresh[i, j] = scale * quadratic[samples[u], antenna[i], antenna[j]]
                for s in range(streams):
                    for j in range(i + 1):
                        fresh[i, j] -= mine[s, i].conjugate() * mine[s, j]
                fresh[i, i] += loading[u, c]
                for n in range(receive):
                    fresh[corner + n, i] = channels[u, c, i - edges[c], n]

        for climb in range(0 if scheduled else 1, 2):
            for i in range(size):
                for j in range(i + 1):
                    tableau[i, j] = fresh[i, j] if j < corner else 0
            price, count, worth = 0.0, 0, -np.inf
            for c in range(places):
                inside[c], seen[c] = climb == 0 and links[u, c], edges[c] == edges[c + 1]
                if inside[c]:
                    _sweep(tableau, size, edges[c], edges[c + 1], np.float64(1), column)
                    price, count = price + prices[u, c], count + 1
            if climb == 0:
                gains = _gains(tableau, size, size, corner, size, small)
                worth = _worth(
                    gains, streams, price, _lowest(ceilings[u], inside, places), softness
                )
                best = max(worth, 0.0) * (1 + margin)

            # Each link is toggled at most once, and one step downhill is allowed.
            peak, patience = worth, 2
            for _ in range(places):
                pick, worth = -1, -np.inf
                for c in range(places):
                    if not seen[c] and not (inside[c] and count == 1):
                        gains = _gains(tableau, edges[c], edges[c + 1], corner, size, small)
                        change = -prices[u, c] if inside[c] else prices[u, c]
                        ceiling = _lowest(ceilings[u], inside, c)
                        value = _worth(gains, streams, price + change, ceiling, softness)
                        if value > worth:
                            pick, worth = c, value
                peak, patience = (worth, 2) if worth > peak else (peak, patience - 1)
                if pick < 0 or patience == 0:
                    break
                sign = -1.0 if inside[pick] else 1.0
                _sweep(tableau, size, edges[pick], edges[pick + 1], sign, column)
                inside[pick], seen[pick] = not inside[pick], True
                price, count = price + sign * prices[u, pick], count + int(sign)
                if worth > best:
                    best = worth
                    for c in range(places):
                        links[u, c] = inside[c]
