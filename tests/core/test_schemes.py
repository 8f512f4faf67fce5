import inspect
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cran_torch as ct
from cran_torch.schemes.scheme import Options
from tests.core.cases import SCHEMES, assert_feasible, close, gaussian, random_problem

every_scheme = pytest.mark.parametrize("name", SCHEMES)
seeds = st.integers(0, 10**6)


def sample_of(problem, index):
    return problem.replace(
        **{name: v[index] for name, v in vars(problem).items() if isinstance(v, torch.Tensor)}
    )


@every_scheme
def test_one_user_gets_the_closed_form(name):
    channel = gaussian(np.random.default_rng(0), 1, 3, 4)
    problem = ct.Problem(channel, [4], power=2, noise=0.5)
    solution = SCHEMES[name](tolerance=1e-12)(problem, ct.random_start(problem, 0))
    close(solution.rates, [math.log2(1 + 4 * np.linalg.norm(channel[0], 2) ** 2)])


@pytest.mark.parametrize("name", [name for name in SCHEMES if name != "neural"])
def test_orthogonal_users_get_water_filling(name):
    # At level 1.5 the powers are α 1.5 − 1/gain = 1.25, 2 and 0.
    gains, weights = np.array([4, 1, 0.25]), [1, 2, 1]
    problem = ct.Problem(np.diag(np.sqrt(gains))[:, None], [3], 3.25, weights=weights)
    solution = SCHEMES[name](iterations=200, tolerance=1e-10)(problem)
    close(solution.rates, np.log2(1 + gains * [1.25, 2, 0]), 1e-6)
    assert solution.converged
    assert solution.clusters[:, 0].tolist() == [True, True, False]


@given(seeds)
def test_the_baseline_never_falls(seed):
    scheme = ct.WMMSE(ct.Strongest(2), iterations=15, history=True)
    sums = scheme(random_problem(seed, backhaul=None)).history.weighted_sum_rate
    assert (sums.diff() >= -1e-9).all()
    assert sums[-1] > sums[0]


@every_scheme
@given(
    seed=seeds,
    users=st.integers(1, 11),
    receive=st.integers(1, 3),
    antennas=st.lists(st.integers(1, 4), min_size=1, max_size=4),
    snr_db=st.sampled_from([-30, 0, 30, 90]),
    decades=st.sampled_from([0, 12]),
)
def test_limits_hold(name, seed, users, receive, antennas, snr_db, decades):
    problem, rng = random_problem(seed, users, receive, antennas), np.random.default_rng(seed)
    problem = problem.replace(
        power=problem.power.numpy() * 10 ** (snr_db / 10 - decades * rng.random(len(antennas))),
        weights=10 ** (decades * rng.random(users)),
    )
    solution = SCHEMES[name](iterations=12)(problem)
    assert_feasible(problem, solution)
    close(solution.air_rates, ct.evaluate(problem, solution).air_rates, 1e-5)
    if name != "compressed":
        expected = ct.air_rates(problem.channel, solution.beamformers, problem.noise)
        close(solution.air_rates, expected, 1e-5)
        close(solution.backhaul_load, (solution.clusters * solution.rates[:, None]).sum(0))
    close(solution.weighted_sum_rate, problem.weights @ solution.rates)


@every_scheme
@given(seed=seeds, equal_weights=st.booleans())
def test_permuting_users_and_bss_permutes_the_result(name, seed, equal_weights):
    problem = random_problem(seed, users=5, **({"weights": 1} if equal_weights else {}))
    rng = np.random.default_rng(seed)
    users, stations = rng.permutation(5), rng.permutation(3)
    columns = np.concatenate([np.split(np.arange(6), [3, 4])[bs] for bs in stations])
    permuted = ct.Problem(
        problem.channel[users][..., columns],
        np.array(problem.antennas)[stations],
        problem.power[stations],
        problem.noise[users],
        problem.backhaul[stations],
        problem.weights[users],
    )
    scheme = SCHEMES[name](iterations=10)
    before, after = scheme(problem), scheme(permuted)
    close(after.beamformers, before.beamformers[users][:, columns], 1e-5)
    close(after.rates, before.rates[users], 1e-5)


@every_scheme
@pytest.mark.parametrize("solver", ["dual", "dual-torch"])
def test_a_sample_does_not_depend_on_its_batch_mates(name, solver):
    problem = random_problem(1, batch=(2, 2))
    # So that the samples stop at different times.
    tolerance = {"priced": 1e-4, "neural": 0.1}.get(name, 1e-2)
    scheme = SCHEMES[name](solver=solver, tolerance=tolerance, history=True)
    scheme.clustering = ct.Biased(0, 6)
    together = scheme(problem)
    assert together.beamformers.shape == (2, 2, 4, 6)
    assert together.history.link_power.shape == (2, 2, together.iterations.max() + 1, 4, 3)
    assert len(together.iterations.unique()) > 1
    for index in np.ndindex(2, 2):
        alone = scheme(sample_of(problem, index))
        close(together.beamformers[index], alone.beamformers)
        close(together.rates[index], alone.rates)
        close(together.history.weighted_sum_rate[index][-1], alone.weighted_sum_rate)
        assert together.iterations[index] == alone.iterations
        assert together.converged[index] == alone.converged


@every_scheme
def test_the_kernels_and_the_torch_path_agree(name):
    problem = ct.HexNetwork(cells=1, users_per_cell=19).drop(0).problem(0, (245, 70))
    compiled, plain = (SCHEMES[name](solver=s, iterations=12) for s in ("dual", "dual-torch"))
    close(compiled(problem).rates, plain(problem).rates, 1e-6)


