"""Backhaul prices: what they leave of a user's weight, and how they follow the load."""

import math

import torch
from torch import Tensor

from ...iteration.state import LEAST_LIMIT, Instance
from ...model.pattern import positive

# The width, in units of α, of the bend that keeps ν = α − price above zero.
SOFTNESS = 0.1


def relative_prices(instance: Instance, prices: Tensor) -> Tensor:
    """Each link's price in units of its user's α, ``[B, K, C]``."""
    weights = positive(instance.weights)[..., None]
    return instance.pattern.spread(prices) * instance.membership / weights


def cluster_prices(instance: Instance, prices: Tensor, links: Tensor) -> Tensor:
    """Each user's price over its ``links``, in units of its α, ``[B, K]``."""
    total = (instance.pattern.spread(prices) * instance.membership * links).sum(-1)
    return total / positive(instance.weights)


def net_share(price: Tensor) -> Tensor:
    """ν/α for a cluster's relative ``price``: 1 − price, bent smoothly to stay above zero."""
    bent = torch.nn.functional.softplus((1 - price) / SOFTNESS, threshold=40)
    return (SOFTNESS * bent).clamp(min=1e-4)


def correction(
    instance: Instance, links: Tensor, rates: Tensor, prices: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """Each BS's overload, as log(load / limit) within ±1, and the price change that answers it.

    A rate answers to log ν, so a user with little weight left needs only a small change. The
    scale is the harmonic mean of ν over the BS's load, and less where other BSs move with it. A
    BS with no load keeps its last ``scale``.
    """
    pattern, shares = instance.pattern, instance.membership * links
    carried = shares * rates[..., None]
    load = pattern.total(carried)
    overload = (load / instance.backhaul.clamp(min=LEAST_LIMIT)).clamp(1 / math.e, math.e).log()
    left = (1 - cluster_prices(instance, prices, links)).clamp(min=0) + SOFTNESS
    response = shares.sum(-1).clamp(min=1).sqrt() / (positive(instance.weights) * left)
    mean = load / positive(pattern.total(carried * response[..., None]))
    return overload, torch.where(load > 0, mean, scale)
