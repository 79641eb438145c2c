"""Whether a part needs this family, and what must be true of it before a fit."""

from __future__ import annotations

import numpy as np

from emdsl.errors import EstimationError
from emdsl.families.latent.blocks import read_blocks, row_mask
from emdsl.families.latent.scores import on_link_scale
from emdsl.families.latent.specify import Specification
from emdsl.families.latent.windows import LARGE_MASS, choose_window, in_identity
from emdsl.ir.kinds import Support, censored_cells
from emdsl.ir.system import Piece, System
from emdsl.numerics.arrays import Mask
from emdsl.numerics.intervals import interval_moments

NOTICEABLE = 0.01  # a shift in the cells' mean, in standard deviations of their column
MOST_ROWS = 5_000


def specification(system: System) -> Specification:
    """Raises Unsupported."""
    if "latent" not in system.memo:
        found = Specification(system, read_blocks(system))
        found.check()
        system.memo["latent"] = found
    return system.memo["latent"]


def is_needed(system: System) -> bool:
    """False where every column is a plain number whose range, if it has one, is too far away to matter."""
    if system.features():
        return True
    pieces = {piece.column: piece for equation in system.equations for piece in reversed(equation.pieces)}
    responses = {equation.response.column for equation in system.equations}
    has_identity = any(in_identity(system, name) for name in pieces)
    for name, piece in pieces.items():
        if name not in system.kinds or not (len(system.columns[name].cells) or name in responses):
            continue
        if len(censored_cells(system, name)):
            return True
        if not len(system.columns[name].cells) and len(system.cells):
            continue
        uses = [equation for equation in system.equations if piece in equation.pieces]
        rows = np.any([row_mask(system, equation) for equation in uses], axis=0)
        window, support = choose_window(system, piece, rows)
        if window.score is None:
            return True
        if has_identity:
            # The normal family treats identities exactly, which outweighs a column's shape but not a large point mass.
            values = system.columns[name].values[rows]
            if np.isin(values, window.outcomes).sum() > LARGE_MASS * np.count_nonzero(~np.isnan(values)):
                return True
        elif window.outcomes or (support and _truncation_matters(system, piece, rows, support)):
            return True
    return False


def _truncation_matters(system: System, piece: Piece, rows: Mask, support: Support) -> bool:
    """Whether cutting the normal regression's predictions to the range would move their mean."""
    values = on_link_scale(piece.transform, system.columns[piece.column].values)
    used = np.flatnonzero(rows & np.isfinite(values))
    used = used[:: max(len(used) // MOST_ROWS, 1)]
    uses = [equation for equation in system.equations if piece in equation.pieces]
    others = dict.fromkeys(other for equation in uses for other in equation.pieces if other.column != piece.column)
    design = (
        np.array([other.of(system.columns[other.column].values[used]) for other in others]).reshape(-1, len(used)).T
    )
    known = np.isfinite(design)
    design = np.where(known, design - np.where(known, design, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1), 0.0)
    design = np.column_stack([np.ones(len(used)), design / (design.std(axis=0) + 1e-300)])
    fitted = design @ np.linalg.lstsq(design, values[used], rcond=1e-9)[0]
    sd = (values[used] - fitted).std() + 1e-300
    shifts = sd * interval_moments((support[0][0] - fitted) / sd, (support[-1][1] - fitted) / sd).mean
    return bool(np.abs(shifts).mean() > NOTICEABLE * values[used].std())


def check_support(found: Specification) -> None:
    """Every column must be seen somewhere, and the members of a joint block together."""
    system = found.system
    for block, rows in zip(found.blocks, found.block_rows, strict=True):
        names, seen = [piece.column for piece in block.members], []
        for name in names:
            informative = ~np.isnan(system.columns[name].values)
            informative[censored_cells(system, name)] = True
            if not (informative & rows).any():
                raise EstimationError(
                    f"line {block.line}: `{name}` has no observed value on the rows of this equation, so there is "
                    "nothing to estimate it from"
                )
            seen.append(informative[rows])
        together = np.array(seen, dtype=np.float32) @ np.array(seen, dtype=np.float32).T
        for one, other in zip(*np.nonzero(np.triu(together == 0)), strict=True):
            if system.kind(names[one]).skipped is None and system.kind(names[other]).skipped is None:
                raise EstimationError(
                    f"line {block.line}: `{names[one]}` and `{names[other]}` are never observed together, so the data "
                    "say nothing of how they are related. Give them separate equations"
                )
