"""Passes finished points between processes.

A collective would need all of them to arrive within a time limit. The coordinator's store has none: each process
leaves its points there, and waits for the others' for as long as they take. Points are taken only from a process
that has the same problem.
"""

import io
import itertools
import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from .._checks import warn
from ..solution.solution import restored
from ..storage.archive import Record, dump, parse
from ..storage.record import to_record
from .checkpoint import differences
from .plan import Point

_POLL_SECONDS = 0.2
_calls = itertools.count()


def _folder(call: int, process: int) -> str:
    return f"jaxpart/{call}/{process}"


def _publish(client: Any, folder: str, points: dict[int, Point]) -> None:
    notes = {}
    for index, (result, slopes) in points.items():
        if not isinstance(result, str):
            dump(file := io.BytesIO(), "solution", *to_record(result))
            client.key_value_set_bytes(f"{folder}/{index}", file.getvalue())
        notes[index] = (
            result if isinstance(result, str) else None,
            None if slopes is None else slopes.tolist(),
        )
    client.key_value_set_bytes(f"{folder}/notes", json.dumps(notes).encode())


def _stored(client: Any, key: str) -> bytes | None:
    try:
        return client.key_value_try_get_bytes(key)
    except jax.errors.JaxRuntimeError as error:
        if "NOT_FOUND" not in str(error):
            raise
    return None


def _awaited(client: Any, key: str, unless: str | None = None) -> bytes:
    """Empty if the key `unless` comes first."""
    while (value := _stored(client, key)) is None:
        if unless and _stored(client, unless):
            return _stored(client, key) or b""
        time.sleep(_POLL_SECONDS)
    return value


def _wait_at_shutdown(state: Any) -> None:
    """JAX aborts the job if one process ends 300 s after another, as one that makes a sweep's fits may."""
    client = state.client
    own = jax.process_index()
    count = jax.process_count()

    def shutdown() -> None:
        del state.shutdown
        client.key_value_set_bytes(f"jaxpart/ended/{own}", b"yes")
        # A process that has failed must not keep the job alive.
        for process in range(0 if hasattr(sys, "last_value") else count):
            _awaited(client, f"jaxpart/ended/{process}")
        state.shutdown()

    if "shutdown" not in vars(state):
        state.shutdown = shutdown


def _fetch(client: Any, folder: str) -> Iterator[tuple[int, Point]]:
    for index, (result, slopes) in json.loads(_awaited(client, f"{folder}/notes")).items():
        if result is None:
            file = io.BytesIO(_awaited(client, f"{folder}/{index}"))
            result = restored(parse(file, "solution", f"point {index}"))
        yield int(index), Point(result, None if slopes is None else np.array(slopes))


@contextmanager
def shared_points(describe: Callable[[], Record]) -> Iterator[tuple[dict[int, Point], list[int]]]:
    """Gives a table for this process's points. After the block it holds those of the other processes too, and the list
    holds the processes that are not solving the problem that `describe` gives."""
    points, absent = dict[int, Point](), list[int]()
    if jax.process_count() == 1:
        yield points, absent
        return
    # This is private to JAX, and may move in any release. A single process must not depend on it.
    from jax._src.distributed import global_state

    client = global_state.client
    call = next(_calls)
    own = jax.process_index()
    problem = describe()
    _wait_at_shutdown(global_state)
    dump(file := io.BytesIO(), "sweep", *problem)
    client.key_value_set_bytes(f"{_folder(call, own)}/problem", file.getvalue())
    try:
        yield points, absent
    finally:
        # Also after an error, so that no other process waits in vain.
        _publish(client, _folder(call, own), points)
    for process in set(range(jax.process_count())) - {own}:
        theirs = _awaited(client, f"{_folder(call, process)}/problem", f"jaxpart/ended/{process}")
        if theirs and not differences(parse(io.BytesIO(theirs), "sweep", "problem"), problem):
            points.update(_fetch(client, _folder(call, process)))
        else:
            absent.append(process)
    # All have reached this call, so they have read the last one.
    client.key_value_delete(_folder(call - 1, own))
    if absent:
        warn(
            f"Processes {absent} are not running this sweep, so this one does their share too. Make the same calls of "
            "sweep in every process.",
            UserWarning,
        )
