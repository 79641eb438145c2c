"""Whole-number constraints at sizes up to 2^53, checked in Python's own integers."""

import csv
import random
from collections import Counter

import polars as pl
import pytest

import emdsl

MARGINS = "var y\nfactor a, b\n{}\ny >= 0\nsum(y) = ta by a\nsum(y) = tb by b\ninteger y\n"
SIZES = [10**10, 10**13, 2**53]


def two_way(seed, total, holes=0.45, tiny=0.0, side=5):
    """A synthetic table whose cells add up to at most `total`, and its true cells."""
    generator = random.Random(seed)
    places = [(a, b) for a in range(side) for b in range(side)]
    truth = [generator.randrange(total // side**2 // 4, total // side**2) for _ in places]
    truth = [generator.choice([1, 2, 7]) if generator.random() < tiny else y for y in truth]
    table = {"a": [a for a, _ in places], "b": [b for _, b in places]}
    for key in "ab":
        sums = margin(table[key], truth)
        table[f"t{key}"] = [sums[level] for level in table[key]]
    table["y"] = [None if a != b and generator.random() < holes else y for (a, b), y in zip(places, truth, strict=True)]
    return table, truth


def margin(levels, values):
    sums = Counter()
    for level, value in zip(levels, values, strict=True):
        assert value == int(value)
        sums[level] += int(value)
    return sums


def assert_margins_hold(table, filled):
    assert min(filled) >= 0
    for key in "ab":
        assert margin(table[key], filled) == dict(zip(table[key], table[f"t{key}"], strict=True))


def filled(text, table, name="y"):
    return emdsl.solve(text.replace("; ", "\n"), pl.DataFrame(table), backend="direct").data[name].to_list()


@pytest.mark.parametrize("total", SIZES)
@pytest.mark.parametrize("equation", ["y ~ a + b", "log(y) ~ 1", "y ~ 1\nmethod em"])
def test_two_sets_of_margins_hold_in_the_written_file(equation, total, tmp_path):
    table, _ = two_way(len(equation), total)
    pl.DataFrame(table).write_csv(tmp_path / "in.csv")
    emdsl.solve(MARGINS.format(equation), tmp_path / "in.csv", backend="direct").write(tmp_path / "out.csv")
    with open(tmp_path / "out.csv") as file:
        assert_margins_hold(table, [int(row["y"]) for row in csv.DictReader(file)])


@pytest.mark.parametrize("seed", range(12))
def test_single_digits_beside_huge_cells(seed):
    table, _ = two_way(seed, [10**14, 2**53][seed % 2], holes=0.9, tiny=0.5)
    assert_margins_hold(table, filled(MARGINS.format("y ~ 1"), table))


@pytest.mark.parametrize("total", SIZES)
def test_they_hold_in_each_draw(total):
    table, _ = two_way(1, total)
    for frame in emdsl.draw(MARGINS.format("y ~ 1"), pl.DataFrame(table), 2, steps=3):
        assert_margins_hold(table, frame["y"].to_list())


@pytest.mark.parametrize("total", SIZES)
def test_deduced_cells_are_the_true_ones(total):
    table, truth = two_way(2, total, holes=0)
    for at in (0, 1, 6, 7, 12, 13):  # a staircase, each step of which gives the next
        table["y"][at] = None
    assert filled(MARGINS.format("y ~ 1"), table) == truth


@pytest.mark.parametrize("total", SIZES)
def test_cells_that_only_all_equalities_together_determine(total):
    a, b, c = total // 3 - 1, total // 5 + 2, total // 7
    table = {"a": [1, 2, None], "b": [1, 3, None], "c": [1, 4, None], "p": [2, 5, a + b], "q": [2, 7, b + c]}
    text = "var a, b, c; a, b, c ~ 1; a + b = p; b + c = q; a + c = r; integer a, b, c"
    assert [filled(text, table | {"r": [2, 6, a + c]}, name)[2] for name in "abc"] == [a, b, c]
    with pytest.raises(emdsl.ConflictError):
        filled(text, table | {"r": [2, 6, a + c + 1]})


@pytest.mark.parametrize("total", SIZES)
@pytest.mark.parametrize("command", [emdsl.solve, emdsl.check])
def test_margins_that_disagree_by_one_conflict(command, total):
    table, _ = two_way(3, total, holes=0.8)
    table["ta"] = [own + (a == 2) for a, own in zip(table["a"], table["ta"], strict=True)]
    with pytest.raises(emdsl.ConflictError) as raised:
        command(MARGINS.format("y ~ 1"), pl.DataFrame(table))
    assert raised.value.lines == (5, 6)


@pytest.mark.parametrize("total", SIZES)
def test_a_total_that_leaves_little_or_nothing(total):
    text = "var y; y ~ 1; y >= 0; sum(y) = t; integer y"
    cells = [total - 40, 10, 25, None, None]
    result = emdsl.solve(text.replace("; ", "\n"), pl.DataFrame({"y": cells, "t": total}), backend="direct")
    assert sorted(result.cells["value"]) == [2, 3] and not result.cells["flags"].str.contains("deduced").any()
    assert filled(text, {"y": cells, "t": total - 5})[3:] == [0, 0]
    with pytest.raises(emdsl.ConflictError):
        filled(text, {"y": cells, "t": total - 6})


@pytest.mark.parametrize("total", SIZES)
@pytest.mark.parametrize("spare", [0, 3])
def test_a_cell_that_three_totals_force_to_zero_or_nearly(spare, total):
    # Rows 0 and 1 reach columns 0 and 1 alone, and leave `spare` of them for row 2.
    a, b, unit = [0, 0, 1, 1, 2, 2, 2, 2, 3, 3], [0, 1, 0, 1, 0, 1, 2, 3, 2, 3], total // 9
    truth = [unit] * 4 + [spare, 0] + [unit] * 4
    table = {"a": [*a, 4, 4], "b": [*b, 4, 4], "y": [None] * 10 + [unit // 2, unit // 3]}
    for key in "ab":
        table[f"t{key}"] = list(map(margin(table[key], truth + table["y"][10:]).get, table[key]))
    result = emdsl.solve(MARGINS.format("y ~ 1"), pl.DataFrame(table), backend="direct")
    assert_margins_hold(table, result.data["y"].to_list())
    assert ("deduced" in result.cells["flags"][4]) == (spare == 0)


@pytest.mark.parametrize("total", SIZES)
def test_an_inequality_holds_to_the_unit(total):
    cells, cap = [total // 5, total // 5 + total // 50, None, None, None], total // 10 * 7 + 1
    for extra in range(3):
        found = filled(f"var y; y ~ 1; sum(y) <= {cap + extra}; integer y", {"y": cells})
        assert cap + extra - 3 <= sum(map(int, found)) <= cap + extra


@pytest.mark.parametrize("total", SIZES)
def test_an_odd_total_of_even_terms_conflicts(total):
    table = {"y": [total // 9, total // 10, None, None]}
    assert 2 * sum(map(int, filled(f"var y; y ~ 1; sum(2 * y) = {total - 2}; integer y", table))) == total - 2
    for command in (emdsl.solve, emdsl.check):
        with pytest.raises(emdsl.ConflictError):
            command(f"var y\ny ~ 1\nsum(2 * y) = {total - 1}\ninteger y", pl.DataFrame(table))


def test_a_mean_holds_as_its_sum():
    total = 7 * 10**11 + 2
    found = filled(f"var y; y ~ 1; mean(y) = {total / 7!r}; integer y", {"y": [10**11, 9 * 10**10, *[None] * 5]})
    assert sum(map(int, found)) == total


def test_a_continuous_cell_takes_up_what_rounding_moved():
    table = {"a": [3e10, 4e10, 5e10, None], "b": [2e10, 1.5e10, 4e10, None], "t": [5e10, 5.5e10, 9e10, 7e10 + 0.25]}
    text = "var a, b; a ~ 1; b ~ 1; a + b = t; integer a"
    a, b = (filled(text, table, name)[3] for name in "ab")
    assert a == int(a) and a + b == pytest.approx(7e10 + 0.25, abs=1e-4)
