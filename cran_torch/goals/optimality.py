"""The derivative of an optimal design, on its fixed choice of links.

At an optimum z = (beams, Lagrange multipliers) the KKT conditions say ∇_z ℒ(z, θ) = 0. So the
value's slope in the inputs θ is ℒ's own (the envelope theorem), and the design's follows from the
implicit function theorem. Each limit is a relative excess c ≤ 0, so that

    ℒ = U − Σ_i y_i c_i

where U is the goal's utility over a ``unit``, or the log of a common level of the rates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.constraints import InterferenceCap
from ..model.pattern import antenna_owners, energy, positive, squared, sum_by_station
from ..model.problem import Problem
from ..model.rates import LN2
from ..model.rows import Rows
from ..model.score import Design, filters_of
from ..support.checks import check_memory
from ..support.derivatives import first_order, gradient
from ..support.errors import SolverError
from ..support.implicit import root

# A design is no optimum if Newton's step from it is longer than this, in WMMSE's metric.
_STATIONARY = 1e-2
# A direction in which ℒ curves less than some 10⁴ times this is taken to be flat.
_DAMPING = 1e-6
# A limit is slack if its multiplier is below this times its relative slack.
_SLACK = 1e-3
# A limit within this fraction is full. The second number is the step of a difference in log power.
_FULL, _STEP = 1e-2, 1e-4
_UNSETTLED = (
    "the design has no gradient, since its search did not reach an optimum in {count} of the "
    "samples; differentiate its value alone, or use an iterative scheme such as PricedWMMSE"
)


def in_phase(problem: Problem, beams: Tensor) -> Tensor:
    """Each beam turned so that it reaches its user's first antenna with a phase of zero."""
    rows = problem.channel[..., 0, :].reshape(*beams.shape[:3], 1, -1)
    arrival = (rows * beams).sum(-1, keepdim=True)
    return beams * torch.where(arrival == 0, 1, arrival).sgn().conj()


def smooth_rates(problem: Problem, design: Design) -> Tensor:
    """The air rates, by a determinant: an idle user's eigenvalues have no second derivative."""
    grams = filters_of(problem, design)[1]
    if problem.streams == 1:
        return grams[..., 0, 0].real.log1p() / problem.nats
    return (
        torch.linalg.slogdet(grams + torch.eye(problem.streams, device=grams.device))[1]
        / problem.nats
    )


