"""Programs, models and saved fits made for a release still work. record.py made its folder with that release."""

import json
from pathlib import Path

import pytest
from released.record import METHODS, command_line, key_paths, output_keys, python_interface

import emdsl

FOLDER = Path(__file__).with_name("0.1.0")
TABLE = FOLDER / "synthetic.csv"


def released(name):
    return json.loads((FOLDER / name).read_text())


def assert_keeps(result, record, corrected=()):
    """Every key is still there, and every number is the same, but for those `corrected` in docs/upgrading.md."""
    today = result.to_dict()
    assert key_paths(record) - key_paths(today) == set() and today["schema"] == record["schema"]
    for kind, names in (("cells", ("value", "se", "lower", "upper")), ("coefficients", ("estimate", "se"))):
        for now, then in zip(today[kind], record[kind], strict=True):
            numbers = {name: pytest.approx(then[name], rel=1e-5, abs=1e-6) for name in names}
            numbers |= {name: now[name] for name in names if name in corrected}
            assert {key: now[key] for key in then} == then | numbers


def test_every_released_statement_gives_the_released_result():
    assert_keeps(emdsl.solve(FOLDER / "every-statement.emm", TABLE, jobs=1), released("result-every-statement.json"))


def test_a_released_joint_model_keeps_its_values_and_has_the_corrected_errors():
    result, record = emdsl.solve(FOLDER / "dot.emm", TABLE, jobs=1), released("result-dot.json")
    assert_keeps(result, record, corrected=("se", "lower", "upper"))
    ratios = result.cells["se"].to_numpy() / [cell["se"] for cell in record["cells"]]
    assert ((ratios > 1) & (ratios < 1.02)).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_released_fit_opens_whole(method):
    assert released(f"fit-{method}.json")["version"] == 1
    assert_keeps(emdsl.apply(FOLDER / f"fit-{method}.json", TABLE, totals=True), released(f"applied-{method}.json"))


def test_every_released_call_still_binds():
    today = python_interface()
    for name, before in released("interface.json")["python"].items():
        assert name in today
        if before is None:
            continue
        now = {parameter: (at, kind, default) for at, (parameter, kind, default) in enumerate(today[name])}
        for at, (parameter, kind, default) in enumerate(before):
            place, its_kind, its_default = now.pop(parameter)
            assert default in (None, its_default), (name, parameter)
            assert kind == "KEYWORD_ONLY" or (place, its_kind) == (at, kind), (name, parameter)
        assert all(default is not None for _, _, default in now.values()), f"{name} has a new required argument"


def test_every_released_flag_keeps_its_default():
    today, before = command_line(), released("interface.json")["commands"]
    before.pop("solve 2")  # MODEL and DATA are one list of files, since a table may come alone
    assert {name: today.get(name) for name in before} == before
    assert [name for name in today.keys() - before.keys() if today[name][0] and name.split()[0] in before] == []


def test_every_released_key_and_column_is_kept():
    today = output_keys(FOLDER)
    for name, keys in released("interface.json")["keys"].items():
        assert set(keys) - set(today[name]) == set(), name
