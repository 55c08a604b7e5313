"""Drivers as generators, so that one solve and a batch of solves run the same code.

A task yields a `Call` whenever it needs a kernel, and is sent the result. `run` serves one task. A sweep
serves many, and stacks the calls that have the same shape.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

from .threads import side_by_side

Result = TypeVar("Result")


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


def _serve(request: Call | list[Any]) -> Any:
    return request.kernel(*request.arguments) if isinstance(request, Call) else side_by_side(run, request)


def run(task: Task[Result]) -> Result:
    result = None
    try:
        while True:
            result = _serve(task.send(result))
    except StopIteration as stop:
        return stop.value
