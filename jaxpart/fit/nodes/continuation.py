"""Carries a fit on nodes to nearby parameters, at fixed shapes and differentiably."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import is_traced
from ..._numerics.batches import on_ladder
from ..._numerics.compiling import kernel
from ..._numerics.derivatives import held
from ...gaussians.mixture import Mixture
from ...gaussians.reshaping import move, resized
from ...operator.nodes.cells import cells_of
from ...operator.nodes.chain import Field, Nodes, local_values, make_chain
from ...operator.nodes.eigenpair import Eigenpair, bounding_box, leading_pair, needs_power_steps, polished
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
from .plan import NodePlan, Padded, Shapes, mean_variances, pad_plan, rescaled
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
_DAMPING, _CG_TOL, _CG_STEPS = 1e-9, 1e-8, 1000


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


@kernel(static_argnames="shapes")
def _both_nodes(problem: Problem, panels: Array, shapes: Shapes) -> tuple[Nodes, Array]:
    return jax.lax.map(lambda panels: _nodes(problem, panels, shapes, False), panels)


def _solved(plan: Padded, shapes: Shapes, diagonal: bool, mesh: tuple[Any, ...]) -> tuple[Eigenpair, Array]:
    """The eigenpair on one of the two meshes, and ρ on the checking points."""
    which, panels, kick, nodes, fits = mesh
    kick = rescaled(kick, mean_variances(nodes), plan.variances)
    lattice = within(lattice_over(bounding_box(panels), kick), kick, shapes.lattice)
    chain = make_chain(nodes, kick, lattice, shapes.lattice, diagonal)
    pair = leading_pair(chain, nodes, kick, which, _INNER)
    pair = polished(chain, pair, 1e2 * _INNER, needs_power_steps(pair.escape_rate))
    values = pair.field.at(
        checking_points(plan.tiles).points.reshape(-1, panels.shape[-1]), plan.tile_count * POINTS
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


class _Optimum(NamedTuple):
    """In unit coordinates."""

    carried: Carried
    pair: Eigenpair
    fitted: Mixture
    """Before its moments were made exact."""
    target: Target
    lists: Array


@kernel(static_argnames=("shapes", "diagonal"))
def _optimum(
    mixture: Mixture,
    plan: Padded,
    meshes: tuple[Nodes, Array],
    aims: tuple[Any, ...],
    shapes: Shapes,
    diagonal: bool,
) -> _Optimum:
    """All that iterates. It takes no map, so one compilation serves them all."""
    previous, aim, tol, loosest, allowed = aims
    each = jnp.arange(2), plan.panels, plan.kicks, *meshes
    pairs, checked = jax.lax.map(partial(_solved, plan, shapes, diagonal), each)
    coarse, fine = (jax.tree.map(lambda x, i=i: x[i], pairs) for i in (0, 1))
    (rate, error), cells, aim = (
        rate_and_error(coarse, fine, tol),
        fitted_points(plan.tiles),
        jnp.maximum(previous, aim),
    )
    values = fine.field.at(cells.points.reshape(-1, plan.tiles.shape[-1]), plan.tile_count * POINTS)
    target = make_target(cells, values, plan.tile_count)
    checks = make_target(checking_points(plan.tiles), checked[1], plan.tile_count)
    fitted, near = _descend(mixture, target, checks, fine.field.kick.sigma, aim, shapes.met)
    mixture = with_moments(fitted, moments_of(meshes[0].points[1], fine.masses))

    # Mass that has moved off the tiles, of ρ or of the Gaussians, is an error of at least its own size.
    seen = (checks.volumes * checks.values).sum(), (checks.volumes * model(mixture, checks, near.lists)).sum()
    residual = near.distance + (1 - seen[0]) ** 2 + (1 - seen[1]) ** 2
    sound, accurate = residual < jnp.minimum(loosest, NEAR_AIM * aim), meets(rate, error, tol)
    determined = fine.settled & (
        distance(checked[0].reshape(checks.values.shape), checks) < _LEEWAY * allowed
    )
    status = jnp.select(
        [accurate & ~determined, accurate & sound],
        [int(Status.SLOW_MIXING), int(Status.CONVERGED)],
        int(Status.TOO_FAR),
    )
    return _Optimum(Carried(mixture, rate, error, residual, status), fine, fitted, target, near.lists)


@kernel(static_argnames="shapes")
def _moving(problem: Problem, optimum: _Optimum, plan: Padded, shapes: Shapes) -> tuple[Mixture, Array]:
    """The optimum's Gaussians and γ once more, now with their derivatives. Their memory does not depend on the
    number of steps that found them."""
    (lattice, kick, _), nodes = optimum.pair.field, _nodes(problem, plan.panels[1], shapes, True)[0]
    chain = make_chain(nodes._replace(used=None), kick, lattice, shapes.lattice, problem.noise.diagonal)
    masses = implicit(chain, optimum.pair.masses, nodes.used)
    field = Field(lattice, kick, chain.halfway(masses) / (chain.stays @ masses))
    values = field.at(optimum.target.points.mT.reshape(-1, problem.dim)).reshape(optimum.target.values.shape)
    mixture = _following(optimum.fitted, optimum.target, optimum.lists, values)
    rate = jnp.where(optimum.carried.escape_rate > 0, chain.escape_rate(masses), 0.0)
    return with_moments(mixture, moments_of(nodes.points, masses)), rate


def carry_on_nodes(
    mixture: Mixture, plan: NodePlan, problem: Problem, residual: Array, tol: float
) -> Carried:
    """From Gaussians in unit coordinates, whose d was `residual`."""
    size, blurred = len(mixture.weights), any(plan.kicks[1].windowing.blurred)
    capacity = on_ladder(size, 64, 2)
    padded, shapes = pad_plan(plan, capacity)
    aims = residual, aim_for(tol, size, blurred), tol, loosest_residual(tol), allowed_distance(tol, blurred)
    meshes = held(_both_nodes, problem, padded.panels, shapes=shapes)
    optimum = held(
        _optimum,
        resized(mixture, capacity),
        padded,
        meshes,
        aims,
        shapes=shapes,
        diagonal=problem.noise.diagonal,
    )
    mixture, rate, *_ = optimum.carried
    if is_traced(problem):
        mixture, rate = _moving(problem, optimum, padded, shapes=shapes)
    return optimum.carried._replace(
        mixture=from_units(take(mixture, slice(size)), problem.system.domain), escape_rate=rate
    )
