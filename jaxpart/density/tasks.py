"""Drivers as generators, so that one solve and a batch of solves run the same code.

A task yields a `Call` whenever it needs a kernel, and is sent the result. `run` serves one task. A sweep
serves many, and stacks the calls that have the same shape.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")


class Call(NamedTuple):
    kernel: Callable[..., Any]
    arguments: tuple[Any, ...]


Task = Generator[Call, Any, Result]


def call(kernel: Callable[..., Result], *arguments: Any) -> Task[Result]:
    return (yield Call(kernel, arguments))


def run(task: Task[Result]) -> Result:
    result = None
    try:
        while True:
            kernel, arguments = task.send(result)
            result = kernel(*arguments)
    except StopIteration as stop:
        return stop.value
