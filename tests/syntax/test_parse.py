import pytest

from emdsl.syntax import ModelError, Span, nodes, parse, walk

HEAD = "var y, a, b\nfactor g\nparam T = 43\n"
KEYWORDS = (
    "var factor label param missing observed weight weights split method start integer twoway "
    "by where within in and or not sum mean softmax log"
)


def show(node):
    """A node with every bracket written out."""
    match node:
        case nodes.Number():
            return f"{node.value:g}"
        case nodes.Text():
            return repr(node.value)
        case nodes.Name():
            return node.name
        case nodes.CellRef():
            return f"{node.name}[{node.row}]"
        case nodes.Negate():
            return f"-{show(node.operand)}"
        case nodes.Sum():
            signed = (("+" if sign > 0 else "-") + show(x) for sign, x in zip(node.signs, node.operands, strict=True))
            return f"({' '.join(signed)})"
        case nodes.Binary() | nodes.Compare():
            return f"({show(node.left)} {node.operator} {show(node.right)})"
        case nodes.Relation():
            return f"{show(node.left)} {node.operator} {show(node.right)}"
        case nodes.Call():
            return f"{node.function}({show(node.argument)})"
        case nodes.Aggregate():
            where = f" | {show(node.where)}" if node.where else ""
            return f"{node.function}({node.selection} {show(node.argument)}{where})"
        case nodes.InSet():
            return f"({show(node.operand)} in {' '.join(map(show, node.options))})"
        case nodes.Not():
            return f"not {show(node.operand)}"
        case nodes.Logical():
            return "(" + f" {node.operator} ".join(map(show, node.operands)) + ")"
        case nodes.Equation():
            terms = (":".join(atom.label for atom in term) for term in node.terms)
            return " ".join([node.response.label, "~", str(int(node.intercept)), *terms])


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("y ~ a + g", "y ~ 1 a g"),
        ("y ~ 1", "y ~ 1"),
        ("y ~ 0 + a", "y ~ 0 a"),
        ("y ~ a - 1", "y ~ 0 a"),
        ("y ~ -1 + a", "y ~ 0 a"),
        ("y ~ a + a + b:a + a:b", "y ~ 1 a b:a"),
        ("y ~ a*b", "y ~ 1 a b a:b"),
        ("y ~ a*b*g - a:b:g", "y ~ 1 a b a:b g a:g b:g"),
        ("y ~ a:a + a^2 + g:g", "y ~ 1 a^2 g"),
        ("y ~ a^2:a + b^-1 + log(a)^0.5", "y ~ 1 a^3 b^-1 log(a)^0.5"),
        ("y ~ (a + b):g", "y ~ 1 a:g b:g"),
        ("y ~ (a + b)*g", "y ~ 1 a b g a:g b:g"),
        ("y ~ a*b:g", "y ~ 1 a b:g a:b:g"),
        ("logit(y) ~ log1p(a):sqrt(a)", "logit(y) ~ 1 log1p(a):sqrt(a)"),
        ("log(y) ~ .", "log(y) ~ 1 a b g"),
        ("y ~ . - a", "y ~ 1 b g"),
        ("y ~ .\nweights b", "y ~ 1 a g"),
        ("y ~ . - b\nweights b", "y ~ 1 a g"),
        ("y ~ . + b\nweights b", "y ~ 1 a g b"),
        ("y, log(a), b ~ g", "y ~ 1 log(a) b g; log(a) ~ 1 y b g; b ~ 1 y log(a) g"),
        ("y, a ~ .", "y ~ 1 a b g; a ~ 1 y b g"),
        ("y ~ a where b > 0\ny ~ a where b <= 0", "y ~ 1 a; y ~ 1 a"),
        ("y ~ a\na ~ y", "y ~ 1 a; a ~ 1 y"),
    ],
)
def test_equations(written, expected):
    assert "; ".join(map(show, parse(HEAD + written).equations)) == expected


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("a, b >= 0", "a >= 0; b >= 0"),
        ("0 <= a, b <= 1", "0 <= a; 0 <= b; a <= 1; b <= 1"),
        ("a[11] >= -1.5e3", "a[11] >= -1500"),
        ("a + b - 1 == total", "(+a +b -1) = total"),
        ("a <= .8 * b / T", "a <= ((0.8 * b) / T)"),
        ("-a^2 >= -2^T^2", "-(a ^ 2) >= -(2 ^ (T ^ 2))"),
        ("a - (b - y) = exp(1)", "(+a -(+b -y)) = exp(1)"),
        ("mean(missing y) = mean(observed y)", "mean(missing y) = mean(observed y)"),
        ("T = softmax(y)", "T = softmax(all y)"),
        ("sum(missing 2 * y) = 1e6", "sum(missing (2 * y)) = 1e+06"),
        ("sum(y where g == 'n') >= 0.4 * sum(y)", "sum(all y | (g == 'n')) >= (0.4 * sum(all y))"),
        ("sum(y * w^p) = 1", "sum(all (y * (w ^ p))) = 1"),
    ],
)
def test_constraints(written, expected):
    (constraint,) = parse(HEAD + written).constraints
    assert "; ".join(map(show, constraint.relations)) == expected
    assert constraint.text == written


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("g = 'n'", "(g == 'n')"),
        ("g >= 2020", "(g >= 2020)"),
        ("a > 0 or b != 1 and not k < -1", "((a > 0) or ((b != 1) and not (k < -1)))"),
        ("(a > 0 or b > 0) and (a + b) * 2 > 1", "(((a > 0) or (b > 0)) and (((+a +b) * 2) > 1))"),
        ('g not in ("a", -1,200)', "not (g in 'a' -1 200)"),
        ("not (g in (1))", "not (g in 1)"),
        ("0 < k <= 5", "((0 < k) and (k <= 5))"),
        ("k<-1", "(k < -1)"),
        ('g == "say ""#1"""', "(g == 'say \"#1\"')"),
        ("g == ‘O’Hare’", "(g == 'O’Hare')"),
    ],
)
def test_conditions(written, expected):
    assert show(parse(f"{HEAD}y ~ a where {written}").equations[0].where) == expected


