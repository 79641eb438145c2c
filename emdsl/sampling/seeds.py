"""Random streams that depend on the seed and the task, never on which worker runs it."""

from __future__ import annotations

import numpy as np

from emdsl.ir.system import System
from emdsl.settings import Settings


def generator_for(system: System, settings: Settings, task: int) -> np.random.Generator:
    """A part's first cell tells it from the others, whose draws must be independent of its own."""
    return np.random.default_rng([settings.seed, int(system.cells.row[0]), int(system.cells.id[0]), task])
