"""A drop whose fading is the samples of a channel file."""

import copy
import hashlib
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..problem import Problem
from ..slots import squared, sum_by_station
from ..support.checks import (
    as_real,
    by_station,
    number,
    require,
    tiers_of,
    whole_number,
    whole_numbers,
)
from .drop import backhaul_limits, watts
from .estimation import error_share
from .files.channels import Channels, count, sizes

__all__ = ["RecordedDrop"]

# Outside this range, the median user's SNR more likely comes from a wrong unit than from a radio.
PLAUSIBLE_SNR_DB = (-20.0, 80.0)


class RecordedDrop:
    """Recorded channels, with the power and the noise to run them at.

    The channels' batch axes, flattened with the last one fastest, are the slots. Give the power
    and the noise both in dBm or both linear. A linear one that is left out is 1, which suits a
    channel that is already divided by the noise amplitude.

    Args:
        channels: What ``load_channels`` returned.
        power_dbm: The BSs' budgets: one value, one for each tier, or one for each BS.
        noise_dbm: The noise over the whole band: one value, or one for each user.
        bandwidth_mhz: Mbps for each bit/s/Hz.
        tiers: Each BS's tier: 0 for macro, 1 for pico, and so on. All 0 by default.
        noise_dbm_per_hz: The noise density, in place of ``noise_dbm``.
        power: The budgets in any linear unit, in place of ``power_dbm``.
        noise: The noise in the unit of ``power``.
        unrelated: The samples are different deployments, not the fading of one. Each slot then
            ranks the BSs by its own channel.
        estimation_error: The channel is an estimate, and its error's variance is this share,
            below 1, of each link's mean gain. That gain is the truth's if ``channels`` has one,
            and otherwise the estimate's divided by 1 − ``estimation_error``.

    Attributes:
        channel: ``[S, K, N, M]``, the samples.
        truth: The true channels, of the same shape, or ``None``.
        batch_shape: The shape that the S samples had in the file.
        power: ``[L]``, in watts if it was given in dBm.
        noise: ``[K]``, in the same unit.
        strength_db: ``[K, L]``, power times the mean squared channel over all samples, in dBm
            if the power was given in dBm.
    """

    def __init__(
        self,
        channels: Channels,
        power_dbm: Any = None,
        noise_dbm: Any = None,
        bandwidth_mhz: float = 10.0,
        tiers: Any = None,
        *,
        noise_dbm_per_hz: Any = None,
        power: Any = None,
        noise: Any = None,
        unrelated: bool = False,
        estimation_error: float | None = None,
    ) -> None:
        self.estimation_error = error_share(0 if estimation_error is None else estimation_error)
        self.unrelated = bool(unrelated)
        self.bandwidth_mhz = number("bandwidth_mhz", bandwidth_mhz, 0, strict=True)
        self.antennas = whole_numbers("antennas", channels.antennas, 1)
        self.tiers = tiers_of(tiers, len(self.antennas))
        self.source, self.batch_axes = channels.source, channels.batch_axes
        self.batch_shape = channels.channel.shape[:-3]
        self.channel = channels.channel.detach().reshape(-1, *channels.channel.shape[-3:])
        self.truth = None
        if channels.truth is not None:
            if channels.truth.shape != channels.channel.shape:
                raise ValueError(
                    f"truth: expected the channel's shape {list(channels.channel.shape)}, "
                    f"got {list(channels.truth.shape)}"
                )
            both = torch.promote_types(self.channel.dtype, channels.truth.dtype)
            self.channel = self.channel.to(both)
            self.truth = channels.truth.detach().reshape(self.channel.shape).to(both)

        powers = {"power_dbm": power_dbm, "power": power}
        noises = {"noise_dbm": noise_dbm, "noise_dbm_per_hz": noise_dbm_per_hz, "noise": noise}
        (power_name, power), (noise_name, noise) = _levels(powers, noises)
        self.in_dbm = power_name == "power_dbm"
        self.power = by_station(power_name, _linear(power_name, power), self.tiers).clone()
        self.noise = _by_user(noise_name, _linear(noise_name, noise), self.channel.shape[-3])
        if noise_name == "noise_dbm_per_hz":
            self.noise = self.noise * self.bandwidth_mhz * 1e6

        # Problem checks the channel against the rest, now and not in the middle of a run.
        Problem(self.channel[0], self.antennas, self.power, self.noise, tiers=self.tiers)
        self._measure()

    def __len__(self) -> int:
        return len(self.channel)

    def __repr__(self) -> str:
        return "RecordedDrop: " + self.describe().replace("\n", "\n  ")

    def problem(self, slot: int = 0, backhaul_mbps: Any = None, weights: Any = None) -> Problem:
        """One sample's problem, as the BSs know it.

        Args:
            slot: Which sample. After the last one they begin again.
            backhaul_mbps: One limit, one for each tier, one for each BS, or ``None``.
            weights: The paper's α, ``[K]``.
        """
        return self._problem(self._slot(slot), backhaul_mbps, weights)

    def true_problem(
        self, slot: int = 0, backhaul_mbps: Any = None, weights: Any = None
    ) -> Problem | None:
        """The same problem on the true channel, or ``None`` if there is no truth."""
        if self.truth is None:
            return None
        return self._problem(self._slot(slot), backhaul_mbps, weights, true=True)

    def batch(self, backhaul_mbps: Any = None, weights: Any = None) -> Problem:
        """All samples as one problem, with the file's batch shape. Each ranks its own BSs."""
        return self._problem(None, backhaul_mbps, weights)

    def true_batch(self, backhaul_mbps: Any = None, weights: Any = None) -> Problem | None:
        """The same batch on the true channel, or ``None`` if there is no truth."""
        if self.truth is None:
            return None
        return self._problem(None, backhaul_mbps, weights, true=True)

    def subset(self, indices: Sequence[int] | Tensor) -> "RecordedDrop":
        """The drop of these samples, counted from 0. Its ``strength_db`` is their own mean."""
        chosen = torch.tensor(whole_numbers("indices", indices, 0))
        require("indices", chosen, chosen < len(self), f"sample numbers below {len(self)}")
        part = copy.copy(self)
        part.channel = self.channel[chosen]
        part.batch_shape, part.batch_axes = chosen.shape, ("sample",)
        part.truth = None if self.truth is None else self.truth[chosen]
        part._measure()
        return part

    def describe(self) -> str:
        """What was understood, for the user to check before a long run."""
        lines = [
            *self.source.splitlines(),
            sizes((*self.batch_shape, *self.channel.shape[1:]), self.antennas, self.batch_axes),
            f"Power {self._level(self.power)} for each BS, noise {self._level(self.noise)}, "
            f"bandwidth {self.bandwidth_mhz:g} MHz",
        ]
        snr, users = self._snr_db(), len(self.noise)
        if len(snr):
            lines.append(
                f"SNR from each user's strongest BS: {snr.min():.1f} to {snr.max():.1f} dB, "
                f"median {snr.quantile(0.5):.1f} dB"
            )
        if len(snr) < users:
            lines.append(f"{count(users - len(snr), 'user')} with no signal from any BS")
        lines += self._estimation()
        several = len(self) > 1 and not self.unrelated
        if several and self.estimation_error:
            lines.append("Add --unrelated if the samples are different deployments")
        elif several and len(self.antennas) > 1:
            lines.append(
                "simulate and train rank BSs by their mean strength over the samples; "
                "add --unrelated if those are different deployments"
            )
        return "\n".join(lines)

    def snr_warning(self) -> str | None:
        """A warning if the SNRs are absurd, with the usual causes."""
        snr = self._snr_db()
        if not len(snr):
            return "No user receives any signal: the channel or the power is zero on every link."
        median, (low, high) = float(snr.quantile(0.5)), PLAUSIBLE_SNR_DB
        if median > high:
            return (
                f"The median SNR is {median:.0f} dB, which is implausibly high. The usual causes: "
                "a noise density given as a noise power (dBm/Hz goes in --noise_dbm_per_hz), "
                "gains in dB read as amplitudes (add --values power_db), or a channel without "
                "path loss (use --power and --noise, which are linear)."
            )
        if median < low:
            return (
                f"The median SNR is {median:.0f} dB, which is implausibly low. The usual causes: "
                "a channel with path loss run at a noise of 1 (give --power_dbm and --noise_dbm), "
                "a noise power given as a density, a lost minus sign, or power gains read as "
                "amplitudes (add --values power)."
            )
        return None

    def digest(self) -> str:
        """A SHA-256 of all that decides the problems. The file's name and format play no part."""
        layout = (self.antennas, self.tiers, self.bandwidth_mhz, self.in_dbm, self.unrelated)
        shape = (*self.batch_shape, *self.channel.shape[1:])
        content = hashlib.sha256(repr((layout, shape, str(self.channel.dtype))).encode())
        for values in (self.channel, self.power, self.noise):
            content.update(values.contiguous().numpy(force=True).data)
        if self.estimation_error:
            content.update(f"error {self.estimation_error!r}".encode())
        if self.truth is not None:
            content.update(self.truth.contiguous().numpy(force=True).data)
        return content.hexdigest()

    def _slot(self, slot: int) -> int:
        return whole_number("slot", slot, 0) % len(self)

    def _problem(
        self, slot: int | None, backhaul_mbps: Any, weights: Any, *, true: bool = False
    ) -> Problem:
        """One slot's problem, or with ``None`` all of them."""

        def chosen(samples: Tensor) -> Tensor:
            if slot is None:
                return samples.reshape(*self.batch_shape, *samples.shape[1:])
            return samples[slot]

        error = None
        if self.estimation_error and not true:
            own = _gain(chosen(self._nearest), self.antennas) if self.unrelated else self._true_gain
            # An MMSE estimate lacks the error's share of the gain.
            share = self.estimation_error
            error = own * (share / (1 - share) if self.truth is None else share)
        alone = self.unrelated or slot is None
        limits = backhaul_limits(backhaul_mbps, self.bandwidth_mhz)
        problem = Problem(
            chosen(self._nearest if true else self.channel),
            self.antennas,
            self.power,
            self.noise,
            by_station("backhaul_mbps", limits, self.tiers),
            weights,
            None if alone else self.strength_db,
            self.tiers,
            channel_error=error,
        )
        if alone and self.in_dbm:
            return problem.replace(strength_db=problem.strength_db + 30)
        return problem

    @property
    def _nearest(self) -> Tensor:
        """The truth, or failing that the estimate."""
        return self.channel if self.truth is None else self.truth

    def _measure(self) -> None:
        """Set what follows from the samples."""
        gain = self._mean_gain("channel", _pieces(self.channel))
        self.strength_db = 10 * (self.power * gain).log10() + (30 if self.in_dbm else 0)
        self._true_gain = (
            gain if self.truth is None else self._mean_gain("truth", _pieces(self.truth))
        )

    def _mean_gain(self, name: str, pieces: Iterable[Tensor]) -> Tensor:
        total = torch.stack([squared(p.to(torch.complex128)).mean(-2).sum(0) for p in pieces])
        sums = sum_by_station(total.sum(0).cpu() / len(self), self.antennas)
        require(name, sums, sums.isfinite(), "a finite mean square on each link")
        return sums / torch.tensor(self.antennas)

    def _estimation(self) -> list[str]:
        """What is known of the channel's error, in words."""
        lines = []
        if self.truth is not None:
            pairs = zip(_pieces(self.truth), _pieces(self.channel), strict=True)
            error = self._mean_gain("truth", (true - estimate for true, estimate in pairs))
            counts = torch.tensor(self.antennas).double()
            shares = (error @ counts) / (self._true_gain @ counts)
            shares = shares[shares.isfinite()]
            if len(shares):
                lines.append(
                    f"The file's own error is {shares.quantile(0.5):.3g} of the median user's "
                    f"gain ({shares.min():.3g} to {shares.max():.3g} over the users)"
                )
        if self.estimation_error:
            mean = " over the samples" * (len(self) > 1 and not self.unrelated)
            lines.append(
                f"The error's variance is taken as {self.estimation_error:g} of each link's mean "
                f"gain{mean}"
            )
            if self.truth is None:
                lines.append("With no --truth, the rates are those that the design can promise")
        elif self.truth is not None:
            lines.append("The estimate is taken as exact; --estimation_error designs for an error")
        return lines

    def _snr_db(self) -> Tensor:
        """The mean SNR from the strongest BS, for each user who hears one."""
        noise_db = 10 * self.noise.log10() + (30 if self.in_dbm else 0)
        snr = self.strength_db.amax(-1) - noise_db
        return snr[snr > -math.inf]

    def _level(self, values: Tensor) -> str:
        if self.in_dbm:
            return f"{_span((10 * values.log10() + 30).round(decimals=6) + 0.0)} dBm"
        return f"{_span(values)} (linear)"


