"""What torch may do with a scheme beyond a plain backward pass, and what it is refused."""

import sys

import pytest
import torch
from torch.autograd import forward_ad, functional

import cran_torch as ct
from cran_torch.support.derivatives import first_order
from tests.core.cases import SOLVERS, close, random_problem

PROBLEM = random_problem(0, users=2, antennas=(2, 1), backhaul=None)


def rate_of_power(solver):
    scheme = ct.WMMSE(iterations=1, solver=solver)
    return lambda power: scheme(PROBLEM.replace(power=power)).air_rates.sum()


def penalised(function, point):
    point = point.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(function(point), point, create_graph=True)
    return point, gradient.square().sum()


SECOND = {
    "hessian": functional.hessian,
    "hvp": lambda f, x: functional.hvp(f, x, x),
    "vhp": lambda f, x: functional.vhp(f, x, x),
    "jvp": lambda f, x: functional.jvp(f, x, x),
    "grad": lambda f, x: torch.autograd.grad(*penalised(f, x)[::-1]),
    "backward": lambda f, x: penalised(f, x)[1].backward(),
}


@pytest.mark.parametrize("route", SECOND)
@pytest.mark.parametrize("solver", [*SOLVERS, None])
def test_every_route_to_a_second_derivative_raises(solver, route):
    function = rate_of_power(solver) if solver else lambda x: first_order(x.exp()).sum()
    with pytest.raises(NotImplementedError, match="no second derivative"):
        SECOND[route](function, PROBLEM.power)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_gradient_taken_with_a_graph_is_the_plain_one(solver):
    function, power = rate_of_power(solver), PROBLEM.power.clone().requires_grad_()
    plain, kept = (
        torch.autograd.grad(function(power), power, create_graph=k)[0] for k in (False, True)
    )
    assert plain.abs().min() > 1e-3
    close(kept, plain)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("solver", SOLVERS)
def test_forward_mode_and_torch_func_say_that_they_are_not_supported(solver):
    function, power = rate_of_power(solver), PROBLEM.power
    with pytest.raises(NotImplementedError, match="forward-mode"), forward_ad.dual_level():
        function(forward_ad.make_dual(power, power))
    for transform in (torch.func.grad, torch.func.jacrev, torch.func.jacfwd):
        with pytest.raises(NotImplementedError, match=r"torch\.func"):
            transform(function)(power)


@pytest.mark.filterwarnings("ignore")
def test_a_compiled_model_that_holds_a_scheme_gives_the_same_value_and_gradient():
    function, power = rate_of_power("dual"), PROBLEM.power.clone().requires_grad_()

    def model(power):
        return 2 * function(power.exp())

    plain, compiled = model(power), torch.compile(model, backend="aot_eager")(power)
    close(compiled, plain, 1e-12)
    close(*(torch.autograd.grad(value, power)[0] for value in (compiled, plain)), 1e-12)


def test_without_diffcp_the_layer_says_what_to_install(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("cran_torch.qcqp.layer")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "diffcp", None)
    with pytest.raises(ValueError, match=r"needs the package diffcp.*pip install"):
        ct.WMMSE(solver="cvxpylayers")(PROBLEM)
