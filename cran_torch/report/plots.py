"""Pictures of solutions. Each function returns a new figure, and none touches pyplot's state.

Arguments may be tensors, arrays or lists. Titles and labels are shown as they are written, never
as mathtext.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ..network import geometry
from ..support.storage import StrPath, atomic

if TYPE_CHECKING:
    from ..network.hexagonal import HexDrop

__all__ = ["cluster_map", "link_matrix", "link_powers", "new_axes", "plain", "rate_cdf", "save"]

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_DASHES = ("-", "--", ":", "-.")
_TIERS = (("macro", "^", 110), ("pico", "s", 36))


def cluster_map(drop: "HexDrop", clusters: Any = None, title: str = "") -> Figure:
    """Cells, BSs, users and the serving links.

    A link that wraps round is dashed, and ends at the image of its BS outside the cells.

    Args:
        drop: The positions.
        clusters: ``[K, L]``, true or above one half on the links to draw. ``None`` draws none.
        title: The title.
    """
    network, users, stations = drop.network, drop.user_positions_m, drop.bs_positions_m
    links = np.zeros(drop.gain_db.shape, bool) if clusters is None else _array(clusters) > 0.5
    if links.shape != drop.gain_db.shape:
        raise ValueError(
            f"clusters: expected shape {list(drop.gain_db.shape)}, got {list(links.shape)}"
        )
    side = 7.0 * max(1, network.cells / 7) ** 0.25
    figure, axes = new_axes("x (m)", "y (m)", title, size=(side, side + 0.4))
    axes.set_aspect("equal")
    axes.grid(False)
    corners = geometry.cell_centres(network.cells, network.cell_distance_m)[:, None]
    corners = corners + geometry.cell_corners(network.cell_distance_m)
    cells = list(np.stack([corners.real, corners.imag], -1))
    axes.add_collection(PolyCollection(cells, facecolors="#F6F6F6", edgecolors="#C8C8C8"))

    scale = min(1, 7 / network.cells) ** 0.5
    wrapped = ~np.isclose(drop.image_positions_m, stations).all(-1)
    # A dense web of links fades, so that the users and BSs still show through it.
    alpha = min(0.7, max(0.02, 25 * network.cells / max(1, links.sum())))
    for tier, (name, marker, size) in enumerate(_TIERS):
        members, colour = np.array(network.tiers) == tier, COLOURS[tier]
        if not members.any():
            continue
        style: dict[str, Any] = {"marker": marker, "s": size * scale, "zorder": 4}
        _dots(axes, stations[members], c=colour, ec="white", label=f"{name} BS", **style)
        images = drop.image_positions_m[links & members & wrapped]
        _dots(axes, images, fc="white", ec=colour, **style)
        for chosen, dashes in ((~wrapped, "-"), (wrapped, "--")):
            user, station = np.nonzero(links & members & chosen)
            ends = list(np.stack([users[user], drop.image_positions_m[user, station]], 1))
            axes.add_collection(LineCollection(ends, colors=colour, lw=0.9, ls=dashes, alpha=alpha))

    served = links.any(-1)
    if served.any():
        _dots(axes, users[served], s=16 * scale, c="#222222", zorder=3, label="served user")
    if not served.all():
        idle = "user" if clusters is None else "idle user"
        _dots(axes, users[~served], s=9 * scale, c="#A0A0A0", zorder=2, label=idle)
    if (links & wrapped).any():
        axes.plot([], [], "--^", color="#666666", mfc="white", lw=0.9, label="wrapped link")
    axes.autoscale_view()
    figure.legend(loc="outside lower center", ncols=5, frameon=False, columnspacing=1.0)
    return figure


def link_matrix(link_power: Any, title: str = "") -> Figure:
    """Users against BSs, for channels that come with no positions.

    Args:
        link_power: ``[K, L]``, each link's share of its BS's budget, and 0 where there is no link.
        title: The title.
    """
    shares = _array(link_power)
    figure, axes = new_axes("user", "BS", title, size=(8, min(7, 2.6 + 0.12 * shares.shape[1])))
    axes.grid(False)
    decibels = 10 * np.ma.log10(shares.T)
    image = axes.imshow(decibels, aspect="auto", interpolation="nearest", vmin=-40, vmax=0)
    figure.colorbar(image, label="share of the BS's power (dB)", extend="min")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def rate_cdf(rates: Mapping[str, Any], title: str = "", unit: str = "Mbps") -> Figure:
    """The distribution of users' rates, with one curve for each label in ``rates``."""
    figure, axes = new_axes(f"user rate ({unit})", "fraction of users", title)
    curves = [
        axes.ecdf(_array(values).ravel(), **_style(index))
        for index, values in enumerate(rates.values())
    ]
    axes.set_xlim(left=0)
    axes.legend(curves, [plain(label) for label in rates], loc="lower right")
    return figure


def link_powers(
    power_db: Any,
    labels: Sequence[str] | None = None,
    title: str = "",
    unit: str = "dBm/Hz",
    threshold: float | None = None,
) -> Figure:
    """One user's link powers by iteration, as in the paper's Fig. 3.

    Args:
        power_db: ``[T, C]``, a column for each BS, and ``-inf`` once its link is gone. A column
            that never has power is left out.
        labels: The name of each column. By default, ``BS 0``, ``BS 1``, and so on.
        title: The title.
        unit: The unit of ``power_db``.
        threshold: Where to mark the level below which links are removed.
    """
    levels = np.ma.masked_invalid(_array(power_db))
    labels = labels or [f"BS {index}" for index in range(levels.shape[1])]
    figure, axes = new_axes("iteration", f"link power ({unit})", title)
    live = np.flatnonzero(levels.count(0)).tolist()
    curves = [axes.plot(levels[:, i], ".", **_style(n))[0] for n, i in enumerate(live)]
    names = [plain(labels[index]) for index in live]
    if threshold is not None:
        curves.append(axes.axhline(threshold, color="#666666", ls=":"))
        names.append("threshold")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if curves:
        figure.legend(curves, names, loc="outside right upper", ncols=1 + len(curves) // 18)
    return figure


def new_axes(
    xlabel: str, ylabel: str, title: str = "", size: tuple[float, float] = (6.4, 4.4)
) -> tuple[Figure, Axes]:
    """An empty plot in the style of the others."""
    figure = Figure(figsize=size, dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    axes.set_title(plain(title), fontsize=11)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: str) -> str:
    """``text`` escaped so that matplotlib does not read it as mathtext."""
    return str(text).replace("$", r"\$")


def save(figure: Figure, path: StrPath) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    with atomic(path) as file:
        figure.savefig(file, format=Path(path).suffix.lstrip("."))


def _dots(axes: Axes, points: NDArray, **style: Any) -> None:
    axes.scatter(points[:, 0], points[:, 1], **style)


def _style(index: int) -> dict[str, Any]:
    lap, place = divmod(index, len(COLOURS))
    return {"color": COLOURS[place], "linestyle": _DASHES[lap % len(_DASHES)]}


def _array(values: Any) -> NDArray:
    return np.asarray(values.numpy(force=True) if hasattr(values, "numpy") else values, float)
