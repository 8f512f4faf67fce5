"""What the backhaul delivers for each goal, against closed forms and cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import close
from tests.goals.cases import check_slopes, double


def delivered(air, shares, backhaul, **more):
    """For air rates ``[F, K]`` and shares ``[F, K, L]``."""
    air, shares = (torch.as_tensor(each, dtype=torch.float64) for each in (air, shares))
    count, users, stations = shares.shape
    ones = np.ones((1, count, users, 1, stations))
    ones = ones[:, 0] if count == 1 else ones
    problem = ct.Problem(ones, [1] * stations, 1, backhaul=backhaul, subcarriers=count, **more)
    nothing = torch.zeros_like(problem.power)
    return problem.goal.deliver(problem, air[None], shares[None], nothing + 1, nothing)[0]


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ({"goal": ct.MaxMin()}, [2, 2, 2]),
        ({"goal": ct.AlphaFair()}, [2, 2, 2]),
        ({"goal": ct.AlphaFair(), "weights": [1, 2, 9]}, [1, 2, 3]),
        ({"goal": ct.MaxMin(), "guarantees": [2.5, 0, 0]}, [2.5, 1.75, 1.75]),
        ({"goal": ct.MaxMin(), "guarantees": [6, 0, 0]}, [3, 1.5, 1.5]),
        ({"goal": ct.MaxMin(), "weights": [1, 0.25, 0]}, [3, 3, 0]),
        ({"guarantees": 1, "weights": [1, 2, 3]}, [1, 2, 3]),
        ({"guarantees": [2, 4, 6]}, [1, 2, 3]),
        ({"goal": ct.LeastPower(per_bit=1), "guarantees": [1, 0, 2]}, [1, 0, 2]),
    ],
)
def test_three_like_users_share_one_backhaul(more, expected):
    problem = ct.Problem(np.eye(3)[:, None], [3], 21, backhaul=6, **more)
    close(ct.evaluate(problem, np.eye(3) * 7**0.5).rates, expected, 1e-6)


@pytest.mark.parametrize("goal", [ct.MaxMin(), ct.LeastPower(), ct.AlphaFair(), ct.SumRate()])
def test_no_backhaul_is_wasted_and_a_blocked_user_spoils_nothing(goal):
    shares = np.eye(3)[None, [0, 0, 1, 2]]
    rates = delivered([[3, 3, 3, 3]], shares, [2, 2.5, 0], goal=goal, guarantees=[1, 1, 0, 1])
    close(rates, [[1, 1, 2.5, 0]], 1e-6)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("name", ["SumRate", "MaxMin", "AlphaFair"])
@pytest.mark.parametrize("seed", range(2))
def test_rates_are_the_optimum_of_cvxpy(seed, name, count):
    rng = np.random.default_rng(seed)
    air, shares = rng.uniform(1, 4, (count, 6)), rng.random((count, 6, 3)).round(1)
    limits, weights, wanted = rng.uniform(3, 6, 3), rng.uniform(0.5, 2, 6), rng.random(6) * 0.9
    each = cp.Variable((count, 6), nonneg=True)
    mean, load = cp.mean(each, 0), sum(shares[f].T @ each[f] for f in range(count)) / count
    objective = {
        "SumRate": weights @ mean,
        "MaxMin": cp.min(mean / weights),
        "AlphaFair": weights @ cp.log(mean),
    }[name]
    best = cp.Problem(cp.Maximize(objective), [each <= air, load <= limits, mean >= wanted])
    best.solve(cp.CLARABEL)
    more = {"goal": getattr(ct, name)(), "weights": weights, "guarantees": wanted}
    each.value = delivered(air, shares, limits, **more).numpy()
    assert max(limit.violation().max() for limit in best.constraints) < 1e-9
    assert objective.value == pytest.approx(best.value, abs=1e-5)


@pytest.mark.parametrize(
    ("goal", "count"), [(ct.SumRate(), 1), (ct.MaxMin(), 1), (ct.AlphaFair(), 2)]
)
def test_gradients_match_finite_differences(goal, count):
    rng = np.random.default_rng(1)

    def total(air, shares, limits, wanted):
        rates = delivered(air, shares, limits, goal=goal, guarantees=wanted, weights=[1, 2, 3, 4])
        return rates.mean(0) @ double([3, 1, 4, 2])

    air, shares = rng.uniform(1, 3, (count, 4)), rng.uniform(0.1, 1, (count, 4, 2))
    check_slopes(total, *map(double, (air, shares, [3, 3.5], [1, 0.1, 0.1, 0.1])))


def test_inference_mode_delivers_the_same():
    with torch.inference_mode():
        rates = delivered([[3, 3]], [[[1], [1]]], 3, goal=ct.AlphaFair(), weights=[1, 2])
    close(rates, [[1, 2]], 1e-6)


CROWD_GOALS = {
    "MaxMin": (ct.MaxMin(), cp.min),
    "AlphaFair(1)": (ct.AlphaFair(), lambda rates: cp.sum(cp.log(rates))),
    "AlphaFair(3)": (ct.AlphaFair(3), lambda rates: -cp.sum(rates**-2)),
    "neighbours": (
        ct.Utility(lambda rates, power: (rates[..., 1:] + rates[..., :-1]).log().sum(-1)),
        lambda rates: cp.sum(cp.log(rates[1:] + rates[:-1])),
    ),
}


def crowd(seed, count, users, stations):
    rng = np.random.default_rng(seed)
    air, shares = rng.uniform(0.5, 5, (count, users)), rng.random((count, users, stations)) < 0.3
    return air, shares * 1.0, rng.uniform(0.2, 0.5, stations) * users


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("name", CROWD_GOALS)
def test_a_crowd_gets_the_optimum_of_cvxpy(name, count):
    (goal, utility), (air, shares, limits) = CROWD_GOALS[name], crowd(0, count, 40, 3)
    each = cp.Variable(air.shape, nonneg=True)
    mean, load = cp.mean(each, 0), sum(shares[f].T @ each[f] for f in range(count)) / count
    best = cp.Problem(cp.Maximize(utility(mean)), [each <= air, load <= limits, mean >= 0.3])
    best.solve(cp.CLARABEL)
    each.value = delivered(air, shares, limits, goal=goal, guarantees=0.3).numpy()
    assert max(limit.violation().max() for limit in best.constraints) < 1e-9
    assert best.objective.value == pytest.approx(best.value, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("name", ["AlphaFair(1)", "AlphaFair(3)"])
def test_a_crowds_gradients_match_finite_differences(name, count):
    def total(air, shares, limits):
        rates = delivered(air, shares, limits, goal=CROWD_GOALS[name][0])
        return rates.mean(0) @ torch.linspace(1, 3, 30).double()

    # Equal shares on two subcarriers would be a tie, where the rates have no slope in them.
    air, shares, limits = crowd(1, count, 30, 2)
    shares = shares + np.random.default_rng(2).uniform(0.05, 0.5, shares.shape)
    check_slopes(total, *map(double, (air, shares, limits)))


def test_max_min_on_many_subcarriers_reaches_the_linear_programs_optimum():
    """Hundreds of constraints make the central path long, and easy to leave too early."""
    generator, count, users = torch.Generator().manual_seed(0), 10, 210
    limits = np.tile([69, 10.7, 10.7, 10.7], 7)
    for _ in range(15):
        air = 5 * torch.rand(count, users, generator=generator).double().numpy()
        shares = (torch.rand(count, users, 28, generator=generator) < 0.1).double().numpy()
        each = cp.Variable(count * users, nonneg=True)
        load = shares.reshape(-1, 28).T @ each / count
        least = cp.min(cp.mean(each.reshape((count, users), "C"), 0))
        best = cp.Problem(cp.Maximize(least), [each <= air.ravel(), load <= limits]).solve(cp.HIGHS)
        close(delivered(air, shares, limits, goal=ct.MaxMin()).mean(0).min(), best, 1e-7)
