"""Cases of the common suite for `em.latent`."""

import numpy as np
from families.suite import Case, Refusal, meets_totals, synthetic_table

FAMILY = "em.latent"


def mixed(holes, share=0.12):
    frame = synthetic_table(holes=())
    generator = np.random.default_rng(1)
    frame["yes"] = (frame.x + 2 * generator.standard_normal(len(frame)) > 11).astype(float)
    frame["sex"] = np.where(frame.y + 3 * generator.standard_normal(len(frame)) > 21, "M", "F")
    frame["rating"] = np.digitize(frame.z + 3 * generator.standard_normal(len(frame)), [46, 51, 55]) + 1.0
    frame["skewed"] = np.exp(0.2 * frame.x + 0.7 * generator.standard_normal(len(frame)))
    frame["spent"] = frame.skewed * frame.yes
    frame["women"] = (frame.sex == "F").groupby(frame.g).transform("sum")
    frame["limit"] = np.where(frame.y < 17, 17.0, np.nan)
    frame["low"] = frame.y.where(frame.y >= 17)
    frame["low_total"] = frame.y_total
    frame["follow"] = frame.z.where(frame.sex == "M")
    for name in holes:
        frame.loc[generator.choice(len(frame), round(share * len(frame)), replace=False), name] = np.nan
    return frame


def below_limit(filled):
    return filled.limit.isna() | (filled.low <= filled.limit)


CASES = [
    Case("tobit", "var x, low; low ~ x; low <= limit; method em", mixed(()), below_limit),
    Case("joint tobit", "var x, low, z; x, low, z ~ 1; low <= limit; method em", mixed(["x", "z"]), below_limit),
    Case(
        "tobit with totals",
        "var x, low; factor g; low ~ x + g; low <= limit; sum(low) = low_total by g; method em",
        mixed(["low"]),
        lambda filled: below_limit(filled) & meets_totals("low")(filled),
    ),
    Case(
        "range",
        "var x, skewed; skewed ~ x; skewed >= 0; method em",
        mixed(["skewed"]),
        lambda filled: filled.skewed >= 0,
    ),
    Case(
        "point mass",
        "var x, spent; spent ~ x; spent >= 0; method em",
        mixed(["spent"]),
        lambda filled: filled.spent >= 0,
    ),
    Case(
        "yes or no",
        "var x, yes; yes ~ x; 0 <= yes <= 1; integer yes; method em",
        mixed(["yes"]),
        lambda filled: filled.yes.isin([0, 1]),
        reports_mean=False,
    ),
]

REFUSALS = [
    Refusal("as a term of its own", "var x, y; factor sex; y ~ x * sex; method em", mixed(["x", "sex"])),
    Refusal(
        "never observed together",
        "var low, follow; ordered rating; low, follow, rating ~ 1; method em",
        mixed(()).assign(follow=lambda frame: frame.z.where(frame.low.isna())),
    ),
]
