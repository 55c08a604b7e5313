"""What a user's function is made of, read from its JAX program."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

LONGEST_LOOP = 16
"""A loop of more turns is taken to be a time integration."""


def equations(program: Any) -> Iterator[Any]:
    """Those of a program, and of all that it calls."""
    if isinstance(program, tuple | list):
        for part in program:
            yield from equations(part)
    elif isinstance(program, Jaxpr | ClosedJaxpr):
        for equation in program.eqns:
            yield equation
            yield from equations(list(equation.params.values()))


def primitives(function: Callable[..., Any], *arguments: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jax.make_jaxpr(function)(*arguments))}


def integrates(program: Any) -> bool:
    """Whether it holds a long loop, as an ODE solver does."""
    return any(
        equation.primitive.name == "while"
        or (equation.primitive.name == "scan" and equation.params["length"] > LONGEST_LOOP)
        for equation in equations(program)
    )