def _gain(channel: Tensor, antennas: tuple[int, ...]) -> Tensor:
    """Each link's mean square, ``[..., K, L]``."""
    sums = sum_by_station(squared(channel.to(torch.complex128)).mean(-2), antennas)
    return sums / sums.new_tensor(antennas)


def _pieces(samples: Tensor) -> tuple[Tensor, ...]:
    """A few samples at a time, so that a large file is never held twice."""
    return samples.split(max(1, 2**20 // samples[0].numel()))


def _levels(*quantities: dict[str, Any]) -> list[tuple[str, Any]]:
    """The one form in which each quantity was given. Its last form is the linear one."""
    levels = []
    for forms in quantities:
        given = [(name, value) for name, value in forms.items() if value is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(name for name, _ in given)}: give only one of them")
        levels.append(given[0] if given else (list(forms)[-1], 1.0))
    in_dbm = [name for name, _ in levels if "dbm" in name]
    if len(in_dbm) == 1:
        other = "noise_dbm or noise_dbm_per_hz" if in_dbm == ["power_dbm"] else "power_dbm"
        raise ValueError(
            f"{in_dbm[0]}: expected {other} with it, so that both are in one unit; "
            "or give power and noise, both linear"
        )
    return levels


def _linear(name: str, value: Any) -> Tensor:
    given = as_real(name, value).detach().double().cpu()
    if given.ndim > 1:
        raise ValueError(f"{name}: expected a number or a flat list, got shape {list(given.shape)}")
    values = watts(given) if "dbm" in name else given
    good = values.isfinite() & (values > 0 if name.startswith("noise") else values >= 0)
    bound = "above 0" if name.startswith("noise") else "of at least 0"
    expected = "finite levels in dBm" if "dbm" in name else f"finite linear values {bound}, not dB"
    require(name, given, good, expected)
    return values


def _by_user(name: str, values: Tensor, users: int) -> Tensor:
    if values.numel() not in (1, users):
        raise ValueError(
            f"{name}: expected one value, or one for each of the {users} users, "
            f"got {values.numel()}"
        )
    return values.expand(users).clone()


def _span(values: Tensor) -> str:
    low, high = (f"{float(end):.4g}" for end in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"
