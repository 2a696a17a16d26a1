"""Checks on the files of a command, made before any work is done."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Puts the name of a file before the message of an error."""
    try:
        yield
    except ValueError as error:
        if str(path) in str(error)[: len(str(path)) + 1]:
            raise
        raise ValueError(f"{path}: {error}") from error


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path]) -> None:
    for path in inputs:
        # A missing input is the first thing to hear of.
        if _is_standard_output(path.stat()):
            raise ValueError(f"{path}: It is an input, so standard output cannot go there.")
    given = [path for path in outputs if path is not None]
    for index, path in enumerate(given):
        with about(path):
            if any(_is_same(path, other) for other in inputs):
                raise ValueError("It is an input, and would be overwritten. Choose another name.")
            if any(_is_same(path, other) for other in given[:index]):
                raise ValueError("It is named for two outputs. Give each its own name.")
            _check_writable(Path(os.path.realpath(path)))


def _is_same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def _is_standard_output(status: os.stat_result) -> bool:
    with suppress(OSError, ValueError):  # A stand-in for the stream has no file behind it.
        return status.st_ino != 0 and os.path.samestat(status, os.fstat(sys.stdout.fileno()))
    return False


def _check_writable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise ValueError("It is a folder or a device. Name a file.")
    if not path.parent.is_dir():
        raise ValueError("Its folder does not exist.")
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise ValueError("There is no permission to write it.")
