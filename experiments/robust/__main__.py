"""Plot the true delivered rate against the channel's error, designed for it and ignoring it."""

import sys
from collections.abc import Sequence
from pathlib import Path

from jsonargparse import Namespace

from cran_torch.cli.parsing import new_parser
from cran_torch.report.plots import save
from cran_torch.support.checks import whole_number
from cran_torch.support.storage import fresh_folder, save_text

from ..script import launch
from . import report
from .study import FULL, QUICK, cases, error_shares, measure


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = new_parser("python -m experiments.robust", __doc__)
    parser.add_argument("--out", type=str, default="runs", help="Where the run's folder is made.")
    parser.add_argument("--drops", type=int, default=10, help="Drops of each network.")
    parser.add_argument("--quick", type=bool, default=False, help="Tiny networks, as a check.")
    parser.add_argument("--workers", type=int, default=0, help="Processes for the solves.")
    return launch(parser, run, words)


def run(options: Namespace) -> None:
    """Measure every scheme on both networks. Finished solves are kept from run to run."""
    parent, drops = Path(options.out).expanduser(), whole_number("drops", options.drops, 2)
    measured: list[report.Measured] = []
    for study in QUICK if options.quick else FULL:
        curves = {
            name: measure(study, case, drops, parent / "robust-shards", options.workers)
            for name, case in cases(study).items()
        }
        measured.append((study, error_shares(study, drops), curves))
    folder = fresh_folder(parent, "robust")
    save_text(folder / "table.md", text := "\n".join(report.table(*each) for each in measured))
    save(report.figure(measured), folder / "robust.png")
    print(f"\n{text}\nResults are in {folder}")


if __name__ == "__main__":
    sys.exit(main())
