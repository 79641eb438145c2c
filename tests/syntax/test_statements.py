"""Kinds of column, rules on groups of rows, and the features that they ask of a method."""

import math
import pickle

import pytest

from emdsl.errors import UsageError
from emdsl.syntax import ModelError, nodes, parse, with_text_params
from emdsl.syntax.features import PHRASES, features

HEAD = "var y, a, b\nfactor g, h, k\nb ~ 1\n"

SURVEY = """\
var income, cigarettes, lead, age
factor sex, smoker
ordered health
ordered size = "S", "M", "L"
date visit
censored lead
method em

income, cigarettes, log(lead), sex, smoker, health, size, visit ~ age
income >= 0
cigarettes = 0 or cigarettes >= 5
skip cigarettes where smoker == "no"
"""

PUBLISHED = """\
var month3_emplvl, qtrly_estabs_count
factor area_fips, industry_code
key area_fips, industry_code, qtr
keep own_code == 5 and agglvl_code not in (52, 53, 72, 73)
missing month3_emplvl where disclosure_code == "N"
method em

log1p(month3_emplvl) ~ log1p(qtrly_estabs_count) + (1 | industry_code) + (1 | area_fips)
    where qtrly_estabs_count > 0
weights qtrly_estabs_count

total month3_emplvl over area_fips = "50000"
total month3_emplvl over industry_code = "10" by prefix
month3_emplvl >= 0
integer month3_emplvl
"""


def names(items):
    return [item.name for item in items]


def labels(terms):
    return [":".join(atom.label for atom in term) for term in terms]


def test_a_survey():
    model = parse(SURVEY)
    assert names(model.variables) == ["income", "cigarettes", "lead", "age", "health", "size", "visit"]
    assert [(own.column.name, [level.value for level in own.levels]) for own in model.ordered] == [
        ("health", []),
        ("size", ["S", "M", "L"]),
    ]
    assert (names(model.dates), names(model.censored)) == (["visit"], ["lead"])
    assert names(equation.response for equation in model.equations)[3:5] == ["sex", "smoker"]
    assert [[own.operator for own in alternative] for alternative in model.either_or[0].alternatives] == [["="], [">="]]
    assert (names(model.skips[0].columns), model.skips[0].where.right.value) == (["cigarettes"], "no")
    assert list(features(model)) == ["ordered", "date", "censored", "factor response", "either-or", "skip"]
    assert pickle.loads(pickle.dumps(model)) == model


def test_a_published_table():
    model = parse(PUBLISHED)
    assert names(model.key) == ["area_fips", "industry_code", "qtr"]
    assert [type(test) for test in model.keep.operands] == [nodes.Compare, nodes.Not]
    assert [(total.over.name, total.root.value, total.nesting) for total in model.totals] == [
        ("area_fips", "50000", "flat"),
        ("industry_code", "10", "prefix"),
    ]
    lines = {feature: span.line for feature, span in features(model).items()}
    assert lines == {"key": 3, "keep": 4, "random effects": 8, "total over": 12}


USES = {
    "code": 'code "-" = 0',
    "code range": 'code "*" = "1-9"',
    "ordered": "ordered a = 3,2,1",
    "date": 'date d\ny >= 0 where d < "2020-01-01"',
    "censored": "censored c",
    "factor response": "g, y ~ a",
    "hidden factor": "missing g where t > 0",
    "either-or": "a = 0\n  or 5 <= a <= 9 or t = 1 where t > 0 or t < -1",
    "category total": 'sum(g == "F") = women by region',
    "skip": 'skip g, a where h == "no"',
    "sample weights": "sample weights w",
    "series": "series year, month by city",
    "wide series": "series y .. a",
    "lag": "y >= 0 where lag(a) > 0\nseries t",
    "random effects": "y ~ 0 + (1 | g)",
    "constant": "constant a, g by school",
    "key": "key g, year",
    "keep": "keep (t == 1 or t == 2) and not t == 3",
    "total over": 'total y over area = "All"',
}


@pytest.mark.parametrize("feature", PHRASES)
def test_each_feature_is_found_where_it_is_used(feature):
    found = features(parse(HEAD + USES[feature]))
    assert list(found) == (["lag", "series"] if feature == "lag" else [feature])
    assert found[feature].line == 4


def test_a_total_whose_rows_a_filled_column_chooses_is_over_categories():
    assert "category total" in features(parse(HEAD + 'g ~ a\nsum(w where g == "F") = women'))
    assert features(parse(HEAD + 'sum(y where g == "F") = t\nsum(a, b) = y[1]')) == {}


def test_any_condition_can_be_counted():
    (relation,) = parse(HEAD + 'mean(not g in ("a", "b") and 0 < y <= 5 where t > 0) <= 0.5').constraints[0].relations
    assert [type(test) for test in relation.left.argument.condition.operands] == [nodes.Not, nodes.Logical]
    assert relation.left.where.left.name == "t"


@pytest.mark.parametrize(
    ("written", "interval"),
    [
        ("-1.5", (-1.5, -1.5, False)),
        ('"7"', (7, 7, False)),
        ('"1-9"', (1, 9, False)),
        ('"-5 – -1e-2"', (-5, -0.01, False)),
        ('"1 to 9"', (1, 9, False)),
        ('"< 0.5"', (-math.inf, 0.5, True)),
        ('"≤5"', (-math.inf, 5, False)),
        ('">100"', (100, math.inf, True)),
        ('"65+"', (65, math.inf, False)),
    ],
)
def test_codes(written, interval):
    _, code = parse(f'{HEAD}code "-" = 0, "*" = {written}').codes
    assert (code.text, code.lower, code.upper, code.strict) == ("*", *interval)


