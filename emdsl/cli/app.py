"""The commands and their options."""

from typing import Annotated, Any

import typer
from typer import Argument, Option

import emdsl
from emdsl.cli import options as o
from emdsl.cli.console import progress_bar, show, warn
from emdsl.cli.delivery import Delivery, present
from emdsl.cli.pool import pool
from emdsl.errors import UsageError

app = typer.Typer(
    help="Impute missing table cells under bounds, row rules and known totals.",
    epilog="Exit status: 0 solved; 2 a bad call, model or data file; 3 the constraints conflict; 4 no estimate; "
    "5 a warning under --strict.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        show(f"emdsl {emdsl.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
@o.reads_a_table
def solve(
    files: Annotated[
        list[str],
        Argument(
            metavar="[MODEL] DATA...", help="The .emm file, and the table in one file or several; - is standard input."
        ),
    ],
    output: o.Output = None,
    cells: o.CellsFile = None,
    as_json: o.Json = False,
    report: o.Report = None,
    save: Annotated[str | None, Option(metavar="FIT.json", help="Save the fit for `emdsl apply`.")] = None,
    backend: o.BackendName = "auto",
    method: o.Method = None,
    assignments: o.Set = None,
    se: Annotated[str, Option(metavar="hessian|bootstrap|bayes", help="How standard errors are found.")] = "hessian",
    replicates: Annotated[int | None, Option(help="Bootstrap replicates, or posterior draws.")] = None,
    level: o.Level = 0.95,
    point: o.Point = None,
    seed: o.Seed = 0,
    trace: Annotated[bool, Option("--trace", help="Print the iterations of `method em`.")] = False,
    ranges: Annotated[bool, Option("--ranges", help="Add each cell's least and greatest possible value.")] = False,
    no_costs: Annotated[bool, Option("--no-costs", help="Skip the refits that price each constraint.")] = False,
    on_conflict: o.OnConflict = "stop",
    strict: o.Strict = False,
    force: o.Force = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    time_limit: o.TimeLimit = None,
    read: Any = None,
) -> None:
    """Fit a model, fill the missing cells and print a summary. With no model, write one and show it."""
    from emdsl.commands.init import split_arguments
    from emdsl.commands.solve import is_partitioned

    model, data = split_arguments(files)
    partitions = None
    if is_partitioned(o.one_table(data), scheduler):
        if cells or report:
            raise UsageError(
                "--cells and --report need the whole table in memory; with --scheduler, -o FOLDER holds the cells too"
            )
        output, partitions = None, output
    delivery = Delivery(as_json, output, cells, report, save)
    delivery.check(files, force)
    with progress_bar() as progress:
        result = emdsl.solve(
            model,
            o.one_table(data),
            method=method,
            backend=backend,
            params=o.params(assignments),
            se=se,
            level=level,
            point=point,
            replicates=replicates,
            seed=seed,
            on_conflict=on_conflict,
            strict=strict,
            trace=trace,
            costs=not no_costs,
            ranges=ranges,
            jobs=jobs,
            scheduler=scheduler,
            time_limit=time_limit,
            read=read,
            partitions=partitions,
            progress=progress,
        )
        _ = result.constraint_records  # the costs take a fit each, so the bar stays for them
    delivery.make(result)


@app.command()
@o.reads_a_table
def check(
    model: o.ModelFile,
    data: Annotated[list[str] | None, Argument(metavar="[DATA]...", help="The table to check it against.")] = None,
    method: o.Method = None,
    assignments: o.Set = None,
    strict: o.Strict = False,
    read: Any = None,
) -> None:
    """Report every error that can be found without fitting."""
    with progress_bar("Checking"):
        warnings = emdsl.check(
            model, data or None, method=method, params=o.params(assignments), strict=strict, read=read
        )
    show("No errors in the model" + (" or the data." if data else "."))
    warn(warnings)


@app.command()
@o.reads_a_table
def explain(
    model: o.ModelFile,
    data: o.DataFile,
    as_json: o.Json = False,
    backend: o.BackendName = "auto",
    method: o.Method = None,
    assignments: o.Set = None,
    read: Any = None,
) -> None:
    """Show the compiled problem, its backend, and why."""
    with progress_bar("Compiling"):
        explained = emdsl.explain(model, data, method=method, backend=backend, params=o.params(assignments), read=read)
    present(explained, as_json)


@app.command()
@o.reads_a_table
def init(
    data: o.DataFile,
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="Where to write the model.")] = "-",
    force: o.Force = False,
    read: Any = None,
) -> None:
    """Write a commented model for a table."""
    from emdsl.starter.choice import write_starter
    from emdsl.tables import open_table, write_files

    o.check_files(data, [output], False, force)
    with progress_bar("Choosing a model"):
        starter = write_starter(open_table(data, read))
    write_files({output: starter.text.encode()})
    warn(starter.warnings)


