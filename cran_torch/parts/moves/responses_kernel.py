"""``responses.py`` for single streams, without its gradient."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...iteration.directions import SQUARINGS
from ...iteration.reception_kernel import LEAST_NOISE, Entries, gather, room_for_entries
from ...iteration.state import State
from ...iteration.step import stated
from ...kernels.arrays import array
from ...kernels.compiling import kernel, leaf, routine
from ...kernels.scalars import squared
from ...qcqp.dual.compiled_engine import batch_of
from ..prices import LEAST_SHARE, SOFTNESS
from .responses import (
    LEAST_COST,
    LEAST_GAIN,
    MOST_WEIGHT,
    POWER_FLOOR,
    POWER_STEP,
    Outlook,
    best_clusters,
    quadratic_of,
)
from .selection import fill, net_share, room_for, sweep


@kernel
def _slopes(batch: Any, quadratic: NDArray, beams: NDArray, columns: NDArray, results: Any) -> None:
    """Add to the ``results`` each BS's a, and its ``power_slope`` on each subcarrier."""
    first, stations, links, gains, weights, _, _, penalty, _, _, ridge, _ = batch
    (_, users, places, width), (curvature, out) = beams.shape, results
    for b in range(len(beams)):
        for station in range(len(first) - 1):
            for m in range(first[station], first[station + 1]):
                curvature[b, station] += quadratic[b, m, m].real
            curvature[b, station] /= first[station + 1] - first[station]
        for k in range(users):
            for c in range(places):
                station = stations[b, k, c]
                for a in range(width):
                    if not beams[b, k, c, a]:
                        continue
                    m, loading = columns[b, k, c, a], penalty[b, k, c] + ridge
                    pull = weights[b, k] * links[b, k, c] * gains[b, k, m].conjugate()
                    pull -= loading * curvature[b, station] * beams[b, k, c, a]
                    for d in range(places):
                        for e in range(width):
                            pull -= quadratic[b, m, columns[b, k, d, e]] * beams[b, k, d, e]
                    out[b, station] += (beams[b, k, c, a].conjugate() * pull).real


@routine
def _root(
    channel: NDArray, entries: Entries, count: int, k: int, floor: NDArray, root: NDArray
) -> None:
    """The Cholesky factor of what disturbs user k. ``root`` has a spare last row."""
    (pool, starts, _, antennas, weights), size, heard = entries, len(channel), root[-1]
    for n in range(size):
        for p in range(n + 1):
            root[n, p] = floor[n, p]
    for j in range(count):
        if pool[j] == k:
            continue
        for n in range(size):
            heard[n] = 0j
            for e in range(starts[j], starts[j + 1]):
                heard[n] += channel[n, antennas[e]] * weights[e]
            for p in range(n + 1):
                root[n, p] += heard[n] * heard[p].conjugate()
    trace = 0.0
    for n in range(size):
        trace += root[n, n].real
    for n in range(size):
        root[n, n] += max(1.0, LEAST_NOISE * trace)
        for p in range(n + 1):
            for q in range(p):
                root[n, p] -= root[n, q] * root[p, q].conjugate()
            root[n, p] = (
                math.sqrt(root[n, n].real) if p == n else root[n, p] * (1 / root[p, p].real)
            )


@kernel
def _look(batch: Any, hearing: Any, figures: Any, by_station: Any, outlook: Any) -> None:
    """Fill in an outlook of zeros, which has its ``samples`` and ``users``."""
    _, stations, _, gains, step_weights, _, _, penalty, _, _, ridge, _ = batch
    (channel, beams, columns, floor), (power, curvature, slope) = hearing, by_station
    candidates, weights, targets, link_power, prices, costs = figures
    (receive, transmit), (places, width) = channel.shape[2:], beams.shape[2:]
    entries = room_for_entries(beams.shape[1], beams[0].size)
    root, count = np.zeros((receive + 1, receive), np.complex128), 0
    for u in range(len(outlook.users)):
        b, k, whitened = outlook.samples[u], outlook.users[u], outlook.channels[u]
        if u == 0 or b != outlook.samples[u - 1]:
            count = gather(entries, beams[b], columns[b], transmit)
        _root(channel[b, k], entries, count, k, floor[b, k], root)
        held = outlook.held[u] = targets[b, k] > 0
        weight = outlook.weights[u] = (weights[b, k] if weights[b, k] > 0 else 1.0) * (1 + held)
        snr, share = 0.0, math.sqrt(step_weights[b, k] / weight)
        for c in range(places):
            for a in range(width):
                m = outlook.columns[u, c, a] = (
                    columns[b, k, c, a] if candidates[b, k, c] else transmit
                )
                if m < transmit:
                    outlook.own[u, 0, c, a] = share * gains[b, k, m]
                for n in range(receive if m < transmit else 0):
                    entry = channel[b, k, n, m]
                    for p in range(n):
                        entry -= root[n, p] * whitened[c, a, p]
                    whitened[c, a, n] = entry * (1 / root[n, n].real)
                    snr += squared(whitened[c, a, n]) * power[b, stations[b, k, c]]
        for c in range(places):
            station, budget = stations[b, k, c], power[b, stations[b, k, c]]
            cost = max(slope[b, station] / weight, POWER_FLOOR * snr / (1 + snr)) / budget
            loading = (penalty[b, k, c] + ridge) * curvature[b, station] / weight
            outlook.loading[u, c], outlook.prices[u, c] = (
                cost + loading,
                prices[b, k, c] / (1 + held),
            )
            most = targets[b, k] if held else 1 / max(costs[b, k, c], LEAST_COST)
            outlook.ceilings[u, c] = math.log(2) * most
            outlook.budgets[u, c] = min(POWER_STEP * budget + link_power[b, k, c], budget)


