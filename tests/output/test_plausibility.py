"""Warnings on the filled values themselves, and the holes that are left."""

import pytest
from support import codes, fit, message, nan

import emdsl

FALLING = {"x": [1, 2, 3, 4, 9, 10, 2.5], "y": [7, 5.1, 2.9, 1, nan, nan, nan]}


@pytest.mark.parametrize("method", ["ancova", "em"])
def test_negative_fills_warn_where_no_observed_value_is_negative(method):
    result = fit("var x, y; y ~ x", FALLING, method=method)
    assert "in 2 of 3 cells" in message(result, "negative_fills") and "`y >= 0`" in message(result, "negative_fills")
    assert codes(emdsl.apply(result, {"x": [20], "y": [nan]})) == ["negative_fills"]
    assert "negative_fills" not in codes(fit("var x, y; y ~ x; y >= 0", FALLING, method=method))


def test_negative_fills_are_expected_where_the_data_or_a_bound_allow_them():
    assert not fit("var x, y; y ~ x; y >= -50", FALLING).warnings
    assert not fit("var x, y; y ~ x", FALLING | {"y": [7, 5.1, 2.9, -1, nan, nan, nan]}).warnings


def test_fills_that_are_all_one_number_warn():
    assert "all 3 estimated cells of `y` are 4:" in message(fit("var y; y ~ 1", FALLING), "constant_fills")
    assert not fit("var y; y = 4", {"y": [4, nan, nan, nan]}).warnings
    close = {"x": [1, 2, 3, 4, 2.4, 2.5, 2.6], "y": [7, 5, 3, 1.0, nan, nan, nan]}
    assert "constant_fills" not in codes(fit("var x, y; y ~ x; integer y", close))


def test_the_summary_counts_the_holes_that_remain():
    frame = FALLING | {"note": ["a", None, "", "b", "c", "d", "e"], "z": [1, nan, nan, nan, 1, 1, -9]}
    result = fit("var x, y; y ~ x; missing -9", frame)
    assert result.to_dict()["unfilled"] == {"note": 2, "z": 4}
    assert "6 cells (4 in z and 2 in note)" in result.summary()
    assert "still missing" not in fit("var x, y; y ~ x", FALLING).summary()
