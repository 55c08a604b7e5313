"""What a user's function is made of, read from its JAX program."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

LONGEST_LOOP = 16
"""A loop of more turns is taken to be a time integration."""

# For the count of operations: the turns of a loop whose length is not known, and what some operations cost.
_USUAL_TURNS, _FASTER_IN_PRODUCTS, _DEARER = 30, 3, 20
_DEAR = "sin", "cos", "tan", "exp", "expm1", "log", "log1p", "pow", "tanh", "logistic", "atan2", "erf", "rem"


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


def operations(program: Any) -> float:
    """About how many numbers a program computes."""
    if isinstance(program, tuple | list):
        return sum(map(operations, program))
    total = 0.0
    for equation in program.eqns if isinstance(program, Jaxpr | ClosedJaxpr) else ():
        name, size = equation.primitive.name, sum(getattr(v.aval, "size", 0) for v in equation.outvars)
        if name == "dot_general":
            size *= (
                1
                + math.prod(
                    equation.invars[0].aval.shape[j] for j in equation.params["dimension_numbers"][0][0]
                )
                / _FASTER_IN_PRODUCTS
            )
        turns = _USUAL_TURNS if name == "while" else equation.params["length"] if name == "scan" else 1
        total += turns * operations(list(equation.params.values())) or size * (
            _DEARER if name in _DEAR else 1
        )
    return total


def integrates(program: Any) -> bool:
    """Whether it holds a long loop, as an ODE solver does."""
    return any(
        equation.primitive.name == "while"
        or (equation.primitive.name == "scan" and equation.params["length"] > LONGEST_LOOP)
        for equation in equations(program)
    )
