"""Tables as agencies publish them: Vermont's whole census of jobs, an immigration table, and a synthetic state."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from census import census
from common import REFERENCE, ROOT, measure_process, table, target
from joblib import Parallel, delayed
from scipy import sparse
from scipy.optimize import linprog

import emdsl

VERMONT, DHS = REFERENCE / "published" / "qcew_vermont.csv.gz", REFERENCE / "published" / "dhs_residents.xls"
SHIPPED = ROOT / "models" / "qcew.emm"
JOBS, ESTABLISHMENTS, STATE = "month3_emplvl", "qtrly_estabs_count", "50000"
MASKS, HIDDEN = 10, 0.15
SECTORS = {"31": "31-33", "32": "31-33", "33": "31-33", "44": "44-45", "45": "44-45", "48": "48-49", "49": "48-49"}

# One fit for all the quarters in the file, and the plainest equation.
POOLED = """var month3_emplvl, qtrly_estabs_count
factor area_fips, industry_code
key area_fips, industry_code, qtr
keep own_code == 5 and agglvl_code not in (52, 53, 72, 73)
missing month3_emplvl where disclosure_code == "N"
method em

log1p(month3_emplvl) ~ log1p(qtrly_estabs_count) + (1 | industry_code) + (1 | area_fips)
    where qtrly_estabs_count > 0
weights qtrly_estabs_count

total month3_emplvl over area_fips = "50000"
total month3_emplvl over industry_code = "10" by prefix
month3_emplvl >= 0
integer month3_emplvl
"""
REGIONS = ("Africa", "Asia", "Europe", "North America", "Oceania", "South America")
RESIDENTS = """var Total .. Unknown
key column_1
method em
twoway log1p(Alabama .. Unknown)
Total = sum(Alabama .. Unknown)
total Total .. Unknown over column_1 = "Total" where column_1 not in ({0})
total Total .. Unknown over column_1 = "Total" {2} where column_1 in ({0}{1})
Total .. Unknown >= 0
integer Total .. Unknown
"""


def command(*arguments: object) -> tuple[float, float, float]:
    """The wall seconds, CPU seconds and peak gigabytes of one run of `emdsl` on one core."""
    seconds, processor, peak = measure_process([sys.executable, "-m", "emdsl", *arguments, "--jobs", 1])
    return seconds, processor, peak / 1024


def as_text(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def private(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[(frame.own_code == "5") & ~frame.agglvl_code.isin(["52", "53", "72", "73"])]


def membership(rows: pd.DataFrame) -> list[np.ndarray]:
    """For each of the twelve kinds of row, the one that each county's six-digit row counts towards. Not by emdsl."""
    finest, place = (
        rows[rows.agglvl_code == "78"],
        pd.MultiIndex.from_frame(rows[["qtr", "area_fips", "industry_code"]]),
    )
    code = finest.industry_code
    codes = [["10"] * len(code), code.str[:2].replace(SECTORS), *(code.str[:length] for length in range(3, 7))]
    areas = (finest.area_fips, [STATE] * len(code))
    found = [place.get_indexer(pd.MultiIndex.from_arrays([finest.qtr, area, code])) for area in areas for code in codes]
    assert min(map(np.min, found)) >= 0
    return found


def sums_matrix(rows: pd.DataFrame) -> sparse.csr_array:
    """(rows, finest rows)."""
    owners = np.array(membership(rows))
    columns = np.tile(np.arange(owners.shape[1]), len(owners))
    return sparse.csr_array((np.ones(owners.size), (owners.ravel(), columns)), shape=(len(rows), owners.shape[1]))


def faults(given: pd.DataFrame, written: pd.DataFrame) -> int:
    """Cells that changed though published, fills that are not whole numbers, and rows that their parts miss."""
    may_change = given.index.isin(private(given).query("disclosure_code == 'N'").index)
    changed = (given != written).assign(**{JOBS: (given[JOBS] != written[JOBS]) & ~may_change})
    rows = private(written)
    if not (whole := rows[JOBS].str.fullmatch("[0-9]+")).all():
        return int((~whole).sum())
    jobs = rows[JOBS].astype(int).to_numpy()
    return int(changed.to_numpy().sum() + (sums_matrix(rows) @ jobs[rows.agglvl_code == "78"] != jobs).sum())


