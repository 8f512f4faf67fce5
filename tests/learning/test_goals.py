"""Training for a goal, under guarantees, for a user's function, and on subcarriers."""

import math
from dataclasses import replace

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import cran_torch as ct
from cran_torch.learning import Drops, Learner, train
from tests.learning.helpers import NETWORK, QUIET, SMALL, drops, learner, summary, trained


class Link:
    """One user and one antenna, with a gain of 1 and a budget of 20."""

    bandwidth_mhz = 1.0

    def problem(self, slot=0, backhaul_mbps=None, weights=None):
        return ct.Problem([[[1.0]]], [1], 20.0, weights=weights)


class Level(nn.Module):
    """Sends the power that it has learned, and knows nothing of goals."""

    def __init__(self, power_db: float = 0.0):
        super().__init__()
        self.power_db = nn.Parameter(torch.tensor(power_db, dtype=torch.float64))

    def forward(self, problem):
        return ct.evaluate(problem, 10 ** (self.power_db.reshape(1, 1) / 20), scale=True)


def learned_power(folder, start_db, objective=(), **wanted):
    module = Learner(Level(start_db), None, *objective, half_life=12, test_slots=1)
    data = Drops(Link(), batch_size=1, steps_per_epoch=70, test_drops=1, **wanted)
    found = train(module, data, folder, max_epochs=1, **QUIET)
    return 10 ** (module.scheme.power_db.item() / 10), found


def test_it_learns_the_most_efficient_power(tmp_path):
    # log(1 + p) / (1 + p) is highest at p = e − 1.
    power, found = learned_power(tmp_path, 5.0, goal=ct.EnergyEfficiency(fixed=1))
    assert power == pytest.approx(math.e - 1, rel=0.03)
    value = found["test"]["learned"]["goal_value"]["mean"]
    assert value == pytest.approx(1 / math.log(2) / math.e, rel=1e-3)


@pytest.mark.parametrize("start_db", [3.0, 7.0])
def test_guarantees_hold_the_least_power_up(tmp_path, start_db):
    power, found = learned_power(tmp_path, start_db, goal="LeastPower", guarantee_mbps=2)
    assert power == pytest.approx(3, rel=0.1)
    assert found["test_objective"]["learned"] > found["test_objective"]["untrained"]


def test_it_learns_for_a_users_function(tmp_path):
    def profit(problem, solution):
        return solution.rates.sum() - solution.power.sum() / (4 * math.log(2))

    power, found = learned_power(tmp_path, 2.0, [profit])
    assert power == pytest.approx(3, rel=0.03)
    best = 2 - 0.75 / math.log(2)
    assert found["test"]["learned"]["own_objective"]["mean"] == pytest.approx(best, rel=1e-3)


def test_an_objective_that_would_ignore_the_goal_is_refused(tmp_path):
    with pytest.raises(ValueError, match="sum_rate would ignore the goal MaxMin"):
        trained(tmp_path, learner(None, None, "sum_rate"), drops(goal="MaxMin"))


def test_the_command_logs_the_goal_and_resumes_only_for_it(cran):
    wanted = "--goal AlphaFair --guarantee_mbps 900 --test_drops 1 --validation_drops 1"
    line = f"{SMALL} {wanted} --trainer.logger true --batch_size 1 --out o"
    assert cran(line, 3).count("guarantees: not met") == 1
    events = EventAccumulator("o/tensorboard").Reload()
    logged = events.Scalars("test/goal_value")[-1].value
    assert logged == pytest.approx(summary("o")["test"]["learned"]["goal_value"]["mean"])
    assert {"0_objective/goal_value", "0_objective/feasible_share"} <= {*events.Tags()["scalars"]}

    again = "train --config o/config.yaml --resume o/last.ckpt --out o --trainer.logger false"
    assert "goal: the checkpoint was trained with" in cran(f"{again} --goal.alpha 2", 1)
    cran(f"{again} --trainer.max_steps 3", 3)
    assert summary("o")["steps"] == 3


def test_training_runs_and_draws_on_ageing_subcarriers(tmp_path):
    network = replace(NETWORK, subcarriers=2, speed_kmh=3, age_slots=1, angular_spread_deg=15)
    module = learner(None, "gap_db", "log_sum_rate", validation_slots=1)
    data = drops(network, steps_per_epoch=1, validation_drops=1, batch_size=1)
    found = train(module, data, tmp_path, max_epochs=1, enable_progress_bar=False)
    assert (found["skipped_steps"], found["without_gradient"]) == (0, [])
    images = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()["images"]
    assert {"pictures/cluster_map", "pictures/link_powers"} <= {*images}
