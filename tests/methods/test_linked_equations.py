"""Equations that only a constraint links, and rules that hold within a tolerance."""

import numpy as np
import pytest
from support import case, codes, fit, message, nan

import emdsl


def without_last_line(text):
    return "\n".join(text.splitlines()[:-1]) + "\n"


def test_an_idle_constraint_leaves_each_equation_its_variance():
    text, frame = case("idle-constraint")
    linked, apart = (emdsl.solve(model, frame, strict=True) for model in (text, without_last_line(text)))
    numbers = ["value", "se", "lower", "upper"]
    np.testing.assert_allclose(linked.cells[numbers], apart.cells[numbers], rtol=1e-8)
    np.testing.assert_allclose(linked.coefficients.se, apart.coefficients.se, rtol=1e-8)
    assert linked.rss == pytest.approx(apart.rss) and linked.df == apart.df
    assert linked.cells.groupby("variable").se.mean().to_dict() == pytest.approx(
        {"staff": 2.0, "sales": 197.6}, abs=0.01
    )
    np.testing.assert_allclose(emdsl.apply(linked, frame).cells[numbers], apart.cells[numbers], rtol=1e-6)
    assert emdsl.draw(text, frame, 1)[0].staff.min() > 20


def test_an_identity_is_shared_out_by_the_variances():
    text, frame = case("linked-identity")
    ours, likely = (emdsl.solve(text, frame, method=method).cells for method in ("ancova", "em"))
    np.testing.assert_allclose(ours.value, likely.value, atol=0.01)
    assert ours.se[ours.se > 0].mean() == pytest.approx(2.03, abs=0.1)


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_a_columns_unit_does_not_move_the_other_column(unit):
    frame = case("linked-identity")[1][:200]
    text = "var staff, sales, x; staff ~ x; sales ~ x; staff + sales / {} = total"
    rescaled = fit(text.format(unit), frame.assign(sales=frame.sales * unit))
    np.testing.assert_allclose(rescaled.data.staff, fit(text.format(1), frame).data.staff, rtol=1e-7)


def test_an_equation_with_no_variance_of_its_own_says_that_it_shares_one():
    frame = {"a": [1, 2, 4, 7, nan], "b": [3, nan, nan, nan, nan]}
    result = fit("var a, b; a ~ 1; b ~ 1; a + b <= 100", frame)
    assert message(result, "shared_variance").startswith("line 3: too few observed values")


@pytest.mark.parametrize("method", ["em", "ancova"])
def test_a_rule_with_a_tolerance_gives_the_cells_of_the_exact_rule(method):
    text, frame = case("rounded-rule")
    rounded, exact = (
        emdsl.solve(model, frame, method=method, backend="direct", costs=False)
        for model in (text, text.replace(" within 0.01", ""))
    )
    assert "not_unique" not in codes(rounded) and rounded.cells.se.notna().all()
    np.testing.assert_allclose(rounded.cells.value, exact.cells.value, rtol=1e-7)
    is_bmi = rounded.cells.variable == "bmi"
    np.testing.assert_allclose(rounded.cells.se**2, exact.cells.se**2 + is_bmi * 0.01**2 / 3, rtol=1e-7)
    assert is_bmi.sum() == 78 and (method != "em" or 2 < rounded.cells.se[is_bmi].median() < 3.4)


def test_a_cell_that_a_tolerance_alone_gives_is_uniform_within_it():
    (cell,) = fit("var y; 2 * y = t within 1", {"y": [nan], "t": [7]}, level=0.9).to_dict()["cells"]
    assert [cell[key] for key in ("value", "se", "lower", "upper")] == pytest.approx([3.5, 12**-0.5, 3.05, 3.95])
    assert cell["flags"] == []
    assert fit("var y; y = t within 0.5; integer y", {"y": [nan], "t": [7.3]}).data.y[0] == 7
