"""The density at given times after a start."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _checks
from .._checks import fraction, is_traced, points, positive, require_x64, warn
from .._display import Tabulated
from .._numerics.batches import in_batches
from .._numerics.budget import MAX_MEMORY, Budget
from ..operator import MARGIN, Course, TooLarge, check_reach, follow, patchwork_on, too_large
from ..operator.cloud import Cloud
from ..systems.flow import Flow
from ..systems.functions import check_observable, real_program
from ..systems.map import Map
from ..systems.problem import Problem, make_problem
from ..systems.region import Region, make_region
from ..systems.system import region_of

_POINTS_PER_CALL = 2**12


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


def courses_from(
    problem: Problem,
    start: Any,
    times: np.ndarray,
    shaped: bool,
    tol: float,
    budget: Budget,
    caller: str,
    cover: Any = None,
) -> Any:
    """At both orders, with the error. The times are in any order. Unless `shaped`, only survival is held to `tol`."""
    rising, order = np.unique(times, return_inverse=True)
    if callable(start):
        check_law(start, problem.dim)
        each, first = (
            jax.jit(jax.vmap(lambda u: jnp.sum(start(problem.point(u))) * problem.region.inside(u))),
            0.0,
        )

        def begin(u: np.ndarray) -> np.ndarray:
            if not ((values := in_batches(each, _POINTS_PER_CALL, u)) >= 0).all() or np.isinf(values).any():
                raise ValueError("start must give a finite density, never negative, all over the domain.")
            return values

    else:
        begin = np.asarray((start - problem.system.domain[0]) / problem.widths)  # type: ignore[assignment]
        # Singular noise takes some steps to reach every direction.
        silent = not problem.continuous and not problem.noise.variances(start).all()
        first = problem.dim if silent else np.finfo(float).tiny
    try:
        *both, error = follow(problem, begin, rising, (rising >= first) & shaped, tol, budget, cover)
    except TooLarge:
        raise too_large(caller, budget) from None
    gone = (times == 0) & (not callable(start))
    return *(Course(c.grid, c.masses[order], np.where(gone, 0.0, c.log_survival[order])) for c in both), error


@dataclass(frozen=True, repr=False, eq=False)
class Evolution(Tabulated):
    """The result of `evolve`. Every array has a first axis of times. Densities and averages are given survival."""

    times: np.ndarray
    """As they were given."""
    survival: np.ndarray
    """The chance of not having escaped."""
    survival_error: np.ndarray
    """Its absolute error."""
    converged: bool
    """False if a warning was issued."""
    _courses: tuple[Course, Course]
    _region: Region
    _point: np.ndarray | None

    @property
    def dim(self) -> int:
        """The dimension d of the state."""
        return self._region.dim

    def _fields(self) -> Any:
        return (patchwork_on(self._courses[0].grid, masses) for masses in self._courses[0].masses)

    def _where_defined(self, values: Any, at_point: Any = np.nan) -> np.ndarray:
        values = np.array(values)
        values[(self.times == 0) & (self._point is not None)] = at_point
        return values

    def density(self, x: Float[Array, "... d"]) -> Float[np.ndarray, "times ..."]:
        """ρ at the points `x`, with mass 1 in the domain. A start from one point has none at time 0, and gives NaN."""
        return self.marginal(x, range(self.dim))

    def marginal(self, x: Float[Array, "... k"], coordinates: Any) -> Float[np.ndarray, "times ..."]:
        """The density of k `coordinates` alone."""
        require_x64()
        region, shown = self._region, list(_checks.coordinates(coordinates, self.dim))
        if not (whole := shown == list(range(self.dim))):
            region = make_region(
                (region.lower[shown], region.upper[shown]), tuple(region.periodic[k] for k in shown)
            )
        x = region.wrap(np.asarray(points(x, len(shown))))
        u = ((x - region.lower) / region.widths).reshape(-1, len(shown))
        values = [
            field.at(u) if whole else field.marginal(u, tuple(shown), region) for field in self._fields()
        ]
        values = np.reshape(values, (-1, *x.shape[:-1])) / region.widths.prod()  # type: ignore[assignment]
        return self._where_defined(np.where(np.isnan(x).any(-1), np.nan, values * region.inside(x)))

    def _average(self, observable: Callable[[Array], Any], course: Course) -> Any:
        require_x64()
        checked, region = check_observable(observable, self.dim), self._region

        def over(masses: Array) -> Any:
            return Cloud(jnp.asarray(course.grid.boxes), masses).average(
                lambda u: checked(region.lower + region.widths * u), False
            )

        values = jax.jit(jax.vmap(over))(course.masses)
        return jax.tree.map(
            self._where_defined, values, checked(region.lower if self._point is None else self._point)
        )

    def average(self, observable: Callable[[Array], Any]) -> Any:
        """⟨a⟩ at each time, where `observable` maps one point to a number, an array or a pytree."""
        return self._average(observable, self._courses[0])

    def average_error(self, observable: Callable[[Array], Any]) -> Any:
        """The absolute error of `average`, from the change between two orders."""
        return jax.tree.map(
            lambda a, b: MARGIN * abs(a - b), *(self._average(observable, each) for each in self._courses)
        )

    def _rows(self) -> list[tuple[str, str]]:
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
    max_memory: float = MAX_MEMORY,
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

    Examples:
        >>> spring = jp.Flow(lambda x, p: -x, None, (-5, 5))
        >>> jp.evolve(spring, 1.0, 2.0, [0, 1]).average(lambda x: x[0]).round(4).tolist()
        [2.0, 0.7358]
    """
    problem, tol, budget = (
        make_problem(system, noise),
        fraction("tol", tol),
        Budget(positive("max_memory", max_memory)),
    )
    if is_traced((problem, start)):
        raise ValueError(
            "system, noise and start must be concrete in evolve. Take differences for its derivatives."
        )
    problem, times = check_reach(problem, "evolve"), check_times(times, problem)
    start = start if callable(start) else np.asarray(check_point("start", start, problem))
    fine, coarse, error = courses_from(problem, start, times, True, tol, budget, "evolve")
    if not error <= tol:
        warn(
            f"The densities did not converge: their error is {error:.0e}. Raise tol, or leave out early times."
        )
    survival, other = (np.minimum(np.exp(course.log_survival), 1) for course in (fine, coarse))
    region, point = jax.device_get(region_of(problem.system)), None if callable(start) else start
    return Evolution(
        times,
        survival,
        MARGIN * abs(survival - other) + 1e-10 * survival,
        error <= tol,
        (fine, coarse),
        region,
        point,
    )
