"""The beams that an iteration starts from."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problem import Problem
from ..slots import antenna_owners, positive, squared, sum_by_station
from ..support.checks import as_tensor, require, whole_number
from .reception import combine
from .state import Instance

_SQUARINGS = 10
_TWIN_TOLERANCE = 1e-6


def random_start(problem: Problem, seed: int) -> Tensor:
    """Gaussian beamformers ``[..., K, M]`` that use each BS's whole budget, to pass as ``start``.

    Every sample of a batch gets the same draw, so that none depends on its place in the batch.
    """
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    users, _, transmit = problem.channel.shape[-3:]
    draw = torch.view_as_complex(torch.from_numpy(rng.standard_normal((users, transmit, 2))))
    draw = draw.to(problem.channel)
    used = sum_by_station(squared(draw).sum(0), problem.antennas)
    owners = antenna_owners(problem.antennas, draw.device)
    return draw * (problem.power.detach() / used).sqrt()[..., None, owners]


def first_beams(instance: Instance, problem: Problem, start: Any) -> Tensor:
    """The user's ``start``, or without one the matched filters on all candidates."""
    if start is None:
        return matched_start(instance, instance.slots.candidates)
    return _given_start(instance, problem, start)


def _given_start(instance: Instance, problem: Problem, start: Any) -> Tensor:
    """The user's beamformers on the candidate links, scaled down where a BS is over budget."""
    start = as_tensor("start", start)
    shape = (*problem.batch_shape, problem.channel.shape[-3], problem.channel.shape[-1])
    if start.shape not in (shape, shape[-2:]):
        raise ValueError(
            f"start: expected beamformers of shape {list(shape)}, got {list(start.shape)}"
        )
    require("start", start, start.isfinite(), "finite numbers")
    slots = instance.slots
    dense = start.to(instance.channel).expand(shape).reshape(-1, *shape[-2:])
    beams = slots.from_antennas(dense * instance.power_unit.rsqrt()[:, None, None])
    beams = beams * slots.candidates[..., None]
    if ((beams == 0).flatten(1).all(-1) & slots.candidates.flatten(1).any(-1)).any():
        raise ValueError(
            "start: expected a beam on some candidate link, got all zeros, which the iteration "
            "cannot leave; pass None or random_start(problem, seed)"
        )
    fullness = slots.total(squared(beams).sum(-1)) / instance.power
    return beams * slots.spread(fullness.clamp(min=1).rsqrt())[..., None]


def matched_start(instance: Instance, links: Tensor) -> Tensor:
    """Each user's unit-norm matched filter over ``links``, each BS then scaled to its budget."""
    slots, channel = instance.slots, instance.channel
    shape = slots.columns.shape
    inside = (slots.columns < channel.shape[-1]) & links[..., None]
    columns = (slots.columns * inside).flatten(2)[:, :, None].expand(-1, -1, channel.shape[2], -1)
    local = channel.gather(-1, columns) * inside.flatten(2)[:, :, None]
    rows = combine(dominant_vector(local @ local.mH), local)

    beams = rows.conj().reshape(shape)
    strength = squared(beams).sum(-1)
    # A BS that the user's best receiver cannot hear would get no beam, and could never gain one.
    deaf = links & (strength <= 1e-24 * squared(local).sum(-2).view(shape).sum(-1))
    if deaf.any():
        blocks = local.unflatten(-1, shape[-2:]).transpose(2, 3)
        own = (dominant_vector(blocks @ blocks.mH)[..., None] * blocks.conj()).sum(-2)
        beams = torch.where(deaf[..., None], own, beams)
        strength = squared(beams).sum(-1)
    norms = positive((instance.membership * strength).sum(-1))
    shares = instance.membership * (_twin_shares(instance, beams.detach()) / norms)[..., None]
    budgets = instance.power / positive(slots.total(shares * strength))
    return beams * (shares * slots.spread(budgets)).sqrt()[..., None]


def dominant_vector(gram: Tensor) -> Tensor:
    """The top eigenvector, unscaled, of ``[..., N, N]``, by repeated squaring.

    Unlike ``eigh``, this has finite gradients at repeated eigenvalues and a fixed phase.
    """
    if gram.shape[-1] == 1:
        return torch.ones_like(gram[..., 0])
    for squaring in range(_SQUARINGS):
        if squaring % 5 == 0:
            trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1).detach()
            gram = gram * positive(trace).reciprocal()[..., None, None]
        gram = gram @ gram
    best = gram.diagonal(dim1=-2, dim2=-1).real.max(-1, keepdim=True)
    column = gram.gather(-1, best.indices[..., None].expand(*gram.shape[:-1], 1))[..., 0]
    return column / positive(best.values)


def _twin_shares(instance: Instance, beams: Tensor) -> Tensor:
    """1 for each user, but less for each further copy of an earlier one, ``[B, K]``.

    Equal shares put users with the same channel and weight on a saddle point that the iteration
    never leaves. Copies are found by a fingerprint: the beam's projection on a fixed vector.
    """
    angles = (1 + instance.slots.columns).double().square()
    projection = (beams * torch.polar(2 + angles.sin(), angles)).sum((-2, -1))
    prints, order = (instance.weights.detach() * squared(projection)).sort(stable=True)
    opens = prints.diff(prepend=prints[:, :1] * 0) >= _TWIN_TOLERANCE * prints
    place = torch.arange(prints.shape[-1], device=prints.device)
    copies = place - (place * opens).cummax(-1).values
    return torch.empty_like(prints).scatter_(-1, order, 1 / (1 + copies).double())
