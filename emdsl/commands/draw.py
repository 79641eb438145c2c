"""`emdsl.draw`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from emdsl.commands.inputs import ModelLike, as_data, as_model, refuse_warnings
from emdsl.compile.data import Data
from emdsl.errors import UsageError
from emdsl.family import Sampler
from emdsl.notices import Notice, count
from emdsl.numerics.arrays import Floats, Ints
from emdsl.output.kinds import with_fills
from emdsl.output.layout import Printable, Section
from emdsl.parallel import for_workers, run_tasks
from emdsl.pipeline.finishing import fills, finish
from emdsl.pipeline.fitting import PartSampler
from emdsl.pipeline.on_conflict import conflict_notices
from emdsl.pipeline.plan import Plan
from emdsl.pipeline.run import prepare_draws, repaired_if_asked
from emdsl.sampling.seeds import generator_for
from emdsl.settings import Clock, Progress, Settings
from emdsl.tables import ReadOptions, Table, stack_imputations


@dataclass(repr=False, eq=False)
class Draws(Printable):
    """A sequence of completed frames. `data` holds the input and all of them, in mice's long layout."""

    source: Data
    values: list[dict[str, tuple[Ints, Floats]]]
    steps: int
    warnings: list[Notice]
    sample_weights: str | None = None  # the model's column of them, which `pool` uses by default

    @property
    def original(self) -> Table:
        return self.source.table

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: int) -> Any:
        return with_fills(self.source, self.values[index]).to_native()

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    @cached_property
    def table(self) -> Table:
        # A code such as -999 must be empty in the input's copy, or mice takes it for a value.
        holes = {name: (rows, np.full(len(rows), np.nan)) for name, (rows, _) in self.values[0].items()}
        return stack_imputations(
            with_fills(self.source, holes), [with_fills(self.source, drawn) for drawn in self.values]
        )

    @cached_property
    def data(self) -> Any:
        return self.table.to_native()

    def sections(self) -> list[Section]:
        cells = sum(int(np.isfinite(values).sum()) for _, values in self.values[0].values())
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
    on_conflict: str = "stop",
    strict: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    read: ReadOptions | None = None,
    progress: Progress | None = None,
) -> Draws:
    """`m` proper multiple imputations, each of which meets every constraint.

    Args:
        model: A path, a text of several lines, or the result of `parse` or `load`.
        data: A path, a pandas, polars or Arrow frame, or a dict of columns.
        m: How many completed tables to draw.
        steps: The length of the chain behind each draw. By default, as the data need.
        method: Overrides the model's `method` line.
        params: New values for the model's `param` lines.
        seed: The same seed gives the same draws, whatever `jobs` and `scheduler` are.
        on_conflict: Where constraints cannot hold: "stop", "skip" those cells, or "repair" observed ones.
        strict: Raise StrictError on any warning.
        jobs: How many cores to use. By default all, when it pays.
        scheduler: "local", or the address of a Dask cluster.
        time_limit: Seconds after which TimeLimitError is raised.
        read: How to read a file, where the guesses are wrong.
        progress: Called with what is being counted, how many are done, and of how many.
    """
    for name, value in (("-m", m), ("--steps", 1 if steps is None else steps)):
        if not isinstance(value, Integral) or value < 1:
            raise UsageError(f"{name} must be a whole number of at least 1, not {value}")
    model = as_model(model, method, params)
    settings = Settings(
        model.method,
        seed=seed,
        jobs=jobs,
        scheduler=scheduler,
        clock=Clock(time_limit),
        progress=progress,
        on_conflict=on_conflict,
    )
    source, repaired = repaired_if_asked(as_data(model, data, read), settings)
    plans, samplers, warnings = prepare_draws(source, settings)
    warnings += conflict_notices([cell for plan in plans for cell in plan.skipped], repaired)
    refuse_warnings(warnings, strict)
    values = run_tasks(partial(_one_draw, plans, samplers, steps, for_workers(settings)), range(m), settings, "Drawing")
    needed = [part.source.steps for parts in samplers for part in parts if isinstance(part.source, Sampler)]
    weights = model.sample_weights.name if model.sample_weights else None
    return Draws(source, values, steps or max(needed, default=1), warnings, weights)


def _one_draw(
    plans: list[Plan], samplers: Sequence[Sequence[PartSampler]], steps: int | None, settings: Settings, index: int
) -> dict[str, tuple[Ints, Floats]]:
    def cells(part: PartSampler) -> Floats:
        if not isinstance(sampler := part.source, Sampler):
            return sampler
        states = sampler.chain(generator_for(part.system, settings, index), settings)
        return sampler.cells(next(islice(states, (steps or sampler.steps) - 1, None)), settings)

    drawn = (plan.gather(list(map(cells, parts))) for plan, parts in zip(plans, samplers, strict=True))
    return fills(plans, [finish(plan, values, settings) for plan, values in zip(plans, drawn, strict=True)])
