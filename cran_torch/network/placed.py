"""What the drops of all network models share: positions, mean gains and Rayleigh fading."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..model.problem import Problem, check_size
from ..support.checks import by_station, whole_number
from .arrays import Array, alike, plain
from .drop import backhaul_limits, watts
from .estimation import rayleigh

#: A seed has one random stream for each of these, so that no setting disturbs another's draws.
PLACEMENT, SHADOWING, FADING, ESTIMATION, STATIONS = range(5)


@dataclass(frozen=True, eq=False, repr=False)
class PlacedDrop(ABC):
    """Users and BSs in the plane.

    A drop is frozen data, and its channels come from ``gain_db`` alone. Replacing its positions
    moves the dots on its map and changes no channel: give positions to the network instead.
    Its arrays are tensors if those positions need gradients.

    Attributes:
        network: The network. It has ``antennas`` and ``tiers`` by BS, ``user_antennas``,
            ``bandwidth_mhz`` and ``noise_dbm_per_hz``.
        seed: The seed of the placement, the shadowing and every slot's fading.
        bs_positions_m: ``[L, 2]``, or ``[L, 3]`` where heights were given.
        user_positions_m: ``[K, 2]``, or ``[K, 3]`` in the same way.
        image_positions_m: ``[K, L, 2]``, where each user sees each BS under wrap-around.
        gain_db: ``[K, L]``, antenna gain less path loss, with shadowing.
    """

    #: What maps and summaries call a BS of each tier.
    tier_names: ClassVar[tuple[str, ...]] = ("BS",)

    network: Any
    seed: int
    bs_positions_m: Array
    user_positions_m: Array
    image_positions_m: Array
    gain_db: Array

    @property
    def bandwidth_mhz(self) -> float:
        """Mbps for each bit/s/Hz."""
        return self.network.bandwidth_mhz

    @property
    def tiers(self) -> tuple[int, ...]:
        """Each BS's tier."""
        return self.network.tiers

    @property
    @abstractmethod
    def exact(self) -> bool:
        """Whether the BSs know the true channel."""

    def problem(
        self, slot: int | Sequence[int] = 0, backhaul_mbps: Any = None, weights: Any = None
    ) -> Problem:
        """What the BSs know of one fading draw: the channel, or its estimate and ``channel_error``.

        Power is in watts, and ``strength_db`` is in dBm before fading.

        Args:
            slot: Which draw. The same slot gives the same channel, and several, such as
                ``range(8)``, give a batch.
            backhaul_mbps: One limit, one for each tier (macro, pico), one for each BS, or ``None``.
            weights: The paper's α, ``[K]``.
        """
        return self._problem(slot, backhaul_mbps, weights, self.exact)

    def true_problem(
        self, slot: int | Sequence[int] = 0, backhaul_mbps: Any = None, weights: Any = None
    ) -> Problem:
        """The same as :meth:`problem`, on the true channel."""
        return self._problem(slot, backhaul_mbps, weights, True)

    def __repr__(self) -> str:
        network, tiers = self.network, self.tiers
        kinds = [
            f"{_count(tiers.count(tier), name)} with "
            f"{_count(network.antennas[tiers.index(tier)], 'antenna')}"
            for tier, name in enumerate(self.tier_names)
            if tier in tiers
        ]
        gain_db = plain(self._mean_gain_db)
        snr = (self._power_dbm + gain_db).max(-1) - 30 - 10 * np.log10(self._noise)
        knowledge = "known exactly"
        if not self.exact:
            best = np.arange(len(snr)), (self._power_dbm + gain_db).argmax(-1)
            share = np.median((plain(self._known(0)[1]) / 10 ** (gain_db / 10))[best])
            knowledge = f"estimated, with a median error of {100 * share:.2g}% on those links"
        return (
            f"{type(self).__name__}(seed={self.seed}): {_count(len(snr), 'user')} with "
            f"{_count(network.user_antennas, 'antenna')}, {self.bandwidth_mhz:g} MHz\n"
            f"  {', '.join(kinds)}\n"
            f"  SNR of each user's strongest link: {snr.min():.1f} to {snr.max():.1f} dB, "
            f"median {np.median(snr):.1f} dB\n"
            f"  channels {knowledge}"
        )

    @property
    @abstractmethod
    def _power_dbm(self) -> NDArray:
        """``[L]``, each BS's budget."""

    @abstractmethod
    def _estimate(self, rng: np.random.Generator, channel: Array) -> tuple[Array, Array]:
        """An estimate of ``channel``, and its error's variance ``[K, L]``."""

    @property
    def _mean_gain_db(self) -> Array:
        return self.gain_db

    @property
    def _noise(self) -> float:
        return watts(self.network.noise_dbm_per_hz) * self.bandwidth_mhz * 1e6

    def _rng(self, stream: int, slot: int) -> np.random.Generator:
        return np.random.default_rng([stream, self.seed, slot])

    def _channel(self, slot: int) -> Array:
        owners = np.repeat(np.arange(len(self.tiers)), self.network.antennas)
        shape = (len(self.gain_db), self.network.user_antennas, len(owners))
        _, fading, gain_db = alike(rayleigh(self._rng(FADING, slot), shape), self._mean_gain_db)
        return fading * (10 ** (gain_db / 20))[:, None, owners]

    def _known(self, slot: int) -> tuple[Array, Array]:
        """What the BSs take the slot's channel to be, and its error ``[K, L]``."""
        return self._estimate(self._rng(ESTIMATION, slot), self._channel(slot))

    def _problem(self, slot: Any, backhaul_mbps: Any, weights: Any, exact: bool) -> Problem:
        network, several = self.network, isinstance(slot, range) or np.ndim(slot) == 1
        slots = slot if several else [slot]
        if not len(slots):
            raise ValueError(f"slot: expected one slot or several, got {slot!r}")
        sizes = len(self.gain_db), network.user_antennas, sum(network.antennas)
        check_size(len(slots), *sizes, stations=len(self.tiers))
        slots = [whole_number("slot", each, 0) for each in slots]
        draws = [(self._channel(each), None) if exact else self._known(each) for each in slots]
        xp, power_dbm, gain_db = alike(self._power_dbm, self.gain_db)
        channel, error = draws[0]
        backhaul = backhaul_limits(backhaul_mbps, self.bandwidth_mhz)
        if backhaul.shape == (len(self.tier_names),):
            backhaul = backhaul[list(self.tiers)]
        by_station("backhaul_mbps", backhaul, self.tiers)
        return Problem(
            xp.stack([each for each, _ in draws]) if several else channel,
            network.antennas,
            power=watts(self._power_dbm),
            noise=self._noise,
            backhaul=backhaul,
            weights=weights,
            strength_db=power_dbm + gain_db,
            tiers=self.tiers,
            channel_error=error,
        )


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
