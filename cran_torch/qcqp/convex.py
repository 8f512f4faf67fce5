"""A user's convex constraint as a limit of the step, which only cvxpylayers can solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..model.pattern import Pattern


class UnsatisfiableError(ValueError):
    """No beams within a step's other limits meet a user's constraint."""


@dataclass(frozen=True)
class Stated:
    """What ``build`` says of the beams, once ``mix`` has made them the user's. It has no rows.

    Attributes:
        name: For messages.
        build: As in :class:`Convex`. Layers are cached by its identity, so each solve makes its
            own: the user's function may read values that have changed since the last.
        values: Its parameters, each ``[B, ...]``.
        mix: ``[B, K, S, S]``, from a user's S beams in the step to those in the problem's unit.
    """

    name: str
    build: Callable[..., Any]
    values: tuple[Tensor, ...]
    mix: Tensor

    def count(self, pattern: Pattern) -> int:
        return 0

    def usage(self, pattern: Pattern, left: Tensor, right: Tensor) -> Tensor:
        return left.real.new_zeros(len(left), 0)
