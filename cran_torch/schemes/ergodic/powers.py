"""Long-term power control for fixed directions v_k of unit mean power.

    SINR_k = p_k a_k / (Σ_j B_kj p_j + 1),     a_k = |E h_k v_k|²

B_kj is E|h_k v_j|² plus the channel error's part, less a_k where j = k.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.allocation import Resource, allocate
from ...model.curvature import Function
from ...model.interior import GAP
from ...model.pattern import positive, squared, sum_by_station
from ...model.rows import Rows
from .directions import Precoder, Setting


@dataclass(frozen=True)
class Means:
    """All that the rates know of the directions.

    Attributes:
        signal: ``[G, K]``, a.
        interference: ``[G, K, K]``, B.
        sent: ``[G, K, M]``, each antenna's part of a direction's power.
        power: ``[G, K]``, each direction's mean power as the precoder gives it.
    """

    signal: Tensor
    interference: Tensor
    sent: Tensor
    power: Tensor

    @classmethod
    def of(cls, setting: Setting, precoder: Precoder) -> "Means":
        """The means of a precoder's directions, once each has unit power."""
        own, heard, sent = [], 0 * setting.error[..., :1], 0 * setting.error
        for draws in setting.parts():
            beams = precoder(draws)
            arrivals = draws @ beams.mT
            own.append(arrivals.diagonal(0, -2, -1).clone())
            heard, sent = heard + squared(arrivals).sum(1), sent + squared(beams).sum(1)
        gains, count = torch.cat(own, 1), setting.channel.shape[1]
        mean, sent = gains.mean(1), sent / count
        spread = squared(gains - mean[:, None]).mean(1)
        interference = (heard / count).diagonal_scatter(spread, 0, 1, 2) + setting.error @ sent.mT
        power = positive(sent.sum(-1))
        signal = squared(mean) / power
        return cls(signal, interference / power[:, None], sent / power[..., None], power)

    def sinr(self, powers: Tensor) -> Tensor:
        """The downlink's SINRs at the users' ``powers`` ``[G, K]``."""
        return powers * self.signal / ((self.interference @ powers[..., None])[..., 0] + 1)


def best_powers(
    setting: Setting, means: Means, limits: Tensor, start: Tensor, gap: float = GAP
) -> Tensor:
    """The best powers ``[G, K]`` under the rates' rows and the ``limits`` ``[G, n, M]``."""
    problem = setting.problem
    rows, used = Rows.of(problem), means.sent @ limits.mT
    # x = 1 is twice what a user could take alone.
    top = 2 / positive(used.amax(-1)).detach() * (means.signal > 0)
    rest = means.interference * top[:, None]
    terms = torch.stack([rest + (means.signal * top).diag_embed(), rest])

    def rates(x: Tensor) -> Tensor:
        return means.sinr(x[:, 0] * top).log1p()[:, None] / problem.nats

    def slopes(x: Tensor) -> tuple[Tensor, Function]:
        relative = terms / (terms @ x.mT + 1)

        def curvature(weights: Tensor) -> Tensor:
            whole, rest = relative.mT @ (weights.mT * relative)
            return (rest - whole)[:, None] / problem.nats

        return (relative[0] - relative[1])[:, None] / problem.nats, curvature

    power = sum_by_station(means.sent, problem.antennas)
    usage = torch.cat([pad(power, (0, rows.limits.shape[1])), used], -1) * top[..., None]
    most = torch.cat([rows.limits, torch.ones_like(used[:, 0])], -1)
    most = pad(most, (power.shape[-1], 0), value=torch.inf)
    shares = rows.usage(setting.links[:, None])
    resource = Resource(rates, slopes, shares, usage[:, None], torch.zeros_like(most), most)
    first = (start / positive(top)).detach().clamp(1e-12, 0.5)[:, None]
    return allocate(problem, resource, first, rest=False, gap=gap)[0][:, 0] * top
