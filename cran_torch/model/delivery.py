"""From air rates to rates that the backhaul can carry.

``shares`` is ``[B, K, L]``: the part of user k's rate that BS l carries. It is 0 or 1 for hard
clusters, and in between for soft ones.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..support.derivatives import first_order
from ..support.errors import SolverError

# The LP has many optima when weights tie. This much preference for the slower users picks one
# whatever the order of the users.
_TIE_BREAK = 1e-7
# Lower weights, relative to the largest, are raised to this so that HiGHS still sees them.
_LEAST_WEIGHT = 1e-8
_AT_BOUND = 1e-9
# The objective's scale, and whether to presolve. Near ties HiGHS can stop without a verdict on the
# first, which is the quickest and the most exact.
_ATTEMPTS = ((1e4, False), (1e4, True), (1e2, True), (1, True))


def back_off(air_rates: Tensor, shares: Tensor, backhaul: Tensor) -> Tensor:
    """Slow each user by the overload of its fullest BS. This fits, but is not the best fit."""
    load = (shares * air_rates[..., None]).sum(-2)
    over = load > backhaul
    fraction = torch.where(over, backhaul, 1) / torch.where(over, load, 1)
    return air_rates * torch.where(shares > 0, fraction[:, None], 1).amin(-1)


def deliver(air_rates: Tensor, shares: Tensor, backhaul: Tensor, weights: Tensor) -> Tensor:
    """Maximise Σ α r subject to 0 ≤ r ≤ ``air_rates`` and ``shares``ᵀ r ≤ ``backhaul``.

    The gradient is the LP's own: the constraints that bind at the optimum keep binding.
    """
    overloaded = (shares * air_rates[..., None]).sum(-2) > backhaul
    samples = overloaded.any(-1).nonzero()[:, 0].tolist()
    if not samples:
        return air_rates
    air, share, limit, weight, over = (
        values.numpy(force=True) for values in (air_rates, shares, backhaul, weights, overloaded)
    )
    best = air.copy()
    for b in samples:
        users = (air[b] > 0) & (share[b][:, over[b]] > 0).any(-1)
        matrix = share[b][users][:, over[b]].T
        best[b, users] = _optimum(air[b, users], matrix, limit[b, over[b]], weight[b, users])
    with torch.no_grad():
        rates = back_off(air_rates.new_tensor(best), shares, backhaul)
    if air_rates.requires_grad or shares.requires_grad or backhaul.requires_grad:
        return rates + _tangent(rates, air_rates, first_order(shares), backhaul)
    return rates


def _optimum(air: NDArray, matrix: NDArray, limit: NDArray, weight: NDArray) -> NDArray:
    from scipy.optimize import Bounds, LinearConstraint, milp

    value = np.maximum(weight / max(weight.max(), 1e-300), _LEAST_WEIGHT)
    value *= 1 - _TIE_BREAK * air / air.max()
    room = np.divide(limit[:, None], matrix, out=np.full(matrix.shape, np.inf), where=matrix > 0)
    ceiling = np.minimum(air, room.min(0))
    if not ceiling.any():
        return ceiling
    # HiGHS's tolerances are absolute. These scales put them near 1e-10 of the rates and the values.
    # With no integer variable, milp is the simplex method with less overhead than linprog.
    unit = ceiling.max() / 1e3
    limits, bounds = LinearConstraint(matrix, ub=limit / unit), Bounds(0, ceiling / unit)
    for scale, presolve in _ATTEMPTS:
        result = milp(
            -scale * value, constraints=limits, bounds=bounds, options={"presolve": presolve}
        )
        if result.success:
            return (result.x * unit).clip(0, ceiling)
    raise SolverError(f"HiGHS could not fit the rates to the backhaul: {result.message}")


def _tangent(rates: Tensor, air_rates: Tensor, shares: Tensor, backhaul: Tensor) -> Tensor:
    """Zero in value, with the gradient of the LP's optimum ``rates``."""
    full = rates >= air_rates * (1 - _AT_BOUND)
    between = ~full & (rates > air_rates.minimum(backhaul.amin(-1, keepdim=True)) * _AT_BOUND)
    moved = full * (air_rates - air_rates.detach())
    load = (shares * (rates + moved)[..., None]).sum(-2)
    binding = load >= backhaul * (1 - _AT_BOUND)
    slack = torch.where(binding, backhaul - load, 0)
    basis = shares.detach() * between[..., None] * binding[:, None]
    return moved + (torch.linalg.pinv(basis.mT) @ (slack - slack.detach())[..., None])[..., 0]
