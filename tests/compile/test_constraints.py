import numpy as np
import pandas as pd
import pytest
from support import codes, fit, message, nan, regression_data

import emdsl

BACKENDS = ["auto", "ipopt", "direct"]


def parts(last, rows=12, seed=0):
    """Complete rows of a, b and c, then the rows given."""
    table = np.random.default_rng(seed).integers(5, 30, (rows, 3)).astype(float)
    return pd.DataFrame(np.vstack([table, last]), columns=list("abc"))


MEANS = "var a, b, c; a ~ 1; b ~ 1; c ~ 1"


@pytest.mark.parametrize("backend", BACKENDS)
def test_counts_add_up_to_a_row_total(backend):
    frame = parts([[nan, nan, 7], [nan, 4, 9]])
    frame["total"] = [*frame[:12].sum(axis=1), 50, 20]
    result = fit(f"{MEANS}; a + b + c = total; integer a, b", frame, backend=backend)
    a, b = (frame.a.sum() + 7) / 13, frame.b.mean()  # each mean has 13 known values, so the two move alike
    assert result.data.iloc[12:, :3].to_numpy().tolist() == [
        [round((43 + a - b) / 2), round((43 - a + b) / 2), 7],
        [7, 4, 9],
    ]
    assert result.cells["flags"].str.contains("deduced").tolist() == [False, True, False]


@pytest.mark.parametrize("method", ["ancova", "em"])
def test_three_shares_all_missing_in_one_row(method):
    frame = parts([[nan] * 3])
    frame = frame.div(frame.sum(axis=1), axis=0)
    equations = MEANS if method == "ancova" else "var a, b, c; a, b, c ~ 1"
    result = fit(f"{equations}; a + b + c = 1; 0 <= a, b, c <= 1", frame, method=method)
    np.testing.assert_allclose(result.data.iloc[12], frame.mean(), atol=1e-9)
    assert (result.cells.se > 0).all() and not result.warnings


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_inequality_between_columns(backend):
    frame = parts([[nan, 40, 30], [nan, 1, 2], [nan, nan, 25]])
    frame.loc[:11, "a"] += 40
    result = fit(f"{MEANS}; a >= b + c", frame.assign(a=frame.a.mask(frame.a < frame.b + frame.c, 60)), backend=backend)
    assert result.data.a[12] == 70
    assert result.data.a[13] == result.data.a[14] == pytest.approx(result.data.a.mean())
    assert result.constraints.binding.tolist() == [1]


def test_a_detection_limit_in_another_column():
    frame = {"y": [5, 6, 7, nan, nan, nan], "limit": [nan, nan, nan, 2, nan, 9]}
    result = fit("var y; y ~ 1; 0 <= y <= limit", frame)
    assert result.cells.value.tolist() == pytest.approx([2, 5, 5])
    assert result.cells["flags"][0].startswith("at_bound")
    assert 0 <= result.cells.lower[0] < result.cells.upper[0] == 2


def test_complete_rows_that_break_a_rule_are_a_warning():
    frame = {"id": list("pqrs"), "a": [1, 5, 2, nan], "b": [2, 2, 2, 1], "t": [3, 6, 4, 9]}
    result = fit("label id; var a, b; a ~ 1; a + b = t", frame)
    assert "in 1 row: row 2 (id q) (7 against 6)" in message(result, "observed_violation")
    assert result.data.a.tolist() == [1, 5, 2, 8]


def test_a_complete_group_that_misses_its_total_is_a_warning():
    frame = {"g": list("aabbb"), "y": [1, 2, 3, nan, nan], "t": [4, 4, 13, 13, 13]}
    result = fit("var y; y ~ 1; sum(y) = t by g", frame)
    assert "g a (3 against 4)" in message(result, "observed_violation")
    assert result.cells.value.tolist() == pytest.approx([5, 5])
    with pytest.raises(emdsl.StrictError, match="observed_violation"):
        fit("var y; y ~ 1; sum(y) = t by g", frame, strict=True)


