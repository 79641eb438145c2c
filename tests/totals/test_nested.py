"""The family `em.nested`. Its draws are compared with its means in the common suite."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from support import fit, nan
from totals.layouts import TOTALS, published, sums

import emdsl
from emdsl.commands.inputs import as_data, as_model
from emdsl.compile.bind import bind
from emdsl.conditioning import propagation

HEAD = "var y, firms; factor area, code; method em; " + TOTALS.format(within="")
MODEL = f"{HEAD}; log(y) ~ log(firms) + (1 | code); weights firms"


def solved(table, model=MODEL, **options):
    result = fit(model, table, costs=False, jobs=1, **options)
    assert {part.family for part in result.parts if part.regressions} == {"em.nested"}
    return result


def variances(result):
    return {record["group"]: record["members"][0] for record in result.to_dict()["parts"][0]["variances"]}


def test_a_row_gets_the_effect_of_each_ancestor():
    table = {"area": list("aaaaaab"), "code": ["0", "1", "11", "12", "2", "111", "2"], "y": [9, 5, 2, nan, 4, 2, 1]}
    model = 'var y\nfactor area, code\nkey area, code\nmethod em\ntotal y over code = "0" by prefix\n'
    system = bind(as_data(as_model(f"{model}y ~ (1 | code) + (1 | area:code)\n"), pd.DataFrame(table)))[0]
    found = {
        effect.group: [effect.levels[row.indices[0]] if row.nnz else "" for row in effect.incidence][3:]
        for effect in system.equations[0].random_effects
    }
    assert found["code (depth 1)"] == ["1", "2", "1", "2"]
    assert found["code (depth 2)"] == ["12", "", "11", ""]
    assert found["code (depth 3)"] == ["", "", "111", ""]
    assert found["area:code (depth 1)"] == ["a:1", "a:2", "a:1", "b:2"]


def test_with_no_finest_cell_missing_the_variances_are_those_of_dense_restricted_likelihood():
    table = published(0, areas=6, sectors=8, industries=4, hidden=0)
    found, rows = variances(solved(table)), table[table.finest]
    design, z = np.column_stack([np.ones(len(rows)), np.log(rows.firms)]), np.log(rows.y.to_numpy())
    shared = [np.equal.outer(*[codes.to_numpy(str)] * 2) for codes in (rows.code.str[0], rows.code)]

    def deviance(at):
        covariance = np.tensordot(np.exp(2 * at[:2]), shared, 1) + np.diag(np.exp(2 * at[2]) / rows.firms ** at[3])
        weighted = np.linalg.solve(covariance, np.column_stack([design, z]))
        products = np.column_stack([design, z]).T @ weighted
        residual = 1 / np.linalg.inv(products)[2, 2]
        return np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(products[:2, :2])[1] + residual

    ours = [*np.log([own["sd"] for own in found.values()]), found["(errors)"]["weight_power"]]
    assert deviance(np.array(ours)) < minimize(deviance, ours, tol=1e-3).fun + 0.2  # the weak priors' price


def test_totals_alone_reveal_the_variances_and_intervals_cover():
    table = published(3, areas=30, sectors=9, industries=3, hidden=0.9, totals_hidden=0.1)
    # Only large cells are published, as in a real table, so that they say little of how the variance falls.
    table["y"] = table.y.mask(table.finest & (table.firms < 12))
    result = solved(table)
    errors, cells = variances(result)["(errors)"], result.cells[result.cells.se > 0]
    assert errors["sd"] == pytest.approx(0.7, rel=0.3) and errors["weight_power"] == pytest.approx(0.5, abs=0.3)
    truth = table.truth.to_numpy()[cells.row - 1]
    assert 0.92 < ((cells.lower <= truth) & (truth <= cells.upper)).mean() < 0.98
    np.testing.assert_allclose(sums(table) @ result.data.y, 0, atol=1e-6)


@pytest.mark.parametrize("within", ["", " within 2"])
def test_elimination_by_fronts_gives_what_the_exact_factor_gives(within, use_fronts):
    table, model = (
        published(4, areas=5, sectors=3),
        MODEL.replace(TOTALS.format(within=""), TOTALS.format(within=within)),
    )
    exact = solved(table, model).cells
    use_fronts()
    fronts = solved(table, model).cells
    for name in ("value", "se"):
        assert (np.abs(fronts[name] - exact[name]) <= 0.05 * exact.se + 1e-9).all()


def test_the_unit_of_a_logged_column_does_not_matter():
    table = published(5, areas=4)
    small, large = (solved(table.assign(y=table.y * unit)).cells[["value", "se"]] / unit for unit in (1, 1e7))
    np.testing.assert_allclose(large, small, rtol=1e-4, atol=1e-6)


def test_each_split_by_group_is_a_table_of_its_own():
    tables = [published(seed, areas=4).assign(year=seed) for seed in (6, 7)]
    together = solved(pd.concat(tables, ignore_index=True), f"{MODEL}; split by year").data.y
    np.testing.assert_allclose(together, pd.concat([solved(table).data.y for table in tables]), rtol=1e-6)


def test_a_saved_fit_lends_its_effects_to_another_table(tmp_path):
    table = published(8, areas=12, sectors=3, spread=0.1, hidden=0.3)
    solved(table).save(tmp_path / "fit.json")
    new = table[table.area.isin(["a0", "T"])].copy()
    new[["firms", "truth"]] = np.tile(new.loc[new.area == "a0", ["firms", "truth"]], (2, 1))
    new["y"] = new.truth.where(new.code == "0")
    filled = emdsl.apply(tmp_path / "fit.json", new).data
    np.testing.assert_allclose(sums(filled) @ filled.y, 0, atol=1e-6)
    np.testing.assert_allclose(filled.y, new.truth, rtol=0.2)


def test_a_bound_on_a_missing_total_holds_in_every_draw():
    table = published(9, areas=4, totals_hidden=0.6)
    cell = solved(table).cells.query("se > 0 and not @table.finest.values[row - 1]").iloc[0]
    model = f"{MODEL}; y[{cell.row}] <= {cell.value}\n".replace("; ", "\n")
    drawn = [own.y[cell.row - 1] for own in emdsl.draw(model, table, 6, steps=5, jobs=1)]
    assert max(drawn) <= cell.value + 1e-9 and len(set(drawn)) == 6


def test_a_missing_total_of_rounded_parts_is_their_sum_with_the_error_of_the_rounding():
    table = published(10, areas=4, totals_hidden=0, hidden=0)
    table.loc[table.eval("area == 'T' and code == '0'") | table.eval("area == 'a1' and code == '11'"), "y"] = nan
    cells = solved(table, MODEL.replace(TOTALS.format(within=""), TOTALS.format(within=" within 3"))).cells
    assert (cells.value[0], cells.se[0]) == pytest.approx((table.truth[0], 6 / np.sqrt(12)), rel=1e-3)


def test_validate_hides_only_the_finest_cells_and_compares_with_no_totals():
    table = published(11, areas=8, hidden=0.4)
    found = emdsl.validate(MODEL.replace("; ", "\n") + "\n", table, hide=0.5, rounds=1, jobs=1).to_dict()["scores"]
    assert found[0]["rmse"] < found[1]["rmse"] < found[2]["rmse"]
    assert 0 < found[0]["cells"] <= 0.7 * table.y[table.finest].count()


def test_a_large_problem_recovers_from_a_start_that_meets_no_total(use_fronts, monkeypatch):
    table = published(12, areas=8, sectors=3, spread=2.5, totals_hidden=0.5).query("truth > 0").reset_index(drop=True)
    expected = solved(table).cells
    use_fronts()
    monkeypatch.setattr(propagation, "rake", lambda *arguments: None)
    assert (np.abs(solved(table).cells.value - expected.value) <= 0.2 * expected.se + 1e-9).all()
