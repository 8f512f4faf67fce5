"""``Auto``'s method for the weighted sum rate."""

from typing import Any

from torch import Tensor

from ..model.problem import Problem
from ..model.solution import Solution
from .neural import NeuralWMMSE


def best_sum_rate(problem: Problem, candidates: Tensor | None) -> Solution:
    """For a flattened problem, and its memberships ``[G, K, L]`` if the user chose any."""
    return NeuralWMMSE(given(candidates))(problem)


def given(membership: Tensor | None) -> Any:
    """The clustering that answers with this membership, or ``None`` for a scheme's own."""
    return None if membership is None else lambda _: membership
