"""The built-in constraints, and the prices of all limits."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import SCHEMES, assert_feasible, close, gaussian, random_problem
from tests.core.test_gradients import assert_gradient
from tests.core.test_subcarriers import wideband

PROTECTED = gaussian(np.random.default_rng(7), 1, 6)
KINDS = {
    "total": lambda scale=1: ct.TotalPower(2.0 * scale),
    "antenna": lambda scale=1: ct.AntennaPower(torch.linspace(0.2, 0.9, 6).double() * scale),
    "cap": lambda scale=1: ct.InterferenceCap(PROTECTED, 0.05 * scale),
    "null": lambda: ct.InterferenceCap(PROTECTED, 0),
}


def assert_constrained(problem, solution):
    """Check each constraint from the beamformers and the quantisation noise alone."""
    assert_feasible(problem, solution)
    beams = solution.beamformers.detach().numpy().reshape(*problem.batch_shape, -1, 6)
    noise = solution.quantisation_noise.detach().numpy()
    power = (abs(beams) ** 2).sum(-2) / problem.subcarriers + noise
    heard = (abs(beams @ PROTECTED[0]) ** 2).sum(-1) / problem.subcarriers
    used = {
        ct.TotalPower: power.sum(-1),
        ct.AntennaPower: power,
        ct.InterferenceCap: heard + noise @ abs(PROTECTED[0]) ** 2,
    }
    for each in problem.constraints:
        assert (used[type(each)] <= each.limit.detach().numpy() * (1 + 1e-6) + 1e-10).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", ["dual", "dual-torch"])
def test_wmmse_takes_the_steps_of_a_plain_cvxpy_loop(kind, solver):
    problem = random_problem(0, receive=1, noise=1, backhaul=None, constraints=[KINDS[kind]()])
    channel, limit = problem.channel[:, 0].numpy(), problem.constraints[0].limit.numpy()
    beams = start = 0.3 * ct.random_start(problem, 0).numpy()
    for _ in range(3):
        heard = channel @ beams.T
        receivers = heard.diagonal() / (1 + (abs(heard) ** 2).sum(1))
        weights = problem.weights.numpy() / (1 - receivers.conj() * heard.diagonal()).real
        w = cp.Variable((4, 6), complex=True)
        errors = (receivers.conj()[:, None] * channel) @ w.T - np.eye(4)
        blocks = (w[:, :3], w[:, 3], w[:, 4:])
        limits = [
            cp.sum_squares(x) <= p for x, p in zip(blocks, problem.power.numpy(), strict=True)
        ]
        limits += {
            "total": lambda w=w: [cp.sum_squares(w) <= limit],
            "antenna": lambda w=w: [cp.sum_squares(w[:, m]) <= limit[m] for m in range(6)],
            "cap": lambda w=w: [cp.sum_squares(w @ PROTECTED[0]) <= limit],
            "null": lambda w=w: [w @ PROTECTED[0] == 0],
        }[kind]()
        objective = cp.Minimize(cp.sum_squares(np.diag(weights**0.5) @ errors))
        cp.Problem(objective, limits).solve(cp.SCS, eps=1e-11)
        beams = w.value
    close(ct.WMMSE(iterations=3, solver=solver)(problem, start).beamformers, beams, 1e-5)


@pytest.mark.parametrize("name", [*SCHEMES, "auto"])
@pytest.mark.parametrize("kinds", [["total", "antenna", "cap"], ["null"]], ids="+".join)
def test_they_hold_in_every_result(name, kinds):
    constraints = [KINDS[kind]() for kind in kinds]
    scheme = ct.Auto() if name == "auto" else SCHEMES[name](iterations=10, momentum=None)
    backhaul = {"backhaul": None} if name == "compressed" and kinds == ["null"] else {}
    for problem in (
        random_problem(1, batch=(2,), constraints=constraints, **backhaul),
        wideband(2, 2, streams=2, channel_error=0.01, constraints=constraints, **backhaul),
    ):
        solution = scheme(problem)
        assert_constrained(problem, solution)
        assert (solution.value > 0.4 * scheme(problem.replace(constraints=())).value).all()


def test_a_start_that_breaks_one_is_never_the_result():
    problem, scheme = random_problem(3, constraints=[KINDS["null"]()]), ct.PricedWMMSE(iterations=1)
    free = ct.PricedWMMSE()(problem.replace(constraints=()))
    assert_constrained(problem, scheme(problem, free))
    assert_constrained(problem, scheme.finish(scheme.init(problem, free)))


def test_units_do_not_matter():
    problem = random_problem(4, constraints=[KINDS["total"](), KINDS["cap"]()])
    faint = problem.replace(
        power=problem.power * 1e3,
        channel=problem.channel * 1e-7,
        noise=problem.noise * 1e-11,
        constraints=[KINDS["total"](1e3), ct.InterferenceCap(PROTECTED * 1e-7, 0.05e-11)],
    )
    close(ct.DynamicWMMSE(iterations=5)(faint).rates, ct.DynamicWMMSE(iterations=5)(problem).rates)


@pytest.mark.parametrize("kind", [ct.MRT, ct.ZF, ct.RZF, ct.GreedyZF])
def test_precoders_scale_down_or_refuse(kind):
    problem = random_problem(5, constraints=[KINDS[x]() for x in ("total", "antenna", "cap")])
    solution, free = kind()(problem), kind()(problem.replace(constraints=()))
    assert_constrained(problem, solution)
    close(*(x.beamformers / x.beamformers.norm() for x in (solution, free)))
    with pytest.raises(ValueError, match=r"constraints\[0\], InterferenceCap.* WMMSE"):
        kind()(problem.replace(constraints=[KINDS["null"]()]))


def test_evaluate_checks_them_as_it_checks_the_budgets():
    problem = ct.Problem([[[1, 1]]], [2], 10, constraints=[ct.AntennaPower([[4, 4], [4, 1]])])
    with pytest.raises(ValueError, match=r"row 1 of .*AntennaPower, of sample \[1\].*scale=True"):
        ct.evaluate(problem, [[2, 2]])
    close(ct.evaluate(problem, [[2, 2]], scale=True).rates, np.log2([[17], [5]]))


@pytest.mark.parametrize("name", ["dynamic", "compressed"])
def test_gradients_reach_their_limits_and_data(name):
    problem, scheme = random_problem(6), SCHEMES[name](iterations=3, tolerance=0)
    scale, rows = torch.tensor(1.0).double().requires_grad_(), torch.tensor(PROTECTED)

    def air():
        constraints = [KINDS["antenna"](scale), ct.InterferenceCap(rows, 0.5 * scale)]
        return scheme(problem.replace(constraints=constraints)).air_rates.sum()

    for leaf in (scale, rows.requires_grad_()):
        assert abs(assert_gradient(air, leaf)) > 1e-3


@pytest.mark.parametrize("subcarriers", [1, 2])
def test_prices_are_the_slopes_of_an_exact_optimum(subcarriers):
    """With one user the problem is convex."""
    channel = gaussian(np.random.default_rng(0), subcarriers, 1, 1, 6).squeeze(
        0 if subcarriers == 1 else ()
    )
    limits = np.array([2, 5, 3, 0.05, 4.5])

    def solved(limits):
        constraints = [ct.InterferenceCap(PROTECTED, limits[3]), ct.TotalPower(limits[4])]
        problem = ct.Problem(channel, (3, 1, 2), limits[:3], 2, weights=3, subcarriers=subcarriers)
        return ct.WMMSE(iterations=400, tolerance=1e-13)(problem.replace(constraints=constraints))

    slopes = [
        (solved(limits + x).value - solved(limits - x).value) / 2e-5 for x in 1e-5 * np.eye(5)
    ]
    prices = solved(limits).prices
    close([*prices.power, *prices.constraints], slopes, 1e-4)
    assert (np.array(slopes) > 1e-3).sum() >= 3


def test_compression_prices_its_bits():
    def solved(backhaul):
        problem = ct.Problem([[[2.0, 1.0]]], [1, 1], [3, 5], backhaul=backhaul)
        return ct.CompressedWMMSE(iterations=300, tolerance=1e-13)(problem)

    limits = np.array([2.0, 3.0])
    slopes = [
        (solved(limits + x).value - solved(limits - x).value) / 2e-5 for x in 1e-5 * np.eye(2)
    ]
    close(solved(limits).prices.backhaul, slopes, 1e-4)


def test_a_bit_of_scarce_backhaul_is_worth_its_user_s_weight():
    problem = ct.Problem(np.eye(2)[:, None], [1, 1], 100, backhaul=[2, 50], weights=[3, 1])
    prices = ct.PricedWMMSE()(problem).prices.backhaul
    assert prices[0] == pytest.approx(3, rel=0.1)
    assert prices[1] == 0
    assert ct.WMMSE()(problem).prices is None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: [ct.TotalPower(-1)], "TotalPower.limit: expected finite"),
        (lambda: [ct.AntennaPower([1, 2])], r"AntennaPower.limit: expected a shape .*\[6\]"),
        (lambda: [ct.InterferenceCap(np.ones(6), 1)], "a single antenna needs an axis"),
        (lambda: [ct.InterferenceCap([[np.nan] * 6], 1)], "channel: expected finite"),
        (lambda: [ct.TotalPower], "constraints: expected a list"),
    ],
)
def test_bad_constraints(build, message):
    with pytest.raises(ValueError, match=message):
        random_problem(0, constraints=build())