def test_a_row_with_every_var_missing_keeps_its_place_and_counts(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n1,2\n,\n3,5\n4,4\n2,\n")
    result = emdsl.solve("var a, b\na ~ 1\nb ~ 1\nsum(a) = 20\nsum(b) = 21\n", tmp_path / "t.csv")
    assert result.data.to_numpy() == pytest.approx(np.array([[1, 2], [10, 5], [3, 5], [4, 4], [2, 5]]))


@pytest.mark.parametrize(
    ("text", "change", "said"),
    [
        ("y ~ 1; sum(y) = t by g", {"t": [5, 5, 9, 8]}, r"`t` varies within g b: it is 9 in row 3 but 8 in row 4"),
        ("log(y) ~ 1", {"y": [1, 0, 2, nan]}, r"(?s)row 2: y is 0, so log\(y\) has no value.*log1p\(y\).*`where`"),
        ("factor g; y ~ g", {"g": ["a", None, "b", "b"]}, r"row 2: `g` is missing, and a factor must be complete"),
        ("y ~ 1 where t > 0", {"t": [1, 1, nan, 1]}, r"row 3: `t` is missing, and a column in `where`"),
        ("y ~ 1; sum(y) = 5 by g", {"g": ["a", None, "b", "b"]}, r"row 2: `g` is missing, and a `by` column"),
        ('y ~ 1 where g == "a"', {}, r"`y` has 1 missing cell that no equation or constraint reaches: row 4"),
        ("weights t; y ~ 1", {"t": [1, 0, 1, 1]}, r"row 2: the weight `t` is 0"),
        ("y ~ 1; y[9] >= 0", {}, r"there is no row 9"),
        ("y ~ 1; start y[1] = 3", {}, r"y\[1\] is observed"),
        ("y ~ 1; y <= tt", {}, r"(?s)no column `tt`.*did you mean t"),
        ("y ~ 1", {"y": ["1", "two", "3", ""]}, r'Row 2, column "y".*"two"'),
        ("y ~ 1; y / t <= 3", {"t": [1, 1, 1, 0]}, r"row 4: this constraint has no value"),
    ],
)
def test_faults_in_the_data_name_their_place(text, change, said):
    with pytest.raises(emdsl.EmdslError, match=said) as raised:
        fit(f"var y; {text}", {"y": [1, 2, 3, nan], "g": list("aabb"), "t": [5, 5, 9, 9]} | change)
    assert raised.value.exit_status == 2


LEVELS = {"g": list("aaabbbcc"), "y": [1, 2, nan, 4, 6, nan, nan, nan]}


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_level_only_in_missing_rows_is_undetermined(backend):
    result = fit("var y; factor g; y ~ g", LEVELS, backend=backend)
    assert result.cells.value[:2].tolist() == pytest.approx([1.5, 5])
    assert (
        result.cells["flags"].str.contains("undetermined").tolist() == result.cells.se.isna().tolist() == [0, 0, 1, 1]
    )
    assert "y[7] and y[8]" in message(result, "not_unique")


def test_a_total_fixes_such_a_level():
    result = fit('var y; factor g; y ~ g; sum(y) = 30 where g == "c"', LEVELS)
    assert result.cells.value.tolist() == pytest.approx([1.5, 5, 15, 15]) and not result.warnings
    assert result.cells.se[3] == pytest.approx(np.sqrt(2.5 / 2 / 2))


def test_a_deduced_cell_needs_no_equation():
    result = fit("var a, b, c; a + b + c = 1", {"a": [0.3, 0.2], "b": [0.6, nan], "c": [nan, 0.5]})
    assert result.cells[["value", "se", "flags"]].to_numpy().tolist() == [[0.3, 0, "deduced"], [0.1, 0, "deduced"]]


def test_crossing_totals_deduce_what_no_single_total_does():
    # Three rows of unknowns in a ring: no total has a lone missing cell, yet together they fix all three.
    frame = {"y": [nan, nan, nan], "p": [1, 1, 0], "q": [0, 1, 1], "r": [1, 0, 1]}
    result = fit("var y; sum(p * y) = 3; sum(q * y) = 5; sum(r * y) = 4; sum(y) = 6", frame)
    assert result.cells.value.tolist() == [1, 2, 3] and set(result.cells["flags"]) == {"deduced"}


def test_bounds_that_leave_no_room_deduce_their_cells():
    result = fit("var y; y ~ 1; y >= 0; sum(y) = 7", {"y": [3, 4, nan, nan]})
    assert result.cells[["value", "flags"]].to_numpy().tolist() == [[0, "deduced"]] * 2


def test_a_cell_fixed_at_zero_leaves_a_log_equation():
    result = fit('var y; log(y) ~ 1; sum(y) = 3 where g == "a"', {"y": [3, nan, 12, nan], "g": list("aabb")})
    assert result.cells.value.tolist() == pytest.approx([0, 6]) and codes(result) == ["outside_domain"]


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        ("sum(w * y) = 500", lambda d: (d.w * d.y).sum() - 500),
        ("mean(y) = 4", lambda d: d.y.mean() - 4),
        ("sum(y) = 200 within 5", lambda d: d.y.sum() - 195),
        ('sum(y where g == "n") >= 0.9 * sum(y)', lambda d: d.y[d.g == "n"].sum() - 0.9 * d.y.sum()),
        ('sum(y) = 77 where w >= 2 and g in ("n", "e")', lambda d: d.y[(d.w >= 2) & (d.g == "n")].sum() - 77),
        ("y[1] + 2 * y[2] = y[3] - y[10]", lambda d: d.y[0] + 2 * d.y[1] - d.y[2] + d.y[9]),
        ("sum(missing y^2) = 400", lambda d: (d.y[:6] ** 2).sum() - 400),
        ("y[1] * y[2] = 30", lambda d: d.y[0] * d.y[1] - 30),
        ("exp((y[1] + y[2]) / 10) >= 9", lambda d: np.exp((d.y[0] + d.y[1]) / 10) - 9),
        ("sum(missing y) / sum(y) = 0.5", lambda d: d.y[:6].sum() / d.y.sum() - 0.5),
    ],
)
@pytest.mark.parametrize("method", ["ancova", "em"])
def test_general_constraints_bind_exactly(constraint, holds, method):
    frame = regression_data(0)[0].assign(w=np.arange(40) % 3 + 1, g=list("ns") * 20)
    frame.loc[[8, 20], "x1"] = nan if method == "em" else 0.0
    result = fit(
        f"var y, x1, x2; {'y, x1 ~' if method == 'em' else 'y ~ x1 +'} x2; {constraint}",
        frame,
        backend="auto",
        method=method,
    )
    assert holds(result.data) == pytest.approx(0, abs=1e-7)
    (line,) = result.constraint_records
    assert line["active"] and line["cost"] > 0 and line["violation"] < 1e-7


