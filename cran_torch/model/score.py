"""The solution that a design amounts to, whoever made it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.checks import as_tensor, check_memory
from ..support.derivatives import eager
from ..support.nested import choose, map_tensors
from .fitting import check_bits, fitting
from .goal import TOLERANCE, beats, guarantee_fraction, merit, weighted_sum
from .pattern import squared, sum_by_station
from .plain import Plain
from .problem import Problem, check_problem, flattened
from .rates import crowd_streams, finite_array, joint_sinr, noise_floor, whitened_streams
from .rows import Rows
from .solution import Solution, compression_bits

# From so many users on, it pays to leave the silent ones out of the K × K arrivals.
_CROWD = 128


@dataclass(frozen=True)
class Design:
    """What is sent, in the problem's units and in double precision, on one batch axis G.

    Attributes:
        beams: ``[G, F, K, S, M]``.
        noise: ``[G, F, M]``, the power of each antenna's quantisation noise.
        shares: ``[G, F, K, L]``, the part of a user's rate that a BS's backhaul carries.
        bits: ``[G, L]``, the backhaul that compressed signals take.

    With draws, the beams and the noise have those on the axis F, and ``shares`` has F = 1.
    """

    beams: Tensor
    noise: Tensor
    shares: Tensor
    bits: Tensor

    def power(self, antennas: tuple[int, ...]) -> Tensor:
        """What each BS sends on each subcarrier, ``[G, F, L]``."""
        return sum_by_station(squared(self.beams).sum((2, 3)) + self.noise, antennas)

    def scaled(self, factor: Tensor) -> "Design":
        """With each sample's power times its ``factor`` ``[G]``."""
        beams = self.beams * factor.sqrt()[:, None, None, None, None]
        return replace(self, beams=beams, noise=self.noise * factor[:, None, None])


def air_rates_of(problem: Problem, design: Design) -> Tensor:
    """The rates ``[G, F, K]`` that a design can promise on a flattened problem."""
    if problem.draws > 1:
        return _ergodic_sinr(problem, design).log1p()[:, None] / problem.nats
    return joint_sinr(filters_of(problem, design)[1]).log1p() / problem.nats


def _ergodic_sinr(problem: Problem, design: Design) -> Tensor:
    """|E h_k w_k|² over all else that user k receives: the use-and-then-forget bound."""
    channel = problem.channel[..., 0, :].to(torch.complex128)
    arrivals = channel @ design.beams[:, :, :, 0].mT
    mean = arrivals.diagonal(0, -2, -1).mean(1)
    rest = squared(arrivals - mean.diag_embed()[:, None]).sum(-1)
    if design.noise.any():
        rest = rest + (squared(channel) @ design.noise[..., None])[..., 0]
    rest = rest.mean(1) + problem.noise
    if problem.channel_error is not None:
        power = design.power(problem.antennas).mean(1)
        rest = rest + (problem.channel_error * power[:, None]).sum(-1)
    return squared(mean) / rest


def filters_of(problem: Problem, design: Design) -> tuple[Tensor, Tensor]:
    """The :func:`whitened_streams` of a design, on the axes ``[G, F, K]``."""
    *samples, users, streams, _ = design.beams.shape
    channel = problem.channel.to(torch.complex128).reshape(*samples, *problem.channel.shape[-3:])
    error = None if problem.channel_error is None else problem.channel_error[:, None]
    quantisation = design.noise if design.noise.any() else None
    floor = noise_floor(channel, error, design.power(problem.antennas), quantisation)
    beams, noise = design.beams, problem.noise[:, None]
    if beams.requires_grad or users < _CROWD or not beams.any():
        check_memory("scoring these beams", 3 * 16 * channel[..., 0].numel() * users * streams)
        return whitened_streams(channel, beams, noise, floor)
    served = beams.any((0, 1, 3, 4)).nonzero()[:, 0]
    given = (x if x is None else x.index_select(2, served) for x in (channel, beams, noise, floor))
    filters, gram = (
        x.new_zeros(*samples, users, *x.shape[3:]).index_copy(2, served, x)
        for x in crowd_streams(*given)  # type: ignore[arg-type]
    )
    return filters, gram


