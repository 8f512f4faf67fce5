"""The graph network. Its nodes are users and BSs, and its edges the candidate links."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ...slots import Slots
from .features import COUNTS, View

#: The numbers in each link's memory.
WIDTH = 32
# The outputs' units and bounds. The rate answers far more sharply to a user's gain than to the
# others, and past the bounds the iteration turns chaotic, where gradients cannot lead back.
_UNITS = (1.0, 0.5, 0.15, 0.5, 0.7, 0.4)
_BOUNDS = (3.0, 2.0, 0.6, 2.0, 0.5, 0.7)


class Controls(NamedTuple):
    """What the network sets at one iteration. At zero, each leaves the plain rule alone.

    Attributes:
        gate: ``[B, K, C]``, a step on a link's logit.
        gain: ``[B, K, C]``, the log of a factor on a link's beam.
        priority: ``[B, K]``, the log of a factor on a user's weight.
        turn: ``[B, K]``, momentum in a beam's direction.
        growth: ``[B, K]``, momentum in the log of its length.
    """

    gate: Tensor
    gain: Tensor
    priority: Tensor
    turn: Tensor
    growth: Tensor


class GraphNetwork(nn.Module):
    """One round of messages, with the same weights for every link, user, BS and iteration."""

    def __init__(self) -> None:
        super().__init__()
        links, users, stations = COUNTS
        self.see_link = nn.Linear(links + WIDTH, WIDTH)
        self.see_user = nn.Linear(users, WIDTH, bias=False)
        self.see_station = nn.Linear(stations, WIDTH, bias=False)
        self.user = _perceptron(users + 2 * WIDTH)
        self.station = _perceptron(stations + 2 * WIDTH)
        self.link = nn.Linear(WIDTH, WIDTH, bias=False)
        self.remember = nn.Linear(WIDTH, WIDTH)
        self.out = nn.Linear(WIDTH, len(_UNITS))
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, view: View, memory: Tensor, slots: Slots) -> tuple[Controls, Tensor]:
        """The controls, and the links' next ``memory``, ``[B, K, C, WIDTH]``."""
        real, view = view.shares.dtype, View(*(x.to(memory) for x in view))
        samples, count, _ = view.stations.shape
        firsts = count * torch.arange(samples, device=memory.device)
        rows = (slots.stations + firsts[:, None, None]).flatten()
        parts = view.shares / (view.shares.sum(-1, keepdim=True) + 1e-9)

        def spread(values: Tensor) -> Tensor:
            return values.flatten(0, 1).index_select(0, rows).view_as(memory)

        def user_mean(values: Tensor, weights: Tensor) -> Tensor:
            return (values * weights[..., None]).sum(2)

        def station_mean(values: Tensor, weights: Tensor) -> Tensor:
            weights = weights / slots.spread(slots.total(weights) + 0.1)
            sums = values.new_zeros(samples * count, WIDTH)
            sums.index_add_(0, rows, (values * weights[..., None]).flatten(0, 2))
            return sums.view(samples, count, WIDTH)

        seen = self.see_link(torch.cat([view.links, memory], -1))
        seen = seen + self.see_user(view.users)[:, :, None]
        seen = silu(seen + spread(self.see_station(view.stations)))
        by_user = view.users, user_mean(seen, parts), user_mean(seen, view.signal)
        by_station = (
            view.stations,
            station_mean(seen, view.shares),
            station_mean(seen, view.carried),
        )
        heard = self.link(seen) + self.user(torch.cat(by_user, -1))[:, :, None]
        heard = seen + silu(heard + spread(self.station(torch.cat(by_station, -1))))

        units, bounds = memory.new_tensor([_UNITS, _BOUNDS])
        out = bounds * (self.out(heard) * (units / bounds)).tanh()
        gate, own = out[..., :2].unbind(-1)
        common, *of_user = user_mean(out[..., 2:], parts).unbind(-1)
        # A gain on one link of a beam spoils its nulls, so it is for links on their way out.
        gain = common[..., None] + own * (1.1 - view.shares)
        controls = Controls(*(x.to(real) for x in (gate, gain, *of_user)))
        return controls, self.remember(heard).tanh()


def _perceptron(inputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 2 * WIDTH), nn.SiLU(), nn.Linear(2 * WIDTH, WIDTH))
