"""The distribution of each unknown cell of one column: point masses, and a mixture of amounts over its row's cases."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from emdsl.families.latent.windows import Window
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.numerics.intervals import interval_moments, interval_quantile, log_mass

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()
BISECTIONS = 34


@dataclass(frozen=True)
class Amounts:
    """Components, (components,) each: a normal variable cut to [low, high], seen through the window."""

    cell: Ints  # among the column's cells, ascending
    weight: Floats  # a probability
    mean: Floats
    sd: Floats
    low: Floats
    high: Floats
    lower: Floats  # the same bounds on the data's scale. They may be equal, and low and high are then infinite
    upper: Floats

    def take(self, index: Ints | Mask) -> Amounts:
        return Amounts(*(values[index] for values in vars(self).values()))

    @property
    def ends(self) -> tuple[Floats, Floats]:
        return (self.low - self.mean) / self.sd, (self.high - self.mean) / self.sd

    def scores_at(self, normal: Floats) -> Floats:
        """The quantiles of the cut variable that match these standard normal ones, (..., components)."""
        low, high = self.ends
        cut = np.isfinite(low) | np.isfinite(high)
        found = np.array(np.broadcast_to(normal, np.broadcast_shapes(np.shape(normal), low.shape)))
        if cut.any():
            # Work from the nearer tail, where probabilities keep their digits.
            normal_cut, low, high = np.clip(found[..., cut], -37, 37), low[cut], high[cut]
            up = normal_cut > 0
            tail = interval_quantile(np.where(up, -high, low), np.where(up, -low, high), ndtr(-np.abs(normal_cut)))
            found[..., cut] = np.where(up, -tail, tail)
        return self.mean + self.sd * found

    def values_at(self, window: Window, normal: Floats) -> Floats:
        return np.clip(window.amount(self.scores_at(normal)), self.lower, self.upper)

    def shares_below(self, window: Window, values: Floats) -> Floats:
        """Each component's probability of an amount of at most its entry of `values`."""
        low, high = self.ends
        at = np.clip((window.amount_interval(values, values)[1] - self.mean) / self.sd, low, high)
        shares, cut = ndtr(at), np.isfinite(low) | np.isfinite(high)
        shares[cut] = np.exp(log_mass(low[cut], at[cut]) - log_mass(low[cut], high[cut]))
        return np.where(values >= self.upper, 1.0, np.where(values < self.lower, 0.0, shares))

    def moments(self, window: Window) -> tuple[Floats, Floats]:
        """The mean and variance of each component on the data's scale."""
        assert window.score is not None
        if window.score.is_linear and window.score.link == "identity" and not window.coarse:
            cut = interval_moments(*self.ends)
            mean = np.clip(window.score.to_data(self.mean + self.sd * cut.mean), self.lower, self.upper)
            return mean, (window.score.spread * self.sd) ** 2 * cut.variance * (self.lower < self.upper)
        # A count's steps need many more points than a smooth map does.
        nodes, weights = (ndtri((np.arange(400) + 0.5) / 400), np.full(400, 1 / 400)) if window.coarse else _GAUSS
        values = self.values_at(window, nodes[:, None])
        mean = weights @ values
        return mean, weights @ (values - mean) ** 2


_GAUSS = NODES, NODE_WEIGHTS


