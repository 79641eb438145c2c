"""Either-or rules, conditions on incomplete columns, `skip`, and totals over categories."""

import itertools

import numpy as np
import pandas as pd
import pytest
from surveys import cells, codes, coefficients, draws, hidden, people, solve

import emdsl
from emdsl.errors import ConflictError


def tables(text, frame, m=4):
    return [solve(text, frame).data, *draws(text, frame, m)]


SMOKING = 'var age, cigarettes; factor smoker; smoker ~ age; cigarettes ~ age where smoker == "yes"'


def test_a_rule_holds_for_the_filled_condition():
    truth = people()
    frame = hidden(truth, "smoker cigarettes")
    text = SMOKING + '; cigarettes = 0 where smoker == "no"; cigarettes >= 5 where smoker == "yes"'
    for filled in tables(text, frame):
        assert np.where(filled.smoker == "no", filled.cigarettes == 0, filled.cigarettes >= 5).all()
        assert (filled.smoker == truth.smoker)[frame.cigarettes.notna()].all()
    unsure = frame.index[frame.smoker.isna() & frame.cigarettes.isna()] + 1
    assert all(
        cell["se"] > 1 and not cell["flags"]
        for cell in cells(solve(text, frame), "cigarettes")
        if cell["row"] in unsure
    )


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("equations", [SMOKING, "var age, cigarettes; factor smoker; smoker, cigarettes ~ age"])
def test_skipped_cells_stay_empty(equations, together):
    truth = people(1500).assign(cigarettes=lambda rows: rows.cigarettes.where(rows.smoker == "yes"))
    frame = hidden(truth, "smoker cigarettes")
    frame["cigarettes"] = frame.cigarettes.mask(frame.smoker.isna() & together)
    text = equations + '; skip cigarettes where smoker == "no"; cigarettes >= 5'
    result, drawn = solve(text, frame), draws(text, frame, 6)
    for filled in [result.data, *drawn]:
        assert filled.cigarettes.isna().equals(filled.smoker == "no") and filled.cigarettes.min() >= 5
    assert np.mean([(filled.smoker == "yes").mean() for filled in drawn]) == pytest.approx(
        (frame.smoker.dropna() if together else truth.smoker).eq("yes").mean(), abs=0.015
    )
    assert np.mean([filled.cigarettes.mean() for filled in drawn]) == pytest.approx(truth.cigarettes.mean(), rel=0.04)
    skipped = [cell for cell in cells(result, "cigarettes") if cell["flags"] == ["skipped"]]
    assert len(skipped) == (result.data.smoker == "no").sum() and all(cell["value"] is None for cell in skipped)


@pytest.mark.parametrize("holes", ["cigarettes", "smoker cigarettes"])
def test_skipped_cells_add_nothing_to_a_total(holes):
    truth = people(200).assign(cigarettes=lambda rows: rows.cigarettes.where(rows.smoker == "yes"))
    text = SMOKING + f'; skip cigarettes where smoker == "no"; sum(cigarettes) = {truth.cigarettes.sum()}'
    for filled in tables(text, hidden(truth, holes), 2):
        assert filled.cigarettes.sum() == pytest.approx(truth.cigarettes.sum())
        assert filled.cigarettes.isna().equals(filled.smoker == "no")


def test_a_skipped_filter_skips_its_follow_up():
    truth = people(300)
    truth.loc[truth.age < 30, "smoker"] = None
    frame = hidden(truth.assign(cigarettes=truth.cigarettes.where(truth.smoker == "yes")), "smoker cigarettes")
    text = SMOKING + '; skip smoker where age < 30; skip cigarettes where smoker == "no"'
    for filled in tables(text, frame, 2):
        assert filled.smoker.isna().equals(filled.age < 30) and filled.cigarettes.notna().equals(filled.smoker == "yes")


def test_an_answer_to_a_skipped_question_is_kept_and_named():
    frame = hidden(people(100), "cigarettes")
    result = solve(SMOKING + '; skip cigarettes where smoker == "no"', frame)
    assert "observed_violation" in codes(result) and result.data.cigarettes[frame.cigarettes.notna()].notna().all()


def test_a_condition_on_an_incomplete_number():
    truth = people().assign(pension=lambda rows: np.where(rows.age >= 55, rows.income / 10, 0.0))
    frame = hidden(truth, "age pension")
    text = "var age, pension; age ~ 1; log(pension) ~ age where age >= 55; pension = 0 where age < 55"
    for filled in tables(text.replace("log(pension)", "pension") + "; pension >= 1 where age >= 55", frame):
        assert ((filled.age >= 55) == (filled.pension > 0)).all()


def test_equations_on_the_levels_of_an_incomplete_factor():
    truth = people(600).assign(y=lambda rows: rows.age * np.where(rows.sex == "M", 1.0, -1.0) + rows.health)
    text = 'var y, age; factor sex; y ~ age where sex == "M"; y ~ age where sex == "F"'
    result = solve(text, hidden(truth, "sex"))
    assert (result.data.sex == truth.sex).all()
    np.testing.assert_allclose(coefficients(result, "y").estimate["age"], [0.95, -1.05], atol=0.02)


def test_conditions_compare_ordered_levels():
    frame = hidden(people(200), "shirt height")
    text = 'var height; ordered shirt = "S", "M", "L"; height, shirt ~ 1; height >= 155 where shirt >= "M"'
    for filled in tables(text, frame, 2):
        assert (filled.height >= 155)[(filled.shirt != "S") & frame.height.isna()].all()


