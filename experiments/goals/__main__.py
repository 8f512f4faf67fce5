"""Compare ct.solve with SLSQP on small problems, and time it on the paper's network."""

import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from jsonargparse import Namespace

import cran_torch as ct
from cran_torch.cli.parsing import new_parser
from cran_torch.model.notices import GuaranteeWarning
from cran_torch.support.checks import whole_number
from cran_torch.support.storage import fresh_folder, save_text

from ..cases import FIRST_SEED
from ..script import launch, markdown_table
from .reference import AIMS, best_values, drawn, ratios

# Users, BSs of two antennas, the SNR in dB, and whether the backhaul is limited.
CASES = {
    "5 users, 2 BSs, 0 dB": (5, 2, 0, False),
    "5 users, 2 BSs, 25 dB": (5, 2, 25, False),
    "4 users, 3 BSs, 25 dB": (4, 3, 25, False),
    "backhaul, 0 dB": (3, 2, 0, True),
    "backhaul, 25 dB": (3, 2, 25, True),
}
STARTS = 12
LIMITS_MBPS = (245, 70)
GUARANTEE = 0.2


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = new_parser("python -m experiments.goals", __doc__)
    parser.add_argument("--out", type=str, default="runs", help="Where the run's folder is made.")
    parser.add_argument("--drops", type=int, default=6, help="Drops of each small case, or 0.")
    parser.add_argument("--cells", type=list[int], default=[7, 19], help="The networks to time.")
    return launch(parser, run, words)


def run(options: Namespace) -> None:
    """Print both tables, and keep them."""
    drops = whole_number("drops", options.drops, 0)
    with warnings.catch_warnings(action="ignore", category=GuaranteeWarning):
        tables = [quality(range(FIRST_SEED, FIRST_SEED + drops))] if drops else []
        tables += [times(options.cells)] if options.cells else []
    folder, text = fresh_folder(Path(options.out).expanduser(), "goals"), "\n\n".join(tables)
    save_text(folder / "table.md", text + "\n")
    print(f"\n{text}\n\nResults are in {folder}")


def shares(name: str, case: tuple[int, int, int, bool], seeds: range) -> np.ndarray:
    """The value over SLSQP's, on the drops where that meets the guarantees. A miss counts as 0."""
    aim = AIMS[name]
    problem = drawn(aim, seeds, *case)
    with warnings.catch_warnings(action="ignore", category=GuaranteeWarning):
        best, solution = best_values(aim, problem, STARTS), ct.solve(problem)
    met = np.isfinite(best)
    found = ratios(aim, solution.value.numpy()[met], best[met], case[0])
    return found * solution.feasible.numpy()[met]


def quality(seeds: range) -> str:
    """The mean share of SLSQP's best, and the least in brackets."""
    rows = []
    for name in AIMS:
        found = [shares(name, case, seeds) for case in CASES.values()]
        rows.append([name, *(f"{x.mean():.3f} ({x.min():.3f})" if len(x) else "" for x in found)])
    return markdown_table(["share of SLSQP's best", *CASES], rows)


def times(cells: Sequence[int]) -> str:
    """CPU seconds on one drop of each network."""
    columns = [_timed(count) for count in cells]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    return markdown_table(["seconds", *(f"{count} cells" for count in cells)], rows)


def _timed(cells: int) -> dict[str, str]:
    problem = ct.HexNetwork(cells=cells).drop(FIRST_SEED).problem(backhaul_mbps=LIMITS_MBPS)
    macro = problem.power.max().item()
    efficiency = ct.EnergyEfficiency(0.4, active=(macro, macro / 5), fixed=macro)
    utility = ct.Utility(lambda rates, power: rates.log1p().sum(-1))

    def timed(scheme: Callable[[ct.Problem], ct.Solution], **changes: object) -> str:
        began = time.process_time()
        solution = scheme(problem.replace(**changes))
        return f"{time.process_time() - began:.2f}" + ", not met" * (not solution.feasible)

    ct.PricedWMMSE(iterations=4)(problem)
    return {
        "PricedWMMSE, sum rate": timed(ct.PricedWMMSE()),
        "sum rate with guarantees": timed(ct.solve, guarantees=GUARANTEE),
        "AlphaFair(1)": timed(ct.solve, goal=ct.AlphaFair()),
        "EnergyEfficiency, sleep": timed(ct.solve, goal=efficiency),
        "Utility": timed(ct.solve, goal=utility),
    }


if __name__ == "__main__":
    sys.exit(main())
