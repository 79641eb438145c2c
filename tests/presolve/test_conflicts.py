import pytest
from support import fit, nan

import emdsl


def conflict(text, frame, **options):
    with pytest.raises(emdsl.ConflictError) as raised:
        fit(text, frame, **options)
    return raised.value.lines, str(raised.value)


def test_parts_that_would_have_to_be_negative():
    frame = {"a": [1, 2, nan], "b": [1, 3, nan], "c": [1, 1, 10], "d": [3, 6, 9]}
    lines, said = conflict("var a, b, c, d; a ~ 1; b ~ 1; a, b, c >= 0; a <= 50; a + b + c = d", frame)
    assert lines == (4, 6)
    assert "line 6, row 3: the observed cells already add up to 10, above the total of 9" in said


def test_an_overdrawn_group_total():
    frame = {
        "county": ["Addison"] * 3 + ["Essex"] * 4,
        "y": [1, nan, nan, 1000, 240, nan, nan],
        "t": [9] * 3 + [1200] * 4,
    }
    for bound in ("y ~ 1; y >= 0", "log(y) ~ 1; y <= 5000"):
        said = conflict(f"var y; {bound}; sum(y) = t by county", frame)[1]
        assert "line 4, county Essex: the observed cells already add up to 1,240, above the total of 1,200" in said
        assert "Addison" not in said


def test_two_sets_of_totals_that_disagree():
    frame = {"g": list("aabb"), "h": list("pqpq"), "y": [nan] * 4, "s": [5, 5, 7, 7], "t": [6, 7, 6, 7]}
    text = "var y; y ~ 1; y >= 0; sum(y) = s by g; sum(y) = t by h"
    lines, said = conflict(text, frame)
    assert lines == (4, 5) and "line 4 leaves 12 and line 5 leaves 13" in said
    assert fit(text + " within 0.5", frame).data.y.sum() == pytest.approx(12)


def test_a_conflict_that_needs_three_lines_names_only_those():
    frame = {"a": [1, 2, nan], "b": [2, 3, nan], "c": [1, 5, nan]}
    text = "var a, b, c; a ~ 1; b ~ 1; c ~ 1; a >= b + 1; a <= 100; b >= c + 1; c >= -100; c >= a + 1"
    assert conflict(text, frame)[0] == (5, 7, 9)


def test_crossed_bounds():
    lines, said = conflict("var y; y ~ 1; y >= 5; y <= limit", {"y": [6, 7, nan, nan], "limit": [9, 9, 9, 4]})
    assert lines == (3, 4) and "y[4] must be at least 5" in said and "y[4] must be at most 4" in said


@pytest.mark.parametrize(
    "total", ["sum(missing y) = 7.5", "sum(missing 2 * y) = 7", "y[3] = 0.5", "0.2 <= y[3] <= 0.8"]
)
def test_whole_numbers_that_cannot_be(total):
    assert conflict(f"var y; y ~ 1; y <= 50; {total}; integer y", {"y": [6, 7, nan, nan]})[0] == (4, 5)


@pytest.mark.parametrize("method", ["ancova", "em"])
def test_a_nonlinear_conflict(method):
    frame = {"a": [1, 2, 2, 1.5, nan], "b": [2, 3, 1, 1, nan], "s": [2, 6, 2, 1.5, 100]}
    lines, said = conflict(
        "var a, b; a ~ 1; b ~ 1; 0 <= a, b <= 5; a * b = s; a >= -9", frame, backend="auto", method=method
    )
    assert lines == (4, 5) and "row 5" in said


def test_a_conflict_names_its_split_group():
    frame = {"y": [1, nan, nan, 9, nan, nan], "q": [1, 1, 1, 2, 2, 2]}
    assert "line 5, q 2: the observed" in conflict("var y; split by q; y ~ 1; y >= 0; sum(y) = 5", frame)[1]
