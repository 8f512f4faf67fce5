"""The upper bound, against closed forms, a log det program and the schemes."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import cran_torch as ct


def draw(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def bound(*arguments, **options):
    return float(ct.upper_bound(ct.Problem(*arguments, **options)))


def water_filling(gains, power):
    floors = np.sort(1 / np.asarray(gains))
    level = min((power + floors[:n].sum()) / n for n in range(1, len(floors) + 1))
    return np.log2(np.maximum(level / floors, 1)).sum()


@pytest.mark.parametrize("noise", [1e-18, 1, 1e9])
def test_one_user_adds_the_amplitudes_of_its_bss(noise):
    channel, power = draw(1, 1, 6), np.array([1.0, 0.2, 5.0])
    amplitude = np.linalg.norm(channel.reshape(3, 2), axis=1) @ np.sqrt(power)
    expected = math.log1p(amplitude**2 / noise) / math.log(2)
    assert bound(channel, [2, 2, 2], power, noise) == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize("power", [0.1, 3, 1e6])
def test_one_link_fills_its_modes_with_water(power):
    channel = draw(1, 3, 4)
    expected = water_filling(np.linalg.svd(channel[0], compute_uv=False) ** 2, power)
    assert bound(channel, [4], power, streams=3) == pytest.approx(expected, rel=1e-5)


def test_one_antenna_serves_its_best_user():
    channel = np.array([1, 2, 1.5]).reshape(3, 1, 1)
    assert bound(channel, [1], 2, [1, 2, 0.5]) == pytest.approx(math.log2(10), rel=1e-6)


def test_subcarriers_share_power_and_backhaul():
    gains = 1 / np.array([0.8, 1, 1.2])
    channel, expected = np.sqrt(gains).reshape(3, 1, 1, 1), water_filling(gains, 1) / 3
    assert bound(channel, [1], 1 / 3, subcarriers=3) == pytest.approx(expected, rel=1e-5)
    assert bound(channel, [1], 1 / 3, backhaul=0.3, subcarriers=3) == pytest.approx(0.3)


def test_separate_cells_each_get_their_capacity_or_their_backhaul():
    channel = np.diag([1.0, 2, 3, 4, 5])[:, None]
    backhaul = [0.5, math.inf, 9, 0, 2]
    expected = np.minimum(np.log2(1 + np.arange(1, 6) ** 2), backhaul).sum()
    assert bound(channel, [1] * 5, 1, backhaul=backhaul) == pytest.approx(expected, rel=1e-6)


def test_weights_are_exact_on_a_few_levels_and_rounded_up_past_them():
    gains = np.arange(1.0, 10)
    channel, rates = np.diag(np.sqrt(gains))[:, None], np.log2(1 + gains)
    few, many = np.array([3, 0, 0.5, 3, 1, 1, 0, 7, 0.5]), np.arange(1.0, 10)
    assert bound(channel, [1] * 9, 1, weights=few) == pytest.approx(few @ rates, rel=1e-4)
    assert 1 < bound(channel, [1] * 9, 1, weights=many) / (many @ rates) < 1.15


def test_nothing_to_send():
    for changes in (
        {"power": 0},
        {"weights": 0},
        {"backhaul": 0},
        {"channel": np.zeros((2, 1, 2))},
    ):
        problem = ct.Problem(draw(2, 1, 2), [1, 1], 1).replace(**changes)
        assert ct.upper_bound(problem) == 0


def test_a_total_power_below_a_budget_takes_its_place():
    found = bound(np.ones((1, 1, 1)), [1], 10, constraints=[ct.TotalPower(3)])
    assert found == pytest.approx(2)


def test_a_log_det_program_agrees():
    channel = np.random.default_rng(1).standard_normal((2, 3, 2, 3))  # F, K, N, M.
    covariances = [[cp.Variable((2, 2), PSD=True) for _ in range(3)] for _ in range(2)]
    rates = [
        cp.log_det(np.eye(3) + sum(h.T @ x @ h for h, x in zip(*pair, strict=True)))
        for pair in zip(channel, covariances, strict=True)
    ]
    power = sum(map(cp.trace, itertools.chain(*covariances))) / 2
    program = cp.Problem(cp.Maximize(sum(rates) / 2 / math.log(2)), [power <= 4])
    expected = program.solve(cp.CLARABEL)
    assert expected - 1e-6 < bound(channel, [3], 4, subcarriers=2) < expected * (1 + 1e-3)


def test_one_user_s_capacity_under_each_bs_s_budget_by_a_log_det_program():
    channel = np.random.default_rng(2).standard_normal((3, 4))
    x = cp.Variable((4, 4), PSD=True)
    budgets = [x[0, 0] <= 0.5, x[1, 1] + x[2, 2] <= 6, x[3, 3] <= 2]
    rate = cp.log_det(np.eye(3) + channel @ x @ channel.T) / math.log(2)
    expected = cp.Problem(cp.Maximize(rate), budgets).solve(cp.CLARABEL)
    assert expected - 1e-6 < bound(channel[None], [1, 2, 1], [0.5, 6, 2]) < expected * (1 + 1e-3)


def random_problems(seed, count=12):
    rng = np.random.default_rng(seed)
    users, receive = rng.integers(1, 6), rng.integers(1, 3)
    gains = 10 ** rng.uniform(-2, 0, (count, users, 1, 5))
    return ct.Problem(
        draw(count, users, receive, 5, seed=seed) * gains,
        [2, 1, 2],
        10 ** rng.uniform(-1, 4, (count, 3)),
        rng.uniform(0.5, 2, (count, users)),
        rng.choice([0, 1, 4, 12, np.inf], (count, 3)),
        rng.choice([0, 0.3, 1, 1, 4], (count, users)),
        channel_error=None if seed % 2 else 1e-3,
        streams=int(receive),
    )


@pytest.mark.parametrize("seed", range(4))
def test_no_scheme_passes_it_however_early_it_stops(seed):
    problem = random_problems(seed)
    schemes = (ct.PricedWMMSE(), ct.CompressedWMMSE(), ct.GreedyZF())
    best = torch.stack([scheme(problem).weighted_sum_rate for scheme in schemes]).amax(0)
    early, late = ct.upper_bound(problem, iterations=1), ct.upper_bound(problem)
    assert (best <= torch.minimum(early, late) * (1 + 1e-6)).all()
    assert best.sum() > 0.6 * late.sum()


def test_a_batch_is_its_samples_in_the_problem_s_precision():
    batch = random_problems(1, count=3)
    fields = ("channel", "power", "noise", "backhaul", "weights", "strength_db")
    alone = [batch.replace(**{name: getattr(batch, name)[n] for name in fields}) for n in range(3)]
    expected = torch.stack([ct.upper_bound(problem) for problem in alone])
    single = batch.replace(channel=batch.channel[None].to(torch.complex64).requires_grad_())
    torch.testing.assert_close(ct.upper_bound(single), expected[None].float(), rtol=1e-4, atol=0)


def test_bad_input():
    with pytest.raises(ValueError, match="problem: expected a Problem"):
        ct.upper_bound(np.ones((1, 1, 1)))
    with pytest.raises(ValueError, match="iterations"):
        ct.upper_bound(random_problems(0), iterations=0)
