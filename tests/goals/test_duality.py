"""Max-min and least power by duality, against closed forms, cone programs and full searches."""

import math

import numpy as np
import pytest
import torch

import cran_torch as ct
from cran_torch.model.problem import flattened
from experiments.duality.cases import packed, sleepy, small
from experiments.duality.references import best_clusters, best_sleep, cone_power, solved
from experiments.power.__main__ import main as power_experiment

THREE_CELLS = (np.eye(3) / 2 + 0.5)[:, None]
LINKS = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1], [1, 0, 1]], bool)
PROTECTED = np.random.default_rng(5).normal(size=(2, 6, 2)) @ [1, 1j]


def stated(name, unit=1.0):
    return {
        "budgets": {},
        "total": {"constraints": [ct.TotalPower(50 * unit)]},
        "antennas": {"constraints": [ct.AntennaPower(unit * np.array([9, 20, 0, 12, 30, 8]))]},
        "cap": {"constraints": [ct.InterferenceCap(PROTECTED, 5 * unit)]},
        "null": {"constraints": [ct.InterferenceCap(PROTECTED[:1], 0)]},
        "error": {"channel_error": 0.02},
    }[name]


KINDS = ["budgets", "total", "antennas", "cap", "null", "error"]


def test_orthogonal_users_get_the_closed_form():
    channel = np.diag([1, 0.1**0.5])[:, None]
    solution = ct.solve(ct.Problem(channel, [2], 20, goal=ct.MaxMin()))
    assert solution.value.item() == pytest.approx(math.log2(1 + 20 / 11), rel=1e-9)
    assert solution.bound.item() == pytest.approx(solution.value.item(), rel=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_both_goals_agree_with_the_cone_program(kind):
    problem = small(1, 4, 3, goal=ct.MaxMin(), weights=[1, 2, 1, 0.5], **stated(kind))
    fair = solved(problem, LINKS)
    rates = fair.value.item() * problem.weights.numpy()
    assert fair.bound.item() == pytest.approx(fair.value.item(), rel=1e-6)
    assert cone_power(problem, LINKS, 1.002 * rates) == math.inf

    least = solved(problem.replace(goal=ct.LeastPower(), guarantees=0.995 * rates), LINKS)
    power = cone_power(problem, LINKS, 0.995 * rates)
    assert least.feasible
    assert [least.value.item(), least.bound.item()] == pytest.approx([power] * 2, rel=1e-5)
    for each in (fair, least):
        assert not each.clusters[0][~LINKS].any()
        torch.testing.assert_close(ct.evaluate(flattened(problem), each).rates, each.rates)


@pytest.mark.parametrize("snr_db", [-40, 0, 50, 100])
@pytest.mark.parametrize("users", [3, 9])
def test_the_proofs_are_tight_at_any_snr(snr_db, users):
    problem = small(snr_db + 40, users, 3, snr_db=snr_db, goal=ct.MaxMin())
    fair = ct.solve(problem)
    assert fair.value < fair.bound < fair.value * (1 + 1e-5)
    wanted = fair.value * torch.tensor([[0.999], [1.01]]).expand(2, users)
    with pytest.warns(UserWarning, match="cannot be met in 1 of 2 samples.*99.0%"):
        least = ct.solve(problem.replace(goal=ct.LeastPower(), guarantees=wanted))
    assert least.feasible.tolist() == [True, False] == (~least.impossible).tolist()
    assert least.bound[0] >= least.value[0] * (1 - 1e-4)
    assert least.rates[1].min().item() == pytest.approx(fair.value.item(), rel=1e-5)


def test_guarantees_come_before_the_least_rate():
    problem = small(2, 4, 3, goal=ct.MaxMin(), weights=[1, 1, 1, 0], guarantees=[6.5, 0, 1, 2])
    solution, every = ct.solve(problem), np.ones((4, 3), bool)
    level = solution.value.item()
    assert solution.rates.tolist() == pytest.approx([6.5, level, level, 2])
    assert solution.bound.item() == pytest.approx(level, rel=1e-6)
    assert cone_power(problem, every, np.array([6.5, 1.005 * level, 1.005 * level, 2])) == math.inf


def test_users_that_want_or_hear_nothing_spoil_nothing():
    problem = small(3, 3, 2)
    deaf = problem.channel * torch.tensor([0, 1, 1])[:, None, None]
    pair = ct.solve(problem.replace(goal=ct.MaxMin(), weights=[0, 1, 1]))
    fair = ct.solve(problem.replace(goal=ct.MaxMin(), channel=deaf))
    assert fair.value == fair.bound == 0
    torch.testing.assert_close(fair.rates, pair.rates)
    assert solved(problem.replace(goal=ct.MaxMin(), channel=deaf, guarantees=0.1)).impossible
    assert solved(problem.replace(goal=ct.LeastPower(), power=0, guarantees=0.1)).impossible
    idle = ct.solve(problem.replace(goal=ct.LeastPower(active=3, fixed=2), guarantees=0))
    assert (idle.value, idle.bound, idle.feasible) == (2, 2, True)
    assert ct.solve(problem.replace(goal=ct.MaxMin(), weights=0, guarantees=1)).feasible


def test_identical_users_in_single_precision_split_one_channel():
    channel = torch.ones(2, 1, 2, dtype=torch.complex64)
    solution = ct.solve(ct.Problem(channel, [2], 3, goal=ct.MaxMin()))
    assert solution.value.dtype == solution.bound.dtype == torch.float32
    assert solution.value.item() == pytest.approx(math.log2(1 + 3 / 4), rel=1e-6)


def test_receivers_turn_away_from_interference():
    # Both users hear both antennas, so a second receive antenna separates them for free.
    channel = np.stack([np.eye(2)] * 2) @ np.array([[1, 0.6], [0.6, 1]])
    problem = ct.Problem(channel, [1, 1], 1e4, goal=ct.MaxMin())
    solution = solved(problem, np.eye(2, dtype=bool))
    covariance = np.eye(2) + 1e4 * np.outer(channel[0, :, 1], channel[0, :, 1])
    sinr = 1e4 * channel[0, :, 0] @ np.linalg.solve(covariance, channel[0, :, 0])
    assert solution.value.item() == pytest.approx(math.log2(1 + sinr), rel=1e-6)
    assert solution.bound > solution.value


def test_cuts_prove_what_backhaul_and_antennas_forbid():
    channel = np.random.default_rng(0).normal(size=(4, 2, 2))
    problem = ct.Problem(channel, [1, 1], 1e6, goal=ct.LeastPower(), guarantees=1.01)
    assert solved(problem).impossible  # Four users at an SINR above 1 need three antennas.
    assert solved(problem.replace(guarantees=[2, 0, 0, 0], backhaul=1.9)).impossible
    assert solved(problem.replace(guarantees=[2, 0, 0, 0], backhaul=2)).feasible


@pytest.mark.parametrize(("bits", "power"), [(5, 17.559613), (10, 13.449263), (2, None)])
def test_three_compressed_cells(bits, power):
    problem = ct.Problem(
        THREE_CELLS, [1] * 3, 1e3, backhaul=bits, goal=ct.LeastPower(), guarantees=math.log2(3)
    )
    if power is None:
        with pytest.warns(UserWarning, match="cannot be met"):
            assert ct.CompressedWMMSE()(problem).impossible
    else:
        solution = ct.CompressedWMMSE()(problem)
        assert solution.feasible
        assert [solution.value, solution.bound] == pytest.approx([power] * 2, rel=1e-6)


def test_bits_go_to_the_antenna_that_is_heard_and_stop_where_they_cost_too_much():
    problem = ct.Problem([[[1, 0]]], [2], 1e3, backhaul=6, goal=ct.LeastPower(), guarantees=2)
    bits = np.linspace(2.01, 6, 40000)
    power = 3 * 2**bits / (2**bits - 4)
    assert solved(problem, gap_db=0).value.item() == pytest.approx(power[-1], rel=1e-6)
    dear = solved(problem.replace(goal=ct.LeastPower(per_bit=1)), gap_db=0)
    assert dear.value.item() == pytest.approx((power + bits).min(), rel=1e-6)
    assert dear.bound < dear.value


@pytest.mark.parametrize("least", [False, True])
def test_clusters_are_near_the_best_of_all(least):
    problems = [packed(seed, least) for seed in (101, 103)[: 1 + least]]
    found = ct.solve(ct.Problem.stack(problems))
    assert found.value.tolist() == pytest.approx([best_clusters(x) for x in problems], rel=0.03)


def test_sleeping_is_near_the_best_of_all():
    problem = sleepy(100)
    solution = ct.solve(problem)
    assert (solution.power == 0).any()
    assert solution.value.item() == pytest.approx(best_sleep(problem), rel=0.02)


def test_a_narrow_backhaul_spreads_users_over_weak_stations():
    # Every user hears BS 0 best, and 2 users on each BS is the only way to the rate 0.05.
    problem = small(4, 8, 4, backhaul=0.1, goal=ct.MaxMin())
    louder = problem.channel * torch.tensor([30, 30, 1, 1, 1, 1, 1, 1])
    assert ct.solve(problem.replace(channel=louder)).value.item() == pytest.approx(0.05)


def test_the_power_experiment_runs(tmp_path):
    assert power_experiment(["--quick", "--drops", "1", "--out", str(tmp_path)]) == 0
    assert " met" not in (tmp_path / "power-001" / "table.md").read_text("utf-8")
    assert (tmp_path / "power-001" / "power.png").exists()
