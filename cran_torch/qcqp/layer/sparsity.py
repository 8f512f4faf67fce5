"""Where the numbers of one sample's QCQP stand, given its live links and its limits."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Rows:
    """A sparse matrix, each row of which is a row of one user's block.

    A block has W columns. Its first W rows are upper triangular, and any others are full.

    Attributes:
        count: The number of rows.
        row: For each nonzero, its row.
        column: For each nonzero, its unknown.
        source: For each nonzero, its place in the flattened blocks.
    """

    count: int
    row: Tensor
    column: Tensor
    source: Tensor

    @classmethod
    def pick(cls, places: Tensor, filled: Tensor, height: int) -> "Rows":
        """The rows at these ``places`` of the flattened ``[K, height]``."""
        width, widths = filled.shape[1], filled.sum(1)
        user, first = places // height, places % height
        first = torch.where(first < width, first, 0)
        lengths = widths[user] - first
        row = torch.repeat_interleave(lengths)
        step = torch.arange(len(row)) - (lengths.cumsum(0) - lengths - first)[row]
        before = widths.cumsum(0) - widths
        return cls(len(places), row, before[user][row] + step, width * places[row] + step)


@dataclass(frozen=True)
class Sparsity:
    """One sample's unknowns and constraints, as indices on the CPU.

    A user's beam is real here: the real and the imaginary part for each of its live links'
    antennas in turn, padded to the widest user's W entries. Its *outputs* are those entries, and
    then the R signals that it sends to protected receivers. A constraint is a sum of *terms*, each
    a cost times the square of one output.

    Attributes:
        filled: ``[K, W]``, false for padding. The other entries are the unknowns.
        constraints: The rows of the limits that have any terms, those with the fewest first.
        order: For each term, its place among the terms as they were given.
        term_constraint: For each term, its place in ``constraints``, in rising order.
        term_output: For each term, its place in the flattened ``[K, W + R]``.
        objective_rows: A row for each unknown.
        constraint_rows: For each size, the number of such constraints and a row for each term.
    """

    filled: Tensor
    constraints: Tensor
    order: Tensor
    term_constraint: Tensor
    term_output: Tensor
    objective_rows: Rows
    constraint_rows: tuple[tuple[int, Rows], ...]

    @classmethod
    def of(cls, filled: Tensor, height: int, row: Tensor, output: Tensor) -> "Sparsity":
        """The sparsity of terms in these rows of the limits, with ``height`` = W + R."""
        sizes = row.bincount()
        order = (sizes[row] * len(sizes) + row).argsort(stable=True)
        constraints, places = row[order].unique_consecutive(return_inverse=True)
        size, counts = sizes[constraints].unique_consecutive(return_counts=True)
        alike = zip(counts.tolist(), output[order].split((size * counts).tolist()), strict=True)
        return cls(
            filled.clone(),
            constraints,
            order,
            places,
            output[order],
            Rows.pick(filled.flatten().nonzero()[:, 0], filled, filled.shape[1]),
            tuple((count, Rows.pick(outputs, filled, height)) for count, outputs in alike),
        )

    @property
    def nonzeros(self) -> int:
        """The nonzeros of all its rows."""
        return len(self.objective_rows.row) + sum(len(rows.row) for _, rows in self.constraint_rows)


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
