"""WMMSE, steered by a graph network."""

from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from ... import qcqp
from ...clustering.ranking import is_learning
from ...iteration import streams
from ...iteration.expectation import Expectant
from ...iteration.scheme import Options
from ...iteration.starts import first_beams, matched_start
from ...iteration.state import Instance
from ...model.pattern import squared
from ...model.problem import Problem
from ...model.solution import Solution
from ...support.modes import seeded
from ..priced.best import Design, backed_off, better, delivered
from ..priced.candidates import MOST_FOR_NULLS, rivals
from . import features, rules
from .candidates import Widening
from .modes import IN_TRAINING, IN_USE, Mode
from .network import WIDTH, GraphNetwork
from .start import first_design
from .state import NeuralState, Pace
from .weights import read_weights


class NeuralWMMSE(Expectant[NeuralState]):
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
        pattern, mode = instance.pattern, self._mode()
        if start is None:
            beams = first_design(instance, mode)
        else:
            beams = first_beams(instance, problem, start)
        links = pattern.candidates & (beams != 0).any((-2, -1))[..., None]
        state = self._first_state(instance, beams).replace(links=links)
        gain = pattern.from_antennas(squared(instance.channel).sum(-2)).sum(-1) * pattern.candidates
        setting = features.setting(instance, gain)
        tight = ((2 - setting.room) / 1.2).clamp(0, 1)
        logits = 5.5 + pattern.spread(tight) * (2.5 * setting.weakness - mode.tightening)
        return NeuralState(
            **vars(state),
            setting=setting,
            logits=logits,
            gates=logits.sigmoid(),
            shares=logits.sigmoid() * links,
            signal=rules.signal_shares(state.link_power * links, gain),
            priority=torch.zeros_like(instance.weights),
            urge=torch.zeros_like(instance.weights),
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
        pace, mode = self._pace(state), self._mode()
        with self._watching():
            view = features.observe(state, pace)
        controls, memory = self.network(view, state.memory, state.instance.pattern, state.links)
        state = rules.gate(state, view, controls, pace, mode) if pace.early else self._harden(state)
        state = rules.reprice(state, view, controls, pace, mode)
        beams = rules.aim(state, controls, pace, mode)
        state = self.measure(state.replace(beams=beams, last_beams=state.beams, memory=memory))
        state = state.replace(aimed_power=state.link_power, aimed_rates=state.rates)
        return rules.charge(super().step(state))

    def beamform(self, state: NeuralState, receivers: Tensor, mse_weights: Tensor) -> NeuralState:
        """Solve the QCQP, with the users' priorities and a penalty for each gate."""
        penalty = state.instance.penalty + rules.penalty(state.gates)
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
        urge = rules.urge(state, statement, beams) if self._mode().urge_step else state.urge
        return state.replace(
            beams=back(beams), multipliers=multipliers, curvature=curvature, urge=urge
        )

    def finish(self, state: NeuralState) -> Solution:
        """The solution at this state, at the rates that it can promise."""
        instance = state.instance
        if is_learning(self.network):
            soft = replace(instance, membership=instance.membership * state.shares)
            state = state.replace(instance=soft)
        elif state.fallback is not None:
            design = self._better(instance, state.fallback, state.beams * state.links[..., None])
            state = state.replace(beams=design.beams, links=design.links)
        return self._promised(state)

    def _harden(self, state: NeuralState) -> NeuralState:
        """The links that are charged for most of their rate stay, with no penalty."""
        if is_learning(self.network):
            return state
        links = state.links & (state.shares > 0.5)
        return state.replace(gates=links.to(state.gates), links=links)

    def _fallback(self, instance: Instance) -> Design | None:
        """The best design that takes no iteration. On a large network none is worth its time."""
        links, none = instance.pattern.candidates, torch.zeros_like(instance.power)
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

    def _mode(self) -> Mode:
        return IN_TRAINING if is_learning(self.network) else IN_USE

    def _pace(self, state: NeuralState) -> Pace:
        left = max(0, self._frozen_from() - state.iteration)
        return Pace(min(1, state.iteration / self.iterations), left / max(1, self._frozen_from()))

    def _frozen_from(self) -> int:
        return int(self._mode().frozen_from * self.iterations)

    def _settling_starts(self) -> int:
        return self._frozen_from() + 1
