"""The `pool` command."""

from typing import Annotated, Any

from typer import Argument, Option

import emdsl
from emdsl.cli import options as o
from emdsl.cli.delivery import present


@o.reads_a_table
def pool(
    draws: Annotated[str, Argument(metavar="DRAWS", help="The output of `emdsl draw`.", show_default=False)],
    formula: Annotated[
        str,
        Argument(
            metavar="FORMULA",
            help='A regression, such as "y ~ a + b", or summaries, such as "mean(y), share(g), sum(y) by region".',
            show_default=False,
        ),
    ],
    family: Annotated[str, Option(metavar="linear|logistic|poisson", help="The kind of regression.")] = "linear",
    factor: Annotated[list[str] | None, Option(metavar="NAME", help="Treat a column of numbers as categories.")] = None,
    exposure: Annotated[str | None, Option(metavar="NAME", help="The exposure of a Poisson regression.")] = None,
    weights: Annotated[str | None, Option(metavar="NAME", help="The column of survey weights.")] = None,
    strata: Annotated[str | None, Option(metavar="NAME", help="The column of sampling strata.")] = None,
    clusters: Annotated[str | None, Option(metavar="NAME", help="The column of primary sampling units.")] = None,
    robust: Annotated[bool, Option("--robust", help="Give a regression sandwich standard errors.")] = False,
    as_json: o.Json = False,
    level: o.Level = 0.95,
    read: Any = None,
) -> None:
    """Combine a regression, or means, shares and totals, over imputations by Rubin's rules."""
    pooled = emdsl.pool(
        draws,
        formula,
        family=family,
        factors=factor or (),
        exposure=exposure,
        weights=weights,
        strata=strata,
        clusters=clusters,
        robust=robust,
        level=level,
        read=read,
    )
    present(pooled, as_json)
