"""Implicit derivatives of a root or an optimum, and forward derivatives from reverse ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from .._checks import is_traced


@jax.custom_jvp
def first_order(value: Array) -> Array:
    """For use in the rule of a derivative. Differentiating that rule again raises an error."""
    return value


@first_order.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "jaxpart gives only first derivatives of track_orbit, and of refit with pieces, with particles or across a "
        "jump that only the map's values show. For second derivatives, solve on nodes or take differences of the first."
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
    return 0 * first_order(primals[0]), tangents[0]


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


def concrete(tree: Any, remedy: str) -> Any:
    """The values on the host. Under a bare `grad` or `jacfwd` there are such, and under `jit` or `vmap` not."""
    if is_traced(tree := jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)):
        raise ValueError(remedy)
    return jax.device_get(tree)


def known(tree: Any) -> Any:
    """The same, or None under `jit` or `vmap`."""
    try:
        return concrete(tree, "")
    except ValueError:
        return None


def in_both_modes(function: Callable[..., Array], *arguments: Any, jacobian: Any = jax.jacrev) -> Array:
    """A call of a function that has derivatives only by `jacobian`, with those of the other mode too.

    Each derivative forms the Jacobian in the arguments that move.
    """
    leaves, structure = jax.tree.flatten(arguments)
    return _both_modes(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), jacobian, *leaves)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _both_modes(function: Callable[..., Array], jacobian: Any, *leaves: Any) -> Array:
    return function(*leaves)


@partial(_both_modes.defjvp, symbolic_zeros=True)
def _both_modes_jvp(
    function: Callable[..., Array], jacobian: Any, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    moving = [k for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and t.dtype.kind == "f"]

    def with_jacobian(*leaves: Any) -> Array:
        flat, unravel = ravel_pytree({k: leaves[k] for k in moving})

        def twice(flat: Array) -> tuple[Array, Array]:
            return (function(*(dict(enumerate(leaves)) | unravel(flat)).values()),) * 2

        slopes, value = jacobian(twice, has_aux=True)(flat)
        return jnp.concatenate([value[..., None], slopes], -1)

    both = _both_modes(with_jacobian, jacobian, *primals)
    return both[..., 0], both[..., 1:] @ ravel_pytree([tangents[k] for k in moving])[0]
