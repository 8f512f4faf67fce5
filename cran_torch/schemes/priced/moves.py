"""Best responses at given prices: a user's best cluster and beam, with the others held still.

In units of the user's α, a beam w is worth ν log(1 + ‖H̃ w‖²) − wᴴ (A₋k + Λ) w. The best one is
along the top generalised eigenvector of the two forms, whose eigenvalue is the gain g.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...iteration.starts import dominant_vector
from ...iteration.state import AnyState, State, map_tensors
from ...qcqp import Qcqp
from ...qcqp.statement import RIDGE
from ...rates import disturbance
from ...slots import positive, squared, sum_by_station
from ...support.arrays import array
from .prices import SOFTNESS, net_share

# A user changes cluster only for this much more worth, since each change disturbs the others.
MARGIN = 0.1
# The least price of a BS's whole power budget, in units of α. Spare power is free in theory, but
# several users may reach for it at once.
POWER_FLOOR = 0.1
# A move adds at most this share of a BS's budget to a link. With no such bound, users that crowd
# onto one cheap BS drown the rest, and the schedule collapses.
POWER_STEP = 0.3


@dataclass(frozen=True)
class _Outlook:
    """What U users see of their candidate links, in units of each one's α."""

    samples: Tensor  # [U]
    users: Tensor  # [U]
    weights: Tensor  # [U], α
    columns: Tensor  # [U, C, A], with M for padding
    channels: Tensor  # [U, C, A, N], H̃ᵀ: the channel whitened by interference and noise
    own: Tensor  # [U, C, A], the user's own term of A is ownᴴ own
    loading: Tensor  # [U, C], Λ with the soft links' penalty
    prices: Tensor  # [U, C]
    ceilings: Tensor  # [U, C], the backhaul limit in nats: no user can deliver more
    budgets: Tensor  # [U, C], the most power that the move may put on the link


def respond(
    state: AnyState, statement: Qcqp, prices: Tensor, users: Tensor, static: bool
) -> AnyState:
    """The state's ``beams`` and ``links`` after ``users`` ``[B, U]`` take their best responses.

    ``statement`` is the beamformer step at this state, and ``prices`` are relative to α. With
    ``static``, a user's cluster is all its candidates.
    """
    pool = state.link_power.any(-1).any(0).nonzero()[:, 0]
    gains = statement.gains.index_select(1, pool)
    linear = statement.weights.index_select(1, pool)[..., None] * gains.conj()
    quadratic = torch.nn.functional.pad(linear.mT @ gains, (0, 1, 0, 1))
    outlook = _outlook(state, statement, quadratic, linear, prices, users, pool)
    if static:
        links = state.instance.slots.candidates[outlook.samples, outlook.users]
    else:
        links = _best_clusters(outlook, quadratic, state.links[outlook.samples, outlook.users])

    movers = links.any(-1).nonzero()[:, 0]
    if not len(movers):
        return state
    outlook, links = map_tensors(lambda values: values[movers], outlook), links[movers]
    beams, worthwhile = _best_beams(outlook, quadratic, links)
    place = (outlook.samples[worthwhile], outlook.users[worthwhile])
    return state.replace(
        beams=state.beams.index_put(place, beams[worthwhile]),
        links=state.links.index_put(place, links[worthwhile]),
    )


