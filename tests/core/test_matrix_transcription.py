"""Streams, channel error, compression and momentum against matrix WMMSE in NumPy and cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import cran_torch as ct
from experiments.compression.__main__ import EqualBits
from tests.core.cases import SOLVERS, assert_feasible, close, gaussian, random_problem

CLUSTERS = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1]], bool)
ERROR = np.random.default_rng(5).uniform(0.02, 0.3, (3, 3))
GAP_DB = 2.0
CASES = {
    "streams": {"streams": 2},
    "error": {"channel_error": ERROR},
    "both": {"streams": 2, "channel_error": ERROR},
}


class Matrix:
    """Beams are [K, S, M], and κ is the quantisation noise over the signal at each antenna."""

    def __init__(self, problem, compressed=False):
        self.H, self.noise = problem.channel.numpy(), problem.noise.numpy()
        self.alpha, self.P = problem.weights.numpy(), problem.power.numpy()
        self.owners = np.repeat(np.arange(3), problem.antennas)
        error = 0 * ERROR if problem.channel_error is None else problem.channel_error.numpy()
        self.error = error[:, self.owners]
        bits = (problem.backhaul.numpy() / problem.antennas)[self.owners]
        self.kappa = compressed * 10 ** (GAP_DB / 10) / (2**bits - 1)

    def covariance(self, w, k, senders):
        p, H = (abs(w) ** 2).sum((0, 1)), self.H[k]
        total = (self.noise[k] + self.error[k] @ ((1 + self.kappa) * p)) * np.eye(len(H))
        total = total + H @ np.diag(self.kappa * p) @ H.conj().T
        return total + sum(H @ w[j].T @ w[j].conj() @ H.conj().T for j in senders)

    def rates(self, w):
        ratios = [
            np.linalg.det(self.covariance(w, k, range(3)))
            / np.linalg.det(self.covariance(w, k, {0, 1, 2} - {k}))
            for k in range(3)
        ]
        return np.log2(np.real(ratios))

    def step(self, w):
        """Minimise Σ α tr(W E), with every term of the MSE matrix E written out."""
        streams = w.shape[1]
        v = [cp.Variable((w.shape[2], streams), complex=True) for _ in range(3)]
        p = sum(cp.sum(cp.square(cp.abs(beam)), axis=1) for beam in v)
        objective = 0
        for k, H in enumerate(self.H):
            U = np.linalg.solve(self.covariance(w, k, range(3)), H @ w[k].T)
            W = np.linalg.inv(np.eye(streams) - U.conj().T @ H @ w[k].T)
            root = np.linalg.cholesky(self.alpha[k] * W).conj().T
            heard = root @ U.conj().T @ H
            objective += sum(cp.sum_squares(heard @ v[j] - (j == k) * root) for j in range(3))
            blur = np.linalg.norm(root @ U.conj().T) ** 2 * self.error[k] * (1 + self.kappa)
            objective += (blur + self.kappa * (abs(heard) ** 2).sum(0)) @ p
        limits = [((1 + self.kappa) * (self.owners == bs)) @ p <= self.P[bs] for bs in range(3)]
        limits += [v[k][~CLUSTERS[k, self.owners]] == 0 for k in range(2)]
        cp.Problem(cp.Minimize(objective), limits).solve(cp.SCS, eps=1e-10)
        return np.array([beam.value.T for beam in v])


def problem_and_start(case):
    problem = random_problem(3, users=3, **CASES.get(case, {}))
    start = 0.15 * gaussian(np.random.default_rng(1), 3, problem.streams, 6)
    return problem, start * np.repeat(CLUSTERS, problem.antennas, -1)[:, None]


def scheme_of(compressed, **options):
    if compressed:
        return EqualBits(ct.Fixed(CLUSTERS), GAP_DB, **options)
    return ct.WMMSE(ct.Fixed(CLUSTERS), **options)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_one_iteration(case, compressed):
    problem, start = problem_and_start(case)
    matrix = Matrix(problem, compressed)
    expected = matrix.step(start)
    for solver in SOLVERS:
        scheme = scheme_of(compressed, iterations=1, solver=solver)
        solution = scheme(problem, start.reshape(problem.beam_shape))
        close(solution.beamformers, expected.reshape(problem.beam_shape), 1e-5)
        close(solution.air_rates, matrix.rates(expected), 1e-5)
        close(solution.quantisation_noise, matrix.kappa * (abs(expected) ** 2).sum((0, 1)), 1e-5)
        assert_feasible(problem, solution)
        again = ct.evaluate(problem, solution)
        for name in ("air_rates", "rates", "power", "backhaul_load", "clusters"):
            close(getattr(again, name), getattr(solution, name))


@pytest.mark.parametrize("case", ["plain", "streams"])
def test_momentum_takes_the_receivers_further_on(case):
    problem, start = problem_and_start(case)
    matrix = Matrix(problem)
    first = matrix.step(start)
    expected = matrix.step(first + 0.7 * (first - start)).reshape(problem.beam_shape)
    scheme = scheme_of(False, iterations=2, momentum=[0.1, 0.7])
    close(scheme(problem, start.reshape(problem.beam_shape)).beamformers, expected, 1e-5)
    listed = [0.8 * min(1, t / 6) ** 2 for t in range(8)]
    close(*(scheme_of(False, iterations=8, momentum=x)(problem).air_rates for x in (0.8, listed)))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("kind", "streams"), [(ct.CompressedWMMSE, 1), (ct.CompressedWMMSE, 2), (ct.DynamicWMMSE, 2)]
)
def test_gradients_match_finite_differences(kind, streams, solver):
    problem = random_problem(4, users=3, channel_error=ERROR, streams=streams)
    rng = np.random.default_rng(0)
    directions = {
        "channel": torch.tensor(gaussian(rng, 3, 2, 6)),
        "channel_error": torch.tensor(rng.standard_normal((3, 3))),
        "backhaul": torch.tensor(rng.standard_normal(3)),
    }

    def value(steps, solver):
        moved = {
            name: getattr(problem, name) + step * direction
            for (name, direction), step in zip(directions.items(), steps, strict=False)
        }
        scheme = kind(iterations=3, solver=solver, momentum=0.5)
        gamma = {"momentum": 0.5 + steps[3]}
        solution = torch.func.functional_call(scheme, gamma, problem.replace(**moved))
        return solution.air_rates.sum() + solution.beamformers.real.sum() + solution.power.sum()

    steps = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    value(steps, solver).backward()
    nudges = 1e-5 * torch.eye(4, dtype=torch.float64)
    close(steps.grad, [(value(d, "dual") - value(-d, "dual")) / 2e-5 for d in nudges], 2e-4)
