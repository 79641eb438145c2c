"""How a column shows the normal variables behind it.

A column has an outcome, an amount, or both. The outcome is one of a few alternatives: a level, a small count, a point
mass on a bound, or "some amount". Ordered outcomes are the intervals of one normal variable, as in ordered probit.
Unordered ones are a sequence of probits: the first level or not, and if not, the second or not, and so on. An amount
is a monotone function of one more normal variable. Whatever is known about a cell is thus an interval for each.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emdsl.families.latent.scores import Score, on_link_scale
from emdsl.ir.kinds import Kind, Support, censored_cells, intersection
from emdsl.ir.system import Piece, System
from emdsl.notices import number
from emdsl.numerics.arrays import Floats, Ints, Mask

MOST_COUNT_LEVELS = 12  # an `integer` column with no more values than this is an ordered scale
FEWEST_FOR_A_MAP = 20  # observed values; fewer cannot show a distribution's shape
COARSE = 30  # an `integer` amount with no more distinct values than this is seen only to the nearest unit
LARGE_MASS = 0.1
DISTANT = 2.0  # times the range of the observed values
NEAR = 3.0  # standard deviations; a normal distribution cut this far out moves by 0.004 of one


@dataclass(frozen=True)
class Window:
    piece: Piece
    outcomes: tuple[float, ...] = ()  # the value of each outcome, NaN for "some amount"; ascending if ordered
    labels: tuple[str, ...] = ()  # of the outcomes
    ordered: bool = True
    score: Score | None = None  # of the amount
    amounts: Support = ()  # where the amount can lie, on the data's scale
    whole: bool = False
    coarse: bool = False

    @property
    def column(self) -> str:
        return self.piece.column

    @property
    def outcome_count(self) -> int:
        """How many normal variables decide the outcome. The amount's comes after them."""
        return 0 if len(self.outcomes) < 2 else 1 if self.ordered else len(self.outcomes) - 1

    @property
    def size(self) -> int:
        return self.outcome_count + (self.score is not None)

    @property
    def is_plain(self) -> bool:
        return not self.outcomes and self.score is not None and self.score.is_linear

    @cached_property
    def outcome_values(self) -> Floats:
        """(outcomes,), with one NaN for a column that is only an amount."""
        return np.array(self.outcomes or [np.nan])

    @property
    def names(self) -> list[str]:
        """Of the normal variables, for coefficient tables."""
        if self.score is None:
            if self.ordered or len(self.outcomes) == 2:
                return [self.column][: self.size]
            return [f"{self.column}[{label}]" for label in self.labels[:-1]]
        amount = self.piece.label if self.score.is_linear else f"score({self.piece.label})"
        return [f"whether({self.column})", amount] if self.outcome_count else [amount]

    def outcome_of(self, values: Floats) -> Ints:
        """For observed values. Without an amount, a value that is no outcome counts as the nearest one."""
        distances = np.abs(values[:, None] - self.outcome_values)
        if self.score is not None:
            outside = np.min([np.maximum(low - values, values - high) for low, high in self.amounts], axis=0)
            distances[:, np.isnan(self.outcome_values)] = np.maximum(outside, 1e-300)[:, None]
        return np.argmin(distances, axis=1)

    def allowed(self, lower: Floats, upper: Floats) -> Mask:
        """(cells, outcomes): the outcomes that a cell within these bounds can have."""
        found = (self.outcome_values >= lower[:, None]) & (self.outcome_values <= upper[:, None])
        if self.score is not None:
            low, high = self.amount_interval(lower, upper)
            found[:, np.isnan(self.outcome_values)] = (low < high)[:, None]
        stuck = np.flatnonzero(~found.any(axis=1))
        found[stuck, self.outcome_of(np.where(np.isfinite(lower), lower, upper)[stuck])] = True
        return found

    def amount_interval(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Bounds on the data's scale as bounds on the amount's normal variable."""
        assert self.score is not None
        if self.whole:
            lower, upper = np.ceil(lower - 1e-9) - 0.5, np.floor(upper + 1e-9) + 0.5
        return self.score.of_limit(lower), self.score.of_limit(upper)

    def amount(self, scores: Floats) -> Floats:
        assert self.score is not None
        values = self.score.to_data(scores)
        if not self.whole:
            return values
        # Zero has no log, so a logged count is at least 1.
        return np.maximum(np.floor(values + 0.5), 1.0 if self.score.link == "log" else -np.inf)


def choose_window(system: System, piece: Piece, rows: Mask) -> tuple[Window, Support]:
    """From the column's kind and its observed values in the `rows` that equations explain.

    The amount's map is linear for now. If it is to be learned, the second result is its range on the link scale.
    """
    kind, values = system.kind(piece.column), system.columns[piece.column].values
    observed = values[rows & ~np.isnan(values)]
    if kind.levels:
        return _levels(piece, kind, observed), ()
    plain = Window(piece, score=Score.linear(piece.transform, 0.0, 1.0), amounts=((-np.inf, np.inf),), whole=kind.whole)
    if not kind.whole and kind.support == Kind().support:
        return plain, ()
    censored, ties = len(censored_cells(system, piece.column)) > 0, _ties(system, piece.column)
    tied = bool(len(ties) and np.mean(ties > 0) > 0.5)
    if kind.whole and not censored and (scale := _small_scale(kind, observed, tied)):
        return Window(piece, scale, tuple(map(number, scale)), whole=True), ()

    has_gaps = len(kind.support) > 1
    ends = {end for interval in kind.support for end in interval}
    masses = [end for end in sorted(ends) if (end, end) in kind.support or np.count_nonzero(observed == end) > 1]
    inner = observed[~np.isin(observed, masses)]
    outside = np.mean((observed < kind.support[0][0]) | (observed > kind.support[-1][1])) if len(observed) else 0.0
    # Sums and identities are linear in the column itself, and already keep its cells from drifting.
    left_linear = in_identity(system, piece.column) or (
        tied and (len(inner) > (1 - LARGE_MASS) * len(observed) or ties.max() > 1)
    )
    if not has_gaps and (left_linear or len(observed) < FEWEST_FOR_A_MAP or outside > 0.05):
        return plain, ()

    amounts = _without_distant_ends(_amounts(kind, masses), inner)
    if not amounts or (len(np.unique(inner)) < 2 and not censored and not has_gaps):
        scale = tuple(np.union1d(masses, inner).tolist())
        return (Window(piece, scale, tuple(map(number, scale)), whole=kind.whole) if len(scale) > 1 else plain), ()
    middle = np.median(inner) if len(inner) else amounts[0][0]
    outcomes = (*(m for m in masses if m <= middle), np.nan, *(m for m in masses if m > middle)) if masses else ()
    labels = tuple("an amount" if np.isnan(value) else number(value) for value in outcomes)
    coarse = kind.whole and len(np.unique(inner)) <= COARSE
    window = Window(piece, outcomes, labels, True, plain.score, amounts, kind.whole, coarse)
    linked = tuple((low, high) for low, high in on_link_scale(piece.transform, np.array(amounts)).tolist())
    if has_gaps and len(inner):
        return window, linked
    if censored or len(inner) < 2:
        return window, ()  # the map would have to be learned from the part of the distribution that is seen
    return window, linked if masses or _is_near(on_link_scale(piece.transform, inner), linked) else ()


def _levels(piece: Piece, kind: Kind, observed: Floats) -> Window:
    order = [at for at, value in enumerate(kind.values) if intersection(kind.support, ((value, value),))]
    ordered = kind.ordered or len(order) == 2
    if not ordered:
        # The commonest first, so that few rows reach the later probits.
        order.sort(key=lambda at: -np.count_nonzero(observed == kind.values[at]))
    return Window(piece, tuple(kind.values[at] for at in order), tuple(kind.levels[at] for at in order), ordered)


def _small_scale(kind: Kind, observed: Floats, tied: bool) -> tuple[float, ...]:
    """The values of an `integer` column that has few, such as yes and no or a rating; otherwise ()."""
    least, most = np.ceil(kind.support[0][0]), np.floor(kind.support[-1][1])
    if not len(observed) or (observed != np.round(observed)).any():
        return ()
    if most - least >= MOST_COUNT_LEVELS:
        # The scale ends where the data do, so it needs many rows, and a total might need more than it holds.
        least, most = max(least, observed.min()), min(most, observed.max())
        if tied or most - least >= MOST_COUNT_LEVELS or len(observed) < max(5 * (most - least + 1), FEWEST_FOR_A_MAP):
            return ()
    scale = tuple(value for value in np.arange(least, most + 1).tolist() if intersection(kind.support, ((value,) * 2,)))
    return scale if len(scale) > 1 else ()


def _amounts(kind: Kind, masses: list[float]) -> Support:
    """The support without its point masses. A whole number stands for the unit interval around it."""
    if not kind.whole:
        return tuple((low, high) for low, high in kind.support if low < high)
    ends = [
        (float(np.ceil(low)) + (low in masses) - 0.5, float(np.floor(high)) - (high in masses) + 0.5)
        for low, high in kind.support
    ]
    return tuple((low, high) for low, high in ends if low < high)


def _without_distant_ends(amounts: Support, values: Floats) -> Support:
    """An outer bound far beyond the data says nothing about their shape, and so must not change the map."""
    if not amounts or len(values) < 2 or not (reach := DISTANT * np.ptp(values)):
        return amounts
    ends = np.array(amounts)
    ends[0, 0] = ends[0, 0] if ends[0, 0] > values.min() - reach else -np.inf
    ends[-1, 1] = ends[-1, 1] if ends[-1, 1] < values.max() + reach else np.inf
    return tuple((low, high) for low, high in ends.tolist())


def in_identity(system: System, name: str) -> bool:
    """Whether a rule for every row ties the column to two or more other variables."""
    return any(
        rule.weights.get(name) and sum(column in system.variables for column in rule.weights) > 2
        for rule in system.identities
    )


def _ties(system: System, name: str) -> Floats:
    """In how many equalities with other cells each of the column's unknown cells stands."""
    rows, cells = system.constraints, system.columns[name].cells
    if not len(rows) or not len(cells):
        return np.zeros(len(cells))
    two_sided = np.isfinite(rows.lower) & np.isfinite(rows.upper)
    return (rows.function.pattern().astype(bool).T @ two_sided.astype(float))[cells]


def _is_near(values: Floats, support: Support) -> bool:
    centre, reach = values.mean(), NEAR * values.std()
    return bool(centre - reach < support[0][0] or centre + reach > support[-1][1])
