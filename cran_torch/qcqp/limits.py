"""The limits of a beamformer step. Each has ``count`` rows Σ_k w_kᴴ G_ki w_k ≤ 1.

``usage`` gives Re Σ_k left_kᴴ G_ki right_k as ``[B, count]``, for beams ``[B, K, C, A]``.
"""

from dataclasses import dataclass

from torch import Tensor

from ..model.pattern import Pattern


@dataclass(frozen=True)
class Power:
    """Σ_k cost_l ‖w_k^l‖² ≤ 1 for each BS l. ``cost`` is ``[B, L]``, positive and finite."""

    cost: Tensor

    def count(self, pattern: Pattern) -> int:
        return len(pattern.antennas)

    def usage(self, pattern: Pattern, left: Tensor, right: Tensor) -> Tensor:
        return self.cost * pattern.total((left.conj() * right).real.sum(-1))


@dataclass(frozen=True)
class Backhaul:
    """Σ_k cost_kl ‖w_k^l‖² ≤ 1 for each BS l, or with ‖w_k‖² if ``whole_beam`` (Algorithm 2).

    ``cost`` is ``[B, K, C]``, β R̂ over the limit: zero off the links and where there is no limit.
    """

    cost: Tensor
    whole_beam: bool = False

    def count(self, pattern: Pattern) -> int:
        return len(pattern.antennas)

    def usage(self, pattern: Pattern, left: Tensor, right: Tensor) -> Tensor:
        own = (left.conj() * right).real.sum(-1)
        return pattern.total(self.cost * (own.sum(-1, keepdim=True) if self.whole_beam else own))


Limit = Power | Backhaul
Limits = tuple[Power, Backhaul, *tuple[Limit, ...]]
