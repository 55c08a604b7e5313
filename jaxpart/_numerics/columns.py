"""`vmap` over the columns of an array, with the batch kept on the last axis throughout.

JAX moves the batch to the front in order to stack, roll or reshape. XLA's CPU code then reads across the rows in all
that follows, at two or three times the cost. So a program is mapped one equation at a time, and those few by hand.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

# A longer program spends its time on other things, and would be slow to trace in this way.
_MOST_EQUATIONS = 200


def _alone(program: Any, equation: Any) -> Callable[..., list[Array]]:
    inputs = [variable for variable in equation.invars if not isinstance(variable, Literal)]
    names = program.debug_info._replace(
        arg_names=("",) * len(inputs), result_paths=("",) * len(equation.outvars)
    )
    parts = {"constvars": [], "invars": inputs, "outvars": equation.outvars, "eqns": [equation]}
    return jaxpr_as_fun(ClosedJaxpr(program.replace(**parts, debug_info=names), ()))


def _mapped(program: ClosedJaxpr, arguments: list[Any], size: int) -> list[Any]:
    """A value that differs between the columns is known by its further axis."""
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    def differs(variable: Any) -> bool:
        return jnp.ndim(read(variable)) > variable.aval.ndim

    for equation in jaxpr.eqns:
        name, options, inputs = equation.primitive.name, equation.params, equation.invars
        named = [variable for variable in inputs if not isinstance(variable, Literal)]
        if not any(map(differs, named)):
            results = _alone(jaxpr, equation)(*map(read, named))
        elif name in ("jit", "pjit"):
            results = _mapped(options["jaxpr"], list(map(read, inputs)), size)
        elif name in ("concatenate", "stack"):
            parts = [
                read(v) if differs(v) else jnp.repeat(jnp.asarray(read(v))[..., None], size, -1)
                for v in inputs
            ]
            results = [getattr(jnp, name)(parts, options["dimension" if name == "concatenate" else "axis"])]
        elif name == "reshape" and options["dimensions"] is None:
            results = [read(inputs[0]).reshape(*options["new_sizes"], size)]
        else:
            axes = tuple(-1 if differs(variable) else None for variable in named)
            results = jax.vmap(_alone(jaxpr, equation), axes, -1)(*map(read, named))
        values |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))


def on_columns(function: Callable[[Array], Array], x: Array) -> Array:
    """`vmap(function, -1, -1)(x)`."""
    program = jax.make_jaxpr(function)(x[..., 0])
    if len(program.eqns) > _MOST_EQUATIONS or program.effects:
        return jax.vmap(function, -1, -1)(x)
    [result], shape = _mapped(program, [x], x.shape[-1]), program.out_avals[0].shape
    return jnp.broadcast_to(jnp.reshape(result, (*shape, -1)), (*shape, x.shape[-1]))
