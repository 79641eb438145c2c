"""`emdsl.draw`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from emdsl.commands.inputs import ModelLike, as_data, as_model, refuse_warnings
from emdsl.errors import EstimationError, UsageError
from emdsl.ir.system import System
from emdsl.notices import Notice, count, listing
from emdsl.numerics.arrays import Floats, Ints
from emdsl.output.layout import Printable, Section
from emdsl.parallel import for_workers, run_tasks
from emdsl.pipeline.finishing import fills, finish
from emdsl.pipeline.fitting import each_part, fit_part
from emdsl.pipeline.plan import Plan, make_plans
from emdsl.pipeline.run import reading_notices
from emdsl.sampling.posterior import Posterior, posterior_of
from emdsl.sampling.seeds import generator_for
from emdsl.settings import Clock, Progress, Settings
from emdsl.tables import ReadOptions, Table, stack_imputations


@dataclass(repr=False, eq=False)
class Draws(Printable):
    """A sequence of completed frames. `data` holds the input and all of them, in mice's long layout."""

    original: Table
    values: list[dict[str, tuple[Ints, Floats]]]
    steps: int
    warnings: list[Notice]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: int) -> Any:
        return self.original.filled(self.values[index]).to_native()

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    @cached_property
    def table(self) -> Table:
        # A code such as -999 must be empty in the input's copy, or mice takes it for a value.
        holes = {name: (rows, np.full(len(rows), np.nan)) for name, (rows, _) in self.values[0].items()}
        return stack_imputations(self.original.filled(holes), [self.original.filled(own) for own in self.values])

    @cached_property
    def data(self) -> Any:
        return self.table.to_native()

    def sections(self) -> list[Section]:
        cells = sum(len(rows) for rows, _ in self.values[0].values())
        title = f"Drew {count(len(self), 'imputation')} of {count(cells, 'cell')} in {self.original.source}"
        return [Section(title, note=f"each from a chain of its own, after {count(self.steps, 'step')}")]


def draw(
    model: ModelLike,
    data: Any,
    m: int = 20,
    *,
    steps: int | None = None,
    method: str | None = None,
    params: Mapping[str, float] | None = None,
    seed: int = 0,
    strict: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    read: ReadOptions | None = None,
    progress: Progress | None = None,
) -> Draws:
    """`m` proper multiple imputations, each of which meets every constraint."""
    for name, value in (("-m", m), ("--steps", 1 if steps is None else steps)):
        if not isinstance(value, Integral) or value < 1:
            raise UsageError(f"{name} must be a whole number of at least 1, not {value}")
    model = as_model(model, method, params)
    settings = Settings(
        model.method, seed=seed, jobs=jobs, scheduler=scheduler, clock=Clock(time_limit), progress=progress
    )
    source = as_data(model, data, read)
    plans = make_plans(source)
    posteriors = each_part(_prepare, plans, replace(settings, scheduler=None))
    warnings, longest = reading_notices(source), 1
    for plan, own in zip(plans, posteriors, strict=True):
        chains = [posterior for posterior in own if isinstance(posterior, Posterior)]
        warnings += plan.located([*plan.notices, *(notice for posterior in chains for notice in posterior.notices)])
        longest = max([longest, *(posterior.steps for posterior in chains)])
    refuse_warnings(warnings, strict)
    values = run_tasks(
        partial(_one_draw, plans, posteriors, steps, for_workers(settings)), range(m), settings, "Drawing"
    )
    return Draws(source.table, values, steps or longest, list(dict.fromkeys(warnings)))


def _prepare(system: System, settings: Settings) -> Posterior | Floats:
    """Cells that have no equation are fixed by nonlinear constraints, or cannot be drawn."""
    if not len(system.cells):
        return np.zeros(0)
    if system.equations:
        return posterior_of(system, settings)
    cells = fit_part(system, settings).cells
    if len(loose := np.flatnonzero(cells.undetermined & (system.cells.variable >= 0))):
        names = listing(map(system.cell_name, loose), len(loose))
        raise EstimationError(f"no equation reaches {names}, so there is no distribution to draw from")
    return cells.value


def _one_draw(
    plans: list[Plan],
    posteriors: Sequence[Sequence[Posterior | Floats]],
    steps: int | None,
    settings: Settings,
    index: int,
) -> dict[str, tuple[Ints, Floats]]:
    def cells(posterior: Posterior | Floats) -> Floats:
        if not isinstance(posterior, Posterior):
            return posterior
        states = posterior.chain(generator_for(posterior.system, settings, index), settings)
        return posterior.completed(next(islice(states, (steps or posterior.steps) - 1, None)), settings)

    values = [
        finish(plan, plan.gather(list(map(cells, own))), settings) for plan, own in zip(plans, posteriors, strict=True)
    ]
    return fills(plans, values)
