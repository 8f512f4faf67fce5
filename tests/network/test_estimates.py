import pickle

import numpy as np
import pytest
import torch

import cran_torch as ct
from cran_torch.config.fingerprint import describe, digest
from cran_torch.network.drop import adapted, knows_truth, true_problem
from tests.core.cases import close, gaussian

# An AP's antennas fade independently, so many antennas are many trials.
TRIALS = 4000
CROWDED = {"aps": 1, "users": 5, "pilots": 2, "area_m": 400}
HEX = {"cells": 1, "users_per_cell": 4}
ESTIMATED = [
    (ct.HexNetwork(**HEX, estimation_error=0.1), ct.HexNetwork(**HEX)),
    (ct.CellFreeNetwork(6, 2, 5, 2, area_m=300), ct.CellFreeNetwork(6, 2, 5, None, area_m=300)),
]


def test_the_error_is_that_of_the_best_linear_estimate_from_sent_pilots():
    drop = ct.CellFreeNetwork(**CROWDED).drop(0)
    rng, problem, trials = np.random.default_rng(0), drop.problem(), 40_000
    channel = 10 ** (drop.gain_db / 20) * gaussian(rng, 5, trials)
    sent = np.sqrt(0.1) * np.fft.fft(np.eye(2))[drop.user_pilots]
    heard = channel.T @ sent + np.sqrt(float(problem.noise[0])) * gaussian(rng, trials, 2)
    residuals = np.linalg.lstsq(heard, channel.T)[1] / trials
    assert problem.channel_error[:, 0].numpy() == pytest.approx(residuals, rel=0.02, abs=0)


@pytest.mark.parametrize(
    "network",
    [
        ct.CellFreeNetwork(**CROWDED, ap_antennas=TRIALS, user_antennas=2),
        ct.HexNetwork(1, 4, 0, (TRIALS, 1), fading_db=3, estimation_error=0.3),
    ],
)
def test_errors_have_the_stated_variance_and_are_orthogonal_to_the_estimates(network):
    drop = network.drop(0)
    problem = drop.problem(1)
    estimate = problem.channel.flatten(1).numpy()
    error = drop.true_problem(1).channel.flatten(1).numpy() - estimate
    assert error.var(-1) / problem.channel_error[:, 0].numpy() == pytest.approx(1, rel=0.05)
    users = len(error)
    assert abs(np.corrcoef(estimate, error)[:users, users:]).max() < 0.04


def test_the_hexagonal_error_is_a_share_of_the_mean_gain():
    drop = ct.HexNetwork(**HEX, fading_db=3, estimation_error=0.1).drop()
    close(10 * drop.problem().channel_error.log10(), drop.gain_db + 3 - 10)
    with pytest.raises(ValueError, match="for 10%"):
        ct.HexNetwork(estimation_error=10)


def test_users_on_one_pilot_have_parallel_estimates():
    drop = ct.CellFreeNetwork(aps=3, users=6, pilots=2).drop(0)
    beams = torch.nn.functional.normalize(drop.problem().channel.reshape(6, 3, 4), dim=-1, eps=0)
    cosines = torch.einsum("kla,ila->lki", beams, beams.conj()).abs().numpy()
    assert ((cosines > 1 - 1e-9) == (drop.user_pilots[:, None] == drop.user_pilots)).all()


@pytest.mark.parametrize(("estimated", "exact"), ESTIMATED)
def test_the_truth_is_the_channel_of_the_same_seed_with_no_error(estimated, exact):
    drop, plain = estimated.drop(3), exact.drop(3)
    assert torch.equal(drop.true_problem(2).channel, plain.problem(2).channel)
    assert torch.equal(plain.true_problem(2).channel, plain.problem(2).channel)
    assert torch.equal(drop.problem(2).channel, drop.problem(2).channel)
    assert drop.true_problem().channel_error is plain.problem().channel_error is None
    assert (knows_truth(drop), knows_truth(plain)) == (True, False)
    assert "estimated" in repr(drop)
    assert len(repr(plain).splitlines()) == 4


@pytest.mark.parametrize("network", [pair[0] for pair in ESTIMATED])
def test_the_promised_rate_is_a_lower_bound_on_the_true_mean(network):
    drop, rng = network.drop(0), np.random.default_rng(0)
    problem = drop.problem()
    solution = ct.WMMSE(iterations=10)(problem)
    beams, promised = solution.beamformers, solution.air_rates
    spread = np.repeat(problem.channel_error.sqrt().numpy(), problem.antennas, -1)[:, None]
    truths = problem.channel.numpy() + spread * gaussian(rng, TRIALS, *problem.channel.shape)
    true = ct.evaluate(problem.replace(channel=truths, channel_error=None), beams).air_rates
    mean = true.mean(0)
    assert (promised <= mean + 3 * true.std(0) / TRIALS**0.5 + 1e-9).all()
    # It is the estimate's rate when all that the error lets through counts as noise.
    heard = np.einsum("tknm,im->tkni", truths - problem.channel.numpy(), beams.numpy())
    noise = problem.noise.numpy() + (abs(heard) ** 2).sum(-1).mean((0, 2))
    assert ct.air_rates(problem.channel, beams, noise) == pytest.approx(promised, abs=0.05)


def test_an_adapted_drop_keeps_the_truth_and_has_its_own_fingerprint():
    drop = ESTIMATED[0][0].drop(0)
    assert adapted(drop) is drop
    naive = pickle.loads(pickle.dumps(adapted(drop, streams=2, ignore_error=True)))
    problem, truth = naive.problem(1), true_problem(naive, 1)
    assert (problem.channel_error, problem.streams, truth.streams) == (None, 2, 2)
    assert torch.equal(problem.channel, drop.problem(1).channel)
    assert torch.equal(truth.channel, drop.true_problem(1).channel)
    assert np.array_equal(naive.gain_db, drop.gain_db)
    assert len({digest(describe(x, {})) for x in (drop, naive, adapted(drop, 2))}) == 3
    assert not knows_truth(adapted(ESTIMATED[0][1].drop(0), 2))


@pytest.mark.parametrize("network", [*ESTIMATED[0], *ESTIMATED[1]])
def test_several_slots_give_a_batch(network):
    drop = network.drop(0)
    for draw in (drop.problem, drop.true_problem):
        expected = ct.Problem.stack([draw(slot, 50) for slot in (2, 3, 4)])
        for slots in (range(2, 5), [2, 3, 4], torch.arange(2, 5)):
            for name, value in vars(draw(slots, 50)).items():
                other = getattr(expected, name)
                assert torch.equal(value, other) if torch.is_tensor(value) else value == other
    for slots, message in ((range(0), "several"), ([1, -1], "at least 0"), (range(10**9), "GiB")):
        with pytest.raises(ValueError, match=message):
            drop.problem(slots)
