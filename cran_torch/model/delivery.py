"""From air rates to rates that the backhaul can carry.

``shares`` is ``[B, K, J]``: the part of user k's rate that row j of the limits carries, as in
``rows.py``. For a BS's own backhaul it is 0 or 1 on hard clusters, and in between on soft ones.
"""

from dataclasses import replace
from functools import lru_cache, partial
from threading import get_ident
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ..support.derivatives import first_order, gradient
from ..support.errors import SolverError
from .allocation import Resource, allocate, only_served, utility_at
from .pattern import positive
from .rows import Rows

if TYPE_CHECKING:
    from .problem import Problem

# The LP has many optima when weights tie. This much preference for the slower users picks one
# whatever the order of the users.
_TIE_BREAK = 1e-7
# Lower weights, relative to the largest, are raised to this so that HiGHS still sees them.
_LEAST_WEIGHT = 1e-8
_AT_BOUND = 1e-9
# A load or a rate within this fraction of its limit is at it.
_AT_LIMIT = 3e-7
# The objective's scale, and whether to presolve. Near ties HiGHS can stop without a verdict on the
# first, which is the quickest and the most exact.
_ATTEMPTS = ((1e4, "off"), (1e4, "on"), (1e2, "on"), (1, "on"))


def back_off(air_rates: Tensor, shares: Tensor, backhaul: Tensor) -> Tensor:
    """Slow each user by the overload of its fullest BS. This fits, but is not the best fit."""
    load = (shares * air_rates[..., None]).sum(-2)
    over = load > backhaul
    fraction = torch.where(over, backhaul, 1) / torch.where(over, load, 1)
    return air_rates * torch.where(shares > 0, fraction[..., None, :], 1).amin(-1)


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


def deliver_for(
    problem: "Problem", air_rates: Tensor, shares: Tensor, power: Tensor, bits: Tensor
) -> Tensor:
    """:meth:`Goal.deliver`: the guarantees' fraction, then the goal, then Σ α r on what is left."""
    rows = Rows.of(problem)
    shares, bits = rows.usage(shares), rows.carrying(bits)
    goal, count, spare = problem.goal, air_rates.shape[1], (rows.limits - bits).clamp(min=0)
    weights, links = problem.weights.double().repeat(1, count), shares.flatten(1, 2)
    if goal.linear and problem.guarantees is None:
        return deliver(air_rates.flatten(1), links, count * spare, weights).view_as(air_rates)
    # What the step on the powers leaves needs no second search.
    load = (shares * air_rates[..., None]).sum(2).mean(1)
    overloaded = (load > spare * (1 + _AT_LIMIT)).any(-1)
    fitted = back_off(air_rates.flatten(1), links, count * spare).view_as(air_rates)
    searched = overloaded
    if goal.charges_bits():
        searched = searched | _unprofitable(problem, air_rates, shares, power, load + bits)
    if not searched.any():
        return fitted
    air_rates = air_rates * ~(shares * (spare == 0)[:, None, None]).any(-1)
    rates = _for_goal(problem, air_rates, shares, power, bits, rows.limits)
    if goal.charges_bits():
        # Bits are free only for a user that no BS carries.
        rates = torch.where(shares.any(-1), rates, air_rates)
    else:
        spare = (spare - (shares * rates[..., None]).sum(2).mean(1)).clamp(min=0)
        more = deliver((air_rates - rates).flatten(1), links, count * spare, weights)
        rates = rates + more.view_as(rates)
    return torch.where(searched[:, None, None], rates, fitted)


@torch.no_grad()
def _unprofitable(
    problem: "Problem", air_rates: Tensor, shares: Tensor, power: Tensor, load: Tensor
) -> Tensor:
    """Where some rate above its guarantee is worth less than its bits cost, ``[G]``."""
    rates = air_rates.mean(1)
    slopes = gradient(partial(utility_at, problem), torch.cat([rates, power, load], -1))
    cost = (shares * slopes[:, None, None, -load.shape[1] :]).sum(-1)
    spare = rates > (0 if problem.guarantees is None else problem.guarantees * (1 + _AT_LIMIT))
    return ((slopes[:, None, : rates.shape[1]] + cost < 0) & spare[:, None]).flatten(1).any(-1)


