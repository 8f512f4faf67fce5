"""Every scheme meets the goal."""

import math

import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import close
from tests.goals.cases import GOALS, channel, check_slopes, double

FEW = {"iterations": 20}


@pytest.mark.parametrize(
    "scheme",
    [ct.MRT(), ct.ZF(), ct.RZF(), ct.GreedyZF(), ct.WMMSE(**FEW), ct.PricedWMMSE(**FEW)],
)
def test_orthogonal_users_get_the_best_least_rate(scheme):
    problem = ct.Problem(np.diag([1, 0.1**0.5])[:, None], [2], 20, goal=ct.MaxMin())
    close(scheme(problem).value, math.log2(31 / 11), 1e-6)


def test_precoders_keep_their_directions():
    problem = ct.Problem(channel(0, 3, 1, 4), [2, 2], 5, constraints=[ct.TotalPower(6)])
    plain, fair = (ct.RZF()(problem.replace(goal=goal)) for goal in (None, ct.MaxMin()))
    close(*(torch.nn.functional.normalize(x.beamformers, dim=-1) for x in (plain, fair)))
    assert fair.rates.min() > plain.rates.min()
    assert fair.rates.std() < 1e-6


@pytest.mark.parametrize("scheme", [ct.GreedyZF(), ct.NeuralWMMSE()])
def test_what_a_scheme_cannot_do_is_refused(scheme):
    with pytest.raises(ValueError, match=f"{type(scheme).__name__}.*Auto"):
        scheme(ct.Problem(channel(0, 3, 1, 2), [2], 5, goal=ct.MaxMin()))


@pytest.mark.parametrize(("users", "power"), [(5, 300), (4, 1)])
def test_wmmse_reaches_the_proven_max_min(users, power):
    problem = ct.Problem(channel(1, 2, users, 1, 4), [2, 2], power, goal=ct.MaxMin())
    assert (ct.WMMSE()(problem).value > 0.98 * ct.solve(problem).bound).all()


def test_prices_are_the_slopes_of_the_value():
    def solved(power):
        return ct.WMMSE()(ct.Problem(channel(1, 4, 1, 4), [2, 2], power, goal=ct.MaxMin()))

    power = double([1, 2]).requires_grad_()
    solution = solved(power)
    slopes = torch.autograd.grad(solution.value, power)[0]
    assert solution.prices.power.tolist() == pytest.approx(slopes.tolist(), rel=0.02)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("SumRate", ct.PricedWMMSE),
        ("MaxMin", ct.CompressedWMMSE),
        ("AlphaFair", ct.DynamicWMMSE),
        ("LeastPower", ct.WMMSE),
        ("EnergyEfficiency", ct.PricedWMMSE),
        ("Utility", ct.WMMSE),
    ],
)
def test_everything_combines_and_beats_rzf(name, kind):
    problem = ct.Problem(
        channel(3, 2, 3, 2, 4),
        [2, 2],
        4,
        backhaul=12,
        weights=[1, 1, 0],
        channel_error=0.01,
        streams=2,
        subcarriers=2,
        goal=GOALS[name],
        guarantees=[0, 0.5, 0.4],
        constraints=[ct.InterferenceCap(channel(1, 1, 4), 0.5)],
    )
    solution, sign = kind(**FEW)(problem), problem.goal.sign
    assert solution.feasible
    close(ct.evaluate(problem, solution).value, solution.value, 1e-6)
    assert sign * solution.value > sign * ct.RZF()(problem).value


@pytest.mark.parametrize("scheme", [ct.WMMSE(**FEW), ct.PricedWMMSE(**FEW), ct.RZF()])
@pytest.mark.parametrize("more", [{"goal": ct.MaxMin()}, {"guarantees": 2.4}])
def test_like_users_share_the_subcarriers_out(scheme, more):
    problem = ct.Problem(np.ones((4, 4, 1, 1)), [1], 1000, subcarriers=4, **more)
    assert scheme(problem).rates.min() >= more.get("guarantees", math.log2(1001) / 4) - 1e-6


def test_a_price_on_bits_lowers_the_bits_spent():
    def solved(bits, per_bit=0):
        goal, gains = ct.LeastPower(per_bit=per_bit), (np.eye(3)[:, None] + 1) / 2
        problem = ct.Problem(gains, [1] * 3, 100, 1, bits, goal=goal, guarantees=math.log2(3))
        return ct.CompressedWMMSE()(problem)

    assert solved(5).value.item() == pytest.approx(17.559613, rel=1e-4)
    priced = solved(10, per_bit=1)
    assert priced.backhaul_load.max() < 6
    assert priced.value < 17.559613 + 3 * 5


def test_a_bs_that_costs_more_than_it_saves_sleeps():
    goal = ct.LeastPower(active=1)
    problem = ct.Problem([[[1, 0.5]]], [1, 1], 10, goal=goal, guarantees=1)
    close(ct.WMMSE()(problem).power, [1, 0], 1e-6)


def test_the_papers_tau_has_a_gradient_for_a_goal():
    problem = ct.Problem(channel(4, 3, 1, 4), [2, 2], 5, backhaul=3, goal=ct.AlphaFair())
    scheme = ct.DynamicWMMSE(iterations=4, link_threshold_db=None)

    def air(tau):
        solution = torch.func.functional_call(scheme, {"tau_db": tau}, (problem.replace(),))
        return solution.value + solution.beamformers[0, 0].abs()

    check_slopes(air, double(-20.0))