def whole_files(folder: Path) -> None:
    year, model, quarter, out = as_text(VERMONT), folder / "pooled.emm", folder / "quarter.csv", folder / "out.csv"
    model.write_text(POOLED)
    year[year.qtr == "1"].to_csv(quarter, index=False)
    runs, wrong = {}, 0
    for name, data in (("one quarter", quarter), ("the year", VERMONT)):
        runs[name] = command("solve", model, data, "-o", out)
        wrong += faults(as_text(data), as_text(out))
    runs["one quarter, --ranges"] = command("solve", model, quarter, "--ranges", "--cells", out)
    wrong_ranges = range_faults(as_text(quarter), pd.read_csv(out))
    runs["one quarter, five draws"] = command("draw", model, quarter, "-m", 5, "-o", out)
    drawn = as_text(out)
    for _, draw in drawn[drawn[".imp"] != "0"].groupby(".imp"):
        wrong += faults(as_text(quarter), draw[year.columns].reset_index(drop=True))
    table(
        ["Vermont", "seconds", "CPU seconds", "GB"], [[name, *(f"{x:.2f}" for x in run)] for name, run in runs.items()]
    )
    for (name, run), most in zip(runs.items(), (15, 90, 120, 60), strict=True):
        target(f"{name}: seconds", run[0], most=most)
    target("peak gigabytes", max(run[2] for run in runs.values()), most=2)
    target("broken totals and changed cells in the written files", wrong, most=0)
    target("ends of 25 cells' ranges that differ from a linear programme's", wrong_ranges, most=0)


def range_faults(given: pd.DataFrame, cells: pd.DataFrame) -> int:
    rows = private(given)
    matrix, published = sums_matrix(rows), (rows.disclosure_code != "N").to_numpy()
    wrong, totals = 0, rows[JOBS].astype(float)[published]
    for cell in cells.sample(25, random_state=0).itertuples():
        cost = matrix[[rows.index.get_loc(cell.row - 1)]].toarray()[0]
        for sign, end in ((1, cell.least), (-1, cell.greatest)):
            wrong += abs(sign * linprog(sign * cost, A_eq=matrix[published], b_eq=totals).fun - end) > 1e-6
    return wrong


def raked(rows: pd.DataFrame) -> np.ndarray:
    """(finest rows,): establishments, fitted in turn to what each published total leaves for its suppressed cells."""
    jobs = rows[JOBS].astype(float).mask(rows.disclosure_code == "N").to_numpy()
    finest = (rows.agglvl_code == "78").to_numpy()
    values, hidden = np.nan_to_num(jobs[finest]), np.isnan(jobs[finest])
    left = jobs - sums_matrix(rows) @ values
    cells, margins = rows[ESTABLISHMENTS].astype(float).to_numpy()[finest][hidden], []
    for owners in membership(rows):
        at = np.flatnonzero(~np.isnan(left[owners[hidden]]))
        totals, groups = np.unique(owners[hidden][at], return_inverse=True)
        margins.append((at, groups, left[totals]))
    for _ in range(3000):
        for at, groups, wanted in margins:
            cells[at] *= (wanted / np.maximum(np.bincount(groups, cells[at]), 1e-300))[groups]
    values[hidden] = cells
    return values


