"""Several streams a user."""

import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import SCHEMES, assert_feasible, close, gaussian, random_problem

EVERY = SCHEMES | {
    "unrolled": lambda: ct.UnrolledWMMSE(exponent=2, overshoot=0.3),
    "compressed": ct.CompressedWMMSE,
    "starts": lambda: ct.WMMSE(starts=["rzf", "greedy", "random"]),
    **{kind.__name__: kind for kind in (ct.MRT, ct.ZF, ct.RZF, ct.GreedyZF)},
}


def water_filling(channel, power):
    gains = np.linalg.svd(channel, compute_uv=False) ** 2
    for count in range(len(gains), 0, -1):
        level = (power + (1 / gains[:count]).sum()) / count
        if level > 1 / gains[count - 1]:
            return np.log2(level * gains[:count]).sum(), count


@pytest.mark.parametrize("power", [0.1, 10.0])
@pytest.mark.parametrize("kind", [ct.WMMSE, ct.DynamicWMMSE])
def test_one_user_reaches_the_capacity_and_idle_streams_die(kind, power):
    channel = gaussian(np.random.default_rng(0), 1, 3, 5)
    capacity, used = water_filling(channel[0], power)
    solution = kind(iterations=200, tolerance=1e-13)(ct.Problem(channel, [5], power, streams=4))
    close(solution.rates, [capacity], 1e-6)
    shares = torch.linalg.svdvals(solution.beamformers[0]).square() / power
    assert (shares > 1e-6).sum() == used
    assert (used < 3) == (power < 1)


@pytest.mark.parametrize("name", EVERY)
def test_every_scheme_uses_spare_antennas_for_a_second_stream(name):
    channel = gaussian(np.random.default_rng(1), 2, 2, 2, 16)
    single = ct.Problem(channel, [8, 8], 10.0, backhaul=200.0)
    problem = single.replace(streams=2)
    solution = EVERY[name]()(problem)
    assert solution.beamformers.shape == (2, 2, 2, 16)
    assert_feasible(problem, solution)
    close(ct.evaluate(problem, solution).air_rates, solution.air_rates)
    gain = 1 if name == "MRT" else 1.2  # MRT's streams interfere.
    assert (solution.weighted_sum_rate > gain * EVERY[name]()(single).weighted_sum_rate).all()


def test_each_bs_of_a_cluster_carries_the_whole_rate():
    problem = random_problem(0, streams=2, backhaul=[1.0, 2.0, 3.0])
    solution = ct.DynamicWMMSE()(problem)
    assert_feasible(problem, solution)
    close(solution.backhaul_load, solution.rates @ solution.clusters.double())


def test_streams_of_equal_strength_have_the_right_gradient():
    direction = torch.tensor(gaussian(np.random.default_rng(0), 1, 2, 2))

    def value(step):
        problem = ct.Problem(torch.eye(2) + step * direction, [1, 1], 4.0, streams=2)
        solution = ct.WMMSE(iterations=3, tolerance=0)(problem, start=[[[1, 0], [0, 1]]])
        return solution.beamformers.real.sum() + solution.weighted_sum_rate

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    value(step).backward()
    close(step.grad, (value(1e-4) - value(-1e-4)) / 2e-4, 1e-3)


def test_the_published_rate_of_16_users_under_64_antennas():
    problem = ct.Problem(gaussian(np.random.default_rng(0), 8, 16, 4, 64), [64], 10.0, streams=4)
    assert ct.WMMSE()(problem).weighted_sum_rate.mean() == pytest.approx(143, rel=0.01)


@pytest.mark.parametrize("streams", [0, 1.5, None, True])
def test_bad_streams(streams):
    with pytest.raises(ValueError, match="streams: expected a whole number"):
        random_problem(0, streams=streams)
