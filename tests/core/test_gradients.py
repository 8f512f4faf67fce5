"""Backpropagation through unrolled iterations, against central differences."""

import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import SCHEMES, close, gaussian, random_problem

FIELDS = ("beamformers", "air_rates", "rates", "power", "backhaul_load", "weighted_sum_rate")


def assert_gradient(value, leaf, step=1e-5, tolerance=1e-5):
    """Compare along one seeded direction, and return the derivative."""
    direction = torch.randn(
        leaf.shape, dtype=leaf.dtype, generator=torch.Generator().manual_seed(0)
    )
    (gradient,) = torch.autograd.grad(value(), leaf, materialize_grads=True)
    sides, origin = [], leaf.detach().clone()
    for sign in (1, -1, 0):
        with torch.no_grad():
            leaf.copy_(origin + sign * step * direction)
        sides.append(value().item())  # With gradients on, so that soft links stay soft.
    derivative = (gradient.conj() * direction).real.sum().item()
    close(derivative, (sides[0] - sides[1]) / (2 * step), tolerance)
    return derivative


def mixture(solution):
    """A number that depends on every entry of every floating-point field."""
    entries = torch.cat([getattr(solution, name).flatten() for name in FIELDS])
    return (entries * torch.arange(len(entries)).double().mul(1j).exp()).real.sum()


@pytest.mark.parametrize("solver", ["dual", "dual-torch"])
@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("field", ["channel", "power", "noise", "backhaul", "weights"])
def test_inputs(name, solver, field):
    problem = random_problem(0, batch=(2,))
    leaf = getattr(problem, field).clone().requires_grad_()
    scheme = SCHEMES[name](solver=solver, iterations=4, tolerance=0)
    derivative = assert_gradient(lambda: mixture(scheme(problem.replace(**{field: leaf}))), leaf)
    assert abs(derivative) > 1e-3


def test_start():
    problem, scheme = random_problem(1), ct.DynamicWMMSE(iterations=3)
    start = (0.7 * ct.random_start(problem, 0)).requires_grad_()
    assert abs(assert_gradient(lambda: mixture(scheme(problem, start)), start)) > 1e-3


@pytest.mark.parametrize("solver", ["dual", "dual-torch"])
@pytest.mark.parametrize(
    "build",
    [
        lambda **options: ct.DynamicWMMSE(tau_db=[-12, -15, -18], **options),
        lambda **options: ct.StaticWMMSE(ct.Biased((0, 2), 5), tau_db=-12, **options),
        lambda **options: ct.StaticWMMSE(ct.MaxLoading((3, 2), 5), tau_db=-12, **options),
        lambda **options: ct.WMMSE(ct.Biased((0, 1, 2), 5), **options),
    ],
)
def test_parameters(build, solver):
    problem = random_problem(2, tiers=(0, 1, 1), backhaul=[2, 1, 1.5])
    scheme = build(solver=solver, iterations=3).requires_grad_()
    for parameter in scheme.parameters():
        assert abs(assert_gradient(lambda: mixture(scheme(problem)), parameter)) > 1e-4


@pytest.mark.parametrize(("users", "snr_db"), [(1, 30), (1, 60), (2, 100), (5, 100), (8, 100)])
def test_high_snr_and_rank_deficiency(users, snr_db):
    """Here a gradient can be finite and yet wrong by many orders of magnitude."""
    channel = torch.tensor(gaussian(np.random.default_rng(3), users, 2, 4), requires_grad=True)
    scheme = ct.DynamicWMMSE(iterations=6, tolerance=0)

    def value():
        problem = ct.Problem(channel * 10 ** (snr_db / 20), [1] * 4, [1, 2, 3, 4], backhaul=150)
        return scheme(problem).air_rates.sum()

    assert_gradient(value, channel, step=2e-4, tolerance=2e-2)


def test_truncated_backpropagation_holds_the_early_iterations_still():
    problem = random_problem(4)
    scheme = ct.DynamicWMMSE(iterations=5, tau_db=-15, backprop_iterations=2).requires_grad_()
    truncated = scheme(problem)
    (gradient,) = torch.autograd.grad(mixture(truncated), scheme.tau_db)
    close(truncated.rates, ct.DynamicWMMSE(iterations=5, tau_db=-15, tolerance=0)(problem).rates)

    with torch.no_grad():
        early = scheme.step(scheme.step(scheme.step(scheme.init(problem))))
    tail = assert_gradient(
        lambda: mixture(scheme.finish(scheme.step(scheme.step(early)))), scheme.tau_db
    )
    generator = torch.Generator().manual_seed(0)
    close(gradient * torch.randn((), dtype=torch.float64, generator=generator), tail)
