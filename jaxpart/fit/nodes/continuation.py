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
from ..._numerics.grids import Cells, whole_cells, with_empty
from ...gaussians.integrals import normalised
from ...gaussians.mixture import Mixture, from_units, in_units
from ...gaussians.reshaping import move, resized
from ...gaussians.wrapping import Wrapping
from ...operator import GridPlan, refitted_state, without_holes
from ...operator.stationary import Stationary
from ...operator.status import Status
from ...systems.problem import Problem
from ...systems.region import Region
from ..settings import loosest_residual
from .descent import aim_for
from .field import Field, fields_of
from .growth import take
from .refinement import NEAR_AIM, Tiling
from .regression import (
    FIRST_DAMPING,
    Neighbours,
    descend,
    linearize,
    match,
    meet,
    model,
    solve_damped,
    transposed,
)
from .target import Target, checking_points, fitted_points, make_target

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

    mixture: Mixture
    tiles: Float[Array, "tiles 2 d"]
    used: Int[Array, ""]
    aim: Array


class _Optimum(NamedTuple):
    mixture: Mixture
    residual: Array
    target: Target
    lists: Array


def _mass_on(field: Field, boxes: Float[Array, "n 2 d"], region: Region) -> Array:
    """Outside the holes."""
    points, volumes = whole_cells(without_holes(with_empty(boxes, 4 * len(boxes) + 64), region)[0])
    return volumes.ravel() @ field.at(points.reshape(-1, region.dim))


@kernel(static_argnames="met")
def _optimum(well: _Well, field: Field, region: Region, met: int) -> _Optimum:
    def on(cells: Cells) -> Target:
        values = field.at(cells.points.reshape(-1, region.dim))
        return make_target(cells, values, well.used)

    target, checks = on(fitted_points(well.tiles)), on(checking_points(well.tiles, region))
    mixture, near = _descend(well.mixture, target, checks, field.resolution, well.aim, met)
    mixture = normalised(mixture, Wrapping(region))

    # Mass that has moved off the tiles, of ρ or of the Gaussians, is an error of at least its own size.
    seen = (checks.volumes * checks.values).sum()
    unseen = seen - (checks.volumes * model(mixture, checks, near.lists)).sum()
    if region.has_holes:
        seen = _mass_on(field, well.tiles, region)
    return _Optimum(mixture, near.distance + (1 - seen) ** 2 + unseen**2, target, near.lists)


# Checkpointed, so that a gradient of γ or of an average compiles none of the derivatives here.
@kernel
@jax.checkpoint
def _moving_gaussians(optimum: _Optimum, field: Field, region: Region) -> Mixture:
    mixture, _, target, lists = optimum
    values = field.at(target.points.mT.reshape(-1, region.dim)).reshape(target.values.shape)
    return normalised(_following(mixture, target, lists, values), Wrapping(region))


def _wells(
    mixture: Mixture, tiling: Tiling, residual: Array, tol: float, roughness: float
) -> Iterator[_Well]:
    ends = np.cumsum(tiling.sizes).tolist()
    for tiles, size, end in zip(tiling.tiles, tiling.sizes, ends, strict=True):
        part = take(mixture, slice(end - size, end))
        if len(ends) > 1:
            part = part._replace(weights=part.weights / part.weights.sum())
        yield _Well(
            resized(part, on_ladder(size, 64, 2)),
            with_empty(tiles, on_ladder(len(tiles), 16, 2)),
            np.asarray(len(tiles)),
            jnp.maximum(residual, aim_for(tol, size, roughness)),
        )


def carry_on_nodes(start: Stationary, domain: Any, problem: Problem, tol: float) -> Stationary:
    """From a state that was found in this `domain`.

    γ and the averages do not depend on the Gaussians, so under `jit` they do not pay for them.
    """
    assert isinstance(start.plan, GridPlan) and start.mixture is not None
    state = refitted_state(start.plan, problem, tol)
    tiling = start.tiling
    if tiling is None:
        return state
    fields, shares = fields_of(state)
    if len(fields) != len(tiling.sizes):
        return state
    wells = _wells(in_units(start.mixture, domain), tiling, start.residual, tol, fields[0].roughness)
    parts, distances, sound = [], [], []
    for well, field, share, size in zip(wells, fields, shares, tiling.sizes, strict=True):
        optimum = held(_optimum, well, field, problem.region, met=min(tiling.met, len(well.mixture.weights)))
        part = _moving_gaussians(optimum, field, problem.region) if is_traced(problem) else optimum.mixture
        parts.append(take(part._replace(weights=share * part.weights), slice(size)))
        distances.append(optimum.residual)
        sound.append(optimum.residual < jnp.minimum(loosest_residual(tol), NEAR_AIM * well.aim))
    mixture = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
    return state._replace(
        status=jnp.where(state.converged & ~jnp.stack(sound).all(), int(Status.TOO_FAR), state.status),
        residual=jnp.stack(distances).max(),
        mixture=from_units(mixture, problem.system.domain),
        tiling=tiling,
    )
