"""Implicit derivatives of a root or an optimum."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from .._checks import is_traced


@jax.custom_jvp
def _constant(value: Array) -> Array:
    return value


@_constant.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "jaxpart gives only first derivatives of track_orbit, and of refit with pieces. For second "
        "derivatives, solve on nodes or take differences of the first."
    )


@jax.custom_jvp
def variation(value: Array) -> Array:
    """Zero, with the derivative of `value`.

    A Newton step on the variation of a residual moves nothing and has the implicit derivative. Its second
    derivative would be wrong, so asking for one raises an error.
    """
    return 0 * value


@variation.defjvp
def _variation_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return 0 * _constant(primals[0]), tangents[0]


@jax.custom_jvp
def with_derivative(value: Any, donor: Any) -> Any:
    """`value`, with the derivative of `donor`. If none is asked for, the compiler drops the donor."""
    return value


@with_derivative.defjvp
def _with_derivative_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return primals[0], tangents[1]


def held(function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
    """A call through which no derivative passes. The function must close over no traced value.

    Under a bare `grad` or `jacfwd` it then runs as it would outside, and shares that compiled code.
    """
    arguments = jax.lax.stop_gradient(arguments) if is_traced(arguments) else arguments
    if is_traced(arguments):
        return function(*arguments, **static)
    with jax.core.eval_context():
        return function(*arguments, **static)
