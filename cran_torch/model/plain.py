"""Small plain problems, scored in NumPy. Torch's fixed cost would be ten times the arithmetic.

A problem is plain if its users have one antenna, its goal is the sum rate, its only limits are the
BSs' budgets, and nothing asks for a gradient. Arrays here have one batch axis G.
"""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from .problem import Problem, tracked
from .rates import LN2, NOISE_IN_ROUNDINGS
from .solution import Prices, Solution

# Past so many products in all, the fixed cost no longer matters.
_MOST_WORK = 2**22
_LEAST_NOISE = NOISE_IN_ROUNDINGS * np.finfo(float).eps


class Plain(NamedTuple):
    """A plain problem's arrays, in double precision.

    Attributes:
        channel: ``[G, K, M]``.
        budgets: ``[G, L]``.
        noise: ``[G, K]``, and so is ``weights``.
        firsts: ``[L]``, each BS's first antenna.
    """

    problem: Problem
    channel: NDArray
    budgets: NDArray
    noise: NDArray
    weights: NDArray
    firsts: NDArray

    @classmethod
    def of(
        cls, problem: Problem, small: bool = True, differentiated: Container[str] = ()
    ) -> "Plain | None":
        """The arrays, or ``None`` if the problem is not plain, or not ``small`` when it must be.

        The caller takes care of gradients in the ``differentiated`` fields.
        """
        channel, (users, receive, transmit) = problem.channel, problem.channel.shape[-3:]
        absent = problem.guarantees, problem.cached, problem.channel_error
        if (
            max(receive, problem.streams, problem.subcarriers, problem.draws) > 1
            or (small and channel.numel() * users > _MOST_WORK)
            or not (channel.is_cpu and problem.goal.linear)
            or problem.constraints
            or problem.overhead
            or any(each is not None for each in absent)
            or tracked(problem, differentiated)
            or problem.backhaul.numpy(force=True).min() < np.inf
        ):
            return None
        rows = channel.numpy(force=True).astype(complex, copy=False).reshape(-1, users, transmit)
        given = problem.power, problem.noise, problem.weights
        reals = (x.numpy(force=True).astype(float).reshape(len(rows), -1) for x in given)
        return cls._make([problem, rows, *reals, np.cumsum((0, *problem.antennas[:-1]))])

    def link_power(self, beams: NDArray) -> NDArray:
        """``[G, K, L]``, for contiguous ``beams`` ``[G, K, M]``."""
        return self._by_station(np.square(beams.view(float)))

    def _by_station(self, parts: NDArray) -> NDArray:
        """Sums of the real and imaginary ``parts`` ``[G, K, 2M]``."""
        if len(self.firsts) > 1:
            return np.add.reduceat(parts, 2 * self.firsts, -1)
        return np.einsum("gkm->gk", parts)[..., None]

    def rates(self, beams: NDArray) -> NDArray:
        """log₂(1 + |h_k w_k|² / (Σ_{j≠k} |h_k w_j|² + σ_k²)), ``[G, K]``."""
        gains = np.square(abs(self.channel @ beams.swapaxes(1, 2)))
        own = np.einsum("gkk->gk", gains)
        signal, own[:] = own.copy(), 0
        others = gains.sum(-1)
        return np.log1p(signal / (others + np.maximum(self.noise, _LEAST_NOISE * others))) / LN2

    def solution(self, beams: NDArray, link_power: NDArray, rates: NDArray, **run: Any) -> Solution:
        """The solution, in the problem's shape. A ``run`` has its own iterations and prices."""
        batch, single = self.problem.batch_shape, self.problem.power.dtype == torch.float32
        kinds = {"c": np.complex64, "f": np.float32} if single else {}

        def tensor(values: NDArray) -> torch.Tensor:
            values = values.astype(kinds.get(values.dtype.kind, values.dtype))
            return torch.from_numpy(values.reshape(batch + values.shape[1:]))

        clusters, met, prices = link_power > 0, np.ones(len(beams), bool), run.get("prices")
        if not clusters.all():  # A faint link's power can round to zero.
            clusters = self._by_station(abs(beams.view(float))) > 0
        shares, value = clusters.astype(float), (self.weights * rates).sum(-1)
        return Solution(
            beamformers=tensor(beams),
            clusters=tensor(clusters),
            air_rates=tensor(rates),
            rates=tensor(rates),
            power=tensor(link_power.sum(1)),
            backhaul_load=tensor((rates[:, None] @ shares)[:, 0]),
            weighted_sum_rate=tensor(value),
            iterations=tensor(run.get("iterations", np.zeros(len(met), np.int64))),
            converged=tensor(run.get("converged", met)),
            quantisation_noise=tensor(np.zeros(beams.shape[::2])),
            shares=tensor(shares),
            value=tensor(value),
            feasible=tensor(met),
            impossible=tensor(~met),
            prices=None
            if prices is None
            else Prices(tensor(prices), tensor(np.zeros_like(prices))),
        )
