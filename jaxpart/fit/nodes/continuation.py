"""Carries a fit on nodes to nearby parameters, at fixed shapes and differentiably."""

from collections.abc import Callable, Iterator
from functools import partial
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
from ...operator.nodes.cells import Cells, cells_of
from ...operator.nodes.chain import Nodes, local_values, make_chain
from ...operator.nodes.eigenpair import (
    Eigenpair,
    bounding_box,
    leading_pair,
    needs_power_steps,
    pair_of_wells,
    parts_as_fields,
    polished,
)
from ...operator.nodes.holes import without_holes
from ...operator.nodes.hopping import shares_of
from ...operator.nodes.lattice import lattice_over, within
from ...operator.nodes.leading import MOST_RUNS, hopping_rates, implicit
from ...operator.nodes.stationary import allowed_distance, meets, rate_and_error, shares_known
from ...systems.problem import Problem
from ...systems.region import Region
from ..outcome import Carried
from ..settings import loosest_residual
from ..status import Status
from .descent import aim_for
from .growth import take
from .moments import moments_of, with_moments
from .plan import NodePlan, Padded, Shapes, mean_variances, pad_plan, rescaled, with_empty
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
        points,
        volumes,
        images,
        noises,
        (cells.volumes.sum(1) > 0).sum() * cells.volumes.shape[1],
        problem.region,
    ), fits


@kernel(static_argnames="shapes")
def _both_nodes(problem: Problem, panels: Array, shapes: Shapes) -> tuple[Nodes, Array]:
    return jax.lax.map(lambda panels: _nodes(problem, panels, shapes, False), panels)


def _solved(plan: Padded, shapes: Shapes, diagonal: bool, mesh: tuple[Any, ...]) -> Eigenpair:
    """On one of the two meshes."""
    which, panels, kick, nodes, fits = mesh
    kick = rescaled(kick, mean_variances(nodes), plan.variances)
    lattice = within(lattice_over(bounding_box(panels), kick), kick, shapes.lattice)
    chain = make_chain(nodes, kick, lattice, shapes.lattice, diagonal)
    runs = MOST_RUNS[nodes.region.dim]
    if plan.wells is None:
        pair = leading_pair(chain, nodes, kick, which, _INNER)
        pair = polished(
            chain, pair, _STEADY, runs * needs_power_steps(pair.escape_rate) * (not nodes.region.closed)
        )
    else:
        pair = pair_of_wells(chain, nodes, kick, plan.wells, which, _STEADY, runs)
    return pair._replace(flaw=jnp.where(fits, pair.flaw, jnp.inf))


@kernel(static_argnames=("shapes", "diagonal"))
def _both_pairs(
    plan: Padded, meshes: tuple[Nodes, Array], shapes: Shapes, diagonal: bool
) -> tuple[Eigenpair, Eigenpair, Array]:
    """The coarse eigenpair, the fine one, and its nodes. It takes no map, so one compilation serves them all."""
    pairs = jax.lax.map(
        partial(_solved, plan, shapes, diagonal), (jnp.arange(2), plan.panels, plan.kicks, *meshes)
    )
    coarse, fine = (jax.tree.map(lambda x, i=i: x[i], pairs) for i in (0, 1))
    return coarse, fine, meshes[0].points[1]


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


@kernel(static_argnames="shapes")
def _moving_pair(problem: Problem, pair: Eigenpair, plan: Padded, shapes: Shapes) -> tuple[Eigenpair, Array]:
    """The fine eigenpair and its nodes once more, now with their derivatives. Their memory does not depend on the
    number of steps that found them."""
    (lattice, kick, _), nodes = pair.fields, _nodes(problem, plan.panels[1], shapes, True)[0]
    chain = make_chain(nodes._replace(used=None), kick, lattice, shapes.lattice, problem.noise.diagonal)
    cores = (
        jnp.ones_like(pair.parts)
        if plan.wells is None
        else plan.wells.cores(jax.lax.stop_gradient(nodes.points))
    )
    parts = implicit(chain, pair.parts, cores, nodes.used)
    shares = shares_of(hopping_rates(chain, parts, cores))
    rate, fields = chain.escape_rate(shares @ parts), parts_as_fields(chain, kick, parts)
    return pair._replace(escape_rate=rate, parts=parts, shares=shares, fields=fields), nodes.points


@kernel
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
    (padded, shapes), region, wells = (
        pad_plan(plan),
        problem.region,
        list(_wells(mixture, plan, residual, tol)),
    )
    meshes = held(_both_nodes, problem, padded.panels, shapes=shapes)
    coarse, fine, points = held(_both_pairs, padded, meshes, shapes=shapes, diagonal=problem.noise.diagonal)
    optima = [
        held(_optimum, well, coarse, fine, points, region, met=min(plan.met, len(well.mixture.weights)))
        for well in wells
    ]
    fits = [(optimum.residual, well.aim, optimum.apart) for optimum, well in zip(optima, wells, strict=True)]
    rate, *verdict = held(_verdict, coarse, fine, fits, padded.negligible, tol=tol)
    mixtures = [optimum.mixture for optimum in optima]
    if is_traced(problem):
        fine, points = _moving_pair(problem, fine, padded, shapes=shapes)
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
