"""Passes finished points between processes.

A collective would need all of them to arrive within a time limit. The coordinator's store has none: each process
leaves its points there, and waits for the others' for as long as they take.
"""

import io
import itertools
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax._src import distributed

from ..solution.solution import restored
from ..storage.archive import dump, parse
from ..storage.record import to_record
from .plan import Point

_POLL_SECONDS = 0.2
# Every process makes the same calls, so they number them alike.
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


def _awaited(client: Any, key: str) -> bytes:
    while True:
        try:
            return client.key_value_try_get_bytes(key)
        except jax.errors.JaxRuntimeError as error:
            if "NOT_FOUND" not in str(error):
                raise
        time.sleep(_POLL_SECONDS)


def _fetch(client: Any, folder: str) -> Iterator[tuple[int, Point]]:
    for index, (result, slopes) in json.loads(_awaited(client, f"{folder}/notes")).items():
        if result is None:
            file = io.BytesIO(_awaited(client, f"{folder}/{index}"))
            result = restored(parse(file, "solution", f"point {index}"))
        yield int(index), Point(result, None if slopes is None else np.array(slopes))


@contextmanager
def shared_points() -> Iterator[dict[int, Point]]:
    """Gives a table for this process's points. After the block it holds those of the other processes too."""
    points: dict[int, Point] = {}
    if jax.process_count() == 1:
        yield points
        return
    client, call, own = distributed.global_state.client, next(_calls), jax.process_index()
    try:
        yield points
    finally:
        # Also after an error, so that no other process waits in vain.
        _publish(client, _folder(call, own), points)
    for process in set(range(jax.process_count())) - {own}:
        points.update(_fetch(client, _folder(call, process)))
    # All have reached this call, so they have read the last one.
    client.key_value_delete(_folder(call - 1, own))
