"""A synthetic census of jobs by area and nested industry, in the form in which agencies publish one.

Run as a script, it writes the two synthetic tables of that form in models/.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from common import ROOT

STATE, ALL_INDUSTRIES = "State", "10"


def industries(generator: np.random.Generator, sectors: int, branching: tuple[float, ...]) -> list[str]:
    """The finest codes. Each level adds a digit, and `branching` is the mean number of codes under one above."""
    codes = [str(11 + sector) for sector in range(sectors)]
    for mean in branching:
        codes = [f"{code}{digit + 1}" for code in codes for digit in range(min(1 + generator.poisson(mean - 1), 9))]
    return codes


def census(
    areas: int = 15,
    sectors: int = 19,
    branching: tuple[float, ...] = (4.5, 3.2, 2.1, 1.5),
    density: float = -0.9,
    seed: int = 0,
) -> pd.DataFrame:
    """Columns area, industry, firms, jobs (empty where suppressed) and truth.

    `density` is the log of a typical cell's number of firms. The defaults give a table the size of a small state's.
    """
    generator = np.random.default_rng(seed)
    codes = pd.Series(industries(generator, sectors, branching))
    lengths = range(2, 3 + len(branching))

    def effects(spread: float) -> np.ndarray:
        nodes = (pd.factorize(codes.str[:length])[0] for length in lengths)
        return sum(generator.normal(0, spread, node.max() + 1)[node] for node in nodes) / np.sqrt(len(lengths))

    plenty, firm_size = effects(1.7) + density, effects(0.9) + 1.6
    finest = []
    for area in range(areas):
        firms = generator.poisson(np.exp(plenty + generator.normal(0, 0.7) + effects(0.4)))
        typical = np.repeat(firm_size + generator.normal(0, 0.15) + effects(0.3), firms)
        owner = np.repeat(np.arange(len(codes)), firms)
        each = np.round(np.exp(typical + generator.normal(0, 0.9, len(owner))))
        largest = np.zeros(len(codes))
        np.maximum.at(largest, owner, each)
        columns = {"firms": firms, "truth": np.bincount(owner, each, len(codes)).astype(int), "largest": largest}
        finest.append(pd.DataFrame({"area": f"A{area + 1:02}", "industry": codes, **columns})[firms > 0])

    cells = pd.concat(finest)
    cells = pd.concat([cells.assign(area=STATE), cells])
    levels = [cells.assign(industry=ALL_INDUSTRIES), *(cells.assign(industry=cells.industry.str[:n]) for n in lengths)]
    table = pd.concat(levels).groupby(["area", "industry"], as_index=False)
    table = table.agg(firms=("firms", "sum"), truth=("truth", "sum"), largest=("largest", "max"))
    sensitive = (table.firms < 3) | (table.largest > 0.8 * table.truth)
    table["jobs"] = table.truth.mask(_with_complements(table, sensitive)).astype("Int64")
    return table[["area", "industry", "firms", "jobs", "truth"]]


def _with_complements(table: pd.DataFrame, hidden: pd.Series) -> pd.Series:
    """Where a published total has one hidden part, hide its smallest other part too, or else the total."""
    parent = table.industry.str[:-1].where(table.industry.str.len() > 2, ALL_INDUSTRIES)
    place = pd.MultiIndex.from_frame(table[["area", "industry"]])
    above = [pd.MultiIndex.from_arrays(pair) for pair in ([table.area, parent], [[STATE] * len(table), table.industry])]
    sums = []
    for owners in map(place.get_indexer, above):
        parts = np.flatnonzero(owners != np.arange(len(table)))
        totals = np.unique(owners[parts])
        sums.append(pd.DataFrame({"row": np.append(parts, totals), "sum": np.append(owners[parts], totals)}))
    sums = [terms.iloc[np.argsort(table.truth.to_numpy()[terms.row], kind="stable")] for terms in sums]
    hidden, before = hidden.to_numpy().copy(), -1
    while before < (before := hidden.sum()):
        for terms in sums:
            alone = np.bincount(terms["sum"], hidden[terms.row])[terms["sum"]] == 1
            hidden[terms[alone & ~hidden[terms.row]].drop_duplicates("sum").row] = True
    return pd.Series(hidden)


def in_qcew_layout(table: pd.DataFrame, quarter: int) -> pd.DataFrame:
    """The agency prints 0 for a suppressed cell, and flags it. The county codes here belong to no real county."""
    is_state, depth = table.area == STATE, table.industry.str.len().where(table.industry != ALL_INDUSTRIES, -1)
    return pd.DataFrame(
        {
            "area_fips": ("508" + table.area.str[1:]).mask(is_state, "50000"),
            "own_code": 5,
            "industry_code": table.industry,
            "agglvl_code": np.where(is_state, 52, 72) + depth,
            "year": 2099,
            "qtr": quarter,
            "disclosure_code": np.where(table.jobs.isna(), "N", ""),
            "qtrly_estabs_count": table.firms,
            "month3_emplvl": table.jobs.fillna(0),
        }
    )


if __name__ == "__main__":
    small = census(areas=8, sectors=5, branching=(3.0, 2.5), density=1.3, seed=1)
    small.drop(columns="truth").to_csv(ROOT / "models" / "published.csv", index=False, na_rep="(D)")
    state = census(areas=5, sectors=3, branching=(2.0, 1.5, 1.5, 1.3), density=1.3, seed=2)
    in_qcew_layout(state, 1).to_csv(ROOT / "models" / "synthetic_state.csv", index=False)
