"""Data augmentation (Tanner and Wong, 1987): draw the parameters given the cells, then the cells given the parameters.

The prior is Jeffreys'. A constraint counts as knowledge about the missing cells, so it informs the parameters too.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from emdsl.errors import EstimationError
from emdsl.family import Sampler
from emdsl.ir.system import HELPER, System
from emdsl.ir.transforms import to_working
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import Floats, Mask
from emdsl.optimise.least_squares import direct_first
from emdsl.optimise.projection import nearest
from emdsl.parallel import for_workers
from emdsl.sampling.walk import Conditional, Walk
from emdsl.settings import Settings

FORGOTTEN = 0.02  # how much of its start a chain may remember
MOST_STEPS = 1_000
STEPS_UNDER_CONSTRAINTS = 30


@dataclass(frozen=True)
class State:
    values: Floats  # the cells, on the data's scale
    parameters: Any
    given: Conditional


class DataAugmentation(Sampler):
    """`rate` is the share of its last position that a step remembers: the fraction of missing information."""

    def __init__(self, walk: Walk, rate: float, notices: Sequence[Notice] = ()) -> None:
        self.walk, self.notices = walk, tuple(notices)
        needed = np.ceil(np.log(FORGOTTEN) / np.log(np.clip(rate, 1e-9, 1 - 1e-9)))
        self.steps = int(min(needed + (0 if walk.is_free else STEPS_UNDER_CONSTRAINTS), MOST_STEPS))
        self.usual_draws = 10_000 if walk.is_free else 400 if walk.needs_projection else 2_000
        if walk.needs_projection:
            line = walk.system.constraints.lines[walk.curved_rows].min()
            message = f"line {line}: draws are projected onto nonlinear equalities, so their spread is approximate"
            self.notices += (Notice("approximate_draws", message),)
        if self.steps == MOST_STEPS:
            message = f"the data hold so little information on some parameter that {MOST_STEPS:,} steps may be too few"
            self.notices += (Notice("slow_mixing", message),)

    @abstractmethod
    def first_parameters(self, generator: np.random.Generator) -> Any:
        """A draw from the normal approximation to the posterior."""

    @abstractmethod
    def next_parameters(self, values: Floats, generator: np.random.Generator) -> Any: ...

    @abstractmethod
    def conditional(self, parameters: Any) -> Conditional: ...

    def chain(self, generator: np.random.Generator, settings: Settings) -> Iterator[State]:
        values, parameters = self.walk.start, self.first_parameters(generator)
        while True:
            settings.clock.remaining()
            given = self.conditional(parameters)
            values = self.walk.step(values, given, generator)
            yield State(values, parameters, given)
            parameters = self.next_parameters(values, generator)

    def cells(self, state: State, settings: Settings) -> Floats:
        """The state's cells, on any curved equality that the chain left out."""
        if not self.walk.needs_projection:
            return state.values
        system, cells = self.walk.system, self.walk.system.cells
        working, precision = to_working(cells.link, state.values), state.given.precision()
        _, optimum, scale = direct_first(partial(nearest, system, working, precision), for_workers(settings))
        return np.clip(scale.to_data(optimum.x), cells.lower, cells.upper)


def refuse_undetermined(system: System, undetermined: Mask) -> None:
    if len(cells := np.flatnonzero(undetermined & (system.cells.variable != HELPER))):
        names = listing(map(system.cell_name, cells), len(cells))
        raise EstimationError(f"the data do not determine {names}, so there is no distribution to draw from")
