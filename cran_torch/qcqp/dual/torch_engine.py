"""The dual solver in plain torch, for any device. It takes the same steps as the kernels."""

from dataclasses import replace

import torch
from torch import Tensor

from ...slots import Slots
from ..statement import RIDGE, Qcqp
from . import settings


class _Packing:
    """The QCQP of the users that are left in any sample, each with its live links first."""

    def __init__(self, qcqp: Qcqp) -> None:
        counts = qcqp.links.sum(-1)
        used = counts.any(0) | (torch.arange(counts.shape[1], device=counts.device) == 0)
        users = used.nonzero()[:, 0]
        order = qcqp.links[:, users].argsort(descending=True, stable=True)
        samples = torch.arange(len(counts), device=counts.device)[:, None, None]
        self.place = place = (samples, users[:, None], order[..., : max(1, int(counts.max()))])
        self.shape, slots = qcqp.slots.columns.shape, qcqp.slots
        self.qcqp = replace(
            qcqp,
            slots=Slots(
                slots.antennas, slots.stations[place], slots.candidates[place], slots.columns[place]
            ),
            links=qcqp.links[place],
            gains=qcqp.gains[:, users],
            weights=qcqp.weights[:, users],
            backhaul_cost=qcqp.backhaul_cost[place],
            penalty=qcqp.penalty[place],
        )

    def unpack(self, beams: Tensor) -> Tensor:
        return beams.new_zeros(self.shape).index_put_(self.place, beams)


class _Lagrangian:
    """Each user's part of the QCQP, padded to C slots of A antennas."""

    def __init__(self, qcqp: Qcqp) -> None:
        self.qcqp, slots = qcqp, qcqp.slots
        padding = sum(slots.antennas)
        columns = torch.where(qcqp.links[..., None], slots.columns, padding).flatten(2)
        samples = torch.arange(len(columns), device=columns.device)[:, None, None, None]
        quadratic = torch.nn.functional.pad(qcqp.quadratic(), (0, 1, 0, 1))
        self.matrices = quadratic[samples, columns[..., None], columns[..., None, :]]
        self.linear = qcqp.linear()
        curvature = slots.spread(qcqp.curvature())
        self.loading = torch.where(curvature > 1e-250, (qcqp.penalty + RIDGE) * curvature, 1)

        # costs[b, k, i, c] is the coefficient of link c in the user's i-th constraint.
        power = torch.diag_embed(slots.spread(qcqp.power_cost) * qcqp.links)
        whole = qcqp.backhaul_cost[..., None] * qcqp.links[..., None, :]
        backhaul = whole if qcqp.whole_beam else torch.diag_embed(qcqp.backhaul_cost)
        self.costs = torch.cat([power, backhaul], -2)
        self.constraints = torch.cat([slots.stations, slots.stations + len(slots.antennas)], -1)

    def prices(self, multipliers: Tensor) -> Tensor:
        own = multipliers.gather(1, self.constraints.flatten(1)).view(self.constraints.shape)
        return (own[..., None] * self.costs).sum(-2)

    def factorise(self, multipliers: Tensor) -> Tensor:
        diagonal = (self.loading + self.prices(multipliers))[..., None].expand(self.linear.shape)
        return torch.linalg.cholesky_ex(self.matrices + torch.diag_embed(diagonal.flatten(2)))[0]

    def substitute(self, factors: Tensor, vectors: Tensor) -> Tensor:
        return torch.cholesky_solve(vectors.flatten(2)[..., None], factors).reshape(vectors.shape)

    def minimiser(self, multipliers: Tensor, factors: Tensor) -> Tensor:
        """The beams, after the step that ``refinement.py`` describes."""
        qcqp, slots, beams = self.qcqp, self.qcqp.slots, self.substitute(factors, self.linear)
        errors = -slots.to_antennas(beams) @ qcqp.gains.mT
        errors.diagonal(dim1=1, dim2=2).add_(1)
        residual = slots.from_antennas((errors * qcqp.weights[:, None]) @ qcqp.gains.conj())
        residual = residual - (self.loading + self.prices(multipliers))[..., None] * beams
        if qcqp.diagonal is not None:
            residual -= slots.from_antennas(qcqp.diagonal[:, None] * slots.to_antennas(beams))
        return beams + self.substitute(factors, residual * qcqp.links[..., None])

    def usage(self, left: Tensor, right: Tensor) -> Tensor:
        return self.qcqp.usage((left.conj() * right).real.sum(-1))

    def hessian(self, factors: Tensor, beams: Tensor) -> Tensor:
        by_link = torch.diag_embed(beams.mT).transpose(2, 3).flatten(2, 3)
        halves = torch.linalg.solve_triangular(factors, by_link, upper=False)
        local = self.costs @ (2 * (halves.mH @ halves).real) @ self.costs.mT
        size = 2 * len(self.qcqp.slots.antennas)
        places = self.constraints[..., None] * size + self.constraints[..., None, :]
        total = local.new_zeros(len(local), size * size)
        return total.scatter_add_(1, places.flatten(1), local.flatten(1)).view(-1, size, size)


