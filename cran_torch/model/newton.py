"""The interior-point method's Newton matrix B + Jᵀ O J, and a solver for it.

B has a block for each subcarrier, J is the Jacobian of the metrics, and O is the curvature in them.
In delivery each of the K rates has its *own* variables, and only the R other metrics are *shared*.
The matrix is then diagonal but for a low rank, and the work is linear in the users.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .pattern import positive

#: Solves for the right side Jᵀ weights + rest. Summed first, these would lose all their digits.
Solver = Callable[[Tensor, Tensor], Tensor]


class Jacobian(NamedTuple):
    """Each subcarrier's ∂u/∂x.

    Attributes:
        own: ``[G, F, K]``, the slope of metric k in variable k, which is all that it depends on.
            K may be 0.
        shared: ``[G, F, R, n]``, the other metrics' rows.
    """

    own: Tensor
    shared: Tensor

    def forward(self, step: Tensor) -> Tensor:
        """J ``step``, ``[G, U]``."""
        own = self.own * step[..., : self.own.shape[-1]]
        return torch.cat([own, (self.shared @ step[..., None])[..., 0]], -1).sum(1)

    def back(self, weights: Tensor) -> Tensor:
        """Jᵀ ``weights``, ``[G, F, n]``."""
        count = self.own.shape[-1]
        total = (weights[:, None, None, count:] @ self.shared)[:, :, 0]
        return total + self._padded(self.own * weights[:, None, :count]) if count else total

    def scaled(self, rows: Tensor, columns: Tensor) -> "Jacobian":
        """With each metric divided by ``rows``, and each variable's slopes times ``columns``."""
        count, rows = self.own.shape[-1], rows[:, None]
        own = self.own * columns[..., :count] / rows[..., :count]
        return Jacobian(own, self.shared * columns[:, :, None] / rows[..., count:, None])

    def dense(self) -> "Jacobian":
        """With every metric counted as shared."""
        rows = torch.cat([self._padded(self.own.diag_embed()), self.shared], 2)
        return Jacobian(self.own[..., :0], rows)

    def _padded(self, own: Tensor) -> Tensor:
        return pad(own, (0, self.shared.shape[-1] - own.shape[-1]))


class Outer(NamedTuple):
    """A symmetric O, which among the own metrics is diag(``own``) + ``bend`` a aᵀ.

    Attributes:
        own: ``[G, K]``.
        shared: ``[G, R, U]``, the shared metrics' rows.
        bend: ``[G, 1]``.
        along: ``[G, K]``, a.
    """

    own: Tensor
    shared: Tensor
    bend: Tensor
    along: Tensor


def by_blocks(
    diagonal: Tensor, inner: Tensor, jacobian: Tensor, outer: Tensor
) -> tuple[Solver, Tensor]:
    """A solver where all metrics are shared, and where the matrix is positive definite.

    B is ``inner`` ``[G, F, n, n]`` plus the ``diagonal``.
    """
    blocks = inner + diagonal.diag_embed()
    if blocks.shape[1] == 1:
        root, failed = torch.linalg.cholesky_ex(blocks + jacobian.mT @ outer[:, None] @ jacobian)

        def whole(weights: Tensor, rest: Tensor) -> Tensor:
            right = jacobian.mT @ weights[:, None, :, None] + rest[..., None]
            return torch.cholesky_solve(right, root)[..., 0]

        return whole, failed == 0

    # Woodbury's identity keeps the work linear in F, and Haynsworth's counts negative eigenvalues.
    inverse, count = torch.linalg.inv_ex(blocks)[0], outer.shape[-1]
    spread = inverse @ jacobian.mT
    border = _bordered(outer, (jacobian @ spread).sum(1))
    factor = torch.linalg.lu_factor_ex(border)[:2]

    def solve(weights: Tensor, rest: Tensor) -> Tensor:
        right = torch.cat([weights[..., None], (spread.mT @ rest[..., None]).sum(1)], 1)
        pull = torch.linalg.lu_solve(*factor, right)[:, None, count:]
        return (inverse @ (rest[..., None] + jacobian.mT @ pull))[..., 0]

    return solve, (_negatives(blocks).sum(1) + _negatives(border) == count)[:, None]


def by_users(diagonal: Tensor, jacobian: Jacobian, outer: Outer) -> tuple[Solver, Tensor]:
    """The same if B is just a positive ``diagonal``, with the own metrics eliminated first.

    Let d be a user's own slopes and o its own curvature. Each shared row splits into c d and a part
    e that is orthogonal to d under B⁻¹. With the cross terms X of O, the bordered matrix is then

        [[O, I], [I, −Σ e B⁻¹ eᵀ]] − Σ_k h_k z_k z_kᵀ,     z = [X; −c],  1 / h = o + 1 / (dᵀ B⁻¹ d)
    """
    users, count = outer.own.shape[-1], outer.shared.shape[1] + 1
    others = 0, diagonal.shape[-1] - users
    own = pad(jacobian.own, others)
    reach = (own**2 / diagonal).sum(1)
    share = own / diagonal / positive(reach)[:, None]
    pivots = 1 + pad(outer.own, others) * reach
    give = reach / pivots
    # The bend is the curvature in one more shared metric, aᵀ u.
    parallel = (jacobian.shared * share[:, :, None]).sum(1)
    orthogonal = pad(jacobian.shared - parallel[:, None] * own[:, :, None], (0, 0, 0, 1))
    spread = orthogonal / diagonal[:, :, None]
    corner = pad(outer.shared[..., users:], (0, 1, 0, 1))
    corner[:, -1, -1:] = outer.bend
    cross = pad(outer.shared[..., :users], (*others, 0, 1))
    sides = torch.cat([cross, -parallel, -pad(outer.along, others)[:, None]], 1)
    border = _bordered(corner, (orthogonal @ spread.mT).sum(1)) - sides * give[:, None] @ sides.mT
    factor = torch.linalg.lu_factor_ex(border)[:2]

    def solve(weights: Tensor, rest: Tensor) -> Tensor:
        along = (rest * share).sum(1)
        rest, push = rest - along[:, None] * own, along + pad(weights[:, :users], others)
        right = torch.cat(
            [pad(weights[:, users:], (0, 1))[..., None], (spread @ rest[..., None]).sum(1)], 1
        )
        found = torch.linalg.lu_solve(*factor, right - sides @ (give * push)[..., None]).mT
        moved = give * (push - (found @ sides)[:, 0])
        return (
            rest / diagonal + (found[:, None, :, count:] @ spread)[:, :, 0] + share * moved[:, None]
        )

    return solve, ((pivots < 0).sum(1) + _negatives(border) == count)[:, None]


def _bordered(outer: Tensor, gram: Tensor) -> Tensor:
    eye = torch.eye(outer.shape[-1], device=outer.device).expand_as(outer)
    return torch.cat([torch.cat([outer, eye], -1), torch.cat([eye, -gram], -1)], -2)


def _negatives(matrices: Tensor) -> Tensor:
    """How many eigenvalues are negative. Each 2 × 2 pivot of LDLᵀ has one."""
    factor, pivots, _ = torch.linalg.ldl_factor_ex(matrices)
    return torch.where(pivots < 0, 0.5, factor.diagonal(dim1=-2, dim2=-1) < 0).sum(-1)
