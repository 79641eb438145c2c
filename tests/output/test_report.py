import html
import re

import numpy as np
import pandas as pd
import pytest
from support import example, fit, joint_model, nan, shipped
from synthetic import correlated, with_holes

import emdsl
from emdsl.output import accuracy, figures, overview
from emdsl.output.cells import CellTable
from emdsl.output.report import highlighted_lines, listed_cells, render_report
from emdsl.output.residuals import residual_points

MARKUP = "<script>1</script>"


@pytest.fixture(autouse=True)
def one_round(monkeypatch):
    monkeypatch.setattr(accuracy, "MOST_ROUNDS", 1)


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing is most of a report's time."""
    monkeypatch.setattr(figures, "_address", lambda axes: "data:image/png;base64,")


def text_of(markup):
    return " ".join(html.unescape(re.sub(r"<(?!/?code)[^>]*>", " ", markup)).split())


def first_screen(page):
    return re.sub("</?code>", "", text_of(page[page.index("<h1>") : page.index("<nav>")]))


def said(sentences):
    return " ".join(sentences)


def distrusted(result):
    return said(overview.what_to_distrust(result, accuracy.measure_accuracy(result)))


def line_with_noise(rows=2_000, slope=1.0, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.standard_normal(rows)
    y = 10 * (slope * x + generator.standard_normal(rows))
    return {"x": x, "y": np.where(np.arange(rows) % 10 == 0, nan, y)}


def survey(rows=120):
    generator = np.random.default_rng(0)
    age = generator.normal(size=rows)
    smoker = np.where(age + 0.3 * generator.normal(size=rows) > 0, "yes", MARKUP).astype(object)
    frame = pd.DataFrame({"age": age, "smoker": smoker, "packs": np.where(smoker == "yes", 5 + age, nan)})
    frame["packs"] += generator.normal(size=rows)
    frame["visit"] = (np.datetime64("2020-06-01") + (30 * age + generator.normal(0, 5, rows)).astype(int)).astype(str)
    frame["lead"] = [f"{value:.2f}" if value > 1 else "<1" for value in np.exp(age + generator.normal(size=rows))]
    frame["note"], frame["blank"] = ["a", "b", None] * (rows // 3), nan
    frame.loc[:9, ["smoker", "visit", "packs"]] = None
    return frame


@pytest.mark.parametrize("name", ["suppressed", "firms", "hald_twoway", "trivariate"])
def test_the_report_is_whole_and_self_contained(name, tmp_path):
    example(name).report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    headings = re.findall("<h2[^>]*>(.*?)</h2>", page)
    assert headings[:4] == [
        "What was filled",
        "What was left, and why",
        "How accurate the fills are",
        "What to distrust",
    ]
    assert headings[-2:] == ["The model", "The fit"] and "The cells, with 95% intervals" in headings
    assert "As a test" in first_screen(page) and "likelihood" not in first_screen(page)
    assert ("Residuals" in page) == (name != "trivariate")
    assert all(address.startswith("data:image/png") for address in re.findall(r'src="([^"]*)"', page))
    assert all(f'id="{address[1:]}"' in page for address in re.findall(r'href="([^"]*)"', page))
    assert str(tmp_path.anchor) not in re.search("<h1>(.*)</h1>", page)[1]


def test_the_report_stays_small_with_100_000_cells():
    frame = with_holes(correlated(180_000, 3, 0), 0.2, 0)
    result = fit(joint_model(frame), frame)
    assert result.cell_count > 100_000 and len(render_report(result)) < 1_000_000


def test_plotted_residuals_are_those_of_the_fit():
    result = example("cotton")
    ((_, (_, residuals)),) = residual_points(result, 12)
    assert residuals @ residuals == pytest.approx(result.rss)


def test_the_average_miss_is_that_of_a_normal_error(monkeypatch):
    monkeypatch.setattr(accuracy, "MOST_ROUNDS", 10)
    monkeypatch.setattr(accuracy, "ENOUGH_CELLS", 1_500)
    monkeypatch.setattr(accuracy, "FURTHER_ROUNDS_SECONDS", np.inf)
    result = fit("var x, y; y ~ x", line_with_noise(6_000))
    found = accuracy.measure_accuracy(result)
    score, half_normal = found.columns["y"], np.sqrt(2 / np.pi)
    assert (found.rounds, score.cells) == (3, 3 * 540)
    assert score.errors == pytest.approx({"model": 10 * half_normal, "column mean": 200**0.5 * half_normal}, rel=0.06)
    assert score.coverage == pytest.approx(0.95, abs=0.02)
    gain = int(
        re.search(r"miss was (\d+)% smaller than the column mean", said(overview.how_accurate(result, found)))[1]
    )
    assert gain == pytest.approx(100 * (1 - 0.5**0.5), abs=4)
    assert "better" not in said(overview.what_to_distrust(result, found))


def test_a_useless_predictor_is_said_to_be_so():
    assert "`y` were hardly or no better than the column mean" in distrusted(
        fit("var x, y; y ~ x", line_with_noise(slope=0))
    )


def test_narrow_intervals_extrapolation_and_a_mostly_filled_column_are_named():
    result = fit("var x, y; y ~ x", {"x": [1, 2, 3, 4, 50, 60, 2], "y": [1.1, 1.9, 3.2, 3.9, nan, nan, nan]})

    def doubts(coverage):
        score = accuracy.ColumnScore(100, False, {"model": 1.0, "column mean": 2.0}, 1.0, coverage)
        return said(overview.what_to_distrust(result, accuracy.Accuracy({"y": score})))

    assert "43% of `y`" in doubts(0.93) and "2 fills lie outside the range of the known values" in doubts(0.93)
    assert "too narrow" in doubts(0.8) and "too narrow" not in doubts(0.93)


def test_every_warning_is_on_the_first_screen():
    result = fit("var x, y; y ~ x", {"x": [1, 2, 3, 4, -9], "y": [1.1, 1.9, 3.2, 3.9, nan]})
    result.warnings += [emdsl.notices.Notice("new", "something new")] * 2
    assert "Some fills are negative, though no known value is (`y`). Something new (1 more" in distrusted(result)


def test_where_accuracy_cannot_be_measured_the_report_says_why(monkeypatch, no_pictures):
    result = fit("var x, y; y ~ x", line_with_noise(50))
    applied = emdsl.apply(result, pd.DataFrame({"x": [0.0], "y": [nan]}), backend="direct")
    assert "Not measured: these rows were filled from a saved fit" in first_screen(render_report(applied))
    whole = first_screen(render_report(fit("var x, y; y ~ x", {"x": [1, 2, 3], "y": [1, 3, 2]})))
    assert "Nothing was filled" in whole and "Not measured: nothing was filled" in whole
    rules = fit("var a, b; a + b = 3", {"a": [1, nan, 2, 0], "b": [2, 2, 1, 3]})
    assert "has known cells to hide" in accuracy.measure_accuracy(rules).why_not
    assert "1 of them follows from the model's rules alone" in said(overview.what_was_filled(rules))
    result.fit_seconds = 100.0
    assert "longer than the 90 s" in accuracy.measure_accuracy(result).why_not
    result.fit_seconds = 0.0
    monkeypatch.setattr(accuracy, "MOST_SECONDS", 1e-9)
    assert "longer than the 0 s" in accuracy.measure_accuracy(result).why_not


def test_a_survey(no_pictures):
    frame = survey()
    model = """var age, packs, blank; factor smoker; date visit; censored lead; method em
        smoker, packs, visit, log(lead), blank ~ age; skip packs where smoker != "yes\""""
    result = fit(model, frame)
    page = render_report(result)
    screen, below = first_screen(page), int((frame.lead == "<1").sum())
    not_asked = int((result.data.smoker != "yes").sum())
    filled = int(frame.packs.isna().sum()) - not_asked + 20 + below
    assert screen.startswith(f"{filled} cells filled") and f"For {below} of them the table gave a range" in screen
    assert f"{not_asked} cells where the question does not apply, all in packs" in screen
    assert "120 cells in columns with no known value to learn from, all in blank" in screen
    assert "40 cells in columns that are not in the model, all in note" in screen
    assert "Categories were right" in screen and " days</span>" in page
    assert "The fills of lead could not be tested" in screen and "<script" not in page
    known_share = (frame.smoker == MARKUP).sum() / 110
    assert f"{MARKUP} {known_share:.0%}" in text_of(page[page.index("bars levels") :])
    assert "Histograms of known and filled smoker" not in page and "2020-0" in page


def test_skipped_cells_do_not_steer_which_rows_are_hidden(monkeypatch):
    monkeypatch.setattr(accuracy, "HIDE", 0.2)
    model = 'var age, packs; factor smoker; method em; smoker, packs ~ age; skip packs where smoker != "yes"'
    score = accuracy.measure_accuracy(fit(model, survey())).columns["smoker"]
    assert 0.3 < score.errors["column mean"] < 0.75  # about half smoke; 0 or 1 if only their rows were hidden


SHOPS = {
    "goods": [80, 95, 70, 9000, 60, 64, 88, 75, 91, 66],
    "services": [20, 30, nan, nan, 25, 21, 28, 19, 33, 24],
    "sales": [100, 125, 85, 110, 85, 85, 116, 94, 124, 90],
}
SHOP_MODEL = "var goods, services, sales; goods ~ 1; services ~ 1; goods + services = sales; goods, services >= 0"


def test_conflicts_that_were_skipped_or_repaired(no_pictures):
    page = render_report(fit(SHOP_MODEL, SHOPS, on_conflict="skip"))
    assert "1 cell where the known values make the rules impossible to meet, in services" in first_screen(page)
    assert "No known value was changed" in page and "the rules fix every known cell" in page
    page = render_report(fit(SHOP_MODEL, SHOPS, on_conflict="repair"))
    assert "1 had a value, which was replaced" in first_screen(page) and "No known value was changed" not in page
    assert "goods 4 9,000" in text_of(page[page.index("Where the rules conflict") :])


def test_a_hidden_cell_that_makes_a_conflict_costs_only_itself(monkeypatch):
    monkeypatch.setattr(accuracy, "HIDE", 0.5)
    frame = line_with_noise(60) | {"cap": np.where(np.arange(60) % 2, -200.0, 200.0)}
    found = accuracy.measure_accuracy(fit("var x, y; y ~ x; -100 <= y <= cap", frame))
    assert found.deduced > 0 and found.columns["y"].cells == 27 - found.deduced


def test_a_table_with_total_rows_and_rows_left_out(no_pictures):
    cells = shipped("suppressed")[["area", "sector", "jobs", "firms"]].assign(kind="kept")
    totals = shipped("suppressed").groupby("area").agg(jobs=("area_jobs", "first"), firms=("firms", "sum"))
    frame = pd.concat([cells.assign(kind="other"), cells, totals.reset_index().assign(sector="All", kind="kept")])
    model = """var jobs, firms; factor area, sector; key area, sector; keep kind == "kept"; missing "(D)"; method em
        log(jobs) ~ log(firms) + (1 | area); weights firms; total jobs over sector = "All"; jobs >= 0"""
    page = render_report(fit(model, frame.astype({"jobs": str}), ranges=True, costs=False))
    screen, holes = first_screen(page), int((cells.jobs == "(D)").sum())
    assert f"{holes} cells in {holes} of {len(cells) + len(totals)} rows" in screen and "the rules pin down" in screen
    assert f"{len(cells)} rows that the model's keep line leaves out" in screen and "no use for" not in screen
    assert "As a test" in screen and "Rows of totals are included" in page and "greatest</th>" in page
    assert "Residuals" not in page


def test_rows_of_totals_are_no_part_of_the_column_mean():
    jobs = np.random.default_rng(0).normal(100, 1, (12, 6))
    jobs = np.column_stack([jobs, jobs.sum(axis=1)])
    jobs[:4, :2] = nan
    frame = {"area": np.repeat(np.arange(12), 7), "sector": [*"abcdef", "All"] * 12, "jobs": jobs.ravel()}
    model = 'var jobs; factor area, sector; key area, sector; method em; jobs ~ 1; total jobs over sector = "All"'
    assert accuracy.measure_accuracy(fit(model, frame)).columns["jobs"].errors["column mean"] < 3


def test_a_method_with_no_coefficients(no_pictures):
    page = render_report(fit("var x, y; y ~ x; method mixture", line_with_noise(60)))
    assert "As a test" in first_screen(page) and "method mixture" in page
    assert "Coefficients" not in page and "Residuals" not in page


def test_a_panel_is_compared_with_a_straight_line_and_its_cells_are_named(no_pictures):
    walks = np.cumsum(np.random.default_rng(0).normal(size=(4, 30)), axis=1)
    walks[:, 10:12] = nan
    frame = {"city": np.repeat(list("abcd"), 30), "year": np.tile(np.arange(1990, 2020), 4), "y": walks.ravel()}
    page = render_report(fit("var y; series year by city; y ~ 1; method em", frame))
    assert "a straight line through the gap" in first_screen(page)
    assert re.search(r"to city year y 11 (\S+ ){4}a 2000", text_of(page))


@pytest.mark.parametrize("sizes", [[5_000, 3, 900], [2] * 300, [12, 9]])
def test_every_variable_is_among_the_first_cells_listed(sizes):
    variable = np.repeat(np.arange(len(sizes)), sizes)
    flags = np.where(np.arange(len(variable)) == 1, 8, 0)  # extrapolated
    chosen = listed_cells(CellTable(variable, np.arange(len(variable)), *np.zeros((4, len(variable))), flags), 200)
    assert variable[chosen[: len(sizes)]].tolist() == list(range(len(sizes))) and chosen[0] == 1
    assert len(set(chosen)) == len(chosen) == max(min(200, len(variable)), len(sizes))


SAMPLE = np.random.default_rng(0).standard_normal(300)


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        (np.exp(2 * SAMPLE), "log"),
        (np.floor(np.exp(2 + 2 * SAMPLE)), "symlog"),
        (SAMPLE, "linear"),
        (np.abs(SAMPLE), "linear"),
        (np.round(SAMPLE > 1), "linear"),
        (np.full(300, 1e15), "linear"),
        (np.zeros(300), "linear"),
    ],
)
def test_skewed_columns_get_log_axes_and_no_cell_is_lost(values, scale, monkeypatch):
    monkeypatch.setattr(figures, "_address", lambda axes: axes)
    values = values.astype(float)
    axes = figures.distributions(values[:200], values[200:])
    assert axes.get_xscale() == scale and [step.get_data().values.sum() for step in axes.patches] == pytest.approx(
        [1, 1]
    )
    assert axes.get_xlim()[0] <= values.min() and values.max() <= axes.get_xlim()[1]
    assert figures.intervals(np.arange(300), values, values, values).get_yscale() == scale


def test_the_model_is_coloured_and_keeps_its_line_numbers():
    lines = highlighted_lines(f'\n\nvar total\nmissing "{MARKUP}"\n\n')
    assert len(lines) == 4 and '<span class="k">var</span>' in lines[2] and '<span class="n">total</span>' in lines[2]
    assert "&lt;script&gt;" in lines[3]