@pytest.mark.parametrize("written", ["censored a", "var a\ncensored a", "censored a\nvar a"])
def test_a_kind_may_stand_with_or_without_var(written):
    model = parse(written + "\na ~ 1")
    assert names(model.variables) == names(model.censored) == ["a"]


@pytest.mark.parametrize(
    ("written", "effects"),
    [
        ("(1 | g)", [(["g"], True, [])]),
        ("(a | g)", [(["g"], True, ["a"])]),
        ("(1 + a*b | g:h)", [(["g", "h"], True, ["a", "b", "a:b"])]),
        ("(1 | g) + (0 + log(a) | g)", [(["g"], True, []), (["g"], False, ["log(a)"])]),
        ("(1 | g/h/k)", [(["g"], True, []), (["g", "h"], True, []), (["g", "h", "k"], True, [])]),
    ],
)
def test_random_effects(written, effects):
    equation = parse(f"{HEAD}y ~ a + {written}").equations[1]
    assert (labels(equation.terms), equation.intercept) == (["a"], True)
    assert [(names(own.group), own.intercept, labels(own.terms)) for own in equation.random_effects] == effects


def test_the_dot_leaves_out_groups_and_sample_weights():
    assert labels(parse(HEAD + "sample weights a\ny ~ . + (1 | g/h)").equations[1].terms) == ["b", "k"]


def test_lags():
    model = parse(HEAD + "y ~ lag(y) + log(lag(a, 2)) + lag(log(a), 2) + a:lag(a)\ny >= lag(y, 12)\nseries t by g")
    assert labels(model.equations[1].terms) == ["lag(y)", "log(lag(a, 2))", "a:lag(a)"]
    lag = model.constraints[0].relations[0].right
    assert (lag.column.name, lag.steps, names(model.series.time), names(model.series.by)) == ("y", 12, ["t"], ["g"])


def test_a_total_takes_its_clauses_in_any_order_and_on_further_lines():
    (total,) = parse(HEAD + "total y, a\n  over g = 00 within 2\n  by parent p\n  where t > 0").totals
    assert (names(total.columns), total.root.value, total.nesting) == (["y", "a"], "00", "parent")
    assert (total.parent.name, total.within.value, total.where.left.name) == ("p", 2, "t")


def test_a_clause_may_follow_by_prefix():
    (total,) = parse(HEAD + 'total y over g = "10" by prefix within 5 where t > 0').totals
    assert (total.nesting, total.within.value, total.where.left.name) == ("prefix", 5, "t")


def test_each_keep_must_hold():
    keep = parse(HEAD + "keep s > 0\nkeep t > 0").keep
    assert (keep.operator, [test.left.name for test in keep.operands]) == ("and", ["s", "t"])


def test_a_text_param_is_set_wherever_it_is_used():
    model = parse(HEAD + 'param s = "06", T = 1\nkeep h in (s, "06")\ntotal y over g = s\nsum(y where g == s) = T')
    assert (model.params, model.text_params, model.totals[0].root.value) == ({"T": 1}, {"s": "06"}, "06")
    model = with_text_params(model, {"s": "08"})
    assert [option.value for option in model.keep.options] == ["08", "06"]
    assert model.totals[0].root.value == model.constraints[0].relations[0].left.where.right.value == "08"
    assert model.text_params == {"s": "08"}
    with pytest.raises(UsageError, match="no text param `T`"):
        with_text_params(model, {"T": "2"})


def test_a_text_param_must_stay_a_level():
    model = parse(HEAD + 'ordered size = "S", "M"\nparam s = "S"\ny >= 0 where size > s')
    assert with_text_params(model, {"s": "M"}).constraints[0].where.right.value == "M"
    with pytest.raises(ModelError, match="not a level of 'size'"):
        with_text_params(model, {"s": "XL"})


@pytest.mark.parametrize(("written", "method"), [("mixture", "mixture"), ("forest", "forest"), ('"gem"', "gem")])
def test_any_method_may_be_named(written, method):
    model = parse(f"{HEAD}method {written}")
    assert (model.method, model.method_span.line) == (method, 4)


WORDS = "key total date series lag code skip keep constant ordered censored sample over prefix parent or"


@pytest.mark.parametrize("word", WORDS.split())
def test_no_word_is_reserved(word):
    template = """\
var y, {0}, z
{0} ~ z
{0}, y ~ z +
  log(z)
z ~ y +
  {0} where {0} > 0 or {0} in (1, 2) or not {0} < 5
{0} = y + z
{0} - 1 >= 0
{0}[2] <= 5
{0}, y >= 0
y <=
  {0}
sum(
  {0} where z > 0) = t by {0}
sum(missing {0}) = t within t
integer {0}
weights {0}
"""
    stand_in = "Q" * len(word)
    model, plain = parse(template.format(word)), parse(template.format(stand_in))
    assert repr(model) == repr(plain).replace(stand_in, word)
    assert features(model) == {}


def test_keywords_can_name_the_columns_of_their_own_statements():
    model = parse(
        "var total, lag\nfactor over\nkey over, key\nkeep keep > 0\nseries series by by\nsample weights weights\n"
        "total total over over = 0 by parent parent\ntotal >= lag(lag)\nlag = 0 or or = 1"
    )
    total = model.totals[0]
    assert (names(total.columns), total.over.name, total.parent.name) == (["total"], "over", "parent")
    assert (names(model.series.by), model.sample_weights.name, model.keep.left.name) == (["by"], "weights", "keep")
    assert model.either_or[0].alternatives[1][0].left.name == "or"
