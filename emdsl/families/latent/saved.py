"""Impute new rows with saved parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from emdsl.errors import DataError
from emdsl.families.latent.blocks import key_of, row_mask
from emdsl.families.latent.cases import term_values
from emdsl.families.latent.cells import LatentCells
from emdsl.families.latent.model import Model
from emdsl.families.latent.parameters import from_record, merged
from emdsl.family import CellDistribution, Parameters
from emdsl.ir.system import System
from emdsl.settings import Settings


class SavedLatent(Parameters):
    def __init__(self, records: Sequence[Mapping[str, Any]]) -> None:
        self.estimates = list(map(from_record, records))
        self.equations = [
            {(equation["line"], equation["column"]) for equation in record["equations"]} for record in records
        ]
        self.baselines = {str(name) for record in records for name in record["baselines"]}

    def conditional(self, system: System, settings: Settings) -> CellDistribution:
        keys = set(map(key_of, system.equations))
        used = [estimate for estimate, fitted in zip(self.estimates, self.equations, strict=True) if fitted & keys]
        estimate = merged(used)
        model = estimate.model
        if len(model.index) < len(model.windows):
            raise DataError(
                f"line {system.equations[0].line}: these rows link equations for one column that were fitted apart. "
                "Use `emdsl solve` on them"
            )
        self._check_levels(system, model)
        for name in system.rules.states if system.rules else ():
            if name not in model.index:
                raise DataError(f"`{name}` is missing where a condition needs it, and the fit has no model for it")
        return LatentCells(system, estimate, settings)

    def _check_levels(self, system: System, model: Model) -> None:
        """A level that the fit never saw has no coefficient."""
        known = {*model.covariates.names, *self.baselines}
        incomplete = np.zeros(len(system.table_rows), dtype=bool)
        for column in system.columns.values():
            incomplete[column.missing] = True
        for window in model.windows:
            if (kind := system.kind(window.column)).levels and window.column in system.columns:
                values = system.columns[window.column].values
                if (new := incomplete & ~np.isnan(values) & ~np.isin(values, window.outcomes)).any():
                    level = kind.levels[kind.values.index(values[np.argmax(new)])]
                    raise _unseen(system, int(np.argmax(new)), f"{window.column}[{level}]")
        for equation in system.equations:
            rows = np.flatnonzero(incomplete & row_mask(system, equation))
            for term in equation.terms:
                for name, _ in term.given:
                    if name not in model.index and len(holes := np.intersect1d(system.columns[name].missing, rows)):
                        row = system.table_rows[holes[0]] + 1
                        raise DataError(f"row {row}: `{name}` is missing, and the fit has no model for it")
                if term.codes is None and (not term.given or all(name in model.index for name, _ in term.given)):
                    continue
                applies = term_values(system, term, rows, {}) != 0
                for code, name in enumerate(term.names):
                    at_level = applies if term.codes is None else applies & (term.codes[rows] == code)
                    if name not in known and at_level.any():
                        raise _unseen(system, int(rows[np.argmax(at_level)]), name)


def _unseen(system: System, position: int, name: str) -> DataError:
    return DataError(f"row {system.table_rows[position] + 1}: the fit never saw `{name}`, so it has no coefficient")
