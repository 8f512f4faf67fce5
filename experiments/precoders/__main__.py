"""Compare the iterative schemes with the standard precoders and with known optima."""

import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from jsonargparse import Namespace

from cran_torch.cli.parsing import new_parser
from cran_torch.support.storage import fresh_folder, save_json, save_text

from ..script import launch
from . import report, studies

FORMAT_VERSION = 1


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = new_parser("python -m experiments.precoders", __doc__)
    parser.add_argument("--out", type=str, default="runs", help="Where the run's folder is made.")
    parser.add_argument("--quick", type=bool, default=False, help="Small sizes, as a check.")
    parser.add_argument(
        "--optima",
        type=str | None,
        help="A clone of github.com/bmatthiesen/mixed-monotonic, for its channels and certified "
        "optima. Without it, the links are drawn here and compared with an on-off search.",
    )
    return launch(parser, run, words)


def run(options: Namespace) -> None:
    """Measure everything on one thread, and write the tables."""
    torch.set_num_threads(1)
    plan, parent = studies.QUICK if options.quick else studies.FULL, Path(options.out).expanduser()
    optima = None if options.optima is None else Path(options.optima).expanduser()
    results = studies.everything(plan, parent / "precoders-shards", optima)
    folder = fresh_folder(parent, "precoders")
    save_json(folder / "results.json", {"format_version": FORMAT_VERSION, **results})
    save_text(folder / "table.md", text := report.tables(results))
    print(f"\n{text}\nResults are in {folder}")


if __name__ == "__main__":
    sys.exit(main())
