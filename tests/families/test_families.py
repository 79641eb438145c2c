"""The checks that every installed model family must pass, on the cases that suite.py describes."""

import json
import pickle
from functools import cache
from numbers import Real

import numpy as np
import pandas as pd
import pytest
from families.suite import case_files

import emdsl
from emdsl.family import families_of, load_family, methods
from emdsl.syntax import quote_name

FILES = case_files()
INSTALLED = [family.name for method in methods() for family in families_of(method)]
CASES = {f"{family}-{case.name}": case for family, found in FILES.items() for case in found["CASES"]}
REFUSALS = {f"{family}-{at}": case for family, found in FILES.items() for at, case in enumerate(found["REFUSALS"])}
# One worker takes all the checks of a case, so that they share its fit and its draws.
every_case = pytest.mark.parametrize(
    "key", [pytest.param(key, marks=pytest.mark.xdist_group(key.replace(" ", "_"))) for key in CASES]
)


def text(case, *more):
    return "\n".join([*case.model.split("; "), *more, ""])


@cache
def table(key):
    """The case's table, with an index and columns that no model mentions."""
    data = CASES[key].data
    unused = {
        "unused text": np.resize(["007", None, " é "], len(data)),
        "unused number": np.resize([0.1, np.nan], len(data)),
    }
    return data.assign(**unused).set_axis([f"r{at}" for at in range(len(data), 0, -1)])


@cache
def solved(key, *more, **options):
    return emdsl.solve(text(CASES[key], *more), table(key), costs=False, jobs=1, **options)


@cache
def drawn(key):
    return list(emdsl.draw(text(CASES[key]), table(key), CASES[key].draws, jobs=1))


def cells(result):
    return {(cell["variable"], cell["row"] - 1): cell for cell in result.to_dict()["cells"]}


def assert_same_cells(found, expected, tolerance):
    """Numbers agree to `tolerance` standard errors, and probabilities to `tolerance`."""
    found, expected = cells(found), cells(expected)
    assert found.keys() == expected.keys()
    for place, cell in expected.items():
        for name in ("value", "se", "lower", "upper", "probabilities"):
            within = tolerance * (1 if name == "probabilities" else cell.get("se") or 0) + 1e-9
            wanted = cell.get(name)
            if isinstance(wanted, Real | dict):
                wanted = pytest.approx(wanted, rel=1e-9, abs=within)
            assert found[place].get(name) == wanted, (place, name)


@pytest.mark.parametrize("family", INSTALLED)
def test_an_installed_family_has_cases(family):
    assert family in FILES, f"{family} has no file of cases; see docs/families.md"
    assert FILES[family]["REFUSALS"]
    assert any(case.holds for case in FILES[family]["CASES"]), "no case has a constraint"
    assert any(case.reports_mean for case in FILES[family]["CASES"]), "no case compares the draws with `solve`"


@every_case
def test_the_case_goes_to_its_family_and_repeats(key):
    result = solved(key)
    assert key.partition("-")[0] in {part.family for part in result.parts if part.cell_count}
    record = json.dumps(result.to_dict(), allow_nan=False)
    assert json.dumps(emdsl.solve(text(CASES[key]), table(key), costs=False, jobs=1).to_dict()) == record
    assert result.summary() and repr(emdsl.explain(text(CASES[key]), table(key)))
    for part in result.parts:  # a fit travels between processes
        assert pickle.loads(pickle.dumps(part.parameters))() == part.parameters()


@every_case
def test_solve_equals_save_then_apply(key, tmp_path):
    solved(key).save(tmp_path / "fit.json")
    assert_same_cells(emdsl.apply(tmp_path / "fit.json", table(key), totals=True), solved(key), 1e-3)


@pytest.mark.parametrize("key", [mark for mark in every_case.args[1] if CASES[mark.values[0]].reports_mean])
def test_draws_agree_with_the_mean_and_standard_error(key):
    """Each bound is 4.5 Monte Carlo standard errors, plus an allowance for a posterior that is not the fit."""
    result, draws = solved(key, point="mean"), drawn(key)
    m, whole = len(draws), {name.name for statement in result.model.integers for name in statement.columns}
    shifts, ratios, compared = [], [], 0
    for (name, row), cell in cells(result).items():
        values = pd.Series([filled[name].iloc[row] for filled in draws])
        if cell.get("probabilities"):
            compared += 1
            for level, probability in cell["probabilities"].items():
                share = (values == float(level) if values.dtype.kind in "iuf" else values.astype(str) == level).mean()
                allowed = 0.05 + 4.5 * np.sqrt(probability * (1 - probability) / m)
                assert share == pytest.approx(probability, abs=allowed), (name, row, level)
        elif isinstance(cell["value"], Real) and values.notna().all():
            compared += 1
            rounding = 1.0 if name in whole else 1e-7 * (1 + abs(cell["value"]))
            allowed = (0.1 + 4.5 / np.sqrt(m)) * cell["se"] + rounding
            assert values.mean() == pytest.approx(cell["value"], abs=allowed), (name, row)
            if cell["se"] > 2 * rounding:
                error = np.sqrt(max(values.kurt() + 2, 2) / (4 * m))
                ratios.append(values.std() / cell["se"])
                shifts.append((values.mean() - cell["value"]) / cell["se"])
                assert ratios[-1] == pytest.approx(1, abs=0.1 + 4.5 * error), (name, row)
            else:
                assert values.std() <= 3 * rounding, (name, row)
    assert compared
    if ratios:  # a small fault that all cells share shows in their average
        assert np.mean(shifts) == pytest.approx(0, abs=0.05 + 4.5 / np.sqrt(m * len(shifts)))
        assert np.mean(ratios) == pytest.approx(1, abs=0.05 + 4.5 / np.sqrt(2 * m * len(ratios)))


