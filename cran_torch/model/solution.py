"""What a scheme returns."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, repr=False)
class History:
    """Figures by iteration. Along the axis T, entry 0 is the start and entry t follows iteration t.

    A sample that stops before its batch mates repeats its last entry. Nothing here has gradients.

    Attributes:
        weighted_sum_rate: ``[..., T]``, what a solve that stopped there would deliver.
        air_weighted_sum_rate: ``[..., T]``, the same in air rates.
        users: ``[..., T]``, the size of the pool.
        links: ``[..., T]``, the number of live links.
        link_power: ``[..., T, K, L]``, ‖w_k^l‖² in the problem's unit.
        air_load: ``[..., T, L]``, the backhaul that the air rates would need.
        seconds: ``[..., T]``, the wall time of that iteration, for the whole batch.
    """

    weighted_sum_rate: Tensor
    air_weighted_sum_rate: Tensor
    users: Tensor
    links: Tensor
    link_power: Tensor
    air_load: Tensor
    seconds: Tensor

    def __repr__(self) -> str:
        *batch, entries = self.weighted_sum_rate.shape
        return f"History(batch={batch}, {entries - 1} iterations)"


@dataclass(frozen=True, repr=False)
class Solution:
    """Beamformers and what they achieve, in the problem's power unit and in bit/s/Hz.

    Attributes:
        beamformers: ``[..., K, M]``, or ``[..., K, S, M]`` with S > 1 streams. They are exactly
            zero outside ``clusters``.
        clusters: ``[..., K, L]`` bool, the links in use. An unscheduled user has none.
        air_rates: ``[..., K]``, the paper's R_k for these beamformers. With a channel error, it
            is the rate that they can promise.
        rates: ``[..., K]``, what is delivered: at most ``air_rates``, and within every
            backhaul limit.
        power: ``[..., L]``, the power that each BS uses, with any quantisation noise.
        backhaul_load: ``[..., L]``, each BS's load under ``rates``, or the bits of its compressed
            signal.
        weighted_sum_rate: ``[...]``, Σ α ``rates``.
        iterations: ``[...]``, the iterations that each sample took.
        converged: ``[...]`` bool, whether the sample met the scheme's tolerance.
        history: Figures by iteration, if the scheme was built with ``history=True``.
        quantisation_noise: ``[..., M]``, its power at each antenna. Zero under data sharing.
        shares: ``[..., K, L]``, the part of a user's rate that a BS's backhaul carries: 1 on
            ``clusters``, less on a soft link, and 0 under compression.
    """

    beamformers: Tensor
    clusters: Tensor
    air_rates: Tensor
    rates: Tensor
    power: Tensor
    backhaul_load: Tensor
    weighted_sum_rate: Tensor
    iterations: Tensor
    converged: Tensor
    history: History | None = None
    quantisation_noise: Tensor | None = None
    shares: Tensor | None = None

    def __repr__(self) -> str:
        *batch, users, stations = self.clusters.shape
        served = self.clusters.any(-1).sum(-1)

        def mean(values: Tensor) -> str:
            return f"{values.detach().double().mean().item():.4g}"

        links = self.clusters.sum() / served.sum().clamp(min=1)
        return (
            f"Solution(K={users}, L={stations}{f', means over a batch of {batch}' * bool(batch)})\n"
            f"  sum rate    {mean(self.rates.sum(-1))} bit/s/Hz delivered, "
            f"{mean(self.air_rates.sum(-1))} on the air, {mean(self.weighted_sum_rate)} weighted\n"
            f"  users       {mean(served)} served, with {mean(links)} links each\n"
            f"  iterations  {mean(self.iterations)}, {self.converged.double().mean():.0%} converged"
        )
