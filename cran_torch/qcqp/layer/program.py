"""The QCQP as a ``CvxpyLayer``."""

import copy
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import diffcp
import numpy as np
import torch
from cvxpy.reductions.solvers.conic_solvers.diffcp_conif import DIFFCP
from cvxpy.reductions.utilities import ReducedMat
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse
from torch import Tensor

from .sparsity import Rows, Sparsity

Settings = Mapping[str, Any]

_LOCK = threading.Lock()


def clarabel(tolerance: float) -> Settings:
    """An interior point: sure to get near, but its beams err by the root of ``tolerance``."""
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    method = {"solve_method": "Clarabel", "direct_solve_method": "qdldl"}
    return method | {"max_step_fraction": 0.9} | tolerances


def scs(tolerance: float) -> Settings:
    """A splitting method: its beams err by ``tolerance``, but only if the scaling is good."""
    return {
        "solve_method": "SCS",
        "eps": tolerance,
        "max_iters": 2000,
        # Naming this stops diffcp from running SCS a second time when it runs out of iterations.
        "acceleration_lookback": 10,
        # The caller has scaled the problem.
        "normalize": False,
        "adaptive_scale": False,
        "scale": 1.0,
    }


@contextmanager
def exclusive() -> Iterator[None]:
    """Use cvxpylayers from one thread at a time, and without the warnings that mean nothing here.

    The warning filters, cvxpy's counter of ids and SCS's signal handler belong to the process.
    """
    with _LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solved/Inaccurate")
        warnings.filterwarnings("ignore", "__array__ implementation", DeprecationWarning)
        yield


@dataclass(frozen=True)
class Program:
    """The layer for one sparsity.

    Its variable is the step v in w = w₀ + T v, for a centre w₀ and a block-triangular T that the
    caller chooses. With A = RᵀR and each constraint written as ‖D_i w‖ ≤ r_i, the QCQP is::

        minimise    ‖R T v‖² − 2 (b − A w₀)ᵀ T v
        subject to  ‖D_i w₀ + D_i T v‖ ≤ r_i    for each BS's power, and each BS's backhaul

    The parameters are the nonzeros of R T, then Tᵀ(b − A w₀), each D_i T, each D_i w₀, and r.
    """

    sparsity: Sparsity
    layer: CvxpyLayer

    @classmethod
    def build(cls, sparsity: Sparsity) -> "Program":
        """Compile the layer."""
        with exclusive():
            return cls(sparsity, _layer(sparsity))

    def __call__(self, parameters: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        """The step and the cones' detached duals, for all the parameters in one flat vector.

        A solver's status does not come back through cvxpylayers, so the caller must check them.
        They are NaN if the solver gave up.
        """
        sizes = [parameter.size for parameter in self.layer.ctx.parameters]
        try:
            with exclusive():
                step, *duals = self.layer(*parameters.split(sizes), solver_args=dict(settings))
        except diffcp.SolverError as error:
            if "interrupted" in str(error):  # SCS takes Ctrl-C for itself.
                raise KeyboardInterrupt from error
            return (
                parameters.new_full((self.sparsity.objective_rows.count,), torch.nan),
                parameters.new_full(self.sparsity.constraints.shape, torch.nan),
            )
        if step.requires_grad:
            _normalise_cotangent(parameters, step)
        return step, torch.cat([dual.detach().flatten() for dual in duals])


def _layer(sparsity: Sparsity) -> CvxpyLayer:
    """The QCQP in cvxpy, with the letters of :class:`Program`."""
    v = cp.Variable(sparsity.objective_rows.count)
    factor, rt = _sparse_parameter(sparsity.objective_rows, v.size)
    costs, dt = zip(
        *(_sparse_parameter(rows, v.size) for rows in sparsity.constraint_rows), strict=True
    )
    b = cp.Parameter(v.size)
    dw = [cp.Parameter(rows.count) for rows in sparsity.constraint_rows]
    r = cp.Parameter(len(dw))

    objective = cp.Minimize(cp.sum_squares(rt @ v) - 2 * b @ v)
    limits = [cp.SOC(r[i], dw[i] + dt[i] @ v) for i in range(r.size)]

    return CvxpyLayer(
        _SparseProblem(objective, list(limits)),
        parameters=[factor, b, *costs, *dw, r],
        variables=[v, *(limit.dual_variables[0] for limit in limits)],
        canon_backend=cp.COO_CANON_BACKEND,
    )


def _sparse_parameter(rows: Rows, columns: int) -> tuple[cp.Parameter, cp.Expression]:
    """A sparse matrix's nonzeros as a parameter, and the matrix.

    cvxpylayers refuses cvxpy's own sparse parameters, and ``cp.multiply`` would take nonzeros² of
    memory to compile.
    """
    nonzeros = cp.Parameter(len(rows.row))
    places = (rows.row + rows.count * rows.column).numpy()
    scatter = sparse.csc_array(
        (np.ones(len(places)), places, np.arange(len(places) + 1)),
        shape=(rows.count * columns, len(places)),
    )
    return nonzeros, cp.reshape(scatter @ nonzeros, (rows.count, columns), order="F")


def _normalise_cotangent(inputs: Tensor, outputs: Tensor) -> None:
    """Show diffcp a cotangent of size one, because it takes any below 1e-8 for zero."""
    size = 1.0

    def normalise(cotangent: Tensor | None) -> Tensor | None:
        nonlocal size
        if cotangent is None:
            return None
        size = float(cotangent.abs().max()) or 1.0
        return cotangent / size

    outputs.register_hook(normalise)
    inputs.register_hook(lambda gradient: None if gradient is None else gradient * size)


class _SparseDiffcp(DIFFCP):
    """cvxpy's diffcp format, without its workspace of variables × parameter entries.

    That workspace would take tens of GiB at the paper's size, and all it does is to move the rows
    of the parameter tensor. So cvxpy moves one column of row numbers, and the rows follow them.
    """

    def name(self) -> str:
        return "SPARSE_DIFFCP"

    @classmethod
    def format_constraints(cls, problem: Any, exp_cone_order: Any) -> Any:
        tensor = problem.A.tocoo()
        rows, labels = np.unique(tensor.row, return_inverse=True)
        numbered = copy.copy(problem)
        numbered.A = sparse.coo_array(
            (np.arange(1.0, len(rows) + 1), (rows, np.zeros_like(rows))), (tensor.shape[0], 1)
        )
        formatted = super().format_constraints(numbered, exp_cone_order)
        moved = formatted.A.tocoo()
        places = np.argsort(np.abs(moved.data))[labels]
        formatted.A = sparse.csc_array(
            (tensor.data * np.sign(moved.data[places]), (moved.row[places], tensor.col)),
            tensor.shape,
        )
        formatted.reduced_A = ReducedMat(formatted.A, problem.x.size)
        return formatted


class _SparseProblem(cp.Problem):
    """A problem that compiles through ``_SparseDiffcp``, which cvxpylayers cannot ask for."""

    def get_problem_data(self, solver: Any, *args: Any, **kwargs: Any) -> Any:
        return super().get_problem_data(_SparseDiffcp(), *args, **kwargs)
