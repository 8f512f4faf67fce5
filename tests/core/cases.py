"""Problems and schemes that the tests share."""

import numpy as np
import torch

import cran_torch as ct

SOLVERS = ["dual", "dual-torch", "cvxpylayers"]
SCHEMES = {
    "baseline": lambda **options: ct.WMMSE(**options),
    "dynamic": lambda **options: ct.DynamicWMMSE(**options),
    "static": lambda **options: ct.StaticWMMSE(ct.Strongest(8), **options),
}
PRICED = {
    "priced": lambda **options: ct.PricedWMMSE(**options),
    "priced-static": lambda **options: ct.PricedWMMSE(ct.Strongest(8), static=True, **options),
}
SCHEMES |= PRICED | {"neural": lambda **options: ct.NeuralWMMSE(**options)}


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
    """Check every limit, from the beamformers and clusters alone."""
    owners = np.repeat(np.arange(len(problem.antennas)), problem.antennas)
    beams = solution.beamformers.detach().numpy().astype(complex)
    clusters, rates = solution.clusters.numpy(), solution.rates.detach().numpy()
    beams = np.linalg.norm(beams, axis=-2) if problem.streams > 1 else beams
    quantisation = solution.quantisation_noise.detach().numpy()
    power = ((abs(beams) ** 2).sum(-2) + quantisation) @ np.eye(len(problem.antennas))[owners]
    load = (clusters * rates[..., None]).sum(-2)
    if quantisation.any():
        ratio = (abs(beams) ** 2).sum(-2) / np.where(quantisation > 0, quantisation, 1)
        load = np.log2(1 + ratio) @ np.eye(len(problem.antennas))[owners]
    assert np.isfinite(beams).all()
    assert (beams[~clusters[..., owners]] == 0).all()
    assert (power <= problem.power.detach().numpy() * (1 + 1e-6)).all()
    assert (load <= problem.backhaul.detach().numpy() * (1 + 1e-6)).all()
    assert (rates >= 0).all()
    assert (solution.rates <= solution.air_rates).all()
