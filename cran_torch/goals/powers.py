"""The exact step on the powers: for a design's directions, the streams' best powers for any goal.

A user's rate is log det T − log det J, where T is the covariance of all that it gets and J leaves
out its own signal. Both are linear in the streams' powers, with channel error and quantisation too.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.allocation import Resource, allocate, only_served
from ..model.curvature import Function
from ..model.fitting import broken, fitting
from ..model.pattern import positive, squared, sum_by_station
from ..model.problem import Problem
from ..model.rates import NOISE_IN_ROUNDINGS, joint_sinr
from ..model.rows import Rows
from ..model.score import Design
from ..support.checks import check_memory
from ..support.nested import choose

# A stream that adds less than this fraction of a rate is only held up by the barrier, and is cut.
_IDLE = 1e-7
# Fractions of a stream's most power: the least that it starts with, and one that counts as none.
_LEAST_START, _SILENT = 1e-30, 1e-200


def needs_powers(problem: Problem) -> bool:
    """Whether the problem asks for more than a weighted sum of the rates."""
    return not problem.goal.linear or problem.guarantees is not None


def with_best_powers(problem: Problem, design: Design) -> Design:
    """The design with each stream's power set for the goal, on a flattened problem."""
    factors = _factors_of_the_served(problem, design)
    beams = design.beams * (positive(factors).sqrt() * (factors > 0))[..., None]
    before, after = (squared(each).sum((2, 3)) for each in (design.beams, beams))
    sends = sum_by_station(after.sum(1), problem.antennas) > 0
    shares = design.shares * (factors > 0).any(-1, keepdim=True)
    noise = design.noise * after / positive(before)
    best = replace(design, beams=beams, noise=noise, shares=shares, bits=design.bits * sends)
    if all(each.quadratic for each in problem.constraints):
        return best
    # The step cannot see a Convex constraint, so the given powers stay where it would break one.
    rounding = torch.finfo(problem.power.dtype).eps
    factor = fitting(problem, design.beams, design.noise, problem.batch_shape, rounding, scale=True)
    return choose(broken(problem, best.beams, best.noise), design.scaled(factor.detach()), best)


def _factors_of_the_served(problem: Problem, design: Design) -> Tensor:
    """:func:`_best_factors`, without the silent users where the goal cannot miss them."""
    served = design.beams.any((0, 1, 3, 4))
    if (fewer := only_served(problem, served)) is None:
        return _best_factors(problem, design)
    part = replace(design, beams=design.beams[:, :, served], shares=design.shares[:, :, served])
    factors = torch.zeros_like(design.beams[..., 0].real)
    return factors.index_copy(2, served.nonzero()[:, 0], _best_factors(fewer, part))


def _best_factors(problem: Problem, design: Design) -> Tensor:
    """The factor on each stream's power, ``[G, F, K, S]``."""
    users, streams = design.beams.shape[2:4]
    beams, stations = design.beams.flatten(2, 3), len(problem.antennas)
    signal = squared(beams)
    noise = signal * (design.noise / positive(signal.sum(2)))[:, :, None]
    power = sum_by_station(signal + noise, problem.antennas)
    rows = Rows.of(problem)
    shares, bits = rows.usage(design.shares), rows.carrying(design.bits)
    usage, limits = [pad(power, (0, bits.shape[1]))], [problem.power, rows.limits]
    for each in (x for x in problem.beam_limits if x.quadratic):
        usage.append(each.by_beam(beams) + each.by_antenna(noise))
        limits.append(each.bounds())
    used = torch.cat(usage, -1)
    most = torch.cat(limits, -1).double()

    # x = 1 is twice what a stream could take alone. A user behind a full backhaul gets nothing.
    blocked = (shares * (rows.limits <= bits)[:, None, None]).any(-1)
    utilisation = (
        (used * (most > 0)[:, None, None] / positive(most)[:, None, None]).amax(-1).detach()
    )
    top = 2 * problem.subcarriers / utilisation.clamp(min=_SILENT) * (utilisation > _SILENT)
    top = top * ~blocked.repeat_interleave(streams, -1)
    rates = _Rates(
        problem, beams * top.sqrt()[..., None], noise * top[..., None], power * top[..., None]
    )
    base = pad(bits, (stations, most.shape[1] - stations - bits.shape[1]))
    resource = Resource(rates.at, rates.slopes, shares, used * top[..., None], base, most)
    start = (1 / positive(top)).clamp(_LEAST_START, 0.5)
    x, _ = allocate(problem, resource, start, rest=False)

    with torch.no_grad():
        gained = x.unflatten(-1, (users, streams)) * _own(rates.slopes(x)[0], streams)
        whole = rates.at(x).mean(1)
        whole = torch.where(problem.goal.needs(problem), whole, whole.amax(-1, keepdim=True))
    busy = gained > _IDLE * whole[:, None, :, None]
    return (x * top).view_as(busy) * busy


