"""The dual solver on the CPU: hands tensors to the compiled kernels, route by route."""

from functools import cache, partial
from importlib import import_module
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...kernels.arrays import array
from ...kernels.threads import share
from ...support.checks import MEMORY_LIMIT_GIB
from ..statement import RIDGE, Qcqp
from .limits import check_size


def choose(qcqp: Qcqp) -> NDArray:
    """Each sample's cheapest route, by its place in ``choice.NAMES``, if all fit in memory."""
    return _survey(_batch(qcqp))[0]


def solve(qcqp: Qcqp, warm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The beams, the multipliers and each sample's residual."""
    beams = np.zeros(qcqp.pattern.columns.shape, complex)
    multipliers, residuals = array(warm).copy(), np.zeros(len(warm))
    _run("solve", _batch(qcqp), (multipliers, beams, residuals), residuals)
    return torch.from_numpy(beams), torch.from_numpy(multipliers), torch.from_numpy(residuals)


def gradients(qcqp: Qcqp, multipliers: Tensor, cotangent: Tensor) -> tuple[Tensor, ...]:
    """As :func:`torch_engine.gradients`."""
    batch, (samples, _, transmit) = _batch(qcqp), qcqp.gains.shape
    vectors, shifts = array(cotangent).copy(), np.zeros(multipliers.shape)
    found = array(multipliers), np.zeros(vectors.shape, complex), vectors, shifts
    _run("adjoint", batch, found, shifts[:, 0])
    shapes = (x.shape for x in (qcqp.weights, qcqp.limits[0].cost, qcqp.links, qcqp.links))
    results = np.zeros(qcqp.gains.shape, complex), *map(np.zeros, (*shapes, (samples, transmit)))
    kernel = partial(_module("pullback").pull_back, (batch, found), results=results)
    share(kernel, np.arange(samples), vectors.size * (8 + vectors.shape[1]))
    return tuple(map(torch.from_numpy, results))


def _run(
    task: str, batch: tuple[Any, ...], results: tuple[NDArray, ...], verdicts: NDArray
) -> None:
    """Run each route's kernel on its samples. ``verdicts`` has NaN for those that tiny leaves."""
    choice = _module("routes.choice")
    routes, work, size = _survey(batch)
    for route, name in enumerate(choice.NAMES):
        (samples,) = (routes == route).nonzero()
        if len(samples):
            kernel = partial(getattr(_module(f"routes.{name}"), task), batch, results=results)
            # A solve takes about four Newton steps, and an adjoint the time of two.
            steps = (4 if task == "solve" else 2) * len(samples) / len(routes)
            share(kernel, samples, work * steps, MEMORY_LIMIT_GIB * 2**30 / size)
            if route == choice.TINY:
                routes[np.isnan(verdicts)] = choice.SHARED


def _survey(batch: tuple[Any, ...]) -> tuple[NDArray, float, float]:
    routes = np.empty(len(batch[1]), np.int64)
    work, size = _module("routes.choice").survey(batch, routes)
    check_size(size)
    return routes, work, size


@cache
def _module(name: str) -> Any:
    """Kernels are imported on first use, since importing numba takes half a second."""
    return import_module(f".{name}", __package__)


def _batch(qcqp: Qcqp) -> tuple[Any, ...]:
    first = np.array([0, *accumulate(qcqp.pattern.antennas)], np.int64)
    tensors = (
        qcqp.pattern.stations,
        qcqp.links,
        qcqp.gains,
        qcqp.weights,
        qcqp.limits[0].cost,
        qcqp.limits[1].cost,
        qcqp.penalty,
    )
    diagonal = np.empty((len(qcqp.links), 0)) if qcqp.diagonal is None else array(qcqp.diagonal)
    return first, *map(array, tensors), diagonal, qcqp.limits[1].whole_beam, RIDGE
