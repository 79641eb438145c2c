"""A model with ranges, once resolved, is the model with the columns written out."""

import dataclasses

import pytest

from emdsl.syntax import ModelError, parse, resolve_ranges, with_text_params

COLUMNS = ["id", "g", "h", "y", "a", "b", "c d", "e", "t"]
HEAD = "var y, a .. e\nfactor g .. h\ny >= 0\n"
WRITTEN_HEAD = "var y, a, b, `c d`, e\nfactor g, h\ny >= 0\n"


def meaning(node):
    if dataclasses.is_dataclass(node):
        ignored = ("span", "method_span", "text", "source", "column_order")
        fields = [field.name for field in dataclasses.fields(node) if field.name not in ignored]
        return type(node).__name__, {name: meaning(getattr(node, name)) for name in fields}
    return [meaning(item) for item in node] if isinstance(node, tuple) else node


@pytest.mark.parametrize(
    ("short", "written"),
    [
        ("label id .. h, t", "label id, g, h, t"),
        ("split by id..h", "split by id, g, h"),
        ("integer a ..\n  e", "integer a, b, `c d`, e"),
        ("missing a .. `c d` where t > 0", "missing a, b, `c d` where t > 0"),
        ("censored a .. `c d`\ndate e .. e", "censored a, b, `c d`\ndate e"),
        ("ordered a .. `c d` = 3, 1", "ordered a, b, `c d` = 3, 1"),
        ("skip a .. `c d` where t > 0", "skip a, b, `c d` where t > 0"),
        ("constant a .. `c d` by id .. h", "constant a, b, `c d` by id, g, h"),
        ("key id .. h\ntotal y .. b over g = 0", "key id, g, h\ntotal y, a, b over g = 0"),
        ("series id .. h by t", "series id, g, h by t"),
        ("a .. `c d`, y ~ e", "a, b, `c d`, y ~ e"),
        ("log(a .. `c d`) ~ 1", "log(a), log(b), log(`c d`) ~ 1"),
        ("y ~ a .. e - b", "y ~ a + `c d` + e"),
        ("y ~ . - a .. `c d`", "y ~ e + g + h"),
        ("y ~ sqrt(a .. `c d`):g", "y ~ (sqrt(a) + sqrt(b) + sqrt(`c d`)):g"),
        ("y ~ (0 + a .. `c d` | g)", "y ~ (0 + a + b + `c d` | g)"),
        ("series t\ny ~ lag(y .. b, 2)", "series t\ny ~ lag(y, 2) + lag(a, 2) + lag(b, 2)"),
        ("y ~ a .. `c d`\ny ~ a + `c d`", "y ~ a + b + `c d`\ny ~ a + `c d`"),
        ("twoway a .. e", "twoway a, b, `c d`, e"),
        ("series log(a .. `c d`)", "series log(a), log(b), log(`c d`)"),
        ("0 <= a .. e <= 1", "0 <= a, b, `c d`, e <= 1"),
        ("t = sum(a .. e)", "t = a + b + `c d` + e"),
        ("t = sum(a, 2 * b, e)", "t = a + 2 * b + e"),
        ("t = mean(y, a .. b)", "t = (y + a + b) / 3"),
        ("t = sum(sum(a .. `c d`)) by g", "t = sum(a + b + `c d`) by g"),
        ("y = 0 where sum(a .. `c d`) > 0", "y = 0 where a + b + `c d` > 0"),
        ("y = 0 or y >= sum(a .. `c d`)", "y = 0 or y >= a + b + `c d`"),
    ],
)
def test_a_range_is_its_columns(short, written):
    resolved = resolve_ranges(parse(HEAD + short), COLUMNS)
    assert meaning(resolved) == meaning(parse(WRITTEN_HEAD + written))
    assert (resolved.ranges, resolved.column_order) == ((), tuple(COLUMNS))


def test_a_sum_over_a_range_of_one_column_stays_in_the_row():
    (relation,) = resolve_ranges(parse("var a\nt = sum(a .. a)"), COLUMNS).constraints[0].relations
    assert [operand.name for operand in relation.right.operands] == ["a"]


def test_a_model_without_ranges_is_returned_as_it_is():
    model = parse("var a, b\nt = sum(a, b)")
    assert resolve_ranges(model, []) is model


def test_params_and_method_are_kept():
    model = parse('var a .. e\nparam T = 1, s = "x"\nb <= T where g == s')
    model = dataclasses.replace(with_text_params(model, {"s": "z"}), params={"T": 2.0}, method="em")
    resolved = resolve_ranges(model, COLUMNS)
    assert (resolved.params, resolved.method, resolved.constraints[0].where.right.value) == ({"T": 2.0}, "em", "z")


@pytest.mark.parametrize(
    ("written", "message", "hint"),
    [
        ("var a .. `C D`\na ~ b", "the table has no column `C D`, which ends this range", "did you mean `c d`?"),
        ("var e .. a\na ~ b", "the range runs backwards: in the table, 'e' comes after 'a'", "write: a .. e"),
        ("var a .. e\na ~ y", "'y' is not declared", "var y"),
        ("var a .. e\nfactor b\na ~ b", "'b' cannot be both a var and a factor", "keep one"),
        ("var y, a, `c d`\ny ~ a .. `c d`", "'b' is not declared", "var b"),
        ("var a .. e\nb ~ a .. e", "'b' is on both sides of the equation", "remove it"),
        ("var a .. e\nt >= 0", "the constraint names no var, so there is nothing for it to restrict", "var t"),
    ],
)
def test_errors_that_wait_for_the_table(written, message, hint):
    model = parse(written)
    with pytest.raises(ModelError) as caught:
        resolve_ranges(model, COLUMNS)
    (diagnostic,) = caught.value.diagnostics
    assert diagnostic.message == message
    assert hint in diagnostic.hint
