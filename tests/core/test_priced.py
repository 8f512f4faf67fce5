from itertools import product

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import cran_torch as ct
from cran_torch.schemes.priced.selection import choose
from tests.core.cases import assert_feasible, close, gaussian, random_problem
from tests.core.test_gradients import assert_gradient, mixture


def test_it_delivers_more_than_algorithm_1_at_the_papers_size():
    problem = ct.HexNetwork().drop(0).problem(0, (690, 107))
    solution = ct.PricedWMMSE()(problem)
    assert_feasible(problem, solution)
    assert solution.weighted_sum_rate > 1.15 * ct.DynamicWMMSE()(problem).weighted_sum_rate


def test_users_split_over_bss_to_fill_both_backhauls():
    """With both users on both BSs only 3 bit/s/Hz fit. With one on each, 6 do."""
    channel = np.array([[[30, 0, 20, 0]], [[0, 30, 0, 20]]])
    solution = ct.PricedWMMSE()(ct.Problem(channel, [2, 2], 1, backhaul=3))
    close(solution.weighted_sum_rate, 6, 1e-6)


def test_a_lightly_loaded_network_keeps_its_wide_clusters():
    problem = ct.HexNetwork(cells=1, users_per_cell=5).drop(0).problem()
    assert (
        ct.PricedWMMSE()(problem).weighted_sum_rate > 0.97 * ct.WMMSE()(problem).weighted_sum_rate
    )


def test_the_static_form_keeps_clusters_whole():
    problem, clustering = (
        ct.HexNetwork(cells=1).drop(0).problem(0, (245, 70)),
        ct.Biased((0, 6), 12),
    )
    clusters = ct.PricedWMMSE(clustering, static=True, iterations=40)(problem).clusters
    scheduled = clusters.any(-1, keepdim=True)
    assert 1 < scheduled.sum() < 30
    assert torch.equal(clusters, scheduled & clustering(problem).bool())


def test_the_seed_decides_the_moves():
    problem = ct.HexNetwork(cells=1).drop(0).problem(0, (245, 70))
    first, again, other = (ct.PricedWMMSE(seed=s, iterations=30)(problem).rates for s in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_the_step_sizes_have_gradients():
    problem = ct.HexNetwork(cells=1, users_per_cell=8).drop(1).problem(0, (245, 70))
    scheme = ct.PricedWMMSE(iterations=16, tolerance=0).requires_grad_()
    for parameter in (scheme.proportional_db, scheme.integral_db):
        assert abs(assert_gradient(lambda: mixture(scheme(problem)), parameter, 2e-3, 1e-3)) > 1e-2


@pytest.mark.parametrize("static", [False, True])
def test_the_back_ends_agree(static):
    problem, results = random_problem(0), []
    for solver in ("dual", "cvxpylayers"):
        channel = problem.channel.clone().requires_grad_()
        scheme = ct.PricedWMMSE(ct.Strongest(2), static=static, iterations=8, solver=solver)
        value = scheme(problem.replace(channel=channel)).air_rates.sum()
        results.append((value, *torch.autograd.grad(value, channel)))
    close(results[0][0], results[1][0], 1e-6)
    close(results[0][1], results[1][1], 1e-4)


@given(st.integers(0, 10**6))
def test_with_two_candidates_the_search_finds_the_best_cluster(seed):
    rng = np.random.default_rng(seed)
    others, channel, own = gaussian(rng, 3, 4), 4 * gaussian(rng, 2, 4), gaussian(rng, 4)
    prices, ceilings, loading = rng.uniform(0, 0.6, 2), rng.uniform(1, 6, 2), rng.uniform(0.1, 2, 2)
    cost = others.conj().T @ others

    def worth(cluster):
        rows = np.flatnonzero(np.repeat(cluster, 2))
        matrix = (cost + np.diag(np.repeat(loading, 2)))[np.ix_(rows, rows)]
        gain = scipy.linalg.eigvalsh(channel[:, rows].conj().T @ channel[:, rows], matrix)[-1]
        rates = np.linspace(0, ceilings[list(cluster)].min(), 5000)
        return ((1 - prices @ cluster) * rates - np.expm1(rates) / gain).max()

    links = np.array([[True, seed % 2 == 0]])
    choose(
        np.pad(2 * (cost + np.outer(own.conj(), own)), (0, 1))[None],
        np.zeros(1, np.int64),
        np.array([2.0]),
        np.arange(4).reshape(1, 2, 2),
        channel.T.reshape(1, 2, 2, 2).copy(),
        own.reshape(1, 2, 2),
        loading[None],
        prices[None],
        ceilings[None],
        links,
        1e-6,
        0.0,
    )
    best = max(worth(cluster) for cluster in product((True, False), repeat=2) if any(cluster))
    close(worth(tuple(links[0])), best, 1e-4)
