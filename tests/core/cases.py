"""Problems and schemes that the tests share."""

import numpy as np
import torch

import cran_torch as ct

SOLVERS = ["dual", "dual-torch", "cvxpylayers"]
#: Every iterative scheme. Each shared test runs them all.
SCHEMES = {
    "baseline": ct.WMMSE,
    "dynamic": ct.DynamicWMMSE,
    "static": lambda **options: ct.StaticWMMSE(ct.Strongest(8), **options),
    "unrolled": lambda **options: ct.UnrolledWMMSE(exponent=1.2, overshoot=0.1, **options),
    "compressed": ct.CompressedWMMSE,
    "priced": ct.PricedWMMSE,
    "priced-static": lambda **options: ct.PricedWMMSE(ct.Strongest(8), static=True, **options),
    "neural": ct.NeuralWMMSE,
}


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def random_problem(seed, users=4, receive=2, antennas=(3, 1, 2), batch=(), **changes):
    rng, stations = np.random.default_rng(seed), len(antennas)
    gains = np.repeat(10 ** rng.uniform(-0.5, 0.5, (*batch, users, 1, stations)), antennas, -1)
    arguments = {
        "channel": gains * gaussian(rng, *batch, users, receive, sum(antennas)),
        "antennas": antennas,
        "power": rng.uniform(1, 4, (*batch, stations)),
        "noise": rng.uniform(0.5, 2, (*batch, users)),
        "backhaul": rng.uniform(2, 7, (*batch, stations)),
        "weights": rng.uniform(0.5, 2, (*batch, users)),
    }
    return ct.Problem(**(arguments | changes))


def close(actual, expected, tolerance=1e-7):
    actual = actual.detach() if isinstance(actual, torch.Tensor) else actual
    expected = expected.detach() if isinstance(expected, torch.Tensor) else expected
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def assert_feasible(problem, solution):
    """Check every limit, from the beamformers, the noise and the shares alone."""
    owners = np.repeat(np.arange(len(problem.antennas)), problem.antennas)
    by_station, wide = np.eye(len(problem.antennas))[owners], problem.subcarriers > 1
    band = (*solution.value.shape, problem.subcarriers)
    users, _, transmit = problem.channel.shape[-3:]

    def by_subcarrier(values, *tail):
        return values.detach().numpy().reshape(*band, *tail)

    beams = by_subcarrier(solution.beamformers, users, -1, transmit).astype(complex)
    clusters = by_subcarrier(solution.clusters, users, -1)
    rates = by_subcarrier(solution.subcarrier_rates if wide else solution.rates, users, 1)
    noise = by_subcarrier(solution.subcarrier_noise if wide else solution.quantisation_noise, -1)
    signal = (abs(beams) ** 2).sum((-3, -2))
    # A link carries its user's data, unless its BS is sent a quantised signal.
    carried = by_subcarrier(solution.shares, users, -1) > 0
    assert (carried | ~clusters | (noise @ by_station > 0)[..., None, :]).all()
    bits = np.log1p(signal / np.where(noise > 0, noise, np.inf)) @ by_station / np.log(2)
    load = ((carried * rates).sum(-2) + bits).mean(-2)
    power = ((signal + noise) @ by_station).mean(-2)
    assert np.isfinite(beams).all()
    assert (abs(beams).sum(-2)[~clusters[..., owners]] == 0).all()
    assert (power <= problem.power.detach().numpy() * (1 + 1e-6)).all()
    assert (load <= problem.backhaul.detach().numpy() * (1 + 1e-6)).all()
    assert (rates >= 0).all()
    assert (solution.rates <= solution.air_rates).all()
