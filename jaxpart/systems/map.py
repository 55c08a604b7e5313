"""A map with its parameters and its domain."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import is_traced, notice_fallback, require_x64
from .._numerics.compiling import kernel
from .._numerics.derivatives import in_both_modes
from .expense import FORMULA, ODE_SOLVER, Expense
from .programs import equations, integrates
from .region import Region, as_holes, check_corners, check_holes, check_periodic, make_region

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


def as_params(params: Any) -> Any:
    return jax.tree.map(_parameter, params)


def replaced_params(params: Any, values: dict[str, Any]) -> Any:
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


class Map(eqx.Module):
    """The deterministic part of x' = f(x) + ξ, and the domain that trajectories escape from.

    A `Map` is a pytree whose leaves are its parameters and the corners of its boxes, so a new
    parameter value compiles nothing. Kinks need no declaration: the solver finds them.

    Args:
        f: `f(x, params)`, from shape (d,) to shape (d,), written with `jax.numpy`. It may call an ODE solver.
        params: Any pytree of numbers and arrays.
        domain: The corners `(lower, upper)` of the box.
        periodic: Whether the axes are circles: one flag, or one for each axis. The box gives one turn. `f` is
            only called within it, and may or may not take the remainder itself.
        holes: Boxes `[(lower, upper), ...]` in which a trajectory has escaped, or a function of `params` that
            returns such a list. They may overlap, and may run across the seam of a circle.

    Examples:
        >>> tent = jp.Map(lambda x, p: 1 - p["a"] * jnp.abs(x), params={"a": 1.5}, domain=(-2, 2))
        >>> tent([0.5]).tolist(), tent.jacobian([0.5]).tolist()
        ([0.25], [[-1.5]])
        >>> doubling = jp.Map(lambda x, p: 2 * x, domain=(0, 1), periodic=True, holes=[(0, 0.25)])
        >>> doubling([0.75]).tolist()
        [0.5]
    """

    f: Callable[[Any, Any], Any] = eqx.field(static=True)
    params: Any
    domain: tuple[Float[Array, " d"], Float[Array, " d"]]
    periodic: tuple[bool, ...] = eqx.field(static=True)
    _holes: Float[Array, "holes 2 d"] | None
    _moving_holes: Callable[[Any], Any] | None = eqx.field(static=True)
    _reverse_only: bool = eqx.field(static=True)
    _expense: Expense = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[[Any, Any], Any],
        params: Any = None,
        domain: Any = None,
        periodic: Any = False,
        holes: Any = None,
    ):
        if not callable(f):
            raise ValueError(f"f must be a function f(x, params), not {f!r}.")
        self.f = f
        self.params = as_params(params)
        self.domain = check_corners(domain)
        dim = len(self.domain[0])
        self.periodic = check_periodic(periodic, dim)
        self._moving_holes = holes if callable(holes) else None
        self._holes = None if holes is None or callable(holes) else as_holes(holes, dim)
        check_holes(make_region(self.domain, self.periodic, _holes_at(holes, self.params, dim)))
        program = real_program("f", f, dim, self.params)
        self._reverse_only = any("custom_vjp" in equation.primitive.name for equation in equations(program))
        self._expense = getattr(f, "_expense", ODE_SOLVER if integrates(program) else FORMULA)
        shape = program.out_avals[0].shape
        if shape != (dim,) and (dim, shape) != (1, ()):
            raise ValueError(
                f"f must return shape ({dim},), one value for each coordinate of domain, "
                f"but it returns shape {shape}."
            )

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

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """f(x) at one point, wrapped round the periodic axes."""
        box, x = make_region(self.domain, self.periodic), jnp.asarray(x, dtype=float).reshape(self.dim)
        return box.wrap(lift(self, box.wrap(x)))

    def jacobian(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        """M = ∂f/∂x at one point, by automatic differentiation."""
        return jax.jacfwd(self)(jnp.asarray(x, dtype=float).reshape(self.dim))

    def with_params(self, **values: Any) -> "Map":
        """The same map with some entries of a dict of parameters replaced."""
        return altered(self, params=replaced_params(self.params, values)) if values else self


def altered(system: Map, **arguments: Any) -> Map:
    """The same map with some arguments of its constructor replaced."""
    holes = system._moving_holes or system._holes
    given = {"params": system.params, "domain": system.domain, "periodic": system.periodic, "holes": holes}
    return Map(**{"f": system.f, **given, **arguments})


def region_of(system: Map) -> Region:
    return make_region(system.domain, system.periodic, system.holes)


def scaled_region(system: Map) -> Region:
    """In the coordinates of `unit_box`."""
    return region_of(system).rescaled(-1, 1)


def bare(system: Map, x: Float[Array, " d"]) -> Float[Array, " d"]:
    """The user's function and nothing else."""
    return jnp.asarray(system.f(x, system.params), dtype=x.dtype).reshape(system.dim)


def lift(system: Map, x: Float[Array, " d"]) -> Float[Array, " d"]:
    """f(x) with no wrapping, and with derivatives in both modes."""
    if not (system._reverse_only or system._expense.solver):
        return bare(system, x)
    # Given NaN, an ODE solver may spin up to its limit of steps, and then raise.
    finite = jnp.isfinite(x).all()
    x = jnp.where(finite, x, unit_box(system)[0])
    return jnp.where(
        finite, in_both_modes(bare, system, x) if system._reverse_only else bare(system, x), jnp.nan
    )


@kernel
def images_at(system: Map, x: Float[Array, "n d"]) -> Float[Array, "n d"]:
    return jax.vmap(system)(x)


def check_system(system: Any) -> Map:
    """What every solver asks of its `system` argument."""
    require_x64()
    notice_fallback()
    if not isinstance(system, Map):
        raise ValueError(
            f"system must be a Map, such as jp.lozi() or jp.Map(f, params, domain), not {system!r}."
            + " For a Flow, use return_map." * hasattr(system, "v")
        )
    return system


def unit_box(system: Any) -> tuple[Any, Any]:
    """The domain's middle and half-widths, which free the numerics from the user's origin and units."""
    lower, upper = system.domain
    return (lower + upper) / 2, (upper - lower) / 2