@leaf
def _dominant(gram: NDArray, power: NDArray, spare: NDArray, vector: NDArray) -> float:
    """As ``singular_vectors``, for a Hermitian matrix. Returns the gain along the vector."""
    size, best, length, gain = len(gram), 0, 0.0, 0.0
    for step in range(SQUARINGS + 1):
        trace, source = 0.0, power if step else gram
        for n in range(size):
            for p in range(size):
                spare[n, p] = 0j
                for q in range(size):
                    spare[n, p] += source[n, q] * source[q, p]
            trace += spare[n, n].real
        for n in range(size):
            for p in range(size):
                power[n, p] = spare[n, p] * (1 / trace) if trace > 0 else 0j
    for n in range(size):
        best = n if power[n, n].real > power[best, best].real else best
    for n in range(size):
        length += squared(power[n, best])
    for n in range(size):
        vector[n] = power[n, best] * (1 / math.sqrt(length)) if length else 0j
    for n in range(size):
        for p in range(size):
            gain += (vector[n].conjugate() * gram[n, p] * vector[p]).real
    return gain


@kernel
def _steer(outlook: Any, quadratic: NDArray, chosen: NDArray, results: Any) -> None:
    """Give each user its best beam on its ``chosen`` links, if that is worth more than silence."""
    (beams, links, weights, moved), (_, places, width, receive) = results, outlook.channels.shape
    room, small = room_for(outlook), np.zeros((4, receive, receive), np.complex128)
    tableau, edges, column = room[0], room[1], np.zeros(len(room[0]), np.complex128)
    gram, receiver = small[0], small[3, 0]
    for u in range(len(chosen)):
        corner = fill(room, outlook, quadratic, u, chosen[u], -np.inf)
        if not corner:
            continue
        sweep(tableau, corner + receive, edges[0], corner, np.float64(1), column)
        for n in range(receive):
            for p in range(n + 1):
                gram[p, n] = -tableau[corner + n, corner + p].conjugate()
                gram[n, p] = -tableau[corner + n, corner + p]
        gain, price, ceiling = _dominant(gram, small[1], small[2], receiver), 0.0, np.inf
        for c in range(places):
            if chosen[u, c]:
                price, ceiling = price + outlook.prices[u, c], min(ceiling, outlook.ceilings[u, c])
        weight = MOST_WEIGHT if outlook.held[u] else max(net_share(price, SOFTNESS), LEAST_SHARE)
        logarithm = math.log(max(gain, LEAST_GAIN))
        level = min(ceiling - logarithm, math.log(weight))
        if not level + logarithm > 0:
            continue

        b, k, fullness = outlook.samples[u], outlook.users[u], 1.0
        amplitude = math.sqrt(math.expm1(level + logarithm)) / gain
        for c in range(places):
            links[b, k, c], power = chosen[u, c], 0.0
            for a in range(width):
                beams[b, k, c, a] = 0j
                for n in range(receive if a < edges[c + 1] - edges[c] else 0):
                    steered = tableau[corner + n, edges[c] + a].conjugate()
                    beams[b, k, c, a] += amplitude * steered * receiver[n]
                power += squared(beams[b, k, c, a])
            fullness = max(fullness, power / outlook.budgets[u, c])
        for c in range(places):
            for a in range(width):
                beams[b, k, c, a] *= 1 / math.sqrt(fullness)
        moved[b, k] = True
        if outlook.held[u]:
            weights[b, k] = outlook.weights[u] * (math.exp(level) + price)


def respond(state: State, prices: Tensor, users: Tensor) -> State:
    """The state once ``users`` have taken their best responses."""
    step = stated(state)
    instance, pattern, floors = state.instance, state.instance.pattern, state.asked("floor")
    (count, moving), (places, width) = users.shape, pattern.columns.shape[2:]
    size, receive, matrix = users.numel(), instance.channel.shape[2], array(quadratic_of(step))
    beams, columns, batch = array(state.beams), array(pattern.columns), batch_of(step.qcqp)
    curvature, slopes = np.zeros((2, *instance.power.shape))
    _slopes(batch, matrix, beams, columns, (curvature, slopes))
    slopes = array(pattern.mean(torch.from_numpy(slopes)))

    outlook = Outlook(
        samples=np.arange(count).repeat(moving),
        users=array(users).ravel(),
        weights=np.zeros(size),
        columns=np.zeros((size, places, width), np.int64),
        channels=np.zeros((size, places, width, receive), complex),
        own=np.zeros((size, 1, places, width), complex),
        held=np.zeros(size, bool),
        **{name: np.zeros((size, places)) for name in ("loading", "prices", "ceilings", "budgets")},
    )
    costs = array(instance.backhaul_cost) / pattern.group
    floor = sum(floors, instance.channel.new_zeros(())).expand(*state.rates.shape, receive, receive)
    hearing = array(instance.channel), beams, columns, array(floor)
    figures = pattern.candidates, state.weights, state.targets, state.link_power, prices
    stations = array(instance.power), curvature, slopes
    _look(batch, hearing, (*map(array, figures), costs), stations, outlook)

    found = beams.copy(), array(state.links).copy(), array(state.weights).copy()
    moved = np.zeros(found[2].shape, bool)
    _steer(outlook, matrix, best_clusters(state, outlook, matrix), (*found, moved))
    new, links, weights = map(torch.from_numpy, found)
    previous, jumped = state.previous, torch.from_numpy(moved[..., None, None])
    previous = None if previous is None else torch.where(jumped, new, previous)
    return state.replace(beams=new, links=links, weights=weights, previous=previous)
