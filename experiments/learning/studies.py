"""The rows of the table. Every grid is searched on the test drops, which favours the grid."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from .bench import Bench, Task, Trained

# Drops and slots.
_FAIR, _SUM_RATE = (5, 50), (10, 5)

BIAS_GRID_DB, GAP_GRID_DB = (3, 6, 9, 12), (9, 10.5, 12, 15)
TIER_GRID_DB = (0, 3, 6, 9, 12)
TAU_GRID_DB = (-60, -65, -70, -73, -76, -80, -85, -90, -100, -120)
EXPONENT_GRID = (1.25, 1.5, 2, 3, 4, 6, 8)


@dataclass(frozen=True)
class Row:
    """A learned scheme against a reference, each with its figure on every test drop.

    Attributes:
        grid: The mean figure at every point that the reference was the best of.
    """

    learned: str
    task: Task
    trained: Trained
    values: NDArray
    start_values: NDArray
    reference: str
    reference_values: NDArray
    grid: dict[str, float]


def biased(bench: Bench) -> Iterator[Row]:
    """ζ by tier and η₂ at (690, 107) Mbps, against a grid."""
    task = Task("biased", (690, 107), *_FAIR)
    grid = {
        f"({bias}, {gap})": bench.scheme(task, clustering={"bias_db": [0, bias], "gap_db": gap})
        for bias in bench.thinned(BIAS_GRID_DB)
        for gap in bench.thinned(GAP_GRID_DB)
    }
    yield from _from_both_starts(bench, task, grid, "best of a grid, {}")


def equal_backhaul(bench: Bench) -> Iterator[Row]:
    """The same at (453, 453) Mbps, against the paper's values for that case."""
    task = Task("biased", (453, 453), *_FAIR)
    paper = {"(14, 12)": bench.scheme(task, clustering={"bias_db": [0, 14], "gap_db": 12})}
    yield from _from_both_starts(bench, task, paper, "the paper's {}")


def max_loading(bench: Bench) -> Iterator[Row]:
    """η₁, alone and with the load caps, against the paper's values."""
    task = Task("max_loading", (690, 107), *_FAIR)
    paper = {"14 dB, caps (70, 10)": bench.scheme(task, clustering={"gap_db": 14})}
    for name, label, learn in (
        ("max_loading", "η₁", ["gap_db"]),
        ("max_loading_caps", "η₁ and the caps", ["gap_db", "max_users"]),
    ):
        trained = bench.train(name, task, {"learn": learn})
        label = f"{label} at (690, 107), from 6 dB"
        yield _row(bench, task, label, trained, bench.scheme(task), paper, "the paper's {}")


def by_bs(bench: Bench) -> Iterator[Row]:
    """ζ by BS in one deployment, against the best ζ by tier there."""
    task = Task("biased_by_bs", (690, 107), *_FAIR)
    grid = {
        f"{bias} dB": bench.scheme(task, clustering={"bias_db": [0, bias]})
        for bias in bench.thinned(TIER_GRID_DB)
    }
    trained = bench.train("biased_by_bs", task)
    label = "ζ by BS at (690, 107), one deployment"
    yield _row(bench, task, label, trained, bench.scheme(task), grid, "best ζ by tier, {}")


def tau(bench: Bench) -> Iterator[Row]:
    """τ by iteration, against the best constant."""
    task = Task("tau", (245, 70), *_SUM_RATE)
    grid = {f"{x} dB": bench.scheme(task, tau_db=x) for x in bench.thinned(TAU_GRID_DB)}
    trained, label = bench.train("tau", task), "τ by iteration, 15 iterations"
    yield _row(bench, task, label, trained, bench.scheme(task), grid, "best constant τ, {}")


def unrolled(bench: Bench) -> Iterator[Row]:
    """The unrolled variant against Algorithm 1 run for longer, and against its best single knob."""
    task = Task("unrolled", (245, 70), *_SUM_RATE)
    trained, start = bench.train("unrolled", task), bench.scheme(task)
    label = "`UnrolledWMMSE`, 15 iterations"
    longer = {"Algorithm 1": bench.scheme(task, class_path="DynamicWMMSE", iterations=50)}
    yield _row(bench, task, label, trained, start, longer, "{}, 50 iterations")
    grid = {f"{x}": bench.scheme(task, exponent=x) for x in bench.thinned(EXPONENT_GRID)}
    yield _row(bench, task, label, trained, start, grid, "best constant exponent, {}")


STUDIES: dict[str, Callable[[Bench], Iterator[Row]]] = {
    study.__name__: study for study in (biased, equal_backhaul, max_loading, by_bs, tau, unrolled)
}


def _from_both_starts(
    bench: Bench, task: Task, references: Mapping[str, Any], reference: str
) -> Iterator[Row]:
    macro, pico = task.backhaul_mbps
    for gap in (18, 4):
        start = {"gap_db": gap}
        trained = bench.train(f"biased_{macro}_{pico}_from_{gap}", task, clustering=start)
        label = f"ζ and η₂ at ({macro}, {pico}), from (0, {gap})"
        untrained = bench.scheme(task, clustering=start)
        yield _row(bench, task, label, trained, untrained, references, reference)


def _row(
    bench: Bench,
    task: Task,
    label: str,
    trained: Trained,
    start: Any,
    references: Mapping[str, Any],
    reference: str,
) -> Row:
    own = bench.measure(task, {"learned": trained.scheme, "start": start})
    others = bench.measure(task, references)
    means = {name: float(values.mean()) for name, values in others.items()}
    best = max(means, key=means.__getitem__)
    figures = own["learned"], own["start"], reference.format(best), others[best]
    return Row(label, task, trained, *figures, means)
