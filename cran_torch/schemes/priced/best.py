"""The best design so far, and what a design is worth."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...iteration.state import Instance, map_tensors
from ...model.delivery import back_off, deliver
from .prices import cluster_prices

# Iterates that fill the backhaul tie, and rounding must not choose between them: the later wins.
_TIE = 1e-9


@dataclass(frozen=True)
class Design:
    """Beams, with what the search needs to go on from them.

    Attributes:
        value: ``[B]``, a weighted sum that they deliver at least.
        beams: As in a :class:`State`.
        links: As in a :class:`State`.
        prices: ``[B, L]``, the prices that had built up for them.
    """

    value: Tensor
    beams: Tensor
    links: Tensor
    prices: Tensor


def better(best: Design, new: Design) -> Design:
    """For each sample, the design of higher value."""
    wins = new.value >= best.value * (1 - _TIE)
    if not wins.any():
        return best
    new = Design(new.value.maximum(best.value), new.beams, new.links, new.prices)
    return map_tensors(lambda a, b: a.where(wins.view(-1, *[1] * (a.ndim - 1)), b), new, best)


@torch.no_grad()
def backed_off(instance: Instance, links: Tensor, rates: Tensor) -> Tensor:
    """The weighted sum ``[B]`` after a simple back-off, which is quick enough for every iterate."""
    shares = instance.pattern.to_stations(instance.membership * links)
    return (instance.weights * back_off(rates * links.any(-1), shares, instance.backhaul)).sum(-1)


@torch.no_grad()
def delivered(instance: Instance, links: Tensor, rates: Tensor, rival: Design) -> Tensor:
    """The LP's weighted sum ``[B]``, or 0 where its bound at the rival's prices falls short."""
    left = (1 - cluster_prices(instance, rival.prices, links)).clamp(min=0)
    rent = torch.where(rival.prices > 0, rival.prices * instance.backhaul, 0)
    hopeful = (instance.weights * left * rates).sum(-1) + rent.sum(-1) > rival.value
    shares = instance.pattern.to_stations(instance.membership * links)
    rates = deliver(rates * hopeful[:, None], shares, instance.backhaul, instance.weights)
    return (instance.weights * rates).sum(-1)
