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
from ..problem import Problem
from ..slots import antenna_owners, sum_by_station
from ..solution import Solution
from ..support.checks import decibels, number

# With this many bits an antenna's noise is lost in rounding, so no more are spent.
_MOST_BITS = 64.0


@dataclass(frozen=True)
class CompressedState(State):
    """A :class:`State` whose beams carry each antenna's whole power, quantisation noise and all.

    The instance's channel is the signal's part of that, H / √(1 + κ).

    Attributes:
        bits: ``[B, M]``, b, in bit/s/Hz.
    """

    bits: Tensor


class CompressedWMMSE(Scheme[CompressedState]):
    """WMMSE for BSs that are sent their compressed signals, each antenna on its own.

    An antenna with b bits and a signal power p adds the noise q = κ p, with κ = Γ / (2^b − 1), and
    a BS's bits sum to its backhaul limit. Power budgets hold p + q. A cluster costs no backhaul,
    so ``rates`` are the air rates. Arguments not listed are those of :class:`Scheme`.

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
        owners = antenna_owners(problem.antennas, instance.power.device)
        bits = (instance.backhaul / instance.power.new_tensor(problem.antennas))[:, owners]
        bits = bits.clamp(max=_MOST_BITS)
        instance = self._quantised(instance, bits)
        beams = first_beams(instance, problem, start)
        state = self._first_state(instance, beams)
        return CompressedState(**vars(state), bits=bits)

    def finish(self, state: CompressedState) -> Solution:
        """The solution, with the signal and the quantisation noise taken apart."""
        instance, distortion = state.instance, state.instance.distortion
        assert distortion is not None
        unlimited = replace(instance, backhaul=torch.full_like(instance.backhaul, torch.inf))
        solution = super().finish(state.replace(instance=unlimited))
        real, signal = solution.power.dtype, 1 / (1 + distortion)
        power = antenna_power(instance, state.beams * state.links[..., None])
        amplitude = signal.sqrt().view(len(signal), *(1,) * (solution.beamformers.ndim - 2), -1)
        spent = sum_by_station(state.bits * (power > 0), instance.slots.antennas)
        return replace(
            solution,
            beamformers=solution.beamformers * amplitude.to(real),
            quantisation_noise=(power * distortion * signal * instance.power_unit[:, None]).to(
                real
            ),
            backhaul_load=spent.minimum(instance.backhaul).to(real),
            shares=torch.zeros_like(solution.clusters, dtype=real),
        )

    def _quantised(self, instance: Instance, bits: Tensor) -> Instance:
        levels = (math.log(2) * bits).expm1().clamp(min=LEAST_LIMIT)
        distortion = 10 ** (self.gap_db / 10) / levels
        channel = instance.channel * (1 + distortion).rsqrt()[:, None, None]
        return replace(instance, channel=channel, distortion=distortion)
