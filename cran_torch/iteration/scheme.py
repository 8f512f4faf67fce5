"""The WMMSE iteration that every scheme shares."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .. import qcqp
from ..clustering.simple import fit_membership
from ..delivery import deliver
from ..problem import Problem
from ..qcqp import Qcqp, Solver
from ..rates import rate_of
from ..slots import squared
from ..solution import Solution
from ..support.checks import brief, decibels, number, require, whole_number
from . import pruning
from .driver import run
from .reception import combine, receive
from .starts import first_beams
from .state import AnyState, Instance, State


class Scheme(nn.Module):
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
    """

    #: Whether the scheme looks at the backhaul limits while it iterates.
    backhaul_aware: ClassVar[bool] = False
    #: Whether backhaul is charged, and links removed, by a user's whole beam (Algorithm 2).
    whole_beam: ClassVar[bool] = False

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
    ) -> None:
        super().__init__()
        if clustering is not None and (isinstance(clustering, type) or not callable(clustering)):
            raise ValueError(
                f"clustering: expected a module such as Strongest(2), got {brief(clustering)}; "
                "wrap an array of clusters in Fixed"
            )
        if link_threshold_db is not None:
            link_threshold_db = decibels("link_threshold_db", link_threshold_db)
        if backprop_iterations is not None:
            backprop_iterations = whole_number("backprop_iterations", backprop_iterations, 1)
        self.clustering = clustering
        self.iterations = whole_number("iterations", iterations, 1)
        self.tolerance = number("tolerance", tolerance, 0)
        self.solver = qcqp.solver_named(solver)
        self.history = bool(history)
        self.link_threshold_db = link_threshold_db
        self.min_rate = None if min_rate is None else number("min_rate", min_rate, 0)
        self.inner_iterations = whole_number("inner_iterations", inner_iterations, 1)
        self.backprop_iterations = backprop_iterations

    def forward(
        self, problem: Problem, start: Any = None, progress: Callable[[], Any] | None = None
    ) -> Solution:
        """Solve ``problem``.

        Args:
            problem: One problem or a batch.
            start: Beamformers ``[..., K, M]`` to start from. They are cut to the candidates and
                scaled down to the power budgets. By default, matched filters.
            progress: Called after each iteration.
        """
        return run(self, self.init(problem, start), problem.batch_shape, progress)

    def init(self, problem: Problem, start: Any = None) -> State:
        """The state before the first iteration, with β and R̂ taken from the start."""
        instance = self._instance(problem)
        beams = first_beams(instance, problem, start)
        return self.reweight(self._first_state(instance, beams))

    def step(self, state: State) -> State:
        """One iteration: the five steps of the paper's Algorithms 1 and 2, then its pruning."""
        for _ in range(self.inner_iterations):
            receivers, mse = self.receive(state)  # 1
            mse_weights = 1 / mse  # 2
            state = self.beamform(state, receivers, mse_weights)  # 3
            state = self.measure(state)  # 4
        state = self.reweight(state.replace(iteration=state.iteration + 1))  # 5
        return self.prune(state)

    def receive(self, state: State) -> tuple[Tensor, Tensor]:
        """The MMSE receivers ``[B, K, N]`` and their MSEs ``[B, K]``."""
        mse = 1 / (1 + state.sinr)
        return state.filters * mse[..., None], mse

    def beamform(self, state: AnyState, receivers: Tensor, mse_weights: Tensor) -> AnyState:
        """Solve the QCQP for new ``beams``. The other attributes wait for :meth:`measure`."""
        statement = self._statement(state, receivers, mse_weights)
        beams, multipliers = qcqp.solve(self.solver, statement, state.multipliers)
        return state.replace(beams=beams, multipliers=multipliers)

    def measure(self, state: AnyState) -> AnyState:
        """Bring ``link_power``, ``filters``, ``sinr`` and ``rates`` in line with ``beams``."""
        return state.replace(**self._measurements(state.instance, state.beams))

    def reweight(self, state: State) -> State:
        """Set ``load_per_power`` to β R̂ for the next iteration. Blind schemes leave it at 0."""
        return state

    def prune(self, state: State) -> State:
        """Take weak links and slow users out of ``links``."""
        rates = state.rates.detach()
        links = state.links & pruning.pool(rates, state.instance.weights, self.min_rate)[..., None]
        if self.link_threshold_db is not None:
            threshold = 10 ** (self.link_threshold_db / 10)
            links &= pruning.strong_links(self._charged_power(state).detach(), rates, threshold)
        return state.replace(links=links)

    def finish(self, state: State) -> Solution:
        """The solution at this state, on the state's one batch axis B."""
        instance, slots = state.instance, state.instance.slots
        in_use = state.links & (state.beams != 0).any(-1)
        state = self.measure(state.replace(beams=state.beams * in_use[..., None]))
        shares = slots.to_stations(instance.membership * in_use)
        rates = deliver(state.rates, shares, instance.backhaul, instance.weights)
        amplitude, real = instance.power_unit.sqrt()[:, None, None], instance.dtype.to_real()
        return Solution(
            beamformers=(slots.to_antennas(state.beams) * amplitude).to(instance.dtype),
            clusters=slots.to_stations(in_use),
            air_rates=state.rates.to(real),
            rates=rates.to(real),
            power=(slots.total(state.link_power) * instance.power_unit[:, None]).to(real),
            backhaul_load=(shares * rates[..., None]).sum(1).to(real),
            weighted_sum_rate=((instance.weights * rates).sum(-1) * instance.weight_unit).to(real),
            iterations=torch.full_like(slots.stations[:, 0, 0], state.iteration),
            converged=torch.zeros_like(in_use[:, 0, 0]),
        )

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, solver={self.solver!r}"

    def _instance(self, problem: Problem) -> Instance:
        if not isinstance(problem, Problem):
            raise ValueError(
                f"problem: expected a Problem, such as drop.problem(), got {type(problem).__name__}"
            )
        for name, parameter in self.named_parameters():
            require(name, parameter, parameter.isfinite(), "finite numbers")
        if self.clustering is None:
            membership = torch.ones_like(problem.strength_db)
        else:
            membership = fit_membership("clustering", self.clustering(problem), problem)
            good = (membership >= 0) & (membership <= 1)
            require("clustering", membership, good, "memberships from 0 to 1")
        instance = Instance.of(problem, membership, self.backhaul_aware)
        qcqp.check(self.solver, instance.slots)
        return instance

    def _first_state(self, instance: Instance, beams: Tensor) -> State:
        return State(
            instance=instance,
            iteration=0,
            beams=beams,
            links=instance.slots.candidates,
            load_per_power=torch.zeros_like(instance.membership),
            multipliers=instance.power.new_zeros(len(beams), 2 * len(instance.slots.antennas)),
            **self._measurements(instance, beams),
        )

    def _measurements(self, instance: Instance, beams: Tensor) -> dict[str, Tensor]:
        compiled = qcqp.compiled(self.solver, beams)
        filters, sinr = receive(instance.channel, beams, instance.slots, compiled)
        link_power = squared(beams).sum(-1)
        return {"link_power": link_power, "filters": filters, "sinr": sinr, "rates": rate_of(sinr)}

    def _statement(self, state: State, receivers: Tensor, mse_weights: Tensor) -> Qcqp:
        instance = state.instance
        return Qcqp(
            slots=instance.slots,
            links=state.links,
            gains=combine(receivers, instance.channel),
            weights=instance.weights * mse_weights * state.links.any(-1),
            power_cost=1 / instance.power,
            backhaul_cost=state.load_per_power * instance.backhaul_cost * state.links,
            penalty=instance.penalty,
            whole_beam=self.whole_beam,
        )

    def _charged_power(self, state: State) -> Tensor:
        """‖w_k^l‖² as ``[B, K, C]``, or ‖w_k‖² as ``[B, K, 1]``."""
        return state.link_power.sum(-1, keepdim=True) if self.whole_beam else state.link_power

    def _settling_starts(self) -> int:
        """The first iteration at which a sample may stop."""
        return 2
