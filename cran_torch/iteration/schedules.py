"""Parameters with one value, or one for each iteration."""

import math
from collections.abc import Sequence

from torch import Tensor, nn

from ..support.checks import frozen_parameter, require
from .state import State


def schedule(
    name: str,
    value: float | Sequence[float],
    iterations: int,
    least: float = -math.inf,
    *,
    within: float = math.inf,
) -> nn.Parameter:
    """A frozen parameter of values that are at least ``least``, and ``within`` of zero."""
    parameter = frozen_parameter(name, value, least)
    if parameter.numel() not in (1, iterations):
        raise ValueError(
            f"{name}: expected one value, or one for each of the {iterations} iterations, "
            f"got {parameter.numel()}"
        )
    require(name, parameter, parameter.abs() <= within, f"values from {-within:g} to {within:g}")
    return parameter


def scheduled(parameter: Tensor, state: State) -> Tensor:
    """A :func:`schedule`'s value for the state's next iteration. The last value holds on."""
    if parameter.ndim:
        parameter = parameter[min(state.iteration, len(parameter) - 1)]
    return parameter.to(state.rates)


def power_ratio(decibels: Tensor) -> Tensor:
    """10^(dB/10). torch is slow to raise a number to a tensor."""
    return (decibels * (math.log(10) / 10)).exp()
