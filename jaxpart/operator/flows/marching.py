"""A flow's density carried forward: by stages of adaptive length until it has settled, and then by its slow modes.

A round is one factorisation and several stages. Their difference from stages of lower order decides whether the round
is kept, and how long the next stages are.
"""

import math
from functools import partial
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.budget import Budget
from ..._numerics.compiling import kernel, tracing
from ..._numerics.derivatives import known
from ..._numerics.grids import unit_rule
from ...systems.problem import Problem
from ..cells import at_both_orders, cell_boxes
from ..cloud import Cloud
from ..courses.course import Course, Courses, Start, course_error, projected
from ..courses.slow_modes import SlowModes, near_inverse, relaxed, slow_chain
from ..grid.rules import rule
from ..hopping import Rates, shares_of
from ..leading import Parts, hopping_rates
from ..patchwork import Patchwork
from .dissection import Elimination
from .eigenpair import cores_of
from .features import sees_all
from .generator import Generator, generator_on
from .grid import USUAL_SOLVES, FlowGrid, order_of, pack_for, placed
from .making import find_flow_grid
from .mesh import make_mesh, space_of
from .refinement import (
    Draft,
    FlowTrial,
    aim_from_a_start,
    first_draft,
    level_of,
    refine_flow,
    sampled_on,
    trial_by_roughness,
)
from .resolvent import FEW_NUMBERS, Resolvent, make_resolvent
from .stages import POWERS, REMAINING, WAIT_SHARE, WEIGHTS, weights_for
from .state import FlowPair, held_flow_pair, moving_jumps, moving_parts

# The stages of a round, and the solves that it costs with its factorisation.
_STAGES = 12
_ROUND_SOLVES = _STAGES * len(POWERS) + USUAL_SOLVES
# A stage is at most the first share of the time so far. The first is at most the second share of the earliest time
# that is wanted, and the third of the flow's own time.
_LONGEST, _OF_EARLIEST, _OF_OWN = 1 / 8, 1 / 16, 0.2
# The first round is begun again at most so often. On a user's grid there are at most so many rounds.
_MOST_RESTARTS, _MOST_ROUNDS = 6, 1024
# The check's stages are this many times as long, so that the error in time shows.
_LONGER = 1.5
# Beyond so many of the flow's own times, rare escapes and hops matter.
_LONG = 1e4
# The parts of ρ take so many waits to relax into the slow modes.
_RELAXING = 6
# If the grid loses track of the survivors once their chance is below this, none are left.
_GONE = 1e-12


class March(NamedTuple):
    now: Array
    length: Array
    """Of the next stages."""
    rounds: Int[Array, ""]
    masses: Float[Array, " n"]
    """Of the survivors."""
    log_survival: Array
    sign: Array
    """Of the survival. Until the stages have damped what they cannot follow, it may be negative."""
    ends: Float[Array, "times n"]
    logs: Float[Array, " times"]
    """The masses at each time up to now are the `ends` times the exponential of these."""


def _stage(once: Resolvent, times: Array, march: March, _: None) -> tuple[March, Array]:
    """With the relative change from a stage of one order lower."""
    powers = jax.lax.scan(lambda masses, _: (once.step(masses),) * 2, march.masses, length=len(POWERS))[1]
    end = WEIGHTS @ powers
    kept = end.sum()
    other = weights_for(np.ones(()), len(POWERS) - 1) @ powers[:-1]
    # Over a long stage that loses little, the sums differ by rounding alone.
    of_sums = jnp.where(jnp.abs(kept - 1) > 1e-3, jnp.abs(other.sum() / kept - 1), 0.0)
    error = jnp.abs(end / kept - other / other.sum()).sum() + of_sums

    # A small loss is lost in the rounding of what is kept.
    loss = REMAINING @ jnp.append(march.masses @ once._leaves, powers[:-1] @ once._leaves)
    log_kept = jnp.log(jnp.abs(kept))
    fall = jnp.where(loss < 0.5, jnp.log1p(-jnp.minimum(loss, 0.5)), log_kept)
    # A time beyond this stage is written again by a later one.
    later = times > march.now
    shares = jnp.clip((times - march.now) / march.length, 0, 1)
    march = march._replace(
        now=march.now + march.length,
        masses=end / kept,
        log_survival=march.log_survival + fall,
        sign=march.sign * jnp.sign(kept),
        ends=jnp.where(later[:, None], march.sign * weights_for(shares) @ powers, march.ends),
        logs=jnp.where(later, march.log_survival + shares * (fall - log_kept), march.logs),
    )
    return march, jax.lax.stop_gradient(error)


