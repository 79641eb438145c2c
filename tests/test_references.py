"""The API reference, the docstrings and the table of theorems keep up with the code."""

import ast
import inspect
import re

import pytest
from support import ROOT

import emdsl
import emdsl.sklearn

PUBLIC = {name: getattr(emdsl, name) for name in emdsl.__all__}
PUBLIC |= {
    name: value
    for name, value in vars(emdsl.sklearn).items()
    if name[0] != "_" and getattr(value, "__module__", None) == "emdsl.sklearn"
}
MADE_BY_USERS = ("ReadOptions", "Imputer")  # the other classes are returned or raised


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def callables():
    for name, value in PUBLIC.items():
        if inspect.isfunction(value) or name in MADE_BY_USERS:
            yield name, value
        for key, member in vars(value).items() if inspect.isclass(value) else ():
            if key[0] != "_" and inspect.isfunction(member) and member.__module__.startswith("emdsl"):
                yield f"{name}.{key}", member


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


@pytest.mark.parametrize(("name", "function"), dict(callables()).items(), ids=list(dict(callables())))
def test_every_public_argument_is_documented(name, function):
    section = re.search(r"^Args:\n((?: .*\n)*)", inspect.cleandoc(function.__doc__ or "") + "\n", re.MULTILINE)
    documented = re.findall(r"^    (\w+): \S", section[1], re.MULTILINE) if section else []
    assert sorted(documented) == sorted(arguments(function))
    if documented:
        (row,) = (line for line in page("api.md").splitlines() if line.startswith(f"| `{name}("))
        assert set(re.findall(r"\w+", " ".join(re.findall("`(.*?)`", row)))) >= set(documented), "update docs/api.md"


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_is_described(name):
    assert PUBLIC[name].__doc__ and re.search(rf"`{name}[`(]", page("api.md"))


def test_each_theorem_has_code_and_a_test_that_exist():
    rows = [line.split(" | ") for line in page("theorems.md").splitlines() if "::" in line]
    expected = [f"Equation ({at})" for at in range(1, 10)] + [f"Theorem {at}" for at in range(1, 7)]
    assert sorted(row[0].strip("| ") for row in rows) == sorted([*expected, "Corollary 1", "Corollary 2"])
    for _, _, code, test in rows:
        assert code.startswith("`emdsl/") and test.startswith("`tests/")
        for path, name in re.findall(r"`(\S+)::(\w+)`", f"{code} {test}"):
            tree = ast.parse((ROOT / path).read_text(encoding="utf-8"))
            defined = [node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.ClassDef)]
            assert name in defined, f"{path} has no {name}"
