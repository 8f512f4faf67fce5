"""The slot loop: solve, count the rates, update the weights."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..network.drop import Drop
from ..problem import Problem
from ..schemes import random_start
from ..solution import Solution
from ..support.checks import number, whole_number
from ..support.errors import SolverError
from ..support.modes import evaluating
from .fairness import INITIAL_RATE, fair_weights, update_average
from .result import Count, Simulation

Fading = Literal["fresh", "held"]
Start = Literal["default", "random"]


@dataclass(frozen=True)
class Settings:
    """How the slots are run. The fields are :func:`simulate`'s arguments of the same names."""

    slots: int = 100
    count: Count = "delivered"
    fairness: float = 1.0
    window: float | None = None
    initial_rate: float = INITIAL_RATE
    fading: Fading = "fresh"
    start: Start = "default"
    seed: int = 0

    def __post_init__(self) -> None:
        plain = {
            "slots": whole_number("slots", self.slots, 1),
            "fairness": number("fairness", self.fairness, 0),
            "window": None if self.window is None else number("window", self.window, 1),
            "initial_rate": number("initial_rate", self.initial_rate, 0, strict=True),
            "seed": whole_number("seed", self.seed, 0),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        for name, kind in (("count", Count), ("fading", Fading), ("start", Start)):
            if getattr(self, name) not in get_args(kind):
                choices = " or ".join(map(repr, get_args(kind)))
                raise ValueError(f"{name}: expected {choices}, got {getattr(self, name)!r}")


def simulate(
    scheme: Callable[..., Solution],
    drop: Drop,
    slots: int,
    backhaul_mbps: Any = None,
    count: Count = "delivered",
    *,
    fairness: float = 1.0,
    window: float | None = None,
    initial_rate: float = INITIAL_RATE,
    fading: Fading = "fresh",
    start: Start = "default",
    seed: int = 0,
    progress: bool | Callable[[], object] = False,
) -> Simulation:
    """Run a scheme slot after slot, with weights α ∝ R̄^−a from each user's average rate R̄.

    The channels depend only on the drop and the slot, so schemes run on one drop see the same
    ones. The scheme runs with hard clusters and no graph, and is left in the mode it came in.

    Args:
        scheme: Any scheme.
        drop: The users and BSs, such as ``HexNetwork().drop(seed)``.
        slots: How many slots.
        backhaul_mbps: One limit, one for each tier, one for each BS, or ``None`` for no limit.
        count: Whether ``"delivered"`` or ``"air"`` rates go into R̄ and ``mean_rates_mbps``.
        fairness: The exponent a: 0 for sum rate, 1 for proportional fairness.
        window: R̄ forgets with this time constant, in slots. By default it is the mean of all.
        initial_rate: R̄ before the first slot, in bit/s/Hz. It counts as one slot of that mean.
        fading: ``"fresh"`` draws it anew each slot, and ``"held"`` keeps the first slot's.
        start: The scheme's ``"default"`` start, or a new ``"random"`` one each slot.
        seed: The seed of the random starts.
        progress: ``True`` for a bar, or a function to call after each slot.
    """
    settings = Settings(slots, count, fairness, window, initial_rate, fading, start, seed)
    if isinstance(scheme, type) or not callable(scheme):
        raise ValueError(f"scheme: expected a built scheme, such as WMMSE(), got {scheme!r}")
    first = first_problem(drop, backhaul_mbps)
    began = time.process_time()

    average = torch.full(first.weights.shape, settings.initial_rate, dtype=torch.float64)
    records = []
    numbers = range(settings.slots)
    with evaluating(scheme):
        for slot in tqdm(numbers, unit="slot") if progress is True else numbers:
            # Only the weights' ratios matter. At most 1, they cannot overflow for any exponent.
            weights = fair_weights(average / average.min().clamp(min=1e-12), fairness)
            problem = drop.problem(slot if fading == "fresh" else 0, backhaul_mbps, weights)
            try:
                record = _record(_solve(scheme, problem, slot, settings))
            except SolverError as error:
                raise SolverError(f"slot {slot}: {error}") from error
            if not all(values.isfinite().all() for values in record.values()):
                raise SolverError(f"slot {slot}: the scheme returned rates that are not finite")
            average = update_average(average, record[f"{count}_rates_mbps"], slot, window)
            records.append(record)
            if callable(progress):
                progress()

    fields = {name: torch.stack([record[name] for record in records]) for name in records[0]}
    for name in fields:
        if name.endswith("_mbps"):
            fields[name] *= drop.bandwidth_mhz
    seconds = time.process_time() - began
    return Simulation(count, tiers=torch.tensor(first.tiers), cpu_seconds=seconds, **fields)


def first_problem(drop: Drop, backhaul_mbps: Any) -> Problem:
    """Slot 0's problem, after checking that the drop and the limits can be simulated."""
    if not hasattr(drop, "problem"):
        raise ValueError(
            f"drop: expected a drop, such as HexNetwork().drop(0), got a {type(drop).__name__}"
        )
    first = drop.problem(0, backhaul_mbps, None)
    if first.batch_shape:
        raise ValueError(
            "backhaul_mbps: expected limits with no batch axes, got a batch of shape "
            f"{list(first.batch_shape)}; simulate one set of limits at a time"
        )
    return first


def _solve(
    scheme: Callable[..., Solution], problem: Problem, slot: int, settings: Settings
) -> Solution:
    if settings.start == "default":
        return scheme(problem)
    seed = int(np.random.SeedSequence([settings.seed, slot]).generate_state(1)[0])
    return scheme(problem, start=random_start(problem, seed))


def _record(solution: Solution) -> dict[str, Tensor]:
    """One slot's row of each :class:`Simulation` field, still in bit/s/Hz."""
    clusters = solution.clusters.cpu()
    air = solution.air_rates.cpu().double()
    return {
        "air_rates_mbps": air,
        "delivered_rates_mbps": solution.rates.cpu().double(),
        "air_load_mbps": (air[:, None] * clusters).sum(0),
        "delivered_load_mbps": solution.backhaul_load.cpu().double(),
        "users": clusters.any(-1).sum(),
        "links": clusters.sum(),
        "iterations": solution.iterations.cpu(),
    }
