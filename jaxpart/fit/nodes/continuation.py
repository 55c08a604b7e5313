"""Carries a fit on nodes to nearby parameters, at fixed shapes and differentiably."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._checks import is_traced
from ..._numerics.batches import on_ladder
from ..._numerics.compiling import kernel
from ..._numerics.derivatives import held
from ...gaussians.mixture import Mixture
from ...gaussians.reshaping import move, resized
from ...operator.nodes.accuracy import allowed_distance, meets, rate_and_error, shares_known
from ...operator.nodes.cells import Cells
from ...operator.nodes.eigenpair import (
    Eigenpair,
)
from ...operator.nodes.holes import without_holes
from ...operator.nodes.leading import MOST_RUNS
from ...systems.problem import Problem
from ...systems.region import Region
from ..outcome import Carried
from ..settings import loosest_residual
from ..status import Status
from .descent import aim_for
from .growth import take
from .moments import moments_of, with_moments
from .plan import NodePlan, pad_plan, shapes_for, with_empty
from .rebuilding import Effort, both_nodes, both_pairs, moving_pair
from .refinement import NEAR_AIM, from_units
from .regression import (
    FIRST_DAMPING,
    Neighbours,
    descend,
    distance,
    linearize,
    match,
    meet,
    model,
    solve_damped,
    transposed,
)
from .target import POINTS, Target, checking_points, fitted_points, make_target

# The aims of the eigensolver and of the power steps, far below any `tol` so that γ is smooth in the parameters.
_INNER, _STEADY = 1e-9, 1e-7
# The two meshes start differently, and their densities may end this much further apart than `solve` allows.
_LEEWAY = 10
_MOST_STEPS, _LEAST_STEPS = 40, 2
# Above this d a step is one of expectation-maximisation, which cannot overshoot.
_COLD, _MOST_MATCHES = 1e-3, 12
# A step is idle if it leaves this share of the best d, and this many in a row end the descent.
_IDLE, _MOST_IDLE = 0.9, 4
# The damping, tolerance and cap of the solve for the Gaussians' derivatives.
_DAMPING, _CG_TOL, _CG_STEPS = 1e-9, 1e-8, 1000


def _descend(
    mixture: Mixture, target: Target, checks: Target, sigma: Array, aim: Array, met: int
) -> tuple[Mixture, Neighbours]:
    """Steps until d is back at `aim`, or has stalled."""

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        mixture, damping, near, step, best, idle = carry
        cold = (near.distance > jnp.maximum(_COLD, 10 * aim)) & (step <= _MOST_MATCHES)
        # The first turn only lists the neighbours, so that this is compiled once.
        choice = jnp.where(step == 0, 0, jnp.where(cold, 1, 2))
        steps = [
            lambda: (mixture, damping),
            lambda: (match(mixture, target, near.lists, sigma).mixture, damping),
            lambda: tuple(descend(mixture, damping, target, near.lists, sigma)[:2]),
        ]
        mixture, damping = jax.lax.switch(choice, steps)
        near = meet(mixture, checks, met=met)
        idle = jnp.where((near.distance < _IDLE * best) | (choice < 2), 0, idle + 1)
        return mixture, damping, near, step + 1, jnp.minimum(best, near.distance), idle

    def unfinished(carry: tuple[Any, ...]) -> Array:
        _, _, near, step, _, idle = carry
        # Some steps are always taken, or a small change of parameters would change nothing.
        return (step <= _LEAST_STEPS) | ((step <= _MOST_STEPS) & (idle < _MOST_IDLE) & (near.distance > aim))

    blank, zero = (
        Neighbours(jnp.zeros((len(target.points), met), jnp.int32), *jnp.zeros(3)),
        jnp.zeros((), int),
    )
    start = mixture, jnp.asarray(FIRST_DAMPING / 10, float), blank, zero, jnp.asarray(jnp.inf, float), zero
    mixture, _, near, *_ = jax.lax.while_loop(unfinished, turn, start)
    return mixture, near


def _following(mixture: Mixture, target: Target, lists: Array, values: Array) -> Mixture:
    """The same Gaussians, with the derivatives that keep them fitted to `values` as those move."""
    linear, whole = linearize(mixture, target, lists, float), target._replace(used=None)

    def normal_equations(step: Array) -> Array:
        errors = (model(move(mixture, step), whole, lists) - values) * target.weights - linear.errors
        return transposed(linear, whole, lists, errors) + _DAMPING * linear.scales * step

    def tangent(operator: Callable[[Array], Array], right: Array) -> Array:
        return jax.lax.custom_linear_solve(
            operator,
            right,
            lambda _, b: solve_damped(linear, _DAMPING, b, _CG_TOL, _CG_STEPS),
            symmetric=True,
        )

    return move(
        mixture,
        jax.lax.custom_root(normal_equations, jnp.zeros_like(linear.gradient), lambda _, root: root, tangent),
    )


class _Well(NamedTuple):
    """The Gaussians of one well, of mass 1, and the tiles of their fit. Both are padded."""

    number: Int[Array, ""]
    mixture: Mixture
    tiles: Float[Array, "tiles 2 d"]
    used: Int[Array, ""]
    aim: Array


class _Optimum(NamedTuple):
    mixture: Mixture
    residual: Array
    apart: Array
    """The d between the two meshes."""
    fitted: Mixture
    """Before its moments were made exact."""
    target: Target
    lists: Array


@kernel(static_argnames="met")
def _optimum(
    well: _Well, coarse: Eigenpair, fine: Eigenpair, points: Array, region: Region, met: int
) -> _Optimum:
    def on(cells: Cells, pair: Eigenpair = fine) -> Target:
        values = pair.fields.part(well.number).at(cells.points.reshape(-1, region.dim), well.used * POINTS)
        return make_target(cells, values, well.used)

    target, checks = on(fitted_points(well.tiles)), on(cells := checking_points(well.tiles, region))
    fitted, near = _descend(well.mixture, target, checks, fine.fields.kick.sigma, well.aim, met)
    mixture = with_moments(fitted, moments_of(points, fine.parts[well.number]), region)

    # Mass that has moved off the tiles, of ρ or of the Gaussians, is an error of at least its own size.
    seen = (checks.volumes * checks.values).sum()
    unseen = seen - (checks.volumes * model(mixture, checks, near.lists)).sum()
    if region.has_holes:
        tiles = without_holes(with_empty(well.tiles, 4 * len(well.tiles) + 64), region)[0]
        exact = checking_points(tiles, region)
        seen = exact.volumes.ravel() @ fine.fields.part(well.number).at(exact.points.reshape(-1, region.dim))
    residual = near.distance + (1 - seen) ** 2 + unseen**2
    return _Optimum(mixture, residual, distance(on(cells, coarse).values, checks), fitted, target, near.lists)


# Checkpointed, so that a gradient of γ alone compiles none of the derivatives here.
@kernel
@jax.checkpoint
def _moving_gaussians(
    optimum: _Optimum, pair: Eigenpair, number: Array, points: Array, region: Region
) -> Mixture:
    values = pair.fields.part(number).at(optimum.target.points.mT.reshape(-1, region.dim))
    mixture = _following(
        optimum.fitted, optimum.target, optimum.lists, values.reshape(optimum.target.values.shape)
    )
    return with_moments(mixture, moments_of(points, pair.parts[number]), region)


def _wells(mixture: Mixture, plan: NodePlan, residual: Array, tol: float) -> Iterator[_Well]:
    blurred, ends = any(plan.kicks[1].windowing.blurred), np.cumsum(plan.sizes).tolist()
    for number, (tiles, size, end) in enumerate(zip(plan.tiles, plan.sizes, ends, strict=True)):
        part = take(mixture, slice(end - size, end))
        if plan.wells is not None:
            part = part._replace(weights=part.weights / part.weights.sum())
        yield _Well(
            np.asarray(number),
            resized(part, on_ladder(size, 64, 2)),
            with_empty(tiles, on_ladder(len(tiles), 16, 2)),
            np.asarray(len(tiles)),
            jnp.maximum(residual, aim_for(tol, size, blurred)),
        )


@kernel(static_argnames="tol")
def _verdict(
    coarse: Eigenpair, fine: Eigenpair, fits: list[tuple[Array, ...]], negligible: Array, tol: float
) -> tuple[Array, ...]:
    """γ, its error, the residual and the status. `fits` has each well's residual, aim, and d between the meshes."""
    (rate, error), (residuals, aims, apart) = rate_and_error(coarse, fine, tol, negligible), jnp.array(fits).T
    sound = (residuals < jnp.minimum(loosest_residual(tol), NEAR_AIM * aims)).all()
    allowed = _LEEWAY * allowed_distance(tol, any(fine.fields.kick.windowing.blurred))
    accurate, determined = (
        meets(rate, error, tol),
        fine.settled & (apart < allowed).all() & shares_known(fine, coarse),
    )
    status = jnp.select(
        [accurate & ~determined, accurate & sound],
        [int(Status.SLOW_MIXING), int(Status.CONVERGED)],
        int(Status.TOO_FAR),
    )
    return rate, error, residuals.max(), status


