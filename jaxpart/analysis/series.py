"""The likelihood of a time series whose state is seen only in part, and the parameters that maximise it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._checks import is_traced, positive, warn
from .._numerics.budget import Budget, TooLarge
from .._numerics.compiling import kernel, tracing
from .._numerics.derivatives import concrete, known
from ..operator import (
    Counts,
    Filtered,
    Grid,
    MapGrid,
    Record,
    check_grid,
    check_reach,
    check_room,
    far_reaching,
    filter_flow,
    filter_flow_on,
    filter_on_grid,
    refined_filter,
    refined_flow_filter,
    too_large,
)
from ..solution.solve import solve
from ..systems.flow import Flow
from ..systems.functions import real_program
from ..systems.map import Map
from ..systems.problem import Problem, concrete_problem, make_problem
from .evolving import check_law, check_point
from .scoring import Estimate, Local, Model, estimate

Nodes = MapGrid | Counts
"""A map's, or a flow's."""

# The nodes for `near` are chosen for this share of `tol`.
_MARGIN = 1e-2
# The fit takes the curvature from differences, over the first share of a standard error, once it is within the second.
_NUDGE, _NEAR = 0.01, 0.5
# The stationary solution of a fitted model gets so many seconds.
_SOLVE_SECONDS = 20.0


def _as_rows(series: Any) -> Any:
    if is_traced(series):
        return jnp.asarray(series, float)
    try:
        if hasattr(series, "to_numpy") and hasattr(series, "isna"):
            series = series.to_numpy(dtype=float, na_value=np.nan)
        rows: np.ndarray = np.ma.filled(np.ma.asarray(series, float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "series must hold numbers, in rows of one length, with NaN or None for a gap."
        ) from error
    if not rows.ndim or np.isnan(rows).all():
        raise ValueError("series must have at least one row that was observed.")
    return rows


def _record(
    problem: Problem, series: Any, observe: Any, start: Any, interval: Any, on_grid: bool = False
) -> Record:
    rows, system = _as_rows(series), problem.system
    seen = ~jnp.isnan(rows).reshape(len(rows), -1).all(1)
    rows = jnp.asarray(rows)[jnp.where(seen, np.arange(len(rows)), jnp.argmax(seen))]
    if not callable(observe):
        raise ValueError(
            f"observe must be a function observe(y, x, params) that gives ln p(y | x), not {observe!r}."
        )
    real_program("observe", observe, problem.dim, y=rows[0], x=None, params=system.params)
    if interval is not None and not problem.continuous:
        raise ValueError("interval is for a Flow. The rows of a map are one step apart; mark a gap with NaN.")
    if callable(start):
        check_law(start, problem.dim)
    point = None if start is None or callable(start) else check_point("start", start, problem)
    remedy = "holes of a flow must be concrete here: give them as numbers, and build the flow outside jit and vmap."
    with jax.core.eval_context():
        holes = (
            concrete(problem.region.holes, remedy).ravel().tolist()
            if problem.continuous and len(system.holes) and not on_grid
            else ()
        )
    interval = (
        1.0 if interval is None else interval if is_traced(interval) else positive("interval", interval)
    )
    return Record(rows, seen, interval, point, observe, start if callable(start) else None, tuple(holes))


def _filtered(problem: Problem, record: Record, nodes: Nodes, tilts: Array | None = None) -> Filtered:
    if isinstance(nodes, MapGrid):
        return filter_on_grid(nodes, problem, record, tilts)[0]
    return filter_flow(problem, record, counts=nodes, tilts=tilts)


def _refined(
    problem: Problem, record: Record, tol: float, budget: Budget, differentiated: bool, last: Any = None
) -> tuple[Nodes, Filtered]:
    """The `last` nodes are kept if they still serve."""
    try:
        if problem.continuous:
            return refined_flow_filter(problem, record, tol, budget, last)
        if last is not None and (result := _filtered(problem, record, last)).error <= tol:
            return last, result
        return refined_filter(problem, record, tol, budget, differentiated)
    except TooLarge:
        raise too_large("log_likelihood", budget) from None


def _check_rows(terms: np.ndarray, record: Record) -> None:
    if not np.isfinite(terms).all():
        row = int(np.argmin(np.isfinite(terms)))
        value = np.asarray(jax.lax.stop_gradient(record.rows[row])).tolist() if record.seen[row] else "a gap"
        if np.isneginf(terms[row]):
            raise ValueError(
                f"series has {value} in row {row}, which the model makes impossible. Mend or blank that row, widen the "
                "domain, or let observe allow for it."
            )
        raise ValueError(
            f"series has {value} in row {row}, whose chance is not a number. Check that observe is defined for it all "
            "over the domain, and that it is no far outlier."
            + " If ρ is slow to settle, give start."
            * (row == 0)
        )


def log_likelihood(
    system: Map | Flow,
    noise: Any,
    series: Any,
    observe: Callable[[Array, Array, Any], Array],
    start: Any = None,
    *,
    interval: Any = None,
    tol: float = 1e-3,
    near: tuple[Map | Flow, Any] | None = None,
    max_memory: float | None = None,
    grid: Grid | None = None,
) -> Float[Array, ""]:
    """The log chance of a series, and of not escaping meanwhile. It has no sampling error; jit, grad and vmap work.

    The nodes are refined for the values given. Under `jit` or `vmap` those cannot be seen, so without `near` or `grid`
    a fixed number of nodes move with them. These resolve a domain of about 600 of the narrowest features, of a step or
    of an observation, for a map on a line, and 60 along each axis in the plane. Two orders are compared in every call.
    Where they differ by more than `tol`, the result is NaN under those transformations, and otherwise warns.

    Args:
        system: A map, or a flow that is not forced, of up to three dimensions.
        noise: Δ, in any of the forms that `solve` takes.
        series: The observations y, in rows: a list, an array or a pandas column. A row of NaN was not observed. An
            impossible row raises an error that names it, or gives −∞ under `jit` or `vmap`.
        observe: `observe(y, x, params)` is ln p(y | x), for one row and one state. An array that it returns is summed.
        start: The state at the first row: a point, or a density as a function of one point. By default, ρ.
        interval: For a flow, the time between two rows; 1 by default.
        tol: The absolute error allowed.
        near: A concrete `(system, noise)` for which the nodes are chosen, with a margin.
        max_memory: In GiB, as in `solve`.
        grid: From `make_grid`. It must resolve the observations too, so if they are sharper than the noise, list their
            variance among its noises.

    Examples:
        >>> walk = jp.Map(lambda x, a: a * x, 0.5, (-8, 8))
        >>> observe = lambda y, x, a: jax.scipy.stats.norm.logpdf(y, x[0], 1.0)
        >>> slope = jax.grad(lambda noise: jp.log_likelihood(walk, noise, [0.0, None], observe))(0.75)
        >>> f"{slope:.4f}"
        '-0.3333'
    """
    tol, budget = positive("tol", tol), Budget(max_memory)
    problem = check_reach(make_problem(system, noise), "log_likelihood")
    record = _record(problem, series, observe, start, interval, on_grid=grid is not None)
    if grid is not None:
        if near is not None:
            raise ValueError("near and grid both choose the nodes. Give only one.")
        grid = check_grid(grid, problem)
        if isinstance(grid, MapGrid):
            result, fits = filter_on_grid(far_reaching(grid), problem, record)
        else:
            result, fits = filter_flow_on(grid, problem, record)
        check_room(fits)
    elif near is None:
        result = _refined(problem, record, tol, budget, differentiated=tracing())[1]
    else:
        if not isinstance(near, tuple | list) or len(near) != 2 or is_traced((near, series, start, interval)):
            raise ValueError(
                "near must be a concrete pair (system, noise), and needs a concrete series and start."
            )
        with jax.core.eval_context():
            there = check_reach(make_problem(*near), "log_likelihood")
            record_there = _record(there, series, observe, start, interval)
            nodes = _refined(there, record_there, _MARGIN * tol, budget, differentiated=True)[0]
        result = _filtered(problem, record, far_reaching(nodes) if isinstance(nodes, MapGrid) else nodes)
    if (seen := known(result)) is None:
        return result.terms.sum() * jnp.where(result.error <= tol, 1.0, jnp.nan)
    _check_rows(seen.terms, record)
    if not seen.error <= tol:
        finer = "use a smaller domain" if grid is None else "make the grid for weaker noise"
        remedy = f"Give start if there are wells that seldom meet; or raise tol, or {finer}."
        warn(f"The likelihood did not converge: its error is {seen.error:.0e}. {remedy}")
    return result.terms.sum()


@kernel(static_argnames="counts")
def _scores(
    problem: Problem, changes: Problem, record: Record, grid: MapGrid | None, counts: Counts
) -> Float[Array, "rows changes"]:
    """The change of each row's term, for each of the stacked `changes`."""

    def along(change: Problem) -> Array:
        return jax.jvp(
            lambda problem: _filtered(problem, record, grid or counts).terms, (problem,), (change,)
        )[1]

    return jax.vmap(along, out_axes=1)(changes)