@pytest.mark.parametrize("backend", ["auto", "direct"])
def test_a_product_with_two_factors_missing(backend):
    frame = {"price": [2, 3, 4, nan, nan], "units": [10, 20, 15, nan, 5], "sales": [20, 60, 60, 100, 40]}
    result = fit(
        "var price, units, sales; log(price) ~ 1; log(units) ~ 1; sales = price * units", frame, backend=backend
    )
    # Each equation has its own variance, and takes that share of the gap.
    logs = np.log([[2, 3, 4, 8], [10, 20, 15, 5]])
    means, variances = logs.mean(axis=1), logs.var(axis=1)
    expected = np.exp(means + (np.log(100) - means.sum()) * variances / variances.sum())
    np.testing.assert_allclose(result.data.loc[3, ["price", "units"]], expected, rtol=1e-7)
    assert result.data.price[4] == 8


def test_whole_numbers_under_a_product_leave_the_other_factor_to_adjust():
    frame = {"price": [2, 3, 4, nan], "units": [10, 20, 15, nan], "sales": [20, 60, 60, 100]}
    row = fit(
        "var price, units, sales; log(price) ~ 1; log(units) ~ 1; sales = price * units; integer units", frame
    ).data.loc[3]
    assert row.units == 22 and row.price == pytest.approx(100 / 22, rel=1e-10)


def test_missing_codes_and_flags():
    frame = {"y": ["1", "(D)", "-999", "0", "5"], "flag": ["", "", "", "N", ""]}
    result = fit('var y; missing "-999", "(D)"; missing y where flag == "N"; y ~ 1', frame)
    assert result.cells.row.tolist() == [2, 3, 4] and result.cells.value.tolist() == pytest.approx([3] * 3)


def test_an_empty_total_means_no_total_there():
    frame = {"y": [2, nan, 4, nan], "g": list("aabb"), "t": [nan, nan, nan, 13]}
    assert fit("var y; y ~ 1; sum(y) = t by g", frame).cells.value.tolist() == pytest.approx([5, 9])


def test_a_cost_is_the_rise_in_the_sum_of_squares():
    frame, model = regression_data(3)[0], "var y, x1, x2; y ~ x1 + x2"
    lines = ["sum(missing y) = 40", "y[1] <= -3", "y >= -1000"]
    result = fit("; ".join([model, *lines]), frame)
    without = [fit("; ".join([model, *(other for other in lines if other != line)]), frame).rss for line in lines]
    assert result.constraints.active.tolist() == [True, True, False]
    assert result.constraints.cost.tolist() == pytest.approx([result.rss - rss for rss in without], abs=1e-8)
    assert fit("; ".join([model, *lines]), frame, costs=False).constraints.cost.isna().tolist() == [True, True, False]


