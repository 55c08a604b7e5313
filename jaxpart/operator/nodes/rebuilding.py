"""The nodes of a plan at other parameters, and the stationary state on them. Pure, at fixed shapes."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import is_traced
from ..._numerics.compiling import kernel
from ..._numerics.derivatives import held
from ..._numerics.krylov import BASIS, begin_search
from ...systems.problem import Problem
from ..hopping import shares_of
from ..leading import (
    arnoldi,
    begin_steps,
    escape_rate,
    hopping_rates,
    implicit,
    needs_power_steps,
    power_steps,
    without_rounding,
)
from ..status import Evidence
from .accuracy import COARSE_SLACK, MOST_STEPS, gap, weigh
from .cells import cells_of
from .chain import Nodes, make_chain
from .density import Density
from .eigenpair import SETTLED, Eigenpair, begin_in_wells, cores_of, field_of, summarize, uneven_start
from .kick import NEGLIGIBLE
from .lattice import lattice_over, within
from .mesh import bounding_box
from .plan import NodePlan, Padded, Shapes, mean_variances, pad_plan, rescaled, shapes_for
from .survey import local_values

# The aims of the eigensolver and of the power steps in a refit, far below any `tol` so that γ is smooth.
_INNER, _STEADY = 1e-9, 1e-7
# The two meshes start differently, and their densities may end this much further apart than `solve` allows.
_LEEWAY = 10


class Effort(NamedTuple):
    inner: Any
    steady: Any
    """The aims of the eigensolver and of the power steps."""
    steps: Any
    """The most power steps."""
    bound: Any = 0.0
    """A γ below this needs none of them."""
    power: Any = 1


def _nodes(problem: Problem, panels: Array, shapes: Shapes, movable: bool) -> tuple[Nodes, Array]:
    cells, fits = cells_of(problem, panels, shapes.cut, shapes.cells, movable, shapes.unseen)
    points, volumes = cells.points.reshape(-1, problem.dim), cells.volumes.ravel()
    images, noises = local_values(*jax.lax.stop_gradient((problem, points)))
    if movable:
        # Where f is undefined or a node counts for nothing, another stands in, or it would spoil gradients.
        usable = (jnp.isfinite(images).all(1) & (volumes > 0))[:, None]
        moving, noises = local_values(problem, jnp.where(usable, points, points[jnp.argmax(usable)]))
        images = jnp.where(usable, moving, images)
    used = (cells.volumes.sum(1) > 0).sum() * cells.volumes.shape[1]
    return Nodes(points, volumes, images, noises, used, problem.region), fits


@kernel(static_argnames="shapes")
def both_nodes(problem: Problem, panels: Array, shapes: Shapes) -> tuple[Nodes, Array]:
    return jax.lax.map(lambda panels: _nodes(problem, panels, shapes, False), panels)


def _solved(plan: Padded, shapes: Shapes, diagonal: bool, effort: Effort, mesh: tuple[Any, ...]) -> Eigenpair:
    """On one of the two meshes."""
    which, panels, kick, nodes, fits = mesh
    kick = rescaled(kick, mean_variances(nodes), plan.variances)
    lattice = within(lattice_over(bounding_box(panels), kick), kick, shapes.lattice)
    chain = make_chain(nodes, kick, lattice, shapes.lattice, diagonal)
    cores = cores_of(chain, plan.wells)
    if plan.wells is None:
        search, tol = begin_search(uneven_start(chain, which), shapes.basis, effort.power), effort.inner
        search = arnoldi(
            chain,
            search,
            tol * jnp.where(which == 0, COARSE_SLACK, 1),
            kick.least_residual,
            MOST_STEPS[nodes.region.dim > 1],
        )
        parts = search.vector[None] / search.vector.sum()
        rate = escape_rate(chain, parts[0])
        tails = (
            needs_power_steps(rate)
            & (jnp.abs(rate) >= effort.bound)
            & (not (nodes.region.closed or kick.windowing.smoothed))
        )
        start = begin_steps(jnp.where(tails, without_rounding(chain, parts), parts))
        state = power_steps(chain, start, cores, effort.steady, effort.steps * tails)
        settled, drift = search.excess <= 1, jnp.where(tails, state.drift, 0.0)
    else:
        state = power_steps(chain, begin_in_wells(chain, cores, which), cores, effort.steady, effort.steps)
        settled, drift = state.drift <= SETTLED, state.drift
    pair = summarize(chain, state.parts, plan.wells, settled, drift, state.unsteady)
    return pair._replace(flaw=jnp.where(fits, pair.flaw, jnp.inf))


@kernel(static_argnames=("shapes", "diagonal"))
def both_pairs(
    plan: Padded, meshes: tuple[Nodes, Array], effort: Effort, shapes: Shapes, diagonal: bool
) -> tuple[Eigenpair, Eigenpair, Array]:
    """The coarse eigenpair, the fine one, and the d between them. It takes no map, so one compilation serves all."""
    pairs = jax.lax.map(
        partial(_solved, plan, shapes, diagonal, effort), (jnp.arange(2), plan.panels, plan.kicks, *meshes)
    )
    coarse, fine, nodes = (
        jax.tree.map(lambda x, i=i: x[i], tree) for tree, i in [(pairs, 0), (pairs, 1), (meshes[0], 0)]
    )
    return coarse, fine, gap(nodes, coarse.masses, fine.field.at(nodes.points, nodes.used))[1]


@kernel(static_argnames="shapes")
def moving_pair(problem: Problem, pair: Eigenpair, plan: Padded, which: int, shapes: Shapes) -> Eigenpair:
    """One mesh's eigenpair, now with derivatives. Their memory does not depend on the steps that found it."""
    nodes = _nodes(problem, plan.panels[which], shapes, True)[0]
    chain = make_chain(
        nodes._replace(used=None), pair.field.kick, pair.field.lattice, shapes.lattice, problem.noise.diagonal
    )
    cores, frozen = cores_of(chain, plan.wells), dataclasses.replace(chain, count=nodes.used)
    # A linear solve cannot work on a power of L, and needs a longer basis in its place.
    parts = implicit(chain, frozen, pair.parts, cores, BASIS if shapes.basis == BASIS else 3 * shapes.basis)
    shares = shares_of(hopping_rates(chain, parts, cores))
    return pair._replace(
        escape_rate=escape_rate(chain, shares @ parts), parts=parts, field=field_of(chain, parts, shares)
    )


