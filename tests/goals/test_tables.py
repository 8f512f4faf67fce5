"""The tables of a crowd's goal, against that goal at each of their points."""

import numpy as np
import pytest
import torch

import cran_torch as ct
from cran_torch.schemes.search.arrays import TABLE_STEP
from cran_torch.schemes.search.tables import _tabulate
from tests.goals.cases import channel

USERS = 70
FUNCTIONS = {
    "smooth sum": lambda rates, power: rates.log1p().sum(-1) - power.sum(-1),
    "steep sum": lambda rates, power: -(rates + 1e-3).pow(-2).sum(-1) / power.sum(-1),
    "kinks": lambda rates, power: rates.clamp(max=1).sum(-1),
    "one jump": lambda rates, power: rates.sqrt().sum(-1) + (rates[..., 3] > 1),
    "no sum": lambda rates, power: rates.sum(-1).log(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_rates_table_holds_the_goal_as_that_rate_moves(name):
    function = FUNCTIONS[name]
    problem = ct.Problem(channel(0, 1, USERS, 1, 2), [1, 1], 1, goal=ct.Utility(function))
    metrics = 0.2 + channel(1, 1, USERS + 4).abs()
    with torch.no_grad():
        tables, unit = _tabulate(problem, metrics)
    rates, power = metrics[0, :USERS], metrics[0, USERS:-2]
    for user in (0, 3, USERS - 1):
        table, moved = tables[0, user], rates.repeat(64, 1)
        first = table[1, 0] / problem.nats
        moved[:, user] = torch.from_numpy(first * np.exp(TABLE_STEP * np.arange(64)))
        changes = function(moved.requires_grad_(), power) - function(rates, power)
        slopes = (torch.autograd.grad(changes.sum(), moved)[0] * moved)[:, user]
        expected = torch.stack([changes, slopes]).detach() / unit
        np.testing.assert_allclose(table[:, 1:], expected, rtol=1e-6, atol=1e-8)
