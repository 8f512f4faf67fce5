"""Parts of a user's own, beside ours."""

import pytest
import torch

import cran_torch as ct
from tests.core.cases import SCHEMES, assert_feasible, close, random_problem


class Impairment(ct.Part):
    """Each receiver adds noise in proportion to all the power that is sent."""

    def __init__(self, level):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(level, dtype=torch.float64))

    def init(self, instance):
        """The level in the instance's units, in which the noise and the largest budget are 1."""
        return self.level * instance.power_unit[:, None] / instance.problem.noise

    def floor(self, state, own):
        noise = own * state.link_power.sum((1, 2))[:, None]
        return noise[..., None, None] * torch.eye(state.instance.channel.shape[2]) + 0j

    def amend(self, state, own, step):
        exposure = step.qcqp.weights * step.receivers.abs().square().sum(-1)
        price = (exposure * own.repeat_interleave(state.instance.streams, 1)).sum(-1, keepdim=True)
        return step.loaded(price.expand(-1, state.instance.channel.shape[-1]))


def test_a_new_part_runs_with_streams_channel_error_and_compression():
    """That noise is what a channel error of the same variance on every link adds."""
    error = torch.full((4, 3), 0.02, dtype=torch.float64, requires_grad=True)
    problem = random_problem(0, batch=(3,), streams=2, channel_error=error)
    part, options = Impairment(0.05), {"tolerance": 1e-2, "starts": ["rzf"]}
    solution = ct.CompressedWMMSE(parts=[part], **options)(problem)
    expected = ct.CompressedWMMSE(**options)(problem.replace(channel_error=error + 0.05))
    assert_feasible(problem, solution)
    assert len(solution.iterations.unique()) > 1
    close(solution.rates, expected.rates)
    assert solution.value.sum() < 0.99 * ct.CompressedWMMSE(**options)(problem).value.sum()
    close(
        torch.autograd.grad(solution.value.sum(), part.level)[0],
        torch.autograd.grad(expected.value.sum(), error)[0].sum(),
    )


@pytest.mark.parametrize("name", SCHEMES)
def test_every_scheme_calls_the_methods_that_can_be_overridden(name):
    calls, scheme = [], SCHEMES[name](iterations=3, tolerance=0)
    methods = ["receive", "beamform", "measure", "reweight", "prune"]
    state = scheme.init(random_problem(0))
    for method in methods:
        original = getattr(scheme, method)
        setattr(scheme, method, lambda *x, m=method, f=original: calls.append(m) or f(*x))
    scheme.step(state)
    assert calls[:5] == methods


def test_parts_are_checked():
    with pytest.raises(ValueError, match="parts: expected a list of Part modules"):
        ct.WMMSE(parts=[Impairment])
