"""Work on several cores. XLA runs a small CPU kernel on only one, but frees the interpreter meanwhile."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module
from typing import Any

import jax

from .devices import on_cpu

# More threads than this would only queue for the interpreter.
_MOST_THREADS = 8
# Before JAX 0.8 this was experimental.
_enable_x64 = import_module("jax" if hasattr(jax, "enable_x64") else "jax.experimental").enable_x64


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), "jaxpart")


def _in_pool() -> bool:
    return threading.current_thread().name.startswith("jaxpart")


def in_background(function: Callable[[], Any]) -> Future[Any]:
    """Start `function` on another thread. It may wait for further work only through `side_by_side`."""
    device = jax.config.jax_default_device

    def work() -> Any:
        # A setting that the caller made in a `with` block holds only on the caller's thread.
        with _enable_x64(True), jax.default_device(device):
            return function()

    return _pool().submit(work)


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any], allowed: bool = True) -> list[Any]:
    """`function` of each item. It must wait for its kernel's result, or the threads gain nothing."""
    if not allowed or len(items) < 2 or not on_cpu():
        return list(map(function, items))
    futures = [in_background(partial(function, item)) for item in items]
    try:
        # The caller works from the far end, so that it never waits for a thread that is itself waiting.
        own = (
            {k: function(items[k]) for k in reversed(range(len(items))) if futures[k].cancel()}
            if _in_pool()
            else {}
        )
        return [own[k] if k in own else future.result() for k, future in enumerate(futures)]
    finally:
        for future in futures:
            future.cancel()


class _Abandoned(Exception):
    """Ends work in the background whose result is no longer wanted."""


@contextmanager
def alongside(allowed: bool = True) -> Iterator[tuple[Callable[..., Future[Any]], Callable[..., None]]]:
    """Gives `start`, which runs a function in the background if `allowed`, and `check`, for that to call at times.

    After the block, as on Ctrl-C, work that has not begun is dropped and `check` ends the rest.
    """
    over, futures = threading.Event(), []

    def start(function: Callable[[], Any]) -> Future[Any]:
        futures.append(in_background(function) if allowed else Future())
        if not allowed:
            futures[-1].set_result(function())
        return futures[-1]

    def check(*_: Any) -> None:
        if over.is_set():
            raise _Abandoned

    try:
        yield start, check
    finally:
        over.set()
        for future in futures:
            future.cancel()