def _outlook(
    state: State,
    statement: Qcqp,
    quadratic: Tensor,
    linear: Tensor,
    prices: Tensor,
    users: Tensor,
    pool: Tensor,
) -> _Outlook:
    """``quadratic`` is A with a zero last row and column, and ``linear`` is b for the ``pool``."""
    instance, slots = state.instance, state.instance.slots
    receive, transmit = instance.channel.shape[2:]
    samples = torch.arange(len(users), device=users.device)[:, None].expand_as(users)
    place = (samples.flatten(), users.flatten())
    dense = slots.of_users(pool).to_antennas(state.beams.index_select(1, pool))

    channel = instance.channel[samples, users]
    arrivals = (channel.flatten(1, 2) @ dense.mT).unflatten(1, (-1, receive))
    others = (arrivals * (pool != users[..., None])[:, :, None]).flatten(0, 1)
    columns = slots.columns[place]
    real = (columns < transmit) & slots.candidates[place][..., None]
    inside = (columns * real).flatten(1)
    local = channel.flatten(0, 1).gather(-1, inside[:, None].expand(-1, receive, -1))
    root = torch.linalg.cholesky_ex(disturbance(others, 1.0))[0]
    whitened = torch.linalg.solve_triangular(root, local, upper=False)
    whitened = whitened.mT.unflatten(1, real.shape[1:])

    # The weighted sum's slope in a BS's log power is, at a stationary point, its multiplier.
    pull = linear - dense @ quadratic[:, :transmit, :transmit].mT
    slope = sum_by_station((dense.conj() * pull).real.sum(1), slots.antennas)
    diagonal = quadratic.diagonal(dim1=1, dim2=2).real[:, :transmit]
    curvature = sum_by_station(diagonal, slots.antennas) / diagonal.new_tensor(slots.antennas)

    stations = (place[0][:, None], slots.stations[place])
    weights, budgets = positive(instance.weights[place]), instance.power[stations]
    snr = ((squared(whitened).sum(-1) * real).sum(-1) * budgets).sum(-1, keepdim=True)
    loading = (slope[stations] / weights[:, None]).maximum(POWER_FLOOR * snr / (1 + snr)) / budgets
    loading = loading + (instance.penalty[place] + RIDGE) * curvature[stations] / weights[:, None]
    own_weight = statement.weights[place] / weights
    own = statement.gains[place].gather(-1, inside).view(real.shape)
    own = own * (positive(own_weight).sqrt() * (own_weight > 0))[:, None, None]
    return _Outlook(
        samples=place[0],
        users=place[1],
        weights=weights,
        columns=torch.where(real, columns, transmit),
        channels=whitened,
        own=own,
        loading=loading,
        prices=prices[place],
        ceilings=math.log(2) / instance.backhaul_cost[place].clamp(min=1e-2),
        budgets=(POWER_STEP * budgets + state.link_power[place]).minimum(budgets),
    )


def _best_clusters(outlook: _Outlook, quadratic: Tensor, links: Tensor) -> Tensor:
    """A discrete choice with no gradient, so it is made on the CPU for every device."""
    from .selection import choose

    chosen = array(links).copy()
    inputs = (
        quadratic,
        outlook.samples,
        outlook.weights,
        outlook.columns,
        outlook.channels,
        outlook.own,
        outlook.loading,
        outlook.prices,
        outlook.ceilings,
    )
    choose(*map(array, inputs), chosen, SOFTNESS, MARGIN)
    return torch.from_numpy(chosen).to(links.device)


def _best_beams(outlook: _Outlook, quadratic: Tensor, links: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's best beam on ``links``, and whether it is worth more than silence."""
    count, slots, width = outlook.columns.shape
    real = ((outlook.columns < quadratic.shape[-1] - 1) & links[..., None]).flatten(1)
    inside, entries = real.sort(descending=True, stable=True)
    size = int(real.sum(-1).max())
    inside, entries = inside[:, :size], entries[:, :size]
    rows = torch.arange(count, device=links.device)[:, None]

    columns = torch.where(inside, outlook.columns.flatten(1)[rows, entries], -1)
    own = outlook.own.flatten(1)[rows, entries] * inside
    channels = outlook.channels.flatten(1, 2)[rows, entries].mT * inside[:, None]
    loading = torch.where(inside, outlook.loading[rows, entries // width], 1)
    matrices = quadratic[outlook.samples[:, None, None], columns[..., None], columns[:, None]]
    matrices = matrices * outlook.weights.reciprocal()[:, None, None]
    matrices = matrices - own.conj()[..., None] * own[:, None] + torch.diag_embed(loading)

    steered = torch.linalg.solve_ex(matrices, channels.mH)[0]
    gram = channels @ steered
    receiver = dominant_vector(gram)[..., None]
    cost = (receiver.mH @ gram @ receiver).real[:, 0, 0]
    gain = cost / positive(squared(receiver).sum((1, 2)))
    ceiling = torch.where(links, outlook.ceilings, torch.inf).amin(-1)
    sinr = (net_share((outlook.prices * links).sum(-1)) * gain - 1).minimum(ceiling.expm1())
    amplitude = (positive(sinr) / positive(gain * cost)).sqrt()
    beams = quadratic.new_zeros(count, slots * width)
    beams = beams.scatter(1, entries, (steered @ receiver)[..., 0] * amplitude[:, None])
    beams = beams.view(count, slots, width)
    fullness = (squared(beams).sum(-1) / outlook.budgets).amax(-1)
    return beams * fullness.clamp(min=1).rsqrt()[:, None, None], sinr > 0