def _for_goal(
    problem: "Problem", air_rates: Tensor, shares: Tensor, power: Tensor, bits: Tensor, most: Tensor
) -> Tensor:
    wanted = problem.guarantees
    if wanted is not None and problem.goal.linear and problem.subcarriers == 1:
        # The fraction has a closed form, and the linear program does the rest.
        wanted = wanted.double()[:, None] * (air_rates > 0)
        fitted = back_off(wanted[:, 0], shares[:, 0], (most - bits).clamp(min=0))
        fraction = torch.where(wanted > 0, air_rates.minimum(fitted[:, None]) / positive(wanted), 1)
        return wanted * fraction.amin(-1, keepdim=True)

    if (fewer := only_served(problem, served := air_rates.any((0, 1)))) is not None:
        rates = _for_goal(fewer, air_rates[..., served], shares[:, :, served], power, bits, most)
        return torch.zeros_like(air_rates).index_copy(2, served.nonzero()[:, 0], rates)

    base = torch.cat([power, bits], -1)
    limits = pad(most, (power.shape[1], 0), value=torch.inf)
    usage = base.new_zeros(*air_rates.shape, base.shape[1])
    resource = Resource(air_rates.mul, None, shares, usage, base, limits)
    x, floors = allocate(problem, resource, torch.full_like(air_rates, 0.5))
    if problem.goal.levels(problem) is None:
        return x * air_rates
    # A user above the least rate adds nothing to this goal, so its surplus is shared out anew.
    return x * air_rates * (floors / positive((x * air_rates).mean(1)))[:, None]


@lru_cache(16)
def _highs(thread: int) -> Any:
    """A thread's own HiGHS. Making one takes as long as a small LP, and SciPy's way far longer."""
    from highspy import Highs

    highs = Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def _optimum(air: NDArray, matrix: NDArray, limit: NDArray, weight: NDArray) -> NDArray:
    from highspy import HighsModelStatus

    value = np.maximum(weight / max(weight.max(), 1e-300), _LEAST_WEIGHT)
    value *= 1 - _TIE_BREAK * air / air.max()
    spare = np.divide(limit[:, None], matrix, out=np.full(matrix.shape, np.inf), where=matrix > 0)
    ceiling = np.minimum(air, spare.min(0))
    if not ceiling.any():
        return ceiling
    # HiGHS's tolerances are absolute. These scales put them near 1e-10 of the rates and the values.
    unit, (rows, columns) = ceiling.max() / 1e3, matrix.nonzero()
    entries = len(rows), rows.searchsorted(range(len(limit))), columns, matrix[rows, columns]
    highs = _highs(get_ident())
    for scale, presolve in _ATTEMPTS:
        highs.clearModel()
        highs.setOptionValue("presolve", presolve)
        highs.addVars(len(air), 0 * ceiling, ceiling / unit)
        highs.changeColsCost(len(air), np.arange(len(air)), -scale * value)
        highs.addRows(len(limit), np.full(len(limit), -np.inf), limit / unit, *entries)
        highs.run()
        if (status := highs.getModelStatus()) == HighsModelStatus.kOptimal:
            return (np.array(highs.getSolution().col_value) * unit).clip(0, ceiling)
    raise SolverError(f"HiGHS could not fit the rates to the backhaul: it ended with {status.name}")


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


@torch.no_grad()
def cut_capacity(rows: Rows, cut: Tensor) -> Tensor:
    """The most that the users of the BSs ``cut`` ``[G, L]`` can be sent in all, ``[G]``.

    It is the largest flow to those BSs through the rows. A cache widens a row by the least need.
    """
    if rows.plain:
        return rows.limits.where(cut, 0).sum(-1)
    need = rows.need.amin(1)[..., None].where((rows.members > 0) & cut[..., None], 1).amin(1)
    rows = replace(rows, limits=(rows.limits / positive(need)).where(need > 0, torch.inf))
    most = rows.bottlenecks().where(cut, 0)
    flow = deliver(most.nan_to_num(posinf=0), rows.members, rows.limits, torch.ones_like(most))
    return flow.where(most.isfinite(), torch.inf).sum(-1)
