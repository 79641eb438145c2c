"""Writing output files so that a failure leaves the earlier ones whole."""

from __future__ import annotations

import contextlib
import os
import signal
import stat
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from emdsl.errors import DataError, UsageError

AnyPath = TypeVar("AnyPath", bound="str | os.PathLike[str]")
_STANDARD_OUTPUT = ("/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")


def is_standard_output(path: str | os.PathLike[str]) -> bool:
    """Whether this is one of its names, so that nothing else may be printed there."""
    return os.fspath(path) == "-" or os.path.abspath(path) in _STANDARD_OUTPUT


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Standard output, a device or a pipe: something to write to, never to replace."""
    if is_standard_output(path) or os.fspath(path) == "/dev/stderr":
        return True
    try:
        mode = os.stat(path).st_mode
    except (OSError, ValueError):
        return False
    return not stat.S_ISREG(mode) and not stat.S_ISDIR(mode)


def _same_file(first: str | os.PathLike[str], second: str | os.PathLike[str]) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.normcase(os.path.realpath(first)) == os.path.normcase(os.path.realpath(second))


def check_destinations(
    outputs: Sequence[str | os.PathLike[str]], inputs: Sequence[str | os.PathLike[str]], force: bool = False
) -> None:
    """Refuse, before any work is done, outputs that cannot or should not be written."""
    if sum(map(is_standard_output, outputs)) > 1:
        raise UsageError("Only one output can go to standard output. Give the others file names.")
    files = [output for output in outputs if not is_stream(output)]
    for position, output in enumerate(files):
        _check_writable(output)
        for earlier in files[:position]:
            if _same_file(earlier, output):
                raise UsageError(f"{earlier} and {output} are the same file. Give each output a name of its own.")
        for source in inputs:
            if not force and os.fspath(source) != "-" and _is_part_of(output, source):
                raise UsageError(
                    f"Writing {output} would overwrite the input {source}. Choose another name, or add --force."
                )


def _is_part_of(output: str | os.PathLike[str], source: str | os.PathLike[str]) -> bool:
    if os.path.isdir(source):
        return os.path.exists(output) and Path(os.path.realpath(output)).is_relative_to(os.path.realpath(source))
    return _same_file(output, source)


def _check_writable(output: str | os.PathLike[str]) -> None:
    if "\x00" in os.fspath(output):
        raise UsageError(f"Cannot write {os.fspath(output)!r}: a file name cannot hold a NUL character.")
    target = os.path.realpath(output)
    folder = os.path.dirname(target)
    if os.path.isdir(target) or os.fspath(output).endswith(("/", os.sep)):
        raise UsageError(f"Cannot write {output}: it is a folder. Give a file name.")
    if not os.path.isdir(folder):
        raise UsageError(f"Cannot write {output}: the folder {os.path.dirname(output) or folder} does not exist.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise UsageError(f"Cannot write {output}: no permission to write in {folder}.")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise UsageError(f"Cannot write {output}: the file is read-only.")


def write_files(contents: Mapping[AnyPath, bytes]) -> None:
    """Write every file beside its destination, and rename them only when all are complete."""
    streams = [path for path in contents if is_stream(path)]
    staged: dict[AnyPath, tuple[str, str]] = {}
    try:
        for path in contents:
            if path not in streams:
                _check_writable(path)
                target = os.path.realpath(Path(path))  # a link stays a link
                temporary = os.path.join(os.path.dirname(target), f".emdsl-{os.urandom(8).hex()}.tmp")
                staged[path] = temporary, target
                with _reported(path):
                    _stage(temporary, target, contents[path])
        closed_pipe = None
        for path in streams:
            try:
                with _reported(path):
                    _write_stream(path, contents[path])
            except BrokenPipeError as error:
                closed_pipe = error  # `| head` is no reason to lose the files
        with _interrupt_deferred():
            for path, (temporary, target) in staged.items():
                with _reported(path):
                    os.replace(temporary, target)
        if closed_pipe is not None:
            raise closed_pipe
    finally:
        for temporary, _ in staged.values():
            with contextlib.suppress(OSError):
                os.unlink(temporary)


def _stage(temporary: str, target: str, content: bytes) -> None:
    with open(temporary, "xb") as file:
        # Permissions first, so that private data is never readable by others. Some file systems have none.
        with contextlib.suppress(OSError):
            earlier = os.stat(target)
            os.chmod(temporary, stat.S_IMODE(earlier.st_mode))
            if hasattr(os, "chown"):
                os.chown(temporary, -1, earlier.st_gid)
                os.chown(temporary, earlier.st_uid, -1)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _write_stream(path: str | os.PathLike[str], content: bytes) -> None:
    if not is_standard_output(path):
        with open(path, "ab") as device:
            device.write(content)
        return
    sys.stdout.flush()
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(content)
    else:  # a notebook's output takes text only
        sys.stdout.write(content.decode(errors="replace"))
    sys.stdout.flush()


@contextlib.contextmanager
def _reported(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        name = "standard output" if os.fspath(path) == "-" else path
        raise DataError(f"Cannot write {name}: {error.strerror or error}.") from error


@contextlib.contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Hold Ctrl-C back for a moment, so that it cannot leave some files new and others old."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    received: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            signal.raise_signal(signal.SIGINT)