def _round(
    generator: Generator,
    elimination: Elimination,
    times: Array,
    aim: Array,
    differentiable: bool,
    march: March,
) -> March:
    once = make_resolvent(generator, elimination, WAIT_SHARE * march.length, differentiable)
    after, errors = jax.lax.scan(partial(_stage, once, times), march, length=_STAGES)
    # The errors of the rounds add up, so a long march allows each less.
    aim = aim / jnp.sqrt(1 + march.rounds)
    # The first stages damp what the grid cannot resolve, so only the last of them shows whether they are too long.
    first = march.now == 0
    too_long = jnp.where(
        first, (errors[-1] > aim**0.5 / 10) & (march.rounds < _MOST_RESTARTS), errors.max() > aim
    )
    factor = jnp.clip(0.8 * (aim / jnp.where(too_long, errors.max(), errors[-1])) ** (1 / 5), 1 / 4, 4)
    length = jnp.minimum(factor * march.length, _LONGEST * after.now)
    after = jax.tree.map(partial(jnp.where, too_long), march, after)
    return after._replace(length=length, rounds=march.rounds + 1)


class Marched(NamedTuple):
    """At one order."""

    masses: Float[Array, "times cells nodes"]
    log_survival: Float[Array, " times"]
    misfit: Array
    """The error of the slow modes, if they took over."""
    rounds: Int[Array, ""]
    finished: Bool[Array, ""]


@kernel(static_argnames=("most_waits", "differentiable"), brief=FEW_NUMBERS)
def _marched(
    generator: Generator,
    elimination: Elimination,
    modes: SlowModes | None,
    start: Float[Array, "cells nodes"],
    times: Array,
    wait: Array,
    length: Array,
    aim: Array,
    most_rounds: Array,
    most_waits: float,
    differentiable: bool,
) -> Marched:
    """The `modes` count time in units of the `wait`."""

    def misfit(march: March) -> Array:
        unsettled = modes.misfit(march.masses.reshape(start.shape)) if modes else jnp.inf
        return jax.lax.stop_gradient(jnp.asarray(unsettled))

    def unfinished(march: March) -> Array:
        lost = jnp.isnan(march.log_survival) | ((march.sign < 0) & (march.log_survival < np.log(_GONE)))
        return (march.now < times[-1]) & ~lost & ~(misfit(march) < aim)

    masses = start.ravel() / start.sum()
    nil = jnp.zeros(())
    march = eqxi.while_loop(
        lambda march: unfinished(march) & (march.rounds < most_rounds),
        partial(_round, generator, elimination, times, aim, differentiable),
        March(
            nil, length, jnp.asarray(0), masses, nil, nil + 1, jnp.tile(masses, (len(times), 1)), 0 * times
        ),
        max_steps=_MOST_ROUNDS if differentiable else None,
        kind="bounded" if differentiable else "lax",
        base=math.isqrt(_MOST_ROUNDS),
    )
    sums = march.ends.sum(1)
    ends = (march.ends / sums[:, None]).reshape(-1, *start.shape)
    logs = march.logs + jnp.log(jnp.abs(sums))
    later = times > march.now
    if modes:
        waits = jnp.maximum(times - march.now, 0) / wait
        settled, falls = jax.vmap(
            partial(modes.later, march.masses.reshape(start.shape), most_steps=most_waits)
        )(waits)
        ends = jnp.where(later[:, None, None], settled, ends)
        logs = jnp.where(later, march.log_survival + falls, logs)
    signs = jnp.where(later, march.sign, jnp.sign(sums))
    logs = jnp.where(signs > 0, logs, jnp.where(logs < np.log(_GONE), -jnp.inf, jnp.nan))
    took_over = later.any() & (misfit(march) < aim)
    return Marched(ends, logs, jnp.where(took_over, misfit(march), 0.0), march.rounds, ~unfinished(march))


@kernel(brief=FEW_NUMBERS)
def _slow_modes(grid: FlowGrid, resolvent: Resolvent, parts: Parts) -> SlowModes:
    assert grid._wells is not None
    cores = cores_of(grid._wells, resolvent)
    parts = moving_parts(grid, resolvent, parts)
    rates = hopping_rates(resolvent, parts, cores)
    stationary = shares_of(rates) @ parts
    parts = relaxed(resolvent, parts, rates, _RELAXING)
    parts = parts / parts.sum(1, keepdims=True)
    readings, chain, residual = slow_chain(resolvent, parts, cores)
    # The chain is (1 − τQ)⁻¹, for the rates Q between the wells.
    inverse = near_inverse(chain)
    identity = np.eye(len(parts))
    shape = len(parts), *resolvent.generator.volumes.shape
    return SlowModes(
        shapes=parts.reshape(shape),
        readings=readings.reshape(shape),
        rates=Rates(
            jnp.maximum(inverse * (identity - 1), 0), jnp.maximum(parts @ resolvent._leaves @ inverse, 0)
        ),
        stationary=readings @ stationary,
        flaw=residual + jnp.abs(chain @ inverse - identity).max(),
    )


@kernel(static_argnames="order", brief=True)
def point_mass(grid: FlowGrid, u: Float[Array, " d"], order: int) -> Float[Array, "cells nodes"]:
    blank = jnp.zeros((len(grid._cells), order**grid.dim))
    return Patchwork(grid._edges, grid._cells, grid._count, blank).point_mass(u)


