"""The other use of a C-RAN's backhaul: each BS is sent its quantised signal, not users' data."""

import math
from dataclasses import dataclass, replace
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from ..iteration.noise import antenna_power
from ..iteration.scheme import Options, Scheme
from ..iteration.starts import first_beams
from ..iteration.state import LEAST_LIMIT, Instance, State
from ..iteration.streams import as_users
from ..model.pattern import antenna_owners, positive, squared, sum_by_station
from ..model.problem import Problem
from ..model.solution import Solution
from ..support.checks import decibels, number

# With this many bits an antenna's noise is lost in rounding, so no more are spent.
_MOST_BITS = 64.0
# A silent antenna keeps this share of its BS's bits, so that its logarithm stays finite.
_LEAST_SHARE = 1e-9


@dataclass(frozen=True)
class CompressedState(State):
    """A :class:`State` whose beams carry each antenna's whole power, quantisation noise and all.

    The instance's channel is the signal's part of that, H / √(1 + κ).

    Attributes:
        bits: ``[B, M]``, b, in bit/s/Hz.
        channel: H.
    """

    bits: Tensor
    channel: Tensor


class CompressedWMMSE(Scheme[CompressedState]):
    """WMMSE for BSs that are sent their compressed signals, each antenna on its own.

    An antenna with b bits and a signal power p adds the noise q = κ p, with κ = Γ / (2^b − 1), and
    a BS's bits sum to its backhaul limit. They start equal, and move to the antennas whose noise
    costs most. Power budgets hold p + q. A cluster costs no backhaul, so ``rates`` are the air
    rates. Arguments not listed are those of :class:`Scheme`.

    Args:
        clustering: The BSs that a user's beam may use. ``None`` is all of them.
        gap_db: Γ, how far the quantiser is from ideal. A scalar one is about 4.3 dB from it.
    """

    backhaul_aware = True
    by_antenna = True

    def __init__(
        self,
        clustering: nn.Module | None = None,
        gap_db: float = 0.0,
        *,
        iterations: int = 50,
        link_threshold_db: float | None = None,
        min_rate: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(
            clustering,
            iterations=iterations,
            link_threshold_db=link_threshold_db,
            min_rate=min_rate,
            **options,
        )
        self.gap_db = decibels("gap_db", number("gap_db", gap_db, 0))

    def init(self, problem: Problem, start: Any = None) -> CompressedState:
        """The state before the first iteration, with each BS's bits split over its antennas."""
        instance = self._instance(problem)
        channel = instance.channel
        bits = _bits(instance, torch.ones_like(channel[:, 0, 0].real))
        instance = self._quantised(instance, channel, bits)
        state = self._first_state(instance, first_beams(instance, problem, start))
        return CompressedState(**vars(state), bits=bits, channel=channel)

    def beamform(
        self, state: CompressedState, receivers: Tensor, mse_weights: Tensor
    ) -> CompressedState:
        """New beams for these bits, then new bits for those beams."""
        state = super().beamform(state, receivers, mse_weights)
        bits = self.split(state, *as_users(state, receivers, mse_weights)[:2])
        instance = self._quantised(state.instance, state.channel, bits)
        return state.replace(instance=instance, bits=bits)

    def split(self, state: CompressedState, receivers: Tensor, mse_weights: Tensor) -> Tensor:
        """One Newton step, in log b, towards the bits that minimise Σ_m κ_m p_m (A_mm + λ).

        That sum is what the noise costs: in the users' MSEs, and in power at the price λ.
        """
        instance, qcqp = state.instance, self._statement(state, receivers, mse_weights)
        assert instance.distortion is not None
        assert qcqp.diagonal is not None
        harm = (qcqp.weights[..., None] * squared(qcqp.gains)).sum(1) + qcqp.diagonal
        # The multipliers carry no gradient. This is their value under one budget for all BSs.
        budget = (instance.power * (instance.pattern.total(state.links.double()) > 0)).sum(-1)
        price = (qcqp.weights * squared(receivers).sum(-1)).sum(-1) / positive(budget)
        signal = antenna_power(instance, state.beams) / (1 + instance.distortion)
        cost = _shares(instance, signal * (harm + price[:, None]))

        half = (math.log(2) / 2 * state.bits).clamp(min=LEAST_LIMIT)
        saving, slope = cost.log() - 2 * half.sinh().log(), 2 * half / half.tanh()
        level = _totals(instance, _shares(instance, half / slope) * saving)
        return _bits(instance, half * ((saving - level) / slope).clamp(-1, 1).exp())

    def finish(self, state: CompressedState) -> Solution:
        """The solution, with the signal and the quantisation noise taken apart."""
        instance, distortion = state.instance, state.instance.distortion
        assert distortion is not None
        unlimited = replace(instance, backhaul=torch.full_like(instance.backhaul, torch.inf))
        solution = super().finish(state.replace(instance=unlimited))
        real, signal = solution.power.dtype, 1 / (1 + distortion)
        power = antenna_power(instance, state.beams * state.links[..., None])
        amplitude = signal.sqrt().view(len(signal), *(1,) * (solution.beamformers.ndim - 2), -1)
        noise = power * distortion * signal * instance.power_unit[:, None]
        spent = sum_by_station(state.bits * (power > 0), instance.pattern.antennas)
        return replace(
            solution,
            beamformers=solution.beamformers * amplitude.to(real),
            quantisation_noise=noise.to(real),
            backhaul_load=spent.minimum(instance.backhaul).to(real),
            shares=torch.zeros_like(solution.clusters, dtype=real),
        )

    def _quantised(self, instance: Instance, channel: Tensor, bits: Tensor) -> Instance:
        levels = (math.log(2) * bits).expm1().clamp(min=LEAST_LIMIT)
        distortion = 10 ** (self.gap_db / 10) / levels
        channel = channel * (1 + distortion).rsqrt()[:, None, None]
        return replace(instance, channel=channel, distortion=distortion)


def _totals(instance: Instance, values: Tensor) -> Tensor:
    """For each antenna, the sum of ``values`` ``[B, M]`` over its BS."""
    antennas = instance.pattern.antennas
    return sum_by_station(values, antennas)[:, antenna_owners(antennas, values.device)]


def _shares(instance: Instance, values: Tensor) -> Tensor:
    """Each antenna's share of its BS's sum, which is never quite zero."""
    shares = values / _totals(instance, values).clamp(min=LEAST_LIMIT**4) + _LEAST_SHARE
    return shares / _totals(instance, shares)


def _bits(instance: Instance, proportions: Tensor) -> Tensor:
    """Each BS's backhaul, split over its antennas in these proportions."""
    antennas = instance.pattern.antennas
    limits = instance.backhaul.clamp(max=_MOST_BITS / _LEAST_SHARE * max(antennas))
    limits = limits[:, antenna_owners(antennas, limits.device)]
    return (limits * _shares(instance, proportions)).clamp(max=_MOST_BITS)