def one_mask(year: pd.DataFrame, seed: int) -> dict[str, float]:
    """Hide what is published below some (county, three-digit industry) pairs, the same in every quarter."""
    level, pair = year.agglvl_code.astype(int), year.area_fips + " " + year.industry_code.str[:3]
    pairs = np.unique(pair[level == 75])
    chosen = np.random.default_rng(seed).choice(pairs, round(HIDDEN * len(pairs)), replace=False)
    hidden = (level > 75) & pair.isin(chosen) & (year.disclosure_code == "")
    given = year.assign(**{JOBS: year[JOBS].mask(hidden, "0")}, disclosure_code=year.disclosure_code.mask(hidden, "N"))
    scored = year.index[hidden & (level == 78)]
    truth, cells = year[JOBS].astype(float)[scored], emdsl.solve(SHIPPED, given, jobs=1).cells
    cells = cells.set_index(cells.row - 1).loc[scored]
    baseline = pd.Series(raked(given), year.index[level == 78])[scored]
    return {
        "emdsl": (cells.value - truth).abs().sum() / truth.sum(),
        "raking": (baseline - truth).abs().sum() / truth.sum(),
        "coverage": truth.between(cells.lower, cells.upper).mean(),
    }


def accuracy() -> None:
    year = private(as_text(VERMONT)).reset_index(drop=True)
    scores = pd.DataFrame(Parallel(-1)(delayed(one_mask)(year, seed) for seed in range(MASKS)))
    table(["mask", *scores], [[seed, *(f"{x:.3f}" for x in row)] for seed, row in scores.iterrows()])
    print(f"mean error: {scores.emdsl.mean():.4f}, and raking's {scores.raking.mean():.4f}")
    target("error relative to raking", scores.emdsl.mean() / scores.raking.mean(), most=0.85)
    target("coverage of 95% intervals", scores.coverage.mean(), least=0.92, most=0.97)


def residents() -> None:
    regions = ", ".join(f'"{name}"' for name in REGIONS)
    filled = emdsl.solve(RESIDENTS.format(regions, ', "Unknown"', ""), DHS, costs=False).data.to_pandas()
    filled = filled.set_index("column_1").astype(float)
    by_country, by_region = filled.drop(["Total", *REGIONS]).sum(), filled.loc[[*REGIONS, "Unknown"]].sum()
    wrong = (filled.Total != filled.drop(columns="Total").sum(axis=1)).sum() + (filled < 0).sum().sum()
    wrong += (by_country != filled.loc["Total"]).sum() + (by_region != filled.loc["Total"]).sum()
    target("residents: broken totals and negative cells", wrong, most=0)
    try:  # the regions alone leave out those of unknown origin
        emdsl.check(RESIDENTS.format(regions, "", ""), DHS)
    except emdsl.ConflictError as error:
        print(error)
    within = emdsl.solve(RESIDENTS.format(regions, "", "within 1400"), DHS, costs=False)
    skipped = emdsl.solve(RESIDENTS.format(regions, "", ""), DHS, costs=False, on_conflict="skip")
    print(f"cells filled with `within`: {within.cell_count:,}; with --on-conflict skip: {skipped.cell_count:,}")


def scaling(folder: Path) -> None:
    runs = []
    for areas in (15, 150):
        synthetic = census(areas)
        synthetic.to_csv(folder / "census.csv", index=False)
        options = ("--cells", folder / "cells.csv")
        runs.append(
            [
                areas,
                len(synthetic),
                *command("solve", SHIPPED.with_name("published.emm"), folder / "census.csv", *options),
            ]
        )
        cells = pd.read_csv(folder / "cells.csv").query("se > 0")
        truth = synthetic.truth.to_numpy()[cells.row - 1]
        runs[-1].append(((cells.lower <= truth) & (truth <= cells.upper)).mean())
    header = ["synthetic areas", "rows", "seconds", "CPU seconds", "GB", "coverage"]
    table(header, [[*run[:2], *(f"{x:.3f}" for x in run[2:])] for run in runs])
    target("ten times the areas: CPU time", runs[1][3] / runs[0][3], most=15)
    target("ten times the areas: memory", runs[1][4] / runs[0][4], most=15)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        scaling(Path(folder))
        if not (VERMONT.exists() and DHS.exists()):
            print(f"skipped: {VERMONT.parent} is absent")
            return
        whole_files(Path(folder))
    residents()
    accuracy()
