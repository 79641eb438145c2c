"""Random models on small, degenerate tables: each job gives a full table that meets the rules, or a pinned error."""

import json

import numpy as np
import pandas as pd
import pytest

import emdsl

EQUATIONS = [
    ["a ~ 1", "b ~ 1"],
    ["a ~ x + g", "b ~ 0 + x"],
    ["a, b ~ 1"],
    ["a, b ~ x * g"],
    ["a ~ b"],
    ["a ~ b + b^2", "b ~ x"],
    ["log(a) ~ x", "sqrt(b) ~ g"],
    ["log1p(a), b ~ x"],
    ["log(a) ~ 1", "b ~ a"],
    ["twoway a, b"],
    ["twoway a, b, x"],
    ['a ~ x where g == "p"', 'a ~ 1 where g != "p"', "b ~ a"],
    ["a ~ x"],
    ["a ~ 1", "b ~ a:g"],
    [],
]
LINES = {
    "a >= 1": lambda d: d.a >= 1,
    "0 <= b <= 6": lambda d: d.b.between(0, 6),
    "a + b = t": lambda d: np.isclose(d.a + d.b, d.t),
    "a <= b": lambda d: d.a <= d.b + 1e-8,
    "a * b <= 20": lambda d: d.a * d.b <= 20 + 1e-7,
    "a / (b + 1) = 1": lambda d: np.isclose(d.a, d.b + 1),
    "sum(a) = by_g by g": None,
    "softmax(missing b) = 7": None,
    "mean(missing a) = mean(observed a)": None,
    "sum(a * b) = 60 within 30": None,
    "integer a": lambda d: d.a % 1 == 0,
    "weights w": None,
    "split by g": None,
    "start a = 3": None,
}
# Each takes the filled table and the given one, and belongs to the whole table or `split by` group.
TOTALS = {
    "sum(a) = by_g by g": lambda d, given: np.allclose(d.groupby("g").a.transform("sum"), d.by_g),
    "softmax(missing b) = 7": lambda d, given: given.b.notna().all() or np.isclose(d.b[given.b.isna()].sum(), 7),
    "mean(missing a) = mean(observed a)": lambda d, given: np.isclose(d.a.mean(), given.a.mean()),
    "sum(a * b) = 60 within 30": lambda d, given: abs((d.a * d.b).sum() - 60) <= 30 + 1e-6,
}


def awkward_case(seed):
    generator = np.random.default_rng(seed)
    rows = generator.choice([1, 2, 3, 5, 8, 15, 30])

    def column():
        return [generator.integers(1, 7, rows) * 1.0, generator.uniform(1, 6, rows), np.full(rows, 2.0)][
            generator.choice(3, p=[0.45, 0.45, 0.1])
        ]

    frame = pd.DataFrame(
        {"a": column(), "b": column(), "x": column(), "w": column(), "g": generator.choice(list("pq"), rows)}
    )
    frame = frame.assign(t=frame.a + frame.b, by_g=frame.groupby("g").a.transform("sum"))
    for name in "ab":
        frame[name] = frame[name].mask(
            generator.random(rows) < generator.choice([0, 0.2, 0.5, 1], p=[0.1, 0.55, 0.3, 0.05])
        )
    lines = [line for line in LINES if generator.random() < 0.13]
    method = generator.choice(["method em", "method ancova"])
    return "\n".join(["var a, b, x", "factor g", method, *EQUATIONS[seed % len(EQUATIONS)], *lines, ""]), frame, lines


def check_filled(filled, frame, lines):
    assert np.isfinite(filled[["a", "b"]]).all().all()
    for line in lines:
        if LINES[line] is not None:
            holes = frame[[name for name in "ab" if name in line.replace("(", " ").split()]].isna().any(axis=1)
            assert np.asarray(LINES[line](filled))[holes].all(), line


def check_whole_table(filled, frame, lines):
    check_filled(filled, frame, lines)
    for rows in frame.groupby("g").groups.values() if "split by g" in lines else [frame.index]:
        for line in TOTALS.keys() & lines:
            assert TOTALS[line](filled.loc[rows], frame.loc[rows]), line


def solved(text, frame, lines, **options):
    result = emdsl.solve(text, frame, **options)
    check_whole_table(result.data, frame, lines)
    json.dumps(result.to_dict(), allow_nan=False)
    cells = result.cells.dropna()
    assert options.get("se") == "bayes" or ((cells.lower <= cells.value) & (cells.value <= cells.upper)).all()
    assert repr(result)
    return result


JOBS = {
    "solve": lambda *case: solved(*case),
    "apply": lambda text, frame, lines: check_filled(
        emdsl.apply(emdsl.solve(text, frame, backend="direct"), frame[:4]).data, frame[:4], lines
    ),
    "draw": lambda text, frame, lines: check_whole_table(emdsl.draw(text, frame, 1, steps=3)[0], frame, lines),
    "bootstrap": lambda *case: solved(*case, se="bootstrap", replicates=8, backend="direct", jobs=1),
    "explain": lambda text, frame, lines: (repr(emdsl.explain(text, frame)), emdsl.check(text, frame)),
    "validate": lambda text, frame, lines: repr(emdsl.validate(text, frame, rounds=1, backend="direct")),
}

TOO_FEW = (emdsl.EstimationError, "too few observed values of `a`")
NOT_NORMAL = (emdsl.EmdslError, "has missing cells, so under `method em` it must enter each equation as a term")
NO_NEW_ROWS = (emdsl.UsageError, "`twoway` has an effect for each row")
NOTHING_TO_HIDE = (emdsl.UsageError, "there are no cells to hide")
UNDETERMINED = (emdsl.EstimationError, "the data do not determine a")
# The errors of each seed's case, by job. Every other job must succeed.
ERRORS = {
    **{seed: {} for seed in (0, 1, 2, 4, 6, 7, 222, 330)},
    3: dict.fromkeys(JOBS.keys() - {"validate"}, TOO_FEW),
    5: {"draw": NOT_NORMAL},
    8: dict.fromkeys(JOBS, NOT_NORMAL),
    9: {"apply": NO_NEW_ROWS, "validate": NOTHING_TO_HIDE},
    10: {"apply": NO_NEW_ROWS, "draw": UNDETERMINED},
    11: {"validate": NOTHING_TO_HIDE},
    12: dict.fromkeys(JOBS, (emdsl.ConflictError, "lines 5 and 6 cannot all hold")),
    13: {"draw": NOT_NORMAL},
    14: {"validate": NOTHING_TO_HIDE},
    46: {"draw": (emdsl.EstimationError, "no degrees of freedom are left")},
    354: {"apply": NO_NEW_ROWS, "draw": UNDETERMINED},
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("seed", sorted(ERRORS))
def test_each_job_has_its_outcome(seed, job):
    if job not in ERRORS[seed]:
        JOBS[job](*awkward_case(seed))
        return
    error, said = ERRORS[seed][job]
    with pytest.raises(error, match=said):
        JOBS[job](*awkward_case(seed))