@every_scheme
@pytest.mark.parametrize("solver", ["dual", "dual-torch"])
def test_an_absurd_snr_still_gives_a_feasible_result(name, solver):
    problem = random_problem(9, users=2, receive=3, noise=1e-20, backhaul=None)
    solution = SCHEMES[name](solver=solver, iterations=10)(problem)
    assert_feasible(problem, solution)
    assert solution.weighted_sum_rate > 40


@every_scheme
def test_single_precision(name):
    double = random_problem(2)
    single = double.replace(channel=double.channel.to(torch.complex64))
    scheme = SCHEMES[name](iterations=8, history=True)
    solution = scheme(single)
    assert solution.beamformers.dtype == torch.complex64
    assert solution.rates.dtype == solution.history.link_power.dtype == torch.float32
    assert_feasible(single, solution)
    close(solution.rates, scheme(double).rates, 1e-4)


@every_scheme
def test_a_plain_run_builds_no_graph_and_leaves_the_global_seed(name):
    seed, problem = torch.random.get_rng_state(), random_problem(3)
    solution = SCHEMES[name](iterations=8)(problem, ct.random_start(problem, 5))
    assert not solution.rates.requires_grad
    assert torch.equal(seed, torch.random.get_rng_state())


@every_scheme
def test_stepping_by_hand_is_the_same_solve(name):
    problem, scheme = random_problem(4), SCHEMES[name](iterations=8, tolerance=0)
    state = scheme.init(problem)
    for _ in range(8):
        state = scheme.step(state)
    close(scheme.finish(state).beamformers[0], scheme(problem).beamformers)


def test_each_iteration_takes_its_own_tau():
    problem = random_problem(5)
    first = ct.DynamicWMMSE(iterations=1, tau_db=-10)(problem)
    second = ct.DynamicWMMSE(iterations=1, tau_db=-30)(problem, first.beamformers)
    close(ct.DynamicWMMSE(iterations=2, tau_db=[-10, -30])(problem).rates, second.rates)


def test_a_start_is_cut_to_the_candidates_and_the_budgets():
    problem, scheme = random_problem(6), ct.WMMSE(ct.Strongest(1))
    solution = scheme.finish(scheme.init(problem, 100 * ct.random_start(problem, 0)))
    assert (solution.clusters.sum(-1) == 1).all()
    close(solution.power, problem.power * solution.clusters.any(-2))


def test_a_solution_is_a_start_even_where_it_sends_nothing():
    problem, scheme = random_problem(6, batch=(2,)), ct.WMMSE(iterations=3)
    first = ct.RZF()(problem.replace(weights=problem.weights * torch.tensor([[1], [0]])))
    rates = scheme(problem, first).rates
    close(rates[0], scheme(sample_of(problem, 0), first.beamformers[0]).rates)
    close(rates[1], scheme(sample_of(problem, 1)).rates)


def test_a_solver_that_fails_says_so(monkeypatch):
    monkeypatch.setattr("cran_torch.qcqp.dual.settings.STEPS", 0)
    with pytest.raises(ct.SolverError, match="off its limit"):
        ct.DynamicWMMSE(solver="dual-torch")(random_problem(7))


def test_the_fig_3_case_behaves_as_published():
    """The paper has 54 users with 1.96 links each at iteration 20."""
    figures = []
    for seed in range(5):
        problem = ct.HexNetwork().drop(seed).problem(0, (245, 70))
        solution = ct.DynamicWMMSE(history=True)(problem)
        assert_feasible(problem, solution)
        users, links = solution.history.users[20].item(), solution.history.links[20].item()
        figures.append((users, links / users, solution.weighted_sum_rate.item()))
    users, links, delivered = np.mean(figures, 0)
    assert 46 <= users <= 60
    assert 1.5 <= links <= 2.2
    assert delivered == pytest.approx(240, rel=0.05)


def test_the_pool_does_not_shrink_before_a_crowd_can_rise():
    problem = ct.Problem(gaussian(np.random.default_rng(0), 2, 1000, 1, 4), [4], 100)
    shrunk, whole = (
        ct.DynamicWMMSE(iterations=300, min_rate=least)(problem) for least in (0.01, None)
    )
    assert shrunk.rates.sum() >= 0.97 * whole.rates.sum()
    # One user alone gets about 10 bit/s/Hz, and four get about 30.
    assert (shrunk.weighted_sum_rate > 25).all()


def test_every_option_of_a_subclass_is_an_argument_of_the_loop():
    assert Options.__annotations__.keys() <= inspect.signature(ct.Scheme).parameters.keys()


def test_the_backhaul_expects_the_true_rate_and_not_the_promise():
    """One user, whom nobody disturbs: the error lowers only the promise."""
    problem = ct.Problem([[[1.0]]], [1], 100, backhaul=9, channel_error=0.1)
    scheme = ct.DynamicWMMSE()
    state = scheme.init(problem)
    close(state.rates, [[np.log2(1 + 100 / 11)]])
    close(state.load_per_power / scheme.beta(state), [[[np.log2(101)]]])


def test_61_cells_start_as_in_the_first_release():
    problem = ct.HexNetwork(cells=61).drop(0).problem(0, (245, 70))
    close(ct.DynamicWMMSE().init(problem).rates.sum(), 600.7916882573198, 1e-10)