def numeric_holes(key):
    """The incomplete columns of numbers, each with a value far above its own."""
    found = {}
    for (name, _), cell in cells(solved(key)).items():
        if isinstance(cell["value"], Real) and name not in {factor.name for factor in solved(key).model.factors}:
            found[quote_name(name)] = float(1000 * (1 + pd.to_numeric(solved(key).data[name]).abs().max()))
    return found


def idle_lines(key):
    if CASES[key].idle is not None:
        return CASES[key].idle
    far = numeric_holes(key)
    lines = [f"{', '.join(far)} <= {max(far.values()):.0f}"]
    lines.append(f"sum({list(far)[-1]}) <= {max(far.values()) * len(table(key)):.0f}")
    return lines + [f"{' + '.join(far)} <= {sum(far.values()):.0f}"] * (len(far) > 1)


@every_case
def test_an_idle_constraint_changes_nothing(key):
    plain = solved(key)
    assert idle_lines(key)
    for line in idle_lines(key):
        result = solved(key, line)
        assert_same_cells(result, plain, 1e-3)
        assert {warning.code for warning in result.warnings} == {warning.code for warning in plain.warnings}, line
        found, expected = (fit.coefficients.sort_values(["line", "response", "term"]) for fit in (result, plain))
        for name in ("estimate", "se"):
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-3, atol=1e-6, err_msg=line)


@every_case
def test_constraints_hold_and_nothing_is_lost(key):
    case, given = CASES[key], table(key)
    imputed = pd.DataFrame(False, given.index, given.columns)
    for name, row in cells(solved(key)):
        imputed.loc[given.index[row], name] = True
    model = solved(key).model
    declared = [name.name for name in (*model.variables, *model.factors)]
    for filled in (solved(key).data, *drawn(key)[:20]):
        assert filled.index.equals(given.index) and list(filled) == list(given)
        for name in given:
            if not imputed[name].any():
                pd.testing.assert_series_equal(filled[name], given[name])
                continue
            before, after = given[name][~imputed[name]].dropna(), filled[name][~imputed[name]].dropna()
            assert list(after) == list(before) or list(pd.to_numeric(after)) == list(pd.to_numeric(before)), name
        filled = filled.set_axis(case.data.index)
        skipped = case.skipped(filled) if case.skipped else {}
        for name in declared:
            assert (filled[name].isna() == skipped.get(name, False)).all(), name
        assert case.holds is None or np.all(case.holds(filled))


class FitStarted(Exception):
    pass


def outcome(command, model, data, **options):
    try:
        command(model, data, **options)
    except emdsl.EmdslError as error:
        return type(error), str(error)
    except FitStarted:
        pass
    return None


def stop_fits(monkeypatch):
    def fit(*arguments):
        raise FitStarted

    for family in INSTALLED:
        monkeypatch.setattr(type(load_family(family)), "fit", fit)


@pytest.mark.parametrize("key", REFUSALS)
def test_check_refuses_what_solve_refuses(key, monkeypatch):
    case = REFUSALS[key]
    stop_fits(monkeypatch)
    with pytest.raises(emdsl.EmdslError, match=case.said) as refused:
        emdsl.solve(text(case), case.data, jobs=1)
    assert outcome(emdsl.check, text(case), case.data) == (refused.type, str(refused.value))


@every_case
def test_check_and_solve_agree_on_spoilt_tables(key):
    """Only an EstimationError may wait for the fit, and nothing but an EmdslError may come out."""
    case, given = CASES[key], table(key)
    assert {warning.code for warning in emdsl.check(text(case), given)} <= {
        warning.code for warning in solved(key).warnings
    }
    name, row = next(iter(cells(solved(key))))
    usual = given[name].drop(given.index[[at for column, at in cells(solved(key)) if column == name]]).dropna()
    spoilt = [given.assign(**{name: np.nan}), given.iloc[[row]], given.iloc[max(row - 1, 0) :][:3]]
    spoilt += [given.assign(**{name: given[name].mask(given[name].notna(), value)}) for value in usual[:1]]
    for data in spoilt:
        checked, fitted = outcome(emdsl.check, text(case), data), outcome(emdsl.solve, text(case), data, jobs=1)
        assert checked == fitted or (checked is None and fitted[0] is emdsl.EstimationError)
    for column in list(numeric_holes(key))[:1]:
        conflict = text(case, f"{column} >= 2", f"{column} <= 1")
        assert outcome(emdsl.check, conflict, given) == outcome(emdsl.solve, conflict, given, jobs=1) is not None
