"""The slopes and curvature of a goal in relative changes of the metrics u ``[G, U]``."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.derivatives import gradient
from .newton import Outer
from .pattern import positive

Function = Callable[[Tensor], Tensor]

#: No metric counts as less.
TINY = 1e-100
# A Hessian has a form if it departs from it by less than this fraction.
_ROUNDING = 1e-10


def elasticities(function: Function, metrics: Tensor) -> Tensor:
    """A function's slopes, ``[G, U]``."""
    metrics = metrics.clamp(min=TINY)
    # Zeros that come from the metrics spare autograd a walk through all of the graph before them.
    return gradient(lambda z: function(metrics * (1 + z)), 0 * metrics)


def curvatures(
    function: Function, metrics: Tensor, directions: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Those, and the Hessian, or its products ``[G, D, U]`` with ``directions`` ``[D, U]``."""
    metrics = metrics.clamp(min=TINY)
    rows = torch.eye(metrics.shape[1]).to(metrics) if directions is None else directions
    # A copy of u for each row gives all in one pass.
    copies, slopes = 0 * metrics.expand(len(rows), -1, -1), []

    def along(changes: Tensor) -> Tensor:
        slopes.append(gradient(lambda z: function(metrics * (1 + z)), changes))
        return slopes[-1] * rows[:, None]

    hessian = gradient(along, copies).movedim(0, 1)
    if torch.is_grad_enabled() or metrics.is_inference():  # The pass's own slopes end with it.
        return elasticities(function, metrics), hessian
    return slopes[-1][0].detach(), hessian


def compact_curvatures(function: Function, metrics: Tensor, users: int) -> tuple[Tensor, Outer]:
    """The slopes g and the Hessian H, whose first so many metrics are own ones if they can be.

    A function of a sum of one term for each user has H = diag(d) + c g gᵀ among them, as all our
    goals do. Two products find d and c, and show whether that is so:

        H z − z ⊙ H 1 = c g ⊙ (gᵀ z − z Σ g)
    """
    if users:
        shared = metrics.shape[1] - users
        probe = torch.arange(users).to(metrics).square().cos()
        probes = pad(torch.stack([torch.ones_like(probe), probe]), (0, shared))
        directions = torch.cat([probes, pad(torch.eye(shared).to(metrics), (users, 0))])
        slopes, products = curvatures(function, metrics, directions)
        own, (plain, probed) = slopes[:, :users], products[:, :2, :users].unbind(1)
        size = positive(own.abs().sum(-1, keepdim=True))
        along = own / size
        total = along.sum(-1, keepdim=True)
        left, right = probed - probe * plain, along * ((along @ probe)[:, None] - probe * total)
        bend = (left * right).sum(-1, True) / (right.square().sum(-1, True) + 1e-24)
        if ((left - bend * right).abs() <= _ROUNDING * (size + plain.abs().sum(-1, True))).all():
            return slopes, Outer(plain - bend * along * total, products[:, 2:], bend, along)
    slopes, hessian = curvatures(function, metrics)
    return slopes, Outer(slopes[:, :0], hessian, 0 * slopes[:, :1], slopes[:, :0])
