"""A goal of the user's own."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..model.goal import Goal
from ..model.problem import Problem
from ..support.checks import brief


class Utility(Goal):
    """Maximise ``function(rates, power)``.

    Args:
        function: From the delivered rates ``[..., K]`` and the BSs' powers ``[..., L]`` to
            ``[...]``, in torch. It gets double precision, and must treat each sample alone. It
            should be smooth, and should not fall when a rate rises.
    """

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        if not callable(function):
            raise ValueError(
                f"Utility.function: expected a function of (rates, power), got {brief(function)}"
            )
        self.function = function

    def value(self, problem: Problem, rates: Tensor, power: Tensor, load: Tensor) -> Tensor:
        value = self.function(rates, power)
        if not isinstance(value, Tensor) or value.shape != rates.shape[:-1] or value.is_complex():
            got = (
                f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else brief(value)
            )
            raise ValueError(
                f"Utility.function: expected a real tensor {list(rates.shape[:-1])} for rates "
                f"{list(rates.shape)}, got {got}; reduce the last axis alone, as in rates.sum(-1)"
            )
        if value.isnan().any():
            raise ValueError(
                "Utility.function: it returned NaN; define it for all rates and powers from 0 up"
            )
        return value.to(rates.dtype)

    def needs(self, problem: Problem) -> Tensor:
        return torch.ones_like(problem.weights, dtype=torch.bool)
