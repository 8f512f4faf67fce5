"""Compressed backhaul, against closed forms, outside figures and a search over the bits."""

import numpy as np
import pytest
import torch

import cran_torch as ct
from experiments.compression.__main__ import EqualBits
from tests.core.cases import assert_feasible, close, random_problem


def test_three_cells_reach_the_published_rates():
    """The figures are from a public reproduction of Park et al. (2013)."""
    channel = (0.5 + 0.5 * np.eye(3))[:, None]
    problem = ct.Problem(channel, [1, 1, 1], 100, backhaul=[[c] * 3 for c in (2, 4, 6, 8, 10)])
    rates = ct.CompressedWMMSE()(problem).weighted_sum_rate
    assert rates.tolist() == pytest.approx([3.121, 6.682, 10.796, 13.800, 15.146], abs=1e-3)


@pytest.mark.parametrize("gap_db", [0, 4.3])
def test_one_link_has_a_closed_form(gap_db):
    solution = ct.CompressedWMMSE(gap_db=gap_db)(ct.Problem([[[2.0]]], [1], 10, backhaul=3))
    ratio = 10 ** (gap_db / 10) / 7
    noise = 10 * ratio / (1 + ratio)
    close(solution.quantisation_noise, [noise])
    close(solution.rates, [np.log2(1 + 4 * (10 - noise) / (1 + 4 * noise))])
    close(solution.power, [10])
    close(solution.backhaul_load, [3])


@pytest.mark.parametrize("snr", [0.1, 3, 100])
@pytest.mark.parametrize("limit", [1, 4, 10])
def test_the_split_is_near_the_best_of_a_grid(snr, limit):
    gains = np.array([1.0, 0.6])
    first, share = np.meshgrid(np.linspace(1e-6, 1 - 1e-6, 300), np.linspace(0, 1, 300))
    ratio = 1 / np.expm1(np.log(2) * limit * np.stack([first, 1 - first], -1))
    powers = snr * 10 ** np.linspace(-3, 0, 20)[:, None, None, None]
    signal = powers * np.stack([share, 1 - share], -1) / (1 + ratio)
    sinr = (np.sqrt(signal) @ gains) ** 2 / (1 + (ratio * signal) @ gains**2)
    problem = ct.Problem(gains[None, None], [2], snr, backhaul=limit)
    rate = float(ct.CompressedWMMSE(iterations=200)(problem).weighted_sum_rate)
    assert rate == pytest.approx(np.log2(1 + sinr.max()), rel=0.01)


def test_moving_bits_pays_at_low_backhaul():
    problem = ct.HexNetwork(cells=1).drop(0).problem(0, (100, 30))
    moved, equal = (kind(gap_db=4.3)(problem) for kind in (ct.CompressedWMMSE, EqualBits))
    assert moved.rates.sum() > 1.03 * equal.rates.sum()
    assert_feasible(problem, moved)


def test_the_default_and_the_greedy_start_pass_the_matched_filters_by_far():
    problem = ct.HexNetwork().drop(0).problem(0, (690, 107))
    default, greedy, matched = (
        ct.CompressedWMMSE(iterations=25, starts=starts)(problem).value
        for starts in (None, ["greedy"], ["matched"])
    )
    assert default > greedy > 1.2 * matched


def test_a_design_is_refused_on_less_backhaul_than_its_bits():
    problem = random_problem(0)
    solution = ct.CompressedWMMSE(iterations=3)(problem)
    close(ct.evaluate(problem.replace(backhaul=100), solution).backhaul_load, problem.backhaul)
    for scale in (False, True):
        with pytest.raises(ValueError, match=r"backhaul: the compressed signal of BS 0 .* solve"):
            ct.evaluate(problem.replace(backhaul=problem.backhaul / 100), solution, scale)


def test_unlimited_backhaul_is_plain_wmmse():
    problem = random_problem(1, backhaul=None)
    close(ct.CompressedWMMSE(starts=["matched"])(problem).rates, ct.WMMSE()(problem).rates, 1e-6)


@pytest.mark.parametrize("backhaul", [0, 1e-20, (0, 3, np.inf), (1e-6, 1e4, 2)])
@pytest.mark.parametrize("scale", [0, 1e-2, 1e4])
def test_extremes_stay_feasible_with_finite_gradients(backhaul, scale):
    problem = random_problem(2, backhaul=backhaul)
    channel = (problem.channel * scale * (torch.arange(6) != 1)).requires_grad_()
    solution = ct.CompressedWMMSE(iterations=30)(problem.replace(channel=channel))
    assert_feasible(problem, solution)
    assert torch.autograd.grad(solution.weighted_sum_rate, channel)[0].isfinite().all()
