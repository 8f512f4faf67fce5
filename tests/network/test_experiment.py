import numpy as np

import cran_torch as ct
from experiments.robust import study
from experiments.robust.__main__ import main


def test_the_table_has_both_designs_rates_on_the_true_channel(tmp_path):
    assert main(["--quick", "--drops", "2", "--out", str(tmp_path)]) == 0
    rates = []
    for seed in (study.FIRST_SEED, study.FIRST_SEED + 1):
        drop = ct.HexNetwork(1, 4, estimation_error=0.1).drop(seed)
        problem, truth = drop.problem(), drop.true_problem()
        designs = map(ct.WMMSE(iterations=3), (problem, problem.replace(channel_error=None)))
        rates.append(
            [ct.air_rates(truth.channel, x.beamformers, truth.noise).sum() for x in designs]
        )
    robust, naive = np.mean(rates, 0)
    table = (tmp_path / "robust-001" / "table.md").read_text("utf-8")
    assert f"{robust:.0f} / {naive:.0f} ({100 * (robust / naive - 1):+.1f} ±" in table
    assert "error 10%" in table
    assert (tmp_path / "robust-001" / "robust.png").exists()
