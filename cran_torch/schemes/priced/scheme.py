"""Our own scheme, which charges backhaul for rate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...clustering import Strongest
from ...delivery import back_off
from ...iteration.scheme import Scheme
from ...iteration.starts import first_beams, matched_start
from ...iteration.state import State
from ...problem import Problem
from ...qcqp import Solver
from ...slots import squared
from ...solution import Solution
from ...support.checks import whole_number
from ..paper import schedule, scheduled
from .moves import respond
from .prices import cluster_prices, correction, net_share, relative_prices

# Where users outnumber antennas, a narrow start keeps more of them than a wide one.
START_LINKS = 2
# A few plain steps first thin out the pool. Then a random share of the users moves at intervals:
# all at once would oscillate. The last part has no moves, so that the prices can settle.
FIRST_MOVE = 5
MOVE_EVERY = 2
MOVING_SHARE = 0.4
FROZEN_FROM = 0.85
# Iterates that fill the backhaul tie, and rounding must not choose between them: the later wins.
_TIE = 1e-9


@dataclass(frozen=True)
class PricedState(State):
    """A :class:`State` with prices, and the best iterate so far.

    Attributes:
        prices: ``[B, L]``, μ, in the unit of the instance's weights.
        integral: ``[B, L]``, the part of μ that has built up over the iterations.
        scale: ``[B, L]``, the price change for an overload by a factor of e.
        order: ``[B, K]``, the users by channel gain, so that random draws ignore their numbering.
        best_value: ``[B]``, the best weighted sum after a back-off.
        best_beams: The beams that gave it.
        best_links: The links that gave it.
    """

    prices: Tensor
    integral: Tensor
    scale: Tensor
    order: Tensor
    best_value: Tensor
    best_beams: Tensor
    best_links: Tensor


class PricedWMMSE(Scheme):
    """A heuristic of ours, not the paper's: each BS's backhaul has a price μ_l for each bit/s/Hz.

    WMMSE runs under the power limits alone, with the weights ν_k = α_k − Σ_{l in S_k} μ_l. Prices
    follow the overload, and users in turn take the cluster S_k that is worth most at those
    prices. The result is the best iterate. Arguments not listed are those of :class:`Scheme`.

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
        tolerance: float = 1e-6,
        solver: Solver = "dual",
        history: bool = False,
        static: bool = False,
        seed: int = 0,
        proportional_db: float | Sequence[float] = -3.0,
        integral_db: float | Sequence[float] = -8.0,
        link_threshold_db: float | None = -73.0,
        min_rate: float | None = 0.05,
        backprop_iterations: int | None = None,
    ) -> None:
        if static and clustering is None:
            raise ValueError(
                "clustering: the static form needs one, such as Biased(bias_db=(0, 6), gap_db=12)"
            )
        super().__init__(
            Strongest(8) if clustering is None else clustering,
            iterations=iterations,
            tolerance=tolerance,
            solver=solver,
            history=history,
            link_threshold_db=link_threshold_db,
            min_rate=min_rate,
            backprop_iterations=backprop_iterations,
        )
        self.static = bool(static)
        self.seed = whole_number("seed", seed, 0)
        self.proportional_db = schedule("proportional_db", proportional_db, self.iterations)
        self.integral_db = schedule("integral_db", integral_db, self.iterations)

    def init(self, problem: Problem, start: Any = None) -> PricedState:
        """The state before the first iteration, with every price at zero."""
        instance = self._instance(problem)
        links = instance.slots.candidates
        beams = first_beams(instance, problem, start)
        zero = torch.zeros_like(instance.power)
        gain = squared(instance.channel.detach()).sum(-2)
        gain = (instance.slots.from_antennas(gain).sum(-1) * links).sum(-1)
        state = self._keep_best(
            PricedState(
                **vars(self._first_state(instance, beams)),
                prices=zero,
                integral=zero,
                scale=zero,
                order=gain.argsort(descending=True, stable=True),
                best_value=zero[:, 0] - 1,
                best_beams=beams,
                best_links=links,
            )
        )
        if start is not None:
            return state if self.static else state.replace(links=state.link_power > 0)

        # Of users with one direction, the iteration may keep a weaker one, and it cannot swap them.
        strongest = torch.arange(links.shape[1], device=links.device) == state.order[:, :1]
        state = self._keep_best(self._restarted(state, links & strongest[..., None]))
        if not self.static:
            serving = instance.slots.total(links.long()) > 0
            antennas = (serving * state.order.new_tensor(instance.slots.antennas)).sum(-1)
            crowded = (links.any(-1).sum(-1) > antennas)[:, None, None]
            links = links & ~(crowded & (links.cumsum(-1) > START_LINKS))
        return self._restarted(state, links)

    def step(self, state: PricedState) -> PricedState:  # type: ignore[override]
        """One iteration: some users move, all take a WMMSE step, and the prices follow."""
        state = self._move(state)
        state = self.measure(self.beamform(state, *self._priced_receivers(state)))
        state = self._reprice(state.replace(links=self.prune(state).links))
        return self._keep_best(state).replace(iteration=state.iteration + 1)

    def finish(self, state: PricedState) -> Solution:  # type: ignore[override]
        """The solution at the best iterate so far."""
        return super().finish(state.replace(beams=state.best_beams, links=state.best_links))

    def _restarted(self, state: PricedState, links: Tensor) -> PricedState:
        return self.measure(state.replace(beams=matched_start(state.instance, links), links=links))

    def _priced_receivers(self, state: PricedState) -> tuple[Tensor, Tensor]:
        """The receivers, and MSE weights that turn α into ν."""
        receivers, mse = self.receive(state)
        return receivers, net_share(cluster_prices(state.instance, state.prices, state.links)) / mse

    def _move(self, state: PricedState) -> PricedState:
        since = state.iteration - min(FIRST_MOVE, self.iterations // 4)
        if since < 0 or since % MOVE_EVERY or state.iteration >= FROZEN_FROM * self.iterations:
            return state
        draws = np.random.default_rng([self.seed, state.iteration]).random(state.order.shape[1])
        users = state.order[:, np.flatnonzero(draws < MOVING_SHARE)]
        if not users.numel():
            return state
        statement = self._statement(state, *self._priced_receivers(state))
        prices = relative_prices(state.instance, state.prices)
        return self.measure(respond(state, statement, prices, users, self.static))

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
        instance = state.instance
        with torch.no_grad():
            shares = instance.slots.to_stations(instance.membership * state.links)
            rates = back_off(state.rates * state.links.any(-1), shares, instance.backhaul)
            value = (instance.weights * rates).sum(-1)
            better = value >= state.best_value * (1 - _TIE)
        if not better.any():
            return state
        return state.replace(
            best_value=value.maximum(state.best_value),
            best_beams=torch.where(better[:, None, None, None], state.beams, state.best_beams),
            best_links=torch.where(better[:, None, None], state.links, state.best_links),
        )

    def _charged_power(self, state: State) -> Tensor:
        return state.link_power.sum(-1, keepdim=True) if self.static else state.link_power

    def _settling_starts(self) -> int:
        return int(FROZEN_FROM * self.iterations) + 2
