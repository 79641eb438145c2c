import copy
import pickle

import pytest

from emdsl.syntax import ModelError, limits, parse


def names(count):
    return [f"x{index}" for index in range(count)]


def declared(count):
    return f"var y, {', '.join(names(count))}\n"


NESTINGS = {
    "brackets": lambda n: "y <= " + "(" * n + "1" + ")" * n,
    "sums": lambda n: "y <= " + "(1 + " * (n // 2) + "k" + ")" * (n // 2),
    "products": lambda n: "y <= " + "k * " * n + "k",
    "powers": lambda n: "y <= " + "k ^ " * n + "k",
    "signs": lambda n: "y <= " + "-" * n + "k",
    "calls": lambda n: "y <= " + "log(" * (n // 2) + "k" + ")" * (n // 2),
    "negations": lambda n: "y <= 1 where " + "not " * n + "k > 0",
    "interactions": lambda n: "y ~ " + "x0:" * n + "x0",
}


@pytest.mark.parametrize("nest", NESTINGS.values(), ids=NESTINGS)
def test_depth(nest):
    model = parse(declared(1) + nest(limits.MAX_DEPTH - 4))
    assert pickle.loads(pickle.dumps(model)) == copy.deepcopy(model)
    with pytest.raises(ModelError, match="levels deep"):
        parse(declared(1) + nest(3000))


def test_long_sums_are_flat():
    total = " + ".join(names(2000))
    model = parse(f"{declared(2000)}y ~ {total}\n{total} = y")
    assert len(model.equations[0].terms) == len(model.constraints[0].relations[0].left.operands) == 2000


TOO_LARGE = {
    "characters": "#" * (limits.MAX_CHARACTERS + 1),
    "names, numbers and symbols": "," * (limits.MAX_TOKENS + 1),
    "10,000 terms": declared(40) + "y ~ " + "*".join(names(40)),
    "multiply more than": declared(90) + "y ~ " + " + ".join([".:."] * 50),
    "terms and operands": declared(1100) + ", ".join(names(1100)) + " ~ 1",
    "more than 100 errors": "?\n" * 1000,
}


@pytest.mark.parametrize("cause", TOO_LARGE)
def test_refusals(cause):
    with pytest.raises(ModelError, match=cause):
        parse(TOO_LARGE[cause])
