"""The search under channel error, which follows the rates of :func:`expected_floor`.

Prices that followed the promised rates would fill the backhaul too early, and users would be held
to an SINR that they pass.
"""

from dataclasses import replace

from torch import Tensor

from ..model.pattern import positive, squared
from ..model.solution import Solution
from ..qcqp import Qcqp
from .noise import ERROR_SHARE, expected_floor, others
from .scheme import Scheme
from .state import AnyState, Instance, State


def clarity(instance: Instance) -> Tensor:
    """What that floor leaves of each stream's amplitude at full power, ``[B, K S, 1]``."""
    assert instance.error is not None
    blur = ERROR_SHARE * (instance.error * instance.power[:, None]).sum(-1, keepdim=True)
    return (1 + blur).rsqrt().repeat_interleave(instance.streams, 1)


class Expectant(Scheme[AnyState]):
    """A scheme that iterates on that floor."""

    def _floor(self, instance: Instance, beams: Tensor, link_power: Tensor) -> Tensor | None:
        return expected_floor(instance, link_power)

    def _statement(self, state: State, receivers: Tensor, mse_weights: Tensor) -> Qcqp:
        """The floor's diagonal differs from user to user, so it is a link penalty."""
        plain, instance = super()._statement(state, receivers, mse_weights), state.instance
        if instance.error is None:
            return plain
        plain, streams = replace(plain, diagonal=None), instance.streams
        exposure = (plain.weights * squared(receivers).sum(-1)).unflatten(1, (-1, streams))
        harm = ERROR_SHARE * others(exposure.sum(-1, keepdim=True) * instance.error)
        penalty = (harm / positive(plain.curvature())[:, None]).gather(
            -1, instance.pattern.stations
        )
        return replace(plain, penalty=plain.penalty + penalty.repeat_interleave(streams, 1))

    def _promised(self, state: State) -> Solution:
        """The solution with the whole error counted, where ``measure`` counts a share."""
        return Scheme[State](solver=self.solver).finish(state)
