"""The paper's link removal and pool shrinking. Figures by user are quicker in NumPy."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..kernels.arrays import array
from .state import State

# The paper's negligible rate, in bit/s/Hz.
NEGLIGIBLE_RATE = 0.01
# With pool shrinking off, a user still leaves once its rate is lost in the best user's rounding.
VANISHED = 1e-15
# More users than this for each antenna are a crowd, in which the best may start far below the rest.
CROWD = 4
BEHIND = 1e-4


def strong_links(state: State, threshold: float | Tensor) -> Tensor:
    """The links whose power reaches the threshold.

    At a high SNR a useful rate needs less power than that, so a user whose rate is not
    negligible keeps its most powerful link. So does one that the goal needs.
    """
    power, useful = charged_power(state), _spared(state, array(state.rates) >= NEGLIGIBLE_RATE)
    spared = power == power.detach().amax(-1, keepdim=True)
    spared &= torch.from_numpy(useful[..., None]).to(power.device)
    return (power >= threshold) | spared


def pool(state: State, min_rate: float | None) -> Tensor:
    """The ``links`` of the users that stay: those whose rate reaches ``min_rate``.

    If nobody's does, those within a tenth of the best rate stay. In a crowd for the network's
    antennas a low rate says little, so users leave only once they are far behind the best.
    The user that adds most to the weighted sum always stays, and so do those that the goal needs.
    """
    rates, antennas = array(state.rates), state.instance.channel.shape[-1]
    best = rates.max(-1, keepdims=True)
    floor = VANISHED * best
    if min_rate:
        floor = np.where(best >= min_rate, min_rate, best / 10)
        crowded = (rates > 0).sum(-1, keepdims=True) > CROWD * antennas
        floor = np.where(crowded, np.minimum(floor, BEHIND * best), floor)
    value = array(state.weights) * rates
    stays = _spared(state, (rates >= floor) | (value == value.max(-1, keepdims=True)))
    return state.links & torch.from_numpy((stays & (rates > 0))[..., None]).to(state.links.device)


def charged_power(state: State) -> Tensor:
    """‖w_k^l‖² as ``[B, K, C]``, or ‖w_k‖² as ``[B, K, 1]`` where clusters are kept whole."""
    return state.link_power.sum(-1, keepdim=True) if state.instance.whole_beam else state.link_power


def _spared(state: State, users: NDArray) -> NDArray:
    return users if state.instance.needed is None else users | array(state.instance.needed)
