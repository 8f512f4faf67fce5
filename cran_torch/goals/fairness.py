"""Goals that serve every user who has a weight."""

import torch
from torch import Tensor

from ..model.goal import Goal, weighted_sum
from ..model.pattern import positive
from ..model.problem import Problem
from .settings import setting

# A logarithm counts a lower rate as this one, so that an unserved user leaves a finite value.
LEAST_RATE = 1e-9


class MaxMin(Goal):
    """Maximise the least r_k / α_k over the users with α_k > 0. With none, the value is 0."""

    def value(self, problem: Problem, rates: Tensor, power: Tensor, load: Tensor) -> Tensor:
        counted = problem.weights > 0
        least = torch.where(counted, rates / positive(problem.weights), torch.inf).amin(-1)
        return torch.where(counted.any(-1), least, 0)

    def levels(self, problem: Problem) -> Tensor:
        return problem.weights

    def needs(self, problem: Problem) -> Tensor:
        return super().needs(problem) | (problem.weights > 0)


class AlphaFair(Goal):
    """Maximise Σ α_k r_k^(1−a) / (1 − a), or Σ α_k ln r_k for a = 1.

    From a = 1 up, a rate under 1e-9 counts as 1e-9, so an unserved user leaves a finite value.

    Args:
        alpha: a. 0 is the sum rate, 1 is proportional fairness, and more tends to equal rates.
    """

    def __init__(self, alpha: float = 1.0) -> None:
        super().__init__()
        self.alpha = setting("AlphaFair.alpha", alpha, single=True)

    def value(self, problem: Problem, rates: Tensor, power: Tensor, load: Tensor) -> Tensor:
        exponent = 1 - self.alpha.to(rates)
        rates = torch.where(problem.weights > 0, rates, 1)
        if exponent > 0:
            worth = torch.where(rates > 0, positive(rates) ** exponent / exponent, 0)
        else:
            rates = rates.clamp(min=LEAST_RATE)
            worth = rates**exponent / exponent if exponent else rates.log()
        return weighted_sum(problem.weights, worth)

    def needs(self, problem: Problem) -> Tensor:
        return super().needs(problem) | ((problem.weights > 0) & bool(self.alpha > 0))
