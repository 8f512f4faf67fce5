"""A large array, solved in its users' span, against the same solve on all its antennas."""

import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import assert_feasible, close, gaussian, random_problem


def whole(kind):
    """A user's subclass, which always gets the whole array."""
    return type("Whole", (kind,), {})


@pytest.mark.parametrize("kind", [ct.WMMSE, ct.DynamicWMMSE, ct.RZF, ct.GreedyZF])
@pytest.mark.parametrize("changes", [{}, {"channel_error": 0.1, "streams": 2}])
@pytest.mark.parametrize("slack", [False, True])
def test_results_and_gradients_are_the_same(kind, changes, slack):
    changes = changes if slack else changes | {"power": 0.02, "backhaul": None}
    problem = random_problem(0, users=2, antennas=(7, 2, 12), batch=(2,), **changes)
    options = {"iterations": 4} if issubclass(kind, ct.Scheme) else {}
    probe = torch.tensor(gaussian(np.random.default_rng(1), *problem.beam_shape))
    results = []
    for each in (kind, whole(kind)):
        channel = problem.channel.clone().requires_grad_()
        solution = each(**options)(problem.replace(channel=channel))
        (solution.weighted_sum_rate.sum() + (solution.beamformers * probe).real.sum()).backward()
        assert_feasible(problem, solution)
        results.append((solution.beamformers, solution.rates, solution.power, channel.grad))
    # At a slack BS only the ridge fixes the beams. The whole array's own gradient is then known
    # to about 1e-4: its two back ends differ by that much.
    tolerances = [1e-5, 1e-5, 1e-5, 1e-4] if slack else [1e-7] * 4
    for small, large, tolerance in zip(*results, tolerances, strict=True):
        close(small, large, tolerance)


def test_only_our_own_schemes_see_the_smaller_array(monkeypatch):
    seen, measure = [], ct.Scheme.measure
    monkeypatch.setattr(
        ct.Scheme, "measure", lambda self, s: seen.append(s.beams.shape[-1]) or measure(self, s)
    )
    problem = random_problem(0, users=2, antennas=(9,))
    for kind, width in [(ct.WMMSE, 4), (whole(ct.WMMSE), 9), (ct.CompressedWMMSE, 9)]:
        kind(iterations=1)(problem)
        assert seen[-1] == width


def test_dependent_rows_keep_finite_gradients():
    row = torch.tensor(gaussian(np.random.default_rng(0), 1, 1, 4096))
    channel = torch.cat([row, 2 * row, 0 * row]).to(torch.complex64).requires_grad_()
    solution = ct.WMMSE()(ct.Problem(channel, [4096], 1.0))
    (solution.weighted_sum_rate + solution.beamformers.real.sum()).backward()
    assert channel.grad.isfinite().all()
    assert solution.rates.dtype == torch.float32
    close(solution.weighted_sum_rate, np.log2(1 + 4 * float(row.norm()) ** 2), 1e-3)