@app.command()
def examples(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="One example; by default, all.")] = None,
    to: Annotated[str | None, Option(metavar="DIR", help="Copy the models and their data here.")] = None,
    force: Annotated[bool, Option("--force", help="Overwrite files that differ.")] = False,
) -> None:
    """List, show or copy out the shipped models and their data."""
    import shlex

    from emdsl.output.layout import Section, as_text

    found = emdsl.examples(name, to, force=force)
    if to is not None:
        show("\n".join(shlex.join(["emdsl", "solve", str(example.model), str(example.data)]) for example in found))
    elif name is not None:
        show(found[0].model.read_text(encoding="utf-8"))
    else:
        width = max(len(example.name) for example in found)
        lines = "\n".join(f"{example.name:{width}}  {example.description}" for example in found)
        show(as_text([Section(note=lines), Section(note="Copy one with: emdsl examples NAME --to DIR")]))


@app.command()
@o.reads_a_table
def validate(
    files: Annotated[list[str], Argument(metavar="MODEL... DATA", help="One or more models, then the table.")],
    hide: Annotated[float, Option(help="The share of known cells that each round hides.")] = 0.1,
    rounds: Annotated[int, Option(help="How many independent sets of cells to hide.")] = 10,
    as_json: o.Json = False,
    backend: o.BackendName = "auto",
    method: o.Method = None,
    assignments: o.Set = None,
    level: o.Level = 0.95,
    seed: o.Seed = 0,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    time_limit: o.TimeLimit = None,
    read: Any = None,
) -> None:
    """Hide known cells, and score how each model imputes them."""
    if len(files) < 2:
        raise UsageError("give one or more models and then the data: emdsl validate MODEL... DATA")
    with progress_bar() as progress:
        scores = emdsl.validate(
            files[:-1],
            files[-1],
            hide=hide,
            rounds=rounds,
            method=method,
            backend=backend,
            params=o.params(assignments),
            level=level,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            time_limit=time_limit,
            read=read,
            progress=progress,
        )
    present(scores, as_json)


@app.command()
@o.reads_a_table
def draw(
    model: o.ModelFile,
    data: o.DataFile,
    m: Annotated[int, Option("-m", "--imputations", help="How many completed tables to draw.")] = 20,
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="Where to write them.")] = "-",
    steps: Annotated[
        int | None, Option(help="Steps of the chain behind each draw. By default, as the data need.")
    ] = None,
    method: o.Method = None,
    assignments: o.Set = None,
    seed: o.Seed = 0,
    on_conflict: o.OnConflict = "stop",
    strict: o.Strict = False,
    force: o.Force = False,
    jobs: o.Jobs = None,
    scheduler: o.Scheduler = None,
    time_limit: o.TimeLimit = None,
    read: Any = None,
) -> None:
    """Draw multiple imputations, in the long layout of R's mice."""
    from emdsl.tables import check_table_format, render_table, write_files

    beside_output = o.check_files([model, *data], [output], False, force)
    check_table_format(output)
    with progress_bar() as progress:
        draws = emdsl.draw(
            model,
            data,
            m,
            steps=steps,
            method=method,
            params=o.params(assignments),
            seed=seed,
            on_conflict=on_conflict,
            strict=strict,
            jobs=jobs,
            scheduler=scheduler,
            time_limit=time_limit,
            read=read,
            progress=progress,
        )
    write_files({output: render_table(draws.table, output)})
    present(draws, False, beside_output)


app.command()(pool)


@app.command()
@o.reads_a_table
def apply(
    fit: Annotated[str, Argument(metavar="FIT.json", help="A fit saved by `emdsl solve --save`.", show_default=False)],
    data: o.DataFile,
    output: o.Output = None,
    cells: o.CellsFile = None,
    as_json: o.Json = False,
    report: o.Report = None,
    totals: Annotated[bool, Option("--totals", help="Enforce the model's totals on the new rows too.")] = False,
    backend: o.BackendName = "auto",
    assignments: o.Set = None,
    level: o.Level = 0.95,
    point: o.Point = None,
    on_conflict: o.OnConflict = "stop",
    strict: o.Strict = False,
    force: o.Force = False,
    time_limit: o.TimeLimit = None,
    read: Any = None,
) -> None:
    """Impute new rows with a saved fit."""
    delivery = Delivery(as_json, output, cells, report)
    delivery.check([fit, *data], force)
    with progress_bar("Filling"):
        result = emdsl.apply(
            fit,
            data,
            totals=totals,
            backend=backend,
            params=o.params(assignments),
            level=level,
            point=point,
            on_conflict=on_conflict,
            strict=strict,
            time_limit=time_limit,
            read=read,
        )
    delivery.make(result)


@app.command()
def backends() -> None:
    """List the installed backends, and what each can solve."""
    from emdsl.output.layout import Section, as_text

    sections = [
        Section(
            f"{backend['name']} (from {backend['package']}): {' and '.join(backend['solves']) or 'no'} problems",
            note=f"  {backend['description']}",
        )
        for backend in emdsl.backends()
    ]
    show(as_text(sections))