def score(problem: Problem, design: Design, air: Tensor | None = None) -> Solution:
    """The solution on a flattened problem. ``air`` is the design's rates, if they are known."""
    air = air_rates_of(problem, design) if air is None else air
    goal, power = problem.goal, design.power(problem.antennas).mean(1)
    by_subcarrier = goal.deliver(problem, air, design.shares, power, design.bits)
    rates = by_subcarrier.mean(1)
    rows, stations = Rows.of(problem), len(problem.antennas)
    loads = (rows.usage(design.shares) * by_subcarrier[..., None]).sum(2).mean(1)
    loads = loads + rows.carrying(design.bits)
    load, shared = loads[:, :stations], dict[str, Any]()
    if not all(each.per_user for each in problem.rate_limits):
        links = rows.members[0].any(0).nonzero()[stations:, 0]
        shared["shared_load"] = loads[:, links].to(problem.power.dtype)
        shared["shared_stations"] = rows.members[..., links].mT > 0
    clusters = _links(problem, design.beams)
    feasible = guarantee_fraction(problem, rates) == 1
    real, wide = problem.power.dtype, problem.subcarriers > 1
    return Solution(
        beamformers=design.beams.reshape(-1, *problem.beam_shape).to(problem.channel.dtype),
        clusters=clusters.squeeze(1),
        air_rates=air.mean(1).to(real),
        rates=rates.to(real),
        power=power.to(real),
        backhaul_load=load.to(real),
        weighted_sum_rate=weighted_sum(problem.weights, rates).to(real),
        iterations=torch.zeros_like(feasible, dtype=torch.long),
        converged=torch.ones_like(feasible),
        quantisation_noise=design.noise.mean(1).to(real),
        shares=design.shares.squeeze(1).to(real),
        value=narrowed(goal.value(problem, rates, power, load), real),
        feasible=feasible,
        impossible=torch.zeros_like(feasible),
        subcarrier_rates=by_subcarrier.to(real) if wide else None,
        subcarrier_noise=design.noise.to(real) if wide else None,
        promised=problem.channel_error is not None and bool(problem.channel_error.any()),
        **shared,
    )


def _links(problem: Problem, beams: Tensor) -> Tensor:
    """The links ``[G, F, K, L]`` in use. With draws, F is 1 and they are those of any draw."""
    sent = beams.any(1, keepdim=True) if problem.draws > 1 else beams != 0
    return sum_by_station(sent.sum(3), problem.antennas) > 0


def narrowed(values: Tensor, dtype: torch.dtype) -> Tensor:
    """The values in that precision, unless they would overflow in it."""
    narrow = values.to(dtype)
    return narrow if dtype == values.dtype or narrow.isinf().equal(values.isinf()) else values


def shaped(solution: Solution, batch: torch.Size) -> Solution:
    """A solution on one batch axis, given the shape ``batch``."""
    if len(batch) < 2:
        return solution if batch else map_tensors(lambda values: values.squeeze(0), solution)
    return map_tensors(lambda values: values.reshape(batch + values.shape[1:]), solution)


def merit_of(problem: Problem, solution: Solution) -> Tensor:
    """The :func:`merit` of a solution."""
    return merit(problem, solution.rates, solution.power, solution.backhaul_load)


def better(problem: Problem, holder: Solution, challenger: Solution) -> Solution:
    """For each sample, the solution that serves the problem better. A tie goes to the holder."""
    pair = holder, challenger
    wins = beats(*(merit_of(problem, each) for each in reversed(pair)))
    if wins.all() or not wins.any():
        return challenger if wins.all() else holder
    if holder.history is not None and challenger.history is not None:
        # The shorter history repeats its last entry.
        steps = torch.arange(max(x.history.users.shape[-1] for x in pair), device=wins.device)  # type: ignore[union-attr]

        def longer(values: Tensor) -> Tensor:
            return values.index_select(wins.ndim, steps.clamp(max=values.shape[wins.ndim] - 1))

        holder, challenger = (replace(x, history=map_tensors(longer, x.history)) for x in pair)
    return choose(wins, challenger, holder)


