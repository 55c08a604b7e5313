"""Work on several cores. XLA runs a small CPU kernel on only one, but frees the interpreter meanwhile."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax

# More threads than this would only queue for the interpreter.
_MOST_THREADS = 8


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), "jaxpart")


def in_background(function: Callable[[], Any]) -> Future[Any]:
    """Start `function` on another thread. It must not itself wait for work started here."""
    device = jax.config.jax_default_device

    def work() -> Any:
        # A setting that the caller made in a `with` block holds only on the caller's thread.
        with jax.enable_x64(True), jax.default_device(device):
            return function()

    return _pool().submit(work)


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any], allowed: bool = True) -> list[Any]:
    """`function` of each item. It must wait for its kernel's result, or the threads gain nothing."""
    if not allowed or len(items) < 2 or jax.default_backend() != "cpu":
        return list(map(function, items))
    futures = [in_background(partial(function, item)) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()
