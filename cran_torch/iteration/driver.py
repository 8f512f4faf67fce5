"""Runs a scheme's steps over a batch, and lets each sample leave when it has settled."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from time import perf_counter
from typing import Any, Protocol

import torch
from torch import Tensor

from ..model.solution import History, Solution
from ..support.checks import check_memory
from .state import State, map_tensors

# A relative change below this is rounding.
_NOISE = 1e-14
# Results that fill the backhaul tie, and rounding must not choose between them.
_TIE = 1e-9


class Iteration(Protocol):
    """What the driver uses of a scheme."""

    iterations: int
    inner_iterations: int
    backprop_iterations: int | None
    tolerance: float
    history: bool

    def step(self, state: Any) -> State: ...
    def finish(self, state: Any) -> Solution: ...
    def parameters(self) -> Iterator[Tensor]: ...
    def _settling_starts(self) -> int: ...


def run(
    scheme: Iteration, state: State, batch_shape: torch.Size, progress: Callable[[], Any] | None
) -> Solution:
    """Iterate from ``state``, and give the solution the shape ``batch_shape``."""
    tracked = scheme.backprop_iterations or scheme.iterations
    tolerance = 0 if scheme.backprop_iterations else scheme.tolerance
    _check_size(scheme, state, min(tracked, scheme.iterations))
    running = torch.arange(len(state.beams), device=state.beams.device)
    change = torch.full_like(state.rates[:, 0], torch.inf)
    records = [_record(scheme, state, 0.0)] if scheme.history else []
    finished: list[tuple[Tensor, Solution]] = []

    for remaining in range(scheme.iterations - 1, -1, -1):
        began, before, last_change = perf_counter(), state.rates, change
        with torch.set_grad_enabled(torch.is_grad_enabled() and remaining < tracked):
            state = scheme.step(state)
        if records:
            record = _record(scheme, state, perf_counter() - began)
            records.append(_updated(records[-1], running, record))
        if progress is not None:
            progress()

        settled = torch.zeros_like(running, dtype=torch.bool)
        if tolerance and state.iteration >= scheme._settling_starts() - 1:
            # A change that is small but growing is a sample leaving a saddle point.
            change = _change(state, before)
            settled = (last_change <= tolerance) & (change <= last_change + _NOISE)
        leaving = int(settled.sum())
        if remaining == 0 or leaving == len(running):
            finished.append((running, replace(scheme.finish(state), converged=settled)))
            break
        if leaving:
            solution = scheme.finish(_select(state, settled))
            finished.append((running[settled], replace(solution, converged=settled[settled])))
            state, running, change = _select(state, ~settled), running[~settled], change[~settled]

    solution = finished[0][1]
    if len(finished) > 1:
        order = torch.cat([samples for samples, _ in finished]).argsort()
        solution = map_tensors(lambda *parts: torch.cat(parts)[order], *(s for _, s in finished))
    if records:
        solution = replace(solution, history=map_tensors(lambda *t: torch.stack(t, 1), *records))
    return map_tensors(lambda values: values.reshape((*batch_shape, *values.shape[1:])), solution)


def better(first: Solution, second: Solution) -> Solution:
    """For each sample, the solution that delivers more. A tie goes to the first."""
    wins = second.weighted_sum_rate > first.weighted_sum_rate * (1 + _TIE)

    def pick(old: Tensor, new: Tensor) -> Tensor:
        if old.shape != new.shape:  # Histories of two lengths: the shorter repeats its last entry.
            axis = wins.ndim
            steps = torch.arange(max(old.shape[axis], new.shape[axis]), device=old.device)
            old, new = (
                x.index_select(axis, steps.clamp(max=x.shape[axis] - 1)) for x in (old, new)
            )
        return torch.where(wins.reshape(wins.shape + (1,) * (old.ndim - wins.ndim)), new, old)

    return map_tensors(pick, first, second)


def _select(state: State, mask: Tensor) -> State:
    samples = mask.nonzero()[:, 0]
    return map_tensors(lambda values: values.index_select(0, samples), state)


@torch.no_grad()
def _change(state: State, before: Tensor) -> Tensor:
    weights = state.instance.weights
    moved = (weights * (state.rates - before).abs()).sum(-1)
    return moved / (weights * state.rates).sum(-1).clamp(min=1e-300)


@torch.no_grad()
def _record(scheme: Iteration, state: State, seconds: float) -> History:
    instance, solution = state.instance, scheme.finish(state)
    real = solution.rates.dtype
    air_sum = (instance.weights * solution.air_rates).sum(-1) * instance.weight_unit
    link_power = instance.pattern.to_stations(state.link_power) * instance.power_unit[:, None, None]
    # A BS that carries nobody's data has only the load of its compressed signal, if any.
    carried = solution.clusters if solution.shares is None else solution.shares > 0
    air_load = (carried * solution.air_rates[..., None]).sum(1)
    return History(
        weighted_sum_rate=solution.weighted_sum_rate,
        air_weighted_sum_rate=air_sum.to(real),
        users=state.links.any(-1).sum(-1),
        links=state.links.sum((1, 2)),
        link_power=link_power.to(real),
        air_load=torch.where(carried.any(1), air_load, solution.backhaul_load),
        seconds=torch.full_like(air_sum, seconds),
    )


def _updated(last: History, running: Tensor, record: History) -> History:
    return map_tensors(lambda old, new: old.index_copy(0, running, new), last, record)


def _check_size(scheme: Iteration, state: State, tracked: int) -> None:
    """Refuse a history or a graph that would pass the memory limit."""
    instance = state.instance
    samples, users, _, transmit = instance.channel.shape
    if scheme.history:
        size = 2 * 8 * samples * users * len(instance.pattern.antennas) * (scheme.iterations + 1)
        check_memory("the history", size, "pass history=False, or split the batch")
    inputs = (state.beams, instance.weights, instance.backhaul_cost, *scheme.parameters())
    inputs += () if instance.error is None else (instance.error,)
    if torch.is_grad_enabled() and any(values.requires_grad for values in inputs):
        step = 16 * (samples * users * instance.streams * transmit + 4 * state.beams.numel())
        remedy = "set backprop_iterations, or split the batch"
        check_memory("the graph", step * tracked * scheme.inner_iterations, remedy)