@pytest.mark.parametrize(
    "clauses", ["by g, h where k > 0 within T", "within T by g, h where k > 0", "\n  where k > 0\n\twithin T\n by g, h"]
)
def test_clauses_come_in_any_order(clauses):
    (constraint,) = parse(f"{HEAD}sum(y) = total {clauses}").constraints
    assert [name.name for name in constraint.by] == ["g", "h"]
    assert (show(constraint.where), show(constraint.within)) == ("(k > 0)", "T")


def test_declarations():
    model = parse(
        'y ~ a\nvar y, a\nfactor g\nlabel g, id\nparam T = -4.5, U = 1e3\nmissing "(D)", -999,9.0\nmissing -1\n'
        'missing y, a where flag == "N"\nweights w\nsplit by year, qtr\nmethod em\nstart y = T / 2\nstart y[9] = 2\n'
        "integer y\ntwoway log(y), log(a) where k > 0"
    )
    assert [name.name for name in (*model.variables, *model.factors, *model.labels)] == ["y", "a", "g", "g", "id"]
    assert model.params == {"T": -4.5, "U": 1000}
    assert model.missing_codes == ("(D)", "-999", "9.0", "-1")
    assert [name.name for name in model.missing_rules[0].columns] == ["y", "a"]
    assert (model.weights.name, [name.name for name in model.split_by], model.method) == ("w", ["year", "qtr"], "em")
    assert [(show(start.target), show(start.value)) for start in model.starts] == [("y", "(T / 2)"), ("y[9]", "2")]
    assert model.integers[0].text == "integer y"
    assert [atom.label for atom in model.equations[1].columns] == ["log(y)", "log(a)"]