@dataclass(frozen=True)
class Marginal:
    window: Window
    cells: Ints  # (cells,): in the system
    probabilities: Floats  # (cells, outcomes); "some amount" is an outcome
    amounts: Amounts | None

    def _sum(self, values: Floats) -> Floats:
        assert self.amounts is not None
        return np.bincount(self.amounts.cell, self.amounts.weight * values, len(self.cells)).astype(float)

    @property
    def _points(self) -> tuple[Floats, Floats]:
        """The values of the point masses, and their probabilities, (cells, points)."""
        is_point = ~np.isnan(self.window.outcome_values)
        return self.window.outcome_values[is_point], self.probabilities[:, is_point]

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation."""
        points, masses = self._points
        if self.amounts is None:
            mean = masses @ points
            return mean, np.sqrt((masses * (points - mean[:, None]) ** 2).sum(axis=1))
        means, variances = self.amounts.moments(self.window)
        mean = masses @ points + self._sum(means)
        variance = self._sum(variances + (means - mean[self.amounts.cell]) ** 2)
        return mean, np.sqrt(variance + (masses * (points - mean[:, None]) ** 2).sum(axis=1))

    def shares_below(self, values: Floats) -> Floats:
        points, masses = self._points
        shares = (masses * (points <= values[:, None])).sum(axis=1)
        if self.amounts is None:
            return shares
        return shares + self._sum(self.amounts.shares_below(self.window, values[self.amounts.cell]))

    def quantile(self, share: float) -> Floats:
        """The least value that has this share of the probability at or below it."""
        amounts = self.amounts
        if amounts is None or (len(amounts.cell) == len(self.cells) and self._amount_is_in_order):
            return self.values_at(np.full(len(self.cells), ndtri(share)))
        points, masses = self._points
        quantiles = amounts.values_at(self.window, np.array(ndtri(share)))
        starts = np.searchsorted(amounts.cell, np.arange(len(self.cells)))
        low = np.minimum(
            np.minimum.reduceat(quantiles, starts), np.where(masses > 0, points, np.inf).min(1, initial=np.inf)
        )
        high = np.maximum(
            np.maximum.reduceat(quantiles, starts), np.where(masses > 0, points, -np.inf).max(1, initial=-np.inf)
        )
        high = np.where(self.shares_below(low) >= share, low, high)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            enough = self.shares_below(middle) >= share
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        for point in points:
            high = np.where((low <= point) & (point <= high), point, high)
        return np.floor(high + 1e-9) if self.window.whole else high

    @property
    def _amount_is_in_order(self) -> bool:
        points = self._points[0]
        return not ((points > self.window.amounts[0][0]) & (points < self.window.amounts[-1][1])).any()

    def collapsed(self) -> Marginal:
        """With one amount for each cell, whose normal variable has the mean and variance of the mixture's."""
        amounts = self.amounts
        if amounts is None or len(amounts.cell) == len(self.cells):
            return self
        starts = np.searchsorted(amounts.cell, np.arange(len(self.cells)))
        weight = np.add.reduceat(amounts.weight, starts)
        shares = (amounts.weight + 1e-300) / np.add.reduceat(amounts.weight + 1e-300, starts)[amounts.cell]
        mean = np.add.reduceat(shares * amounts.mean, starts)
        sd = np.sqrt(np.add.reduceat(shares * (amounts.sd**2 + (amounts.mean - mean[amounts.cell]) ** 2), starts))
        low, lower = np.minimum.reduceat([amounts.low, amounts.lower], starts, axis=1)
        high, upper = np.maximum.reduceat([amounts.high, amounts.upper], starts, axis=1)
        return replace(self, amounts=Amounts(amounts.cell[starts], weight, mean, sd, low, high, lower, upper))

    def take(self, index: Ints) -> Marginal:
        """Of a collapsed marginal."""
        amounts = self.amounts and replace(self.amounts.take(index), cell=np.arange(len(index)))
        return Marginal(self.window, self.cells[index], self.probabilities[index], amounts)

    def values_at(self, normal: Floats) -> Floats:
        """Of a collapsed marginal: the quantiles that match these standard normal ones, (..., cells)."""
        if self.amounts is not None and not self.window.outcomes:
            return self.amounts.values_at(self.window, normal)
        share, below = np.clip(ndtr(normal), 1e-300, 1 - 1e-12), np.cumsum(self.probabilities, axis=1)
        outcome = np.minimum((below < share[..., None]).sum(axis=-1), below.shape[1] - 1)
        values = self.window.outcome_values[outcome]
        if self.amounts is None:
            return values
        at = int(np.argmax(np.isnan(self.window.outcome_values)))
        mass = np.maximum(self.probabilities[:, at], 1e-300)
        within = ndtri(np.clip((share - below[:, at] + mass) / mass, 1e-12, 1 - 1e-12))
        return np.where(np.isnan(values), self.amounts.values_at(self.window, within), values)

    def normal_of(self, values: Floats, position: Floats | float = 1.0) -> Floats:
        """The inverse of `values_at`, for (cells,). `position`, from 0 to 1, says where within a point mass."""
        amounts = self.amounts
        just_below = values - 1 if self.window.whole else np.nextafter(values, -np.inf)
        with np.errstate(invalid="ignore"):
            found = ndtri(position * self.shares_below(values) + (1 - position) * self.shares_below(just_below))
        if amounts is not None and not self.window.outcomes and not self.window.whole:
            direct = (self.window.amount_interval(values, values)[0] - amounts.mean) / amounts.sd
            found = np.where(np.isfinite(amounts.low) | np.isfinite(amounts.high), found, direct)
        return np.nan_to_num(found, nan=np.inf, posinf=np.inf, neginf=-np.inf)
