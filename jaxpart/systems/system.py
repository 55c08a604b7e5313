"""What a map and a flow have in common: a user's function, its parameters, and a region."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import is_traced, notice_fallback, require_x64
from .expense import Expense
from .region import (
    Region,
    Walls,
    as_holes,
    check_corners,
    check_holes,
    check_periodic,
    check_walls,
    make_region,
    wall_names,
)

_JAX_FORM = (
    "Write it with jax.numpy: jnp.array([1 - a * jnp.abs(x[0]) + b * x[1], x[0]]) in place of NumPy or "
    "math, and jnp.where(x[0] > 0, left, right) in place of `if`."
)


def _trace(name: str, function: Callable[..., Any], dim: int, *arguments: Any) -> Any:
    """The program of `function(x, *arguments)`, or a ValueError that says why JAX cannot trace it."""
    try:
        point = jax.ShapeDtypeStruct((dim,), jax.dtypes.canonicalize_dtype(float))
        return jax.make_jaxpr(function)(point, *arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(f"{name} cannot be traced by JAX ({type(error).__name__}). {_JAX_FORM}") from error
    except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
        call = f"{name}({', '.join(['x', 'params', 't'][: 1 + len(arguments)])})"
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


def real_program(name: str, function: Callable[..., Any], dim: int, *arguments: Any) -> Any:
    program = _trace(name, lambda *values: jnp.asarray(function(*values)), dim, *arguments)
    if jnp.issubdtype(program.out_avals[0].dtype, jnp.complexfloating):
        raise ValueError(f"{name} must return real numbers; give the real and imaginary parts separately.")
    return program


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


def _as_params(params: Any) -> Any:
    return jax.tree.map(_parameter, params)


def _replaced_params(params: Any, values: dict[str, Any]) -> Any:
    known = list(params) if isinstance(params, dict) else []
    if unknown := [name for name in values if name not in known]:
        raise ValueError(f"params has no entry {unknown[0]!r}; this system's named parameters are {known}.")
    return {**params, **values} if values else params


def _holes_at(holes: Any, params: Any, dim: int) -> Any:
    try:
        boxes = holes(params) if callable(holes) else holes
    except (TypeError, KeyError, IndexError, AttributeError) as error:
        raise ValueError(
            f"holes(params) failed ({type(error).__name__}: {str(error).partition(chr(10))[0]}). Give a function of "
            "params alone, written with jax.numpy, that returns a list of (lower, upper)."
        ) from error
    return as_holes(boxes, dim)


class System(eqx.Module):
    params: Any
    domain: tuple[Float[Array, " d"], Float[Array, " d"]]
    periodic: tuple[bool, ...] = eqx.field(static=True)
    _holes: Float[Array, "holes 2 d"] | None
    _moving_holes: Callable[[Any], Any] | None = eqx.field(static=True)
    _expense: Expense = eqx.field(static=True)
    _walls: Walls = eqx.field(static=True)

    def _place(self, params: Any, domain: Any, periodic: Any, holes: Any, walls: Any) -> int:
        """Checks and keeps these arguments of a constructor. Returns the dimension."""
        self.params, self.domain = _as_params(params), check_corners(domain)
        dim = len(self.domain[0])
        self.periodic = check_periodic(periodic, dim)
        self._walls = check_walls(walls, self.periodic)
        self._moving_holes = holes if callable(holes) else None
        self._holes = None if holes is None or callable(holes) else as_holes(holes, dim)
        check_holes(make_region(self.domain, self.periodic, _holes_at(holes, self.params, dim)))
        return dim

    def _arguments(self) -> dict[str, Any]:
        """Those that would make it again."""
        region = {"periodic": self.periodic, "holes": self._moving_holes or self._holes, "walls": self.walls}
        return {"params": self.params, "domain": self.domain, **region}

    @property
    def dim(self) -> int:
        """The dimension d of the state."""
        return self.domain[0].shape[-1]

    @property
    def holes(self) -> Float[Array, "holes 2 d"]:
        """The corners of each hole, at the present parameters."""
        return (
            self._holes if self._holes is not None else _holes_at(self._moving_holes, self.params, self.dim)
        )

    @property
    def walls(self) -> Any:
        """ "absorbing", or if some face reflects, a pair of words for each axis."""
        return wall_names(self._walls)

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        raise NotImplementedError

    def with_params(self, **values: Any) -> Self:
        """The same system with some entries of a dict of parameters replaced."""
        return altered(self, params=_replaced_params(self.params, values)) if values else self


Kind = TypeVar("Kind", bound=System)


def altered(system: Kind, **arguments: Any) -> Kind:
    """The same system with some arguments of its constructor replaced."""
    return type(system)(**system._arguments() | arguments)


def check_shape(name: str, program: Any, dim: int) -> None:
    if (shape := program.out_avals[0].shape) != (dim,) and (dim, shape) != (1, ()):
        raise ValueError(
            f"{name} must return shape ({dim},), one value for each coordinate of domain, but it returns shape {shape}."
        )


def check_any_system(system: Any) -> Any:
    """What a function that takes maps and flows alike asks of its `system`."""
    require_x64()
    notice_fallback()
    if not isinstance(system, System):
        raise ValueError(
            f"system must be a Map or a Flow, such as jp.lozi() or jp.Map(f, params, domain), not {system!r}."
        )
    return system


def region_of(system: System) -> Region:
    return make_region(system.domain, system.periodic, system.holes, system._walls)


def scaled_region(system: System) -> Region:
    """In the coordinates of `unit_box`."""
    return region_of(system).rescaled(-1, 1)


def unit_box(system: Any) -> tuple[Any, Any]:
    """The domain's middle and half-widths, which free the numerics from the user's origin and units."""
    lower, upper = system.domain
    return (lower + upper) / 2, (upper - lower) / 2
