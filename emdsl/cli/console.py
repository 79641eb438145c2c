"""Standard output for results; standard error for progress, warnings and errors."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from emdsl.notices import Notice
from emdsl.settings import Progress

QUIET_SECONDS = 1.0


def _say(text: str) -> None:
    from emdsl.syntax.characters import printable

    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def complain(error: Exception | str) -> None:
    from emdsl.syntax import ModelError

    _say(str(error) if isinstance(error, ModelError) else f"error: {error}")


def warn(warnings: Iterable[Notice], most: int = 12) -> None:
    found = list(warnings)
    sys.stdout.flush()
    shown = found if len(found) <= most else list({warning.code: warning for warning in reversed(found)}.values())[::-1]
    for warning in shown:
        _say(f"warning [{warning.code}]: {warning.message}")
    if len(shown) < len(found):
        _say(f"and {len(found) - len(shown):,} more warnings of these kinds: --json lists them")


def show(text: str, beside_output: bool = False) -> None:
    """With `beside_output`, standard output carries a file, so the text goes to standard error."""
    print(text.rstrip("\n"), file=sys.stderr if beside_output else sys.stdout, flush=True)


@contextmanager
def progress_bar() -> Iterator[Progress | None]:
    """A bar that appears only in a terminal, and only once a run has taken a moment."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import console, progress

    bar = progress.Progress(console=console.Console(stderr=True), transient=True, redirect_stdout=False)
    task, timer = bar.add_task("Fitting", total=None), threading.Timer(QUIET_SECONDS, bar.start)
    timer.start()
    try:
        yield lambda label, done, total: bar.update(task, description=label, completed=done, total=total)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
