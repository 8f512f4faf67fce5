"""Receive filters and SINRs for beams held in slots: the compiled kernel, with its gradient."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..rates import whitened_filters
from ..slots import Slots
from ..support.arrays import array
from ..support.derivatives import FirstOrder, eager


@eager
def receive(
    channel: Tensor, beams: Tensor, slots: Slots, compiled: bool, floor: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """:func:`~cran_torch.rates.whitened_filters` at unit noise plus ``floor`` ``[B, K, N, N]``."""
    if compiled:
        if floor is not None:
            floor = floor.to(channel).expand(*channel.shape[:-1], channel.shape[-2])
        return _Receive.apply(channel, beams, floor, slots)
    return whitened_filters(channel, slots.to_antennas(beams), floor=floor)


def combine(vectors: Tensor, channel: Tensor) -> Tensor:
    """The rows u_kᴴ H_k, ``[B, K, M]``."""
    # A batched product of matrices this small is slower, and so is slicing in the backward pass.
    first, *rest = zip(
        vectors.conj().resolve_conj()[..., None].unbind(2), channel.unbind(2), strict=True
    )
    rows = first[0] * first[1]
    for weight, row in rest:
        rows = rows.addcmul_(weight, row)
    return rows


class _Receive(FirstOrder):
    @staticmethod
    def forward(
        ctx: Any, channel: Tensor, beams: Tensor, floor: Tensor | None, slots: Slots
    ) -> tuple[Tensor, Tensor]:
        from . import reception_kernel

        samples, users, size, _ = channel.shape
        filters, sinr = np.zeros((samples, users, size), complex), np.zeros((samples, users))
        kept = samples if any(ctx.needs_input_grad) else 0
        covariance = np.empty((kept, users, size, size), complex)
        covariance[:] = np.eye(size)
        inputs = (channel, beams, slots.columns)
        added = covariance[:0] if floor is None else array(floor)
        reception_kernel.receive(*map(array, inputs), added, filters, sinr, covariance)
        outputs = torch.from_numpy(filters), torch.from_numpy(sinr)
        ctx.slots = slots
        ctx.save_for_backward(channel, beams, torch.from_numpy(covariance), outputs[0])
        return outputs

    @staticmethod
    def gradients(ctx: Any, *cotangents: Any) -> tuple[Tensor | None, ...]:
        # With z = J⁻¹ s, the signal s gets q + ∂SINR z, and J gets −Re qᴴ dJ z.
        from . import reception_kernel

        to_filters, to_sinr = cotangents
        channel, beams, covariance, filters = ctx.saved_tensors
        solved = torch.linalg.solve_ex(covariance, to_filters[..., None])[0][..., 0]
        q = solved + to_sinr[..., None] * filters
        vectors = torch.stack([filters, q, q + to_sinr[..., None] * filters], 2)
        to_beams = np.zeros((*channel.shape[:2], channel.shape[-1]), complex)
        wanted = ctx.needs_input_grad[0]
        to_channel = np.zeros((len(channel) * wanted, *channel.shape[1:]), complex)
        inputs = (channel, beams, ctx.slots.columns, vectors)
        reception_kernel.adjoint(*map(array, inputs), to_beams, to_channel)
        return (
            torch.from_numpy(to_channel) if wanted else None,
            ctx.slots.from_antennas(torch.from_numpy(to_beams)),
            -q[..., None] * filters.conj()[..., None, :] if ctx.needs_input_grad[2] else None,
            None,
        )
