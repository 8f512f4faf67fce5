"""The WMMSE iteration that every scheme shares."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, ClassVar, Generic, TypedDict, cast

import torch
from torch import Tensor, nn

from .. import qcqp
from ..clustering.simple import checked_clustering, membership_of
from ..model.delivery import deliver
from ..model.pattern import energy
from ..model.problem import Problem, check_problem
from ..model.rates import joint_sinr, rate_of, whitened_streams
from ..model.solution import Solution
from ..qcqp import Backhaul, Power, Qcqp, Solver
from ..support.checks import decibels, number, require, whole_number
from ..support.derivatives import eager
from . import noise, pruning, streams
from .driver import better, run
from .reception import combine, receive
from .schedules import schedule, scheduled
from .span import in_span
from .starts import StartName, every_start, first_beams, start_names
from .state import AnyState, Instance, State

# The first steps are jumps away from the start, and carried on they switch users off. So a single
# momentum grows to its value over this many iterations.
_RAMP = 6


class Options(TypedDict, total=False):
    """The arguments that every subclass passes on to :class:`Scheme`, which has their defaults."""

    tolerance: float
    solver: Solver
    history: bool
    inner_iterations: int
    backprop_iterations: int | None
    starts: Sequence[StartName] | None
    momentum: float | Sequence[float] | None


class Scheme(nn.Module, Generic[AnyState]):
    """The base of every scheme: call it on a problem to get a :class:`Solution`.

    ``scheme(problem)`` is :meth:`init`, then :meth:`step` until each sample settles, then
    :meth:`finish`. To build a variant, call these yourself or override a part of :meth:`step`.

    Args:
        clustering: A module from a problem to a ``[..., K, L]`` membership. ``None`` is all BSs.
        iterations: The most iterations.
        tolerance: A sample stops once its weighted rates change by less than this, relative to
            their sum, twice in a row. 0 runs every iteration.
        solver: The back end of the beamformer step. ``dual-torch`` is the dual solver without
            its compiled kernels, which is what ``dual`` runs on other devices than the CPU.
        history: Whether to record figures by iteration.
        link_threshold_db: A link whose power falls below this, relative to the largest budget,
            is removed. ``None`` turns link removal off.
        min_rate: A user whose rate falls below this, in bit/s/Hz, leaves the pool. ``None``
            turns pool shrinking off.
        inner_iterations: WMMSE steps between reweightings. Above 1, the paper's two-loop form.
        backprop_iterations: Backpropagate through only this many last iterations. A scheme
            with this set runs every iteration, whatever ``tolerance`` is.
        starts: Run from each of these, and keep each sample's best delivered result: ``matched``,
            ``rzf``, ``greedy`` (the beams of :class:`RZF` and :class:`GreedyZF`), and ``random``,
            which draws anew each time it is named. By default, only ``matched``.
        momentum: γ. The receivers are taken at w + γ (w − w_before), and about 0.8 reaches a rate
            in a third of the iterations. One value, which phases in over six iterations, or one
            for each iteration. It can learn.
    """

    #: Whether the scheme looks at the backhaul limits while it iterates.
    backhaul_aware: ClassVar[bool] = False
    #: Whether backhaul is charged, and links removed, by a user's whole beam (Algorithm 2).
    whole_beam: ClassVar[bool] = False
    #: Whether the scheme tells a BS's antennas apart, so that no other basis will do for them.
    by_antenna: ClassVar[bool] = False

    def __init__(
        self,
        clustering: nn.Module | None = None,
        *,
        iterations: int = 50,
        tolerance: float = 1e-6,
        solver: Solver = "dual",
        history: bool = False,
        link_threshold_db: float | None = None,
        min_rate: float | None = None,
        inner_iterations: int = 1,
        backprop_iterations: int | None = None,
        starts: Sequence[StartName] | None = None,
        momentum: float | Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        if link_threshold_db is not None:
            link_threshold_db = decibels("link_threshold_db", link_threshold_db)
        if backprop_iterations is not None:
            backprop_iterations = whole_number("backprop_iterations", backprop_iterations, 1)
        self.clustering = checked_clustering(clustering)
        self.iterations = whole_number("iterations", iterations, 1)
        self.tolerance = number("tolerance", tolerance, 0)
        self.solver = qcqp.solver_named(solver)
        self.history = bool(history)
        self.link_threshold_db = link_threshold_db
        self.min_rate = None if min_rate is None else number("min_rate", min_rate, 0)
        self.inner_iterations = whole_number("inner_iterations", inner_iterations, 1)
        self.backprop_iterations = backprop_iterations
        self.starts = None if starts is None else start_names(starts)
        self.momentum = (
            None if momentum is None else schedule("momentum", momentum, self.iterations, within=10)
        )

    @eager
    def forward(
        self, problem: Problem, start: Any = None, progress: Callable[[], Any] | None = None
    ) -> Solution:
        """Solve ``problem``.

        Args:
            problem: One problem or a batch.
            start: Beamformers to start from, in place of the matched filters or beside the
                scheme's ``starts``. They are cut to the candidates and scaled down to the budgets.
            progress: Called after each iteration.
        """

        def solve(problem: Problem) -> Solution:
            states = (self.init(problem, each) for each in every_start(self.starts, start))
            return reduce(better, (run(self, x, problem.batch_shape, progress) for x in states))

        check_problem(problem)
        if self.by_antenna or start is not None:
            return solve(problem)
        return in_span(self, solve, problem)

    def init(self, problem: Problem, start: Any = None) -> AnyState:
        """The state before the first iteration, with β and R̂ taken from the start."""
        instance = self._instance(problem)
        beams = first_beams(instance, problem, start)
        return self.reweight(cast(AnyState, self._first_state(instance, beams)))

    def step(self, state: AnyState) -> AnyState:
        """One iteration: the five steps of the paper's Algorithms 1 and 2, then its pruning."""
        for _ in range(self.inner_iterations):
            state = self._ahead(state)
            receivers, mse = self.receive(state)  # 1
            mse_weights = 1 / mse  # 2
            state = self.beamform(state, receivers, mse_weights)  # 3
            state = self.measure(state)  # 4
        state = self.reweight(state.replace(iteration=state.iteration + 1))  # 5
        return self.prune(state)

    def receive(self, state: State) -> tuple[Tensor, Tensor]:
        """The MMSE receivers ``[B, K, N]`` and their MSEs ``[B, K]``.

        With S streams, the receivers are ``[B, K, S, N]`` and the MSE is its matrix's determinant.
        """
        mse = 1 / (1 + state.sinr)
        if state.gram is not None:
            return streams.receivers(state), mse
        return state.filters * mse[..., None], mse

    def beamform(self, state: AnyState, receivers: Tensor, mse_weights: Tensor) -> AnyState:
        """Solve the QCQP for new ``beams``. The other attributes wait for :meth:`measure`."""
        receivers, mse_weights, back = streams.as_users(state, receivers, mse_weights)
        statement = self._statement(state, receivers, mse_weights)
        beams, multipliers = qcqp.solve(self.solver, statement, state.multipliers)
        return state.replace(beams=back(beams), multipliers=multipliers)

    def measure(self, state: AnyState) -> AnyState:
        """Bring ``link_power``, ``filters``, ``sinr`` and ``rates`` in line with ``beams``."""
        return state.replace(**self._measurements(state.instance, state.beams))

    def reweight(self, state: AnyState) -> AnyState:
        """Set ``load_per_power`` to β R̂ for the next iteration. Blind schemes leave it at 0."""
        return state

    def prune(self, state: AnyState) -> AnyState:
        """Take weak links and slow users out of ``links``."""
        rates, links = state.rates.detach(), self._pool(state)
        if self.link_threshold_db is not None:
            threshold = 10 ** (self.link_threshold_db / 10)
            links &= pruning.strong_links(self._charged_power(state).detach(), rates, threshold)
        return state.replace(links=links)

    def finish(self, state: AnyState) -> Solution:
        """The solution at this state, on the state's one batch axis B."""
        instance, pattern = state.instance, state.instance.pattern
        in_use = state.links & (state.beams != 0).any(-1)
        state = self.measure(state.replace(beams=state.beams * in_use[..., None]))
        shares = pattern.to_stations(instance.membership * in_use)
        rates = deliver(state.rates, shares, instance.backhaul, instance.weights)
        real = instance.dtype.to_real()
        return Solution(
            beamformers=instance.beamformers(state.beams),
            clusters=pattern.to_stations(in_use),
            air_rates=state.rates.to(real),
            rates=rates.to(real),
            power=(pattern.total(state.link_power) * instance.power_unit[:, None]).to(real),
            backhaul_load=(shares * rates[..., None]).sum(1).to(real),
            weighted_sum_rate=((instance.weights * rates).sum(-1) * instance.weight_unit).to(real),
            iterations=torch.full_like(pattern.stations[:, 0, 0], state.iteration),
            converged=torch.zeros_like(in_use[:, 0, 0]),
            quantisation_noise=rates.new_zeros(len(rates), sum(pattern.antennas), dtype=real),
            shares=shares.to(real),
        )

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, solver={self.solver!r}"

    def _instance(self, problem: Problem) -> Instance:
        check_problem(problem)
        for name, parameter in self.named_parameters():
            require(name, parameter, parameter.isfinite(), "finite numbers")
        membership = membership_of(self.clustering, problem)
        instance = Instance.of(problem, membership, self.backhaul_aware)
        qcqp.check(self.solver, self._outline(instance))
        return instance

    def _outline(self, instance: Instance) -> Qcqp:
        """A QCQP with no gains, but with the structure of the first step, which is the largest."""
        pattern = instance.pattern.repeated(instance.streams)
        cost, penalty = (
            values.detach().repeat_interleave(instance.streams, 1)
            for values in (instance.backhaul_cost * self.backhaul_aware, instance.penalty)
        )
        served, gains = pattern.candidates.any(-1).double(), instance.channel[:, :0, 0]
        limits = Power(instance.power), Backhaul(cost)
        return Qcqp(pattern, pattern.candidates, gains, served, limits, penalty)

    def _first_state(self, instance: Instance, beams: Tensor) -> State:
        return State(
            instance=instance,
            iteration=0,
            beams=beams,
            links=instance.pattern.candidates,
            load_per_power=torch.zeros_like(instance.membership),
            multipliers=instance.power.new_zeros(len(beams), 2 * len(instance.pattern.antennas)),
            **self._measurements(instance, beams),
        )

    def _measurements(self, instance: Instance, beams: Tensor) -> dict[str, Any]:
        link_power = energy(beams)
        heard = self._heard(instance, beams, self._floor(instance, beams, link_power))
        return heard | {"link_power": link_power, "rates": rate_of(heard["sinr"])}

    def _heard(self, instance: Instance, beams: Tensor, floor: Tensor | None) -> dict[str, Any]:
        gram = None
        if instance.streams == 1:
            compiled = qcqp.compiled(self.solver, beams)
            filters, sinr = receive(instance.channel, beams, instance.pattern, compiled, floor)
        else:
            filters, gram = whitened_streams(instance.channel, instance.dense(beams), 1.0, floor)
            sinr = joint_sinr(gram)
        return {"filters": filters, "gram": gram, "sinr": sinr}

    def _floor(self, instance: Instance, beams: Tensor, link_power: Tensor) -> Tensor | None:
        """What channel error and compression add to each user's noise covariance."""
        return noise.floor(instance, beams, link_power)

    def _ahead(self, state: AnyState) -> AnyState:
        """With momentum, the state as it is heard at w + γ (w − w_before)."""
        if self.momentum is None:
            return state
        change = state.beams - (state.beams if state.previous is None else state.previous)
        momentum = scheduled(self.momentum, state)
        if self.momentum.ndim == 0:
            momentum = momentum * min(1, state.iteration / _RAMP) ** 2
        beams = state.beams + momentum * change * state.links[..., None]
        heard = self._measurements(state.instance, beams)
        del heard["link_power"], heard["rates"]
        return state.replace(previous=state.beams, **heard)

    def _statement(self, state: State, receivers: Tensor, mse_weights: Tensor) -> Qcqp:
        """The QCQP for receivers ``[B, K S, N]``: each stream is one of its users."""
        instance, count = state.instance, state.instance.streams

        def each(values: Tensor) -> Tensor:
            return values if count == 1 else values.repeat_interleave(count, 1)

        gains = combine(receivers, each(instance.channel))
        weights = each(instance.weights * state.links.any(-1)) * mse_weights
        cost = each(state.load_per_power * instance.backhaul_cost * state.links)
        return Qcqp(
            pattern=instance.pattern.repeated(count),
            links=each(state.links),
            gains=gains,
            weights=weights,
            limits=(Power(1 / instance.power), Backhaul(cost, self.whole_beam)),
            penalty=each(instance.penalty),
            diagonal=noise.diagonal(instance, receivers, gains, weights),
        )

    def _pool(self, state: State) -> Tensor:
        """The state's ``links``, less those of the users that leave the pool."""
        rates, weights = state.rates.detach(), state.instance.weights
        antennas = state.instance.channel.shape[-1]
        return state.links & pruning.pool(rates, weights, self.min_rate, antennas)[..., None]

    def _charged_power(self, state: State) -> Tensor:
        """‖w_k^l‖² as ``[B, K, C]``, or ‖w_k‖² as ``[B, K, 1]``."""
        return state.link_power.sum(-1, keepdim=True) if self.whole_beam else state.link_power

    def _settling_starts(self) -> int:
        """The first iteration at which a sample may stop."""
        return 2
