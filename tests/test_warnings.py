"""Every warning code has a row in docs/commands.md and a test. Those with no better home are tested here."""

import ast
import re
from functools import cache

import numpy as np
import pandas as pd
from support import MODELS, ROOT, codes, example, fit, joint_model, message, nan

import emdsl


def nodes_under(folder):
    for path in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path, node


@cache
def codes_in_source():
    found = set()
    for path, node in nodes_under("emdsl"):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Notice":
            (code,) = node.args[:1] or [keyword.value for keyword in node.keywords if keyword.arg == "code"]
            assert isinstance(code, ast.Constant), f"{path}:{node.lineno}: write the code out, so that it can be found"
            found.add(code.value)
    assert len(found) > 15
    return found


def test_the_documented_codes_are_those_of_the_source():
    section = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8").split("\n## Warnings\n")[1].split("\n## ")[0]
    first_column = " ".join(re.findall(r"^\|([^|]*)\|", section, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", first_column)) == codes_in_source()


def test_every_code_is_named_by_a_test():
    named = {node.value for _, node in nodes_under("tests") if isinstance(node, ast.Constant)}
    # StrictError and the command line print a code in square brackets.
    named |= {code for text in named if isinstance(text, str) for code in re.findall(r"\[(\w+)\\?\]", text)}
    assert codes_in_source() - named == set()


def test_a_likelihood_with_no_maximum_is_regularised():
    """The two rows that hold both columns lie on a line, so the likelihood grows as the correlation nears 1."""
    frame = pd.DataFrame({"a": [1, 2, 3, 4, 5, 6, nan, nan, nan], "b": [2, 5, nan, nan, nan, nan, 1, 4, 8]})
    result = fit(joint_model(frame), frame)
    assert "ridge prior" in message(result, "regularised") and np.isfinite(result.cells.value).all()


def test_a_fit_saved_without_its_covariance_says_so():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.repeat(np.arange(1100), 3), "y": generator.normal(size=3300)})
    frame.loc[0, "y"] = nan
    result = fit("var y; factor g; y ~ g", frame)
    applied = emdsl.apply(result, frame[:3])
    assert "approximate_se" not in codes(result) and "leave it out" in message(applied, "approximate_se")
    assert applied.cells.se[0] < result.cells.se[0]


def test_bayes_says_when_it_takes_another_estimator():
    options = {"se": "bayes", "replicates": 40, "jobs": 1}
    changed = example("fitness", **options)
    assert "`method em`" in message(changed, "method_changed")
    np.testing.assert_allclose(changed.cells["value"], example("fitness", method="em").cells["value"])
    assert "method_changed" not in codes(example("bivariate", **options))


def test_failed_replicates_and_rounds_have_their_codes():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), columns=list("ab"))
    frame.loc[:2, "a"], frame.loc[3:5, "b"] = nan, nan
    resampled = fit(joint_model(frame), frame, se="bootstrap", replicates=60, jobs=1)
    assert "of 60" in message(resampled, "failed_replicates")
    scores = emdsl.validate(MODELS / "hald.emm", MODELS / "hald.csv", method="em", hide=0.6, rounds=2, jobs=1)
    assert "are not scored" in message(scores, "failed_rounds")
