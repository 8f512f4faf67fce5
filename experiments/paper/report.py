"""The files: each figure as PNG, PDF and CSV, each table as CSV, and one page with them all."""

from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path

import jinja2

from cran_torch.report import plots
from cran_torch.simulation.stored import save_csv
from cran_torch.support.storage import save_text

from .claims import TABLE_II
from .figures import Plot
from .tables import Table

FILES = (
    *("report.html", "tables.md", "config.yaml", "table2.csv", "claims.csv", "study_disjoint.csv"),
    *(f"fig{number}.{kind}" for number in range(2, 10) for kind in ("png", "pdf", "csv")),
    *(f"study_strongest_{row}.csv" for row in TABLE_II),
)


def write(
    folder: Path,
    figures: Sequence[Plot],
    tables: Sequence[Table],
    *,
    about: str,
    config: str,
    comparable: bool,
) -> None:
    """Write the :data:`FILES` that these figures and tables give."""
    pictures = []
    for plot in figures:
        for kind in ("png", "pdf"):
            plots.save(plot.figure, folder / f"{plot.name}.{kind}")
        pictures.append(
            (plot.caption, b64encode((folder / f"{plot.name}.png").read_bytes()).decode())
        )
    items: list[Plot | Table] = [*figures, *tables]
    for item in items:
        save_csv(folder / f"{item.name}.csv", item.columns, item.rows)
    sections = (f"## {table.title}\n\n{table.note}\n\n{table.markdown()}\n" for table in tables)
    save_text(folder / "tables.md", "\n".join([f"{about}\n", *sections]))
    save_text(folder / "config.yaml", config)

    source = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    page = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined).render(
        about=about, comparable=comparable, tables=tables, figures=pictures, config=config
    )
    save_text(folder / "report.html", page)
