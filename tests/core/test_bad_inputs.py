import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cran_torch as ct
from tests.core.cases import close, random_problem

PROBLEM = random_problem(0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channel": np.ones((4, 6))}, r"channel: expected shape .* got \[4, 6\]"),
        ({"channel": np.ones((0, 2, 6))}, "channel: .* no empty axis"),
        ({"channel": "H.mat"}, "channel: expected a number or a rectangular array"),
        ({"channel": [[[1, 2], [3]]]}, "channel: expected a number or a rectangular array"),
        ({"antennas": (3, 1, 1)}, "antennas: .* 6 transmit antennas, got .* sum to 5"),
        ({"antennas": (3.5, 0.5, 2)}, "antennas: expected whole numbers"),
        ({"power": [1, -2, 1]}, r"power: .* at least 0, got -2.0 at index \[1\]"),
        ({"power": [1, 2]}, "power: .* each of the 3 BSs"),
        ({"power": np.ones((3, 1))}, r"power: .* got \[3, 1\]"),
        ({"power": 1j}, "power: expected real numbers"),
        ({"power": None}, "power: expected a number"),
        ({"noise": 0}, "noise: .* above 0, got 0"),
        ({"noise": np.ones((4, 1))}, r"noise: .* got \[4, 1\]"),
        ({"weights": [1, 2, 3]}, r"weights: .* \[4\], got \[3\]"),
        ({"strength_db": np.ones((3, 4))}, r"strength_db: .* \[4, 3\], got \[3, 4\]"),
        ({"tiers": (0, 1)}, "tiers: expected one for each of the 3 BSs"),
    ],
)
def test_problems(changes, message):
    with pytest.raises(ValueError, match=message):
        PROBLEM.replace(**changes)


@given(
    field=st.sampled_from(["channel", "power", "noise", "backhaul", "weights", "strength_db"]),
    bad=st.sampled_from([math.nan, math.inf, -math.inf]),
    place=st.integers(0, 99),
)
def test_a_value_that_is_not_finite_is_named_wherever_it_is(field, bad, place):
    if (field, bad) in [("backhaul", math.inf), ("strength_db", -math.inf)]:
        bad = math.nan
    values = getattr(PROBLEM, field).clone()
    values.view(-1)[place % values.numel()] = bad
    with pytest.raises(ValueError, match=f"^{field}: expected .* at index"):
        PROBLEM.replace(**{field: values})


@given(
    field=st.sampled_from(["power", "noise", "backhaul", "weights"]),
    batch=st.lists(st.integers(1, 3), max_size=2),
    length=st.sampled_from([0, 2, 5, 6]),
)
def test_a_wrong_length_is_named(field, batch, length):
    with pytest.raises(ValueError, match=f"^{field}: expected"):
        PROBLEM.replace(**{field: np.ones((*batch, length))})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ct.WMMSE(iterations=0), "iterations: .* at least 1, got 0"),
        (lambda: ct.WMMSE(tolerance=-1), "tolerance: "),
        (lambda: ct.WMMSE(solver="mosek"), "solver: expected one of dual"),
        (lambda: ct.WMMSE(np.ones((4, 3))), "clustering: .* Fixed"),
        (lambda: ct.WMMSE(ct.Disjoint), "clustering: expected a module"),
        (lambda: ct.StaticWMMSE(), "clustering: StaticWMMSE needs one"),
        (lambda: ct.DynamicWMMSE(tau_db=[1, 2]), "tau_db: .* 50 iterations, got 2"),
        (lambda: ct.DynamicWMMSE(tau_db=math.nan), "tau_db: expected finite"),
        (lambda: ct.DynamicWMMSE(tau_db=-4000), "tau_db: expected at least"),
        (lambda: ct.Strongest(0), "count: "),
        (lambda: ct.Biased(0, -1), "gap_db: expected at least 0"),
        (lambda: ct.Biased((0, 6), 12)(PROBLEM), "bias_db: .* a problem with tiers"),
        (lambda: ct.MaxLoading(5), "either gap_db or count"),
        (lambda: ct.MaxLoading(5, count=[1, 2])(PROBLEM), "count: .* 4 users"),
        (lambda: ct.Fixed([[0, 2]]), "clusters: expected 0 or 1"),
        (lambda: ct.Fixed(np.ones((3, 4)))(PROBLEM), r"clusters: .* \[4, 3\], got \[3, 4\]"),
        (lambda: ct.WMMSE(lambda problem: problem.strength_db)(PROBLEM), "from 0 to 1"),
        (lambda: ct.WMMSE()(PROBLEM.channel), "problem: expected a Problem"),
        (lambda: ct.WMMSE()(PROBLEM, np.ones((6, 4))), r"start: .* \[4, 6\], got \[6, 4\]"),
        (lambda: ct.WMMSE()(PROBLEM, np.zeros((4, 6))), "start: .* all zeros"),
        (lambda: ct.WMMSE()(PROBLEM.replace(noise=1e-32)), r"SNR of 3\d\d dB"),
        (lambda: ct.HexNetwork(cells=5), "cells: expected 1, 7, 19, 37 or 61, got 5"),
        (lambda: ct.HexNetwork(power_dbm=43), "power_dbm: expected a pair"),
        (lambda: ct.HexNetwork(power_dbm=(4000, 1)), "power_dbm: expected a level in dB"),
        (lambda: ct.HexNetwork(min_distance_m=(900, 1)).drop(), "min_distance_m: "),
        (lambda: ct.HexNetwork().drop(-1), "seed: "),
        (lambda: ct.HexNetwork().drop().problem(0, (245, -1)), "backhaul_mbps: "),
    ],
)
def test_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: ct.HexNetwork(cells=61, users_per_cell=10**5),
        lambda: ct.Problem(torch.ones(()).expand(10**6, 1000, 2, 100), [100], 1),
        lambda: ct.Problem(np.broadcast_to(1.0, (10**6, 1000, 2, 100)), [100], 1),
        lambda: ct.DynamicWMMSE()(ct.Problem(torch.ones(()).expand(8000, 1, 400), [400], 1, 1, 9)),
        lambda: ct.WMMSE(iterations=10**9, history=True)(PROBLEM),
        lambda: ct.DynamicWMMSE(iterations=10**9).requires_grad_()(PROBLEM),
    ],
)
def test_work_past_the_size_limit_is_refused_with_its_memory(call):
    with pytest.raises(ValueError, match=r"would need about [\d,]+ GiB .* limit is 16 GiB: \w"):
        call()


def test_arrays_of_any_layout_and_settings_by_tier():
    channel = np.arange(1, 13, dtype=">u2").reshape(2, 1, 6)[::-1]
    problem = ct.Problem(
        channel, np.uint8([3, 1, 2]), [5, 1], tiers=[0, 1, 1], weights=[[1, 2]] * 3
    )
    assert problem.batch_shape == (3,)
    close(problem.channel[0, 0, 0], np.arange(7, 13))
    close(problem.power[0], [5, 1, 1])
    close(problem.strength_db[0, 1], 10 * np.log10([5 * 14 / 3, 16, 30.5]))


def test_a_solve_loads_no_heavy_library():
    program = (
        "import sys, cran_torch as ct; assert 'torch' not in sys.modules\n"
        "ct.DynamicWMMSE()(ct.HexNetwork(cells=1).drop().problem(0, (245, 70)))\n"
        "assert not {'lightning', 'cvxpy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
