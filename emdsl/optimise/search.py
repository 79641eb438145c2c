"""Find the best local minimum: restart from saddle points, compare random starts, and refuse a fit that diverges."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from emdsl.backend import Choice, choose
from emdsl.compile.scaling import CellScale
from emdsl.errors import EstimationError
from emdsl.ir.problem import Problem
from emdsl.ir.system import HELPER, System
from emdsl.notices import Notice, number
from emdsl.numerics.arrays import Floats
from emdsl.optimise.starts import first_start, started_near
from emdsl.optimise.verify import NoFeasiblePoint, NoOptimum, Optimum, minimise, restarts_from_saddle
from emdsl.settings import Settings

DIVERGED = 100.0  # standard deviations from where the cell started
EXTRA_STARTS = 3
MOST_CELLS_FOR_EXTRA_STARTS = 1_000


class Search:
    """A multi-start search. `notices` holds its warnings once `run` has returned."""

    def __init__(self, problem: Problem, system: System, scale: CellScale, settings: Settings) -> None:
        self.problem = first_start(problem, system, scale)
        self.system, self.scale, self.settings = system, scale, settings
        self.is_table_cell = system.cells.variable != HELPER  # (cells,)
        self.notices: list[Notice] = []

    def run(self, thorough: bool = True) -> Optimum:
        """`thorough` adds random starts on a small nonconvex problem. A model's `start` lines choose the minimum."""
        best = self._first()
        choice = Choice(best.backend, best.reason)
        candidates = []
        for _ in range(5):
            lower = [
                found
                for found in self._solved(restarts_from_saddle(self.problem, best), choice)
                if _better(found, best)
            ]
            if not lower:
                break
            best = lower[-1] if _better(lower[-1], lower[0]) else lower[0]
            candidates += lower
        if thorough and not self.problem.is_convex and self.problem.cell_count <= MOST_CELLS_FOR_EXTRA_STARTS:
            candidates += [
                found
                for found in self._solved(self._random_starts(), choice)
                if not restarts_from_saddle(self.problem, found)
            ]
        candidates.append(best)
        if np.isnan(self.system.cells.start[self.is_table_cell]).all():
            for candidate in candidates:
                best = candidate if _better(candidate, best) else best
        self._compare(best, candidates)
        return best

    def _first(self) -> Optimum:
        try:
            best = minimise(self.problem, choose(self.problem, self.settings.backend), self.settings.clock)
        except NoFeasiblePoint:
            # Nonlinear constraints can trap one start where another gets through.
            retries = () if self.problem.is_convex else self._random_starts()
            for found in self._solved(retries, choose(self.problem, self.settings.backend)):
                return found
            raise
        except NoOptimum as error:
            if error.x is not None and (divergence := self._divergence(error.x, DIVERGED / 5)):
                raise EstimationError(divergence) from None
            if self.problem.residuals.products and self.problem.size > self.problem.cell_count:
                hint = "With missing predictors least squares may have no minimum; add the line `method em`"
                raise NoOptimum(f"line {self.problem.nonlinearities[0].line}: {error}. {hint}") from None
            raise
        if divergence := self._divergence(best.x):
            raise EstimationError(divergence)
        return best

    def _random_starts(self) -> Iterator[Problem]:
        generator = np.random.default_rng(self.settings.seed)
        for _ in range(EXTRA_STARTS):
            x = self.problem.start.copy()
            x[: self.problem.cell_count] += 0.5 * generator.standard_normal(self.problem.cell_count)
            yield started_near(self.problem, self.system, self.scale, x)

    def _solved(self, problems: Iterable[Problem], choice: Choice) -> Iterator[Optimum]:
        for problem in problems:
            try:
                found = minimise(problem, choice, self.settings.clock)
            except NoOptimum:
                continue
            if not self._divergence(found.x):
                yield found

    def _divergence(self, x: Floats, limit: float = DIVERGED) -> str | None:
        """An error message if a cell of `x`, (unknowns,), is over `limit` standard deviations out; otherwise None."""
        count = self.problem.cell_count
        if not self.problem.residuals.products or self.problem.size == count:
            return None
        distance = np.minimum(np.abs(x - self.problem.start), np.abs(x))[:count] * self.is_table_cell
        if distance.max() <= limit:
            return None
        cell = int(np.argmax(distance))
        return (
            f"line {self.problem.nonlinearities[0].line}: the fit runs away: {self.system.cell_name(cell)} reached "
            f"{number(self.scale.to_data(x)[cell], 4)}, {distance[cell]:,.0f} standard deviations out. "
            "Least squares treats missing predictors as parameters and can do this; add the line `method em`"
        )

    def _compare(self, best: Optimum, candidates: list[Optimum]) -> None:
        """Warn if an estimable cell differs between the local minima."""
        count = self.problem.cell_count
        gaps = np.array([np.abs(candidate.x - best.x)[:count] * self.is_table_cell for candidate in candidates])
        if gaps.max(initial=0.0) < 1e-3:
            return
        gaps *= ~np.isnan(best.kkt.variances(sparse.eye_array(count, self.problem.size, format="csr")))
        which, cell = np.unravel_index(np.argmax(gaps), gaps.shape)
        if gaps[which, cell] < 1e-3:
            return
        candidate = candidates[which]
        quality = (
            "a better" if _better(candidate, best) else "a worse" if _better(best, candidate) else "an equally good"
        )
        here, there = (number(self.scale.to_data(found.x)[cell], 5) for found in (best, candidate))
        name = self.system.cell_name(int(cell))
        message = (
            f"the fit has more than one optimum: {name} is {here} here and {there} at {quality} one. "
            "`start` lines choose between them"
        )
        self.notices.append(Notice("multiple_optima", message))


def _better(one: Optimum, other: Optimum) -> bool:
    return one.objective < other.objective * (1 - 1e-8) - 1e-14
