"""Time the solvers and their rivals on the same problems. Run it on an idle machine."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from jsonargparse import Namespace
from tqdm import tqdm

from cran_torch.cli.parsing import new_parser
from cran_torch.report.plots import save
from cran_torch.support.storage import fresh_folder, save_json, save_text

from ..script import launch
from . import features, report, shapes, versions, work

FORMAT_VERSION = 3


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = new_parser("python -m experiments.benchmark", __doc__)
    parser.add_argument("--out", type=str, default="runs", help="Where the run's folder is made.")
    parser.add_argument("--quick", type=bool, default=False, help="Tiny sizes, as a check.")
    parser.add_argument("--layer", type=bool, default=False, help="Also time cvxpylayers.")
    parser.add_argument(
        "--release", type=str | None, default=None, help="A checkout of a release to compare with."
    )
    return launch(parser, run, words)


def run(options: Namespace) -> None:
    """Time each piece of work in a new process, so that its peak memory is its own."""
    plan = work.QUICK if options.quick else work.FULL
    jobs: dict[str, Callable[[], work.Figures]] = {
        "torch": partial(work.solves, plan, "dual-torch"),
        "clarabel": partial(work.clarabel, plan),
        "unrolled": partial(work.unrolled, plan, "dual"),
        "arithmetic": partial(work.arithmetic, plan),
        "features": partial(features.against_rivals, plan),
        "cell batch": partial(work.cell_batch, plan),
        "shapes": partial(shapes.against_rivals, plan),
        "threads": partial(shapes.on_threads, plan),
        **{f"{n} cells": partial(work.solves, plan, "dual", n) for n in plan.cells},
        "start-up": partial(work.start_up, plan),
    }
    if options.layer:
        jobs["layer"] = partial(work.unrolled, plan, "cvxpylayers")
    if options.release is not None:
        other = Path(options.release).expanduser().resolve()
        if not (other / "cran_torch" / "__init__.py").is_file():
            raise ValueError(f"--release: expected a folder that holds cran_torch/, got {other}")
        jobs["release"] = partial(
            versions.compared, other, options.quick, 0 if options.quick else 3
        )
    tasks = None if options.quick else 1
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=tasks) as pool:
        results = {
            name: pool.submit(work.measured, job).result() for name, job in tqdm(jobs.items())
        }
    folder = fresh_folder(Path(options.out).expanduser(), "benchmark")
    save_json(folder / "results.json", {"format_version": FORMAT_VERSION, **results})
    report.check(results, plan)
    save_text(folder / "table.md", text := report.tables(results, plan))
    save(report.against_size(results, plan), folder / "scaling.png")
    print(f"\n{text}\nResults are in {folder}")


if __name__ == "__main__":
    sys.exit(main())
