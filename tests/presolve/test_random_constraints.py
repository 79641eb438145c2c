"""Constraint sets that a hidden table meets. pandas checks the written file."""

import numpy as np
import pandas as pd
import pytest

import emdsl


def gap(left, right):
    return np.max(np.abs(left - right) / np.maximum(np.abs(right), 1e-300))


def random_case(seed):
    """A model, its table, and for each constraint a function that gives its relative violation."""
    generator = np.random.default_rng(seed)
    rows, whole = int(generator.integers(24, 70)), generator.random() < 0.35
    unit = 1.0 if whole else generator.choice([1e-3, 1.0, 1e7])
    size = generator.normal(3, 0.6, rows)
    truth = pd.DataFrame({name: np.exp(size + generator.normal(0, 0.4, rows)) * unit for name in "abc"})
    truth = np.ceil(truth) if whole else truth
    truth = truth.assign(
        x=size, g=generator.integers(4, size=rows), h=generator.integers(3, size=rows), w=generator.integers(1, 4, rows)
    )
    truth = truth.assign(
        t=truth.a + truth.b + truth.c,
        cap=(truth.a * generator.uniform(1, 1.3, rows)).mask(generator.random(rows) < 0.3),
        floor=(truth.b + truth.c) * generator.uniform(0.8, 1, rows),
        by_g=truth.groupby("g").a.transform("sum"),
        by_h=truth.groupby("h").a.transform("sum"),
        by_both=truth.groupby(["g", "h"]).b.transform("sum"),
        near=truth.groupby("g").c.transform("sum") + unit * 0.7,
    )
    weighted, share, mean = (
        float((truth.w * truth.c).sum()),
        float(truth.b[truth.g == 0].sum() / truth.b.sum()) * 0.999,
        float(truth.b.mean()),
    )
    offered = {
        "a, b, c >= 0": lambda d: -d[list("abc")].min().min(),
        "a + b + c = t": lambda d: gap(d.a + d.b + d.c, d.t),
        "a <= cap": lambda d: (d.a / d.cap - 1).max(),
        "b + c >= floor where h != 1": lambda d: (1 - (d.b + d.c) / d.floor)[d.h != 1].max(),
        "sum(a) = by_g by g": lambda d: gap(d.groupby("g").a.transform("sum"), d.by_g),
        "sum(a) = by_h by h": lambda d: gap(d.groupby("h").a.transform("sum"), d.by_h),
        "sum(b) = by_both by g, h": lambda d: gap(d.groupby(["g", "h"]).b.transform("sum"), d.by_both),
        f"sum(c) = near by g within {unit}": lambda d: (
            ((d.groupby("g").c.transform("sum") - d.near).abs() - unit) / d.near
        ).max(),
        f"sum(w * c) = {weighted!r}": lambda d: gap((d.w * d.c).sum(), weighted),
        f"sum(b where g == 0) >= {share!r} * sum(b)": lambda d: share - d.b[d.g == 0].sum() / d.b.sum(),
        f"mean(b) = {mean!r}": lambda d: gap(d.b.mean(), mean),
    }
    checks = {line: check for line, check in offered.items() if generator.random() < 0.5}
    if whole:
        checks["integer a, b, c"] = lambda d: (d[list("abc")] % 1).max().max()
    equations = [
        "a ~ x\nb ~ x\nc ~ x",
        "log(a) ~ x\nlog(b) ~ x\nlog(c) ~ x",
        "a, b, c ~ x\nmethod em",
        "log(a), log(b), sqrt(c) ~ x\nmethod em\nweights w",
    ][seed % 4]
    table = truth.assign(**{name: truth[name].mask(generator.random(rows) < 0.25) for name in "abc"})
    return "\n".join(["var a, b, c, x", equations, *checks, ""]), table, checks


def check_written(filled, table, checks):
    assert filled.notna()[list("abc")].all().all()
    pd.testing.assert_frame_equal(filled.where(table.notna()), table, check_dtype=False, check_exact=True)
    assert {line: worst for line, check in checks.items() if not (worst := check(filled)) <= 1e-8} == {}


@pytest.mark.parametrize("seed", range(40))
def test_every_constraint_holds_in_the_written_file(seed, tmp_path):
    text, table, checks = random_case(seed)
    table.to_csv(tmp_path / "in.csv", index=False)
    emdsl.solve(text, tmp_path / "in.csv", backend="direct" if seed % 5 == 0 else "auto").write(tmp_path / "out.csv")
    check_written(pd.read_csv(tmp_path / "out.csv", engine="pyarrow"), table, checks)


@pytest.mark.parametrize("seed", range(100, 112))
def test_every_constraint_holds_in_every_draw(seed):
    text, table, checks = random_case(seed)
    first, second = emdsl.draw(text, table, 2, steps=5)
    for filled in (first, second):
        check_written(filled, table, checks)
    assert first.equals(second) == (set(emdsl.solve(text, table).cells["flags"]) == {"deduced"})
