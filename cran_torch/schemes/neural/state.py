"""What the learned scheme carries from one iteration to the next."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

from torch import Tensor

from ...iteration.state import State
from ..priced.best import Design


@dataclass(frozen=True, kw_only=True)
class NeuralState(State):
    """A :class:`State` with gates, prices, the network's memory, and traces of the last step.

    Attributes:
        gain: ``[B, K, C]``, each link's SNR at its BS's whole budget.
        logits: ``[B, K, C]``, the gates before the sigmoid.
        gates: ``[B, K, C]``, each link's soft membership m.
        shares: ``[B, K, C]``, the part of its user's rate that a link is charged for.
        priority: ``[B, K]``, the log of the factor on each user's weight.
        memory: ``[B, K, C, D]``, the network's state.
        last_beams: The beams one iteration earlier.
        aimed_power: ``[B, K, C]``, the link powers that the last WMMSE step began from.
        aimed_rates: ``[B, K]``, the rates that it began from.
        prices: ``[B, L]``, the integral of each BS's overload.
        curvature: ``[B, L]``, the last QCQP's a.
        fallback: The best of the simple precoders, where they are cheap.
    """

    gain: Tensor
    logits: Tensor
    gates: Tensor
    shares: Tensor
    priority: Tensor
    memory: Tensor
    last_beams: Tensor
    aimed_power: Tensor
    aimed_rates: Tensor
    prices: Tensor
    curvature: Tensor
    fallback: Design | None


_WHOLE = ("instance", "iteration", "multipliers", "prices", "curvature", "fallback")
_BY_USER = [field.name for field in fields(NeuralState) if field.name not in _WHOLE]
_OF_INSTANCE = ("channel", "weights", "membership", "penalty", "backhaul_cost", "error")


def in_pool(step: Callable[[NeuralState], NeuralState], state: NeuralState) -> NeuralState:
    """``step(state)``, at the cost of only those users that some sample still serves."""
    instance, served = state.instance, state.links.any(-1).any(0)
    if served.all() or not served.any():
        return step(state)
    users = served.nonzero()[:, 0]

    def held(owner: object, names: Iterable[str]) -> dict[str, Tensor]:
        return {name: x for name in names if (x := getattr(owner, name)) is not None}

    def taken(owner: object, names: Iterable[str]) -> dict[str, Any]:
        return {name: x.index_select(1, users) for name, x in held(owner, names).items()}

    few = replace(instance, slots=instance.slots.of_users(users), **taken(instance, _OF_INSTANCE))
    after = step(state.replace(instance=few, **taken(state, _BY_USER)))
    spread = {
        name: x.new_zeros(len(x), len(served), *x.shape[2:]).index_copy_(1, users, x)
        for name, x in held(after, _BY_USER).items()
    }
    return after.replace(instance=instance, **spread)
