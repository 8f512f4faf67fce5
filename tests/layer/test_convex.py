"""A user's cvxpy constraints, against the built-in ones, closed forms and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import cran_torch as ct
from tests.core.cases import close, gaussian

STEPS = {"iterations": 3, "tolerance": 0}
RNG = np.random.default_rng(0)
LISTENER, STEERING = torch.from_numpy(gaussian(RNG, 1, 4)), np.exp(1j * np.arange(4))


def small(*batch, receive=1, **changes):
    channel = gaussian(np.random.default_rng(1), *batch, 3, receive, 4)
    return ct.Problem(channel, (2, 2), **({"power": (4, 1), "noise": 0.1} | changes))


def leak(real, imag, rows, limit):
    parts = rows[0] @ real.T - rows[1] @ imag.T, rows[0] @ imag.T + rows[1] @ real.T
    return [cp.sum_squares(parts[0]) + cp.sum(cp.square(parts[1])) <= limit]


def total(real, imag, limit):
    return [cp.sum_squares(real) + cp.sum_squares(imag) <= limit]


def gain(beams):
    return (beams @ torch.from_numpy(STEERING.conj()).to(beams)).abs().square().sum()


def sensing(least):
    def floor(real, imag, echo, root):
        heard = (real + 1j * imag) @ STEERING.conj()
        return [echo[:, 0] @ cp.real(heard) + echo[:, 1] @ cp.imag(heard) >= root]

    def direction(beams):
        heard = beams @ torch.from_numpy(STEERING.conj()).to(beams)
        return torch.view_as_real(heard / heard.norm())

    return ct.Convex(floor, direction, least**0.5)


@pytest.mark.parametrize(
    ("problem", "amplitude", "limit"),
    [
        (small(), 1, 0.05),
        (small(), 1e-6, 1e-17),
        (small(), 1, 0),
        (small(receive=2, streams=2), 1, 0.05),
        (small(2, subcarriers=2), 1, 0.05),
    ],
    ids=["plain", "watts", "null", "streams", "subcarriers"],
)
def test_equals_the_built_in_cap_on_the_dual_solver(problem, amplitude, limit):
    results = []
    for own in (True, False):
        rows = (amplitude * LISTENER).requires_grad_()
        bound = torch.tensor(limit, dtype=torch.float64, requires_grad=True)
        cap = ct.InterferenceCap(rows, bound)
        cap = ct.Convex(leak, torch.stack([rows.real, rows.imag]), bound) if own else cap
        solution = ct.WMMSE(**STEPS)(problem.replace(constraints=[cap]))
        slopes = torch.autograd.grad(solution.value, (rows, bound)[: 1 + (limit > 0)])
        results.append((solution.beamformers, *slopes))
    for ours, theirs in zip(*results, strict=True):
        assert (ours - theirs).norm() < 1e-5 * theirs.norm()


def test_one_user_turns_towards_the_target_as_far_as_it_must():
    """With the target at right angles to the user, the floor takes its share of the power."""
    channel = (STEERING.conj() * [1, 1, 1, -3] + 1e-9 * STEERING.conj()) / 12**0.5
    problem = ct.Problem(channel[None, None], [4], power=1, noise=0.1, constraints=[sensing(3)])
    start = (channel.conj() + STEERING / 2)[None] / 2
    close(ct.WMMSE(iterations=30)(problem, start).value, np.log2(1 + (1 - 3 / 4) / 0.1), 1e-5)


SCHEMES = {
    "momentum and starts": lambda: ct.WMMSE(momentum=0.8, starts=["rzf", "greedy"], **STEPS),
    "pruning": lambda: ct.DynamicWMMSE(link_threshold_db=-12, **STEPS),
    "static": lambda: ct.StaticWMMSE(ct.Strongest(2), **STEPS),
    "priced": lambda: ct.PricedWMMSE(iterations=6),
    "neural": lambda: ct.NeuralWMMSE(iterations=3),
    "compressed": lambda: ct.CompressedWMMSE(**STEPS),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_holds_in_every_scheme(name):
    problem, scheme = small(backhaul=6), SCHEMES[name]()
    assert gain(scheme(problem).beamformers) < 8
    problem = problem.replace(constraints=[sensing(9)])
    solution = scheme(problem)
    assert gain(solution.beamformers) >= 9 * (1 - 1e-6)
    close(ct.evaluate(problem, solution).value, solution.value, 1e-9)


@pytest.mark.parametrize(
    "goal", [ct.MaxMin(), ct.EnergyEfficiency(fixed=1.0)], ids=["min", "energy"]
)
def test_holds_for_other_goals(goal):
    problem = small(goal=goal, backhaul=6, constraints=[sensing(12)])
    assert gain(ct.PricedWMMSE(iterations=5)(problem).beamformers) >= 12 * (1 - 1e-6)


def test_a_floor_is_reached_from_a_start_at_which_its_tangent_cannot_be():
    def tangent(real, imag, slope, least):
        return [
            2 * cp.sum(cp.multiply(slope[..., 0], real) + cp.multiply(slope[..., 1], imag)) >= least
        ]

    def slope(beams):
        steering = torch.from_numpy(STEERING)
        return torch.view_as_real((beams @ steering.conj())[:, None] * steering)

    def solve(least):
        floor = ct.Convex(tangent, slope, lambda beams: least + gain(beams))
        return ct.WMMSE(iterations=1)(small(constraints=[floor]))

    most, first = 18, gain(ct.WMMSE().finish(ct.WMMSE().init(small())).beamformers)
    assert 2 * (first * most) ** 0.5 - first < 17.9
    assert gain(solve(17.9).beamformers) >= 17.9 * (1 - 1e-6)
    with pytest.raises(ValueError, match="not satisfiable"):
        solve(18.1)


def test_links_come_back_if_the_constraint_needs_them():
    needs = ct.Convex(lambda real, imag: [real[:, 3] >= 1e-3])
    scheme = ct.DynamicWMMSE(link_threshold_db=-10, **STEPS)
    assert scheme(small(backhaul=6, constraints=[needs])).beamformers.real[:, 3].min() > 0.999999e-3


def test_holds_outside_the_span_of_the_channels():
    channel = gaussian(np.random.default_rng(2), 1, 1, 4).astype(np.complex64)
    problem = ct.Problem(channel, [4], power=1, noise=0.1, constraints=[sensing(3.9)])
    close(gain(ct.WMMSE(**STEPS)(problem).beamformers), 3.9, 1e-6)


def test_sees_each_users_own_streams():
    def one_stream(real, imag):
        return [real[1] == 0, imag[1] == 0]

    problem = small(receive=2, streams=2, constraints=[ct.Convex(one_stream)])
    power = ct.WMMSE(**STEPS)(problem).beamformers.abs().square().sum(-1)
    assert power[0, 1] < 1e-16 < 1e-3 < power[0, 0]


def test_gradients_pass_through_a_function_of_the_beams():
    def value(least, scale):
        problem = small()
        problem = problem.replace(channel=problem.channel * scale, constraints=[sensing(least)])
        return ct.WMMSE(**STEPS)(problem).value

    point = torch.tensor([9, 1], dtype=torch.float64, requires_grad=True)
    value(*point).backward()
    for move, slope in zip(1e-5 * torch.eye(2), point.grad, strict=True):
        difference = value(*(point + move)) - value(*(point - move))
        assert slope.item() == pytest.approx(difference.item() / 2e-5, rel=1e-4)


def test_a_parameter_is_shared_or_has_the_batch_axes():
    def power(problem):
        return ct.WMMSE(**STEPS)(problem).power.sum(-1)

    close(power(small(2, constraints=[ct.Convex(total, [0.5, 0.2])])), [0.5, 0.2], 1e-6)
    close(power(small(2, constraints=[ct.Convex(total, 0.5)])), [0.5, 0.5], 1e-6)
    problems = [small(constraints=[ct.Convex(total, limit)]) for limit in (0.1, 0.2, 0.3)]
    close(power(ct.Problem.stack(problems)), [0.1, 0.2, 0.3], 1e-6)
    with pytest.raises(ValueError, match=r"Convex\(total\).parameter0.*could be the batch"):
        small(3, constraints=[ct.Convex(total, [0.1, 0.2, 0.3])])


def test_a_second_solve_reads_the_function_again():
    limits = []
    problem = small(constraints=[ct.Convex(lambda real, imag: total(real, imag, limits[-1]))])
    for limit in (0.2, 0.5):
        limits.append(limit)
        close(ct.WMMSE(**STEPS)(problem).power.sum(), limit, 1e-6)


def test_takes_its_own_variables_and_unused_parameters():
    def peak(real, imag, limit, unused):
        top = cp.Variable()
        return [cp.abs(real + 1j * imag) <= top, top <= limit]

    problem = small(constraints=[ct.Convex(peak, 0.3, 1.0)])
    beams = ct.WMMSE(**STEPS)(problem).beamformers
    close(beams.abs().max(), 0.3, 1e-6)
    with pytest.raises(ValueError, match=r"constraints\[0\], Convex\(peak\)"):
        ct.evaluate(problem, beams * 1.001)


def test_takes_other_cones_and_may_silence_every_beam():
    def cones(real, imag):
        return [cp.sigma_max(imag) <= 0.2, cp.sum(cp.log(real[0])) >= -4]

    beams = ct.WMMSE(**STEPS)(small(constraints=[ct.Convex(cones)])).beamformers
    close(torch.linalg.matrix_norm(beams.imag, 2), 0.2, 1e-6)
    close(beams.real[0].log().sum(), -4, 1e-6)
    silence = ct.Convex(lambda real, imag: [real == 0, imag == 0])
    assert ct.WMMSE(iterations=1)(small(constraints=[silence])).power.max() < 1e-18


def test_evaluate_and_the_precoders_check_it():
    beams = ct.RZF()(small()).beamformers
    power = beams.abs().square().sum().item()
    met, missed = (small(constraints=[ct.Convex(total, power * x)]) for x in (1, 1 - 1e-5))
    close(ct.RZF()(met).beamformers, beams, 1e-12)
    ct.evaluate(met, beams)
    for score in (lambda: ct.evaluate(missed, beams), lambda: ct.RZF()(missed)):
        with pytest.raises(ValueError, match=r"constraints\[0\], Convex\(total\), is missed"):
            score()


FAULTS = {
    "entry 1 of its list, is not convex": lambda x, y, p: [x <= p, cp.sum_squares(x) >= p],
    "entry 0 of its list, is not DPP": lambda x, y, p: [p * p * x <= 1],
    "entry 0 of its list, is no cvxpy constraint": lambda x, y, p: None,
    "needs a power cone": lambda x, y, p: [cp.power(cp.abs(x), 3, approx=False) <= p],
    "is not satisfiable": lambda x, y, p: [x[0, 0] >= 3 * p],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_one_error_says_what_is_wrong_and_where(fault):
    fine = ct.Convex(total, 20.0)
    problem = small(constraints=[fine, ct.Convex(FAULTS[fault], 1.0), fine])
    with pytest.raises(ValueError, match=rf"constraints\[1\], Convex\(<lambda>\),.* {fault}"):
        ct.WMMSE(**STEPS)(problem)


@pytest.mark.parametrize("parameter", [1j, np.nan, lambda beams: beams])
def test_parameters_are_real_and_finite(parameter):
    with pytest.raises(ValueError, match=r"Convex\(total\).parameter0: expected (real|finite)"):
        ct.WMMSE(**STEPS)(small(constraints=[ct.Convex(total, parameter)]))
