"""The command line: a thin layer over the functions of `emdsl.commands`."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys

from emdsl.errors import EmdslError


def main(arguments: list[str] | None = None) -> None:
    """Run the command line on `arguments`, by default the process's own. It always ends in SystemExit."""
    if arguments is None:
        # The libraries' objects last as long as the process. Searching them for cycles took a seventh of a large job.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        _run(arguments)
    except SystemExit as stop:
        from emdsl.waiting import a_solver_is_still_running

        if arguments is None and stop.code and a_solver_is_still_running():
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(int(stop.code))
        raise


def _run(arguments: list[str] | None) -> None:
    from emdsl.cli.app import app
    from emdsl.cli.console import complain

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="emdsl")
    except EmdslError as error:
        complain(error)
        sys.exit(error.exit_status)
    except MemoryError:
        complain("there is not enough memory. Fit the table in parts with `split by`, or from Parquet with --scheduler")
        sys.exit(4)
    except Exception as error:
        if os.environ.get("EMDSL_TRACEBACK"):
            raise
        complain(f"a fault in emdsl itself ({type(error).__name__}: {error}). Set EMDSL_TRACEBACK=1 to see where")
        sys.exit(1)
