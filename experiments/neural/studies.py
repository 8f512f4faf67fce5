"""The measurements. Drops count from seed 0, and no choice of design was made on those."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

import cran_torch as ct
from cran_torch.simulation import Case, Settings, compare

from ..cases import EQUAL_WEIGHT_LIMITS, FAIR_LIMITS
from .suite import SUITE

NEURAL, PRICED, ALGORITHM_1, GREEDY = "NeuralWMMSE", "PricedWMMSE", "Algorithm 1", "GreedyZF"
TIMED_LIMITS = (690, 107)
SUBCARRIERS = 8

Measured = dict[str, dict[str, list[float]]]


@dataclass(frozen=True)
class Plan:
    """How much to run."""

    network: ct.HexNetwork
    drops: int
    fair_drops: int
    slots: int
    budgets: tuple[int, ...]
    trials: tuple[str, ...]


FULL = Plan(ct.HexNetwork(), 10, 3, 100, (5, 10, 20, 45, 90, 180), tuple(SUITE))
QUICK = Plan(ct.HexNetwork(1, users_per_cell=5), 1, 1, 2, (2, 3), ("8 users, 8 antennas, 60 dB",))


def solved(plan: Plan, limits: Any, schemes: Mapping[str, nn.Module]) -> Measured:
    """Each scheme's delivered sum rate and CPU seconds on each drop, with α = 1."""
    results: Measured = {name: {"rate": [], "seconds": []} for name in schemes}
    for seed in range(plan.drops):
        problem = plan.network.drop(seed).problem(0, limits)
        for name, scheme in schemes.items():
            began = time.process_time()
            results[name]["rate"].append(float(scheme(problem).weighted_sum_rate))
            results[name]["seconds"].append(time.process_time() - began)
    return results


def equal_weights(plan: Plan, others: Mapping[str, nn.Module]) -> list[Measured]:
    """At each pair of limits: the scheme, its rivals, and what shows the part of learning."""
    schemes: dict[str, nn.Module] = {
        NEURAL: ct.NeuralWMMSE(),
        PRICED: ct.PricedWMMSE(),
        ALGORITHM_1: ct.DynamicWMMSE(),
    }
    solved(QUICK, TIMED_LIMITS, schemes)  # Loads the kernels before anything is timed.
    schemes |= {
        f"{NEURAL}, 40 iterations": ct.NeuralWMMSE(iterations=40),
        f"{NEURAL}, Strongest(8)": ct.NeuralWMMSE(ct.Strongest(8)),
        f"{PRICED}, our candidates": ct.PricedWMMSE(ct.NeuralWMMSE().clustering),
        "untrained": ct.NeuralWMMSE(pretrained=False).eval(),
        **others,
    }
    return [
        solved(plan, limits, schemes | {f"{PRICED}, equal time": _in_equal_time(plan, limits)})
        for limits in tqdm(EQUAL_WEIGHT_LIMITS, "α = 1")
    ]


def _in_equal_time(plan: Plan, limits: Any) -> nn.Module:
    counts = (10, 60)
    schemes: dict[str, nn.Module] = {str(n): ct.PricedWMMSE(iterations=n) for n in counts}
    results = solved(plan, limits, schemes | {NEURAL: ct.NeuralWMMSE()})
    *theirs, ours = (np.median(each["seconds"]) for each in results.values())
    return ct.PricedWMMSE(iterations=int(np.ceil(np.interp(ours, theirs, counts))))


def against_time(plan: Plan) -> dict[str, list[dict[str, list[float]]]]:
    """For every scheme, its rates and seconds at growing numbers of iterations."""
    biased, two = ct.Biased((0, 6), 12), ct.Strongest(2)
    curves: dict[str, list[nn.Module]] = {
        NEURAL: [ct.NeuralWMMSE(iterations=n) for n in (10, 14, 20, 30, 45)],
        PRICED: [ct.PricedWMMSE(iterations=n) for n in plan.budgets],
        ALGORITHM_1: [ct.DynamicWMMSE(iterations=n) for n in plan.budgets],
        "Algorithms 2 and 4": [ct.StaticWMMSE(biased, iterations=n) for n in plan.budgets],
        "CompressedWMMSE": [ct.CompressedWMMSE(iterations=n) for n in plan.budgets[:4]],
        "WMMSE, 2 BSs a user": [ct.WMMSE(two, iterations=n) for n in plan.budgets],
        **{f"{x.__name__}, 2 BSs a user": [x(two)] for x in (ct.GreedyZF, ct.RZF, ct.ZF, ct.MRT)},
    }
    solved(QUICK, TIMED_LIMITS, {name: schemes[0] for name, schemes in curves.items()})
    # All take turns on each drop, so that a drift in the machine's speed touches them alike.
    every = {f"{name} {i}": x for name, schemes in curves.items() for i, x in enumerate(schemes)}
    results = solved(plan, TIMED_LIMITS, every)
    return {name: [results[f"{name} {i}"] for i in range(len(x))] for name, x in curves.items()}


def subcarriers(plan: Plan) -> list[dict[str, list[float]]]:
    """At each pair of limits, sum rates in one cell of 8 users on independent subcarriers."""
    drops = [ct.HexNetwork(1, users_per_cell=8).drop(seed) for seed in range(2 * plan.drops)]
    channel = torch.stack([drop.problem(range(SUBCARRIERS)).channel for drop in drops])
    scheme, results = ct.NeuralWMMSE(), []
    for limits in EQUAL_WEIGHT_LIMITS:
        one = drops[0].problem(0, limits)
        given = channel, one.antennas, one.power, one.noise, one.backhaul
        shared = scheme(ct.Problem(*given, subcarriers=SUBCARRIERS)).weighted_sum_rate
        split = scheme(ct.Problem(*given)).weighted_sum_rate.mean(-1)
        results.append({"shared limits": shared.tolist(), "equal split": split.tolist()})
    return results


def fair(plan: Plan, folder: Path, workers: int) -> list[dict[str, list[list[float]]]]:
    """For each pair of limits and each scheme, the users' mean rates in Mbps on each drop."""
    drops = [plan.network.drop(seed) for seed in range(plan.fair_drops)]
    schemes = {NEURAL: ct.NeuralWMMSE(), PRICED: ct.PricedWMMSE()}
    cases = {f"{name} {c}": Case(schemes[name], c) for c in FAIR_LIMITS for name in schemes}
    runs = compare(cases, drops, Settings(plan.slots), folder, workers=workers)
    return [
        {name: [run.mean_rates_mbps.tolist() for run in runs[f"{name} {c}"]] for name in schemes}
        for c in FAIR_LIMITS
    ]


def safety(plan: Plan) -> dict[str, dict[str, list[float]]]:
    """For each case of the suite, each scheme's weighted sum on the true channel, by sample."""
    results: dict[str, dict[str, list[float]]] = {}
    for label in tqdm(plan.trials, "safety"):
        trial, results[label] = SUITE[label], {}
        problems = [trial.draw(seed) for seed in range(trial.samples)]
        for name in (NEURAL, PRICED, GREEDY):
            scheme = getattr(ct, name)(trial.clustering)
            counted = (ct.evaluate(truth or given, scheme(given)) for given, truth in problems)
            results[label][name] = [float(solution.weighted_sum_rate) for solution in counted]
    return results
