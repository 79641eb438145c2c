"""`total ... over` with the other statements, and the shipped model for the agency's files."""

import numpy as np
import pandas as pd
import pytest
from support import MODELS, codes, example, fit, nan
from totals.layouts import TOTALS, published, sums

HEAD = "var y, firms; factor area, code; " + TOTALS.format(within="")
EQUATION = "log1p(y) ~ log(firms) + (1 | code); weights firms; integer y"


@pytest.mark.parametrize(
    "lines",
    [
        "log(y) ~ log(firms) + area; weights firms; integer y",
        "method em; y ~ firms + (1 | code); weights firms; integer y",
        "method em; log1p(y) ~ log(firms) + (1 + log(firms) | code); weights firms; integer y",
        "method mixture; log1p(y) ~ log(firms); integer y",
    ],
)
def test_every_method_meets_every_total(lines):
    table = published(0, areas=6, hidden=0.4)
    result = fit(f"{HEAD}; {lines}", table, costs=False, jobs=1)
    assert not (sums(table) @ result.data.y).any() and result.cells.se.notna().all()


@pytest.mark.parametrize("statement, text", [("censored y", "20-99"), ('code "*" = "20-99"', "*")])
def test_cells_and_totals_published_as_a_range_stay_in_it(statement, text):
    table = published(1, areas=6)
    ranged = table.y.isna() & table.truth.between(20, 99)
    given = table.assign(y=table.y.astype("Int64").astype("string").mask(ranged, text))
    result = fit(f"{HEAD}; method em; {EQUATION}; {statement}", given, costs=False, ranges=True, jobs=1)
    cells = result.cells[ranged.to_numpy()[result.cells.row - 1]]
    assert result.parts[0].family == "em.nested" and len(cells) == ranged.sum() > 5
    assert (cells.least >= 20).all() and (cells.greatest <= 99).all() and cells.value.between(20, 99).all()
    assert not (sums(table) @ result.data.y.astype(float)).any()


def test_a_series_carries_what_one_year_publishes_to_the_years_that_do_not():
    first, generator, years = published(2, areas=4, hidden=0, totals_hidden=0), np.random.default_rng(0), []
    adding = np.linalg.lstsq(sums(first)[:, ~first.finest], -sums(first)[:, first.finest], rcond=None)[0].round()
    for year in range(4):
        finest = np.round(first.truth[first.finest] * generator.lognormal(0, 0.04, first.finest.sum()))
        truth = pd.concat([finest, pd.Series(adding @ finest, first.index[~first.finest])]).sort_index()
        years.append(first.assign(year=year, truth=truth, y=truth.mask(first.finest & (generator.random(45) < 0.6))))
    table = pd.concat(years, ignore_index=True)
    model = f"{HEAD}; method em; {EQUATION}".replace("key area, code", "key area, code, year")
    alone, linked = (fit(model + more, table, costs=False, jobs=1).data for more in ("", "; series year by area, code"))
    assert not any((sums(first) @ rows.y).any() for _, rows in linked.groupby("year"))
    assert (linked.y - table.truth).abs().sum() < 0.6 * (alone.y - table.truth).abs().sum()


def test_a_wide_table_has_totals_down_and_across():
    table = {"place": ["All", *"uvwx"], "Total": [100, 30, nan, 25, nan], "a": [40, nan, nan, 9, 8]}
    table |= {"b": [35, nan, nan, 9, 6], "c": [25, 7, 6, 7, nan]}
    lines = 'twoway log(a .. c); Total = sum(a .. c); total Total .. c over place = "All"; integer Total .. c'
    filled = fit(f"var Total .. c; method em; {lines}", table, costs=False).data.set_index("place")
    assert (filled.Total == filled[["a", "b", "c"]].sum(axis=1)).all()
    assert (filled.loc["All"] == filled.drop("All").sum()).all()


def test_a_conflict_can_be_skipped_or_allowed_for():
    table = published(3, areas=4, hidden=0.5, totals_hidden=0)
    table.loc[table.eval("area == 'a1' and code == '1'"), "y"] += 3
    model = f"{HEAD}; method em; {EQUATION}"
    skipped = fit(model, table, costs=False, on_conflict="skip")
    assert "conflict_skipped" in codes(skipped) and skipped.cell_count
    allowed = fit(model.replace(TOTALS.format(within=""), TOTALS.format(within=" within 3")), table, costs=False)
    assert np.abs(sums(table) @ allowed.data.y).max() <= 3


def test_the_model_for_qcew_files_takes_the_state_as_a_parameter():
    table = pd.read_csv(MODELS / "synthetic_state.csv", dtype={"area_fips": str})
    table["area_fips"] = "06" + table.area_fips.str[2:]
    result = fit((MODELS / "qcew.emm").read_text(), table, params={"state": "06000"}, costs=False)
    assert result.data.month3_emplvl.tolist() == example("qcew", costs=False).data["month3_emplvl"].to_list()
    assert result.cell_count == (table.disclosure_code == "N").sum() > 0
