"""The beamformer step through its dual, with implicit gradients.

Every constraint is diagonal, so for multipliers λ each beam is one small solve,
w_k = (A + diag(G_k λ))⁻¹ b_k, and only the 2L multipliers are unknown. They are found by Newton
steps that keep λ ≥ 0. It is u^(−1/2), not the usage u, that is nearly linear in λ, so each step is
stretched by D = 2u / (√u + 1). Applying √D on both sides of the inverse Hessian keeps it an ascent
direction. A line search judges it by the exact identity
g(λ') − g(λ) = Σ_i (λ'_i − λ_i) (Re w'ᴴ G_i w − 1), which loses nothing to cancellation.

For a cotangent y, differentiating the optimality conditions gives, with H the dual's Hessian on
the active constraints and M_k the matrix above,

    ν = H⁻¹ (Re Σ_k y_kᴴ M_k⁻¹ G_ki w_k)_i        v_k = M_k⁻¹ (y_k − 2 Σ_i ν_i G_ki w_k)

and the gradient is that of Re Σ_k v_kᴴ (b_k − M_k w_k) − Σ_i ν_i usage_i at fixed w, λ, v and ν.
Here w is solved again from λ. The returned beams were scaled into the limits by up to the solver's
residual, and with a rank-deficient A even that much would be multiplied by 1 / RIDGE.
"""

from typing import Any

import torch
from torch import Tensor

from ...slots import Slots, antenna_owners, squared
from ...support.checks import check_memory
from ...support.derivatives import FirstOrder
from ...support.errors import SolverError
from ..statement import RIDGE, Qcqp
from . import compiled_engine, torch_engine
from .settings import ROUGH_TOLERANCE

_INPUTS = ("gains", "weights", "power_cost", "backhaul_cost", "penalty", "diagonal")


def check(slots: Slots, compiled: bool) -> None:
    """Refuse a pattern whose factors would pass the memory limit."""
    if compiled:
        sizes = ((slots.columns < sum(slots.antennas)).sum(-1) * slots.candidates).sum(-1)
        needed = 16 * float(sizes.square().sum(-1).max())
    else:
        needed = 4 * 16 * slots.columns.numel() * slots.columns[0, 0].numel()
    check_memory("the beamformer step", needed, "give each user fewer candidates, as Strongest(8)")


def solve(qcqp: Qcqp, warm: Tensor | None = None, compiled: bool = True) -> tuple[Tensor, Tensor]:
    """The optimal beams and multipliers, searching from the multipliers ``warm``."""
    if warm is None:
        warm = qcqp.weights.new_zeros(len(qcqp.links), 2 * len(qcqp.slots.antennas))
    inputs = (getattr(qcqp, name) for name in _INPUTS)
    engine = compiled_engine if compiled else torch_engine
    return _Step.apply(engine, qcqp.slots, qcqp.links, qcqp.whole_beam, warm, *inputs)


class _Step(FirstOrder):
    @staticmethod
    def forward(
        ctx: Any,
        engine: Any,
        slots: Slots,
        links: Tensor,
        whole_beam: bool,
        warm: Tensor,
        *inputs: Any,
    ) -> tuple[Tensor, Tensor]:
        qcqp = Qcqp(slots, links, whole_beam=whole_beam, **dict(zip(_INPUTS, inputs, strict=True)))
        beams, multipliers, residuals = engine.solve(qcqp, warm)
        worst = float(residuals.max())
        if not worst <= ROUGH_TOLERANCE:
            raise SolverError(
                f"the dual solver stopped with a constraint off its limit by {worst:.1e}; check "
                "that power and noise are in the same linear unit, with SNRs up to about 100 dB"
            )
        ctx.engine, ctx.slots, ctx.whole_beam = engine, slots, whole_beam
        ctx.save_for_backward(multipliers, links, *inputs)
        ctx.mark_non_differentiable(multipliers)
        return beams, multipliers

    @staticmethod
    def gradients(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        cotangent = cotangents[0]
        multipliers, links, *inputs = ctx.saved_tensors
        slots = ctx.slots
        named = dict(zip(_INPUTS, inputs, strict=True))
        qcqp = Qcqp(slots, links, whole_beam=ctx.whole_beam, **named)
        beams, vectors, shifts = ctx.engine.adjoint(qcqp, multipliers, cotangent * links[..., None])
        count = len(slots.antennas)
        mixed, power = (vectors.conj() * beams).real.sum(-1), squared(beams).sum(-1)

        to_gains, to_weights, to_diagonal = _objective_gradients(qcqp, beams, vectors, mixed)

        to_power = to_penalty = None
        if ctx.needs_input_grad[-4]:
            to_power = -multipliers[:, :count] * slots.total(mixed)
            to_power -= shifts[:, :count] * slots.total(power)
        if ctx.needs_input_grad[-2]:
            to_penalty = -slots.spread(qcqp.curvature()) * mixed
        if qcqp.whole_beam:
            mixed, power = mixed.sum(-1, keepdim=True), power.sum(-1, keepdim=True)
        to_backhaul = -slots.spread(multipliers[:, count:]) * mixed
        to_backhaul -= slots.spread(shifts[:, count:]) * power
        to_limits = to_power, to_backhaul * links
        return *(None,) * 5, to_gains, to_weights, *to_limits, to_penalty, to_diagonal


def _objective_gradients(
    qcqp: Qcqp, beams: Tensor, vectors: Tensor, mixed: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The gradients in ``gains``, ``weights`` and ``diagonal``. ``mixed`` is each link's Re vᴴ w.

    The terms in A are −Σ_j c_j x_j S x_jᴴ, with S = Σ_k w_k v_kᴴ and the penalty on its diagonal.
    """
    pool = qcqp.links.any(-1).any(0).nonzero()[:, 0]
    slots, gains = qcqp.slots.of_users(pool), qcqp.gains.index_select(1, pool)
    dense = slots.to_antennas(vectors.index_select(1, pool).conj())
    outer = slots.to_antennas(beams.index_select(1, pool)).mT @ dense
    loading = qcqp.slots.total((qcqp.penalty + RIDGE) * mixed) / mixed.new_tensor(slots.antennas)
    outer.diagonal(dim1=1, dim2=2).add_(loading[:, antenna_owners(slots.antennas, dense.device)])
    pulled = gains @ (outer + outer.mH)
    to_gains = qcqp.weights[:, pool, None] * (dense - pulled)
    to_weights = (gains.conj() * dense.sub(pulled, alpha=0.5)).sum(-1).real
    return (
        torch.zeros_like(qcqp.gains).index_copy_(1, pool, to_gains),
        torch.zeros_like(qcqp.weights).index_copy_(1, pool, to_weights),
        None if qcqp.diagonal is None else -outer.diagonal(dim1=1, dim2=2).real,
    )