@pytest.mark.parametrize(
    "written",
    [
        "y, a ~\nb + # why\n\n g where k > 0 and\n m in (1, 2)",
        "y,\na ~ b + g\n  # why\n  where k > 0\n  and m in (1\n, 2\n)",
        "y, a ~ (b\n+ g) where\n  k > 0 and m in\n(1, 2)",
    ],
)
def test_continuation_lines(written):
    model = parse(f"{HEAD}{written}\nb >= 0")
    assert show(model.equations[0]) == "y ~ 1 a b g"
    assert show(model.equations[0].where) == "((k > 0) and (m in 1 2))"
    assert "#" not in model.equations[0].text and "\n" not in model.equations[0].text
    assert len(model.constraints) == 1


@pytest.mark.parametrize("indent", ["", "    "])
@pytest.mark.parametrize("word", KEYWORDS.split())
def test_keywords_are_column_names(word, indent):
    lines = [
        "var y, @",
        "label @",
        "@ ~ y",
        "y ~ @ where @ > 0 and @ in (1) and not @ == 2 or @ not in (3)",
        "@ >= 0",
        "@, y <= 9",
        "@[2] + 1 = 3",
        "sum(@) = 3 by @",
        "sum(missing @) = sum(@ where k > 0)",
        "weights @",
        "integer @",
        "start @ = 1",
        "missing @ where @ < 0",
        "split by @",
    ]
    model = parse("\n".join(indent + line.replace("@", word) for line in lines))
    assert [show(equation) for equation in model.equations] == [f"{word} ~ 1 y", f"y ~ 1 {word}"]
    where = "(((@ > 0) and (@ in 1) and not (@ == 2)) or not (@ in 3))"
    assert show(model.equations[1].where) == where.replace("@", word)
    expected = ["@ >= 0", "@ <= 9", "(+@[2] +1) = 3", "sum(all @) = 3", "sum(missing @) = sum(all @ | (k > 0))"]
    assert [show(c.relations[0]) for c in model.constraints] == [text.replace("@", word) for text in expected]


def test_a_column_called_missing_can_be_subtracted_from():
    assert show(parse("var missing\nmissing - 9 >= 0").constraints[0].relations[0]) == "(+missing -9) >= 0"


def test_names():
    model = parse("var größe, 収入, आय_कुल, `a ``b`` # c`, `x\\u{a}y`, `p\\q`, ``\ngröße ~ .")
    assert [name.name for name in model.variables] == ["größe", "収入", "आय_कुल", "a `b` # c", "x\ny", "p\\q", ""]


def test_spans():
    (constraint,) = parse("var y\n\nsum(y) =\n  2 * total  # why").constraints
    assert constraint.span == Span(3, 1, 4, 12)
    assert constraint.relations[0].left.span == Span(3, 1, 3, 7)
    assert constraint.relations[0].right.right.span == Span(4, 7, 4, 12)


def test_walk_visits_parents_first_and_enters_filters():
    total = parse(HEAD + "sum(-a * b where g in ('n')) = 1").constraints[0].relations[0].left
    assert [show(node) for node in walk(total)][1:] == ["(-a * b)", "-a", "a", "b", "(g in 'n')", "g", "'n'"]
    assert len(list(walk(total, filters=False))) == 5


@pytest.mark.parametrize(
    ("written", "lines"),
    [
        ("var y a\ny ~ a\na >= 0", [1]),
        ("var y\ny ~ z\nz >= 0\ninteger z", [2]),
        ("var y\nsum(y = 1\nmean(y = 2\ny >= 0\ny >", [2, 3, 5]),
        ("var y,\nfactor g\ny ~ g +\ny >= 0", [1, 3]),
        ("method EM\nvar y, y\ny ~ ~", [1, 2, 3]),
    ],
)
def test_each_error_is_reported_once(written, lines):
    with pytest.raises(ModelError) as caught:
        parse(written)
    assert [diagnostic.span.line for diagnostic in caught.value.diagnostics] == lines
