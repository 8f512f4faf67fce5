"""Designs from elsewhere: the one that the search starts from, and those that it must beat."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...iteration import expectation, precoding
from ...iteration.starts import matched_start
from ...iteration.state import Instance, map_tensors
from ...model.pattern import positive, squared, sum_by_station
from ...qcqp import Solver
from ..paper import DynamicWMMSE

# Where users outnumber antennas, a narrow start keeps more of them than a wide one.
START_LINKS = 3
# A network with at most this many users an antenna has antennas to spare.
SPARSE = 0.5
# Every cluster pattern is tried where there are at most this many candidate links.
FEW_LINKS = 10
# Past this many streams times antennas, ZF and greedy ZF with an inverse for each user would take
# as long as the whole search.
MOST_FOR_NULLS = 4096

Score = Callable[[Instance, Tensor], Tensor]


def first_design(instance: Instance, static: bool) -> Tensor:
    """RZF for as many streams as there are antennas, picked as greedy ZF picks them."""
    pattern, links = instance.pattern, instance.pattern.candidates
    crowding = _crowding(instance)[:, None, None]
    if not static:
        links = links & ~((crowding > 1) & (links.cumsum(-1) > START_LINKS))
    beams = _scheduled(instance, links)
    # With antennas to spare, nulls are soon found again, while unused power is slow to fill.
    room = pattern.spread(instance.power / positive(pattern.total(squared(beams).sum(-1))))
    return _softened(instance, beams * torch.where(crowding <= SPARSE, room, 1).sqrt()[..., None])


def _crowding(instance: Instance) -> Tensor:
    """The users for each antenna that may serve one, ``[B]``."""
    pattern, links = instance.pattern, instance.pattern.candidates
    serving = pattern.total(links.long()) > 0
    antennas = (serving * pattern.stations.new_tensor(pattern.antennas)).sum(-1)
    return links.any(-1).sum(-1) / antennas.clamp(min=1)


def _scheduled(instance: Instance, links: Tensor, clarity: Tensor | float = 1) -> Tensor:
    """RZF on ``links`` for the streams of the greedy order, each weakened by its ``clarity``."""
    rows, mask = precoding.stream_rows(instance)
    with torch.no_grad():
        order, usable = precoding.greedy_order(instance, rows * mask * clarity)
    served = torch.zeros_like(mask[..., 0]).scatter_add(1, order, usable)[..., None]
    rows, mask = precoding.stream_rows(_on(instance, links))
    rows, mask = rows * served, mask & served
    serving = sum_by_station(mask.sum(1), instance.pattern.antennas) > 0
    loading = mask.any(-1).sum(-1) / positive((instance.power * serving).sum(-1))
    beams = precoding.loaded_inverse(rows, mask, loading)
    return instance.packed(precoding.powered(instance, beams))


def rivals(instance: Instance, static: bool, score: Score) -> Iterator[Tensor]:
    """The standard precoders' beams, and on a tiny network the best pattern's by ``score``."""
    links = instance.pattern.candidates
    _, users, _, transmit = instance.channel.shape
    rules = [precoding.regularised, precoding.matched]
    everywhere = links.shape[-1] == len(instance.pattern.antennas)
    if everywhere or users * instance.streams * transmit <= MOST_FOR_NULLS:
        rules = [precoding.greedy, precoding.zero_forcing, *rules]
    for rule in rules:
        yield _softened(instance, rule(instance))
    if instance.error is not None:
        # This is no start: where the error grows with the gain, it passes over the strong users.
        yield _softened(instance, _scheduled(instance, links, expectation.clarity(instance)))

    tiny = (links.sum((1, 2)) <= FEW_LINKS) & _clusters_matter(instance)
    if tiny.any() and not static:
        links = links & tiny[:, None, None]
        for sample in tiny.nonzero():
            links[sample] = _best_pattern(map_tensors(lambda x, b=sample: x[b], instance), score)
        yield _softened(instance, precoding.regularised(_on(instance, links)))


def reweighted(instance: Instance, solver: Solver, iterations: int) -> Iterator[Tensor]:
    """Algorithm 1's beams, for the samples with antennas to spare.

    There a BS carries one or two users, so its load jumps with every move and no price settles.
    """
    sparse = (_crowding(instance) <= SPARSE) & _clusters_matter(instance)
    if sparse.any():
        scheme, beams = (
            DynamicWMMSE(solver=solver),
            matched_start(instance, instance.pattern.candidates),
        )
        state = scheme.reweight(scheme._first_state(instance, beams))
        for _ in range(min(iterations, scheme.iterations)):
            state = scheme.step(state)
        yield state.beams * (state.links & sparse[:, None, None])[..., None]


def _clusters_matter(instance: Instance) -> Tensor:
    """Whether some backhaul is limited and some user has a choice, ``[B]``."""
    return (instance.pattern.candidates.sum(-1) > 1).any(-1) & instance.backhaul.isfinite().any(-1)


@torch.no_grad()
def _best_pattern(one: Instance, score: Score) -> Tensor:
    """The links of one sample on which RZF scores highest, ``[K, C]``."""
    links = one.pattern.candidates
    codes = torch.arange(1, 2 ** int(links.sum()), device=links.device)[:, None, None]
    bits = (links.flatten().cumsum(0) - 1).clamp(min=0).view(links.shape)
    patterns = links & (codes >> bits & 1).bool()
    copies = _on(map_tensors(lambda x: x.expand(len(codes), *x.shape[1:]), one), patterns)
    return patterns[score(copies, precoding.regularised(copies)).argmax()]


def _on(instance: Instance, links: Tensor) -> Instance:
    return replace(instance, pattern=replace(instance.pattern, candidates=links))


def _softened(instance: Instance, beams: Tensor) -> Tensor:
    """A soft link is charged only its share of the rate, so it gets that share of the power."""
    return beams * instance.membership.sqrt()[..., None]