@kernel(static_argnames="counts")
def _smoothed(problem: Problem, record: Record, grid: MapGrid | None, counts: Counts) -> tuple[Array, Array]:
    """The mean and the standard deviation of each state, given all the rows. They are derivatives of the likelihood."""

    def tilted(tilts: Array) -> Array:
        return _filtered(problem, record, grid or counts, tilts).terms.sum()

    mean, square = jax.grad(tilted)(jnp.zeros((len(record.seen), 2, problem.dim))).swapaxes(0, 1)
    return mean, jnp.sqrt(jnp.maximum(square - mean**2, 0))


def _as_arguments(nodes: Nodes | None) -> dict[str, Any]:
    """For a kernel, in which a flow's counts are static."""
    return {"grid": nodes, "counts": ()} if isinstance(nodes, MapGrid) else {"grid": None, "counts": nodes}


class _SeriesModel(Model):
    settled, slack = 0.05, 0.01
    gap, curved = np.inf, False
    record: Record
    nodes: Nodes | None = None

    def at(self, x: Any) -> Problem:
        return Problem(*self.problem(x))

    def scores(self, x: np.ndarray) -> Float[np.ndarray, "rows numbers"]:
        changes = jax.vmap(lambda unit: jax.jvp(self.at, (x,), (unit,))[1])(np.eye(len(x)))
        return np.asarray(_scores(self.at(x), changes, self.record, **_as_arguments(self.nodes)))

    def local(self, x: np.ndarray) -> Local:
        blank = Local(np.inf, 0 * x, np.eye(len(x)))
        try:
            nodes, (terms, self.error) = _refined(
                self.at(x), self.record, self.options["tol"], Budget(), differentiated=True, last=self.nodes
            )
        except ValueError:
            if self.nodes is None:
                raise
            return blank
        if self.nodes is None:
            _check_rows(np.asarray(terms), self.record)
        elif nodes is not self.nodes:
            self.renewals += 1
        self.nodes = nodes
        if not np.isfinite(terms).all():
            return blank
        scores = self.scores(x)
        gradient, centred = -scores.sum(0), scores - scores.mean(0)
        information = centred.T @ centred
        gap = gradient @ np.linalg.pinv(information) @ gradient if np.isfinite(scores).all() else np.inf
        # Where the scores misjudge the curvature, their steps stop gaining.
        stalled, self.gap = self.gap / 4 < gap < (4 * _NEAR) ** 2, gap
        self.curved = gap < _NEAR**2 or stalled or (self.curved and gap < (4 * _NEAR) ** 2)
        if self.curved:
            nudges = np.minimum(_NUDGE / np.sqrt(information.diagonal() + 1e-300), _NUDGE * self.limits)
            rows = [(scores - self.scores(x + nudge)).sum(0) / nudge.sum() for nudge in np.diag(nudges)]
            curvature = (np.array(rows) + np.transpose(rows)) / 2
            information = (
                curvature
                if np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0
                else information
            )
        return Local(-float(terms.sum()), gradient, information)

    def conclude(self, x: np.ndarray) -> str:
        try:
            self.solution = (
                solve(*self.problem(x), progress=False, max_seconds=_SOLVE_SECONDS)
                if self.options["solves"]
                else None
            )  # type: ignore[assignment]
        except ValueError:
            self.solution = None  # type: ignore[assignment]
        return (
            ""
            if self.error <= self.options["tol"]
            else f"the likelihood has an error of {self.error:.0e}. Use a smaller domain"
        )


