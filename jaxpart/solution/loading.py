"""Reads what `Solution.save` wrote."""

import os

from .._checks import require_x64
from ..storage.archive import read_archive
from ..storage.record import from_record
from .solution import Solution


def load(path: str | os.PathLike[str]) -> Solution:
    """A saved solution. It evaluates bit for bit as before, needs no map, and can start a `refit`.

    A truncated, foreign or newer file raises a ValueError. Nothing in a file is ever executed.
    """
    require_x64()
    record = read_archive(path, "solution")
    try:
        return Solution(**from_record(*record))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"path {str(path)!r} is damaged ({error!r}). Restore it, or solve again.") from error
