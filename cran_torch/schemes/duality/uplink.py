"""The dual uplink: the beams' directions, and the powers that balance the users' SINRs.

Each user's SINR and each limit is a quadratic form A_j in the beams, with the multiplier λ_k or
q_i. The direction v_k is (cost + Σ_j multiplier_j A_j)⁻¹ h_kᴴ on k's cluster, with h_k v_k = 1, so
a downlink power is the one that its user receives.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import ztrtri
from scipy.sparse import csr_array

from ...model.rates import LN2
from ...support.checks import check_memory
from .coupling import Coupling, Side, balancing, is_crowd, power_of
from .statement import DualUplink

#: The uplink aims this far below the rates, so that rounding cannot undo its proofs.
SLACK = 1e-8
#: No power falls further below the largest, so that every logarithm stays finite.
TINY = 1e-100
_BALANCING_STEPS = 40
# The largest relative residual of a crowd's Newton step.
_ROUGHEST = 1e-2
# A price that is lost in rounding must not leave Σ singular.
_JITTER = 2e-15
# A price this far below Σ's diagonal would lose too many digits in it.
_FAINT = 1e-8
# Beams on less than this fraction of the antennas are multiplied as a sparse matrix.
_SPARSE = 0.12
# Past so many users, their matrices are solved in groups whose widths differ by the second number.
_MANY, _WIDTH_STEP = 64, 4


class Forms:
    """The forms A_j on these ``links`` ``[K, L]``, ``receivers`` ``[K, N]`` and ``bits`` ``[M]``.

    A_j is diag(``loading``_j), plus rᴴ r for each of its ``rows`` r. The users' come first.
    """

    def __init__(self, dual: DualUplink, links: NDArray, receivers: NDArray, bits: NDArray) -> None:
        self.dual, self.links, self.receivers, self.bits = dual, links, receivers, bits
        self.users = users = len(links)
        self.rows = np.vstack([(receivers.conj()[:, None] @ dual.channel)[:, 0], dual.caps])
        base = np.vstack([dual.error, dual.limits])
        self.diagonals = base + self.by_form(power_of(self.rows).T).T
        self.distortion = dual.gap / np.expm1(LN2 * bits)
        self.loading = base + self.distortion * self.diagonals
        self.clean, self.crowd = not self.loading[:users].any(), is_crowd(*self.rows[:users].shape)
        self.cost = (dual.stations @ dual.cost) * (1 + self.distortion)

        mask = dual.antennas(links)
        mask = mask[:1] if (mask == mask[0]).all() else mask  # Then one matrix serves all users.
        self.columns = np.argsort(~mask, 1, kind="stable")[:, : mask.sum(1).max()]
        self.live = np.take_along_axis(mask, self.columns, 1)
        check_memory("clusters this wide", 48 * self.live.size * self.live.shape[1])
        self.groups = list(_by_width(np.where(self.live, self.columns, mask.shape[1]), mask))
        self.places = np.arange(users)[:, None], self.columns
        self.wanted = self.rows[self.places].conj() * self.live
        nulls = dual.nulls[:, self.columns].swapaxes(0, 1) * self.live[:, None]
        self.barred = np.linalg.pinv(nulls, 1e-9) @ nulls if nulls.size else None

    def by_form(self, values: NDArray) -> NDArray:
        """Add up the last axis, of one entry for each row, to one for each form."""
        return np.hstack([values[:, : self.users], values[:, self.users :] @ self.dual.members])

    def by_row(self, multipliers: NDArray) -> NDArray:
        """Give each row its form's entry on the first axis."""
        users = self.users
        return np.concatenate([multipliers[:users], self.dual.members @ multipliers[users:]])


