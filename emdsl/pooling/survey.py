"""Design-based variances by Taylor linearisation, for clusters drawn with replacement within strata."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from emdsl.compile.data import Data
from emdsl.errors import DataError
from emdsl.numerics.arrays import Floats, Ints, entry_rows
from emdsl.pooling.imputations import NUMBER, complete_categories, complete_numbers, require_values


@dataclass(frozen=True)
class DesignColumns:
    """The names of the columns that describe a sample."""

    weights: str | None = None
    strata: str | None = None
    clusters: str | None = None

    @property
    def names(self) -> list[str]:
        return [name for name in (self.weights, self.strata, self.clusters) if name is not None]


@dataclass(frozen=True)
class SurveyDesign:
    weights: Floats  # (rows,)
    cluster: Ints  # (rows,): the primary sampling unit, numbered across all strata
    stratum: Ints  # (clusters,)

    @staticmethod
    def read(data: Data, columns: DesignColumns) -> SurveyDesign:
        """By default the weights are 1, there is one stratum, and each row is a cluster."""
        weights = np.ones(len(data))
        if columns.weights is not None:
            weights = complete_numbers(data, columns.weights)
            require_values(data, columns.weights, weights, weights >= 0, "a weight cannot be negative")
            if not weights.any():
                raise DataError(f"every weight in `{columns.weights}` is 0 in imputation {data.group[NUMBER]}")
        strata: Ints = np.zeros(len(data), dtype=np.int64)
        if columns.strata is not None:
            strata, levels = complete_categories(data, columns.strata)
        labels = data.positions if columns.clusters is None else complete_categories(data, columns.clusters)[0]
        # Surveys often number their clusters afresh in each stratum.
        keys = strata.astype(np.int64) * (int(labels.max()) + 1) + labels
        _, first, cluster = np.unique(keys, return_index=True, return_inverse=True)
        if columns.names and len(lonely := np.flatnonzero(np.bincount(strata[first]) == 1)):
            unit = "row" if columns.clusters is None else f"`{columns.clusters}` cluster"
            if columns.strata is None:
                raise DataError(f"the sample has only one {unit}, and a variance needs two")
            raise DataError(
                f"stratum {levels[lonely[0]]} of `{columns.strata}` has only one {unit}, and a variance needs two. "
                "Merge it with a similar stratum"
            )
        return SurveyDesign(weights, cluster, np.unique(strata[first], return_inverse=True)[1])

    def variances(self, rows: Ints, influence: Floats, domain: Ints, domains: int) -> Floats:
        """(domains,): the variance of the sum of `influence` over each domain.

        `rows`, `influence` and `domain` are (selected rows,). The other rows stay in the design, with no influence.
        """
        sizes = np.bincount(self.stratum)
        totals = sparse.csr_array((influence, (domain, self.cluster[rows])), shape=(domains, len(self.stratum)))
        pairs, pair = np.unique(
            entry_rows(totals) * np.int64(len(sizes)) + self.stratum[totals.indices], return_inverse=True
        )
        size = sizes[pairs % len(sizes)]  # (pairs of a domain and a stratum,)
        mean = np.bincount(pair, totals.data) / size
        squares = np.bincount(pair, (totals.data - mean[pair]) ** 2) + (size - np.bincount(pair)) * mean**2
        return np.bincount(pairs // len(sizes), squares * size / np.maximum(size - 1, 1), domains).astype(float)

    def counts(self, rows: Ints, domain: Ints, domains: int) -> tuple[Ints, Ints]:
        """How many clusters and how many strata hold rows of each domain; both (domains,)."""

        def distinct(units: Ints) -> Ints:
            width = len(self.stratum)
            return np.bincount(np.unique(domain.astype(np.int64) * width + units) // width, minlength=domains)

        return distinct(self.cluster[rows]), distinct(self.stratum[self.cluster[rows]])
