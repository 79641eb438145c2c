"""What users may rely on in the installed emdsl. Run with a new release installed, it writes that release's folder.

The folder must already hold the table and the models. Once written, its files never change.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import typer

import emdsl
import emdsl.sklearn
from emdsl.backend import Backend
from emdsl.cli.app import app
from emdsl.ir.problem import Problem, Solution

METHODS = ("ancova", "em")


def parameters(function):
    return [
        [name, found.kind.name, None if found.default is found.empty else repr(found.default)]
        for name, found in inspect.signature(function).parameters.items()
    ]


def python_interface():
    """The parameters of each public callable. Any other public name has None."""
    public = {name: getattr(emdsl, name) for name in emdsl.__all__}
    public |= {name: getattr(emdsl.sklearn, name) for name in ("Imputer", "ImputationError", "ImputationWarning")}
    public |= {"Backend": Backend, "Problem": Problem, "Solution": Solution}
    found = {}
    for name, value in public.items():
        is_called = inspect.isfunction(value) or name in ("Imputer", "ReadOptions", "Solution")
        found[name] = parameters(value) if is_called else None
        if inspect.isclass(value):
            members = {key: member for key, member in vars(value).items() if key[0] != "_"}
            fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            found |= {f"{name}.{key}": None for key in fields}
            found |= {
                f"{name}.{key}": parameters(member) if inspect.isfunction(member) else None
                for key, member in members.items()
            }
    return found


def command_line():
    """Each spelling of each option, and each argument by its place, with whether it is required and its default."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        for at, argument in enumerate(
            parameter for parameter in command.params if parameter.param_type_name == "argument"
        ):
            found[f"{name} {at + 1}"] = [argument.required, argument.default]
        for option in (parameter for parameter in command.params if parameter.param_type_name == "option"):
            found |= {f"{name} {flag}": [option.required, option.default] for flag in option.opts}
    return found | {f"{name}": [False, None] for name in typer.main.get_command(app).commands}


def key_paths(record, path=""):
    if isinstance(record, dict):
        return {
            found for key, value in record.items() for found in (f"{path}/{key}", *key_paths(value, f"{path}/{key}"))
        }
    return {found for item in record for found in key_paths(item, path)} if isinstance(record, list) else set()


def output_keys(folder):
    """The JSON keys of each command, and the columns of each frame."""
    model, joint, table = folder / "saved.emm", folder / "dot.emm", folder / "synthetic.csv"
    result, draws = emdsl.solve(model, table, method="em", jobs=1), emdsl.draw(joint, table, 2, jobs=1)
    answers = {
        "solve": result,
        "solve --trace": emdsl.solve(joint, table, trace=True),
        "solve --se bootstrap": emdsl.solve(joint, table, se="bootstrap", replicates=8, jobs=1),
        "solve --se bayes": emdsl.solve(joint, table, se="bayes", replicates=16, jobs=1),
        "apply": emdsl.apply(result, table),
        "explain": emdsl.explain(model, table),
        "validate": emdsl.validate(joint, table, rounds=2, jobs=1),
        "pool": emdsl.pool(draws, "a ~ b"),
    }
    found = {name: sorted(key_paths(answer.to_dict())) for name, answer in answers.items()}
    frames = {name: getattr(result, name) for name in ("cells", "coefficients", "constraints")}
    frames |= {"draws": draws.data, "scores": answers["validate"].scores, "pooled": answers["pool"].coefficients}
    return (
        found
        | {"backends": sorted(key_paths(emdsl.backends()))}
        | {name: frame.columns for name, frame in frames.items()}
    )


def write(folder):
    def save(name, record):
        (folder / name).write_text(json.dumps(record) + "\n")

    table = folder / "synthetic.csv"
    save("interface.json", {"python": python_interface(), "commands": command_line(), "keys": output_keys(folder)})
    for name in ("every-statement", "dot"):
        save(f"result-{name}.json", emdsl.solve(folder / f"{name}.emm", table, jobs=1).to_dict())
    for method in METHODS:
        emdsl.solve(folder / "saved.emm", table, method=method, jobs=1).save(folder / f"fit-{method}.json")
        save(f"applied-{method}.json", emdsl.apply(folder / f"fit-{method}.json", table, totals=True).to_dict())


if __name__ == "__main__":
    write(Path(__file__).with_name(emdsl.__version__))