def _by_width(columns: NDArray, mask: NDArray) -> Iterator[tuple[Any, NDArray]]:
    """Users with clusters of like width, and their blocks' places in Σ padded with zeros."""
    groups: list[tuple[Any, int]] = [(slice(None), columns.shape[1])]
    if len(mask) > _MANY:
        sizes = np.minimum(-(-mask.sum(1) // _WIDTH_STEP) * _WIDTH_STEP, columns.shape[1])
        groups = [(np.flatnonzero(sizes == size), size) for size in np.unique(sizes)]
    for users, size in groups:
        own = columns[users, :size]
        yield users, own[:, :, None] * (mask.shape[1] + 1) + own[:, None]


class Inverse:
    """Σ⁻¹ on each user's cluster, within the nulls, and the ``directions`` Σ⁻¹ h_kᴴ up to scale.

    Given a ``root`` of Σ = Rᴴ R + diag(d)², as R ``[J, M]`` with the users' rows first and d, it
    goes by QR, which loses half as many digits.
    """

    def __init__(self, forms: Forms, covariance: NDArray, root: tuple[NDArray, ...]) -> None:
        identity, live, barred = np.eye(forms.live.shape[1]), forms.live[:, None], forms.barred
        self.free = None if barred is None else (identity - barred) * live
        self.blocks: list[tuple[Any, NDArray]] = []
        self.factor = None
        if not root:
            padded = np.zeros(np.add(covariance.shape, 1), complex)
            padded[:-1, :-1] = covariance
            for users, entries in forms.groups:
                blocks, width = padded.take(entries), entries.shape[-1]
                if barred is not None and self.free is not None:
                    free, null = (each[users, :width, :width] for each in (self.free, barred))
                    blocks = free @ blocks @ free + abs(blocks).max((1, 2))[:, None, None] * null
                diagonal = np.einsum("kii->ki", blocks)
                diagonal += _JITTER * diagonal + ~forms.live[users, :width]
                self.blocks.append((users, blocks))
            self.shared = len(forms.live) == 1
            self.directions = self._solve(forms.wanted[..., None])
            return
        rows = root[0][:, forms.columns].swapaxes(0, 1) * live
        blocks = np.hstack([rows, identity * np.where(live, root[1][forms.columns][:, None], 1)])
        if barred is not None:
            rest = identity * ~live + max(abs(each).max() for each in root) * barred
            blocks = np.hstack([blocks @ self.free, rest])
        # Beside the triangle U of the QR, the column e_k becomes Qᴴ e_k, and U⁻¹ of that is v_k.
        ones = np.eye(forms.users, blocks.shape[1]).reshape(len(blocks), -1, blocks.shape[1])
        upper = np.asarray(np.linalg.qr(np.dstack([blocks, ones.swapaxes(1, 2)]), "r"))
        upper = upper[:, : len(identity)]
        self.factor = np.stack([ztrtri(each[:, : len(identity)])[0] for each in upper])
        found = (self.factor @ upper[..., len(identity) :]).swapaxes(1, 2)
        self.directions = self._within(found.reshape(forms.users, -1, 1))

    def gram(self, sides: NDArray) -> NDArray:
        """Re Σ_k X_kᴴ Σ⁻¹ X_k, ``[J, J]``, for ``sides`` X ``[K, m, J]``."""
        if self.factor is None:
            left, right = sides, self._solve(sides)
        else:
            left = right = self.factor.conj().swapaxes(1, 2) @ self._within(sides)
        count = sides.shape[-1]
        return (left.reshape(-1, count).conj().T @ right.reshape(-1, count)).real

    def _within(self, sides: NDArray) -> NDArray:
        return sides if self.free is None else self.free @ sides

    def _solve(self, sides: NDArray) -> NDArray:
        sides = self._within(sides)
        if self.shared:
            found = np.linalg.solve(self.blocks[0][1][0], np.hstack(list(sides)))
            return self._within(found.reshape(-1, *sides.shape[::2]).swapaxes(0, 1))
        found = np.zeros_like(sides)
        for users, blocks in self.blocks:
            width = blocks.shape[-1]
            found[users, :width] = np.linalg.solve(blocks, sides[users, :width])
        return self._within(found)


class Balance:
    """A Newton step on p_k = γ_k(t) I_k and Σ_k ``prices``_k p_k = 1, in log p and log t.

    I = ``gains`` p + ``noise``. The equations are convex in the logarithms, so the steps converge
    from any start. Where the level t is ``held`` at an end of its range, the second one gives way.
    """

    def __init__(
        self,
        dual: DualUplink,
        gains: NDArray | Coupling,
        noise: NDArray | float,
        prices: NDArray,
        powers: NDArray,
        level: float,
        slack: float = 0,
    ) -> None:
        spent = prices @ powers
        self.interference = np.maximum(gains @ powers, 0) + noise
        nats = dual.nats * (1 - slack) * dual.rates(level)
        self.elasticity = nats / -np.expm1(-nats)  # Of γ in the rate.
        self.rising = level * dual.slope >= dual.floor * (1 - 1e-12)
        sides = np.append(
            nats + np.log(-np.expm1(-nats) * self.interference / powers), -math.log(spent)
        )
        border = -self.elasticity * self.rising, prices * powers / spent
        # Far from the balance, a rough step is as good as an exact one.
        tolerance = min(max(abs(sides[:-1]).max() / 10, 1e-11), _ROUGHEST)
        self.solve = balancing(gains, powers, self.interference, border, tolerance)
        step = self.solve(sides, False)
        rise = min(max(step[-1], math.log(dual.bottom / level)), math.log(dual.top / level), 1)
        self.held = rise != step[-1]
        step = self.holding(step, rise).clip(-30, 30)
        self.residual = max(abs(sides[:-1]).max(), abs(rise), 0 if self.held else abs(sides[-1]))
        powers = powers * np.exp(np.nan_to_num(step[:-1]))
        self.level = min(level * math.exp(step[-1]), dual.top)
        powers = np.maximum(powers, TINY * powers.max())
        self.powers = powers / max(prices @ powers, self.level > dual.top * (1 - 1e-12))

    def holding(self, steps: NDArray, rise: float = 0) -> NDArray:
        """The steps, with the spending changed so that a level that is held moves by ``rise``."""
        if not self.held:
            return steps
        spending = self.solve(np.append(0 * self.interference, 1), False)
        steps = steps + np.multiply.outer(spending, (rise - steps[-1]) / max(spending[-1], TINY))
        steps[-1] = rise
        return steps


class Point:
    """The best directions for the multipliers, and a step on λ from there.

    Attributes:
        beams: ``[K, M]``, the directions.
        gains: ``[K, K]``, v_kᴴ A_j v_k for the users' forms, without a user's own signal.
        usage: ``[K, n]``, the same for the limits' forms.
        sinr: ``[K]``, the uplink's before the step.
        uplink: λ after the step, and ``level`` is t after it.
    """

    #: The exponent of each price's last simple step, with the sign of its direction.
    pace: NDArray | float = 0.0

    def __init__(self, forms: Forms, uplink: NDArray, prices: NDArray, level: float) -> None:
        self.forms, self.dual, self.prices = forms, forms.dual, prices
        self.multipliers, users = np.concatenate([uplink, prices]), forms.users
        weights = forms.by_row(self.multipliers)
        self.covariance = (forms.rows.conj().T * weights) @ forms.rows
        loading = forms.cost + self.multipliers @ forms.loading
        root: tuple[NDArray, ...] = ()
        diagonal = np.einsum("ii->i", self.covariance)
        # Many users keep Σ regular by themselves.
        if users < 2 * len(loading) and (loading < _FAINT * diagonal.real).any():
            root = np.sqrt(weights)[:, None] * forms.rows, np.sqrt(loading)
        diagonal += loading
        self.inverse = Inverse(forms, self.covariance, root)
        self._steer(self.inverse.directions[..., 0] * forms.live)
        self.sent = power_of(self.beams)
        self.gains, self.usage = self._couple()
        self.noise = self.sent @ forms.cost + self.usage @ prices
        # An uplink that needs more than the price of all that the BSs can send proves failure.
        self.budget = prices.sum() + 2 * self.dual.cost @ self.dual.most
        each = np.full(users, 1 / self.budget)
        self.step = Balance(self.dual, self.gains, self.noise, each, uplink, level, SLACK)
        self.sinr = uplink / self.step.interference
        self.uplink, self.level = self.step.powers, self.step.level

    def _steer(self, packed: NDArray) -> None:
        forms = self.forms
        self.packed = packed / (forms.wanted.conj() * packed).sum(1, keepdims=True)
        self.beams = np.zeros((forms.users, len(forms.cost)), complex)
        self.beams[forms.places] = self.packed

    def _couple(self) -> tuple[NDArray | Coupling, NDArray]:
        forms, users = self.forms, self.forms.users
        if forms.crowd:
            usage = power_of(self.beams @ forms.rows[users:].T) @ self.dual.members
            heard = Side(forms.rows[:users], forms.loading[:users])
            usage = usage + self.sent @ forms.loading[users:].T
            return Coupling(Side(self.beams, self.sent), heard), usage
        table, start = forms.by_form(power_of(self.arrivals)), users * forms.clean
        table[:, start:] += self.sent @ forms.loading[start:].T
        return table[:, :users], table[:, users:]

    @cached_property
    def arrivals(self) -> NDArray:
        """Each direction's amplitude in each row but its own user's, ``[K, K + R]``."""
        forms, live, beams = self.forms, self.forms.live, self.beams
        if len(live) > 1 and live.sum() < _SPARSE * beams.size:
            entries = self.packed[live], forms.columns[live], np.append(0, live.sum(1).cumsum())
            beams = csr_array(entries, beams.shape)
        arrivals = beams @ forms.rows.T
        np.fill_diagonal(arrivals, 0)
        return arrivals

    @cached_property
    def downlink(self) -> NDArray:
        """The downlink's powers ``[K]``: the same equations, transposed, at the same price."""
        last = np.append(0 * self.uplink, -1)
        powers = abs(self.step.solve(last, True)[:-1]) / self.step.interference
        powers = np.maximum(powers, TINY * powers.max())
        return powers * (self.uplink.sum() / (self.noise @ powers))

    @cached_property
    def used(self) -> NDArray:
        """The fraction of each limit that they take, ``[n]``."""
        return self.downlink @ self.usage

    @cached_property
    def sinr_prices(self) -> NDArray:
        """The price of each user's log SINR, ``[K]``."""
        return self.downlink * self.step.interference

    @cached_property
    def level_price(self) -> float:
        """The price of log t."""
        return self.sinr_prices @ (self.step.elasticity * self.step.rising)

    @property
    def failed(self) -> bool:
        """Whether the level is too low for the guarantees."""
        dual = self.dual
        if dual.cost.any():
            return self.level < 1 - 1e-12
        lowest = self.step.held and self.level <= dual.bottom * (1 + 1e-12)
        return bool(dual.floor.any()) and lowest

    def balance(self, tolerance: float) -> "Point":
        """The point at which λ has converged for these prices."""
        point = self
        for _ in range(_BALANCING_STEPS):
            if point.step.residual <= tolerance:
                break
            last, point = point, Point(point.forms, point.uplink, point.prices, point.level)
            if last.step.residual <= point.step.residual < 1e-4:  # Only rounding is left.
                break
        return point

    @cached_property
    def design(self) -> tuple[NDArray, NDArray]:
        """The best powers ``[K]`` for these directions within every limit, and their rates."""
        gains = self.gains.transpose()
        powers = self.powers(self.dual, gains, 1.0, self.downlink, self.level)[0]
        return powers, np.log1p(powers / (gains @ powers + 1)) / self.dual.nats

    def powers(
        self,
        dual: DualUplink,
        gains: NDArray | Coupling,
        noise: NDArray | float,
        start: NDArray,
        level: float,
    ) -> tuple[NDArray, float]:
        """The downlink's balanced powers under the fullest limit, and their level."""
        # Floors that just fill a limit must leave the room in it that the uplink saw.
        powers, residual, slack = start, 0.0, 10 * SLACK * dual.floor.any()
        for _ in range(_BALANCING_STEPS):
            if residual < 1e-2:
                fullest = self.usage[:, (powers @ self.usage).argmax()]
            step = Balance(dual, gains, noise, fullest, powers, level, slack)
            powers, level, residual = step.powers, step.level, step.residual
            if residual < 1e-6 and (powers @ self.usage).max() < 1 + 1e-10:
                break
        return powers / max((powers @ self.usage).max(), 1), level
