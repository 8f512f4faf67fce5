"""The graph network. Its nodes are users and BSs, and its edges the candidate links."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ...model.pattern import Pattern
from .features import FIGURES, View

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
        links, users, stations = (len(names.split()) for names in FIGURES.values())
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

    def forward(
        self, view: View, memory: Tensor, pattern: Pattern, links: Tensor
    ) -> tuple[Controls, Tensor]:
        """The controls, and the next ``memory``, ``[B, K, C, WIDTH]``. Only ``links`` take part."""
        live = links.flatten().nonzero()[:, 0]

        def edges(values: Tensor) -> Tensor:
            return values.flatten(0, 2).index_select(0, live)

        def by_link(values: Tensor) -> Tensor:
            whole = values.new_zeros(links.numel(), values.shape[-1])
            return whole.index_copy_(0, live, values).unflatten(0, links.shape)

        def gathered(nodes: Tensor, owners: Tensor, weights: Tensor) -> Tensor:
            """Each node's figures, beside two weighted means of what its links have seen."""
            terms = edges(weights).to(seen)[..., None] * seen[:, None]
            sums = seen.new_zeros(len(nodes), 2 * WIDTH).index_add_(0, owners, terms.flatten(1))
            return torch.cat([nodes, sums], -1)

        firsts = len(pattern.antennas) * torch.arange(len(links), device=links.device)
        user, station = live // links.shape[-1], edges(pattern.stations + firsts[:, None, None])
        users, stations = (x.flatten(0, 1).to(memory) for x in (view.users, view.stations))
        parts = view.shares / (view.shares.sum(-1, keepdim=True) + 1e-9)
        carried = view.shares * view.rates[..., None]
        loads = [x / pattern.spread(pattern.total(x) + 0.1) for x in (view.shares, carried)]

        seen = self.see_link(torch.cat([edges(view.links).to(memory), edges(memory)], -1))
        seen += self.see_user(users).index_select(0, user)
        seen += self.see_station(stations).index_select(0, station)
        seen = silu(seen)
        users = self.user(gathered(users, user, torch.stack([parts, view.signal], -1)))
        stations = self.station(gathered(stations, station, torch.stack(loads, -1)))
        heard = self.link(seen)
        heard += users.index_select(0, user)
        heard += stations.index_select(0, station)
        heard = seen + silu(heard)

        units, bounds = memory.new_tensor([_UNITS, _BOUNDS])
        out = by_link(bounds * (self.out(heard) * (units / bounds)).tanh()).to(parts)
        gate, own = out[..., :2].unbind(-1)
        common, *of_user = (out[..., 2:] * parts[..., None]).sum(2).unbind(-1)
        # A gain on one link of a beam spoils its nulls, so it is for links on their way out.
        gain = common[..., None] + own * (1.1 - view.shares)
        return Controls(gate, gain, *of_user), by_link(self.remember(heard).tanh())


def _perceptron(inputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 2 * WIDTH), nn.SiLU(), nn.Linear(2 * WIDTH, WIDTH))
