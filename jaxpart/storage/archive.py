"""The file format: one .npz of plain arrays with a JSON header, and no pickle."""

import json
import os
import shutil
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._version import __version__

FORMAT_VERSION = 6

Record = tuple[dict[str, Any], dict[str, np.ndarray]]
"""A header for JSON, and named arrays."""


def dump(file: IO[bytes], kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"kind": kind, "library_version": __version__, **header})
    if any(np.asarray(array).dtype.hasobject for array in arrays.values()):
        raise ValueError("params must hold only numbers and arrays to be saved.")
    np.savez(file, format_version=FORMAT_VERSION, jaxpart=np.str_(text), **arrays)


def write_archive(
    path: str | os.PathLike[str], kind: str, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Write beside `path`, then rename: a reader sees the old file or the new, never a part of one.

    A symbolic link is followed, and a file that is replaced keeps its permissions.
    """
    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise ValueError(f"path must name a file in a folder that exists, not {str(path)!r}.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            dump(file, kind, header, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def parse(file: IO[bytes], kind: str, name: str) -> Record:
    """The contents of an open file; `name` is what an error calls it."""
    foreign = f"{name} was not written by jaxpart. Give a file from Solution.save."
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise ValueError(foreign)
    file.seek(0)
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            ours = {"jaxpart", "format_version"} <= set(archive)
            arrays = dict(archive) if ours else {}
        version = int(arrays.pop("format_version", 0))
        header = json.loads(str(arrays.pop("jaxpart", "{}")))
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        ValueError,
        TypeError,
        NotImplementedError,
    ) as error:
        raise ValueError(f"{name} is truncated or damaged ({error}). Restore it, or solve again.") from error
    if not ours or not isinstance(header, dict):
        raise ValueError(foreign)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, from a newer jaxpart ({header.get('library_version')}). "
            f"This one reads up to version {FORMAT_VERSION}; upgrade it."
        )
    if header.get("kind") != kind:
        raise ValueError(f"{name} holds a {header.get('kind')}, not a {kind}.")
    return header, arrays


def read_archive(path: str | os.PathLike[str], kind: str) -> Record:
    with open(Path(path).expanduser(), "rb") as file:
        return parse(file, kind, f"path {str(path)!r}")
