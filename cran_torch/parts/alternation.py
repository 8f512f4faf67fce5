"""Exact steps on the powers, in turn with WMMSE steps on the directions."""

from dataclasses import replace

import torch

from ..goals.powers import best_factors
from ..iteration.finishing import design_at
from ..iteration.state import State
from ..iteration.step import measured
from ..model.goal import share_met
from ..model.pattern import positive
from .goal import Aiming, Aims
from .targets import TINY, Slopes

# The exact steps stop at gaps from the first to the second. A wide gap keeps every user alive, and
# spreads the price over all the budgets that are nearly full.
_GAPS = (0.1, 1e-3)
# A stream that the step would cut keeps this share of its power, so that it can return.
_LEAST_FACTOR = 1e-4
# The new multipliers' share in the weights. Taken whole, they swing from step to step.
_NEW = 0.7


class Alternation(Aiming):
    """Takes the weights from the exact step's multipliers, on the start's own clusters.

    An iteration costs more than one of :class:`Aiming`, but no high SINR slows it.
    """

    def __init__(self, iterations: int) -> None:
        super().__init__(iterations, None, False)
        self.iterations = iterations

    def start(self, state: State, own: None) -> tuple[State, Aims]:
        state = state.replace(links=(state.beams != 0).any(-1))
        return self.update(state, Aims(*[torch.zeros_like(state.rates)] * 7))

    def update(self, state: State, own: Aims) -> tuple[State, Aims]:
        if state.iteration == self.iterations:
            return state, own
        instance, pattern = state.instance, state.instance.pattern
        users, stations = state.rates.shape[1], len(instance.sizes)
        gap = _GAPS[0] * (_GAPS[1] / _GAPS[0]) ** (state.iteration / self.iterations)
        factors, slopes = best_factors(instance.problem, design_at(state), gap)
        amplitudes = factors.flatten(0, 1).clamp(min=_LEAST_FACTOR).sqrt()
        beams = state.beams.unflatten(-1, (instance.streams, -1)) * amplitudes[:, :, None, :, None]
        state = measured(state.replace(beams=beams.flatten(3)))

        slopes, goal = pattern.each(slopes), Slopes(state)
        prices = -slopes[:, users + stations : users + 2 * stations]
        weights = slopes[:, :users] - (pattern.spread(prices) * state.shares * state.links).sum(-1)
        weights = weights.clamp(min=1e-9 * slopes[:, :users].amax(-1, keepdim=True))
        unit = positive((weights * goal.served).sum(-1, True) / goal.served.sum(-1, True))
        # While guarantees are not met, the slopes are those of their share, and power is free.
        met = share_met(instance.problem, instance.grouped(state.rates).mean(1)) == 1
        power = goal.power * pattern.each(met)[:, None] / unit
        weights = weights / unit
        if state.iteration:
            weights = (weights + TINY) ** _NEW * (own.weights + TINY) ** (1 - _NEW)
            power = own.power.lerp(power, _NEW)
        state = state.replace(weights=weights, prices=(prices - goal.bits).clamp(min=0) / unit)
        return state, replace(own, weights=state.weights, power=power, unit=unit)
