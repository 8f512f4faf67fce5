"""WMMSE, steered by a graph network."""

from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from ... import qcqp
from ...clustering.ranking import is_learning
from ...iteration import noise, streams
from ...iteration.scheme import Options, Scheme
from ...iteration.starts import first_beams, matched_start
from ...iteration.state import Instance, State
from ...problem import Problem
from ...slots import squared
from ...solution import Solution
from ...support.modes import seeded
from ..priced import expectation
from ..priced.best import Design, backed_off, better, delivered
from ..priced.candidates import MOST_FOR_NULLS, rivals
from . import features
from .candidates import Widening
from .features import View
from .network import WIDTH, Controls, GraphNetwork
from .rules import IN_TRAINING, IN_USE, Rules
from .start import first_design
from .state import NeuralState, in_pool
from .weights import read_weights

# A link leaves once its gate is this low.
SHUT = 0.01
# The plain steps on a logit: for the link's worth, and for spare backhaul at its BS.
WORTH_STEP, SPARE_STEP = 0.1, 0.5
# A gate m costs its link a penalty of this times (1 − m)/m.
PENALTY = 0.3
PRICE_STEP = 0.3
# In training, the beams pass on this share of their gradient at each iteration. The whole
# gradient grows with the iterations, and its rare large values drown the rest.
DAMPING = 0.85
_TINY = 1e-40