def carry_on_nodes(
    mixture: Mixture, plan: NodePlan, problem: Problem, residual: Array, tol: float
) -> Carried:
    """From Gaussians in unit coordinates, whose d was `residual`."""
    shapes, region, wells = shapes_for(plan), problem.region, list(_wells(mixture, plan, residual, tol))
    padded = pad_plan(plan, shapes.cells)
    meshes = held(both_nodes, problem, padded.panels, shapes=shapes)
    effort = Effort(_INNER, _STEADY, MOST_RUNS[problem.dim])
    coarse, fine, points = held(
        both_pairs, padded, meshes, effort, shapes=shapes, diagonal=problem.noise.diagonal
    )
    optima = [
        held(_optimum, well, coarse, fine, points, region, met=min(plan.met, len(well.mixture.weights)))
        for well in wells
    ]
    fits = [(optimum.residual, well.aim, optimum.apart) for optimum, well in zip(optima, wells, strict=True)]
    rate, *verdict = held(_verdict, coarse, fine, fits, padded.negligible, tol=tol)
    mixtures = [optimum.mixture for optimum in optima]
    if is_traced(problem):
        fine, points = moving_pair(problem, fine, padded, shapes=shapes)
        rate = jnp.where(rate > 0, fine.escape_rate, 0.0)
        mixtures = [
            _moving_gaussians(o, fine, well.number, points, region)
            for o, well in zip(optima, wells, strict=True)
        ]
    parts = [
        take(part._replace(weights=part.weights * fine.shares[k]), slice(plan.sizes[k]))
        for k, part in enumerate(mixtures)
    ]
    mixture = jax.tree.map(lambda *fields: jnp.concatenate(fields), *parts)
    return Carried(from_units(mixture, problem.system.domain), rate, *verdict)
