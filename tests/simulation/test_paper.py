import base64
import io
import re
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.image import imread

import cran_torch as ct
from cran_torch.simulation import Simulation
from experiments.paper.__main__ import main
from experiments.paper.claims import TABLE_II, Claim
from experiments.paper.evidence import Evidence

SMALL = ct.HexNetwork(users_per_cell=4)
ODD = "<script>$x^{$"


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    words = ["--quick", "--study", "--workers", "0", "--out", str(folder)]
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")):  # It has no arrow.
        assert main([*words, "--cases.strongest_1.label", ODD]) == 0
    return folder


def quick(scheme, limits, count="air", seeds=(0, 1), **settings):
    return [ct.simulate(scheme, SMALL.drop(seed), 4, limits, count, **settings) for seed in seeds]


def median(runs):
    return np.median([run.mean_rates_mbps.numpy() for run in runs])


@pytest.mark.parametrize("number", range(2, 10))
def test_each_figure_comes_in_three_forms(out, number):
    assert imread(out / f"fig{number}.png").std() > 0.02
    assert (out / f"fig{number}.pdf").read_bytes().startswith(b"%PDF")
    numbers = pd.read_csv(out / f"fig{number}.csv").select_dtypes("number")
    assert len(numbers) > 10
    assert np.isfinite(numbers.to_numpy(float)).all()


def test_the_tables_have_the_numbers_of_direct_runs(out):
    table = pd.read_csv(out / "table2.csv").set_index(["strongest", "source"])
    for count in ("air", "delivered"):
        old = median(quick(ct.WMMSE(ct.Strongest(2)), (690, 107), count))
        new = median(quick(ct.DynamicWMMSE(), (690, 107), count))
        row = table.loc[2, count][["baseline_mbps", "dynamic_mbps", "gain"]]
        np.testing.assert_allclose(row, [old, new, 100 * (new / old - 1)], rtol=1e-6)
    claims = pd.read_csv(out / "claims.csv").set_index("claim")
    claim = claims.loc["Median, dynamic at (690, 107)"]
    assert (claim.published, claim.delivered) == (8.8, pytest.approx(new))
    assert claim.air_least < claim.air_most
    assert set(claims.holds) == {"not judged"}
    assert claims.index.is_unique


def test_the_study_changes_one_thing_at_a_time(out):
    study = pd.read_csv(out / "study_strongest_1.csv").set_index("change")
    baseline = ct.WMMSE(ct.Strongest(1))
    held = quick(baseline, None, seeds=[0], fading="held")
    assert study.baseline_mbps["Fading held"] == pytest.approx(median(held))
    need = quick(baseline, None, seeds=[0])[0].backhaul_requirement_mbps.round()
    own = study.loc["Limits from our baseline"]
    assert own.dynamic_mbps == pytest.approx(median(quick(ct.DynamicWMMSE(), need, seeds=[0])))
    assert own.baseline_mbps == study.baseline_mbps["Defaults"]
    np.testing.assert_allclose(study["shift"], study.gain - study.gain["Defaults"], atol=1e-9)
    # Four slots do not fill a window of 20. Every other change must show.
    assert study.dynamic_mbps["Mean rate forgets in 20 slots"] == study.dynamic_mbps["Defaults"]
    assert not study.drop("Mean rate forgets in 20 slots").duplicated().any()


def test_the_other_disjoint_baseline_uses_the_cell_that_a_user_stands_in(out):
    runs = []
    for drop in map(SMALL.drop, (0, 1)):
        macros = drop.bs_positions_m[::4]
        nearest = np.linalg.norm(drop.user_positions_m[:, None] - macros, axis=-1).argmin(-1)
        scheme = ct.WMMSE(ct.Fixed(nearest[:, None] == np.arange(28) // 4))
        runs.append(ct.simulate(scheme, drop, 4, count="air").mean_rates_mbps.numpy())
    study = pd.read_csv(out / "study_disjoint.csv").set_index("cell")
    assert study.baseline_mbps["The one it stands in"] == pytest.approx(np.percentile(runs, 10))


def test_the_report_is_self_contained_and_keeps_text_as_text(out):
    page = (out / "report.html").read_text(encoding="utf-8")
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert all(source.startswith("data:") for source in sources)
    pictures = [base64.b64decode(s.partition(",")[2]) for s in sources if "image/png" in s]
    assert [imread(io.BytesIO(picture)).ndim for picture in pictures] == [3] * 8
    assert "4.9 → 7.1 (+44.9%)" in page
    assert "not the paper" in page
    assert "<script" not in page
    assert "&lt;script&gt;" in page


def test_the_published_gains_follow_from_the_published_medians():
    for baseline, dynamic, gain, _ in TABLE_II.values():
        assert 100 * (dynamic / baseline - 1) == pytest.approx(gain, abs=0.05)


@pytest.mark.parametrize(
    ("rule", "published", "verdicts"),
    [
        ("near", 10, {8.4: "no", 8.6: "yes", 11.4: "yes", 11.6: "no"}),
        ("gain", 40, {-3: "no", 20: "sign only", 35: "yes", 60: "sign only"}),
        ("above", 0, {-1: "no", 0: "no", 1: "yes"}),
        ("below", 0, {-1: "yes", 1: "no"}),
        ("at most", 50, {50: "yes", 51: "no"}),
        ("within", 5, {-6: "no", -4: "yes", 6: "no"}),
    ],
)
def test_verdicts(rule, published, verdicts):
    claim = Claim("", "", published, "", lambda _: 0, rule)
    assert {ours: claim.verdict(ours) for ours in verdicts} == verdicts


def test_the_settling_slot_and_the_commonest_load():
    # One user, whose mean so far is 10, 5, 4.4, 4.1, 4.
    rates = torch.tensor([[10.0], [0], [3.2], [3.2], [3.6]])
    loads = torch.tensor([[70.0, 9], [70, 9], [70, 9], [69, 9], [10, 9]])
    ones = torch.ones(5)
    run = Simulation("air", rates, rates, loads, loads, ones, ones, ones, torch.tensor([0, 1]), 0)
    evidence = Evidence({"x": [run]}, {}, {}, [])
    assert evidence.settling_slot("x") == 4
    assert evidence.commonest_load("x", 0) == pytest.approx(70, abs=2)
    assert evidence.commonest_load("x", 1) == pytest.approx(9)


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("--slots 0", "slots"),
        ("--cases.dynamc_1.label x", "dynamic_1"),
        ("--cases.disjoint.backhaul_mbps 5", "backhaul_mbps"),
        ("--study --study_rows 5", "study_rows"),
        ("--study --variants.mine.settings.fadng held", "fading"),
    ],
)
def test_a_mistake_is_one_line(words, named, tmp_path, capsys):
    assert main(["--quick", "--out", str(tmp_path / "out"), *words.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert named in line
    assert not list(tmp_path.iterdir())
