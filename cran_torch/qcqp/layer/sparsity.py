"""Where the numbers of one sample's QCQP stand, given which BSs may serve which users."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model.pattern import antenna_owners


@dataclass(frozen=True)
class Rows:
    """A sparse matrix, each row of which is a row of one user's upper-triangular W × W block.

    Attributes:
        count: The number of rows.
        row: For each nonzero, its row.
        column: For each nonzero, its unknown.
        source: For each nonzero, its place in the flattened ``[K, W, W]`` blocks.
    """

    count: int
    row: Tensor
    column: Tensor
    source: Tensor

    @classmethod
    def pick(cls, places: Tensor, filled: Tensor) -> "Rows":
        """The rows at these ``places`` of the flattened ``[K, W]`` beams."""
        width = filled.shape[1]
        lengths = filled.sum(1)[places // width] - places % width
        row = torch.repeat_interleave(lengths)
        step = torch.arange(len(row), device=row.device) - (lengths.cumsum(0) - lengths)[row]
        unknowns = filled.flatten().cumsum(0) - 1
        diagonal = places * width + places % width
        return cls(len(places), row, unknowns[places][row] + step, diagonal[row] + step)


@dataclass(frozen=True)
class Sparsity:
    """One sample's unknowns and constraints, as indices on the CPU.

    A user's beam is real here: the real and the imaginary part for each of its candidates'
    antennas in turn, padded to the widest user's W entries. A constraint is a sum of *terms*,
    each a cost times the square of one entry.

    Attributes:
        filled: ``[K, W]``, false for padding. The other entries are the unknowns.
        columns: ``[K, W]``, each entry's place among the 2M real and imaginary parts.
        stations: ``[K, W]``, each entry's BS.
        constraints: Which of the 2L constraints have any terms.
        term_constraint: For each term, its place in ``constraints``, in rising order.
        term_entry: For each term, its place in the flattened ``[K, W]``.
        term_cost: For each term, its place among the L power and the K × L backhaul costs.
        objective_rows: A row for each unknown.
        constraint_rows: For each constraint, a row for each of its terms.
    """

    filled: Tensor
    columns: Tensor
    stations: Tensor
    constraints: Tensor
    term_constraint: Tensor
    term_entry: Tensor
    term_cost: Tensor
    objective_rows: Rows
    constraint_rows: tuple[Rows, ...]

    @classmethod
    def of(cls, antennas: tuple[int, ...], candidates: Tensor, whole_beam: bool) -> "Sparsity":
        """The sparsity of the ``[K, L]`` mask ``candidates``, which has at least one link."""
        count = len(antennas)
        owners = antenna_owners(antennas, candidates.device).repeat_interleave(2)
        used = candidates[:, owners]
        columns = (~used).argsort(dim=1, stable=True)[:, : int(used.sum(1).max())].clone()
        filled, stations = used.gather(1, columns), owners[columns]

        link_user, link_station = candidates.nonzero().unbind(1)
        own = filled[link_user] & (stations[link_user] == link_station[:, None])
        charged = filled[link_user] if whole_beam else own
        # Every link has terms in its BS's power constraint, and again in its backhaul constraint.
        part, within = torch.cat([own, charged]).nonzero().unbind(1)
        constraint = torch.cat([link_station, count + link_station])[part]
        entry = link_user.repeat(2)[part] * filled.shape[1] + within
        cost = torch.cat([link_station, count * (1 + link_user) + link_station])[part]
        order = constraint.argsort(stable=True)
        constraints, places, sizes = constraint[order].unique_consecutive(
            return_inverse=True, return_counts=True
        )
        return cls(
            filled,
            columns,
            stations,
            constraints,
            places,
            entry[order],
            cost[order],
            Rows.pick(filled.flatten().nonzero()[:, 0], filled),
            tuple(Rows.pick(entries, filled) for entries in entry[order].split(sizes.tolist())),
        )


def widths(antennas: tuple[int, ...], candidates: Tensor) -> Tensor:
    """Each user's unknowns, ``[..., K]``, for masks ``[..., K, L]``."""
    return 2 * (candidates * torch.tensor(antennas, device=candidates.device)).sum(-1).double()


def nonzeros(
    antennas: tuple[int, ...], candidates: Tensor, whole_beam: bool, backhaul: bool = True
) -> Tensor:
    """The nonzeros of a sparsity's rows, ``[...]``, counted without making them."""
    width = widths(antennas, candidates)
    copies = 2 + backhaul * (candidates.sum(-1) if whole_beam else 1)
    return (copies * width * (width + 1) / 2).sum(-1)
