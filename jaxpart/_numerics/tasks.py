"""Drivers as generators, so that one solve and a batch of solves run the same code.

A task yields a `Call` whenever it needs a kernel, and is sent the result. `run` serves one task. A sweep
serves many, and stacks the calls that have the same shape.
"""

from collections.abc import Callable, Generator
from functools import cache
from typing import Any, NamedTuple, TypeVar

import jax

from .threads import side_by_side

Result = TypeVar("Result")
# XLA leaves half of each AVX-512 register unused by default, which makes sums of Gaussians twice as slow.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


class Call(NamedTuple):
    kernel: Callable[..., Any]
    arguments: tuple[Any, ...]


Task = Generator[Call | list[Any], Any, Result]


def call(kernel: Callable[..., Result], *arguments: Any) -> Task[Result]:
    return (yield Call(kernel, arguments))


def together(tasks: list[Task[Result]]) -> Task[list[Result]]:
    """Independent tasks, which may run at the same time. They must not call this themselves."""
    return (yield tasks)


def one_at_a_time(task: Task[Result]) -> Generator[Call, Any, Result]:
    """The same task, with whatever it asks to have run together taken in turn."""
    result: Any = None
    while True:
        try:
            request = task.send(result)
        except StopIteration as stop:
            return stop.value
        if isinstance(request, Call):
            result = yield request
        else:
            result = []
            for part in request:
                result.append((yield from one_at_a_time(part)))


@cache
def _options() -> dict[str, int] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: (), compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _CPU_OPTIONS


@cache
def tuned(kernel: Callable[..., Any]) -> Any:
    """The kernel with the compiler's options, which JAX accepts only on an outermost `jit`."""
    return jax.jit(kernel, compiler_options=_options())


def run(task: Task[Result]) -> Result:
    result = None
    try:
        while True:
            request = task.send(result)
            if isinstance(request, Call):
                result = tuned(request.kernel)(*request.arguments)
            else:
                result = side_by_side(run, request)
    except StopIteration as stop:
        return stop.value
