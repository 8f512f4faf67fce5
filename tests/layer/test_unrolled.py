"""Whole schemes on the layer, against the dual solver and finite differences."""

import pytest
import torch

import cran_torch as ct
from tests.core.cases import close, random_problem

FIELDS = ("channel", "weights", "power", "backhaul")
OPTIONS = {"iterations": 4, "tolerance": 0}
# τ is large enough here to have a gradient worth comparing.
SCHEMES = {
    "baseline": lambda solver: ct.WMMSE(solver=solver, **OPTIONS),
    "dynamic": lambda solver: ct.DynamicWMMSE(solver=solver, tau_db=-20, **OPTIONS),
    "static": lambda solver: ct.StaticWMMSE(ct.Strongest(2), solver=solver, tau_db=-20, **OPTIONS),
    "soft": lambda solver: ct.StaticWMMSE(
        ct.Biased((0, 2), 5, softness_db=2), solver=solver, tau_db=-20, **OPTIONS
    ),
}


def prepared(name, solver):
    """The loss as a function of nothing, and the leaves that it reads."""
    problem = random_problem(3, tiers=(0, 1, 1))
    scheme = SCHEMES[name](solver).requires_grad_()
    fields = {field: getattr(problem, field).clone().requires_grad_() for field in FIELDS}

    def loss():
        solution = scheme(problem.replace(**fields))
        return solution.weighted_sum_rate + solution.air_rates.sum()

    return loss, fields | dict(scheme.named_parameters())


@pytest.mark.parametrize("name", SCHEMES)
def test_agrees_with_the_dual_solver(name):
    results = []
    for solver in ("cvxpylayers", "dual"):
        loss, leaves = prepared(name, solver)
        value = loss()
        results.append((value.item(), torch.autograd.grad(value, list(leaves.values()))))
    (value, gradients), (dual_value, dual_gradients) = results
    assert value == pytest.approx(dual_value, rel=1e-6)
    for leaf, gradient, expected in zip(leaves, gradients, dual_gradients, strict=True):
        assert (gradient - expected).norm() < 1e-4 * expected.norm(), leaf


@pytest.mark.parametrize("name", SCHEMES)
def test_agrees_with_finite_differences(name):
    loss, leaves = prepared(name, "cvxpylayers")
    loss().backward()
    generator = torch.Generator().manual_seed(0)
    for leaf, values in leaves.items():
        direction = torch.randn(values.shape, dtype=values.dtype, generator=generator)
        # Memberships are soft only while gradients are on.
        values.data += 1e-5 * direction
        above = loss().item()
        values.data -= 2e-5 * direction
        below = loss().item()
        values.data += 1e-5 * direction
        slope = (values.grad.conj() * direction).real.sum().item()
        assert abs(slope) > 1e-4, leaf
        assert slope == pytest.approx((above - below) / 2e-5, rel=1e-4), leaf


def test_agrees_on_a_cell_of_the_papers_network_while_links_die():
    problem = ct.HexNetwork(cells=1).drop(seed=0).problem(slot=0, backhaul_mbps=(245, 70))
    channel = problem.channel.clone().requires_grad_()
    layer, dual = (
        ct.DynamicWMMSE(iterations=8, tolerance=0, solver=solver)(problem.replace(channel=channel))
        for solver in ("cvxpylayers", "dual")
    )
    assert layer.clusters.sum() < layer.clusters.numel() / 2
    assert torch.equal(layer.clusters, dual.clusters)
    close(layer.air_rates, dual.air_rates, 1e-6)
    gradient, expected = (
        torch.autograd.grad(solution.air_rates.sum(), channel)[0] for solution in (layer, dual)
    )
    assert (gradient - expected).norm() < 1e-4 * expected.norm()
