"""Our own scheme, which charges backhaul for rate."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from ...clustering import Strongest
from ...iteration import streams
from ...iteration.expectation import Expectant
from ...iteration.schedules import schedule, scheduled
from ...iteration.scheme import Options
from ...iteration.starts import first_beams
from ...iteration.state import Instance, State
from ...model.pattern import squared
from ...model.problem import Problem
from ...model.solution import Solution
from ...support.checks import whole_number
from .best import Design, backed_off, better, delivered
from .candidates import first_design, reweighted, rivals
from .moves import respond
from .prices import cluster_prices, correction, net_share, relative_prices

# A few plain steps first thin out the pool. Then a random share of the users moves at intervals:
# all at once would oscillate. The last part refines the best design, and has no moves.
FIRST_MOVE = 5
MOVE_EVERY = 2
MOVING_SHARE = 0.4
FROZEN_FROM = 0.85


@dataclass(frozen=True)
class PricedState(State):
    """A :class:`State` with prices, and the best design so far.

    Attributes:
        prices: ``[B, L]``, μ, in the unit of the instance's weights.
        integral: ``[B, L]``, the part of μ that has built up over the iterations.
        scale: ``[B, L]``, the price change for an overload by a factor of e.
        order: ``[B, K]``, the users by channel gain, so that random draws ignore their numbering.
        best: The best design so far.
    """

    prices: Tensor
    integral: Tensor
    scale: Tensor
    order: Tensor
    best: Design


class PricedWMMSE(Expectant[PricedState]):
    """A heuristic of ours, not the paper's: each BS's backhaul has a price μ_l for each bit/s/Hz.

    WMMSE runs under the power limits alone, with the weights ν_k = α_k − Σ_{l in S_k} μ_l. Prices
    follow the overload, and users in turn take the cluster S_k that is worth most at those
    prices. The result is the best of the iterates and the simple precoders. Arguments not listed
    are those of :class:`Scheme`, but the default start, which ``matched`` names in ``starts``, is
    RZF for greedily picked users.

    Args:
        clustering: The candidates. ``Strongest(8)`` by default.
        static: Keep the clustering's clusters whole, and only schedule.
        seed: Picks which users may move at each iteration.
        proportional_db: The step from the present overload to the price, as 10 log₁₀ of a gain.
            One value, or one for each iteration.
        integral_db: The same for the part of the price that builds up.
    """

    backhaul_aware = True

    def __init__(
        self,
        clustering: nn.Module | None = None,
        *,
        iterations: int = 90,
        static: bool = False,
        seed: int = 0,
        proportional_db: float | Sequence[float] = -3.0,
        integral_db: float | Sequence[float] = -8.0,
        link_threshold_db: float | None = -73.0,
        min_rate: float | None = 0.05,
        **options: Unpack[Options],
    ) -> None:
        if static and clustering is None:
            raise ValueError(
                "clustering: the static form needs one, such as Biased(bias_db=(0, 6), gap_db=12)"
            )
        super().__init__(
            Strongest(8) if clustering is None else clustering,
            iterations=iterations,
            link_threshold_db=link_threshold_db,
            min_rate=min_rate,
            **options,
        )
        self.static = bool(static)
        self.seed = whole_number("seed", seed, 0)
        self.proportional_db = schedule("proportional_db", proportional_db, self.iterations)
        self.integral_db = schedule("integral_db", integral_db, self.iterations)

    def init(self, problem: Problem, start: Any = None) -> PricedState:
        """The state before the first iteration, with every price at zero."""
        instance = self._instance(problem)
        gain = squared(instance.channel.detach()).sum(-2)
        gain = (instance.pattern.from_antennas(gain).sum(-1) * instance.pattern.candidates).sum(-1)
        if start is None:
            beams = first_design(instance, self.static)
        else:
            beams = first_beams(instance, problem, start)
        links = self._links(instance, beams)
        zero = torch.zeros_like(instance.power)
        state = PricedState(
            **vars(self._first_state(instance, beams).replace(links=links)),
            prices=zero,
            integral=zero,
            scale=zero,
            order=gain.argsort(descending=True, stable=True),
            best=Design(zero[:, 0] - 1, beams, links, zero),
        )
        return self._keep_best(state)

    def step(self, state: PricedState) -> PricedState:
        """One iteration: some users move, all take a WMMSE step, and the prices follow."""
        if state.iteration < self._frozen_from():
            state = self._move(state)
        elif state.iteration == self._frozen_from():
            state = self._return_to_best(state)
        for _ in range(self.inner_iterations):
            state = self._ahead(state)
            state = self.measure(self.beamform(state, *self._priced_receivers(state)))
        state = self._reprice(state.replace(links=self.prune(state).links))
        return self._keep_best(state).replace(iteration=state.iteration + 1)

    def finish(self, state: PricedState) -> Solution:
        """The solution for the best design so far, at the rates that it can promise."""
        return self._promised(state.replace(beams=state.best.beams, links=state.best.links))

    def _links(self, instance: Instance, beams: Tensor) -> Tensor:
        used = (beams != 0).any(-1)
        return instance.pattern.candidates & used.any(-1, keepdim=True) if self.static else used

    def _priced_receivers(self, state: PricedState) -> tuple[Tensor, Tensor]:
        """The receivers, and MSE weights that turn α into ν."""
        receivers, mse = self.receive(state)
        return receivers, net_share(cluster_prices(state.instance, state.prices, state.links)) / mse

    def _move(self, state: PricedState) -> PricedState:
        since = state.iteration - min(FIRST_MOVE, self.iterations // 4)
        if since < 0 or since % MOVE_EVERY:
            return state
        draws = np.random.default_rng([self.seed, state.iteration]).random(state.order.shape[1])
        users = state.order[:, np.flatnonzero(draws < MOVING_SHARE)]
        if not users.numel():
            return state
        receivers, weights, back = streams.as_users(state, *self._priced_receivers(state))
        statement = self._statement(state, receivers, weights)
        prices = relative_prices(state.instance, state.prices)
        linear = back(statement.linear())
        return self.measure(respond(state, statement, linear, prices, users, self.static))

    def _return_to_best(self, state: PricedState) -> PricedState:
        """Go on from the best of the iterates so far and their rivals."""
        instance, best = state.instance, state.best

        def heard(instance: Instance, beams: Tensor) -> tuple[Instance, Tensor, Tensor]:
            rates = self._measurements(instance, beams)["rates"]
            return instance, self._links(instance, beams), rates

        others = rivals(instance, self.static, lambda *design: backed_off(*heard(*design)))
        if not self.static:
            others = chain(others, reweighted(instance, self.solver, self.iterations))
        for beams in others:
            _, links, rates = heard(instance, beams.detach())
            value = delivered(instance, links, rates, state.best)
            best = better(best, Design(value, beams, links, torch.zeros_like(best.prices)))
        state = state.replace(beams=best.beams, links=best.links, previous=None, best=best)
        return self.measure(state.replace(prices=best.prices, integral=best.prices))

    def _reprice(self, state: PricedState) -> PricedState:
        overload, scale = correction(
            state.instance, state.links, state.rates, state.prices, state.scale
        )
        proportional, integral = (
            10 ** (scheduled(gain_db, state) / 10) * scale * overload
            for gain_db in (self.proportional_db, self.integral_db)
        )
        integral = (state.integral + integral).clamp(min=0)
        prices = (integral + proportional).clamp(min=0)
        return state.replace(prices=prices, integral=integral, scale=scale)

    def _keep_best(self, state: PricedState) -> PricedState:
        value = backed_off(state.instance, state.links, state.rates)
        design = Design(value, state.beams, state.links, state.integral)
        return state.replace(best=better(state.best, design))

    def _charged_power(self, state: State) -> Tensor:
        return state.link_power.sum(-1, keepdim=True) if self.static else state.link_power

    def _frozen_from(self) -> int:
        return int(FROZEN_FROM * self.iterations)

    def _settling_starts(self) -> int:
        return self._frozen_from() + 2
