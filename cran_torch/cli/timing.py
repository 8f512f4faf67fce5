"""Running one solve with a progress bar, and timing it apart from the command's own work."""

import inspect
import sys
from time import perf_counter
from typing import Any

import scipy.optimize  # noqa: F401  Loaded now, or the first solve would be timed loading it.
import torch
from numba.core import event
from tqdm import tqdm

from ..problem import Problem
from ..report.board import step_seconds
from ..schemes import PricedWMMSE, Scheme
from ..schemes.warming import warm_up
from ..solution import Solution
from .console import warn

_HISTORY_LIMIT_GIB = 1


class _CompileNotice(event.Listener):
    """Speaks once if numba compiles. Loading from its cache raises no such event."""

    told = False

    def on_start(self, _: Any) -> None:
        if not self.told:
            self.told = True
            print(
                "Compiling the kernels. This takes up to a minute, once for each installation.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, _: Any) -> None:
        pass


def timed_solve(
    scheme: Scheme, problem: Problem, start: Any, record: bool
) -> tuple[Solution, float]:
    """The solution, with a history if ``record``, and the seconds that the solve took."""
    priced = isinstance(scheme, PricedWMMSE)
    if priced or scheme.solver == "dual":
        with event.install_listener("numba:compile", _CompileNotice()):
            warm_up(priced)
    asked = scheme.history
    size_gib = 16 * problem.strength_db.numel() * (scheme.iterations + 1) / 2**30
    if record and not asked and size_gib > _HISTORY_LIMIT_GIB:
        warn(f"the iterations are not logged, as their history would take {size_gib:.1f} GiB")
        record = False

    stamps: list[float] = []
    bar = tqdm(total=scheme.iterations, desc="Solving", leave=False, disable=None)

    def progress() -> None:
        bar.update()
        stamps.append(perf_counter())

    # A user's scheme may override forward without these.
    accepted = inspect.signature(scheme.forward).parameters
    any_keyword = any(item.kind is item.VAR_KEYWORD for item in accepted.values())
    extras: dict[str, Any] = {"progress": progress} if any_keyword or "progress" in accepted else {}
    if start is not None:
        extras["start"] = start
    scheme.history = asked or record
    try:
        with bar, torch.no_grad():
            began = perf_counter()
            solution = scheme(problem, **extras)
            seconds = perf_counter() - began
    finally:
        scheme.history = asked

    if solution.history is not None and len(stamps) > 1:
        # Between two calls of progress there is one step, and the recording of it.
        steps = step_seconds(solution.history)[2:]
        if len(steps) == len(stamps) - 1:
            seconds -= stamps[-1] - stamps[0] - float(steps.sum())
    return solution, seconds
