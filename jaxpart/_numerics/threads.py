"""Work on several cores. XLA runs a small CPU kernel on only one, but frees the interpreter meanwhile.

No thread outlives the block that started it.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

import jax

from .devices import on_cpu

# More threads than this would only queue for the interpreter.
_MOST_THREADS = 8
# Before JAX 0.8 this was experimental.
_enable_x64 = import_module("jax" if hasattr(jax, "enable_x64") else "jax.experimental").enable_x64
_own = threading.local()

Job = tuple[Any, Callable[[], Any]]
"""A label, and the work."""


class _Abandoned(BaseException):
    """Ends work in the background whose result is no longer wanted."""


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def heed() -> None:
    """Long work calls this between its kernels. A thread ends there once its block is left, as on Ctrl-C."""
    if any(over.is_set() for over in getattr(_own, "blocks", ())):
        raise _Abandoned


@contextmanager
def alongside(lanes: int) -> Iterator[Callable[[Callable[[], Any]], Future[Any]]]:
    """Gives a function that starts work on one of so many further threads. With none, the work is done at once."""
    blocks, pool = (
        (*getattr(_own, "blocks", ()), threading.Event()),
        ThreadPoolExecutor(lanes or 1, "jaxpart"),
    )

    def work(function: Callable[[], Any], device: Any) -> Any:
        _own.blocks = blocks
        # A setting that the caller made in a `with` block holds only on the caller's thread.
        with _enable_x64(True), jax.default_device(device):
            return function()

    def start(function: Callable[[], Any]) -> Future[Any]:
        if lanes:
            return pool.submit(work, function, jax.config.jax_default_device)
        done: Future[Any] = Future()
        try:
            done.set_result(function())
        except Exception as error:
            done.set_exception(error)
        return done

    try:
        yield start
    finally:
        blocks[-1].set()
        pool.shutdown(cancel_futures=True)


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any], allowed: bool = True) -> list[Any]:
    """`function` of each item. It must wait for its kernel's result, or the threads gain nothing."""
    heed()
    if not allowed or len(items) < 2 or not on_cpu():
        return list(map(function, items))
    with alongside(thread_count()) as start:
        return [future.result() for future in [start(partial(function, item)) for item in items]]


def scheduled(next_job: Callable[[], Job | None], lanes: int) -> Iterator[tuple[Any, Any]]:
    """Keeps so many jobs running, and yields each one's label with its result or its exception as it ends.

    `next_job` returns None if none is waiting. It is asked again whenever one ends, so results may lead to more jobs.
    """
    running: dict[Future[Any], Any] = {}
    with alongside(lanes if lanes > 1 else 0) as start:
        while True:
            while len(running) < lanes and (job := next_job()):
                running[start(job[1])] = job[0]
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                if (error := future.exception()) is not None and not isinstance(error, Exception):
                    raise error
                yield running.pop(future), future.result() if error is None else error
