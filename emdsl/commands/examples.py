"""`emdsl.examples`. An example's first comment line describes it, and its `# Data:` line names its table."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path

from emdsl.errors import UsageError


@dataclass(frozen=True)
class Example:
    name: str
    description: str
    model: Path
    data: Path


def examples(
    name: str | None = None, to: str | os.PathLike[str] | None = None, *, force: bool = False
) -> list[Example]:
    """The shipped models, each with its `name`, its `description`, and the paths of its `model` and `data`.

    Args:
        name: One example. By default, all.
        to: A folder to which the models are copied with their data.
        force: Overwrite files there that differ.
    """
    found = [_read(path) for path in sorted(Path(str(files("emdsl_models"))).glob("*.emm"), key=lambda path: path.stem)]
    if name is not None:
        names = [example.name for example in found]
        if name.removesuffix(".emm") not in names:
            from emdsl.syntax import suggest

            raise UsageError(f"there is no example `{name}`; {suggest(name, names) or '`emdsl examples` lists them'}")
        found = [found[names.index(name.removesuffix(".emm"))]]
    if to is None:
        return found
    from emdsl.tables import write_files

    folder = Path(to)
    contents = {folder / path.name: path.read_bytes() for example in found for path in (example.model, example.data)}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        changed = [path for path, content in contents.items() if path.exists() and path.read_bytes() != content]
    except OSError as error:
        raise UsageError(f"cannot copy into {folder}: {error.strerror}") from error
    if changed and not force:
        raise UsageError(f"{changed[0]} exists and differs from the example. Give --force to overwrite it")
    write_files(contents)
    return [replace(example, model=folder / example.model.name, data=folder / example.data.name) for example in found]


def _read(path: Path) -> Example:
    text = path.read_text(encoding="utf-8")
    (data,) = re.findall(r"^# Data: (\S+\.csv)", text, re.MULTILINE)
    return Example(path.stem, text.partition("\n")[0].removeprefix("# "), path, path.with_name(data))
