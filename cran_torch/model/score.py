"""The solution that any beams amount to."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.checks import as_tensor, check_memory
from ..support.derivatives import eager
from .delivery import deliver
from .pattern import positive, squared, sum_by_station
from .problem import Problem, check_problem
from .rates import finite_array, joint_sinr, noise_floor, rate_of, whitened_streams
from .solution import Solution


@eager
def evaluate(problem: Problem, beamformers: Any, scale: bool = False) -> Solution:
    """Score any beams: their rates, what the backhaul delivers of them, and the power they use.

    The clusters are the links whose beam is not zero, so dense beams load every BS's backhaul.
    The result carries gradients to the beams and to the problem.

    Args:
        problem: One problem or a batch.
        beamformers: ``[..., K, M]``, or ``[..., K, S, M]`` if the problem has S > 1 streams. A
            :class:`Solution` counts that design on this problem, with its clusters and its
            quantisation noise: ``evaluate(truth, scheme(estimate))``.
        scale: Beams over a budget are an error. With this, all of a sample's beams are scaled
            down by one factor until they fit, which keeps any nulls.
    """
    check_problem(problem)
    design = beamformers if isinstance(beamformers, Solution) else None
    given = as_tensor("beamformers", design.beamformers if design else beamformers)
    given = finite_array("beamformers", given, problem.batch_shape, problem.beam_shape)
    users, receive, transmit = problem.channel.shape[-3:]
    beams = given.to(problem.channel.device, torch.complex128)
    beams = beams if problem.streams > 1 else beams[..., None, :]
    batch = torch.Size(np.broadcast_shapes(beams.shape[:-3], problem.batch_shape))
    size = 3 * 16 * batch.numel() * users * receive * users * problem.streams
    check_memory("scoring these beams", size)
    beams = beams.expand(*batch, *beams.shape[-3:])
    quantisation = beams.real.new_zeros(*batch, transmit)
    if design and design.quantisation_noise is not None:
        quantisation = quantisation + design.quantisation_noise

    power = sum_by_station(squared(beams).sum((-3, -2)) + quantisation, problem.antennas)
    factor = _fitting(power, problem, given, scale)
    beams, power = beams * factor.sqrt()[..., None, None], power * factor
    quantisation = quantisation * factor

    channel = problem.channel.to(torch.complex128)
    floor = noise_floor(
        channel, problem.channel_error, power, quantisation if quantisation.any() else None
    )
    air = rate_of(joint_sinr(whitened_streams(channel, beams, problem.noise, floor)[1]))
    clusters = sum_by_station((beams != 0).sum(-2), problem.antennas) > 0
    shares = clusters.double()
    if design and design.shares is not None:
        shares = design.shares.to(shares).expand_as(shares)

    def flat(values: Tensor, axes: int = 1) -> Tensor:
        tail = values.shape[-axes:]
        return values.double().expand(*batch, *tail).reshape(-1, *tail)

    rates = deliver(flat(air), flat(shares, 2), flat(problem.backhaul), flat(problem.weights))
    rates = rates.view_as(air)
    load = (shares * rates[..., None]).sum(-2)
    real = problem.power.dtype
    solution = Solution(
        beamformers=beams.reshape(*batch, *problem.beam_shape).to(problem.channel.dtype),
        clusters=clusters,
        air_rates=air.to(real),
        rates=rates.to(real),
        power=power.to(real),
        backhaul_load=load.to(real),
        weighted_sum_rate=(problem.weights * rates).sum(-1).to(real),
        iterations=air.new_zeros(batch, dtype=torch.long),
        converged=air.new_ones(batch, dtype=torch.bool),
        quantisation_noise=quantisation.to(real),
        shares=shares.to(real),
    )
    if design is None:
        return solution
    # A BS that carries nobody's data keeps the design's load: the bits of its compressed signal.
    load = torch.where(shares.any(-2), load, design.backhaul_load).to(real)
    kept = {name: getattr(design, name).expand(batch) for name in ("iterations", "converged")}
    return replace(solution, backhaul_load=load, history=design.history, **kept)


def _fitting(power: Tensor, problem: Problem, given: Tensor, scale: bool) -> Tensor:
    """The factor on each sample's power, ``[..., 1]``, or an error for a BS over its budget."""
    budget = problem.power.expand_as(power)
    rounding = max(1e-6, *(100 * torch.finfo(x.dtype).eps for x in (given, budget)))
    over = power > budget * (1 + min(rounding, 1e-2))
    if scale:
        over = over & ((budget == 0) | power.isinf())
    if over.any():
        *sample, station = place = tuple(over.nonzero()[0].tolist())
        used, most = power[place].item(), budget[place].item()
        remedy = "give them in the unit of its power" if scale else "pass scale=True"
        raise ValueError(
            f"beamformers: BS {station}{f' of sample {sample}' * bool(sample)} uses a power of "
            f"{used:.6g}, and its budget is {most:.6g}; "
            + (f"scale them down, or {remedy}" if most else "set its beams to zero")
        )
    fullness = (power / positive(budget)).amax(-1, keepdim=True)
    return 1 / fullness.clamp(min=1) if scale else torch.ones_like(fullness)
