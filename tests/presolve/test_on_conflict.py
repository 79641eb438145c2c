"""`--on-conflict`. SciPy's linprog and a search through every subset of cells give the expected answers."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from support import codes, fit, message, nan, shared

import emdsl

# Each rule is (weights, whether it is an equality): weights @ row = 0, or <= 0.
ACCOUNTS = "var a, b, t, c, p; a ~ 1; b ~ 1; t ~ 1; c ~ 1; p ~ 1; a + b = t; t - c = p; b <= c; a, b, c >= 0"
EQUAL = np.array([[1, 1, -1, 0, 0], [0, 0, 1, -1, -1]])
AT_MOST = np.array([[0, 1, 0, -1, 0], [-1, 0, 0, 0, 0], [0, -1, 0, 0, 0], [0, 0, 0, -1, 0]])


def can_be_completed(row, equal, at_most, freed=()):
    bounds = [(None, None) if np.isnan(value) or at in freed else (value, value) for at, value in enumerate(row)]
    return linprog(0 * equal[0], at_most, 0 * at_most[:, 0], equal, 0 * equal[:, 0], bounds).status == 0


def fewest_changes(row, equal, at_most):
    known = np.flatnonzero(~np.isnan(row))
    subsets = (own for size in range(len(known) + 1) for own in itertools.combinations(known, size))
    return len(next(own for own in subsets if can_be_completed(row, equal, at_most, own)))


def obeys(rows, equal, at_most):
    allowed = 1e-9 * np.abs(rows).sum(axis=1, keepdims=True)
    return (np.abs(rows @ equal.T) <= allowed).all() and (rows @ at_most.T <= allowed).all()


def accounts(seed, rows=16, errors=0.12, holes=0.15):
    """Synthetic accounts, some of whose cells are wrong."""
    generator = np.random.default_rng(seed)
    a, b, extra = np.round(generator.lognormal(5, 0.3, (3, rows)))
    table = np.column_stack([a, b, a + b, b + extra, a - extra])
    table *= np.where(generator.random(table.shape) < errors, generator.choice([-1, 0.1, 1000], table.shape), 1)
    return pd.DataFrame(np.where(generator.random(table.shape) < holes, nan, table), columns=list("abtcp"))


def assert_repaired(result, before, equal, at_most):
    after = np.column_stack([np.asarray(result.data[name], dtype=float) for name in before])
    values = before.to_numpy(float)
    changed = ~np.isnan(values) & (after != values)
    assert obeys(after, equal, at_most)
    assert changed.sum(axis=1).tolist() == [fewest_changes(row, equal, at_most) for row in values]
    listed = {(own["row"] - 1, own["variable"]): (own["old"], own["value"]) for own in result.repaired}
    assert listed == {(i, before.columns[j]): (values[i, j], after[i, j]) for i, j in np.argwhere(changed)}
    assert all(own["lines"] for own in result.repaired)


@pytest.mark.parametrize("seed", range(6))
def test_repair_makes_every_rule_hold_with_the_fewest_changes(seed):
    frame = accounts(seed)
    result = fit(ACCOUNTS, frame, on_conflict="repair")
    assert_repaired(result, frame, EQUAL, AT_MOST)
    assert "repaired" in codes(result) and "observed_violation" not in codes(result)


@pytest.mark.parametrize("seed", range(6))
def test_skip_fills_just_the_rows_that_can_be_completed(seed):
    frame = accounts(seed, rows=24, errors=0.25, holes=0.25)
    result = fit(ACCOUNTS, frame, on_conflict="skip")
    pd.testing.assert_frame_equal(result.data.where(frame.notna()), frame)
    empty = {(row + 1, frame.columns[at]) for row, at in np.argwhere(result.data.isna())}
    assert empty == {(own["row"], own["variable"]) for own in result.skipped} != set()
    assert result.cell_count == frame.isna().sum().sum() - len(empty)
    possible = np.array([can_be_completed(row, EQUAL, AT_MOST) for row in frame.to_numpy()])
    assert obeys(result.data[possible].to_numpy(), EQUAL, AT_MOST)


def test_of_equally_few_changes_the_least_plausible_cell_is_chosen():
    frame = accounts(0, rows=60, errors=0, holes=0)[list("abt")]
    spoilt = frame.copy()
    for row, name in enumerate("abt"):
        spoilt.loc[row, name] *= 1000
    result = fit("var a, b, t; a ~ 1; b ~ 1; t ~ 1; a + b = t", spoilt, on_conflict="repair")
    pd.testing.assert_frame_equal(result.data, frame)


def margins():
    frame = pd.DataFrame({"g": np.arange(16) // 4, "h": np.arange(16) % 4, "y": 10.0 + np.arange(16) * 7 % 11})
    return frame.assign(s=frame.groupby("g").y.transform("sum"), t=frame.groupby("h").y.transform("sum"))


MARGINS = "var y; y ~ 1; y >= 0; sum(y) = s by g; sum(y) = t by h; integer y"


def test_repair_finds_the_cell_where_two_broken_totals_cross():
    frame = margins()
    spoilt = frame.assign(y=frame.y.mask(frame.index == 15) + (frame.index == 6))
    result = fit(MARGINS, spoilt, on_conflict="repair")
    assert [(own["row"], own["old"]) for own in result.repaired] == [(7, frame.y[6] + 1)]
    assert result.data.y.tolist() == frame.y.tolist()


@pytest.mark.parametrize("equation", ["y ~ 1", "log(y) ~ 1", "y ~ 1; method em; split by q"])
def test_skip_leaves_one_group_and_fills_the_others(equation):
    frame = margins().assign(q=np.arange(16) // 8)
    frame = frame.assign(y=frame.y.mask(frame.h >= 2), s=frame.s.mask(frame.g == 2, 5))
    text = f"var y; y >= 0; sum(y) = s by g; {equation}"
    result = fit(text, frame, on_conflict="skip")
    assert [own["row"] for own in result.skipped] == [11, 12] and "g 2" in message(result, "conflict_skipped")
    drawn = emdsl.draw(text.replace("; ", "\n"), frame, 1, steps=2, on_conflict="skip")
    assert "conflict_skipped" in codes(drawn)
    for filled in (result.data, drawn[0]):
        assert filled.y.isna().tolist() == frame.index.isin([10, 11]).tolist()
        assert filled.groupby("g").y.sum()[[0, 1, 3]].tolist() == pytest.approx(frame.s[[0, 4, 12]].tolist())


def test_a_skipped_cell_does_not_hold_up_the_rest_of_its_total():
    frame = {"y": [3, 4, 5, nan, nan, nan], "cap": [9, 9, 9, -1, 9, 9]}
    result = fit("var y; y ~ 1; 0 <= y <= cap; sum(y) = 27", frame, on_conflict="skip")
    np.testing.assert_allclose(result.data.y, [3, 4, 5, nan, 5, 5])


def test_conflicts_that_only_whole_numbers_have():
    frame = {"a": [1, 2, 3, nan, nan], "t": [2, 4, 6, 7, 8]}
    text = "var a, t; a ~ 1; t ~ 1; 2 * a = t; integer a, t"
    np.testing.assert_equal(fit(text, frame, on_conflict="skip").data.a.tolist(), [1, 2, 3, nan, 4])
    result = fit(text, frame, on_conflict="repair")
    assert [(own["variable"], own["row"]) for own in result.repaired] == [("t", 4)]
    assert (2 * result.data.a == result.data.t).all() and (result.data % 1 == 0).all().all()


def test_a_total_off_by_one_in_a_thousand_million_million_is_repaired():
    frame = {"y": [4e14, 3e14, 2e14, 1e14 + 1]}
    result = fit("var y; y ~ 1; sum(y) = 1e15; integer y", frame, on_conflict="repair")
    assert len(result.repaired) == 1 and sum(map(int, result.data.y)) == 10**15


def test_what_no_change_can_mend_still_stops():
    frame = {"y": [1, 2, 3, nan], "cap": [9, 9, 9, -1]}
    with pytest.raises(emdsl.ConflictError):
        fit("var y; y ~ 1; 0 <= y <= cap", frame, on_conflict="repair")


@pytest.mark.parametrize("rule", ["y <= 4 where x > 0", "y * x <= 12; y <= 4", "sum(missing x) = 0; y <= 4"])
def test_a_column_that_a_condition_or_a_product_needs_is_never_changed(rule):
    frame = {"y": [1, 2, 3, 50], "x": [1, 2, 3, 900]}
    result = fit(f"var y, x; y ~ 1; x <= 100; {rule}", frame, on_conflict="repair")
    assert result.data.x.tolist() == frame["x"] and "observed_violation" in codes(result)


@pytest.mark.parametrize("mode", ["skip", "repair"])
def test_with_no_conflict_nothing_differs(mode):
    frame = accounts(1, errors=0)
    result = fit(ACCOUNTS, frame, on_conflict=mode)
    assert result.to_dict() == fit(ACCOUNTS, frame).to_dict() and not result.skipped and not result.repaired


def test_the_command_line_and_a_saved_fit(cli, tmp_path):
    (tmp_path / "m.emm").write_text('var a, b, t\nmissing "(D)"\na ~ 1\nb ~ 1\nt ~ 1\na + b = t\na, b >= 0\n')
    (tmp_path / "d.csv").write_text("a,b,t\n1.0,2,3\n2,2,4\n3,(D),5\n900,(D),4\n")
    assert cli("solve", "m.emm", "d.csv", "--on-conflict", "ignore").status == 2
    assert cli("solve", "m.emm", "d.csv").status == 3
    run = cli("solve", "m.emm", "d.csv", "--on-conflict", "skip", "-o", "out.csv", "--save", "fit.json")
    assert "row 4 (lines 6 and 7)" in run.err
    assert (tmp_path / "out.csv").read_text() == "a,b,t\n1.0,2,3\n2,2,4\n3,2,5\n900,(D),4\n"
    (change,) = json.loads(cli("apply", "fit.json", "d.csv", "--on-conflict", "repair", "--json").out)["repaired"]
    assert (change["variable"], change["old"], change["rules"]) == ("a", 900, ["a + b = t", "a, b >= 0"])
    assert cli("solve", "m.emm", "d.csv", "--on-conflict", "repair", "-o", "d.csv").status == 2


def retailers():
    path = shared("data/reference/published/retailers.csv")
    names = ["staff", "turnover", "other.rev", "total.rev", "staff.costs", "total.costs", "profit"]
    equal = np.array([[0, 1, 1, -1, 0, 0, 0], [0, 0, 0, 1, 0, -1, -1]])
    at_most = np.vstack([[0, 0, 0, 0, 1, -1, 0], -np.eye(7)[[0, 1, 2, 4, 5]]])
    return path.with_suffix(".emm"), path, pd.read_csv(path, sep=";")[names], equal, at_most


def test_the_retailers_are_repaired():
    model, path, before, equal, at_most = retailers()
    assert_repaired(emdsl.solve(model, path, on_conflict="repair"), before, equal, at_most)


def test_the_retailers_are_filled_but_for_one_row():
    model, path, before, _, _ = retailers()
    result = emdsl.solve(model, path, on_conflict="skip")
    assert np.flatnonzero(np.isnan(result.data[list(before)].to_numpy().astype(float)).any(axis=1)).tolist() == [31]


def test_repair_beside_a_factor_with_holes():
    frame = accounts(0, rows=40, errors=0, holes=0)[list("abt")].assign(kind=[None, *["x", "y", "y"] * 13])
    spoilt = frame.assign(a=frame.a.mask(frame.index == 5, 1e6))
    result = fit("var a, b; factor kind; method em; a, b, kind ~ 1; a + b = t", spoilt, on_conflict="repair")
    assert result.data.a.tolist() == frame.a.tolist() and result.data.kind.notna().all()