class _Rates:
    """The rates of beams ``[G, F, J, M]`` whose powers are multiplied by x ``[G, F, J]``.

    Hermitian N × N matrices are kept as N² real coordinates.
    """

    def __init__(self, problem: Problem, beams: Tensor, noise: Tensor, power: Tensor) -> None:
        users, receive, _ = shape = problem.channel.shape[-3:]
        size = 100 * beams.shape[:3].numel() * users * (receive**2 + problem.streams)
        check_memory("setting the powers for this goal", size)
        channel = problem.channel.to(beams.dtype).reshape(*beams.shape[:2], *shape)
        channel = channel * problem.noise.double().rsqrt()[:, None, :, None, None]
        arrivals = (channel.flatten(2, 3) @ beams.mT).unflatten(2, (users, receive))
        self.signal = _own(arrivals.movedim(3, 2), problem.streams).movedim(2, 3)
        self.nats = problem.nats
        self.eye = torch.eye(receive, dtype=power.dtype, device=power.device)
        floor = _outer(channel) @ noise.mT[:, :, None] if noise.any() else 0
        if problem.channel_error is not None:
            error_power = (problem.channel_error / problem.noise[..., None]).double()[
                :, None
            ] @ power.mT
            floor = floor + self.eye.view(-1, 1) * error_power[..., None, :]
        others = ~torch.eye(users, dtype=torch.bool, device=power.device)
        received = _outer(arrivals)
        others = others.repeat_interleave(problem.streams, 1)[:, None]
        self.terms = torch.stack(
            [received + floor, received * others + floor]
        )  # [2, G, F, K, N², J]
        basis = torch.eye(receive**2, dtype=power.dtype, device=power.device)
        self.basis = _matrix(basis, receive)

    def covariance(self, terms: Tensor, x: Tensor) -> Tensor:
        sums = (terms.flatten(-3, -2) @ x[..., None]).view(terms.shape[:-1])
        matrix = _matrix(sums, len(self.eye))
        least = NOISE_IN_ROUNDINGS * torch.finfo(x.dtype).eps * sums.detach().amax(-1)
        return matrix + self.eye * least.clamp(min=1)[..., None, None]

    def at(self, x: Tensor) -> Tensor:
        signal = self.signal * x.sqrt().view(*self.signal.shape[:3], 1, -1)
        gram = signal.mH @ torch.linalg.solve_ex(self.covariance(self.terms[1], x), signal)[0]
        return joint_sinr(gram).log1p() / self.nats

    def slopes(self, x: Tensor) -> tuple[Tensor, Function]:
        inverse = torch.linalg.inv_ex(self.covariance(self.terms, x))[0]
        whole, rest = (_coordinates(inverse)[..., None, :] @ self.terms)[..., 0, :] / self.nats

        def curvature(weights: Tensor) -> Tensor:
            inverses = inverse[..., None, :, :]
            form = _coordinates(inverses @ self.basis @ inverses) * weights[..., None, None]
            whole, rest = self.terms.flatten(-3, -2).mT @ (form @ self.terms).flatten(-3, -2)
            return (rest - whole) / self.nats

        return whole - rest, curvature


def _own(values: Tensor, streams: int) -> Tensor:
    """From ``[..., K, K S]``, each user's entries for its own streams, ``[..., K, S]``."""
    return values.unflatten(-1, (-1, streams)).diagonal(dim1=-3, dim2=-2).mT


def _outer(columns: Tensor) -> Tensor:
    """The coordinates ``[..., N², J]`` of a aᴴ for each column a of ``[..., N, J]``."""
    return _coordinates(columns.mT[..., None] * columns.mH[..., None, :]).mT


def _coordinates(matrix: Tensor) -> Tensor:
    """Real coordinates in which the dot product of Hermitian X and Y is tr(X Y)."""
    return (matrix.real + matrix.imag).flatten(-2)


def _matrix(coordinates: Tensor, size: int) -> Tensor:
    square = coordinates.unflatten(-1, (size, size))
    return torch.complex(square + square.mT, square - square.mT) / 2
