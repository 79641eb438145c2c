"""Call a compiled solver so that Ctrl-C and the time limit end the wait at once.

Python handles a signal only between its own instructions, and solvers look at their clocks only now and then. So the
solver runs in a second thread, and the caller's thread waits.
"""

from __future__ import annotations

import contextvars
import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

from emdsl.settings import Clock

Answer = TypeVar("Answer")
POLL_SECONDS = 0.05
STOP_SECONDS = 0.3  # how long a solver that was told to stop is waited for
THREAD_NAME = "emdsl solver"


def interruptible(call: Callable[[], Answer], clock: Clock, stop: Callable[[], None] | None = None) -> Answer:
    """Return `call()`, or raise KeyboardInterrupt or TimeLimitError as soon as either is due.

    `stop` asks the solver to end early. Without it, the call ends when it next runs Python code. Until then it goes on
    in the background, and its answer is dropped.
    """
    answers: list[Answer] = []
    errors: list[BaseException] = []
    finished = threading.Event()

    def run() -> None:
        try:
            answers.append(call())
        except BaseException as error:
            errors.append(error)
        finally:
            finished.set()

    clock.remaining()
    thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), name=THREAD_NAME)
    thread.start()
    try:
        while not finished.wait(POLL_SECONDS):
            clock.remaining()
    except BaseException:
        if stop is not None:
            stop()
            thread.join(STOP_SECONDS)
        else:
            _end(thread, finished)
        raise
    thread.join()
    if errors:
        raise errors.pop()
    return answers.pop()


def _end(thread: threading.Thread, finished: threading.Event) -> None:
    """Ask more than once: Python drops an exception that arrives in a finaliser."""
    for _ in range(round(STOP_SECONDS / POLL_SECONDS)):
        if not finished.is_set():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
        thread.join(POLL_SECONDS)
        if not thread.is_alive():
            return


def a_solver_is_still_running() -> bool:
    """Whether an interrupted call has yet to end. Python would wait for it before it exits."""
    return any(thread.name == THREAD_NAME for thread in threading.enumerate())
