"""Loading the compiled kernels ahead of a solve that is timed."""


def warm_up(priced: bool = False) -> None:
    """Load the forward kernels, compiling them if this installation has not yet done so.

    Args:
        priced: Also the search for clusters, which only ``PricedWMMSE`` needs.
    """
    from ..problem import Problem
    from . import WMMSE, PricedWMMSE

    problem = Problem([[[1.0]]] * 16, antennas=[1], power=1.0)
    (PricedWMMSE if priced else WMMSE)(iterations=1)(problem)
