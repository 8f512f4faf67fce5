"""The paper's link removal and pool shrinking."""

import torch
from torch import Tensor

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
    power, useful = charged_power(state).detach(), _spared(state, state.rates >= NEGLIGIBLE_RATE)
    spared = (power == power.amax(-1, keepdim=True)) & useful[..., None]
    return (power >= threshold) | spared


def pool(state: State, min_rate: float | None) -> Tensor:
    """The ``links`` of the users that stay: those whose rate reaches ``min_rate``.

    If nobody's does, those within a tenth of the best rate stay. In a crowd for the network's
    antennas a low rate says little, so users leave only once they are far behind the best.
    The user that adds most to the weighted sum always stays, and so do those that the goal needs.
    """
    rates, antennas = state.rates.detach(), state.instance.channel.shape[-1]
    best = rates.amax(-1, keepdim=True)
    floor = VANISHED * best
    if min_rate:
        floor = torch.where(best >= min_rate, min_rate, best / 10)
        crowded = (rates > 0).sum(-1, keepdim=True) > CROWD * antennas
        floor = torch.where(crowded, floor.minimum(BEHIND * best), floor)
    value = state.weights * rates
    stays = _spared(state, (rates >= floor) | (value == value.amax(-1, keepdim=True)))
    return state.links & (stays & (rates > 0))[..., None]


def charged_power(state: State) -> Tensor:
    """‖w_k^l‖² as ``[B, K, C]``, or ‖w_k‖² as ``[B, K, 1]`` where clusters are kept whole."""
    return state.link_power.sum(-1, keepdim=True) if state.instance.whole_beam else state.link_power


def _spared(state: State, users: Tensor) -> Tensor:
    return users if state.instance.needed is None else users | state.instance.needed
