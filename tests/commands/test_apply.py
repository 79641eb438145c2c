import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import MODELS, codes, example, fit, joint_model, message, nan, shipped
from synthetic import correlated, with_holes

import emdsl

NUMBERS = ["value", "se", "lower", "upper"]


def table(seed=0, rows=90):
    frame = np.exp(correlated(rows, 3, seed) / 4) * [1e9, 1, 1e-3]
    return with_holes(frame, 0.15, seed).assign(
        g=list("abc") * (rows // 3), z=frame.x1 * 2 + np.arange(rows) % 2, w=1.0 + np.arange(rows) % 4
    )


@pytest.mark.parametrize(
    "text",
    [
        "var x0, z; factor g; x0 ~ z * g",
        "var x0, x2, z; weights w; log(x0) ~ log(z); x2 ~ z; split by g",
        "var x0, z; x0 ~ z; method em",
        "var x0, x1, x2, z; factor g; x0, x1, x2 ~ z + g; method em; weights w",
        "var x0, x1, x2; log(x0), x1 ~ 1; x2 ~ x1; method em; x1 <= 1.2",
        "var x0, x1, z; x0 ~ x1 + z; method em",
    ],
)
def test_a_saved_fit_gives_its_own_table_the_same_cells_and_errors(text, tmp_path):
    result = fit(text, table())
    result.save(tmp_path / "fit.json")
    np.testing.assert_allclose(
        emdsl.apply(tmp_path / "fit.json", table()).cells[NUMBERS], result.cells[NUMBERS], rtol=1e-6
    )


@pytest.mark.parametrize("name", ["fitness", "hald_bounded", "fitness_single"])
def test_equation_9_gives_its_own_table_the_same_cells(name):
    result = example(name)
    np.testing.assert_allclose(
        emdsl.apply(result, shipped(name.split("_")[0])).cells.value, result.cells["value"], atol=1e-5
    )


def test_new_rows_get_the_conditional_mean_of_the_fitted_normal():
    frame = with_holes(correlated(200, 3, 0), 0.1, 0)
    result = fit(joint_model(frame), frame)
    mean, covariance = pd.Series(result.means).to_numpy(), pd.DataFrame(result.covariances).to_numpy()
    found = emdsl.apply(result, pd.DataFrame({"x0": [nan, nan], "x1": [nan, nan], "x2": [2.0, nan]})).data
    np.testing.assert_allclose(found, [mean + covariance[2] / covariance[2, 2] * (2 - mean[2]), mean], atol=1e-7)


def test_an_identity_found_in_the_data_holds_on_new_rows():
    frame = with_holes((1e6 * correlated(60, 2, 0)).assign(t=lambda own: own.x0 + own.x1), 0.1, 0)
    row = emdsl.apply(fit(joint_model(frame), frame), {"x0": [nan], "x1": [nan], "t": [5e5]}).data.row(0)
    assert row[0] + row[1] == pytest.approx(5e5)


def test_bounds_and_row_rules_hold_and_totals_only_on_request():
    result, new = example("firms"), shipped("firms").head(30).assign(sales=nan, staff=-60)
    found = emdsl.apply(result, new.drop(columns="region_wages"))
    assert found.data.sales.min() >= 0 and found.cells["flags"].str.contains("at_bound").any()
    np.testing.assert_allclose(found.data.wages + found.data.materials, new.costs)
    assert "line 12" in message(found, "totals_skipped")
    whole = emdsl.apply(result, shipped("firms"), totals=True)
    np.testing.assert_allclose(whole.cells.value, result.cells["value"], rtol=1e-7)
    assert not whole.warnings


@pytest.mark.parametrize("text", ["var x0, z; factor g; x0 ~ z + g", "var x0, x1; factor g; x0, x1 ~ g; method em"])
def test_fewer_levels_are_fine_and_an_unseen_one_is_named(text):
    result, frame = fit(text, table()), table()
    np.testing.assert_allclose(emdsl.apply(result, frame[frame.g == "c"]).data.x0, result.data.x0[frame.g == "c"])
    with pytest.raises(emdsl.DataError, match=r"row 2: the fit never saw the level g\[new\]"):
        emdsl.apply(result, frame.head(2).assign(g=["a", "new"], x0=nan))


def test_a_level_that_the_fit_could_not_estimate_stays_undetermined():
    result = fit("var y; factor g; y ~ g", {"g": list("aaab"), "y": [1, 2, 4, nan]})
    found = emdsl.apply(result, pd.DataFrame({"g": list("ab"), "y": [nan, nan]}))
    assert found.cells.se.isna().tolist() == [False, True] and codes(found) == ["not_unique"]


@pytest.mark.parametrize(
    ("text", "change", "said"),
    [
        ("var x0; split by g; x0 ~ 1", {"g": "d"}, "never saw the group g d"),
        ("var x0, z; x0 ~ z; method em", {"z": nan}, "`z` was complete when the fit was saved"),
        ("var x0, x1; twoway x0, x1", {}, "`twoway`"),
    ],
)
def test_what_a_fit_cannot_do_is_said(text, change, said):
    with pytest.raises(emdsl.EmdslError, match=said):
        emdsl.apply(fit(text, table()), table().assign(**change))


@pytest.mark.parametrize("name", ["delivery", "firms"])
def test_version_1_files_still_open(name):
    found = emdsl.apply(Path(__file__).with_name("fits") / f"{name}-v1.json", MODELS / f"{name}.csv", totals=True)
    np.testing.assert_allclose(found.cells["value"], example(name).cells["value"], rtol=1e-6)


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda text: text[:200], "not JSON"),
        (lambda text: "[1]", "not a saved fit"),
        (lambda text: json.dumps(json.loads(text) | {"version": 3}), "version 3.*upgrade"),
        (lambda text: text.replace('"df"', '"x"'), "lacks 'df'"),
        (lambda text: text.replace('"cases": 1.', '"cases": NaN, "x": 1.'), "damaged"),
    ],
)
def test_a_damaged_fit_is_refused(damage, said, tmp_path):
    (tmp_path / "fit.json").write_text(damage((Path(__file__).with_name("fits") / "delivery-v1.json").read_text()))
    with pytest.raises(emdsl.DataError, match=said):
        emdsl.apply(tmp_path / "fit.json", MODELS / "delivery.csv")
