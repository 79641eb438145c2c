"""From a system's equations to the chain of regressions that is fitted.

In a joint block, factors with three or more levels come first, and the other columns are regressed on their levels:
the general location model of Olkin and Tate (1961). That multiplies the cases of every row in which a factor is
missing, so once there would be too many, the remaining factors come last and enter through their normal variables.
So do yes/no columns, because a probit on skewed columns predicts better than their normal model read backwards.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from emdsl.compile.design import moments
from emdsl.compile.equations import INTERCEPT
from emdsl.families.latent.blocks import Block, Unsupported, block_rows, columns_in, is_main_effect
from emdsl.families.latent.cases import Cases, term_values
from emdsl.families.latent.model import Covariates, Model, Regression
from emdsl.families.latent.scaling import standardised, with_learned_scores
from emdsl.families.latent.windows import Window, choose_window
from emdsl.ir.kinds import Support, censored_cells
from emdsl.ir.system import System, Term
from emdsl.notices import count, listing
from emdsl.numerics.arrays import Floats, Ints, Mask

MOST_COVARIATES = 600  # the design is dense
CASES_PER_ROW, AFFORDABLE_CASES = 10, 30_000


class Specification:
    """Everything that can be settled, or refused, without arithmetic on the whole table."""

    def __init__(self, system: System, blocks: Sequence[Block]) -> None:
        self.system, self.blocks = system, blocks
        self.block_rows = [block_rows(system, block.equations) for block in blocks]
        pieces = list(dict.fromkeys(piece for block in blocks for piece in block.members))
        self.index = {piece.column: at for at, piece in enumerate(pieces)}
        self.rows: list[Mask] = [
            np.any([rows for block, rows in zip(blocks, self.block_rows, strict=True) if piece in block.members], 0)
            for piece in pieces
        ]
        chosen = [choose_window(system, piece, rows) for piece, rows in zip(pieces, self.rows, strict=True)]
        self.windows = [window for window, _ in chosen]
        self.ranges: dict[int, Support] = {at: support for at, (_, support) in enumerate(chosen) if support}
        tested = system.rules.states if system.rules else ()
        read = {name for block in blocks for term in block.terms for name in columns_in(term)} | set(tested)
        self.enumerated = {window.column for window in self.windows if window.score is None and window.column in read}
        self.terms = [term for block, _ in self._each_block() for term in block.terms if not self._variable_of(term)]

    def _each_block(self) -> Iterator[tuple[Block, Mask]]:
        return zip(self.blocks, self.block_rows, strict=True)

    def _variable_of(self, term: Term) -> Window | None:
        """The window whose normal variables stand for this term, if it is not a covariate."""
        if not is_main_effect(term) or term.given or (at := self.index.get(term.pieces[0].column)) is None:
            return None
        window = self.windows[at]
        complete = not len(self.system.columns[window.column].missing)
        if window.score is None or window.piece != term.pieces[0]:
            return None
        return None if complete and (window.outcomes or window.coarse or at in self.ranges) else window

    def check(self) -> None:
        for block, rows in self._each_block():
            for term, name in ((outer, name) for outer in block.terms for name in sorted(columns_in(outer))):
                missing = self.system.columns[name].missing
                if not len(missing := missing[rows[missing]]):
                    continue
                start = f"line {block.line}: `{name}` has missing cells"
                if name not in self.enumerated and not self._variable_of(term):
                    raise Unsupported(
                        f"{start}, so under `method em` it must enter each equation as a term of its own, in one form "
                        f"({self.windows[self.index[name]].piece.label}), not as `{term.names[0]}`"
                    )
                if len(missing := missing[~self.rows[self.index[name]][missing]]):
                    row = self.system.table_rows[missing[0]] + 1
                    raise Unsupported(f"{start}, and no fitted equation explains it in row {row}")
        width = len({name for term in self.terms for name in term.names})
        if (width := width + sum(len(window.outcomes) for window in self.windows)) > MOST_COVARIATES:
            raise Unsupported(
                f"line {self.blocks[0].line}: with {width:,} terms and levels, this model is too wide for categories, "
                f"scales or censoring; the most is {MOST_COVARIATES}"
            )

    def descriptions(self) -> list[str]:
        """How each column is modelled, for `explain`."""
        found = []
        for at, window in enumerate(self.windows):
            masses = [label for label, value in zip(window.labels, window.outcomes, strict=True) if not np.isnan(value)]
            if window.score is None:
                facts = [f"{count(len(masses), 'level')}{' in order' if window.ordered and len(masses) > 2 else ''}"]
            else:
                facts = [f"a point mass at {listing(masses)}"] if masses else []
                facts.append("normal after a learned map of its range" if at in self.ranges else "normal")
            if censored := len(censored_cells(self.system, window.column)):
                facts.append(f"censored in {count(censored, 'cell')}")
            found.append(f"{window.piece.label}: {'; '.join(facts)}")
        return found

    def model(self) -> Model:
        system = self.system
        centred = all(any(term.names == (INTERCEPT,) for term in block.terms) for block in self.blocks)
        enumerated = self.enumerated | self._affordable_factors()
        indicators = {
            name: (window.column, value)
            for block in self.blocks
            for window in (self.windows[self.index[piece.column]] for piece in block.members)
            if len(block.members) > 1 and window.column in enumerated and _is_categorical(window)
            for name, value in _indicators(window)
        }
        covariates, design = self._covariates(centred, indicators)
        windows = [
            standardised(system, window, rows, centred) for window, rows in zip(self.windows, self.rows, strict=True)
        ]
        windows = with_learned_scores(system, windows, self.ranges, self.rows, design)
        keys = tuple(block.equations for block in self.blocks)
        model = Model(tuple(windows), covariates, (), keys, frozenset(enumerated))
        regressions = (regression for at in range(len(self.blocks)) for regression in self._regressions(model, at))
        return replace(model, regressions=tuple(regressions))

    def _affordable_factors(self) -> set[str]:
        def options(window: Window) -> Floats:
            return np.where(np.isnan(self.system.columns[window.column].values), float(len(window.outcomes)), 1.0)

        joint = {piece.column for block in self.blocks if len(block.members) > 1 for piece in block.members}
        cases, chosen = np.ones(len(self.system.table_rows)), set()
        for name in self.enumerated:
            cases *= options(self.windows[self.index[name]])
        most = max(1.5 * cases.sum(), min(CASES_PER_ROW * len(cases), AFFORDABLE_CASES))
        candidates = [
            window
            for window in self.windows
            if window.size > 1 and not window.ordered and window.column in joint - self.enumerated
        ]
        for window in sorted(candidates, key=lambda window: (options(window).sum() - len(cases)) / window.size):
            if (more := cases * options(window)).sum() <= most:
                cases = more
                chosen.add(window.column)
        return chosen

    def _covariates(self, centred: bool, indicators: dict[str, tuple[str, float]]) -> tuple[Covariates, Floats]:
        """Also the design as far as it is known, (rows, terms), for learning maps."""
        scales, columns = {INTERCEPT: (0.0, 1.0)}, []
        positions = np.arange(len(self.system.table_rows))
        for term in self.terms:
            if all(name in scales for name in term.names):
                continue
            values = term_values(self.system, term, positions, {})
            values[~np.isfinite(values)] = np.nan
            scale = (0.0, 1.0)
            if term.pieces:
                centre, spread = moments(values, term.names[0], centred and term.codes is None and not term.given)
                scale = (centre, spread or abs(centre) or 1.0)
            scales = dict.fromkeys(term.names, scale) | scales
            if self.ranges and not columns_in(term) & set(self.index):
                values = (values - scale[0]) / scale[1]
                columns += [values] if term.codes is None else [values * (term.codes == at) for at in _range(term)]
        names = tuple(dict.fromkeys([INTERCEPT, *(name for term in self.terms for name in term.names), *indicators]))
        centre, spread = np.array([scales.get(name, (0.0, 1.0)) for name in names]).T
        return Covariates(names, centre, spread, indicators), np.array(columns).reshape(-1, len(positions)).T

    def _regressions(self, model: Model, at: int) -> Iterator[Regression]:
        block = self.blocks[at]
        place = {name: model.size + index for index, name in enumerate(model.covariates.names)}

        def variables(window: Window) -> range:
            index = self.index[window.column]
            return range(model.first[index], model.first[index + 1])

        def rank(window: Window) -> tuple[int, int]:
            stage = 0 if window.column in model.enumerated and _is_categorical(window) else 1 + bool(window.outcomes)
            return stage + (stage > 0 and window.score is None), len(self.system.columns[window.column].missing)

        predictors: list[int] = []
        earlier = {name for term in block.terms for name in columns_in(term)}
        identities = exact_identities(self.system)
        for term in block.terms:
            window = self._variable_of(term)
            predictors += variables(window) if window else (place[name] for name in term.names)
        for window in sorted((model.windows[self.index[piece.column]] for piece in block.members), key=rank):
            # Cut points and learned maps have an origin of their own.
            floating = len(window.outcomes) > 2 or (window.score is not None and not window.score.is_linear)
            used = [model.size, *predictors] if floating and model.size not in predictors else predictors
            for variable in variables(window):
                is_amount = window.score is not None and variable == variables(window)[-1]
                yield Regression(variable, np.array(used, dtype=np.int64), at, is_amount)
            as_levels = rank(window)[0] == 0 and len(block.members) > 1
            earlier.add(window.column)
            if any(window.column in columns and columns <= earlier for columns in identities):
                continue  # the columns before it give it exactly, so it tells later ones nothing
            predictors += (place[name] for name, _ in _indicators(window)) if as_levels else variables(window)


def exact_identities(system: System) -> list[set[str]]:
    """The columns of each stated row identity among variables that no observed row breaks."""
    found = []
    for identity in system.identities:
        weights = {name: weight for name, weight in identity.weights.items() if weight}
        if len(weights) > 1 and set(weights) <= set(system.columns):
            terms = np.array([weight * system.columns[name].values for name, weight in weights.items()])
            if not (np.abs(terms.sum(axis=0) - identity.total) > 1e-6 * np.abs(terms).sum(axis=0)).any():
                found.append(set(weights))
    return found


def _range(term: Term) -> range:
    return range(len(term.names))


def _is_categorical(window: Window) -> bool:
    return window.score is None and len(window.outcomes) > 1 and (not window.ordered or len(window.outcomes) == 2)


def _indicators(window: Window) -> list[tuple[str, float]]:
    pairs = zip(window.labels[1:], window.outcomes[1:], strict=True)
    return [(f"{window.column}[{label}]", value) for label, value in pairs]


def without_aliases(model: Model, cases: Cases) -> Model:
    """Each regression without the covariates that its earlier ones already span.

    A member of the same block also goes if the rows in which the response is seen say nothing about it, as when the
    response is a question that some of its levels skip.
    """
    design, informative = cases.known[:, model.size :], cases.exact | cases.bounded
    automatic = np.isin(model.covariates.names, list(model.covariates.indicators))
    certain = (np.diff([*cases.starts, len(cases)]) == 1)[cases.row]
    products: dict[int, Floats] = {}
    regressions = []
    for index, regression in enumerate(model.regressions):
        applies = cases.regression[:, regression.variable] == index
        if regression.block not in products:
            products[regression.block] = design[applies].T @ design[applies]
        covariates = regression.predictors[regression.predictors >= model.size] - model.size
        covariates = covariates[_independent(products[regression.block][covariates[:, None], covariates])]
        seen = applies & informative[:, regression.variable]
        if automatic[covariates].any() and len(rows := design[seen & certain][:, covariates]) > 5 * len(covariates):
            covariates = covariates[~(automatic[covariates] & (rows == 1).all(axis=0))]
        variables = regression.predictors[regression.predictors < model.size]
        variables = variables[informative[:, variables][seen].any(axis=0)]
        kept = np.isin(regression.predictors, np.append(variables, covariates + model.size))
        regressions.append(replace(regression, predictors=regression.predictors[kept]))
    return replace(model, regressions=tuple(regressions))


def _independent(products: Floats) -> Ints:
    """The columns, in order, that are not combinations of earlier ones."""
    sizes = np.diag(products).copy()
    try:
        if (np.diag(np.linalg.cholesky(products)) ** 2 > 1e-11 * sizes).all():
            return np.arange(len(sizes))
    except np.linalg.LinAlgError:
        pass
    left, kept = products.copy(), []
    for at in range(len(sizes)):
        if left[at, at] > 1e-11 * sizes[at]:
            kept.append(at)
            left -= np.outer(left[at], left[at] / left[at, at])
    return np.array(kept, dtype=np.int64)