def solve(qcqp: Qcqp, warm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The beams, the multipliers and each sample's residual."""
    packing = _Packing(qcqp)
    lagrangian, multipliers = _Lagrangian(packing.qcqp), warm.clone()
    factors = lagrangian.factorise(multipliers)
    beams = lagrangian.minimiser(multipliers, factors)
    best = torch.full_like(warm[:, 0], torch.inf)
    stalled, done = torch.zeros_like(best), torch.zeros_like(best, dtype=torch.bool)
    for taken in range(settings.STEPS + 1):
        used = lagrangian.usage(beams, beams)
        residual = torch.where(multipliers > 0, (used - 1).abs(), used - 1).amax(-1).clamp(min=0)
        stalled = torch.where(residual < best / 2, 0, stalled + 1)
        best = torch.where(stalled == 0, residual, best)
        rough = (stalled >= settings.PATIENCE) & (residual <= settings.ROUGH_TOLERANCE)
        done = done | (residual <= settings.TOLERANCE) | rough | ~residual.isfinite()
        if taken == settings.STEPS or done.all():
            break

        stretch = torch.ones_like(used)
        if taken < settings.STRETCHED_STEPS:
            stretch = (2 * used.clamp(min=1e-20) / (used.sqrt() + 1)).sqrt()
        room = multipliers / stretch
        step = _bounded_step(lagrangian.hessian(factors, beams), stretch * (used - 1), room, done)
        step = torch.where(done[:, None], 0, stretch * (room + step) - multipliers)
        wanted = settings.SUFFICIENT * (step * (used - 1)).sum(-1)
        base, previous, length = multipliers, beams, torch.ones_like(best)
        for tries in range(1, settings.BACKTRACKS + 1):
            multipliers = base + length[:, None] * step
            factors = lagrangian.factorise(multipliers)
            beams = lagrangian.minimiser(multipliers, factors)
            gain = step * (lagrangian.usage(previous, beams) - 1) + settings.ROUNDING * step.abs()
            accepted = done | (gain.sum(-1) >= wanted)
            if tries >= settings.ROUGH_BACKTRACKS:
                accepted |= residual <= settings.ROUGH_TOLERANCE
            if accepted.all():
                break
            length = torch.where(accepted, length, length / 2)
    excess = used.amax(-1).clamp(min=1)
    return packing.unpack(beams * excess.rsqrt()[:, None, None, None]), multipliers, residual


def adjoint(qcqp: Qcqp, multipliers: Tensor, cotangent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """w, v and ν, as ``__init__.py`` defines them."""
    packing = _Packing(qcqp)
    lagrangian = _Lagrangian(packing.qcqp)
    factors = lagrangian.factorise(multipliers)
    beams = lagrangian.minimiser(multipliers, factors)
    solved = lagrangian.substitute(factors, cotangent[packing.place])
    hessian = lagrangian.hessian(factors, beams)
    free = (multipliers > 0) & (hessian.diagonal(dim1=1, dim2=2) > settings.NEGLIGIBLE)
    shifts = _solve_free(hessian, free, lagrangian.usage(solved, beams))
    correction = lagrangian.substitute(factors, lagrangian.prices(shifts)[..., None] * beams)
    return packing.unpack(beams), packing.unpack(solved - 2 * correction), shifts


def _bounded_step(hessian: Tensor, slope: Tensor, multipliers: Tensor, skip: Tensor) -> Tensor:
    """Maximise slopeᵀ d − dᵀ H d / 2 subject to λ + d ≥ 0, by block principal pivoting."""
    size, diagonal = slope.shape[-1], hessian.diagonal(dim1=1, dim2=2)
    live = diagonal > settings.NEGLIGIBLE
    free = live & (multipliers * diagonal + slope > 0)
    fewest = torch.full_like(slope[:, :1], size + 1)
    patience = torch.zeros_like(fewest)
    for _ in range(settings.PIVOTS * size):
        step = torch.where(free, 0, -multipliers)
        step = step + _solve_free(hessian, free, slope - (hessian * step[:, None]).sum(-1))
        pull = slope - (hessian * step[:, None]).sum(-1)
        wrong = torch.where(free, multipliers + step < 0, live & (pull > 1e-13)) & ~skip[:, None]
        if not wrong.any():
            break
        count = wrong.sum(-1, keepdim=True)
        patience = torch.where(count < fewest, 3, patience - 1)
        fewest = fewest.minimum(count)
        free = free ^ (wrong & ((patience > 0) | (wrong.cumsum(-1) == count)))
    return step.maximum(-multipliers)


def _solve_free(hessian: Tensor, free: Tensor, vector: Tensor) -> Tensor:
    """Solve for the ``free`` entries by that part of ``hessian``. The rest are zero."""
    scale = torch.where(free, hessian.diagonal(dim1=1, dim2=2).rsqrt(), 0)
    damping = torch.diag_embed(torch.ones_like(scale).masked_fill(free, settings.DAMPING))
    matrix = hessian * scale[..., None] * scale[:, None] + damping
    return scale * torch.linalg.solve_ex(matrix, (scale * vector)[..., None])[0][..., 0]
