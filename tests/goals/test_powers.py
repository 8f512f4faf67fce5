"""The exact step on the powers, against closed forms, SLSQP and finite differences."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import cran_torch as ct
from cran_torch.goals.powers import with_best_powers
from cran_torch.model.problem import flattened
from cran_torch.model.score import air_rates_of, design_of, score
from tests.core.cases import close
from tests.goals.cases import GOALS, channel, check_slopes, double


def powered(problem, beams, distortion=0):
    design = design_of(problem, torch.as_tensor(beams), problem.batch_shape)
    design = replace(design, noise=distortion * design.beams.abs().square().sum((2, 3)))
    flat = flattened(problem)
    design = with_best_powers(flat, design)
    return score(flat, design), design


def test_orthogonal_users_get_equal_rates():
    problem = ct.Problem(np.diag([1, 0.1**0.5])[:, None], [2], 20, goal=ct.MaxMin())
    close(powered(problem, np.eye(2))[0].rates, [[math.log2(31 / 11)] * 2], 1e-6)


def test_subcarriers_are_water_filled():
    gains = np.array([0.8, 1, 1.2, 9]).reshape(4, 1, 1, 1) ** -0.5
    problem = ct.Problem(gains, [1], 1 / 4, goal=ct.MaxMin(), subcarriers=4)
    solution = powered(problem, np.ones((4, 1, 1)))[0]
    close(solution.beamformers.abs().flatten() ** 2, [8 / 15, 5 / 15, 2 / 15, 0], 1e-6)
    assert solution.clusters.flatten().tolist() == [True, True, True, False]


def test_a_sample_that_cannot_be_served_gets_its_largest_share_and_spoils_no_other():
    wanted = [[1, 2], [4, 8], [0, 0]]
    problem = ct.Problem(np.eye(2)[:, None], [2], 18, goal=ct.LeastPower(), guarantees=wanted)
    solution = powered(problem, np.eye(2))[0]
    assert solution.feasible.tolist() == [True, False, True]
    close(solution.value, [4, 18, 0], 1e-5)
    close(solution.rates[1], [2, 4], 1e-5)


@pytest.mark.parametrize("name", GOALS)
def test_no_nearby_powers_do_better_with_everything_at_once(name):
    problem = ct.Problem(
        channel(0, 2, 2, 2, 4),
        [2, 2],
        [4, 2],
        backhaul=[3.5, 4],
        channel_error=0.02,
        streams=2,
        subcarriers=2,
        goal=GOALS[name],
        guarantees=[1.2, 0.2],
        constraints=[ct.AntennaPower(1.2), ct.InterferenceCap(channel(1, 1, 4), 1.5)],
    )
    solution, design = powered(problem, problem.channel.conj(), distortion=0.05)
    assert solution.feasible
    flat, unit = flattened(problem), torch.nn.functional.normalize(problem.channel.conj(), dim=-1)

    def figures(x):
        beams = unit[None] * double(x).abs().sqrt().view(1, 2, 2, 2, 1)
        other = replace(design, beams=beams, noise=0.05 * beams.abs().square().sum((2, 3)))
        rates, power = air_rates_of(flat, other).mean(1), other.power((2, 2)).mean(1)
        load = rates.sum(-1, keepdim=True).expand(1, 2)
        room = [flat.power - power, flat.backhaul - load, rates - flat.guarantees]
        room += [c.bounds() - c.usage(beams.flatten(2, 3), other.noise) for c in flat.constraints]
        return flat.goal.value(flat, rates, power, load).item(), torch.cat(room, -1)[0].numpy()

    start, sign = design.beams.abs().square().sum(-1).flatten().numpy(), problem.goal.sign
    assert figures(start)[1].min() > -1e-7
    limits = {"type": "ineq", "fun": lambda x: figures(x)[1]}
    best = minimize(
        lambda x: -sign * figures(x)[0], 0.9 * start, bounds=[(0, 9)] * 8, constraints=limits
    )
    assert best.success
    assert sign * solution.value.item() >= -best.fun - 1e-5


@pytest.mark.parametrize(
    ("name", "count", "most"),
    [("SumRate", 1, 0.9), ("MaxMin", 2, 0.9), ("LeastPower", 1, 0.9), ("AlphaFair", 1, 9.0)],
)
def test_gradients_match_finite_differences(name, count, most):
    def total(gains, beams, power, wanted, error):
        problem = ct.Problem(
            gains.squeeze(0),
            [2, 1],
            power,
            channel_error=error,
            subcarriers=count,
            goal=GOALS[name],
            guarantees=wanted,
        )
        solution = powered(problem, beams.squeeze(0))[0]
        return solution.value[0] + solution.rates[0, 0] + solution.power[0, 1]

    gains = channel(2, count, 3, 2, 3)
    check_slopes(
        total, gains, gains[:, :, 0].conj(), *map(double, ([4, 2], [0.3, most, 0.3], 0.02))
    )
