"""Compare PricedWMMSE with the other schemes, and write the tables and the plots."""

import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from jsonargparse import Namespace

from cran_torch.cli.parsing import new_parser
from cran_torch.report.curves import curves_figure
from cran_torch.report.plots import save
from cran_torch.support.storage import fresh_folder, save_json, save_text

from ..script import launch
from . import report, studies

FORMAT_VERSION = 2


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = new_parser("python -m experiments.priced", __doc__)
    parser.add_argument("--out", type=str, default="runs", help="Where the run's folder is made.")
    parser.add_argument("--quick", type=bool, default=False, help="One small cell, as a check.")
    parser.add_argument("--workers", type=int, default=0, help="Processes for the simulations.")
    return launch(parser, run, words)


def run(options: Namespace) -> None:
    """Measure everything on one thread. Finished simulations are kept from run to run."""
    torch.set_num_threads(1)
    plan, parent = studies.QUICK if options.quick else studies.FULL, Path(options.out).expanduser()
    sweeps = studies.sweeps(plan, parent / "priced-shards", options.workers)
    tiny = studies.tiny_networks(plan)
    folder = fresh_folder(parent, "priced")
    for name, curves in sweeps.items():
        curves.save_csv(folder / f"{name}.csv")
    save_json(folder / "results.json", {"format_version": FORMAT_VERSION, "tiny": tiny})
    save_text(folder / "table.md", text := report.tables(sweeps, tiny))
    save(curves_figure(sweeps["backhaul"]), folder / "priced-backhaul.png")
    save(report.against_time(sweeps["time"]), folder / "priced-time.png")
    print(f"\n{text}\nResults are in {folder}")


if __name__ == "__main__":
    sys.exit(main())