class NeuralWMMSE(Scheme[NeuralState]):
    """WMMSE under the power limits, with a graph network that sets clusters, weights and momentum.

    One small network serves any users, BSs, antennas and limits. While it learns, in training
    mode, links are soft. Arguments not listed are those of :class:`Scheme`, but the default start
    is RZF for greedily picked users.

    Args:
        clustering: The candidates. By default each user's strongest 8 BSs, or 12 where the
            backhaul is ample.
        pretrained: Take the weights that come with the package, frozen and in evaluation mode.
            Otherwise the network is new, and its outputs are zero until it learns.
    """

    backhaul_aware = True

    def __init__(
        self,
        clustering: nn.Module | None = None,
        *,
        pretrained: bool = True,
        iterations: int = 20,
        min_rate: float | None = 1e-3,
        **options: Unpack[Options],
    ) -> None:
        clustering = Widening() if clustering is None else clustering
        super().__init__(clustering, iterations=iterations, min_rate=min_rate, **options)
        self.pretrained = bool(pretrained)
        if pretrained:
            with seeded():  # The caller's random numbers stay as they are.
                self.network = GraphNetwork().double().requires_grad_(False)
            self.network.load_state_dict(read_weights())
            self.eval()
        else:
            self.network = GraphNetwork().double()

    def init(self, problem: Problem, start: Any = None) -> NeuralState:
        """The first state. Where backhaul is tight, prices start high and weak links half shut."""
        instance = self._instance(problem)
        slots, rules = instance.slots, self._rules()
        if start is None:
            beams = first_design(instance, rules.first_links)
        else:
            beams = first_beams(instance, problem, start)
        links = slots.candidates & (beams != 0).any((-2, -1))[..., None]
        state = self._first_state(instance, beams).replace(links=links)
        gain = slots.from_antennas(squared(instance.channel).sum(-2)).sum(-1)
        gain = gain * slots.spread(instance.power) * slots.candidates
        tight = ((2 - features.room(instance)) / 1.2).clamp(0, 1)
        logits = 5.5 + slots.spread(tight) * (2.5 * features.weakness(gain) - rules.tightening)
        return NeuralState(
            **vars(state),
            gain=gain,
            logits=logits,
            gates=logits.sigmoid(),
            shares=logits.sigmoid() * links,
            priority=torch.zeros_like(instance.weights),
            memory=self.network.out.weight.new_zeros(*gain.shape, WIDTH),
            last_beams=beams,
            aimed_power=state.link_power,
            aimed_rates=state.rates,
            prices=0.3 * tight.square(),
            curvature=torch.zeros_like(instance.power),
            fallback=None if is_learning(self.network) else self._fallback(instance),
        )

    def step(self, state: NeuralState) -> NeuralState:
        """One iteration: the network sets gates, weights and beams, and WMMSE takes a step."""
        return in_pool(self._steered_step, state)

    def _steered_step(self, state: NeuralState) -> NeuralState:
        view = self._observe(state)
        controls, memory = self.network(view, state.memory, state.instance.slots)
        state = self._gate(state.replace(memory=memory), view, controls)
        state = self._reprice(state, view, controls)
        state = self._aim(state, controls)
        return self._charge(super().step(state))

    def beamform(self, state: NeuralState, receivers: Tensor, mse_weights: Tensor) -> NeuralState:
        """Solve the QCQP, with the users' priorities and a penalty for each gate."""
        penalty = state.instance.penalty + PENALTY * (1 / state.gates.clamp(min=SHUT) - 1)
        gated = state.replace(instance=replace(state.instance, penalty=penalty))
        receivers, weights, back = streams.as_users(
            state, receivers, mse_weights * state.priority.exp()
        )
        statement = self._statement(gated, receivers, weights)
        beams, multipliers = qcqp.solve(self.solver, statement, state.multipliers.detach())
        with self._watching():
            curvature = statement.curvature()
            if beams.requires_grad and torch.is_grad_enabled():
                multipliers = features.with_gradient(multipliers, statement, beams)
        return state.replace(beams=back(beams), multipliers=multipliers, curvature=curvature)

    def finish(self, state: NeuralState) -> Solution:
        """The solution at this state, at the rates that it can promise."""
        instance = state.instance
        if is_learning(self.network):
            soft = replace(instance, membership=instance.membership * state.shares)
            state = state.replace(instance=soft)
        elif state.fallback is not None:
            design = self._better(instance, state.fallback, state.beams * state.links[..., None])
            state = state.replace(beams=design.beams, links=design.links)
        # A plain scheme counts the whole error, where this one's ``measure`` counts a share.
        return Scheme[State](solver=self.solver).finish(state)

    def _observe(self, state: NeuralState) -> View:
        with self._watching():
            return features.observe(state, self._progress(state))

    def _gate(self, state: NeuralState, view: View, controls: Controls) -> NeuralState:
        """Gates open where a link earns more than it costs. They sharpen, and at last freeze."""
        if state.iteration < self._frozen_from():
            spare = state.instance.slots.spread(-view.overload.clamp(max=0))
            plain = SPARE_STEP * spare + WORTH_STEP * view.worth * (state.iteration > 1)
            logits = state.logits + plain + controls.gate
            gates = (logits * (1 + 2 * self._progress(state))).sigmoid()
            return state.replace(logits=logits, gates=gates, links=state.links & (gates > SHUT))
        if is_learning(self.network):
            return state
        links = state.links & (state.shares > 0.5)
        return state.replace(gates=links.to(state.gates), links=links)

    def _reprice(self, state: NeuralState, view: View, controls: Controls) -> NeuralState:
        """Prices follow the overload, and lower the weights of the users that cause it."""
        with self._watching():
            change = PRICE_STEP * view.overload.clamp(-1, 1) * (state.iteration > 0)
            prices = (state.prices + change).clamp(min=0)
            charge = (state.instance.slots.spread(prices) * view.shares).sum(-1)
            charge = charge / view.shares.sum(-1).clamp(min=1).sqrt()
            early = max(0, 1 - state.iteration / max(1, self._frozen_from()))
            charge = charge + self._rules().favour * early * (state.rates + 0.3).log()
        return state.replace(prices=prices, priority=(controls.priority - charge).clamp(-8, 4))

    def _aim(self, state: NeuralState, controls: Controls) -> NeuralState:
        """Carry the beams on in direction and in length, apart: one step for both kills users."""
        beams, last = state.beams, state.last_beams
        if is_learning(self.network):
            beams, last = (x.detach().lerp(x, DAMPING) for x in (beams, last))
        now, before = (squared(x).sum((-2, -1), keepdim=True) + _TINY for x in (beams, last))
        turn = (0.5 + controls.turn)[..., None, None]
        growth = (0.55 * min(self._progress(state), 0.7) - 0.1 + controls.growth)[..., None, None]
        aimed = beams + turn * (beams - (now / before).sqrt() * last)
        length = now / (squared(aimed).sum((-2, -1), keepdim=True) + _TINY)
        length = length.sqrt() * (growth * (now / before).log().clamp(-6, 6) / 2).exp()
        aimed = aimed * (length * (controls.gain.exp() * state.links)[..., None])
        state = self.measure(state.replace(beams=aimed, last_beams=beams))
        return state.replace(aimed_power=state.link_power, aimed_rates=state.rates)

    def _charge(self, state: NeuralState) -> NeuralState:
        """A link pays for its user's whole rate, unless it is nearly shut and nearly silent."""
        free = (1 - state.gates) ** 2 * (1 - features.signal_shares(state)) ** 4
        return state.replace(shares=(1 - free) * state.links)

    def _fallback(self, instance: Instance) -> Design | None:
        """The best design that takes no iteration. On a large network none is worth its time."""
        links, none = instance.slots.candidates, torch.zeros_like(instance.power)
        size = links.shape[1] * instance.streams * instance.channel.shape[-1]
        if size > MOST_FOR_NULLS and links.shape[-1] < none.shape[-1]:
            return None
        matched = matched_start(instance, links)
        best = Design(none[:, 0] - 1, matched, links, none)
        for beams in (matched, *rivals(instance, False, lambda *x: backed_off(*self._rated(*x)))):
            best = self._better(instance, best, beams)
        return best

    def _better(self, instance: Instance, best: Design, beams: Tensor) -> Design:
        _, links, rates = self._rated(instance, beams.detach())
        value = delivered(instance, links, rates, best)
        return better(best, Design(value, beams, links, best.prices))

    def _rated(self, instance: Instance, beams: Tensor) -> tuple[Instance, Tensor, Tensor]:
        return instance, (beams != 0).any(-1), self._measurements(instance, beams)["rates"]

    def _watching(self) -> torch.set_grad_enabled:
        """While it learns, the network takes its inputs without their gradient."""
        return torch.set_grad_enabled(torch.is_grad_enabled() and not is_learning(self.network))

    def _rules(self) -> Rules:
        return IN_TRAINING if is_learning(self.network) else IN_USE

    def _frozen_from(self) -> int:
        return int(self._rules().frozen_from * self.iterations)

    def _progress(self, state: NeuralState) -> float:
        return min(1, state.iteration / self.iterations)

    def _floor(self, instance: Instance, beams: Tensor, link_power: Tensor) -> Tensor | None:
        return noise.expected_floor(instance, link_power)

    def _statement(self, state: State, receivers: Tensor, mse_weights: Tensor) -> qcqp.Qcqp:
        plain = super()._statement(state, receivers, mse_weights)
        return expectation.statement(plain, state.instance, receivers)

    def _settling_starts(self) -> int:
        return self._frozen_from() + 1
