"""Our own hand-made scheme, which charges backhaul for rate."""

from .scheme import PricedWMMSE

__all__ = ["PricedWMMSE"]
