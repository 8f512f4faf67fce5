"""One sample's QCQP in real numbers: its scaling for the layer, and the check of the answer.

Costs and weights span tens of decades, and at a high SNR the limits change the objective only in
its tenth digit. No conic solver survives that unaided. So each pass through the layer is centred on
an earlier estimate, in units that make the Lagrangian's Hessian there the identity. This change of
variable is exact and carries no gradient: every pass solves the same QCQP.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...support.errors import SolverError
from .program import Program, Settings
from .sparsity import Sparsity

# The least stake, relative to the objective. Below it, rounding is all that is left.
LEAST_STAKE = 1e-10
# The least multiplier that the scaling assumes, relative to the stake.
LEAST_MULTIPLIER = 1e-12
# In a pass's own units the answer is near one. A solver that returns this much has failed.
_ABSURD = 1e30


@dataclass(frozen=True)
class Estimate:
    """A feasible point with its multipliers, and how far from optimal they can be.

    Attributes:
        beams: ``[K, W]``.
        multipliers: One for each of the sparsity's constraints.
        size: The order of magnitude of the least objective.
        stationarity: How far the Lagrangian is above its minimum for these multipliers.
        slackness: The sum of each multiplier times its constraint's slack.
    """

    beams: Tensor
    multipliers: Tensor
    size: float
    stationarity: float = math.inf
    slackness: float = 0.0

    @property
    def gap(self) -> float:
        """The duality gap: the objective is at most this far above its minimum."""
        return self.stationarity + self.slackness

    @property
    def stake(self) -> float:
        """The part of the objective that hangs on the limits, or is still in doubt."""
        return float(self.multipliers.sum()) + min(self.gap, self.size) + LEAST_STAKE * self.size

    @property
    def error(self) -> float:
        """About the relative error of the beams, in which ``stationarity`` is quadratic."""
        return math.sqrt(self.stationarity / self.stake) + self.slackness / self.stake


@dataclass(frozen=True)
class Sample:
    """Minimise Σ_k w_kᵀ A_k w_k − 2 b_kᵀ w_k, with each constraint's terms summing to at most 1.

    Attributes:
        sparsity: Where everything stands.
        quadratic: ``[K, W, W]``, each A_k with the penalty and the ridge: positive definite.
        linear: ``[K, W]``, each b_k.
        costs: The cost of each of the sparsity's terms.
    """

    sparsity: Sparsity
    quadratic: Tensor
    linear: Tensor
    costs: Tensor

    @torch.no_grad()
    def guess(self) -> Estimate:
        """No beams, and as the objective's size what the entries would gain if each were alone."""
        linear, ones = self.linear.abs(), self.costs.new_ones(len(self.sparsity.constraints))
        curvature = self.quadratic.diagonal(dim1=-2, dim2=-1) + linear * self._loads(ones).sqrt()
        size = float((linear * (linear / curvature)).sum())
        return Estimate(torch.zeros_like(linear), size * ones, size)

    def improve(self, program: Program, start: Estimate, settings: Settings) -> Estimate:
        """One pass through the layer, centred on ``start`` and with its stake as the unit."""
        sparsity, centre, unit = self.sparsity, start.beams, start.stake
        basis, radii = self._scaling(start)
        factor = _root(self.quadratic / unit) @ basis
        linear = _apply(basis.mT, (self.linear - _apply(self.quadratic, centre)) / unit)
        charged = self.costs > 0
        roots = torch.where(charged, self.costs, 1).sqrt() * charged
        scales = roots * radii[sparsity.term_constraint]
        each = scales.split([rows.count for rows in sparsity.constraint_rows])
        parameters = [
            factor.flatten()[sparsity.objective_rows.source],
            linear[sparsity.filled],
            *(
                scale[rows.row] * basis.flatten()[rows.source]
                for scale, rows in zip(each, sparsity.constraint_rows, strict=True)
            ),
            scales * centre.flatten()[sparsity.term_entry],
            radii,
        ]
        step, duals = program(torch.cat(parameters), settings)
        if not torch.cat([step, duals]).abs().max() < _ABSURD:
            return replace(start, stationarity=math.inf)

        padded = torch.zeros_like(centre).masked_scatter(sparsity.filled, step)
        beams = centre + _apply(basis, padded)
        beams = beams * self._back_off(beams)
        multipliers = duals.clamp(min=0) * radii * unit / 2
        return Estimate(beams, multipliers, start.size, *self._residuals(beams, multipliers))

    @torch.no_grad()
    def _scaling(self, start: Estimate) -> tuple[Tensor, Tensor]:
        """The basis T that whitens the Lagrangian, and radii that keep each D_i T near one."""
        multipliers = start.multipliers + LEAST_MULTIPLIER * start.stake
        # A multiplier below the last pass's tolerance comes out far too large, and would hide its
        # beams from this pass too. Where it dominates them, their usage falls with its square.
        for _ in range(2):
            root = _root(self._hessian(multipliers))
            beams = torch.cholesky_solve(self.linear[..., None], root, upper=True)
            multipliers = multipliers * self._usage(beams).clamp(max=1).sqrt()
        hessian = self._hessian(multipliers) / start.stake
        identity = torch.eye(hessian.shape[-1], dtype=hessian.dtype, device=hessian.device)
        basis = torch.linalg.solve_triangular(_root(hessian), identity, upper=True)
        lengths = self.costs * basis.square().sum(-1).flatten()[self.sparsity.term_entry]
        ones = torch.ones_like(start.multipliers)
        return basis, ones.scatter_reduce(0, self.sparsity.term_constraint, lengths, "amax").rsqrt()

    @torch.no_grad()
    def _back_off(self, beams: Tensor) -> Tensor:
        """A factor for each entry, at most one, that takes away what rounding put over a limit."""
        usage = torch.where(self.costs > 0, self._usage(beams)[self.sparsity.term_constraint], 0)
        ones = beams.new_ones(beams.numel())
        return (
            ones.scatter_reduce(0, self.sparsity.term_entry, usage, "amax").rsqrt().view_as(beams)
        )

    @torch.no_grad()
    def _residuals(self, beams: Tensor, multipliers: Tensor) -> tuple[float, float]:
        """The objective less the dual function, in two parts in which nothing cancels."""
        hessian = self._hessian(multipliers)
        residual = (_apply(hessian, beams) - self.linear)[..., None]
        whitened = torch.linalg.solve_triangular(_root(hessian).mT, residual, upper=False)
        return float(whitened.square().sum()), float(multipliers @ (1 - self._usage(beams)).abs())

    def _hessian(self, multipliers: Tensor) -> Tensor:
        return self.quadratic + self._loads(multipliers).diag_embed()

    def _loads(self, multipliers: Tensor) -> Tensor:
        terms = self.costs * multipliers[self.sparsity.term_constraint]
        loads = terms.new_zeros(self.linear.numel()).index_add(0, self.sparsity.term_entry, terms)
        return loads.view_as(self.linear)

    def _usage(self, beams: Tensor) -> Tensor:
        terms = self.costs * beams.flatten()[self.sparsity.term_entry].square()
        usage = terms.new_zeros(len(self.sparsity.constraints))
        return usage.index_add(0, self.sparsity.term_constraint, terms)


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def _root(matrices: Tensor) -> Tensor:
    """The upper-triangular R with RᵀR = ``matrices``."""
    root, failed = torch.linalg.cholesky_ex(matrices, upper=True)
    if failed.any() or not root.isfinite().all():
        raise SolverError(
            "the cvxpylayers step met numbers beyond double precision; check the problem's units"
        )
    return root
