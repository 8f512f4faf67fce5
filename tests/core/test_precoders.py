"""The linear precoders against NumPy loops, and the starts that come from them."""

import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import assert_feasible, close, gaussian, random_problem

PRECODERS = [ct.MRT, ct.ZF, ct.RZF, ct.GreedyZF]
ALL_STARTS = ["matched", "rzf", "greedy", "random"]
CLUSTERS = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1], [1, 1, 1]], bool)


def by_hand(kind, problem, clusters, served=None):
    channel = problem.channel.numpy() / problem.noise.sqrt().numpy()[:, None, None]
    masks, power = np.repeat(clusters, problem.antennas, -1), problem.power.numpy()
    tops = [np.linalg.svd(h[:, mask])[0][:, 0] for h, mask in zip(channel, masks, strict=True)]
    rows = np.array([top.conj() @ h for top, h in zip(tops, channel, strict=True)])
    if kind is ct.GreedyZF:
        order, left = [], rows * masks
        while len(order) < min(rows.shape):
            worth = problem.weights.numpy() * np.log1p(power.max() * (abs(left) ** 2).sum(-1))
            order.append(int(worth.argmax()))
            unit = left[order[-1]] / np.linalg.norm(left[order[-1]])
            left = left - np.outer(left @ unit.conj(), unit)
        options = [by_hand(ct.ZF, problem, clusters, order[: n + 1]) for n in range(len(order))]
        rates = [ct.air_rates(problem.channel, w, problem.noise) for w in options]
        return options[np.argmax([problem.weights @ rate for rate in rates])]
    served, beams = served or range(len(rows)), np.zeros(masks.shape, complex)
    for place, k in enumerate(served):
        local, own = rows[served][:, masks[k]], rows[k, masks[k]].conj()
        loaded = local.conj().T @ local + len(served) / power.sum() * np.eye(len(own))
        rules = {ct.MRT: own, ct.ZF: np.linalg.pinv(local)[:, place]}
        beam = rules.get(kind, np.linalg.solve(loaded, own))
        beams[k, masks[k]] = beam / np.linalg.norm(beam)
    used = np.add.reduceat((abs(beams) ** 2).sum(0), np.cumsum([0, *problem.antennas[:-1]]))
    return beams / np.sqrt((used / power).max())


@pytest.mark.parametrize("kind", PRECODERS)
@pytest.mark.parametrize("clusters", [CLUSTERS, np.ones((4, 3), bool), np.ones((9, 3), bool)])
@pytest.mark.parametrize("receive", [1, 3])
def test_against_numpy(kind, clusters, receive):
    batch = random_problem(0, len(clusters), receive, batch=(3,), backhaul=None)
    solution = kind(ct.Fixed(clusters))(batch)
    assert_feasible(batch, solution)
    for b in range(3):
        fields = {
            name: getattr(batch, name)[b] for name in ("channel", "power", "noise", "weights")
        }
        expected = by_hand(kind, ct.Problem(antennas=batch.antennas, **fields), clusters)
        # Each beam's phase is free.
        phase = np.exp(1j * np.angle((expected.conj() * solution.beamformers[b].numpy()).sum(-1)))
        close(solution.beamformers[b], expected * phase[:, None])


def test_zero_forcing_nulls_through_a_bs_that_the_user_cannot_hear():
    channel = torch.tensor([[[1.0, 0]], [[2, 1]]], dtype=torch.complex128)
    heard = channel[:, 0] @ ct.ZF()(ct.Problem(channel, [1, 1], 1.0)).beamformers.T
    close(heard, heard.diag().diag())
    assert heard.diag().abs().min() > 0.3


@pytest.mark.parametrize("kind", PRECODERS)
@pytest.mark.parametrize(("clustering", "antennas"), [(None, (9, 2)), (ct.Strongest(1), (3, 3))])
def test_gradients(kind, clustering, antennas):
    problem = random_problem(1, users=2, antennas=antennas)

    def outputs(channel, power):
        solution = kind(clustering)(problem.replace(channel=channel, power=power))
        return solution.weighted_sum_rate, solution.beamformers

    inputs = [x.clone().requires_grad_() for x in (problem.channel, problem.power)]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


@pytest.mark.parametrize("kind", PRECODERS)
@pytest.mark.parametrize("clustering", [None, ct.Strongest(2)])
@pytest.mark.parametrize(
    "changes",
    [
        {"channel": np.zeros((4, 2, 6))},
        {"channel": np.ones((4, 2, 6))},
        {"channel": torch.ones(4, 2, 6, dtype=torch.complex64).cumsum(0) ** 1j, "noise": 1e-10},
        {"power": [0, 1, 2], "weights": [1, 0, 1, 1], "backhaul": [3, 0, 2]},
        {"power": 0},
        {"noise": 1e8, "streams": 3, "channel_error": 0.1},
    ],
)
def test_hard_inputs_stay_feasible(kind, clustering, changes):
    problem = random_problem(0, **changes)
    solution = kind(clustering)(problem)
    assert_feasible(problem, solution)
    assert solution.beamformers.dtype == problem.channel.dtype
    assert (solution.air_rates.sum() > 0) == (problem.channel.any() and problem.power.any())


@pytest.mark.parametrize(("users", "antennas", "snr_db"), [(8, 8, 60), (100, 4, 20), (4, 32, -10)])
def test_all_starts_never_lose_to_a_precoder(users, antennas, snr_db):
    channel = gaussian(np.random.default_rng(0), 5, users, 1, antennas)
    problem = ct.Problem(channel, [antennas], 10 ** (snr_db / 10))
    best = torch.stack([kind()(problem).weighted_sum_rate for kind in PRECODERS]).amax(0)
    assert (ct.WMMSE(starts=ALL_STARTS)(problem).weighted_sum_rate >= 0.999 * best).all()


@pytest.mark.parametrize("kind", [ct.WMMSE, ct.DynamicWMMSE])
def test_each_sample_keeps_its_best_start_and_that_history(kind):
    problem = random_problem(2, users=6, batch=(2, 4), noise=0.01, backhaul=12)
    names = ALL_STARTS[:3]
    runs = [kind(starts=[name], tolerance=1e-3)(problem) for name in names]
    value, winner = torch.stack([run.weighted_sum_rate for run in runs]).max(0)
    assert len(winner.unique()) > 1
    solution = kind(starts=names, tolerance=1e-3, history=True)(problem)
    close(solution.weighted_sum_rate, value)
    close(solution.history.weighted_sum_rate[..., -1], value)
    close(ct.evaluate(problem, solution.beamformers).weighted_sum_rate, value)
    assert torch.equal(runs[0].beamformers, kind(tolerance=1e-3)(problem).beamformers)


def test_random_starts_differ_and_a_given_one_joins_them():
    problem = random_problem(0, users=6, batch=(12,), noise=0.01, backhaul=None)
    one, three = (ct.WMMSE(starts=["random"] * n, iterations=3) for n in (1, 3))
    gain = three(problem).weighted_sum_rate - one(problem).weighted_sum_rate
    assert gain.min() >= 0
    assert gain.max() > 0.5
    good = ct.WMMSE()(problem)
    assert (one(problem, good.beamformers).weighted_sum_rate >= good.weighted_sum_rate - 1e-6).all()


@pytest.mark.parametrize("starts", [[], ["zf"], 3, [np.ones((4, 6))]])
def test_bad_starts(starts):
    with pytest.raises(ValueError, match="starts: expected a list of names from matched, rzf"):
        ct.WMMSE(starts=starts)
