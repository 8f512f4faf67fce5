"""The beams that the learned scheme starts from."""

from dataclasses import replace

import torch
from torch import Tensor

from ...iteration import precoding
from ...iteration.state import Instance
from ...model.pattern import antenna_owners, positive, squared
from .modes import Mode

# In picking streams, this share of the power from outside a user's first links counts as noise.
_LEAK = 0.03
# Beside the picked streams, spare ones start at this amplitude, and may take over.
_SPARE_AMPLITUDE = 0.4
# The spare streams' amplitude in the matrix that RZF inverts: nobody nulls them yet.
_UNHEEDED = 0.004


def first_design(instance: Instance, mode: Mode) -> Tensor:
    """RZF for greedily picked streams. WMMSE from matched filters loses too many users.

    Where users outnumber antennas, it uses only each user's strongest links.
    """
    pattern, links = instance.pattern, instance.pattern.candidates
    sizes = (pattern.total(links.long()) > 0) * pattern.stations.new_tensor(pattern.antennas)
    crowding = (links.any(-1).sum(-1) / sizes.sum(-1).clamp(min=1))[:, None, None]
    links = links & ~((crowding > 1) & (links.cumsum(-1) > mode.first_links))
    rows, mask = precoding.stream_rows(
        replace(instance, pattern=replace(pattern, candidates=links))
    )
    streams, picked, spare = _chosen(instance, rows, mask, sizes, mode.spare)

    place = torch.arange(len(rows), device=rows.device)[:, None], streams
    mask = mask[place] & (picked | spare)
    loading = picked.sum((1, 2)) / positive((instance.power * (sizes > 0)).sum(-1))
    heeded = rows[place] * (picked + _UNHEEDED * spare.double())
    beams = precoding.powered(instance, precoding.loaded_inverse(heeded, mask, loading))
    beams = beams * (picked + _SPARE_AMPLITUDE * spare.double())
    beams = instance.packed(torch.zeros_like(rows).index_put(place, beams))

    # With antennas to spare, nulls are soon found again, while unused power is slow to fill.
    fullness = pattern.total(squared(beams).sum(-1)) / instance.power
    fullness = torch.where(crowding[:, 0] <= 0.5, fullness, fullness.amax(-1, keepdim=True))
    return beams * pattern.spread(positive(fullness).rsqrt())[..., None]


@torch.no_grad()
def _chosen(
    instance: Instance, rows: Tensor, mask: Tensor, sizes: Tensor, extra: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The streams ``[B, J]`` that may start, and which are picked or spare, ``[B, J, 1]``.

    ``sizes`` ``[B, L]`` counts the antennas of the BSs that serve anyone, and there are ``extra``
    spare streams for each.
    """
    power = instance.power * (sizes > 0) / sizes.clamp(min=1)
    rows = rows * power.sqrt()[:, None, antenna_owners(instance.pattern.antennas, rows.device)]
    rows = rows * mask * (1 + _LEAK * squared(rows * ~mask).sum(-1, keepdim=True)).rsqrt()
    order, usable = precoding.greedy_order(instance, rows)
    picked = torch.zeros_like(mask[..., 0]).scatter_add(1, order, usable)

    weights = instance.weights.repeat_interleave(instance.streams, 1)
    worth = torch.where(picked, torch.inf, weights * squared(rows).sum(-1).log1p())
    counts = ((1 + extra) * sizes.sum(-1, keepdim=True)).ceil()
    worth, streams = worth.topk(min(worth.shape[1], max(1, int(counts.max()))))
    spare = (worth > 0) & worth.isfinite() & (torch.ones_like(streams).cumsum(-1) <= counts)
    return streams, worth.isinf()[..., None], spare[..., None]
