"""The K × K gains between the users, and Newton's equations for powers that balance them.

For a crowd on M antennas the gains are never formed. Their product with the powers goes through an
M × M covariance, and GMRES solves the equations, so that time and memory are linear in the users.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import LinearOperator, gmres

#: From the right sides ``[K + 1, ...]``, and whether to transpose the matrix, to the solutions.
Solver = Callable[[NDArray, bool], NDArray]

# A crowd has more than so many users, and more than the second number for each antenna.
_CROWD, _PER_ANTENNA = 400, 8
_MOST_STEPS = 60


def power_of(values: NDArray) -> NDArray:
    """The squared magnitude."""
    return values.real**2 + values.imag**2


def is_crowd(users: int, antennas: int) -> bool:
    """Whether a :class:`Coupling` is quicker than the table of gains."""
    return users > max(_CROWD, _PER_ANTENNA * antennas)


class Side(NamedTuple):
    """Each user's ``vectors`` ``[K, M]``, a beam or a channel, and its real ``loads``."""

    vectors: NDArray
    loads: NDArray


class Coupling:
    """The gains G_kj = |x_k · y_j|² for j ≠ k, plus the product of k's and j's loads."""

    def __init__(self, left: Side, right: Side) -> None:
        self.left, self.right, self.loaded = left, right, left.loads.any() and right.loads.any()
        self.own = power_of(np.einsum("km,km->k", left.vectors, right.vectors))
        self._conjugate = right.vectors.conj()

    def __matmul__(self, powers: NDArray) -> NDArray:
        left, right = self.left, self.right
        heard = left.vectors @ ((right.vectors.T * powers) @ self._conjugate)
        total = np.einsum("km,km->k", heard.view(float), left.vectors.view(float))
        total -= self.own * powers
        return total + left.loads @ (powers @ right.loads) if self.loaded else total

    def transpose(self) -> "Coupling":
        """The other link's gains."""
        return Coupling(self.right, self.left)

    def table(self) -> NDArray:
        """All of them, ``[K, K]``."""
        gains = power_of(self.left.vectors @ self.right.vectors.T)
        np.fill_diagonal(gains, 0)
        return gains + self.left.loads @ self.right.loads.T

    def rough(self) -> tuple[NDArray, NDArray]:
        """Factors ``[K, r]`` of G, if every covariance were diagonal. A crowd's nearly is."""
        left, right = (
            np.hstack([power_of(x.vectors), x.loads]) if self.loaded else power_of(x.vectors)
            for x in (self.left, self.right)
        )
        return left, right


def balancing(
    gains: NDArray | Coupling,
    powers: NDArray,
    interference: NDArray,
    border: tuple[NDArray, NDArray],
    tolerance: float,
) -> Solver:
    """A solver for I − diag(``interference``)⁻¹ G diag(``powers``), with a column and a row more.

    The ``tolerance`` is the relative residual at which GMRES stops. A table is solved exactly.
    """
    size, (column, row) = len(powers) + 1, border
    if not isinstance(gains, Coupling):
        matrix = np.zeros((size, size), order="F")
        matrix[:-1, :-1] = gains * powers / -interference[:, None]
        np.einsum("ii->i", matrix)[:-1] += 1
        matrix[:-1, -1], matrix[-1, :-1] = column, row
        factors = dgetrf(matrix, overwrite_a=True)[:2]
        return lambda sides, transposed: dgetrs(*factors, sides, trans=transposed)[0]

    # The rough matrix is I − U Vᵀ with the border, which Woodbury's identity solves.
    left, right = gains.rough()
    left = np.column_stack([left / interference[:, None], -column])
    right = np.column_stack([right * powers[:, None], -row])
    core = np.diag(np.append(np.ones(left.shape[1] - 1), 0)) - right.T @ left
    factors = dgetrf(core, overwrite_a=True)[:2]

    def solve(sides: NDArray, transposed: bool) -> NDArray:
        coupling, scales, (beside, below), (outer, inner) = (
            (gains.transpose(), (1 / powers, 1 / interference), (row, column), (right, left))
            if transposed
            else (gains, (interference, powers), border, (left, right))
        )

        def exact(x: NDArray) -> NDArray:
            heard = coupling @ (scales[1] * x[:-1]) / scales[0]
            return np.append(x[:-1] - heard + beside * x[-1], below @ x[:-1])

        def rough(x: NDArray) -> NDArray:
            gathered = x[:-1] @ inner
            gathered[-1] += x[-1]
            found = dgetrs(*factors, gathered, trans=transposed)[0]
            return np.append(x[:-1] + outer @ found, found[-1])

        product = LinearOperator((size, size), lambda x: exact(rough(x)), dtype=float)

        def one(side: NDArray) -> NDArray:
            return rough(gmres(product, side, rtol=tolerance, restart=_MOST_STEPS, maxiter=1)[0])

        return np.apply_along_axis(one, 0, sides)

    return solve
