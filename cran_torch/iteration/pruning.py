"""The paper's link removal and pool shrinking."""

import torch
from torch import Tensor

# The paper's negligible rate, in bit/s/Hz.
NEGLIGIBLE_RATE = 0.01
# With pool shrinking off, a user still leaves once its rate is lost in the best user's rounding.
_VANISHED = 1e-15
# More users than this for each antenna are a crowd, in which the best may start far below the rest.
_CROWD = 4
_BEHIND = 1e-4


def strong_links(power: Tensor, rates: Tensor, threshold: float | Tensor) -> Tensor:
    """The links whose ``power`` ``[B, K, C]`` reaches the threshold.

    At a high SNR a useful rate needs less power than that, so a user whose rate is not
    negligible keeps its most powerful link.
    """
    spared = (power == power.amax(-1, keepdim=True)) & (rates >= NEGLIGIBLE_RATE)[..., None]
    return (power >= threshold) | spared


def pool(rates: Tensor, weights: Tensor, min_rate: float | None, antennas: int) -> Tensor:
    """The users that stay, ``[B, K]``: those whose rate reaches ``min_rate``.

    If nobody's does, those within a tenth of the best rate stay. In a crowd for the network's
    ``antennas`` a low rate says little, so users leave only once they are far behind the best.
    The user that adds most to the weighted sum always stays.
    """
    best = rates.amax(-1, keepdim=True)
    floor = _VANISHED * best
    if min_rate:
        floor = torch.where(best >= min_rate, min_rate, best / 10)
        crowded = (rates > 0).sum(-1, keepdim=True) > _CROWD * antennas
        floor = torch.where(crowded, floor.minimum(_BEHIND * best), floor)
    value = weights * rates
    return (rates > 0) & ((rates >= floor) | (value == value.amax(-1, keepdim=True)))
