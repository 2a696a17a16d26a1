"""Saved models: one ``.npz`` file with no pickle inside. docs/file-format.md describes it."""

import os

from nugpr_numba.errors import ModelFileError
from nugpr_numba.storage import archive
from nugpr_numba.storage.schema import Saved, decode, encode

__all__ = ["Saved", "load", "save"]


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    archive.write(path, *encode(saved))


def load(path: str | os.PathLike[str]) -> Saved:
    header, arrays = archive.read(path)
    try:
        return decode(header, arrays)
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}." if isinstance(error, KeyError) else error
        raise ModelFileError(f"{os.fspath(path)} is inconsistent: {cause}") from error
