"""Each scheduled user's interference, receive filter and SINR, from sparse beams."""

import numpy as np
from numpy.typing import NDArray

from ..rates import NOISE_IN_ROUNDINGS
from ..support.cholesky import factorise, substitute, triangle
from ..support.compiling import kernel
from ..support.lanes import WIDTH, buffer, inner, load, splat, store

_LEAST_NOISE = NOISE_IN_ROUNDINGS * float(np.finfo(float).eps)


@kernel
def _entries(
    beams: NDArray, columns: NDArray, transmit: int
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """One sample's users with a beam, each one's first entry, and the entries' antennas and values.

    The entries are the antennas of the links that are not silent, in the order of ``beams``.
    """
    users, slots, width = beams.shape
    pool, starts = np.empty(users, np.int64), np.zeros(users + 1, np.int64)
    antenna, weight = np.empty(beams.size, np.int64), np.empty(beams.size, np.complex128)
    count, filled = 0, 0
    for k in range(users):
        for c in range(slots):
            silent = True
            for a in range(width):
                silent &= beams[k, c, a] == 0
            for a in range(0 if silent else width):
                if columns[k, c, a] < transmit:
                    antenna[filled], weight[filled] = columns[k, c, a], beams[k, c, a]
                    filled += 1
        if filled > starts[count]:
            pool[count] = k
            count += 1
            starts[count] = filled
    return pool[:count], starts, antenna, weight


@kernel
def receive(
    channel: NDArray,
    beams: NDArray,
    columns: NDArray,
    floor: NDArray,
    filters: NDArray,
    sinr: NDArray,
    covariance: NDArray,
) -> None:
    """Fill in z = J⁻¹ H w, the SINR, and J, for unit noise. Silent users' entries are untouched.

    ``beams`` and their antennas ``columns`` are ``[B, K, C, A]``. ``floor`` is added to J. It and
    ``covariance`` may be empty.
    """
    samples, _, size, transmit = channel.shape
    origin = np.int64(0)
    rows, matrix = buffer(size * transmit), buffer(triangle(size))
    arrival, signal = buffer(size), buffer(size)

    for b in range(samples):
        pool, starts, antenna, weight = _entries(beams[b], columns[b], transmit)
        count = len(pool)
        for block in range(0, count, WIDTH):
            lanes = min(WIDTH, count - block)
            for lane in range(lanes):
                for n in range(size):
                    for m in range(transmit):
                        h = channel[b, pool[block + lane], n, m]
                        rows[n * transmit + m, 0, lane] = h.real
                        rows[n * transmit + m, 1, lane] = h.imag
            for n in range(size):
                for p in range(n + 1):
                    store(matrix, triangle(n) + p, splat(0.0))
                    for lane in range(lanes if len(floor) else 0):
                        entry = floor[b, pool[block + lane], n, p]
                        matrix[triangle(n) + p, 0, lane] = entry.real
                        matrix[triangle(n) + p, 1, lane] = entry.imag

            for j in range(count):
                for n in range(size):
                    total = splat(0.0)
                    for e in range(starts[j], starts[j + 1]):
                        total = total + load(rows, n * transmit + antenna[e]) * splat(weight[e])
                    store(arrival, n, total)
                if block <= j < block + lanes:
                    for n in range(size):
                        for part in range(2):
                            signal[n, part, j - block] = arrival[n, part, j - block]
                            arrival[n, part, j - block] = 0.0
                for n in range(size):
                    for p in range(n + 1):
                        product = inner(load(arrival, p), load(arrival, n))
                        store(matrix, triangle(n) + p, load(matrix, triangle(n) + p) + product)

            for lane in range(WIDTH):
                trace = 0.0
                for n in range(size):
                    trace += matrix[triangle(n) + n, 0, lane]
                for n in range(size):
                    matrix[triangle(n) + n, 0, lane] += max(1.0, _LEAST_NOISE * trace)
            for lane in range(lanes if len(covariance) else 0):
                for n in range(size):
                    for p in range(n + 1):
                        at = triangle(n) + p
                        entry = complex(matrix[at, 0, lane], matrix[at, 1, lane])
                        covariance[b, pool[block + lane], n, p] = entry
                        covariance[b, pool[block + lane], p, n] = entry.conjugate()

            factorise(matrix, origin, size)
            for n in range(size):
                store(arrival, n, load(signal, n))
            substitute(matrix, origin, size, arrival, origin)
            for lane in range(lanes):
                k, gain = pool[block + lane], 0.0
                for n in range(size):
                    z = complex(arrival[n, 0, lane], arrival[n, 1, lane])
                    filters[b, k, n] = z
                    gain += z.real * signal[n, 0, lane] + z.imag * signal[n, 1, lane]
                sinr[b, k] = max(gain, 0.0)


@kernel
def adjoint(
    channel: NDArray,
    beams: NDArray,
    columns: NDArray,
    vectors: NDArray,
    to_beams: NDArray,
    to_channel: NDArray,
) -> None:
    """Fill in the gradients of Re Σ_k (g_kᴴ H_k w_k − Σ_{j≠k} conj(z_kᴴ H_k w_j) q_kᴴ H_k w_j).

    ``vectors`` is ``[B, K, 3, N]``: z, q and g. ``to_beams`` is ``[B, K, M]``, and ``to_channel``
    may be empty. Leaving j = k out of the sum, and not subtracting it afterwards, keeps the
    gradient exact at a high SNR.
    """
    samples, _, size, transmit = channel.shape
    rows, sums, heard = buffer(2 * transmit), buffer(2 * transmit), buffer(np.int64(2))
    for b in range(samples):
        pool, starts, antenna, weight = _entries(beams[b], columns[b], transmit)
        count = len(pool)
        pulls = buffer(starts[count])
        for block in range(0, count, WIDTH):
            lanes = min(WIDTH, count - block)
            for m in range(2 * transmit):
                store(rows, m, splat(0.0))
                store(sums, m, splat(0.0))
            for lane in range(lanes):
                k = pool[block + lane]
                for n in range(size):
                    for side in range(2):
                        combiner = vectors[b, k, side, n].conjugate()
                        for m in range(transmit):
                            entry = combiner * channel[b, k, n, m]
                            rows[2 * m + side, 0, lane] += entry.real
                            rows[2 * m + side, 1, lane] += entry.imag

            for j in range(count):
                first, second = splat(0.0), splat(0.0)
                for e in range(starts[j], starts[j + 1]):
                    first = first + load(rows, 2 * antenna[e]) * splat(weight[e])
                    second = second + load(rows, 2 * antenna[e] + 1) * splat(weight[e])
                if block <= j < block + lanes:
                    store(heard, 0, first)
                    store(heard, 1, second)
                    for side in range(2):
                        heard[side, 0, j - block] = heard[side, 1, j - block] = 0.0
                    first, second = load(heard, 0), load(heard, 1)
                for e in range(starts[j], starts[j + 1]):
                    m = 2 * antenna[e]
                    pull = inner(load(rows, m), second) + inner(load(rows, m + 1), first)
                    store(pulls, e, load(pulls, e) + pull)
                    if len(to_channel):
                        store(sums, m, load(sums, m) + inner(splat(weight[e]), second))
                        store(sums, m + 1, load(sums, m + 1) + inner(splat(weight[e]), first))

            for lane in range(lanes if len(to_channel) else 0):
                k = pool[block + lane]
                for n in range(size):
                    for m in range(2 * transmit):
                        entry = complex(sums[m, 0, lane], sums[m, 1, lane])
                        to_channel[b, k, n, m >> 1] -= vectors[b, k, m & 1, n] * entry

        for j in range(count):
            k = pool[j]
            for e in range(starts[j], starts[j + 1]):
                total = 0j
                for lane in range(WIDTH):
                    total -= complex(pulls[e, 0, lane], pulls[e, 1, lane])
                for n in range(size):
                    total += channel[b, k, n, antenna[e]].conjugate() * vectors[b, k, 2, n]
                    if len(to_channel):
                        to_channel[b, k, n, antenna[e]] += (
                            vectors[b, k, 2, n] * weight[e].conjugate()
                        )
                to_beams[b, k, antenna[e]] = total
