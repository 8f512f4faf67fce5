"""The table and the picture. Both take a network's curves by scheme."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from matplotlib.figure import Figure
from scipy import stats

from cran_torch.report.curves import draw_curves
from cran_torch.simulation import Curves

from ..script import markdown_table
from .study import NAIVE, ROBUST, Study

Measured = tuple[Study, Sequence[float], Mapping[str, Curves]]


def table(study: Study, errors: Sequence[float], curves: Mapping[str, Curves]) -> str:
    """Each design's mean, and the gain of the first with its 95% interval over the paired drops."""
    header = [
        f"{study.setting} {x}, error {_percent(e)}"
        for x, e in zip(study.values, errors, strict=True)
    ]
    rows = [
        [name, f"{each.mean[ROBUST][0]:.0f}", *(_cell(each, i) for i in range(1, len(errors)))]
        for name, each in curves.items()
    ]
    caption = f"{study.title}, in bit/s/Hz: {ROBUST} / {NAIVE} (gain)"
    return f"{caption}\n\n{markdown_table(['scheme', 'exact', *header[1:]], rows)}\n"


def figure(measured: Sequence[Measured]) -> Figure:
    """A row for each network, and a panel for each scheme."""
    size = (0.6 + 2.1 * len(measured[0][2]), 0.3 + 2.7 * len(measured))
    picture = Figure(figsize=size, dpi=110, layout="constrained")
    rows = picture.add_gridspec(len(measured))
    for index, (study, errors, curves) in enumerate(measured):
        row = picture.add_subfigure(rows[index])
        row.suptitle(study.title, fontsize=11, fontweight="bold")
        panels = row.subplots(1, len(curves), sharey=True)
        for axes, (name, each) in zip(panels, curves.items(), strict=True):
            values = list(map(_percent, errors))
            lines = draw_curves(axes, replace(each, over="Error on the best link", values=values))
            axes.set_title(name, fontsize=10)
            axes.set_ylabel("True sum rate (bit/s/Hz)")
            axes.grid(alpha=0.3)
            axes.spines[["top", "right"]].set_visible(False)
            axes.label_outer()
        panels[0].set_ylim(0, 1.05 * max(x.samples[ROBUST].max() for x in curves.values()))
    panels[-1].legend(lines, [ROBUST, NAIVE], loc="lower left", frameon=False, fontsize=9)
    return picture


def _cell(curves: Curves, index: int) -> str:
    robust, naive = (curves.samples[design][index] for design in (ROBUST, NAIVE))
    gains = 100 * (robust - naive) / naive.mean()
    margin = stats.t.ppf(0.975, len(gains) - 1) * stats.sem(gains)
    return f"{robust.mean():.0f} / {naive.mean():.0f} ({gains.mean():+.1f} ± {margin:.1f}%)"


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%"
