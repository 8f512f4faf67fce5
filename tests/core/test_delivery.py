from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import highspy
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cran_torch import SolverError
from cran_torch.model.delivery import back_off, deliver
from tests.core.cases import close


def batch_of_one(*arrays):
    return [torch.tensor(np.array(values), dtype=torch.float64)[None] for values in arrays]


def test_a_user_on_two_full_bss_gives_way():
    air, shares, limits, weights = batch_of_one(
        [4, 4, 4], [[1, 0], [1, 1], [0, 1]], [5, 5], [1] * 3
    )
    close(deliver(air, shares, limits, weights), [[4, 1, 4]])
    close(back_off(air, shares, limits), [[2.5, 2.5, 2.5]])


def test_a_tiny_weight_still_gets_what_is_left():
    close(deliver(*batch_of_one([4, 4], [[1], [1]], [5], [1, 1e-12])), [[4, 1]])


@given(st.integers(0, 10**6))
def test_rates_are_the_optimum_of_another_lp_solver(seed):
    rng = np.random.default_rng(seed)
    air, shares = rng.exponential(3, 9), rng.random((9, 4)) < 0.5
    limits, weights = rng.uniform(0, 12, 4), rng.exponential(1, 9)
    r = cp.Variable(9, nonneg=True)
    lp = cp.Problem(cp.Maximize(weights @ r), [r <= air, shares.T @ r <= limits])
    rates = deliver(*batch_of_one(air, shares, limits, weights))[0].numpy()
    close(weights @ rates, lp.solve(cp.CLARABEL), 1e-6)
    assert (shares.T @ rates <= limits * (1 + 1e-12)).all()


def test_tied_rates_depend_neither_on_earlier_solves_nor_on_other_threads():
    def delivered(seed):
        shares = np.random.default_rng(seed).random((12, 5)) < 0.4
        return deliver(*batch_of_one([3] * 12, shares, [4] * 5, [1] * 12))

    expected = torch.cat([delivered(seed) for seed in range(60)])
    with ThreadPoolExecutor(3) as threads:
        backwards = list(threads.map(delivered, range(59, -1, -1)))
    assert torch.equal(torch.cat(backwards[::-1]), expected)


def test_highs_gets_another_try_before_its_failure_is_reported(monkeypatch):
    case, run = batch_of_one([4, 4], [[1], [1]], [5], [1, 2]), highspy.Highs.run

    def needs_presolve(highs):
        return highs.getOptionValue("presolve")[1] == "on" and run(highs)

    monkeypatch.setattr(highspy.Highs, "run", needs_presolve)
    close(deliver(*case), [[1, 4]])
    monkeypatch.setattr(highspy.Highs, "run", lambda highs: None)
    with pytest.raises(SolverError, match="Notset"):
        deliver(*case)
