"""Standard output for results; standard error for progress, warnings and errors."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from emdsl.notices import Notice
from emdsl.settings import Progress

QUIET_SECONDS = 1.0  # before a terminal shows a bar
FIRST_LINE_SECONDS = 10.0  # before a log gets a line; the pauses then double
LONGEST_PAUSE_SECONDS = 60.0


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
def progress_bar(label: str = "Fitting") -> Iterator[Progress]:
    """Show on standard error that long work is alive: a bar in a terminal, and elsewhere a line now and then.

    Yields the function that takes the work's progress. `label` is shown until that is first called.
    """
    with _bar(label) if sys.stderr.isatty() else _log_lines(label) as report:
        yield report


@contextmanager
def _bar(label: str) -> Iterator[Progress]:
    from rich import console, progress

    columns = (*progress.Progress.get_default_columns(), progress.TimeElapsedColumn())
    bar = progress.Progress(*columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False)
    task, timer = bar.add_task(label, total=None), threading.Timer(QUIET_SECONDS, bar.start)
    timer.start()
    try:
        yield lambda label, done, total: bar.update(task, description=label, completed=done, total=total)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()


@contextmanager
def _log_lines(label: str) -> Iterator[Progress]:
    state, started, finished = label, time.monotonic(), threading.Event()

    def note(label: str, done: int, total: int) -> None:
        nonlocal state
        state = f"{label}, {done:,} of {total:,}"

    def write() -> None:
        pause = FIRST_LINE_SECONDS
        while not finished.wait(pause):
            with suppress(OSError):  # a closed log is no reason to stop the work
                print(f"still working after {time.monotonic() - started:,.0f} s: {state}", file=sys.stderr, flush=True)
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        yield note
    finally:
        finished.set()
        writer.join()
