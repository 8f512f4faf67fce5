"""What the iteration works on: a problem in its own units, and the iterate."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from ..model.pattern import Pattern, positive, squared, sum_by_station
from ..model.problem import Problem
from ..qcqp.statement import RIDGE
from ..support.checks import check_memory

# A limit below this is treated as zero. Its reciprocal would overflow in the beamformer step.
LEAST_LIMIT = 1e-30
_MOST_SNR_DB = 300

Tree = TypeVar("Tree")


class Reduced(Problem):
    """A problem whose BSs stand for larger ones, as ``span.py`` makes it.

    Attributes:
        ridges: ``[L]``, each BS's share of the QCQP's ridge. Where budgets are slack the ridges
            choose among equal optima, so they keep the ratios that the whole arrays would give.
    """

    __slots__ = ("ridges",)
    ridges: Tensor


@dataclass(frozen=True)
class Instance:
    """A problem with its candidates, free of units, in double precision, on one batch axis B.

    Attributes:
        pattern: Each user's candidate BSs. Figures for links are ``[B, K, C]`` over these.
        channel: ``[B, K, N, M]``, scaled so that the noise and the largest power budget are 1.
        power: ``[B, L]``, relative to the largest budget. 1 for a BS that cannot transmit.
        backhaul: ``[B, L]``, in bit/s/Hz.
        weights: ``[B, K]``, α relative to the largest.
        membership: ``[B, K, C]``, 1 for a hard link.
        penalty: ``[B, K, C]``, (1 − m)/m for membership m.
        backhaul_cost: ``[B, K, C]``, membership over the backhaul limit.
        power_unit: ``[B]``, the largest budget in the problem's unit.
        weight_unit: ``[B]``, the largest weight.
        dtype: The problem's complex type, which the solution gets too.
        streams: S, the most streams of a user.
        error: ``[B, K, L]``, the channel's error variance in its scale, if there is any.
        distortion: ``[B, M]``, κ: under compression, each antenna's quantisation noise over its
            signal.
    """

    pattern: Pattern
    channel: Tensor
    power: Tensor
    backhaul: Tensor
    weights: Tensor
    membership: Tensor
    penalty: Tensor
    backhaul_cost: Tensor
    power_unit: Tensor
    weight_unit: Tensor
    dtype: torch.dtype
    streams: int = 1
    error: Tensor | None = None
    distortion: Tensor | None = None

    @classmethod
    def of(
        cls, problem: Problem, membership: Tensor, needs_backhaul: bool, needs_gain: bool = True
    ) -> "Instance":
        """Scale a problem. Links that can carry nothing are left out, as if they were absent."""
        axes = len(problem.batch_shape)

        def flat(values: Tensor) -> Tensor:
            return values.reshape(-1, *values.shape[axes:]).to(
                torch.promote_types(values.dtype, torch.float64)
            )

        channel, membership = flat(problem.channel), flat(membership)
        power, backhaul, weights = (
            flat(problem.power),
            flat(problem.backhaul),
            flat(problem.weights),
        )
        gain = sum_by_station(squared(channel.detach()).sum(-2), problem.antennas)
        candidates = (membership > 0) & (weights > 0)[..., None]
        if needs_gain:
            candidates &= gain > 0
        if needs_backhaul:
            candidates &= (backhaul > LEAST_LIMIT)[:, None]
        power_unit = positive((power * candidates.any(1)).amax(-1))
        power = power / power_unit[:, None]
        candidates &= (power > LEAST_LIMIT)[:, None]
        # Results do not change with the weights' scale, so the scale needs no gradient.
        weights_in_play = weights * candidates.any(-1)
        weight_unit = positive(weights_in_play.detach().amax(-1))

        pattern = Pattern.pack(problem.antennas, candidates, flat(problem.strength_db))
        # Some four copies of the channel and of the padded beams, and 25 figures for each link.
        links = pattern.stations.numel() + weights.numel()
        size = 64 * (channel.numel() + problem.streams * pattern.columns.numel()) + 200 * links
        check_memory("the iteration", size, "give each user fewer candidates, or split the batch")
        membership = torch.where(pattern.candidates, membership.gather(-1, pattern.stations), 1)
        amplitude = power_unit.sqrt()[:, None] * flat(problem.noise).rsqrt()
        _check_snr(gain * candidates * power[:, None] * amplitude[..., None].square())
        penalty = (1 - membership) / membership
        if isinstance(problem, Reduced):
            penalty = penalty + RIDGE * (problem.ridges[pattern.stations] - 1)
        error = problem.channel_error
        if error is not None:
            wanted = error.requires_grad or error.any()
            error = flat(error) * amplitude[..., None].square() if wanted else None
        return cls(
            pattern=pattern,
            channel=(channel * amplitude[..., None, None]).contiguous(),
            power=torch.where(candidates.any(1), power, 1),
            backhaul=backhaul,
            weights=weights_in_play / weight_unit[:, None],
            membership=membership,
            penalty=penalty,
            backhaul_cost=membership / pattern.spread(backhaul.clamp(min=LEAST_LIMIT)),
            power_unit=power_unit,
            weight_unit=weight_unit,
            dtype=problem.channel.dtype,
            streams=problem.streams,
            error=error,
        )

    def dense(self, beams: Tensor) -> Tensor:
        """``[B, K, C, S A]`` to ``[B, K, S, M]``."""
        apart = beams.unflatten(-1, (self.streams, -1)).transpose(2, 3).flatten(1, 2)
        return (
            self.pattern.repeated(self.streams).to_antennas(apart).unflatten(1, (-1, self.streams))
        )

    def packed(self, dense: Tensor) -> Tensor:
        """``[B, K S, M]`` to ``[B, K, C, S A]``, on the candidates alone."""
        apart = self.pattern.repeated(self.streams).from_antennas(dense)
        beams = apart.unflatten(1, (-1, self.streams)).transpose(2, 3).flatten(3)
        return beams * self.pattern.candidates[..., None]

    def beamformers(self, beams: Tensor) -> Tensor:
        """Beams as a solution holds them: dense, and in the problem's unit and precision."""
        dense = self.dense(beams) * self.power_unit.sqrt()[:, None, None, None]
        return dense.squeeze(2).to(self.dtype)


