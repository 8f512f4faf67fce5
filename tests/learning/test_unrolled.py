import numpy as np
import pytest
import torch

import cran_torch as ct

NETWORK = ct.HexNetwork(cells=1, users_per_cell=8)
PROBLEM = NETWORK.drop(1).problem(0, (245, 70))
TUNED = {"exponent": 1.4, "backhaul_scale_db": 0.5, "overshoot": 0.4, "link_threshold_db": -50}


@pytest.mark.parametrize("network", [NETWORK, ct.HexNetwork()], ids=["one cell", "Table I"])
@pytest.mark.parametrize("threshold", [-73, None])
def test_it_starts_as_algorithm_1_to_the_last_bit(network, threshold):
    problem = network.drop(0).problem(0, (245, 70))
    settings = {"iterations": 15, "link_threshold_db": threshold}
    paper, ours = (kind(**settings)(problem) for kind in (ct.DynamicWMMSE, ct.UnrolledWMMSE))
    assert torch.equal(ours.beamformers, paper.beamformers)
    assert torch.equal(ours.rates, paper.rates)


def test_beta_follows_its_formula():
    scheme = ct.UnrolledWMMSE(iterations=2, tau_db=-40, exponent=[1, 1.7], backhaul_scale_db=[0, 3])
    state = scheme.step(scheme.init(PROBLEM))
    q = state.link_power.numpy() + 1e-4
    expected = (q.max(-1, keepdims=True) / q) ** 0.7 / q / 10**0.3
    np.testing.assert_allclose(scheme.beta(state), expected, rtol=1e-12)


def test_a_backhaul_scale_gives_the_beams_of_scaled_limits():
    scaled = ct.UnrolledWMMSE(iterations=6, backhaul_scale_db=2)(PROBLEM)
    wider = ct.DynamicWMMSE(iterations=6)(PROBLEM.replace(backhaul=PROBLEM.backhaul * 10**0.2))
    torch.testing.assert_close(scaled.beamformers, wider.beamformers, rtol=0, atol=1e-7)
    assert scaled.weighted_sum_rate < wider.weighted_sum_rate


def test_overshoot_carries_the_change_of_power_further():
    def powers(overshoot):
        scheme = ct.UnrolledWMMSE(overshoot=overshoot)
        start = scheme.init(PROBLEM)
        return start.link_power.numpy(), scheme.step(start).link_power.numpy()

    (before, solved), (_, past) = powers(0), powers(0.5)
    expected = solved * np.clip(solved / before, 1e-3, 1e3) ** 0.5
    stations = ct.UnrolledWMMSE().init(PROBLEM).instance.pattern.stations.numpy()
    for station, budget in enumerate(PROBLEM.power / PROBLEM.power.max()):
        own = stations == station
        expected[own] *= min(1, budget.item() / expected[own].sum())
    np.testing.assert_allclose(past, expected, rtol=1e-8)


def test_each_threshold_acts_after_its_own_iteration():
    scheme = ct.UnrolledWMMSE(iterations=3, link_threshold_db=[-300, 0, -300], min_rate=None)
    first = scheme.step(scheme.init(PROBLEM))
    assert first.links.all()
    assert scheme.step(first).links.sum(-1).max() == 1


@pytest.mark.parametrize("name", ["tau_db", *TUNED])
def test_gradients_match_finite_differences(name):
    settings = {key: [value] * 3 for key, value in (TUNED | {"tau_db": -45}).items()}
    scheme = ct.UnrolledWMMSE(iterations=3, tolerance=0, **settings).requires_grad_()
    parameter = scheme.get_parameter(name)
    scheme(PROBLEM).weighted_sum_rate.backward()
    differences = []
    # Links are soft only while a gradient is taken, so the differences take one too.
    for shift in 1e-5 * torch.eye(3, dtype=torch.float64):
        parameter.data += shift
        above = scheme(PROBLEM).weighted_sum_rate
        parameter.data -= 2 * shift
        differences.append((above - scheme(PROBLEM).weighted_sum_rate).detach() / 2e-5)
        parameter.data += shift
    assert parameter.grad.abs().max() > 1e-4
    torch.testing.assert_close(parameter.grad, torch.stack(differences), rtol=1e-3, atol=1e-5)


def test_thresholds_are_soft_only_while_they_learn():
    scheme = ct.UnrolledWMMSE(iterations=4, **TUNED)
    hard = scheme(PROBLEM).rates
    assert not torch.equal(scheme.requires_grad_()(PROBLEM).rates, hard)
    assert torch.equal(scheme.eval()(PROBLEM).rates, hard)


@pytest.mark.parametrize(
    "settings",
    [
        TUNED,
        *({"exponent": value} for value in (-10, 10)),
        *({"overshoot": value} for value in (-10, 10)),
        *({"backhaul_scale_db": value} for value in (-100, 100)),
        {"exponent": 10, "tau_db": -300},
    ],
    ids=str,
)
def test_every_limit_holds(settings):
    solution = ct.UnrolledWMMSE(iterations=8, **settings)(PROBLEM)
    assert (solution.power <= PROBLEM.power * (1 + 1e-8)).all()
    assert ((solution.clusters * solution.rates[:, None]).sum(0) <= PROBLEM.backhaul + 1e-8).all()
    air = ct.air_rates(PROBLEM.channel, solution.beamformers, PROBLEM.noise)
    torch.testing.assert_close(solution.air_rates, air)


@pytest.mark.parametrize("name", TUNED)
@pytest.mark.parametrize("value", [[1, 1], float("nan"), 1e4], ids=str)
def test_a_bad_schedule_is_refused(name, value):
    with pytest.raises(ValueError, match=f"{name}: expected"):
        ct.UnrolledWMMSE(iterations=3, **{name: value})
