"""Training a network: the mixture, the log of the sum rate, and SOAP."""

import math

import pytest
import torch

import cran_torch as ct
from cran_torch.learning import Drops, load_scheme
from cran_torch.learning.objectives import log_sum_rate
from cran_torch.learning.soap import Soap
from tests.learning.helpers import learner, trained, values


def test_the_log_sum_rate_mixes_the_lp_with_a_back_off():
    # Both users have an air rate of 2 and share a limit of 2. The LP gives all to the heavier.
    problem = ct.Problem(torch.eye(2)[:, None], [2], 6, backhaul=2, weights=[1, 3])
    solution = ct.evaluate(problem, 3**0.5 * torch.eye(2))
    assert log_sum_rate(problem, solution).item() == pytest.approx(math.log(0.8 * 6 + 0.2 * 4))


def fitted(kind, dtype, shape):
    """The loss after a fit to inputs that are nearly all one direction."""
    generator = torch.Generator().manual_seed(0)
    inputs = 1 + 0.02 * torch.randn(6, 40, dtype=dtype, generator=generator)
    wanted = torch.randn(3, 6, dtype=dtype, generator=generator) @ inputs
    weights = torch.zeros(shape, dtype=dtype, requires_grad=True)
    optimizer = kind([{"params": [weights], "lr": 0.02}], betas=(0.9, 0.99))
    for _ in range(200):
        optimizer.zero_grad()
        loss = (weights.view(3, 6) @ inputs - wanted).abs().square().mean()
        loss.backward()
        optimizer.step()
    return loss.item()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_soap_outruns_adam_on_correlated_inputs(dtype):
    assert fitted(Soap, dtype, (3, 6)) < 0.1 * fitted(torch.optim.Adam, dtype, (3, 6))


def test_soap_is_adam_on_a_vector():
    ours, adam = (fitted(kind, torch.float64, (18,)) for kind in (Soap, torch.optim.Adam))
    assert ours == pytest.approx(adam, rel=1e-3)


def test_a_training_on_the_mixture_resumes_exactly(tmp_path):
    def run(name, steps, **trainer):
        scheme = {"class_path": "NeuralWMMSE", "init_args": {"pretrained": False, "iterations": 3}}
        module = learner(scheme, None, "log_sum_rate", optimizer="soap", learning_rate=0.002)
        mixture = ct.Mixture(paper=0, hexagonal=0, estimated=0.5, backhaul=(3, 90))
        data = Drops(mixture, batch_size=1, steps_per_epoch=2, test_drops=1)
        return trained(tmp_path / name, module, data, max_steps=steps, **trainer)

    whole, summary = run("whole", 4)
    run("half", 2)
    resumed, _ = run("rest", 4, resume=tmp_path / "half" / "last.ckpt")
    assert summary["without_gradient"] == []
    assert not torch.equal(values(whole.scheme), values(whole.untrained))
    assert torch.equal(values(resumed.scheme), values(whole.scheme))
    assert torch.equal(values(load_scheme(tmp_path / "rest" / "last.ckpt")), values(whole.scheme))