@pytest.mark.parametrize("rule", ["a = 0 or b = 0", "a >= b + 1 or b >= a + 1"])
def test_one_alternative_holds_in_each_row(rule):
    generator = np.random.default_rng(0)
    size, first = 1 + generator.gamma(3, 1, 80), generator.random(80) < 0.5
    frame = hidden(pd.DataFrame({"a": size * first, "b": size * ~first}), "a b")
    for filled in tables(f"var a, b; a, b ~ 1; a, b >= 0; {rule}", frame):
        assert (filled.a * filled.b == 0).all() if "= 0" in rule else ((filled.a - filled.b).abs() >= 1 - 1e-9).all()


def test_an_either_or_rule_takes_a_condition():
    frame = hidden(people(200), "cigarettes smoker")
    text = "var age, cigarettes; factor smoker; cigarettes, smoker ~ age"
    text += '; cigarettes <= 0 or cigarettes >= 4 where smoker == "no"'
    for filled in tables(text, frame, 2):
        assert not filled.cigarettes[filled.smoker == "no"].between(1e-9, 4 - 1e-9).any()


def test_observed_values_that_break_an_either_or_rule_are_named():
    frame = hidden(people(100), "cigarettes")
    for rule in ("cigarettes = 0 or cigarettes >= 12", "cigarettes = 0 or cigarettes >= age / 4"):
        assert "observed_violation" in codes(solve(f"var age, cigarettes; cigarettes ~ age; {rule}", frame))


TOTALS = 'var age, height; factor sex; sex, height ~ age; sum(sex == "F") = women by region'


def test_category_totals_hold_in_the_table_and_in_every_draw():
    frame = hidden(people(), "sex height")
    for filled in tables(TOTALS, frame):
        assert (filled.sex == "F").groupby(filled.region).transform("sum").equals(frame.women)
    result = solve(TOTALS, frame)
    expected = sum(cell["probabilities"]["F"] for cell in cells(result, "sex")) + (frame.sex == "F").sum()
    assert expected == pytest.approx(frame.women[:4].sum(), abs=1e-3)
    assert [record["active"] for record in result.constraint_records] == [True]


def test_probabilities_under_a_small_total_are_exact():
    frame = people(200)
    frame.loc[[0, 4, 8, 12], "sex"] = None
    idle = solve(TOTALS.replace("= women", ">= 0"), frame)
    free = np.array([cell["probabilities"]["F"] for cell in cells(idle, "sex")])
    needed = frame.women[0] - (frame.sex[frame.region == "north"] == "F").sum()
    ways = np.array([way for way in itertools.product([0, 1], repeat=4) if sum(way) == needed])
    weights = np.where(ways, free, 1 - free).prod(axis=1)
    found = [cell["probabilities"]["F"] for cell in cells(solve(TOTALS, frame), "sex")]
    np.testing.assert_allclose(found, weights @ ways / weights.sum(), atol=1e-6)


def test_weighted_shared_and_one_sided_totals():
    truth = people(200).assign(w=np.resize([1.0, 2.0, 5.0], 200))
    total, both = truth.w[truth.sex == "F"].sum(), ((truth.sex == "F") & (truth.smoker == "yes")).sum()
    text = (
        f'var age; factor sex, smoker; sex, smoker ~ age; sum(w where sex == "F") = {total}; '
        f'sum(sex == "F" and smoker == "yes") = {both}; mean(smoker == "yes") >= 0.4'
    )
    for filled in tables(text, hidden(truth, "sex smoker"), 2):
        assert filled.w[filled.sex == "F"].sum() == total and (filled.smoker == "yes").mean() >= 0.4
        assert ((filled.sex == "F") & (filled.smoker == "yes")).sum() == both


def test_a_sum_of_yes_or_no_cells_holds():
    truth = people(200).assign(yes=lambda rows: (rows.smoker == "yes") * 1.0)
    text = f"var age, yes; yes ~ age; 0 <= yes <= 1; integer yes; sum(yes) = {truth.yes.sum()}"
    for filled in tables(text, hidden(truth, "yes"), 2):
        assert filled.yes.sum() == truth.yes.sum() and filled.yes.isin([0, 1]).all()
    frame = hidden(truth, "yes")
    result = solve(text.rpartition("= ")[0] + f"= {frame.yes.sum() + 40}", frame)
    assert sum(cell["probabilities"]["1"] for cell in cells(result, "yes")) == pytest.approx(40, abs=1)


@pytest.mark.parametrize("share", [0.03, 0.5])
def test_an_impossible_category_total_is_a_conflict(share):
    frame = hidden(people(), "sex", share).assign(women=lambda rows: rows.women + 60 * (rows.region == "east"))
    with pytest.raises(ConflictError, match="line 4, region east"):
        solve(TOTALS, frame)


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        ("height >= 100 where height > age", "only compare it with a constant"),
        ('sum(height where sex == "F") = 9000', "`height` must be complete"),
        ('sum(height) = 9000 where sex == "F"', "rows of this total depend on missing cells"),
        ('mean(age where sex == "F") = 45', "must be a plain `sum`"),
    ],
)
def test_what_cannot_be_compiled_is_refused(rule, said):
    with pytest.raises(emdsl.ModelError, match=said):
        solve(f"var age, height; factor sex; sex, height ~ age; {rule}", hidden(people(), "sex height"))
