"""A map with its parameters and its domain."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import notice_fallback, require_x64
from .._numerics.compiling import kernel
from .._numerics.derivatives import in_both_modes
from .expense import FORMULA, ODE_SOLVER
from .functions import check_shape, real_program
from .programs import has_custom_vjp, integrates
from .region import make_region
from .system import System, unit_box


class Map(System):
    """The deterministic part of x' = f(x) + ξ, and the domain that trajectories escape from.

    A `Map` is a pytree whose leaves are its parameters and the corners of its boxes, so a new
    parameter value compiles nothing. Kinks need no declaration: the solver finds them.

    Args:
        f: `f(x, params)`, from shape (d,) to shape (d,), written with `jax.numpy`. It may call an ODE solver.
        params: Any pytree of numbers and arrays, or an Equinox module.
        domain: The corners `(lower, upper)` of the box.
        periodic: Whether the axes are circles: one flag, or one for each axis. The box gives one turn. `f` is
            only called within it, and may or may not take the remainder itself.
        holes: Boxes `[(lower, upper), ...]` in which a trajectory has escaped, or a function of `params` that
            returns such a list. They may overlap, and may run across the seam of a circle.
        walls: "absorbing" or "reflecting" for all the faces, or a pair (lower, upper) of those for each axis. A step
            that ends beyond a reflecting face is mirrored in it.

    Examples:
        >>> tent = jp.Map(lambda x, p: 1 - p["a"] * jnp.abs(x), params={"a": 1.5}, domain=(-2, 2))
        >>> tent([0.5]).tolist(), tent.jacobian([0.5]).tolist()
        ([0.25], [[-1.5]])
        >>> doubling = jp.Map(lambda x, p: 2 * x, domain=(0, 1), periodic=True, holes=[(0, 0.25)])
        >>> doubling([0.75]).tolist()
        [0.5]
    """

    f: Callable[[Any, Any], Any] = eqx.field(static=True)
    _reverse_only: bool = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[[Any, Any], Any],
        params: Any = None,
        domain: Any = None,
        periodic: Any = False,
        holes: Any = None,
        *,
        walls: Any = "absorbing",
    ):
        if not callable(f):
            raise ValueError(f"f must be a function f(x, params), not {f!r}.")
        self.f, dim = f, self._place(params, domain, periodic, holes, walls)
        check_shape("f", program := real_program("f", f, dim, params=self.params), dim)
        self._reverse_only = has_custom_vjp(program)
        self._expense = getattr(f, "_expense", ODE_SOLVER if integrates(program) else FORMULA)

    def _arguments(self) -> dict[str, Any]:
        return {"f": self.f} | super()._arguments()

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """f(x) at one point, wrapped round the periodic axes."""
        box, x = make_region(self.domain, self.periodic), jnp.asarray(x, dtype=float).reshape(self.dim)
        return box.wrap(lift(self, box.wrap(x)))

    def jacobian(self, x: Float[Array, " d"]) -> Float[Array, "d d"]:
        """M = ∂f/∂x at one point, by automatic differentiation."""
        return jax.jacfwd(self)(jnp.asarray(x, dtype=float).reshape(self.dim))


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


def check_map(system: Any, caller: str) -> Map:
    """What a function that takes only maps asks of its `system`. None of them knows of walls."""
    require_x64()
    notice_fallback()
    if isinstance(system, System) and not isinstance(system, Map):
        raise ValueError(
            f"system must be a Map in {caller}, and is a Flow. For a Flow, use solve or return_map."
        )
    if not isinstance(system, Map):
        raise ValueError(
            f"system must be a Map in {caller}, such as jp.lozi() or jp.Map(f, params, domain), not {system!r}."
        )
    if system._walls:
        raise ValueError(f"system has reflecting walls, which {caller} cannot honour. Use solve or simulate.")
    return system
