"""Inputs that have broken other WMMSE codes: each scheme and back end must get them right."""

import copy
import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import SCHEMES, assert_feasible, close, gaussian, random_problem

CASES = [(name, solver) for name in SCHEMES for solver in ("dual", "dual-torch")]
CASES += [("dynamic", "cvxpylayers"), ("static", "cvxpylayers")]


@pytest.fixture(params=CASES, ids="-".join)
def make(request):
    name, solver = request.param

    def build(clustering=None, iterations=6, **options):
        scheme = SCHEMES[name](solver=solver, iterations=iterations, **options)
        if clustering is not None:
            scheme.clustering = clustering
        return scheme

    return build


def solved(scheme, problem):
    """The solution, once its limits hold and every gradient is finite."""
    names = ("channel", "power", "noise", "backhaul", "weights")
    leaves = {name: getattr(problem, name).clone().requires_grad_() for name in names}
    scheme.requires_grad_().eval()
    solution = scheme(ct.Problem(antennas=problem.antennas, **leaves))
    assert_feasible(problem, solution)
    (solution.weighted_sum_rate + solution.air_rates.sum(-1)).sum().backward()
    assert leaves["channel"].grad is not None
    for leaf in (*leaves.values(), *scheme.parameters()):
        assert leaf.grad is None or leaf.grad.isfinite().all()
    return solution


def short_of_backhaul(scheme, snr, limit):
    """One link's rate. Compression leaves 2^−limit of the power as noise."""
    noise = 2**-limit * snr
    compressed = np.log2(1 + (snr - noise) / (1 + noise))
    return [compressed if isinstance(scheme, ct.CompressedWMMSE) else limit]


def test_unit_channel(make):
    close(solved(make(), ct.Problem([[[1]]], [1], 1)).rates, [1])
    solution = solved(make(iterations=20), ct.Problem([[[1]]], [1], 1, backhaul=0.4))
    close(solution.rates, short_of_backhaul(make(), 1, 0.4))


def test_units_do_not_matter(make):
    problem = random_problem(0)
    expected = solved(make(), problem).rates
    faint = problem.replace(channel=problem.channel * 1e-6, noise=problem.noise * 1e-12)
    loud = problem.replace(power=problem.power * 1e3, noise=problem.noise * 1e3)
    close(solved(make(), faint).rates, expected, 1e-5)
    close(solved(make(), loud).rates, expected, 1e-5)


@pytest.mark.parametrize("snr_db", [-40, 0, 60, 100])
def test_one_user_at_any_snr(make, snr_db):
    channel = gaussian(np.random.default_rng(1), 1, 1, 5)
    power = 10 ** (snr_db / 10) * np.array([1, 0.3])
    norms = np.array([np.linalg.norm(channel[..., :3]), np.linalg.norm(channel[..., 3:])])
    rate = solved(make(), ct.Problem(channel, (3, 2), power)).rates.item()
    assert rate == pytest.approx(math.log2(1 + (norms @ np.sqrt(power)) ** 2), rel=1e-5)


@pytest.mark.parametrize("snr_db", [-40, 100])
def test_many_users_at_any_snr(make, snr_db):
    problem = random_problem(2, users=3, power=10 ** (snr_db / 10), backhaul=None)
    baseline = ct.WMMSE()
    start = baseline.finish(baseline.init(problem)).weighted_sum_rate
    assert solved(make(), problem).weighted_sum_rate > 1.1 * start


def test_small_backhaul_at_high_snr_is_filled(make):
    close(solved(make(iterations=12), ct.Problem([[[1]]], [1], 1e10, backhaul=0.4)).rates, [0.4])


@pytest.mark.parametrize("other", [1, 0.5j])
def test_users_with_the_same_channel(make, other):
    channel = gaussian(np.random.default_rng(3), 1, 1, 3)
    problem = ct.Problem(np.concatenate([channel, other * channel]), [3], 1e6)
    alone = math.log2(1 + 1e6 * np.linalg.norm(channel) ** 2)
    assert solved(make(iterations=30), problem).weighted_sum_rate >= 0.99 * alone


