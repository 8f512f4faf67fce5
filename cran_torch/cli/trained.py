"""What ``cran train`` prints at its end."""

import math
from pathlib import Path
from typing import Any

from ..learning import Learner, load_scheme
from ..learning.board import is_setting
from ..learning.folder import BEST, LAST
from ..learning.objectives import FEASIBLE, FIGURES
from .console import command_line, status, warn


def report(summary: dict[str, Any], learner: Learner, folder: Path) -> int:
    """The learned settings, the test figures and which checkpoint to use. Returns the status."""
    print(
        f"\n{summary['steps']} steps in {summary['cpu_seconds']:.0f} CPU seconds, "
        f"{summary['skipped_steps']} of them skipped as not finite."
    )
    scheme = load_scheme(folder / LAST, learner.scheme)
    for name, parameter in scheme.named_parameters():
        if name in learner.rates and is_setting(scheme, name):
            print(f"  {name}: {' '.join(f'{x:.2f}' for x in parameter.flatten().tolist())}")
    print(f"\nTest set, {summary['test_slots']} slots on each drop: mean ± deviation over drops")
    print(f"{'':<40}{'untrained':>20}{'learned':>20}")
    for key in summary["test"]["learned"]:
        cells = []
        for label in ("untrained", "learned"):
            mean, deviation = (summary["test"][label][key][part] for part in ("mean", "std"))
            form = ".2e" if 0 < abs(mean) < 0.1 else ".2f"
            cells.append(f"{mean:{form}}" + ("" if deviation is None else f" ± {deviation:{form}}"))
        print(f"{key:<40}{cells[0]:>20}{cells[1]:>20}")
    if summary["steps"] and summary["without_gradient"]:
        warn(
            f"{', '.join(summary['without_gradient'])} never had a gradient, and did not learn; "
            "the delivered rate is flat where every BS in use is at its --backhaul_mbps limit, "
            "and τ acts only where a limit binds"
        )
    print(f"\n{_verdict(summary, folder)}")
    met = summary["test"]["learned"].get(FEASIBLE, {"mean": 1})["mean"]
    return status(f"guarantees: not met in {1 - met:.1%} of the test slots" if met < 1 else None)


def _verdict(summary: dict[str, Any], folder: Path) -> str:
    figure, validation = FIGURES[summary["objective"]], summary["validation"]
    before, after = (summary["test"][label][figure]["mean"] for label in ("untrained", "learned"))
    where = f"Results are in {folder}."
    if summary["objective"] == "goal" or FEASIBLE in summary["test"]["learned"]:
        where += " A checkpoint holds no goal or guarantees, so give those again with it."
    learned, untrained = (summary["test_objective"][label] for label in ("learned", "untrained"))
    if learned >= untrained or math.isclose(learned, untrained, rel_tol=1e-6):
        return f"{where} Use them with {command_line(['--checkpoint', str(folder / LAST)])}"
    worse = f"Training made the scheme worse: {after:.6g} on the test set, from {before:.6g}."
    worse += " Unmet guarantees count against it." * (FEASIBLE in summary["test"]["learned"])
    if validation is None or validation["best"] <= validation["untrained"]:
        advice = "Keep the untrained scheme, or train again with a lower --learning_rate."
    elif validation["best_step"] == summary["steps"]:
        advice = "Validation disagrees, so the change may be noise: judge it on more test data."
    else:
        advice = (
            f"Validation prefers step {validation['best_step']} to the untrained scheme: "
            f"try {command_line(['--checkpoint', str(folder / BEST)])}"
        )
    return f"{worse}\n{where} {advice}"