@eager
def evaluate(problem: Problem, beamformers: Any, scale: bool = False) -> Solution:
    """Score any beams: their rates, what the backhaul delivers of them, and the goal's value.

    The clusters are the links whose beam is not zero, so dense beams load every BS's backhaul.
    The result carries gradients to the beams and to the problem.

    Args:
        problem: One problem or a batch.
        beamformers: In the problem's ``beam_shape``, after any batch axes. A :class:`Solution`
            counts that design on this problem, with its quantisation noise and its bits:
            ``evaluate(truth, scheme(estimate))``. Its soft links stay soft only for a gradient.
        scale: Beams over a budget or a constraint are an error. With this, all of a sample's
            beams are scaled down by one factor until they fit, which keeps any nulls.
    """
    check_problem(problem)
    source = beamformers if isinstance(beamformers, Solution) else None
    given = as_tensor("beamformers", source.beamformers if source else beamformers)
    given = finite_array("beamformers", given, problem.batch_shape, problem.beam_shape)
    if source is None and not scale and (solution := _plain_solution(problem, given)):
        return solution
    lead = given.shape[: -len(problem.beam_shape)]
    batch = torch.Size(np.broadcast_shapes(lead, problem.batch_shape))
    flat, design = flattened(problem, batch), design_of(problem, source or given, batch)
    rounding = max(torch.finfo(x.dtype).eps for x in (given, problem.power))
    check_bits(flat, design.bits, batch, rounding)
    factor = fitting(flat, design.beams, design.noise, batch, rounding, scale)
    solution = shaped(score(flat, design.scaled(factor) if scale else design), batch)
    if source is None:
        return solution
    kept = {name: getattr(source, name).expand(batch) for name in ("iterations", "converged")}
    return replace(solution, history=source.history, **kept)


def _plain_solution(problem: Problem, given: Tensor) -> Solution | None:
    """The quick way to :func:`evaluate` one design for each sample, if it fits the budgets."""
    alike = given.is_cpu and given.shape[:-2] == problem.batch_shape and not given.requires_grad
    if not (alike and given.dtype == problem.channel.dtype and (plain := Plain.of(problem))):
        return None
    beams = np.ascontiguousarray(given.numpy(force=True), complex).reshape(plain.channel.shape)
    with np.errstate(all="ignore"):
        link_power, rates = plain.link_power(beams), plain.rates(beams)
    fits = (link_power.sum(1) <= plain.budgets * (1 + TOLERANCE)).all() and rates.max() < np.inf
    return plain.solution(beams, link_power, rates) if fits else None


def design_of(problem: Problem, given: Solution | Tensor, batch: torch.Size) -> Design:
    """The design of a solution or of beams, broadcast to ``batch`` and flattened."""
    users, _, transmit = problem.channel.shape[-3:]
    source = given if isinstance(given, Solution) else None
    band, stations = (problem.subcarriers,) * (problem.subcarriers > 1), len(problem.antennas)

    def flat(values: Tensor, *tail: int, band: tuple[int, ...] = band) -> Tensor:
        values = values.to(problem.channel.device, torch.promote_types(values.dtype, torch.float64))
        return values.expand(*batch, *band, *tail).reshape(batch.numel(), -1, *tail)

    beams: Tensor = given.beamformers if isinstance(given, Solution) else given
    beams = beams if problem.streams > 1 else beams[..., None, :]
    beams = flat(beams.to(torch.complex128), users, problem.streams, transmit, band=problem.slices)
    shares = _links(problem, beams).double()
    noise = shares.new_zeros(*beams.shape[:2], transmit)
    bits = shares.new_zeros(len(beams), stations)
    if source and source.shares is not None:
        stated = flat(source.shares, users, stations)
        soft = stated.requires_grad and torch.is_grad_enabled()
        # Only a quantised signal spares a link's backhaul its user's data.
        quantised = source.quantisation_noise is not None and source.quantisation_noise.any()
        shares = stated if soft else stated.ceil() if quantised else shares
        bits = compression_bits(source).to(bits).expand(*batch, stations).reshape(bits.shape)
    if source is not None:
        quantisation = source.subcarrier_noise if band else source.quantisation_noise
        noise = noise if quantisation is None else flat(quantisation, transmit).expand_as(noise)
    return Design(beams, noise, shares, bits)
