"""`--ranges`."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import codes, fit, nan
from totals.layouts import TOTALS, published, sums


@pytest.mark.parametrize("within, unit", [(0, 1), (0, 1e9), (0, 1e-6), (2, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_ranges_equal_two_linear_programmes_for_each_cell(seed, within, unit):
    table = published(seed, hidden=0.75, totals_hidden=0.25 * (1 + seed))
    model = "var y; y ~ 1; " + TOTALS.format(within=f" within {within}" if within else "")
    cells = fit(model, table.assign(y=table.y * unit), ranges=True, costs=False).cells
    matrix, bounds = sums(table), [(0, None) if np.isnan(y) else (y, y) for y in table.y]
    for cell in cells.itertuples():
        for sign, end in ((1, cell.least), (-1, cell.greatest)):
            cost = sign * (np.arange(len(table)) == cell.row - 1)
            found = linprog(cost, np.vstack([matrix, -matrix]), np.full(2 * len(matrix), within), bounds=bounds)
            assert end / unit == pytest.approx(nan if found.status == 3 else sign * found.fun, abs=1e-6, nan_ok=True)


def test_the_summary_counts_what_is_disclosed():
    table = {
        "g": [1, 1, 2, 2, 3, 3, 4, 4],
        "y": [nan, 5, nan, nan, nan, nan, nan, 7],
        "floor": [0, 0, 95, 0, 0, 0, 0, 0],
        "t": [8, 8, 100, 100, 9, 9, nan, nan],
    }
    result = fit("var y; y ~ 1; sum(y) = t by g; y >= floor", table, ranges=True)
    record = result.to_dict()
    ends = [(3, 3), (95, 100), (0, 5), (0, 9), (0, 9), (0, None)]
    assert [(cell["least"], cell["greatest"]) for cell in record["cells"]] == ends
    assert record["disclosure"] == {"exact": 1, "narrow": 1, "wide": 3, "unbounded": 1}
    assert "disclose 1 cell exactly and 1 to within 10%" in result.summary() and "greatest" in result.summary()
    assert "least" not in fit("var y; y ~ 1", table).cells


def test_ranges_follow_split_by_and_whole_numbers():
    table = {"g": [2, 1, 2, 1, 1, 2, 1, 2], "y": [nan, nan, 1, 2, 3, 2, 1, 4]}
    cells = fit("var y; split by g; y ~ 1; 0.5 <= y <= 3.5 * g; integer y", table, ranges=True).cells
    assert cells[["row", "least", "greatest"]].to_numpy().tolist() == [[1, 1, 7], [2, 1, 3]]


def test_a_nonlinear_rule_is_left_out_with_a_warning():
    table = {"x": [1, 2, 1, 2, nan], "y": [2, 1, 1, 2, nan]}
    result = fit("var x, y; x, y ~ 1; x, y >= 0; x * y <= 9", table, ranges=True)
    assert codes(result) == ["approximate_ranges"] and result.cells.least.tolist() == [0, 0]


def test_an_audit_needs_no_equation(use_fronts):
    table, model = published(0, hidden=0.75), "var y; " + TOTALS.format(within="")
    expected = fit(f"{model}; y ~ 1", table, ranges=True, costs=False).cells
    use_fronts()
    result = fit(model, table, ranges=True, costs=False)
    assert codes(result) == ["not_unique"] and "any values" in result.parts[0].reason
    np.testing.assert_allclose(result.cells[["least", "greatest"]], expected[["least", "greatest"]])
    np.testing.assert_allclose(sums(table) @ result.data.y, 0, atol=1e-6)
