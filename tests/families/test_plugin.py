"""A family in another package needs no change to emdsl, and no code outside the families knows one from another."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from families.suite import MORE_CASES
from support import ROOT

from emdsl.family import families_of, methods

HERE = Path(__file__).parent


def test_a_family_in_another_package_passes_the_suite(tmp_path):
    source = shutil.copytree(HERE / "plugin", tmp_path / "source")
    install = ["pip", "install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target"]
    subprocess.run([sys.executable, "-m", *install, tmp_path / "site", source], check=True)

    def suite(**variables):
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-n0",
            "-q",
            "--tb=short",
            HERE / "test_families.py",
            "-k",
            "hotdeck",
        ]
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
        environment = inherited | {"PYTHONPATH": str(tmp_path / "site"), **variables}
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    assert "hotdeck.random has no file of cases" in suite().stdout
    run = suite(**{MORE_CASES: str(source / "cases.py")})
    assert run.returncode == 0 and "16 passed" in run.stdout, run.stdout


def test_the_documented_family_is_the_one_that_is_tested():
    page = (ROOT / "docs" / "families.md").read_text(encoding="utf-8")
    assert (HERE / "plugin" / "emdsl_hotdeck.py").read_text() in page


def method_tests(source):
    """The lines that branch on the name of a method or a family, or on a family's class."""
    names = {*methods(), *(family.name for method in methods() for family in families_of(method))}

    def is_name(node):
        return any(isinstance(part, ast.Constant) and part.value in names for part in ast.walk(node))

    def is_method(node):
        return getattr(node, "attr", getattr(node, "id", None)) == "method"

    found = []
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Compare() | ast.MatchValue() if is_name(node):
                found.append(node.lineno)
            case ast.Compare(ops=[ast.Eq() | ast.NotEq()]) if any(map(is_method, [node.left, *node.comparators])):
                found.append(node.lineno)
            case ast.Subscript(value=ast.Dict()) if is_name(node.value):
                found.append(node.lineno)
            case ast.Call(func=ast.Attribute(attr="startswith" | "endswith", value=value)) if is_method(value):
                found.append(node.lineno)
            case ast.ImportFrom(module=str(module)) if re.match(r"emdsl\.families\.\w", module):
                found.append(node.lineno)
    return found


@pytest.mark.parametrize(
    "source",
    [
        'settings.method == "em"',
        "model.method != LIKELIHOOD",
        'part.family in ("em.normal",)',
        'match name:\n case "ancova": pass',
        '{"em": 1}[name]',
        'model.method.startswith("e")',
        "from emdsl.families.normal import NormalFamily",
    ],
)
def test_the_search_finds_each_way_of_asking(source):
    assert method_tests(source)


def test_no_code_outside_the_families_asks_which_method_it_has():
    paths = [path for folder in ("emdsl", "backends") for path in (ROOT / folder).rglob("*.py")]
    outside = [path for path in paths if path.relative_to(ROOT).parts[1] not in ("families", "family.py")]
    assert len(outside) > 50
    assert [f"{path}:{line}" for path in outside for line in method_tests(path.read_text(encoding="utf-8"))] == []
