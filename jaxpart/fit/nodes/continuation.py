"""Carries a fit on nodes to nearby parameters, at fixed shapes and differentiably."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._checks import is_traced
from ..._numerics.batches import on_ladder
from ..._numerics.compiling import kernel
from ...gaussians.mixture import Mixture
from ...gaussians.reshaping import move, resized
from ...operator.nodes.cells import cells_of
from ...operator.nodes.chain import Field, Nodes, local_values, make_chain
from ...operator.nodes.eigenpair import Eigenpair, bounding_box, leading_pair, needs_power_steps, polished
from ...operator.nodes.kick import Kick
from ...operator.nodes.lattice import lattice_over, within
from ...operator.nodes.leading import implicit
from ...operator.nodes.stationary import allowed_distance, meets, rate_and_error
from ...systems.problem import Problem
from ..outcome import Carried
from ..settings import loosest_residual
from ..status import Status
from .descent import aim_for
from .growth import take
from .moments import moments_of, with_moments
from .plan import NodePlan, mean_variances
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

# The lattice follows the noise down to this share of the variance that it was made for.
_LEAST_SCALE = 0.4
# The eigensolver's aim, relative to γ. It is far below any `tol`, so that γ is smooth in the parameters.
_INNER = 1e-9
# The two meshes start differently, and their densities may end this much further apart than `solve` allows.
_LEEWAY = 10
_MOST_STEPS, _LEAST_STEPS = 40, 2
# Above this d a step is one of expectation-maximisation, which cannot overshoot.
_COLD, _MOST_MATCHES = 1e-3, 12
# A step is idle if it leaves this share of the best d, and this many in a row end the descent.
_IDLE, _MOST_IDLE = 0.9, 4
# The damping, tolerance and cap of the solve for the Gaussians' derivatives.
_DAMPING, _CG_TOL, _CG_STEPS = 1e-7, 1e-7, 400


class Shapes(NamedTuple):
    """The static lengths, with room for breaks to move. They are few, so that solutions share compiled code."""

    cells: int
    cut: int
    lattice: int
    met: int


class Padded(NamedTuple):
    panels: Float[Array, "2 panels 2 d"]
    kicks: Kick
    variances: Float[Array, " d"]
    tiles: Float[Array, "tiles 2 d"]
    tile_count: Int[Array, ""]


def _with_empty(boxes: Any, length: int) -> Any:
    """Lengthened with boxes of no size, at a corner of the first."""
    real = np.arange(length) < len(boxes)
    return boxes[(np.arange(length) * real)[:, None], np.arange(2) * real[:, None]]


def pad_plan(plan: NodePlan, size: int) -> tuple[Padded, Shapes]:
    """For a padded basis of `size` Gaussians."""
    dim, module = plan.tiles.shape[-1], jnp if is_traced(plan) else np
    cut = on_ladder(2 * plan.cut + 4, 8, 2)
    cells = on_ladder(plan.cells + 2 * cut, 256, 2)
    lattice = on_ladder(math.ceil(plan.lattice / _LEAST_SCALE ** (dim / 2)), 2**12, 2)
    coarse, fine = (kick.windowing for kick in plan.kicks)
    windowing = dataclasses.replace(
        fine,
        first=tuple(map(max, coarse.first, fine.first)),
        second=tuple(map(max, coarse.second, fine.second)),
    )
    kicks = jax.tree.map(
        lambda *pair: module.stack(pair), *(kick._replace(windowing=windowing) for kick in plan.kicks)
    )
    panels = module.stack([_with_empty(boxes, cells) for boxes in plan.panels])
    tiles = _with_empty(plan.tiles, on_ladder(len(plan.tiles), 16, 2))
    return Padded(panels, kicks, plan.variances, tiles, np.asarray(len(plan.tiles))), Shapes(
        cells, cut, lattice, min(plan.met, size)
    )


def _nodes(problem: Problem, panels: Array, shapes: Shapes, movable: bool) -> tuple[Nodes, Array]:
    cells, fits = cells_of(problem, panels, shapes.cut, shapes.cells, movable)
    points, volumes = cells.points.reshape(-1, problem.dim), cells.volumes.ravel()
    images, noises = local_values(*jax.lax.stop_gradient((problem, points)))
    if movable:
        # Where f is undefined or a node counts for nothing, another stands in, or it would spoil gradients.
        usable = (jnp.isfinite(images).all(1) & (volumes > 0))[:, None]
        moving, noises = local_values(problem, jnp.where(usable, points, points[jnp.argmax(usable)]))
        images = jnp.where(usable, moving, images)
    return Nodes(
        points, volumes, images, noises, (cells.volumes.sum(1) > 0).sum() * cells.volumes.shape[1]
    ), fits


def _rescaled(kick: Kick, now: Array, then: Array) -> Kick:
    together = (now / kick.second).sum() / (then / kick.second).sum()
    scale = jnp.where(np.array(kick.windowing.blurred), together, now / jnp.where(then > 0, then, 1.0))
    scale = jnp.maximum(scale, _LEAST_SCALE)
    return kick._replace(second=kick.second * scale, blur=kick.blur * scale)


def _solved(problem: Problem, plan: Padded, shapes: Shapes, which: Array) -> tuple[Eigenpair, Array]:
    """The eigenpair on one of the two meshes, and ρ on the checking points."""
    panels, kick = jax.tree.map(lambda x: x[which], (plan.panels, plan.kicks))
    nodes, fits = _nodes(problem, panels, shapes, False)
    kick = _rescaled(kick, mean_variances(nodes), plan.variances)
    lattice = within(lattice_over(bounding_box(panels), kick), kick, shapes.lattice)
    chain = make_chain(nodes, kick, lattice, shapes.lattice, problem.noise.diagonal)
    pair = leading_pair(chain, nodes, kick, which, _INNER)
    pair = polished(chain, pair, 1e2 * _INNER, needs_power_steps(pair.escape_rate))
    values = pair.field.at(
        checking_points(plan.tiles).points.reshape(-1, problem.dim), plan.tile_count * POINTS
    )
    return pair._replace(flaw=jnp.where(fits, pair.flaw, jnp.inf)), values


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
        Neighbours(jnp.zeros((len(target.points), met), jnp.int32), *jnp.zeros(2)),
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


@kernel(hot=True, static_argnames=("tol", "shapes"))
def _continued(
    mixture: Mixture, plan: Padded, problem: Problem, aim: Array, tol: float, shapes: Shapes
) -> Carried:
    frozen, mixture, plan, aim = jax.lax.stop_gradient((problem, mixture, plan, aim))
    pairs, checked = jax.lax.map(partial(_solved, frozen, plan, shapes), jnp.arange(2))
    coarse, fine = (jax.tree.map(lambda x, i=i: x[i], pairs) for i in (0, 1))
    (value, error), (lattice, kick, _) = rate_and_error(coarse, fine), fine.field

    # Only this part is ever differentiated, so memory does not depend on the number of steps above.
    nodes = _nodes(problem, plan.panels[1], shapes, True)[0]
    chain = make_chain(nodes._replace(used=None), kick, lattice, shapes.lattice, problem.noise.diagonal)
    masses = implicit(chain, fine.masses, nodes.used)
    rate, cells = jnp.where(value > 0, chain.escape_rate(masses), 0.0), fitted_points(plan.tiles)
    field = Field(lattice, kick, chain.halfway(masses) / (chain.stays @ masses))
    values = field.at(cells.points.reshape(-1, problem.dim)).reshape(cells.volumes.shape)

    target = make_target(cells, jax.lax.stop_gradient(values), plan.tile_count)
    checks = make_target(checking_points(plan.tiles), checked[1], plan.tile_count)
    mixture, near = _descend(mixture, target, checks, kick.sigma, aim, shapes.met)
    mixture = with_moments(_following(mixture, target, near.lists, values), moments_of(nodes.points, masses))

    # Mass that has moved off the tiles is an error of at least its own size.
    residual = near.distance + (1 - (checks.volumes * checks.values).sum()) ** 2
    apart = distance(checked[0].reshape(checks.values.shape), checks)
    sound = residual < jnp.minimum(loosest_residual(tol), NEAR_AIM * aim)
    accurate = meets(value, error, tol)
    determined = fine.settled & (apart < _LEEWAY * allowed_distance(tol, any(kick.windowing.blurred)))
    status = jnp.select(
        [accurate & ~determined, accurate & sound],
        [int(Status.SLOW_MIXING), int(Status.CONVERGED)],
        int(Status.TOO_FAR),
    )
    return Carried(from_units(mixture, problem.system.domain), rate, error, residual, status)


def carry_on_nodes(
    mixture: Mixture, plan: NodePlan, problem: Problem, residual: Array, tol: float
) -> Carried:
    """From Gaussians in unit coordinates, whose d was `residual`."""
    size = len(mixture.weights)
    capacity = on_ladder(size, 64, 2)
    padded, shapes = pad_plan(plan, capacity)
    aim = jnp.maximum(residual, aim_for(tol, size, any(plan.kicks[1].windowing.blurred)))
    carried = _continued(resized(mixture, capacity), padded, problem, aim, tol=tol, shapes=shapes)
    return carried._replace(mixture=take(carried.mixture, slice(size)))
