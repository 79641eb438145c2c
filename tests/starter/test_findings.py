"""What `init` reads from synthetic tables, with no fitting: the statements that it switches on or only offers."""

import numpy as np
import pandas as pd
import pytest
from support import nan

import emdsl
from emdsl.starter.candidates import Candidates
from emdsl.starter.findings import examine
from emdsl.starter.text import Draft
from emdsl.tables import open_table

ROWS = 200


class Written:
    """The first candidate's model, which must pass `check`."""

    def __init__(self, data):
        findings = examine(open_table(data))
        draft = Draft(findings, Candidates(findings).preferred()[0])
        self.text, rules = draft.text(), [rule for section in draft.sections() for rule in section]
        self.on, self.off = ({" ".join(r.text.split()) for r in rules if r.active == state} for state in (True, False))
        self.guesses = " ".join(rule.evidence for rule in rules if rule.doubtful)
        self.reasons = {name: reason for reason, names in draft.left_out().items() for name in names}
        emdsl.check(self.text, data)

    def starting(self, word):
        return sorted(line for line in self.on if line.startswith(word))


@pytest.fixture
def generator():
    return np.random.default_rng(0)


def holed(frame, share=0.1, spared=()):
    hidden = np.random.default_rng(1).random(frame.shape) < share
    return frame.mask(hidden & ~frame.columns.isin(spared))


def beside_a_predictor(**columns):
    return Written(pd.DataFrame({"x": np.random.default_rng(2).normal(size=ROWS), **columns}))


def test_kinds_and_ranges(generator):
    frame = pd.DataFrame(
        {
            "signed": generator.normal(size=ROWS),
            "visits": generator.poisson(20, ROWS),
            "item": generator.integers(1, 6, ROWS),
            "part": generator.random(ROWS),
            "turnout": [f"{value:.1f}%" for value in generator.uniform(20, 90, ROWS)],
            "bracket": generator.choice([500, 1500, 3500, 9000], ROWS),
            "risk": generator.choice(["High", "Low", "Medium"], ROWS),
            "colour": generator.choice(["red", "green"], ROWS),
            "seen": pd.date_range("2024-01-01", periods=ROWS)[generator.permutation(ROWS)],
        }
    )
    assert Written(holed(frame)).on >= {
        *("var signed, visits, item, part, turnout", "factor colour", "date seen", "ordered bracket"),
        *('ordered risk = "Low", "Medium", "High"', "visits >= 0", "1 <= item <= 5", "0 <= part <= 1"),
        *("0 <= turnout <= 100", "integer visits, item"),
    }