def test_user_without_a_channel_a_cluster_or_a_weight(make):
    problem = random_problem(4)
    rest = ct.Problem(
        problem.channel[1:],
        problem.antennas,
        problem.power,
        problem.noise[1:],
        problem.backhaul,
        problem.weights[1:],
    )
    expected = [0, *solved(make(), rest).rates.tolist()]
    present = torch.tensor([0, 1, 1, 1])
    for scheme, case in [
        (make(), problem.replace(channel=problem.channel * present[:, None, None])),
        (make(), problem.replace(weights=problem.weights * present)),
        (make(ct.Fixed(present[:, None].expand(4, 3))), problem),
    ]:
        solution = solved(scheme, case)
        close(solution.rates, expected, 1e-5)
        assert not solution.clusters[0].any()


def test_bs_without_a_channel_a_user_or_power(make):
    problem = random_problem(5, power=[9, 2, 3])
    rest = problem.replace(
        channel=problem.channel[..., 3:],
        antennas=(1, 2),
        power=[2, 3],
        backhaul=problem.backhaul[1:],
        strength_db=None,
        tiers=None,
    )
    expected = solved(make(), rest).rates
    for scheme, case in [
        (make(), problem.replace(channel=problem.channel * (torch.arange(6) >= 3))),
        (make(), problem.replace(power=[0, 2, 3])),
        (make(ct.Fixed([[0, 1, 1]] * 4)), problem),
    ]:
        solution = solved(scheme, case)
        close(solution.rates, expected, 1e-5)
        assert solution.power[0] == 0


@pytest.mark.parametrize("field", ["channel", "power", "backhaul", "weights"])
def test_nothing_to_deliver(make, field):
    problem = random_problem(6)
    solution = solved(make(), problem.replace(**{field: getattr(problem, field) * 0}))
    assert (solution.rates == 0).all()


@pytest.mark.parametrize(
    ("field", "value"),
    [("power", 1e-12), ("weights", 1e-12), *(("backhaul", v) for v in (0, 1e-12, math.inf))],
)
def test_extreme_limits(make, field, value):
    problem = random_problem(7)
    values = getattr(problem, field).clone()
    values[0] = value
    clusters = ct.Fixed([[1, 1, 0], [0, 1, 1], [1, 0, 0], [0, 0, 1]])
    assert solved(make(clusters), problem.replace(**{field: values})).weighted_sum_rate > 1


def test_weights_over_twelve_decades(make):
    problem = random_problem(8, weights=[1e-6, 1e6, 1e-2, 1e2])
    solution = solved(make(), problem)
    assert solution.rates[1] > 1
    close(
        solved(make(), problem.replace(weights=problem.weights * 3e5)).rates, solution.rates, 1e-5
    )


def test_rank_one_quadratic(make):
    channel = gaussian(np.random.default_rng(9), 1, 2, 16)
    expected = math.log2(1 + 5 * np.linalg.norm(channel[0], 2) ** 2)
    close(solved(make(), ct.Problem(channel, [16], 5)).rates, [expected], 1e-6)


def test_identity_channel(make):
    close(solved(make(), ct.Problem(np.eye(4)[:, None], [4], 12)).rates, [2] * 4, 1e-6)
    close(solved(make(), ct.Problem(np.eye(3)[None], [3], 7)).rates, [3], 1e-6)


def test_more_candidates_than_bss(make):
    problem = random_problem(10)
    everyone = solved(make(ct.Fixed(np.ones((4, 3)))), problem)
    close(solved(make(ct.Strongest(99)), problem).rates, everyone.rates)


def test_pruning_keeps_the_best_users(make):
    problem = ct.Problem(np.diag([1, 1e-3, 0.9])[:, None], [1, 1, 1], 1e-4)
    solution = solved(make(min_rate=0.01), problem)
    close(solution.rates * 1e4, np.log2([1 + 1e-4, 1, 1 + 0.81e-4]) * 1e4, 1e-5)


def test_copies_and_modes_agree(make):
    problem, scheme = random_problem(11), make(ct.Biased(0, 6), iterations=3)
    expected = scheme(problem).rates
    stored = io.BytesIO()
    torch.save(scheme.state_dict(), stored)
    loaded = make(ct.Biased(3, 1), iterations=3)
    loaded.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    twins = [copy.deepcopy(scheme), pickle.loads(pickle.dumps(scheme)), loaded, scheme.double()]
    results = [twin(problem).rates for twin in twins]
    with torch.inference_mode():
        results.append(scheme(problem).rates)
    with ThreadPoolExecutor(2) as threads:
        results += [solution.rates for solution in threads.map(scheme, [problem] * 4)]
    for rates in results:
        close(rates, expected, 1e-9)
