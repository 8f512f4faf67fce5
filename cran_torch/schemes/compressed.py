"""The other use of a C-RAN's backhaul: each BS is sent its quantised signal, not users' data."""

from typing import Unpack

from torch import nn

from ..iteration.part import Part
from ..parts.compression import Compression
from ..support.checks import decibels, number
from .scheme import Options, Scheme


class CompressedWMMSE(Scheme):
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

    def _parts(self) -> list[Part]:
        return [Compression(self.gap_db)]