_weigh = kernel(weigh, static_argnames="closed")


def rebuild(
    plan: NodePlan, problem: Problem, tol: float, finer: bool = True
) -> tuple[Evidence, Array, Density, Density]:
    """The evidence at new parameters; the d between the meshes; and ρ, without its derivatives and with them.

    γ and ρ are those of the `finer` mesh, or else of the one that checks it.
    """
    shapes, kick = shapes_for(plan), plan.kicks[1]
    padded = pad_plan(plan, shapes.cells)
    meshes = held(both_nodes, problem, padded.panels, shapes=shapes)
    # Tails that `solve` could not settle are not tried again.
    given_up = jnp.where(plan.bound > NEGLIGIBLE, plan.bound, 0.0)
    effort = Effort(_INNER, _STEADY, MOST_STEPS[problem.dim > 1], given_up, plan.power)
    coarse, fine, distance = held(
        both_pairs, padded, meshes, effort, shapes=shapes, diagonal=problem.noise.diagonal
    )
    resolved = distance < jnp.maximum(_LEEWAY * kick.allowed_distance(tol), 2 * plan.distance)
    evidence = held(_weigh, coarse, fine, resolved, tol, plan.bound, closed=problem.region.closed)
    still, panels = fine if finer else coarse, plan.panels[finer]
    moving = moving_pair(problem, still, padded, int(finer), shapes=shapes) if is_traced(problem) else still
    evidence = evidence._replace(escape_rate=jnp.where(evidence.escape_rate > 0, moving.escape_rate, 0.0))
    return evidence, distance, Density(still.field, panels), Density(moving.field, panels)
