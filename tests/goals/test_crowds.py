"""Hundreds of users on a few antennas, whose K × K gains are never formed."""

import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import close
from tests.goals.cases import channel

USERS = 420


def spread(seed, receive, antennas):
    """Channels whose gains differ by tens of dB."""
    return channel(seed, USERS, receive, antennas) * (2 * channel(seed + 1, USERS, 1, 1).real).exp()


def test_least_power_is_that_of_the_uplinks_fixed_point():
    h, rate = spread(0, 1, 4), 0.008
    rows, sinr, uplink = h[:, 0].numpy(), 2**rate - 1, np.zeros(USERS)
    for _ in range(200):
        inverse = np.linalg.inv(np.eye(4) + (rows.conj().T * uplink) @ rows)
        uplink = sinr / (1 + sinr) / np.einsum("km,mn,kn->k", rows, inverse, rows.conj()).real
    solution = ct.solve(ct.Problem(h, [2, 2], 1e6, goal=ct.LeastPower(), guarantees=rate))
    assert solution.feasible
    assert solution.value.item() == pytest.approx(uplink.sum(), rel=1e-6)


@pytest.mark.parametrize("snr", [1e-2, 1e6])
@pytest.mark.parametrize("limit", ["budgets", "antennas", "cap", "null", "error"])
def test_max_min_meets_its_bound_with_equal_rates(limit, snr):
    protected = channel(5, 1, 6)
    more = {
        "budgets": {},
        "antennas": {"constraints": [ct.AntennaPower(0.4 * snr)]},
        "cap": {"constraints": [ct.InterferenceCap(protected, 0.1 * snr)]},
        "null": {"constraints": [ct.InterferenceCap(protected, 0)]},
        "error": {"channel_error": 1e-3},
    }[limit]
    solution = ct.solve(ct.Problem(spread(2, 1, 6), [2, 2, 2], snr, goal=ct.MaxMin(), **more))
    assert solution.converged
    close(solution.rates / solution.bound, torch.ones(USERS), 1e-5)


@pytest.mark.parametrize("streams", [1, 2])
def test_scores_are_the_rates_formula_where_users_are_nulled_at_a_high_snr(streams):
    h, beams = 1e4 * spread(3, 2, 6), channel(4, USERS, streams, 6)
    beams[1:] -= beams[1:] @ (torch.linalg.pinv(h[0]) @ h[0]).T
    heard = torch.einsum("knm,jsm->kjns", h, beams)
    each = heard @ heard.mH
    rest = (each * ~torch.eye(USERS, dtype=bool)[..., None, None]).sum(1) + torch.eye(2)
    whole = rest + each.diagonal().movedim(-1, 0)
    expected = (whole.slogdet()[1] - rest.slogdet()[1]) / np.log(2)
    problem = ct.Problem(h, [6], 1e5, streams=streams)
    close(ct.evaluate(problem, beams.squeeze(1)).air_rates, expected, 1e-7)


def test_a_crowd_on_subcarriers_leaves_its_batch_mates_as_they_are_alone():
    users, h = 70, channel(6, 2, 2, 70, 1, 6)
    wanted = 0.02 * (torch.arange(users) < torch.tensor([[users], [2]]))

    def value(part):
        more = {"backhaul": 3, "subcarriers": 2, "guarantees": wanted[part]}
        return ct.solve(ct.Problem(h[part], [2, 2, 2], 10, **more)).value

    close(value(slice(None)), torch.stack([value(0), value(1)]), 1e-9)


MILD_GOALS = {
    "Utility": ct.Utility(lambda rates, power: rates.log1p().sum(-1)),
    "AlphaFair(0.1)": ct.AlphaFair(0.1),
    "AlphaFair(0.3)": ct.AlphaFair(0.3),
}


@pytest.mark.parametrize("backhaul", [None, (690, 107)])
@pytest.mark.parametrize("name", MILD_GOALS)
def test_a_goal_that_may_favour_a_few_beats_the_sum_rates_design(name, backhaul):
    problem = ct.HexNetwork(cells=1, users_per_cell=250).drop(0).problem(0, backhaul)
    mild = problem.replace(goal=MILD_GOALS[name])
    assert ct.solve(mild).value >= ct.evaluate(mild, ct.solve(problem)).value


def test_energy_efficiency_on_free_links_beats_the_sum_rates_design_at_less_power():
    problem = ct.HexNetwork().drop(0).problem(0)
    efficient = problem.replace(goal=ct.EnergyEfficiency(0.5, active=2, fixed=20))
    beams = ct.solve(problem).beamformers
    rivals = [ct.evaluate(efficient, scale * beams).value for scale in (0.1, 0.3, 1)]
    assert ct.solve(efficient).value >= max(rivals)


def test_max_min_on_free_subcarriers_beats_the_design_for_nearly_equal_rates():
    drop = ct.HexNetwork().drop(104)
    problem = drop.problem(0).replace(channel=drop.problem(range(3)).channel, subcarriers=3)
    rival = ct.solve(problem.replace(goal=ct.AlphaFair(5)))
    problem = problem.replace(goal=ct.MaxMin())
    assert ct.solve(problem).value >= ct.evaluate(problem, rival).value


def test_the_slope_in_power_holds_where_the_search_stops_at_its_limit_on_work():
    h = channel(1, 2, 2, 70, 2, 6)[0]

    def solved(power):
        return ct.solve(ct.Problem(h, [2, 2, 2], power, goal=ct.MaxMin(), subcarriers=2))

    solution = solved(power := torch.tensor(10.0, dtype=torch.float64, requires_grad=True))
    expected = (solved(12).value - solved(8).value).item() / 4
    assert not solution.converged
    assert torch.autograd.grad(solution.value, power)[0].item() == pytest.approx(expected, rel=0.3)
    assert solution.prices.power.sum().item() == pytest.approx(expected, rel=0.3)


def test_an_own_efficiency_on_free_subcarriers_is_near_the_built_in_goals():
    drop = ct.HexNetwork().drop(104)
    problem = drop.problem(0).replace(channel=drop.problem(range(3)).channel, subcarriers=3)
    own = ct.Utility(lambda rates, power: rates.sum(-1) / (power.sum(-1) + 10))
    built_in = ct.solve(problem.replace(goal=ct.EnergyEfficiency(1, fixed=10)))
    assert ct.solve(problem.replace(goal=own)).value >= 0.95 * built_in.value