def test_what_is_left_out_has_its_true_reason(generator):
    region = generator.choice(["north", "south", "east"], ROWS)
    written = beside_a_predictor(
        y=np.where(np.arange(ROWS) < 9, nan, generator.normal(size=ROWS)),
        customer_id=generator.permutation(ROWS) + 100,
        phone=generator.integers(10**9, 2 * 10**9, ROWS),
        padded=[f"0{n}" for n in generator.integers(1000, 9000, ROWS)],
        region=region,
        initial=[name[0] for name in region],
        ticked=["x", None] * (ROWS // 2),
        rare=[1.5, 2.5] + [nan] * (ROWS - 2),
        weight=[f"{value:.1f}" for value in generator.normal(70, 9, ROWS - 1)] + ["see note"],
        same=3,
        empty=nan,
    )
    assert written.on >= {"var x, y", "factor region", "label customer_id"}
    expected = {
        **{"phone": "identifier", "padded": "too many", "initial": "just as region", "ticked": "tick box"},
        **{"rare": "only 2 values", "weight": '1 cell with "see note"', "same": "every row", "empty": "no values"},
    }
    assert written.reasons.keys() == expected.keys()
    assert all(expected[name] in reason for name, reason in written.reasons.items())


@pytest.mark.parametrize(
    ("mark", "centre", "statement", "is_guess"),
    [
        ("refused", 0, 'missing "refused"', False),
        ("(D)", 0, 'missing "(D)"', True),
        ("n.d.", 0, 'code "n.d." = "<0.01"', True),
        ("n.d.", 100, 'missing "n.d."', True),
        ("<0.01", 0, "censored y", False),
        ("nil", 0, 'code "nil" = 0', True),
        ("-999", 0, "missing y where y == -999", True),
    ],
)
def test_marks(generator, mark, centre, statement, is_guess):
    cells = [str(round(centre + value, 2)) for value in [0.01, *generator.lognormal(size=ROWS - 7) + 0.02]]
    written = beside_a_predictor(y=[*cells, None, *[mark] * 5])
    assert statement in written.on and (mark in written.guesses) == is_guess


def test_a_code_near_the_other_values_is_only_offered(generator):
    item = np.r_[generator.integers(1, 6, ROWS - 6), [9] * 5, nan]
    assert "missing y where y == 9" in beside_a_predictor(y=item).off
    assert "missing y where y == 99" in beside_a_predictor(y=np.where(item == 9, 99, item)).on
    age = np.r_[generator.integers(18, 98, ROWS - 6), [99] * 5, nan]
    assert "missing" not in beside_a_predictor(y=age).text


def test_a_level_that_is_also_a_mark_is_not_replaced(generator):
    written = beside_a_predictor(y=[*map(str, range(2, ROWS)), "C", "C"], grade=generator.choice(["A", "C"], ROWS))
    assert 'its level "C"' in written.reasons["grade"]


def test_labelled_codes(generator, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    frame = pd.DataFrame(
        {"party": generator.integers(1, 4, ROWS), "rooms": generator.integers(1, 10, ROWS)}, dtype=float
    )
    labels = {"party": {1: "Red", 2: "Green", 3: "Blue"}, "rooms": {9: "Don't know"}}
    pyreadstat.write_sav(holed(frame), str(tmp_path / "t.sav"), variable_value_labels=labels)
    assert Written(tmp_path / "t.sav").on >= {"factor party", "missing rooms where rooms == 9", "1 <= rooms <= 8"}


def test_skips(generator):
    smoker = generator.choice(["yes", "no"], ROWS)
    frame = pd.DataFrame({"smoker": smoker, "daily": np.where(smoker == "no", nan, generator.gamma(4, 3, ROWS))})
    assert 'skip daily where smoker == "no"' in Written(holed(frame)).on
    assert 'skip daily where smoker == "no"' in Written(holed(frame, 0.6, ["smoker"])).off
    frame.loc[np.argmax(smoker == "no"), "daily"] = 3.0
    assert "skip" not in Written(frame).text


def test_identities(generator):
    frame = pd.DataFrame(generator.integers(1, 90, (ROWS, 3)), columns=["a", "b", "unit cost"])
    frame = frame.assign(other=generator.random(ROWS), net=frame.a - 2 * frame.b + 5, logged=np.log(frame["unit cost"]))
    assert Written(holed(frame)).on >= {"2 * b + net = a + 5", "logged = log(`unit cost`)"}


def test_a_sum_stored_to_seven_digits_has_no_errors(generator):
    frame = pd.DataFrame(generator.integers(1, 900, (ROWS, 2)) / 4, columns=["a", "b"])
    frame = frame.assign(c=frame.a + frame.b)
    frame.loc[:19, "c"] *= 1 + 1e-7
    written = Written(holed(frame))
    assert written.starting("a + b = c within") and not written.guesses


@pytest.mark.parametrize("seed", range(5))
def test_noise_has_no_structure(seed):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame({f"q{at}": generator.poisson(3 + at, 60) for at in range(8)})
    frame = frame.assign(name=[f"n{at}" for at in range(60)], year=generator.integers(2000, 2020, 60))
    written = Written(holed(frame.assign(group=generator.choice(list("abcd"), 60)), spared=["name", "year", "group"]))
    assert not any(word in written.text for word in ("series", "total", "skip", "sum(", "keep", "CHECK"))


def walks(generator, units, times):
    return np.exp(generator.normal(5, 2, (units, 1)) + generator.normal(0, 0.1, (units, times)).cumsum(axis=1))


def test_a_long_panel_in_any_row_order(generator):
    frame = pd.MultiIndex.from_product([range(101, 111), range(2015, 2020), range(1, 5)]).to_frame(index=False)
    frame.columns = ["shop", "year", "quarter"]
    frame = frame.assign(sales=walks(generator, 10, 20).ravel(), floor=frame.shop * 1.5)
    written = Written(holed(frame, spared=["shop", "year", "quarter"]).sample(frac=1, random_state=0))
    assert written.on >= {"series year, quarter by shop", "constant floor by shop"}


def test_a_wide_panel_and_not_a_questionnaire(generator):
    assert "series log(y2001 .. y2012)" in Written(holed(_wide(walks(generator, 40, 12)))).on
    items = generator.normal(size=(ROWS, 1)) + 0.6 * generator.normal(size=(ROWS, 12))
    assert "series" not in Written(holed(_wide(items))).text


def _wide(values):
    return pd.DataFrame(values, columns=[f"y{2001 + at}" for at in range(values.shape[1])])


def test_total_rows_and_columns_with_no_telling_name(generator):
    cells = pd.DataFrame(generator.poisson(40, (9, 6)), index=list("abcdefghi"), columns=list("uvwxyz"))
    north, south = cells[:4], cells[4:]
    rows = [cells.sum().rename("Land"), north.sum().rename("North")]
    table = pd.concat([pd.DataFrame(rows), north, south.sum().rename("South").to_frame().T, south])
    table = table.assign(every=table.sum(axis=1)).astype(float).rename_axis("place").reset_index()
    table.loc[[2, 3], ["u", "v"]] = nan
    written = Written(table)
    assert written.on >= {"every = sum(u .. z)", "twoway log1p(u .. z)"}
    assert [line.removeprefix("total u .. every over place = ") for line in written.starting("total")] == [
        '"Land" where place in ("North", "South")',
        '"North" where place in ("a", "b", "c", "d")',
        '"South" where place in ("e", "f", "g", "h", "i")',
    ]
    assert np.allclose(
        emdsl.solve(written.text, table).data.set_index("place").loc[list("abcd")].sum(),
        table.iloc[1, 1:].astype(float),
    )


def test_rounded_totals_get_room(generator):
    parts = pd.DataFrame(generator.uniform(100, 900, (40, 4)), columns=list("abcd"))
    assert "Total = sum(a, b, c, d) within 3" in Written(holed(parts.assign(Total=parts.sum(axis=1)).round())).on


def test_nested_codes_and_flagged_zeros(generator):
    trades = [f"{sector}{branch}" for sector in "123" for branch in "123"]
    finest = pd.DataFrame(generator.poisson(60, (6, 9)), index=list("ABCDEF"), columns=trades)
    wide = finest.join(finest.T.groupby(lambda code: code[0]).sum().T).assign(T=finest.sum(axis=1))
    wide.loc["Z"] = wide.sum()
    frame = wide.stack().rename("jobs").rename_axis(["area", "trade"]).reset_index()
    flagged = frame.area.isin(["A", "B"]) & frame.trade.isin(["11", "12"])
    frame = frame.assign(firms=frame.jobs // 3, jobs=frame.jobs.mask(flagged, 0), mark=np.where(flagged, "s", None))
    assert Written(frame).on >= {
        *("key area, trade", 'missing jobs where mark == "s"'),
        *('total jobs over area = "Z"', 'total jobs over trade = "T" by prefix'),
    }
