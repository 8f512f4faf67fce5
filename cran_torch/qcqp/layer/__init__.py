"""The beamformer step as a ``CvxpyLayer``, solved and differentiated by cvxpylayers.

The cvxpy statement is in ``program``. This module takes a batch apart, since each sample has
its own layer and scaling, and writes each sample in real numbers.
"""

import torch
from torch import Tensor

from ...model.pattern import Pattern
from ...support.checks import TooLargeError
from ..statement import RIDGE, Qcqp
from .cache import Cache, layer_bytes
from .passes import optimum
from .sample import Sample
from .sparsity import Sparsity, nonzeros, widths

MEMORY_LIMIT_GB = 12
# Measured: diffcp's peak for each nonzero, and what a step holds for each entry of the users'
# blocks of A, and for each entry of A and of the gains.
_BYTES_TO_DIFFERENTIATE = 1800
_BYTES_PER_BLOCK_ENTRY = 30
_BYTES_PER_DENSE_ENTRY = 50

_LAYERS = Cache(count=256, size=2 * 2**30)
# A BS with less curvature than this is heard by nobody, and its ridge would underflow.
_LEAST_CURVATURE = 1e-250


def check(pattern: Pattern) -> None:
    """Refuse a sparsity that would pass the memory limit even with no backhaul constraints.

    :func:`prepare` and :func:`solve` check again, for the constraints that they are given.
    """
    _check(pattern, whole_beam=False, backhaul=False)


def prepare(qcqp: Qcqp) -> None:
    """Build and cache the layers that :func:`solve` will need."""
    _check(qcqp.pattern, qcqp.limits[1].whole_beam, bool(qcqp.limits[1].cost.any()))
    for candidates in qcqp.pattern.to_stations(qcqp.pattern.candidates).cpu():
        if candidates.any():
            _LAYERS.get(qcqp.pattern.antennas, candidates, qcqp.limits[1].whole_beam)


def solve(qcqp: Qcqp, warm: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The optimal beams ``[B, K, C, A]`` and detached multipliers ``[B, 2L]``.

    The work is done on the CPU. ``warm`` is ignored.
    """
    _check(qcqp.pattern, qcqp.limits[1].whole_beam, bool(qcqp.limits[1].cost.any()))
    pattern, curvature = qcqp.pattern, qcqp.curvature()[:, None]
    fields = (
        pattern.to_stations(pattern.candidates),
        pattern.to_stations(qcqp.links) & ~(curvature < _LEAST_CURVATURE),
        qcqp.quadratic(),
        qcqp.weights[..., None] * qcqp.gains.conj(),
        (pattern.to_stations(qcqp.penalty) + RIDGE) * curvature,
        torch.cat([qcqp.limits[0].cost, pattern.to_stations(qcqp.limits[1].cost).flatten(1)], 1),
    )
    samples = zip(*(field.cpu() for field in fields), strict=True)
    results = [
        _solve_one(pattern.antennas, qcqp.limits[1].whole_beam, *sample) for sample in samples
    ]
    beams, multipliers = (
        torch.stack(parts).to(qcqp.gains.device) for parts in zip(*results, strict=True)
    )
    return pattern.from_antennas(beams), multipliers


def _check(pattern: Pattern, whole_beam: bool, backhaul: bool) -> None:
    """Refuse a step whose layers, largest solve and graph would pass the memory limit."""
    antennas, masks = pattern.antennas, pattern.to_stations(pattern.candidates).cpu()
    samples, users = masks.shape[:2]
    layers = layer_bytes(antennas, masks.unique(dim=0), whole_beam).sum()
    work = _BYTES_TO_DIFFERENTIATE * nonzeros(antennas, masks, whole_beam, backhaul).max()
    blocks = _BYTES_PER_BLOCK_ENTRY * users * widths(antennas, masks).amax(-1).square().sum()
    dense = _BYTES_PER_DENSE_ENTRY * (samples + 4) * sum(antennas) * (sum(antennas) + users)
    needed = float(layers + work + blocks + dense)
    if needed > MEMORY_LIMIT_GB * 1e9:
        raise TooLargeError(
            f'solver="cvxpylayers" would need about {needed / 1e9:,.1f} GB of memory for '
            f"{samples:,} problem(s) with {users:,} users and up to {int(masks.sum(-1).max())} "
            f'candidate BSs each, and its limit is {MEMORY_LIMIT_GB} GB: use solver="dual"'
        )


def _solve_one(
    antennas: tuple[int, ...],
    whole_beam: bool,
    candidates: Tensor,
    links: Tensor,
    quadratic: Tensor,
    linear: Tensor,
    loading: Tensor,
    costs: Tensor,
) -> tuple[Tensor, Tensor]:
    """Beams ``[K, M]`` and multipliers ``[2L]``. Masks and ``loading`` are ``[K, L]``."""
    multipliers = costs.new_zeros(2 * len(antennas))
    if not links.any():
        # Zeros that depend on every input, so that the gradients are zero rather than missing.
        return 0 * linear + (0 * loading).sum() + (0 * costs).sum(), multipliers

    program = _LAYERS.get(antennas, candidates, whole_beam)
    sparsity = program.sparsity
    # A removed link keeps its unknowns, with a unit curvature of their own and nothing to gain.
    live = links.gather(1, sparsity.stations) & sparsity.filled
    diagonal = torch.where(live, loading.gather(1, sparsity.stations), 1)
    parts = torch.view_as_real(linear).flatten(1)
    sample = Sample(
        sparsity,
        quadratic=_blocks(quadratic, sparsity, live) + diagonal.diag_embed(),
        linear=parts.gather(1, sparsity.columns) * live,
        costs=costs[sparsity.term_cost] * live.flatten()[sparsity.term_entry],
    )
    packed, multipliers[sparsity.constraints] = optimum(program, sample)
    beams = torch.zeros_like(parts).scatter(1, sparsity.columns, packed * live)
    return torch.view_as_complex(beams.unflatten(1, (-1, 2))), multipliers


def _blocks(quadratic: Tensor, sparsity: Sparsity, live: Tensor) -> Tensor:
    """Each user's part of A, as the real ``[K, W, W]`` that acts on its ``live`` entries."""
    rotation = quadratic.real.new_tensor([[0, -1], [1, 0]])
    lifted = torch.kron(quadratic.real.contiguous(), -rotation @ rotation)
    lifted = lifted + torch.kron(quadratic.imag.contiguous(), rotation)
    blocks = lifted[sparsity.columns[:, :, None], sparsity.columns[:, None]]
    return blocks * (live[:, :, None] & live[:, None])
