"""`--on-conflict skip`: set aside the constraints that cannot hold, and the cells in them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from emdsl.ir.system import HELPER, System
from emdsl.numerics.arrays import Ints, joined
from emdsl.presolve.certificates import all_conflicts
from emdsl.settings import Clock


@dataclass(frozen=True)
class Conflict:
    rows: Ints  # of the constraints
    cells: Ints  # the missing cells in them, which are left empty


def without_conflicts(system: System, clock: Clock) -> tuple[System, list[Conflict]]:
    """The system less its conflicting rows, and what was taken out.

    The cells of a conflict stay unknowns of the fit, so the others get the right errors and still obey the rules that
    they share with them. Only their values are withheld.
    """
    constraints = system.constraints
    pattern = constraints.function.pattern()
    is_bound = np.diff(pattern.indptr) == 1
    is_domain = constraints.attribute(lambda origin: origin.statement.kind == "domain").astype(bool)
    kept, conflicts = np.arange(len(constraints)), []
    while found := all_conflicts(replace(system, constraints=constraints.take(kept)), clock):
        proofs = [kept[certificate.rows] for certificate in found]
        for rows in proofs:
            cells = np.unique(pattern[rows].indices)
            conflicts.append(Conflict(rows, cells[system.cells.variable[cells] != HELPER]))
        dropped = np.zeros(len(constraints), dtype=bool)
        dropped[joined(proofs, int)] = True
        # A bound goes only with a conflict that has nothing else: it may yet show that another rule cannot hold.
        dropped[joined([rows[is_bound[rows]] for rows in proofs if not is_bound[rows].all()], int)] = False
        dropped[joined([rows[is_domain[rows]] for rows in proofs if not is_domain[rows].all()], int)] = False
        kept = kept[~dropped[kept]]
    withheld = np.zeros(len(system.cells))
    withheld[joined([conflict.cells for conflict in conflicts], int)] = 1
    # A model may have learnt a rule from the other rows, and then cannot meet these cells' bounds either.
    alone = np.diff(pattern[kept].indptr) == 1
    shared = np.bincount(pattern[kept[~alone]].indices, minlength=len(withheld)) > 0
    kept = kept[~(alone & ~is_domain[kept] & (pattern[kept] @ (withheld * ~shared) > 0))]
    return (replace(system, constraints=constraints.take(kept)) if conflicts else system), conflicts
