"""How long a trajectory stays in the domain, and by which way it leaves."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks import fraction, is_traced, points, require_x64, warn
from .._display import Tabulated
from .._numerics.budget import Budget, TooLarge
from ..operator import (
    MARGIN,
    FlowGrid,
    Grid,
    Leaving,
    check_grid,
    check_reach,
    closed_on,
    leave_grid,
    placed,
    refined_exits,
    refuse_forcing,
    too_large,
)
from ..operator.status import Status
from ..systems.flow import Flow
from ..systems.map import Map
from ..systems.problem import Problem, concrete_problem, hoisted, make_problem
from ..systems.region import Region
from ..systems.remainders import hint_at_remainders
from ..systems.seals import seals
from ..systems.system import altered, region_of
from .evolving import check_point, check_times, courses_from

# Rounding leaves this relative error. A longer time than the second number stands for one that is infinite.
_ROUNDING, _ENDLESS = 1e-10, 1e280


class Exits(Tabulated, eqx.Module):
    """The result of `first_exit`. It is a pytree, and its methods but for `survival` are pure.

    The exits are the lower and the upper face of axis 0, those of axis 1, and so on, and then the holes. A map's step
    that passes several counts for the first. Outside the domain the time is 0, and the chances are NaN.
    """

    error: Float[Array, ""]
    """The time's relative error, or the chances' if larger: the mean over the domain, or in 3-d the median."""
    converged: Bool[Array, ""]
    """Whether that is within `tol`."""
    status: Int[Array, ""]
    """The code of a `Status`."""
    _problem: Problem
    _leaving: Leaving | None
    """None if nothing can leave."""
    _tol: float = eqx.field(static=True)

    @property
    def dim(self) -> int:
        """The dimension d of the state."""
        return self._problem.dim

    @property
    def message(self) -> str:
        """ "converged", or the cause of the failure and what to try."""
        endless = ", and nothing can leave the domain, so the time is infinite" * (self._leaving is None)
        return Status(int(self.status)).message + endless

    @property
    def _region(self) -> Region:
        return region_of(self._problem.system)

    def _values(self, x: Any, finer: bool = True) -> Float[Array, "... 1+exits"]:
        require_x64()
        region = self._region
        x = region.wrap(points(x, self.dim))
        inside, size = region.inside(x)[..., None], 1 + 2 * self.dim + len(region.holes)
        if self._leaving is None:
            values = jnp.zeros((*x.shape[:-1], size)).at[..., 0].set(jnp.inf)
        else:
            u = jnp.clip(jnp.nan_to_num((x - region.lower) / region.widths), 0, 1).reshape(-1, self.dim)
            values = jnp.asarray(self._leaving.at(u, finer)).T.reshape(*x.shape[:-1], size)
            values = jnp.where(values < 0, 0.0, jnp.where(values > _ENDLESS, jnp.inf, values))
        outside = jnp.where(jnp.isnan(x).any(-1, keepdims=True) | (np.arange(size) > 0), jnp.nan, 0.0)
        return jnp.where(inside, values, outside)

    def _errors(self, x: Any) -> Array:
        fine, coarse = (jax.lax.stop_gradient(self._values(x, finer)) for finer in (True, False))
        drift = _ROUNDING + (self._leaving.drift if self._leaving else 0.0)
        if self._problem.continuous:
            # At one point the two orders may agree by chance.
            drift += self.error
        return jnp.where(
            jnp.isinf(fine) & jnp.isinf(coarse), 0.0, MARGIN * jnp.abs(fine - coarse) + drift * fine
        )

    def mean_time(self, x: Float[Array, "... d"]) -> Float[Array, "..."]:
        """The mean time to leave from the points `x`. For a map it counts the step that leaves."""
        return self._values(x)[..., 0]

    def chance(self, x: Float[Array, "... d"]) -> Float[Array, "... exits"]:
        """The chance of leaving by each exit. Between two holes it is the committor."""
        return self._values(x)[..., 1:]

    def mean_time_error(self, x: Float[Array, "... d"]) -> Float[Array, "..."]:
        """The absolute error of `mean_time`, from the change between two orders at the same points."""
        return self._errors(x)[..., 0]

    def chance_error(self, x: Float[Array, "... d"]) -> Float[Array, "... exits"]:
        """The same for `chance`."""
        return self._errors(x)[..., 1:]

    def survival(self, x0: Float[Array, " d"], times: Any) -> Float[np.ndarray, " times"]:
        """The chance of not having left by each time, from one point. It is solved afresh, and has no derivatives."""
        if is_traced((self, x0)):
            raise ValueError(
                "survival must be called outside jit, grad and vmap. Take differences for its derivatives."
            )
        problem = self._problem
        start, times = np.asarray(check_point("x0", x0, problem)), check_times(times, problem)
        if self._leaving is None:
            return np.ones(len(times))
        if problem.continuous:
            problem = check_reach(problem, "survival")
        course, _, error, _ = courses_from(problem, start, times, False, self._tol, Budget(), "survival")
        if not error <= self._tol:
            warn(
                f"The survival did not converge: its error is {error:.0e}. Raise tol, or leave out the earliest times."
            )
        return np.minimum(np.exp(course.log_survival), 1)

    def refit(self, system: Map | Flow, noise: Any) -> "Exits":
        """The same at nearby parameters or noise, on the same nodes. Pure: jit, grad, jacfwd and vmap work.

        Under a transformation nothing can warn, so check `converged`.

        Examples:
            >>> rod = jp.Flow(lambda x, p: 0 * x, None, (-1, 1))
            >>> exits = jp.first_exit(rod, 1.0)
            >>> round(float(jax.grad(lambda noise: exits.refit(rod, noise).mean_time(0.0))(1.0)), 6)
            -1.0
        """
        problem, old = make_problem(system, noise), self._problem
        walls, own = old.region.reflecting, problem.region.reflecting
        same = problem.continuous, system.periodic, len(system.holes)
        if (
            same != (old.continuous, old.system.periodic, len(old.system.holes))
            or (own > walls if old.continuous else own != walls).any()
        ):
            raise ValueError(
                "system differs in its kind, axes, walls or number of holes. Call first_exit for it."
            )
        if self._leaving is not None:
            return _on_grid(hoisted(*problem), self._leaving.grid, self._tol, Status.TOO_FAR)
        sealed = own | (seals(*problem) if problem.continuous and problem.noise.function else False)
        problem = hoisted(altered(system, walls=old.system.walls), problem.noise)
        return _judged(
            problem, None, jnp.where((sealed == walls).all(), 0.0, jnp.inf), self._tol, Status.TOO_FAR
        )

    def __repr__(self) -> str:
        return Tabulated.__repr__(self)

    def _rows(self) -> list[tuple[str, str]]:
        if is_traced(self) or np.ndim(self.error):
            return [("converged", str(self.converged))]
        verdict = self.message.replace("converged", "yes", 1) if self.converged else f"no: {self.message}"
        return [
            ("exits", str(2 * self.dim + len(self._region.holes))),
            ("error", f"{self.error:.1e}"),
            ("converged", verdict),
        ]


def _judged(problem: Problem, leaving: Any, error: Any, tol: float, shortfall: Status) -> Exits:
    status = jnp.where(converged := jnp.asarray(error <= tol), int(Status.CONVERGED), int(shortfall))
    exits = Exits(jnp.asarray(error), converged, status, problem, leaving, tol)
    if not is_traced(status) and not converged:
        warn(f"The exits did not converge, with an error of {error:.0e}: {exits.message}")
    return exits


def _on_grid(problem: Problem, grid: Grid, tol: float, shortfall: Status) -> Exits:
    if isinstance(grid, FlowGrid) and closed_on(grid, problem):
        return _judged(problem, None, jnp.where(placed(grid, problem)[1], 0.0, jnp.inf), tol, shortfall)
    leaving = None if problem.region.closed else leave_grid(grid, problem)
    return _judged(problem, leaving, leaving.error() if leaving else 0.0, tol, shortfall)


def first_exit(
    system: Map | Flow,
    noise: Any,
    *,
    tol: float = 1e-3,
    max_memory: float | None = None,
    grid: Grid | None = None,
) -> Exits:
    """The mean time to leave the domain, and the chance of each way out, from every point of it.

    If `tol` cannot be met, a `ConvergenceWarning` says so. Where nothing can leave the time is infinite, and `message`
    says that. For derivatives, give a `grid` or use the result's `refit`.

    Args:
        system: A map, or a flow that is not forced, of up to three dimensions.
        noise: Δ, in any of the forms that `solve` takes.
        tol: The error wanted, in the mean over the domain: of the time in proportion, and of the chances.
        max_memory: In GiB, as in `solve`.
        grid: From `make_grid`. The call is then pure, and under a transformation you must check `converged`.

    Examples:
        >>> exits = jp.first_exit(jp.Flow(lambda x, p: 1.2 - 10 * x, None, (-0.8, 0.8)), 1.0)
        >>> f"{exits.mean_time(0.0):.5f}", f"{exits.chance(0.0)[1]:.5f}"
        ('9.42510', '0.96880')
    """
    tol, budget = fraction("tol", tol), Budget(max_memory)
    if grid is not None:
        problem = hoisted(*make_problem(system, noise))
        refuse_forcing(problem, "first_exit")
        return _on_grid(problem, check_grid(grid, problem), tol, Status.TOO_COARSE)
    remedy = "Under jit, grad or vmap, give grid or use its result's refit."
    problem = concrete_problem(system, noise, "first_exit", remedy)
    problem = check_reach(problem, "first_exit")
    hint_at_remainders(system)
    if problem.region.closed:
        return _judged(problem, None, 0.0, tol, Status.GRID_LIMIT)
    try:
        leaving, error = refined_exits(problem, tol, budget)
    except TooLarge:
        raise too_large("first_exit", budget) from None
    return _judged(problem, leaving, error, tol, Status.GRID_LIMIT)
