"""What simulations and training need from a deployment."""

from typing import Any, Protocol

import torch
from torch import Tensor

from ..problem import Problem
from ..support.checks import as_real, require


class Drop(Protocol):
    """Users and BSs that stay in place while the fading changes from slot to slot."""

    @property
    def bandwidth_mhz(self) -> float:
        """Mbps for each bit/s/Hz."""

    def problem(self, slot: int = 0, backhaul_mbps: Any = None, weights: Any = None) -> Problem:
        """One slot's problem, with no batch axes. The same arguments give the same problem."""


def watts(dbm: Any) -> Any:
    """dBm to W."""
    return 10 ** ((dbm - 30) / 10)


def backhaul_limits(backhaul_mbps: Any, bandwidth_mhz: float) -> Tensor:
    """Mbps to bit/s/Hz, in the shape that was given. ``None`` is no limit."""
    limits = as_real("backhaul_mbps", torch.inf if backhaul_mbps is None else backhaul_mbps)
    require("backhaul_mbps", limits, limits >= 0, "at least 0, or inf for no limit")
    return limits.double() / bandwidth_mhz


def true_problem(
    drop: Drop, slot: int = 0, backhaul_mbps: Any = None, weights: Any = None
) -> Problem | None:
    """The slot's problem on the true channel, or ``None`` if the drop knows no other channel."""
    method = getattr(drop, "true_problem", None)
    return None if method is None else method(slot, backhaul_mbps, weights)
