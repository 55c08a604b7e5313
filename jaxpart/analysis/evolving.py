"""The density at given times after a start."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks
from .._checks import fraction, is_traced, points, require_x64, warn
from .._display import Tabulated
from .._numerics.budget import Budget, TooLarge
from .._numerics.grids import module_of
from ..operator import (
    MARGIN,
    Course,
    Courses,
    Grid,
    check_grid,
    check_reach,
    follow,
    refuse_forcing,
    too_large,
)
from ..operator.cloud import Cloud
from ..systems.flow import Flow
from ..systems.functions import check_observable, real_program
from ..systems.map import Map
from ..systems.problem import Problem, hoisted, make_problem
from ..systems.region import Region, make_region
from ..systems.system import region_of

# Rounding leaves this relative error.
_ROUNDING = 1e-10


def check_times(times: Any, problem: Problem) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"times must be a list of concrete, finite numbers, none negative, not {times!r}.")
    if not problem.continuous and (values % 1).any():
        raise ValueError("times must be whole numbers of steps for a map. Round them.")
    return values


def check_point(name: str, x: Any, problem: Problem) -> Any:
    """One point of the domain, wrapped."""
    x, region = points(x, problem.dim, name), region_of(problem.system)
    if x.shape != (problem.dim,):
        raise ValueError(f"{name} must be one point, of shape ({problem.dim},), not {x.shape}.")
    if not is_traced(inside := region.inside(x := region.wrap(x))) and not inside:
        raise ValueError(f"{name} must lie in the domain and outside its holes, not at {x.tolist()}.")
    return x


def check_law(start: Any, dim: int) -> None:
    if real_program("start", start, dim).out_avals[0].size != 1:
        raise ValueError("start must be a point, or a function from one point to the density there.")


def _has_density(problem: Problem, start: Any, times: np.ndarray) -> Any:
    """At each time. Singular noise takes some steps to spread a point in every direction."""
    if callable(start):
        return times >= 0
    if problem.continuous:
        return times > 0
    return (times >= problem.dim) | (times > 0) & problem.noise.variances(start).all()


def _law_at(problem: Problem, start: Callable[[Array], Any], u: Array) -> Array:
    """Within a hole it need be no density."""
    value = jnp.sum(start(problem.point(u)))
    return jnp.where((value >= 0) | problem.region.inside(u), value, 0.0)


def courses_from(
    problem: Problem,
    start: Any,
    times: np.ndarray,
    shaped: bool,
    tol: float,
    budget: Budget,
    caller: str,
    grid: Grid | None = None,
) -> Courses:
    """The times are in any order. Unless `shaped`, only survival is held to `tol`. With a `grid` it is pure."""
    rising, order = np.unique(times, return_inverse=True)
    shapes = _has_density(problem, start, rising) & shaped
    point = None if callable(start) else (start - problem.system.domain[0]) / problem.widths
    begin = partial(_law_at, problem, start) if point is None else point
    try:
        found = follow(grid, problem, begin, rising, shapes, tol, budget)
    except TooLarge:
        raise too_large(caller, budget) from None

    def as_asked(course: Course) -> Course:
        course = course.picked(order)
        at_point = (times == 0) & (point is not None)
        return course._replace(log_survival=module_of(course).where(at_point, 0.0, course.log_survival))

    return found._replace(fine=as_asked(found.fine), check=as_asked(found.check))


def _on_host(values: Any) -> Any:
    """Unless they are traced."""
    return values if is_traced(values) else np.array(values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Evolution(Tabulated):
    """The result of `evolve`. Every array has a first axis of times. Densities and averages are given survival.

    It is a pytree, and its methods are pure.
    """

    times: np.ndarray
    """As they were given."""
    survival: np.ndarray
    """The chance of not having escaped."""
    survival_error: np.ndarray
    """Its absolute error."""
    converged: bool
    """Whether the result met `tol`."""
    _courses: tuple[Course, Course]
    _region: Region
    _point: np.ndarray | None
    _shared_error: Any

    @property
    def dim(self) -> int:
        """The dimension d of the state."""
        return self._region.dim

    def _where_defined(self, values: Any, at_point: Any = np.nan) -> np.ndarray:
        undefined = (self.times == 0) & (self._point is not None)
        return _on_host(jnp.where(undefined.reshape(-1, *[1] * (values.ndim - 1)), at_point, values))

    def density(self, x: Float[Array, "... d"]) -> Float[np.ndarray, "times ..."]:
        """ρ at the points `x`, with mass 1 in the domain. A start from one point has none at time 0, and gives NaN."""
        return self.marginal(x, range(self.dim))

    def marginal(self, x: Float[Array, "... k"], coordinates: Any) -> Float[np.ndarray, "times ..."]:
        """The density of k `coordinates` alone."""
        require_x64()
        region, shown = self._region, _checks.coordinates(coordinates, self.dim)
        whole = shown == tuple(range(self.dim))
        if not whole:
            corners = region.lower[np.array(shown)], region.upper[np.array(shown)]
            region = make_region(corners, tuple(region.periodic[k] for k in shown))
        x = region.wrap(points(x, len(shown)))
        u = ((x - region.lower) / region.widths).reshape(-1, len(shown))
        field = self._courses[0].field

        def at_one_time(masses: Array) -> Array:
            then = field._replace(masses=masses)
            return then.at(u) if whole else then.marginal(u, shown, region)

        values = jax.vmap(at_one_time)(field.masses).reshape(-1, *x.shape[:-1]) / region.widths.prod()
        return self._where_defined(jnp.where(jnp.isnan(x).any(-1), np.nan, values * region.inside(x)))

    def _average(self, observable: Callable[[Array], Any], course: Course) -> Any:
        require_x64()
        checked, region = check_observable(observable, self.dim), self._region

        def over(masses: Array) -> Any:
            cloud = Cloud(jnp.asarray(course.cloud.boxes), masses)
            return cloud.average(lambda u: checked(region.lower + region.widths * u), False)

        values = jax.jit(jax.vmap(over))(course.cloud.masses)
        return jax.tree.map(
            self._where_defined, values, checked(region.lower if self._point is None else self._point)
        )

    def average(self, observable: Callable[[Array], Any]) -> Any:
        """⟨a⟩ at each time, where `observable` maps one point to a number, an array or a pytree."""
        return self._average(observable, self._courses[0])

    def average_error(self, observable: Callable[[Array], Any]) -> Any:
        """The absolute error of `average`, from the change between two orders and the mass that both misplace."""
        checked = check_observable(observable, self.dim)
        fine, check = (self._average(observable, each) for each in self._courses)
        size = self._average(lambda x: jax.tree.map(jnp.abs, checked(x)), self._courses[0])
        return jax.tree.map(
            lambda a, b, size: MARGIN * abs(a - b) + self._shared_error * size, fine, check, size
        )

    def _rows(self) -> list[tuple[str, str]]:
        if is_traced(self) or np.ndim(self.converged):
            return [("converged", str(self.converged))]
        last = np.argmax(self.times)
        return [
            ("times", f"{len(self.times)}, up to {self.times[last]:g}"),
            ("survival by then", f"{self.survival[last]:.7g} ± {self.survival_error[last]:.1e}"),
            ("converged", "yes" if self.converged else "no"),
        ]


def evolve(
    system: Map | Flow,
    noise: Any,
    start: Any,
    times: Any,
    *,
    tol: float = 1e-3,
    max_memory: float | None = None,
    grid: Grid | None = None,
) -> Evolution:
    """The density at each of some times, and the chance of surviving until then.

    Only those times are kept, so the memory does not grow with the steps between them. If `tol` cannot be met, a
    `ConvergenceWarning` says so.

    Args:
        system: A map, or a flow that is not forced, of up to three dimensions.
        noise: Δ, in any of the forms that `solve` takes.
        start: A point, or a density as a function of one point. It need not be normalised.
        times: In any order. For a map they are whole numbers of steps.
        tol: The error wanted in the survival, and in the first two moments on the scale of the density's width.
        max_memory: In GiB, as in `solve`.
        grid: From `make_grid`. The call is then pure in all but `times`, and under a transformation you must
            check `converged`.

    Examples:
        >>> spring = jp.Flow(lambda x, p: -x, None, (-5, 5))
        >>> jp.evolve(spring, 1.0, 2.0, [0, 1]).average(lambda x: x[0]).round(4).tolist()
        [2.0, 0.7358]
    """
    problem = make_problem(system, noise)
    tol, budget = fraction("tol", tol), Budget(max_memory)
    if grid is not None:
        problem = hoisted(*problem)
        check_grid(grid, problem)
        refuse_forcing(problem, "evolve")
    elif is_traced((problem, start)):
        raise ValueError("system, noise and start must be concrete in evolve, unless it is given a grid.")
    else:
        problem = check_reach(problem, "evolve")
    times = check_times(times, problem)
    if callable(start):
        check_law(start, problem.dim)
    else:
        start = _on_host(check_point("start", start, problem))
    fine, coarse, error, shared = courses_from(problem, start, times, True, tol, budget, "evolve", grid)
    converged = error <= tol
    if not is_traced(converged):
        converged = bool(converged)
        if callable(start) and np.isnan(jax.lax.stop_gradient(fine.log_survival)).all():
            raise ValueError(
                "start must give a finite density, never negative, with some mass that can be found in the domain. If "
                "it is very narrow, give a point."
            )
        if not converged:
            remedy = (
                "Raise tol, or leave out early times." if grid is None else "Make the grid for weaker noise."
            )
            warn(f"The densities did not converge: their error is {error:.0e}. {remedy}")
    survival, other = (
        _on_host(jnp.exp(jnp.where(each.log_survival > 0, 0.0, each.log_survival))) for each in (fine, coarse)
    )
    shared = _on_host(shared)
    survival_error = MARGIN * abs(survival - other) + (_ROUNDING + shared) * survival
    point = None if callable(start) else start
    region = region_of(problem.system)
    return Evolution(times, survival, survival_error, converged, (fine, coarse), region, point, shared)
