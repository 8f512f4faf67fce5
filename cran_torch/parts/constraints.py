"""A problem's constraints, as limits of each beamformer step."""

from dataclasses import replace

import torch
from torch import Tensor

from ..iteration.finishing import design_at
from ..iteration.part import Part
from ..iteration.state import LEAST_LIMIT, State
from ..iteration.step import Step
from ..model.constraints import AntennaPower, Constraint, InterferenceCap, TotalPower
from ..model.fitting import broken
from ..model.pattern import squared
from ..qcqp import Qcqp
from ..qcqp.limits import Antennas, Cap, Limit


class Constraints(Part):
    """Every step keeps them. Starts, rivals and pruned beams that do not take one more step."""

    def amend(self, state: State, own: None, step: Step) -> Qcqp:
        limits = (_limit(each, state) for each in state.instance.problem.constraints)
        return replace(step.qcqp, limits=(*step.qcqp.limits, *limits))

    @torch.no_grad()
    def breaks(self, state: State, own: None) -> Tensor:
        instance, design = state.instance, design_at(state)
        mask = broken(instance.problem, design.beams, design.noise)
        return mask.repeat_interleave(instance.pattern.group)


def _limit(constraint: Constraint, state: State) -> Limit:
    """The constraint on the state's beams, which carry the quantisation noise too."""
    instance, signal = state.instance, state.signal()
    bounds = constraint.bounds().repeat_interleave(instance.pattern.group, 0)
    bounds, rows = bounds / instance.power_unit[:, None], instance.channel[:, :0, 0]
    match constraint:
        case AntennaPower():
            return Antennas(1 / bounds.clamp(min=LEAST_LIMIT))
        case TotalPower():
            return Cap(rows, torch.ones_like(instance.channel[:, 0, 0].real), bounds[:, 0])
        case InterferenceCap() if signal is None:
            return Cap(constraint.rows().flatten(0, 1), None, bounds[:, 0])
        case InterferenceCap() if signal is not None:
            rows, distortion = constraint.rows().flatten(0, 1), sum(state.asked("distortion"))
            noise = squared(rows).sum(1) * distortion * signal.square()
            return Cap(rows * signal[:, None], noise, bounds[:, 0])
    raise ValueError(f"constraints: no scheme knows {constraint}; state it with Convex")