@kernel(brief=True)
def _compared(grid: FlowGrid, fine: Marched, check: Marched, shaped: Array, fits: Array) -> Courses:
    def course(marched: Marched) -> Course:
        field = Patchwork(grid._edges, grid._cells, grid._count, marched.masses)
        return Course(field, Cloud(cell_boxes(grid), marched.masses), marched.log_survival)

    misfit = jnp.where(fine.finished & check.finished & fits, jnp.maximum(fine.misfit, check.misfit), jnp.inf)
    gap = course_error(course(jax.lax.stop_gradient(fine)), course(check), shaped)
    return Courses(course(fine), course(check), gap + misfit, misfit)


def _at_both_orders(
    grid: FlowGrid,
    problem: Problem,
    start: Start,
    times: np.ndarray,
    tol: float | Array,
    pair: FlowPair | None,
    most_rounds: float,
) -> list[Marched]:
    aim = jnp.maximum(tol * (1e-3 if grid.dim == 1 else 1e-1), 1e-10)
    length = jnp.minimum(_OF_EARLIEST * times[times > 0].min(initial=1), _OF_OWN * grid._wait / grid._pace)
    # Few values, so that they share compiled code. This allows for a wait as short as 1e-19.
    most_waits = 2.0 ** min(64 * (2 + math.floor(math.log2(times[-1] + 1) / 64)), 1023)

    def at_order(check: bool) -> Marched:
        order = order_of(grid, check)
        differentiable = tracing() and not check
        generator = generator_on(grid._mesh, problem, order)
        modes = None
        if pair:
            resolvent = make_resolvent(generator, grid._elimination, grid._wait, differentiable)
            modes = _slow_modes(grid, resolvent, pair.parts(check))
        if callable(start):
            masses = projected(grid, [rule(order, thin=False)] * grid.dim, start)
        else:
            masses = point_mass(grid, start, order=order)
        if differentiable:
            masses *= 1 + moving_jumps(problem) * np.arange(masses.size).reshape(masses.shape)
        else:
            generator, masses = jax.lax.stop_gradient((generator, masses))
        longer = _LONGER if check else 1.0
        limits = grid._wait, longer * length, longer**5 * aim, np.asarray(most_rounds, float)
        static = {"most_waits": most_waits, "differentiable": differentiable}
        return _marched(generator, grid._elimination, modes, masses, times, *limits, **static)

    return at_both_orders(at_order, problem)


def follow_flow(
    grid: FlowGrid, problem: Problem, start: Start, times: np.ndarray, shaped: np.ndarray, tol: float
) -> Courses:
    """At rising `times`. ρ is held to the error only at those that are `shaped`. Pure."""
    wait = known(grid._wait)
    pair = held_flow_pair(grid, problem) if wait is None or times[-1] > wait else None
    grid, fits = placed(grid, problem)
    both = _at_both_orders(grid, problem, start, times, tol, pair, _MOST_ROUNDS)
    return _compared(grid, *both, shaped, pair.fits if pair else fits & sees_all(grid._mesh, problem))


def refined_flow_course(
    problem: Problem, start: Start, times: np.ndarray, shaped: np.ndarray, tol: float, budget: Budget
) -> Courses:
    """The same on a grid of its own. The flow must have its seals."""

    def attempt(draft: Draft, grid: FlowGrid, solves: float) -> FlowTrial | None:
        sampling = sampled_on(grid, draft, problem, tol)
        grid = sampling.grid
        pair = None
        if times[-1] > grid._wait:
            level = level_of(sampling, problem, aim_from_a_start(grid.dim, tol))
            grid, pair, draft = level.grid, FlowPair(level.seen, np.True_), level.retuned(draft)
            del level
        fine, check = jax.device_get(
            _at_both_orders(grid, problem, start, times, tol, pair, solves / _ROUND_SOLVES)
        )
        if not (fine.finished and check.finished):
            return None
        courses = jax.device_get(_compared(grid, fine, check, shaped, True))
        fields = fine.masses[(times > 0) | callable(start)] / unit_rule(order_of(grid, False), grid.dim)[1]
        trial = trial_by_roughness(
            draft, problem, tol, courses, courses.error, fields, fine.rounds * _ROUND_SOLVES
        )
        # A start that is no density is not mended by finer cells.
        return trial._replace(following=()) if np.isnan(fine.masses).all() else trial

    draft = first_draft([problem])
    grid = sampled_on(pack_for(draft.mesh, problem), draft, problem, tol).grid
    if times[-1] * grid._pace / grid._wait > _LONG:
        # The stationary state's grid has resolved the far tails.
        [found] = find_flow_grid([problem], tol, False, budget.granting(budget.work / 4))
        mesh = make_mesh(jax.device_get(space_of(problem)), found.grid._mesh.lines)
        draft = found.retuned._replace(mesh=mesh)
    return refine_flow([problem], draft, attempt, budget)
