"""The rows as Markdown."""

import numpy as np
from numpy.typing import NDArray

from ..script import markdown_table
from .studies import Row


def markdown(rows: list[Row]) -> str:
    """A table for each objective, and one of the trainings' costs."""
    figures = ["start", "trained", "reference", "its rate", "lead, %"]
    fair = [[row.learned, _values(row), *_figures(row)] for row in rows if row.task.fair]
    sums = [[row.learned, *_figures(row)] for row in rows if not row.task.fair]
    costs = {row.learned: _cost(row) for row in rows if row.trained.steps is not None}
    tables = (
        ("Geometric mean rate, Mbps", ["learned", "result", *figures], fair),
        ("Sum rate, bit/s/Hz", ["learned", *figures], sums),
        ("Training", ["learned", "steps", "CPU s"], list(costs.values())),
    )
    return "\n".join(
        f"{title}:\n\n{markdown_table(header, lines)}\n" for title, header, lines in tables if lines
    )


def _figures(row: Row) -> list[str]:
    def cell(values: NDArray) -> str:
        places = 2 if row.task.fair else 1
        return f"{values.mean():.{places}f} ± {values.std(ddof=1):.{places}f}"

    lead = 100 * (row.values - row.reference_values) / row.reference_values.mean()
    return [
        cell(row.start_values),
        cell(row.values),
        row.reference,
        cell(row.reference_values),
        f"{lead.mean():+.1f} ± {lead.std(ddof=1):.1f}",
    ]


def _values(row: Row) -> str:
    held = row.trained.scheme["init_args"]["clustering"]["init_args"]
    gap = f"{held['gap_db']:.1f}"
    if "max_users" in held:
        return f"{gap}, caps ({', '.join(f'{cap:.0f}' for cap in held['max_users'])})"
    bias = np.array(held["bias_db"])
    if len(bias) == 2:
        return f"({bias[1] - bias[0]:.1f}, {gap})"
    return f"ζ from {bias.min():.1f} to {bias.max():.1f}"


def _cost(row: Row) -> list[str]:
    steps, skipped = row.trained.steps, row.trained.skipped_steps
    taken = f"{steps}" + f" ({skipped} skipped)" * bool(skipped)
    return [row.learned, taken, f"{row.trained.cpu_seconds:.0f}"]
