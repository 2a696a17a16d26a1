"""The container: a JSON header and named arrays, written whole or not at all, and read warily."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.lib import format as npy

from nugpr_numba._utils import memory
from nugpr_numba._utils.files import replacing
from nugpr_numba.errors import ModelFileError

FORMAT_VERSION = 3
_HEADER = "nugpr_numba"  # It comes first, so that even a file that is cut short can be recognised.
_ZIP_MAGIC, _NAME_OFFSET = b"PK\x03\x04", 30
# zipfile raises any of these, depending on which byte is wrong.
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def write(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> None:
    text = json.dumps(header, allow_nan=False)
    members = {_HEADER: np.frombuffer(text.encode(), np.uint8)} | arrays
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def _read_array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    """The shape is held to the member's size first, so that a false one allocates nothing."""
    with archive.open(info) as member:
        npy.read_magic(member)
        shape, _, dtype = npy.read_array_header_1_0(member)
        if dtype.kind not in "fiu":
            raise ValueError(f"{info.filename} holds {dtype}, where only numbers belong")
        if math.prod(shape) * dtype.itemsize != info.file_size - member.tell():
            raise ValueError(f"{info.filename} is not of the size that it states")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    header = json.loads(_read_array(archive, archive.getinfo(f"{_HEADER}.npy")).tobytes())
    version = header.get("format_version") if isinstance(header, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError("it states no format version")
    return header


def _diagnose(start: bytes) -> str:
    """Say why a file with these first bytes has no header that can be found."""
    if not start:
        return "is empty. Save or copy it again."
    name = start[_NAME_OFFSET:]
    if _ZIP_MAGIC.startswith(start[:4]) and _HEADER.encode().startswith(name):
        return "is cut short, or damaged at its end. Save or copy it again."
    return "is not a model saved by NuGPR.save."


@contextmanager
def _opened(name: str) -> Iterator[zipfile.ZipFile]:
    """Open the archive, and turn any fault in reading it into a `ModelFileError`."""
    with open(name, "rb") as file:
        start = file.read(_NAME_OFFSET + len(_HEADER))
        try:
            archive = zipfile.ZipFile(file)
            archive.getinfo(f"{_HEADER}.npy")
        except (*_ZIP_ERRORS, KeyError) as error:
            raise ModelFileError(f"{name} {_diagnose(start)}") from error
        try:
            yield archive
        except _ZIP_ERRORS as error:
            raise ModelFileError(f"{name} is damaged: {error}. Save or copy it again.") from error


def _require_readable(name: str, archive: zipfile.ZipFile, members: list[zipfile.ZipInfo]) -> None:
    """Check these members before any of their bytes is trusted."""
    for info in members:
        try:
            with archive.open(info.filename) as member:
                while member.read(2**20):
                    pass  # zipfile compares the checksum at the end.
        except zipfile.BadZipFile:
            raise ValueError(f"{info.filename} fails its checksum") from None
    if any(b"PK\x01\x02" in info.comment + info.extra for info in members):
        raise ValueError("an entry of its directory runs over the next")
    needed = 3.0 * sum(info.file_size for info in members)  # A packed factor is unpacked.
    memory.require(needed, f"Loading {name}", "Load it where there is more.")


def read_header(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the header, without reading or checking the arrays."""
    name = os.fspath(path)
    with _opened(name) as archive:
        _require_readable(name, archive, [archive.getinfo(f"{_HEADER}.npy")])
        header = _read_header(archive)
    require_known_format(name, header)
    return header


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    name = os.fspath(path)
    with _opened(name) as archive:
        members = archive.infolist()
        _require_readable(name, archive, members)
        header = _read_header(archive)
        is_known = header["format_version"] <= FORMAT_VERSION
        arrays = {
            info.filename.removesuffix(".npy"): _read_array(archive, info)
            for info in (members if is_known else ())
        }
    require_known_format(name, header)
    return header, arrays


def require_known_format(name: str, header: dict[str, Any]) -> None:
    if header["format_version"] > FORMAT_VERSION:
        raise ModelFileError(
            f"{name} is from a newer version: it has format {header['format_version']}, and this "
            f"nugpr_numba reads up to {FORMAT_VERSION}. Upgrade nugpr_numba."
        )
