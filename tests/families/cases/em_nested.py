import numpy as np
from families.suite import Case, Refusal
from totals.layouts import TOTALS, published, sums

FAMILY = "em.nested"
HEAD = "var y, firms; factor area, code; method em"
EXACT = f"{HEAD}; {TOTALS.format(within='')}"


def adds_up(within=0.0):
    return lambda filled: (
        (np.abs(sums(filled) @ filled.y.to_numpy(float)) <= within + 1e-7).all() and filled.y.min() >= 0
    )


CASES = [
    Case(
        "nested effects",
        f"{EXACT}; log1p(y) ~ log(firms) + (1 | code) + (1 | area); weights firms; integer y",
        published(1, areas=4, industries=3, spread=0.5),
        adds_up(),
        draws=24,
    ),
    Case(
        "rounded totals",
        f"{HEAD}; {TOTALS.format(within=' within 2')}; log(y) ~ log(firms) + area",
        published(2, areas=3, industries=4, hidden=0.4, totals_hidden=0.1, spread=0.5),
        adds_up(2),
        draws=24,
    ),
]

REFUSALS = [
    Refusal("both have area a0, code 0", f"{EXACT}; log(y) ~ (1 | code)", published(0).iloc[[*range(36), 9]]),
    Refusal("must be positive", f"{EXACT}; log(y) ~ (1 | code); weights firms", published(0).assign(firms=0)),
]
