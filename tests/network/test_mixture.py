import numpy as np
import pytest
import torch

import cran_torch as ct

SMALL = {"paper": 0, "cell_free": 0, "hexagonal": 0}


def test_drops_repeat_and_differ_in_every_way():
    drops = [ct.Mixture(paper=0.1, two_streams=0.5, estimated=0.3).drop(seed) for seed in range(30)]
    problems = [drop.problem() for drop in drops]
    assert len({problem.channel.shape for problem in problems}) > 20
    for trait in (
        lambda p: p.streams > 1,
        lambda p: p.channel_error is None,
        lambda p: bool(p.backhaul.isinf().all()),
        lambda p: bool((p.weights == 1).all()),
        lambda p: len(p.antennas) == 1,
    ):
        assert set(map(trait, problems)) == {False, True}
    for drop, problem in zip(drops, problems, strict=True):
        assert (drop.true_problem() is None) == (problem.channel_error is None)
    again, first = (ct.Mixture().drop(3).problem(2) for _ in range(2))
    assert torch.equal(again.channel, first.channel)
    assert torch.equal(again.weights, first.weights)


def test_given_limits_cap_a_drops_own_and_given_weights_replace_them():
    drop = ct.Mixture(**SMALL, backhaul=(5, 5), unlimited=0, fair=1).drop(0)
    own = drop.problem()
    assert own.weights.std() > 0
    assert torch.equal(drop.problem(0, 1e6).backhaul, own.backhaul)
    assert drop.problem(0, 20).backhaul.item() == pytest.approx(2)
    assert (drop.problem(0, None, np.ones(len(own.weights))).weights == 1).all()


def test_few_users_and_lopsided_limits():
    few = ct.Mixture(**SMALL, one_bs=0, few_users=1, estimated=0.5)
    assert all(len(few.drop(seed).problem().weights) <= 8 for seed in range(10))
    limits = torch.stack(
        [ct.Mixture(1, 0, 0, 0, lopsided=1).drop(x).problem().backhaul for x in range(6)]
    )
    macro = torch.tensor(ct.HexNetwork().tiers) == 0
    assert limits[:, macro].isinf().all()
    assert set((limits[:, ~macro] == 0).all(-1).tolist()) == {False, True}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (SMALL | {"one_bs": 0}, "at least one above 0"),
        ({"fair": 1.5}, "fair: expected a share"),
        ({"snr_db": 3}, "snr_db: expected a pair"),
        ({"backhaul": (9, 1)}, "backhaul: expected the least first"),
        ({"error": (0, 0.1)}, "error: expected"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        ct.Mixture(**settings)
