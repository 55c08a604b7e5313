"""What a user's function is made of, read from its JAX program."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial, wraps
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

FOLDED = "call_hi_primitive"
"""Newer releases of JAX keep a function such as `searchsorted`, or one with a custom derivative, as this one step."""

LONGEST_LOOP = 16
"""A loop of more turns is taken to be a time integration."""

# The answers that are kept to each question. Each keeps a user's function alive.
_REMEMBERED = 16
# For the count of operations: the turns of a loop whose length is not known, and what some operations cost.
_USUAL_TURNS, _FASTER_IN_PRODUCTS, _DEARER = 30, 3, 20
_DEAR = "sin", "cos", "tan", "exp", "expm1", "log", "log1p", "pow", "tanh", "logistic", "atan2", "erf", "rem"


def remembered(question: Callable[..., bool]) -> Callable[..., bool]:
    """For a question about the programs of systems and noises, whose answer does not depend on their numbers.

    Tracing takes longer than a solve on a small grid, so it is done once for all the points of a sweep.
    """

    @lru_cache(_REMEMBERED)
    def answer(structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> bool:
        return eqx.filter_eval_shape(question, *jax.tree.unflatten(structure, leaves))

    @wraps(question)
    def ask(*arguments: Any) -> bool:
        leaves, structure = jax.tree.flatten(arguments)
        return answer(structure, tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves))

    return ask


def called(equation: Any) -> list[Any]:
    """The programs that an equation calls. One that we cannot open has none, and is known only by its values."""
    if equation.primitive.name == FOLDED:
        try:
            unfold = partial(equation.primitive.to_lojax, **equation.params)
            return [jax.make_jaxpr(unfold)(*(variable.aval for variable in equation.invars))]
        except Exception:
            return []
    options = [value if isinstance(value, tuple | list) else [value] for value in equation.params.values()]
    return [item for items in options for item in items if isinstance(item, Jaxpr | ClosedJaxpr)]


def equations(program: Any) -> Iterator[Any]:
    """Those of a program or a list of programs, and of all that they call."""
    for part in program if isinstance(program, list) else [program]:
        for equation in part.eqns:
            yield equation
            yield from equations(called(equation))


def has_custom_vjp(program: Any) -> bool:
    """Such a program has no forward derivative."""
    return any(
        "custom_vjp" in equation.primitive.name or "CustomVJP" in type(equation.params.get("_prim")).__name__
        for equation in equations(program)
    )


def primitives(function: Callable[..., Any], *arguments: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jax.make_jaxpr(function)(*arguments))}


def operations(program: Any) -> float:
    """About how many numbers a program computes."""
    total = 0.0
    for equation in program.eqns:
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
        total += turns * sum(map(operations, called(equation))) or size * (_DEARER if name in _DEAR else 1)
    return total


def integrates(program: Any) -> bool:
    """Whether it holds a long loop, as an ODE solver does."""
    return any(
        equation.primitive.name == "while"
        or (equation.primitive.name == "scan" and equation.params["length"] > LONGEST_LOOP)
        for equation in equations(program)
    )