def test_a_cell_that_another_cells_bound_holds_still_is_flagged():
    result = fit("var y; y ~ 1; sum(missing y) = 10; y[4] >= 8", {"y": [1, 5, 9, nan, nan]})
    assert result.cells[["value", "se", "flags"]].to_numpy().tolist() == [
        [8, 0, "at_bound"],
        [pytest.approx(2), 0, "at_bound"],
    ]
    assert result.cells.lower[1] < result.cells.upper[1] == pytest.approx(2)


@pytest.mark.parametrize("other", ["Côte d’Azur", "côte d'azur", "Côte  d'Azur"])
def test_levels_that_differ_only_in_spelling_are_a_warning(other):
    result = fit("var y; factor g; y ~ g", {"g": ["Côte d'Azur"] * 3 + [other] * 2, "y": [1, 2, nan, 3, 4]})
    assert other in message(result, "similar_levels")


@pytest.mark.parametrize("line", ['y >= 0 where g in ("north", "suoth")', 'sum(y where g != "suoth") <= 99'])
def test_a_text_that_its_column_never_holds_is_a_warning(line):
    result = fit(f"var y; y ~ 1; {line}", {"g": ["north", "south"] * 2, "y": [1, 2, nan, nan]})
    assert message(result, "no_rows").startswith('line 3: `g` is never "suoth"; did you mean south')


@pytest.mark.parametrize(
    ("flag", "condition"),
    [
        ([False, True, False], "flag == 1"),
        ([True, False, True], "flag != 1"),
        ([False, True, False], 'flag == "True"'),
        (["TRUE", "FALSE", "TRUE"], "flag in (0, 2)"),
        (["FALSE", "TRUE", "FALSE"], 'flag == "TRUE"'),
        (["1.00", "1.50", "2.00"], 'flag == "1.50"'),
        (["1.1", "1.10", "A"], 'flag == "1.10"'),
        (["Lyon", "Ni\u0302mes", "Pau"], '"Ni\u0302mes" == flag'),
        (np.float32([0.3, 0.1, 0.2]), "flag == 0.1"),
        (np.float32([0.3, 0.1, 0.2]).astype(float), "0.1 >= flag"),
        ([0.3, 0.1, float(np.float32(0.1))], "flag <= 0.1"),
        ([123456792, 123456790, 0], "flag == 123456790"),
    ],
)
def test_a_condition_finds_a_value_however_its_column_stores_it(flag, condition):
    result = fit(f"var y; missing y where {condition}; y ~ 1; y >= 9 where {condition}", {"y": [1, 0, 3], "flag": flag})
    assert result.data.y.tolist() == [1, 9, 3] and "no_rows" not in codes(result)


@pytest.mark.parametrize("shape", [(5, 5), (30, 8)])
def test_margins_need_agree_only_to_the_32_bits_that_they_are_stored_in(shape):
    generator, (a, b) = np.random.default_rng(0), np.indices(shape).reshape(2, -1)
    truth = np.exp(generator.normal(3, 1, shape) + generator.normal(0, 1.5, (shape[0], 1)))
    y = np.where(generator.random(truth.size) < 0.3, np.nan, truth.ravel())
    data = {"a": a, "b": b, "y": y, "ta": truth.sum(axis=1)[a], "tb": truth.sum(axis=0)[b]}
    data = {name: values.astype(np.float32) for name, values in data.items()}
    model = "var y\nfactor a, b\ny ~ a + b\nsum(y) = ta by a\nsum(y) = tb by b\n"
    result = emdsl.solve(model, data)
    filled = result.data["y"].to_numpy().reshape(shape)
    for axis in (0, 1):
        assert filled.sum(axis=axis) == pytest.approx(truth.sum(axis=axis), abs=1e-7 * truth.sum())
    assert codes(result) == ["negative_fills"]
    with pytest.raises(emdsl.ConflictError):
        emdsl.solve(model, data | {"tb": data["tb"] * np.float32(1.0001)})


def test_a_code_counts_as_its_number_and_stays_in_the_table():
    result = emdsl.solve('var x, y\ncode "-" = 0\ny ~ x\n', {"x": [0, 1, 2, 3], "y": ["-", "2", "4", None]})
    assert (result.data["y"][0], result.cells["value"][0]) == ("-", pytest.approx(6))
