"""The search under channel error, which follows the rates of :func:`expected_floor`.

Prices that followed the promised rates would fill the backhaul too early, and users would be held
to an SINR that they pass.
"""

from dataclasses import replace

from torch import Tensor

from ...iteration.noise import ERROR_SHARE, others
from ...iteration.state import Instance
from ...qcqp import Qcqp
from ...slots import positive, squared


def clarity(instance: Instance) -> Tensor:
    """What that floor leaves of each stream's amplitude at full power, ``[B, K S, 1]``."""
    assert instance.error is not None
    blur = ERROR_SHARE * (instance.error * instance.power[:, None]).sum(-1, keepdim=True)
    return (1 + blur).rsqrt().repeat_interleave(instance.streams, 1)


def statement(plain: Qcqp, instance: Instance, receivers: Tensor) -> Qcqp:
    """The QCQP for that floor. Its diagonal differs from user to user, so it is a link penalty."""
    if instance.error is None:
        return plain
    plain = replace(plain, diagonal=None)
    exposure = (plain.weights * squared(receivers).sum(-1)).unflatten(1, (-1, instance.streams))
    harm = ERROR_SHARE * others(exposure.sum(-1, keepdim=True) * instance.error)
    penalty = (harm / positive(plain.curvature())[:, None]).gather(-1, instance.slots.stations)
    return replace(plain, penalty=plain.penalty + penalty.repeat_interleave(instance.streams, 1))