def fit_series(
    system: Map | Flow,
    noise: Any,
    series: Any,
    observe: Callable[[Array, Array, Any], Array],
    free: Sequence[str] | None = None,
    *,
    start: Any = None,
    interval: float | None = None,
    fit_noise: bool | None = None,
    tol: float = 1e-2,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 100,
    solution: bool = True,
    progress: bool | None = None,
) -> Estimate:
    """The parameters and noise under which a time series is most likely, with the smoothed states.

    The standard errors come from the curvature of `log_likelihood` at the optimum nearest to the start. The nodes are
    renewed as the parameters move.

    Args:
        system: The map or the flow, at the starting parameters. Those of `observe` are among them.
        noise: The starting Δ. Its size is fitted, and its shape is kept.
        series: As in `log_likelihood`.
        observe: As in `log_likelihood`.
        free: Names of the parameters to fit; by default all of `system.params`.
        start: As in `log_likelihood`.
        interval: As in `log_likelihood`.
        fit_noise: Whether to fit the size of the noise; by default, unless it is a function.
        tol: The absolute error allowed in the likelihood.
        optimizer: As in `fit_samples`.
        max_steps: The most steps.
        solution: Whether to `solve` the fitted system as well, which may take longer than the fit.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.
    """
    problem = concrete_problem(system, noise, "fit_series", "Under jit, grad or vmap, use log_likelihood.")
    problem = check_reach(problem, "fit_series")
    fit_noise, options = (
        not callable(noise) if fit_noise is None else bool(fit_noise),
        {"tol": positive("tol", tol), "solves": solution},
    )
    model = _SeriesModel(system, noise, free, fit_noise, options)
    model.record = _record(problem, series, observe, start, interval)
    result = estimate(model, model.local, model.conclude, optimizer, max_steps, progress)
    means, deviations = jax.device_get(
        _smoothed(make_problem(result.system, result.noise), model.record, **_as_arguments(model.nodes))
    )
    return dataclasses.replace(result, states=means, states_error=deviations)
