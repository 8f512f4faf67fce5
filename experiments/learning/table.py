"""The rows as Markdown."""

import math

import numpy as np
from numpy.typing import NDArray

from ..script import markdown_table
from .studies import Row


def gain_percent(row: Row) -> NDArray:
    """By drop, the learned scheme's lead as a share of the reference's mean."""
    return 100 * (row.values - row.reference_values) / abs(row.reference_values.mean())


def markdown(rows: list[Row], users: int) -> str:
    """A table for each objective, and one of the trainings."""
    header = ["learned", "start", "after training", "reference", "its value", "lead, %"]
    parts = []
    for fair, title in (
        (True, "Log utility, Σ ln(rate in Mbps), with the geometric mean rate in Mbps in brackets"),
        (False, "Delivered sum rate, bit/s/Hz"),
    ):
        lines = [_results(row, users) for row in rows if row.task.fair == fair]
        if lines:
            parts += [f"{title}:", markdown_table(header, lines)]
    costs = {row.learned: _training(row) for row in rows}
    parts += [
        "Training:",
        markdown_table(["learned", "values", "steps", "CPU s"], list(costs.values())),
    ]
    return "\n\n".join(parts) + "\n"


def _results(row: Row, users: int) -> list[str]:
    def cell(values: NDArray) -> str:
        geometric = f" [{math.exp(values.mean() / users):.2f}]" if row.task.fair else ""
        return f"{values.mean():.1f} ± {values.std(ddof=1):.1f}{geometric}"

    lead = gain_percent(row)
    return [
        row.learned,
        cell(row.start_values),
        cell(row.values),
        row.reference,
        cell(row.reference_values),
        f"{lead.mean():+.2f} ± {lead.std(ddof=1):.2f}",
    ]


def _training(row: Row) -> list[str]:
    arguments = row.trained.scheme["init_args"]
    held = arguments["clustering"]["init_args"] if row.task.fair else {}
    values = []
    if "bias_db" in held:
        bias = np.array(held["bias_db"])
        span = f"{bias.min():.1f} to {bias.max():.1f}"
        values.append(f"ζ {bias[1] - bias[0]:.1f} dB" if len(bias) == 2 else f"ζ {span} dB")
    if "gap_db" in held:
        values.append(f"η {held['gap_db']:.1f} dB")
    if "max_users" in held:
        values.append(f"caps ({', '.join(f'{cap:.0f}' for cap in held['max_users'])})")
    steps, skipped = row.trained.steps, row.trained.skipped_steps
    return [
        row.learned,
        ", ".join(values) or "schedules",
        f"{steps}" + f" ({skipped} skipped)" * bool(skipped),
        f"{row.trained.cpu_seconds:.0f}",
    ]
