"""A density carried forward on a grid: step by step until it has settled, and then by its slow modes."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel
from ...systems.problem import Problem
from ...systems.region import Region
from ..cells import at_both_orders
from ..cloud import Cloud
from ..courses.course import Course, Start, course_error, projected
from ..courses.slow_modes import SlowModes
from ..hopping import LEAST
from .density import as_cloud, as_patchwork, at_gauss_nodes
from .eigenpair import MARGIN, Eigenpair, held_pair, moving_parts
from .first import visited_by, walked
from .grid import SMALL, MapGrid, neglected, orders
from .operator import OnGrid, arrivals_from, is_check, operator_at, rules_of
from .refinement import Task, Trial, refine_evenly
from .slow_modes import slow_modes
from .sources import fitted_to
from .starts import launched
from .strays import more_stray

# The steps times the nodes of one call, which are some minutes' work. Any later time is left to the slow modes.
_MOST_NODE_STEPS = 1e9
# For a time beyond this, finding the slow modes may cost less than taking every step.
_LONG = 1000
# They take over once their error is below this share of the grid's tol.
_SETTLED = 0.01


class State(NamedTuple):
    masses: Float[Array, "cells nodes"]
    """Of the survivors."""
    log_survival: Array
    visits: Float[Array, "cells nodes"] | None
    """The masses so far, each over the share of it that survived its step. They are kept if some cells are left out."""


def _normalised(operator: OnGrid, masses: Array) -> tuple[Array, Array]:
    """With the log of what the holes leave of them."""
    kept = operator.sources.from_cells(masses).sum()
    gone = kept <= 0
    kept = jnp.where(gone, 1.0, kept)
    return jnp.where(gone, 0.0, masses / kept), jnp.where(gone, -jnp.inf, jnp.log(kept))


def _advanced(operator: OnGrid, state: State) -> State:
    masses = operator.sources.from_cells(state.masses).ravel()
    landed, fall = _normalised(operator, operator.landed(masses))
    visits = state.visits
    if visits is not None:
        visits += jnp.abs(state.masses) / (jnp.abs(operator.stays @ masses) + LEAST**0.5)
    # A small loss is lost in the rounding of what is kept.
    loss = operator._leaves @ masses
    seldom = (loss < 0.5) & (fall > -jnp.inf)
    fall = jnp.where(seldom, jnp.log1p(-jnp.where(seldom, loss, 0.0)), fall)
    return State(landed, state.log_survival + fall, visits)


class Leg(NamedTuple):
    """The end of a stretch of time."""

    masses: Float[Array, "cells nodes"]
    log_survival: Array
    misfit: Array
    """The error of the slow modes, if they crossed it."""
    steps: Array
    """Those that were taken one by one."""


class Carried(NamedTuple):
    """All the legs, at one order."""

    course: Course
    misfit: Array
    steps: Array
    fits: Array
    arrivals: Array | None
    missing: Array
    """These two are from `arrivals_from`, in a mean step."""


class Followed(NamedTuple):
    fine: Carried
    check: Carried
    gap: Array
    """The error that shows between the two orders."""
    misfit: Array
    unseen: Array
    """The share of the mass that a step neglects. It is infinite if the grid had no room."""
    memory: Array
    """For about so many steps, that adds up."""

    @property
    def shared(self) -> Array:
        """The error that both orders have alike, as a share of the mass."""
        return self.misfit + self.unseen * self.memory

    @property
    def error(self) -> Array:
        return self.gap + self.shared


def _stepped(operator: OnGrid, state: State, length: Array, longest: int) -> State:
    """A reverse derivative keeps the masses after each of its steps, but only for one leg at a time."""

    @partial(jax.checkpoint, prevent_cse=False)
    def step(state: State, wanted: Array) -> tuple[State, None]:
        return jax.lax.cond(wanted, partial(_advanced, operator), lambda state: state, state), None

    return jax.lax.scan(step, state, np.arange(longest) < length)[0]


@kernel(brief=SMALL)
def _modes(grid: MapGrid, operator: OnGrid, pair: Eigenpair) -> SlowModes:
    parts = moving_parts(grid, operator, pair.parts(is_check(grid, operator.sources)), pair.rare)
    return slow_modes(grid, operator, parts, pair.fine.steps)


@kernel(static_argnames=("longest", "most_steps"))
def _along(
    grid: MapGrid,
    operator: OnGrid,
    modes: SlowModes | None,
    start: Array,
    legs: Array,
    longest: int,
    most_steps: float,
) -> tuple[Leg, Array | None]:
    """The end of each leg, and the visits. Only the `modes` can cross a leg of more than `longest` steps."""

    @partial(jax.checkpoint, prevent_cse=False)
    def leg(state: State, length: Array) -> tuple[State, Leg]:
        by_steps = partial(_stepped, operator, length=length, longest=longest)
        if modes is None:
            state = by_steps(state)
            return state, Leg(state.masses, state.log_survival, jnp.zeros(()), length)

        def by_modes(state: State) -> State:
            masses, fall = modes.later(state.masses, length, most_steps)
            return State(masses, state.log_survival + fall, state.visits)

        misfit = modes.misfit(state.masses)
        leaps = (state.log_survival > -jnp.inf) & ((misfit < _SETTLED * grid._tol) | (length > longest))
        state = jax.lax.cond(leaps, by_modes, by_steps, state)
        steps = jnp.where(leaps, 0.0, jnp.minimum(length, longest))
        return state, Leg(state.masses, state.log_survival, jnp.where(leaps, misfit, 0.0), steps)

    masses, log_survival = _normalised(operator, start)
    last, ends = jax.lax.scan(
        leg, State(masses, log_survival, None if grid._whole else jnp.abs(masses)), legs
    )
    return ends, last.visits


@kernel(brief=True)
def _gathered(
    grid: MapGrid, region: Region, operator: OnGrid, legs: Leg, visits: Array | None, ends: Array
) -> Carried:
    """After the `legs` with the numbers in `ends`."""
    rules = rules_of(grid, is_check(grid, operator.sources))
    masses = jax.vmap(partial(at_gauss_nodes, rules=rules))(legs.masses[ends])
    cloud = jax.vmap(partial(as_cloud, grid, region), out_axes=Cloud(None, 0))(masses)  # type: ignore[arg-type]
    course = Course(as_patchwork(grid, masses), cloud, legs.log_survival[ends])
    steps = legs.steps.sum()
    arrivals, missing = None, jnp.zeros(())
    if visits is not None:
        visits = visits / (steps + 1)
        arrivals, missing = arrivals_from(grid, operator, operator.sources.from_cells(visits).ravel())
        # The cells of the start are wanted too.
        arrivals = jnp.asarray(arrivals).at[tuple(grid._cells.T)].max(visits.sum(1))
    return Carried(course, legs.misfit.max(), steps, operator.fits, arrivals, missing)


@kernel(brief=True)
def _compared(
    grid: MapGrid, fine: Carried, check: Carried, shaped: Array, latest: Array, rarest: Array
) -> Followed:
    """`rarest` is the least flux that matters to ρ, or zero if that is not known."""
    held, other = jax.lax.stop_gradient((fine, check))
    unseen = neglected(grid) + grid._floor + MARGIN * held.missing
    return Followed(
        fine=fine,
        check=check,
        gap=course_error(held.course, other.course, shaped),
        misfit=jnp.maximum(held.misfit, other.misfit),
        unseen=jnp.where(held.fits & other.fits, unseen, jnp.inf),
        memory=jnp.maximum(jnp.minimum(latest, held.steps + 1 / jnp.abs(rarest)), 1),
    )


def _first_masses(grid: MapGrid, problem: Problem, operator: OnGrid, start: Start) -> Array:
    """Those of a density, or those one step after a point."""
    if callable(start):
        masses = projected(grid, rules_of(grid, is_check(grid, operator.sources)), start)
        return masses / operator.sources.from_cells(masses).sum()
    return launched(grid, problem, start, is_check(grid, operator.sources))


def follow_on_grid(
    grid: MapGrid,
    problem: Problem,
    start: Start,
    times: np.ndarray,
    shaped: np.ndarray,
    pair: Eigenpair | None = None,
) -> Followed:
    """At rising `times`. ρ is held to the error only at those that are `shaped`. Pure."""
    grid = fitted_to(grid, problem)
    steps = times if callable(start) else np.maximum(times - 1, 0)
    horizon = min(steps[-1], _MOST_NODE_STEPS // (len(grid._cells) * orders(grid.dim)[0] ** grid.dim))
    longest = math.isqrt(int(horizon)) + 1
    stops = np.union1d(steps, np.arange(0, horizon, longest))
    lengths = np.diff(stops, prepend=0)
    if pair is None and steps[-1] > min(horizon, _LONG):
        pair = held_pair(grid, problem)

    def at_order(check: bool) -> Carried:
        operator = operator_at(grid, problem, check)
        modes = _modes(grid, operator, pair) if pair else None
        masses = _first_masses(grid, problem, operator, start)
        if check:
            masses = jax.lax.stop_gradient(masses)
        legs, visits = _along(
            grid, operator, modes, masses, lengths, longest=longest, most_steps=float(stops[-1])
        )
        return _gathered(grid, problem.region, operator, legs, visits, np.searchsorted(stops, steps))

    fine, check = at_both_orders(at_order, problem)
    return _compared(grid, fine, check, shaped, times[-1], pair.fine.rarest if pair else 0.0)


def _lands_inside(problem: Problem, start: np.ndarray) -> bool:
    return len(walked(problem, start[None], steps=1, louder=0.0, resampled=False)) > 1


def refined_course(
    problem: Problem, start: Start, times: np.ndarray, shaped: np.ndarray, tol: float, budget: Budget
) -> Followed:
    """The same on a grid of its own."""

    def attempt(grid: MapGrid, pairs: list[Eigenpair]) -> Trial:
        followed = jax.device_get(follow_on_grid(grid, problem, start, times, shaped, *pairs))
        if not grid._whole and more_stray(grid, problem):
            # What leaves the active cells may stay on another attractor for ever, and outlive the rest.
            logs = followed.fine.course.log_survival
            least = np.exp(logs[np.isfinite(logs)].min(initial=0))
            followed = followed._replace(memory=max(times[-1], 1) / max(least, LEAST**0.5))
        return Trial(
            outcome=followed,
            converged=float(followed.error) <= tol,
            excess=float(followed.gap + followed.misfit) / tol,
            fits=bool(followed.fine.fits & followed.check.fits),
            rarest=1 / float(followed.memory),
            steps=int(followed.fine.steps),
            arrivals=[(followed.fine.arrivals, followed.fine.missing)],
        )

    task = Task(
        [problem],
        tol,
        attempt,
        stationary=times[-1] > _LONG,
        all_wells=True,
        steps=min(times[-1], _LONG),
        vectors=2 * len(times),
    )
    # Walkers cannot follow a start from which nearly all leave at once.
    if callable(start) or not _lands_inside(problem, np.asarray(start)):
        return refine_evenly(task, budget)[1]
    return refine_evenly(
        task, budget, visited=partial(visited_by, problem, np.asarray(start), int(times[-1]))
    )[1]
