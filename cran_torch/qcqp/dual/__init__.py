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

from torch import Tensor

from ...support.derivatives import FirstOrder
from ...support.errors import SolverError
from ..statement import Qcqp
from . import compiled_engine, torch_engine, torch_routes
from .settings import ROUGH_TOLERANCE


def check(qcqp: Qcqp, compiled: bool) -> None:
    """Refuse a step whose route would pass the memory limit."""
    (compiled_engine if compiled else torch_routes).choose(qcqp)


def solve(qcqp: Qcqp, warm: Tensor | None = None, compiled: bool = True) -> tuple[Tensor, Tensor]:
    """The optimal beams and multipliers, searching from the multipliers ``warm``."""
    if len(qcqp.limits) > 2 or qcqp.pattern.group > 1:
        raise NotImplementedError("the dual solver takes power and backhaul limits on one carrier")
    if warm is None:
        warm = qcqp.weights.new_zeros(len(qcqp.links), 2 * len(qcqp.pattern.antennas))
    costs = (limit.cost for limit in qcqp.limits)
    inputs = (qcqp.gains, qcqp.weights, *costs, qcqp.penalty, qcqp.diagonal)
    return _Step.apply(compiled_engine if compiled else torch_engine, qcqp, warm, *inputs)


class _Step(FirstOrder):
    @staticmethod
    def forward(ctx: Any, engine: Any, qcqp: Qcqp, warm: Tensor, *inputs: Any) -> Any:
        beams, multipliers, residuals = engine.solve(qcqp, warm)
        worst = float(residuals.max())
        if not worst <= ROUGH_TOLERANCE:
            raise SolverError(
                f"the dual solver stopped with a constraint off its limit by {worst:.1e}; check "
                "that power and noise are in the same linear unit, with SNRs up to about 100 dB"
            )
        ctx.engine, ctx.qcqp = engine, qcqp
        ctx.save_for_backward(multipliers, *inputs)
        ctx.mark_non_differentiable(multipliers)
        return beams, multipliers

    @staticmethod
    def gradients(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        multipliers, qcqp = ctx.saved_tensors[0], ctx.qcqp
        *others, to_penalty, to_diagonal = ctx.engine.gradients(qcqp, multipliers, cotangents[0])
        penalty, diagonal = ctx.needs_input_grad[-2:]
        to_penalty = to_penalty * qcqp.pattern.spread(qcqp.curvature()) if penalty else None
        return *(None,) * 3, *others, to_penalty, to_diagonal if diagonal else None