@dataclass(frozen=True)
class Optimum:
    """A design with its multipliers, on a flattened problem. Only the problem has a graph.

    Its unknowns x are changes to the beams, to the logs of any bits, to the multipliers and to the
    log of the level.

    Attributes:
        multipliers: ``[G, K + J + L + n + K]``, of the floors, the rates' rows, the budgets, the
            constraints' rows and the levels.
        floors: ``[G, K]``, the least rates.
        levels: ``[G, K]``, the w for which U is the log of the least r / w. Where all of a
            sample's are zero, U is the goal's.
        unit: ``[G]``.
        bits: ``[G, M]``, each antenna's, if its BS is sent a compressed signal.
    """

    problem: Problem
    held: Design
    multipliers: Tensor
    floors: Tensor
    levels: Tensor
    unit: Tensor
    bits: Tensor | None = None

    def value(self, value: Tensor, slope: Tensor) -> Tensor:
        """``value`` ``[G]`` with its gradient, if that is its ``slope`` in U."""
        tangent = first_order(slope * self._lagrangian(self._origin))
        return value.detach() + (tangent - tangent.detach()).to(value)

    @torch.no_grad()
    def balanced(self) -> Tensor:
        """The multipliers, with those of the powers' limits mended for a design that is no optimum.

        At an optimum, ℒ has no slope in a common factor on all powers. That fixes the sum of those
        multipliers, which an ascent finds last, since interference hides most of a power's worth.
        """
        users, rows = self.levels.shape[1], Rows.of(self.problem).limits.shape[1]
        part, mended = slice(users + rows, -users), self._binding.clone()
        beams = torch.view_as_real(self.held.beams.flatten(1)[:, self._entries]).flatten(1)
        step = pad(_STEP / 2 * beams, (0, sum(self._sizes[1:])))
        slope = (self._lagrangian(step) - self._lagrangian(-step))[:, None] / (2 * _STEP)
        full, own = self._terms(self._origin)[1][:, part] > -_FULL, mended[:, part]
        total = own.sum(-1, keepdim=True)
        # What is missing goes to the full limits alike, and any surplus comes off all.
        added = full * slope / full.sum(-1, keepdim=True).clamp(min=1)
        kept = own * (1 + slope / positive(total)).clamp(min=0)
        mended[:, part] = torch.where(slope > 0, own + added, kept)
        return mended

    def design(self) -> Design:
        """The design, which follows the inputs as the optimum does."""
        signs = torch.ones_like(self._origin[0])
        signs[-1 - self.multipliers.shape[1] : -1] = -1  # ℒ is at a minimum in the multipliers.
        x = root(
            lambda x: -signs * gradient(self._lagrangian, x),
            self._origin,
            _DAMPING,
            self._preconditioner,
        )
        moved = self._design(x)
        moved = replace(moved, beams=in_phase(self.problem, moved.beams))
        changes = (
            (name, first_order(values - values.detach())) for name, values in vars(moved).items()
        )
        return Design(*(getattr(self.held, name) + change for name, change in changes))

    @cached_property
    def _sizes(self) -> list[int]:
        bits = 0 if self.bits is None else self.bits.shape[1]
        return [2 * len(self._entries), bits, self.multipliers.shape[1], 1]

    @cached_property
    def _entries(self) -> Tensor:
        """Where the flattened beams of any sample are not zero."""
        return self.held.beams.flatten(1).any(0).nonzero()[:, 0]

    def _unpacked(self, values: Tensor) -> Tensor:
        """Pairs of reals for those entries, in the shape of the beams."""
        beams, values = self.held.beams, torch.complex(values[:, ::2], values[:, 1::2])
        zeros = torch.zeros_like(beams).flatten(1)
        return zeros.index_copy(1, self._entries, values).view_as(beams)

    @cached_property
    @torch.no_grad()
    def _binding(self) -> Tensor:
        """The multipliers, less those that a solver has left at a floor on a slack limit."""
        slack = -self._terms(self._origin)[1]
        return self.multipliers * (self.multipliers > _SLACK * slack)

    @cached_property
    def _origin(self) -> Tensor:
        return self.multipliers.new_zeros(len(self.multipliers), sum(self._sizes))

    def _design(self, x: Tensor) -> Design:
        problem, held, (entries, logs, *_) = self.problem, self.held, x.split(self._sizes, -1)
        live = held.beams != 0
        beams = held.beams + self._unpacked(entries) * live
        nulls = [
            each.rows() * (each.limit == 0)[:, None, None, None]
            for each in problem.constraints
            if isinstance(each, InterferenceCap) and not each.limit.all()
        ]
        if nulls:  # They hold whatever their channels do.
            rows = torch.cat(nulls, -2)[:, :, None] * live.any(3, keepdim=True)
            beams = beams - (torch.linalg.pinv(rows, rtol=1e-9) @ (rows @ beams.mT)).mT
        if self.bits is None:
            return replace(held, beams=beams)
        # The noise is Γ / (2^b − 1) of an antenna's signal.
        added = self.bits * logs.expm1()
        factor = (LN2 * self.bits).expm1() / positive((LN2 * (self.bits + added)).expm1())
        signal = squared(beams).sum((2, 3))
        noise = held.noise * factor.where(self.bits > 0, 1)[:, None] * signal
        bits = held.bits + sum_by_station(added, problem.antennas)
        return Design(beams, noise / positive(squared(held.beams).sum((2, 3))), held.shares, bits)

    def _lagrangian(self, x: Tensor, air: Tensor | None = None) -> Tensor:
        (utility, excess), steps = self._terms(x, air), x.split(self._sizes, -1)[2]
        return utility - ((self._binding + self._binding.sqrt() * steps) * excess).sum(-1)

    def _terms(self, x: Tensor, air: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """U ``[G]``, and every limit's excess c."""
        problem, design, rise = self.problem, self._design(x), x[:, -1:]
        air = smooth_rates(problem, design) if air is None else air
        rates, power = air.mean(1), design.power(problem.antennas).mean(1)
        rows = Rows.of(problem)
        load = (rows.usage(design.shares) * air[..., None]).sum(2).mean(1)
        load = load + rows.carrying(design.bits)
        logs = positive(rates).log()
        levels, counted = logs - positive(self.levels).log(), self.levels > 0
        level_multipliers = self.multipliers[:, -levels.shape[1] :]
        level = (level_multipliers * levels).sum(-1, True).detach() / positive(
            level_multipliers.sum(-1, True)
        ) + rise
        excess = [
            positive(self.floors).log() - logs,
            load / positive(rows.limits.nan_to_num(posinf=0)) - 1,
            power / positive(problem.power) - 1,
            *(
                each.usage(design.beams.flatten(2, 3), design.noise) / positive(each.bounds()) - 1
                for each in problem.beam_limits
            ),
            (level - levels) * counted,
        ]
        total = level[:, 0]
        if not counted.any(-1).all():
            load = load[:, : power.shape[1]]
            utility = problem.goal.utility(problem, rates, power, load) / self.unit
            total = total.where(counted.any(-1), utility)
        return total, torch.cat(excess, -1)

    def _preconditioner(self, slope: Tensor, wanted: Tensor) -> Callable[[Tensor], Tensor]:
        """Nearly the inverse of ℒ's curvature, if ℒ's ``slope`` is nil where it is ``wanted``.

        For a beam that is WMMSE's A⁻¹ on its cluster, and a term for its length, along which A
        overstates the curvature by about the SINR.
        """
        problem, held = self.problem, self.held
        beams, (filters, grams) = held.beams.flatten(2, 3), filters_of(problem, held)
        sinr = grams.diagonal(0, -2, -1).real.flatten(2)
        net = gradient(lambda air: self._lagrangian(self._origin, air), smooth_rates(problem, held))
        limits = Rows.of(problem)
        prices = self.multipliers[:, net.shape[-1] :][:, : limits.limits.shape[1]]
        prices = prices / positive(limits.limits) / problem.subcarriers
        gross = net.abs() + (limits.usage(held.shares) @ prices[:, None, :, None])[..., 0]
        weights = gross.repeat_interleave(problem.streams, -1) / (1 + sinr) / problem.nats
        channel = problem.channel.to(beams).reshape(*beams.shape[:2], *problem.channel.shape[-3:])
        rows = (filters.conj() @ channel).flatten(2, 3)
        # At an optimum, all power is priced at what the users' noise costs them.
        noise = weights * (energy(filters) * problem.noise[:, None, :, None]).flatten(2)
        power = positive(held.power(problem.antennas).mean(1)) * len(problem.antennas)
        owners = antenna_owners(problem.antennas, rows.device)
        loading = (noise.sum(-1).mean(1, True) / power)[:, owners]
        metric = rows.mH @ (weights[..., None] * rows) + positive(loading).diag_embed()[:, None]

        live, columns = (beams != 0).sort(descending=True, stable=True)
        width = max(1, int(live.sum(-1).max()))
        live, columns = live[..., :width], columns[..., :width]
        check_memory("this gradient", 48 * live.numel() * width, "differentiate the value alone")
        entries = (columns[..., None] * beams.shape[-1] + columns[..., None, :]).flatten(2)
        blocks = metric.flatten(2).gather(2, entries).view(*live.shape, width)
        blocks = blocks * (live[..., None] & live[..., None, :])
        diagonal = blocks.diagonal(0, -2, -1)
        diagonal += 1e-13 * diagonal + ~live
        factors = torch.linalg.cholesky_ex(blocks)[0]
        noise_cost = metric.diagonal(0, -2, -1).real[:, 0] * held.noise[:, 0]

        def solve(vector: Tensor) -> Tensor:
            pull, logs, *rest = vector.split(self._sizes, -1)
            pull = self._unpacked(pull).view_as(beams)
            step = torch.cholesky_solve((pull.gather(-1, columns) * live)[..., None], factors)
            along = (beams.conj() * pull).real.sum(-1) / positive(weights * sinr)
            step = (beams * along[..., None]).scatter_add(-1, columns, step[..., 0])
            if self.bits is not None:
                logs = logs / positive(noise_cost * (1 + self.bits) ** 2)
            return torch.cat(
                [torch.view_as_real(step.flatten(1)[:, self._entries]).flatten(1), logs, *rest], -1
            )

        unsettled = wanted & ~((slope * solve(slope)).sum(-1) < _STATIONARY**2)
        if unsettled.any():
            raise SolverError(_UNSETTLED.format(count=int(unsettled.sum())))
        return solve
