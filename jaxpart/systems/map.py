"""A map with its parameters and its domain."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import is_traced, require_x64

_JAX_FORM = (
    "Write it with jax.numpy: jnp.array([1 - a * jnp.abs(x[0]) + b * x[1], x[0]]) in place of NumPy or "
    "math, and jnp.where(x[0] > 0, left, right) in place of `if`."
)


def _trace(name: str, function: Callable[..., Any], dim: int, *arguments: Any) -> Any:
    """The shapes of `function(x, *arguments)`, or a ValueError that says why JAX cannot trace it."""
    try:
        point = jax.ShapeDtypeStruct((dim,), jax.dtypes.canonicalize_dtype(float))
        return jax.eval_shape(function, point, *arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(f"{name} cannot be traced by JAX ({type(error).__name__}). {_JAX_FORM}") from error
    except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
        call = f"{name}(x, params)" if arguments else f"{name}(x)"
        reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise ValueError(f"{call} failed for x of shape ({dim},) ({reason}). {_JAX_FORM}") from error


def check_observable(observable: Any, dim: int) -> Callable[[Array], Any]:
    """The observable, returning arrays of floats or complex numbers."""
    if not callable(observable):
        raise ValueError(
            f"observable must be a function of one point, such as lambda x: x[0], not {observable!r}."
        )

    def numeric(x: Array) -> Any:
        return jax.tree.map(lambda value: 1.0 * jnp.asarray(value), observable(x))

    _trace("observable", numeric, dim)
    return numeric


def traced_shape(name: str, function: Callable[..., Any], dim: int, *arguments: Any) -> tuple[int, ...]:
    result = _trace(name, lambda *values: jnp.asarray(function(*values)), dim, *arguments)
    if jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must return real numbers; give the real and imaginary parts separately.")
    return result.shape


def _parameter(leaf: Any) -> Any:
    """Numbers become float64, held by NumPy so that none is rounded before x64 is switched on."""
    if is_traced(leaf):
        return leaf.astype(float) if leaf.ndim == 0 and leaf.dtype.kind in "iuf" else leaf
    array = np.asarray(leaf)
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise ValueError(f"params must hold finite numbers or arrays, not {leaf!r}.")
    # Integer arrays stay as they are, since they may be indices.
    real = array.dtype.kind == "f" or (array.dtype.kind in "iu" and array.ndim == 0)
    return array.astype(float) if real else array


def _corners(domain: Any) -> tuple[Any, Any]:
    form = "domain must be a pair (lower, upper) of corners, such as ([-2, -2], [2, 2])"
    module = jnp if is_traced(domain) else np
    try:
        lower, upper = (module.atleast_1d(module.asarray(corner, dtype=float)) for corner in domain)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{form}, not {domain!r}.") from error
    if lower.ndim != 1 or lower.shape != upper.shape or lower.size == 0:
        raise ValueError(f"{form}; its corners have shapes {lower.shape} and {upper.shape}.")
    if module is np and not (np.isfinite(lower) & np.isfinite(upper) & (lower < upper)).all():
        raise ValueError(
            f"domain is empty or unbounded: it runs from {lower.tolist()} to {upper.tolist()}. "
            "Give (lower, upper), finite, with lower < upper in every coordinate."
        )
    return lower, upper


def inside(x: Float[Array, "... d"], domain: tuple[Any, Any]) -> Bool[Array, "..."]:
    """Whether points lie in the box. NaN lies outside."""
    return ((x >= domain[0]) & (x <= domain[1])).all(-1)


class Map(eqx.Module):
    """The deterministic part of x' = f(x) + ξ, and the box that trajectories escape from.

    A `Map` is a pytree whose leaves are its parameters and the corners of its domain, so a new
    parameter value compiles nothing. Kinks need no declaration: the solver finds them.

    Args:
        f: `f(x, params)`, from shape (d,) to shape (d,), written with `jax.numpy`.
        params: Any pytree of numbers and arrays.
        domain: The corners `(lower, upper)` of the box.

    Examples:
        >>> tent = jp.Map(lambda x, p: 1 - p["a"] * jnp.abs(x), params={"a": 1.5}, domain=(-2, 2))
        >>> tent([0.5]).tolist(), tent.jacobian([0.5]).tolist()
        ([0.25], [[-1.5]])
    """

    f: Callable[[Any, Any], Any] = eqx.field(static=True)
    params: Any
    domain: tuple[Float[Array, " d"], Float[Array, " d"]]

    def __init__(self, f: Callable[[Any, Any], Any], params: Any = None, domain: Any = None):
        if not callable(f):
            raise ValueError(f"f must be a function f(x, params), not {f!r}.")
        self.f = f
        self.params = jax.tree.map(_parameter, params)
        self.domain = _corners(domain)
        dim = len(self.domain[0])
        shape = traced_shape("f", f, dim, self.params)
        if shape != (dim,) and (dim, shape) != (1, ()):
            raise ValueError(
                f"f must return shape ({dim},), one value for each coordinate of domain, "
                f"but it returns shape {shape}."
            )

    @property
    def dim(self) -> int:
        """The dimension d of the state."""
        return self.domain[0].shape[-1]

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """f(x) at one point."""
        x = jnp.asarray(x, dtype=float).reshape(self.dim)
        return jnp.asarray(self.f(x, self.params), dtype=x.dtype).reshape(self.dim)

    def jacobian(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        """M = ∂f/∂x at one point, by automatic differentiation."""
        return jax.jacfwd(self)(jnp.asarray(x, dtype=float).reshape(self.dim))

    def with_params(self, **values: Any) -> "Map":
        """The same map with some entries of a dict of parameters replaced."""
        known = list(self.params) if isinstance(self.params, dict) else []
        if unknown := [name for name in values if name not in known]:
            raise ValueError(f"params has no entry {unknown[0]!r}; this map's named parameters are {known}.")
        return Map(self.f, {**self.params, **values}, self.domain) if values else self


def check_system(system: Any) -> Map:
    """What every solver asks of its `system` argument."""
    require_x64()
    if not isinstance(system, Map):
        raise ValueError(
            f"system must be a Map, such as jp.lozi() or jp.Map(f, params, domain), not {system!r}."
        )
    return system


def unit_box(system: Map) -> tuple[Any, Any]:
    """The domain's middle and half-widths, which free the numerics from the user's origin and units."""
    lower, upper = system.domain
    return (lower + upper) / 2, (upper - lower) / 2
