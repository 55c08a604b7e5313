"""Checks a user's function by tracing it once, and says what is wrong with it."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

_JAX_FORM = (
    "Write it with jax.numpy: jnp.array([1 - a * jnp.abs(x[0]) + b * x[1], x[0]]) in place of NumPy or "
    "math, and jnp.where(x[0] > 0, left, right) in place of `if`."
)
_STATIC_FIELDS = " In a module, declare a count or a flag with eqx.field(static=True)."


def check_arguments(name: str, function: Callable[..., Any], *names: str) -> None:
    """After a call has failed: raises if the cause is that the function does not take arguments of these `names`."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*names)
    except TypeError:
        takes = ", ".join(signature.parameters)
        call = f"{name}({', '.join(names)})"
        hint = " It is given the time t if, and only if, the flow has a period." if name == "v" else ""
        raise ValueError(
            f"{call} failed, because {name} has the wrong number of arguments: it takes ({takes}). Define it as "
            f"{call}, even if it does not use them all.{hint}"
        ) from None


def _trace(name: str, function: Callable[..., Any], convert: Any, dim: int, arguments: dict[str, Any]) -> Any:
    """The program of `convert(function(…))`, or a ValueError that says why JAX cannot trace it."""
    point = jax.ShapeDtypeStruct((dim,), jax.dtypes.canonicalize_dtype(float))
    arguments = arguments | {"x": point} if "x" in arguments else {"x": point} | arguments
    try:
        return jax.make_jaxpr(lambda *values: convert(function(*values)))(*arguments.values())
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        hint = _STATIC_FIELDS if isinstance(arguments.get("params"), eqx.Module) else ""
        raise ValueError(
            f"{name} cannot be traced by JAX ({type(error).__name__}). {_JAX_FORM}{hint}"
        ) from error
    except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
        check_arguments(name, function, *arguments)
        call = f"{name}({', '.join(arguments)})"
        reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise ValueError(
            f"{call} failed for x of shape ({dim},) ({reason}). Check that it suits {' and '.join(arguments)} as "
            "they are given, and that it uses only jax.numpy."
        ) from error


def _as_floats(values: Any) -> Any:
    return jax.tree.map(lambda value: 1.0 * jnp.asarray(value), values)


def check_observable(observable: Any, dim: int) -> Callable[[Array], Any]:
    """The observable, returning arrays of floats or complex numbers."""
    if not callable(observable):
        raise ValueError(
            f"observable must be a function of one point, such as lambda x: x[0], not {observable!r}."
        )
    _trace("observable", observable, _as_floats, dim, {})
    return lambda x: _as_floats(observable(x))


def real_program(name: str, function: Callable[..., Any], dim: int, **arguments: Any) -> Any:
    """The function is called on a point x and then the `arguments`, unless `x=None` marks another place for it."""
    program = _trace(name, function, jnp.asarray, dim, arguments)
    if jnp.issubdtype(program.out_avals[0].dtype, jnp.complexfloating):
        raise ValueError(f"{name} must return real numbers; give the real and imaginary parts separately.")
    return program


def check_shape(name: str, program: Any, dim: int) -> None:
    if (shape := program.out_avals[0].shape) != (dim,) and (dim, shape) != (1, ()):
        raise ValueError(
            f"{name} must return shape ({dim},), one value for each coordinate of domain, but it returns shape {shape}."
        )
