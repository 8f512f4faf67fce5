"""The measurements. Drops count from seed 0, and the scheme was tuned on seeds from 1000."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn
from tqdm import tqdm

import cran_torch as ct
from cran_torch.simulation import Curves, sweep

from ..cases import EQUAL_WEIGHT_LIMITS, FAIR_LIMITS
from . import tiny

PRICED, STATIC, ALGORITHM_1 = "PricedWMMSE", "PricedWMMSE, static", "Algorithm 1"
AWARE = (ALGORITHM_1, "Algorithms 2 and 4", "UnrolledWMMSE")
BLIND = ("WMMSE, 1 BS", "WMMSE, 2 BSs", "WMMSE, 8 BSs")
SWEEP_LIMITS = (690, 107)


@dataclass(frozen=True)
class Plan:
    """How much to run."""

    network: ct.HexNetwork
    drops: int
    fair_drops: int
    slots: int
    factors: tuple[float, ...]
    budgets: tuple[int, ...]
    tiny_cases: int
    tiny_starts: int


FULL = Plan(ct.HexNetwork(), 10, 2, 50, (0.25, 0.5, 1, 2, 4), (5, 10, 20, 50, 150), 16, 4)
QUICK = Plan(ct.HexNetwork(cells=1, users_per_cell=5), 1, 1, 2, (1,), (5,), 1, 2)


def schemes(names: Sequence[str], **options: Any) -> dict[str, nn.Module]:
    """The named schemes, with the paper's clustering for the static ones."""
    biased = ct.Biased((0, 6), 12)
    makers: dict[str, Any] = {
        PRICED: ct.PricedWMMSE,
        STATIC: partial(ct.PricedWMMSE, biased, static=True),
        ALGORITHM_1: ct.DynamicWMMSE,
        AWARE[1]: partial(ct.StaticWMMSE, biased),
        AWARE[2]: partial(ct.UnrolledWMMSE, exponent=6),
        # Each from the start that suits it best.
        BLIND[0]: partial(ct.WMMSE, ct.Strongest(1), starts=["greedy"], momentum=0.8),
        BLIND[1]: partial(ct.WMMSE, ct.Strongest(2), starts=["greedy"], momentum=0.8),
        BLIND[2]: partial(ct.WMMSE, ct.Strongest(8), starts=["rzf"], momentum=0.8),
    }
    return {name: makers[name](**options) for name in names}


def sweeps(plan: Plan, folder: Path, workers: int) -> dict[str, Curves]:
    """With α = 1 at given limits, by backhaul and by iterations; and with fair weights."""
    run = partial(sweep, network=plan.network, folder=folder, drops=plan.drops, workers=workers)
    for scheme in schemes([PRICED, *AWARE]).values():  # Loads the kernels before any is timed.
        scheme(plan.network.drop(0).problem(0, SWEEP_LIMITS))
    every = schemes([PRICED, *AWARE, *BLIND, STATIC])
    swept = [[round(factor * limit) for limit in SWEEP_LIMITS] for factor in plan.factors]
    return {
        "equal": run("backhaul_mbps", EQUAL_WEIGHT_LIMITS, every),
        "backhaul": run("backhaul_mbps", swept, schemes([PRICED, *AWARE, *BLIND[:2]])),
        "time": run(
            "iterations",
            plan.budgets,
            lambda count: schemes([PRICED, *AWARE], iterations=count),
            backhaul_mbps=SWEEP_LIMITS,
        ),
        "fair": run(
            "backhaul_mbps",
            FAIR_LIMITS,
            schemes([PRICED, *AWARE]),
            drops=plan.fair_drops,
            metric="geometric_mean",
            slots=plan.slots,
        ),
    }


def tiny_networks(plan: Plan) -> dict[str, list[float]]:
    """The delivered weighted sum of the exhaustive search and of both schemes, for each case."""
    problems = [tiny.problem(seed) for seed in range(plan.tiny_cases)]
    results = {
        name: [float(scheme(problem).weighted_sum_rate) for problem in problems]
        for name, scheme in schemes([PRICED, ALGORITHM_1]).items()
    }
    searched = [tiny.exhaustive(problem, plan.tiny_starts) for problem in tqdm(problems, "tiny")]
    return results | {"exhaustive": searched}
