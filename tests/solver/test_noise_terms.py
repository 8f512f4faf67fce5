"""A's added diagonal, and the receivers' added noise."""

import numpy as np
import pytest
import torch

from cran_torch import qcqp
from cran_torch.iteration.reception import receive
from tests.core.cases import SOLVERS, close, gaussian
from tests.layer.steps import changed, random_step


def solved(solver, step):
    return qcqp.solve(solver, step, step.limits[0].cost.new_zeros(len(step.links), 6))[0]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("size", [1.0, 1e-8])
def test_a_diagonal_acts_as_users_who_each_hear_one_antenna(solver, size):
    """Two users leave A singular, so the small diagonal is solved with refinement."""
    step = random_step(3, users=8, soft=size == 1)
    diagonal = size * torch.linspace(0.2, 3, 6, dtype=torch.float64)[None]
    real = (torch.arange(8) < 2)[None]
    step = changed(step, links=step.links & real[..., None], power_cost=size * step.limits[0].cost)
    step = changed(step, backhaul_cost=size * step.limits[1].cost * step.links)
    step.gains[0, 2:], step.weights[0, 2:] = torch.eye(6), diagonal
    added = changed(step, weights=step.weights * real, diagonal=diagonal)
    close(solved(solver, added), solved("dual", step), 1e-5 if solver == "cvxpylayers" else 1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_gradient_in_the_diagonal_equals_finite_differences(solver):
    step, rng = random_step(1, samples=2, soft=True), np.random.default_rng(0)
    diagonal, direction = torch.from_numpy(rng.uniform(0.1, 2, (2, 2, 6)))
    probe = torch.from_numpy(gaussian(rng, *step.pattern.columns.shape))

    def loss(values):
        return (solved(solver, changed(step, diagonal=values)) * probe).real.sum()

    difference = (loss(diagonal + 1e-5 * direction) - loss(diagonal - 1e-5 * direction)) / 2e-5
    (gradient,) = torch.autograd.grad(loss(diagonal.requires_grad_()), diagonal)
    assert (gradient * direction).sum().item() == pytest.approx(difference.item(), rel=1e-4)


def test_the_compiled_receivers_add_the_floor_as_the_formula_does():
    pattern, rng = random_step(0, samples=2, users=11).pattern, np.random.default_rng(0)
    channel, beams, root, probe = (
        torch.from_numpy(gaussian(rng, *shape)).requires_grad_()
        for shape in ((2, 11, 2, 6), pattern.columns.shape, (2, 11, 2, 2), (2, 11, 2))
    )
    results = []
    for compiled in (True, False):
        live = beams * pattern.candidates[..., None]
        filters, sinr = receive(channel, live, pattern, compiled, root @ root.mH)
        loss = (filters * probe).real.sum() + sinr.log1p().sum()
        results.append((filters, sinr, *torch.autograd.grad(loss, (channel, beams, root))))
    for ours, plain in zip(*results, strict=True):
        close(ours, plain, 1e-10)