@dataclass(frozen=True)
class State:
    """One iterate, in the units of its ``instance``: the largest power budget is 1.

    B is the problem's batch, flattened. C runs over each user's candidate BSs, strongest first.

    Attributes:
        instance: The scaled problem.
        iteration: The steps taken so far.
        beams: ``[B, K, C, A]``, w_k^l, padded to the most antennas A of any BS. With S
            streams, they lie side by side on the last axis.
        link_power: ``[B, K, C]``, ‖w_k^l‖².
        filters: ``[B, K, N]``, the MMSE receivers times 1 + SINR. ``[B, K, S, N]`` with streams.
        sinr: ``[B, K]``, 2^rate − 1.
        rates: ``[B, K]``, the air rates of ``beams``.
        links: ``[B, K, C]`` bool, the links that the next step may use.
        load_per_power: ``[B, K, C]``, β R̂: the backhaul that the next step charges for a unit
            of power.
        multipliers: ``[B, 2L]``, of the last step's power and backhaul constraints.
        gram: ``[B, K, S, S]``, with several streams: the matrix whose eigenvalues are their SINRs.
        previous: With momentum, the beams before the last step.
    """

    instance: Instance
    iteration: int
    beams: Tensor
    link_power: Tensor
    filters: Tensor
    sinr: Tensor
    rates: Tensor
    links: Tensor
    load_per_power: Tensor
    multipliers: Tensor
    gram: Tensor | None = field(default=None, kw_only=True)
    previous: Tensor | None = field(default=None, kw_only=True)

    def replace(self, **changes: Any) -> Self:
        """A copy with these attributes changed."""
        if unknown := changes.keys() - vars(self).keys():
            raise ValueError(f"expected attributes of {type(self).__name__}, got {sorted(unknown)}")
        # dataclasses.replace would take a tenth of a late iteration.
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy


AnyState = TypeVar("AnyState", bound=State)


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply ``function`` to the matching tensors of nested dataclasses."""
    if isinstance(tree, Tensor):
        return function(tree, *others)  # type: ignore[return-value]
    if not is_dataclass(tree) or isinstance(tree, type):
        return tree
    changes = {
        part.name: map_tensors(function, *(getattr(item, part.name) for item in (tree, *others)))
        for part in fields(tree)
    }
    return replace(tree, **changes)


def _check_snr(snr: Tensor) -> None:
    decibels = 10 * float(snr.detach().max().log10())
    if not decibels <= _MOST_SNR_DB:
        raise ValueError(
            f"noise: expected SNRs up to {_MOST_SNR_DB} dB, "
            f"got an SNR of {decibels:.0f} dB; give power and noise in the same linear unit"
        )
