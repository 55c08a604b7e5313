"""Implicit derivatives of a root or an optimum, and forward derivatives from reverse ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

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


def ravel_floats(tree: Any) -> tuple[Array, Any, Any]:
    """The floats of a pytree as one vector, the function that undoes that, and the other leaves."""
    floats, rest = eqx.partition(tree, lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.floating))
    return *ravel_pytree(floats), rest


def in_both_modes(function: Callable[..., Array], *arguments: Any) -> Array:
    """A call of a function that has only reverse derivatives, with forward ones too. Its result should be small."""
    flat, unravel, rest = ravel_floats(arguments)
    return _both_modes(lambda flat, rest: function(*eqx.combine(unravel(flat), rest)), flat, rest)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _both_modes(function: Callable[..., Array], flat: Array, rest: Any) -> Array:
    return function(flat, rest)


@_both_modes.defjvp
def _both_modes_jvp(function: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    def with_jacobian(flat: Array, rest: Any) -> Array:
        jacobian, value = jax.jacrev(lambda flat: (function(flat, rest),) * 2, has_aux=True)(flat)
        return jnp.concatenate([value[..., None], jacobian], -1)

    both = _both_modes(with_jacobian, *primals)
    return both[..., 0], both[..., 1:] @ tangents[0]
