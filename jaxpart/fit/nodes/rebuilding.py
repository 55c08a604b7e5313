"""The nodes of a plan at other parameters, and the eigenpairs on them. Pure, at fixed shapes."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.compiling import kernel
from ...operator.nodes.accuracy import COARSE_SLACK
from ...operator.nodes.cells import cells_of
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
from ...operator.nodes.hopping import shares_of
from ...operator.nodes.lattice import lattice_over, within
from ...operator.nodes.leading import hopping_rates, implicit
from ...systems.problem import Problem
from .plan import Padded, Shapes, mean_variances, rescaled


class Effort(NamedTuple):
    inner: Any
    steady: Any
    """The aims of the eigensolver and of the power steps."""
    runs: Any
    """The most runs of those steps."""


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
def both_nodes(problem: Problem, panels: Array, shapes: Shapes) -> tuple[Nodes, Array]:
    return jax.lax.map(lambda panels: _nodes(problem, panels, shapes, False), panels)


def _solved(plan: Padded, shapes: Shapes, diagonal: bool, effort: Effort, mesh: tuple[Any, ...]) -> Eigenpair:
    """On one of the two meshes."""
    which, panels, kick, nodes, fits = mesh
    kick = rescaled(kick, mean_variances(nodes), plan.variances)
    lattice = within(lattice_over(bounding_box(panels), kick), kick, shapes.lattice)
    chain = make_chain(nodes, kick, lattice, shapes.lattice, diagonal)
    inner, steady, runs = effort
    if plan.wells is None:
        pair = leading_pair(chain, nodes, kick, which, inner * jnp.where(which == 0, COARSE_SLACK, 1))
        pair = polished(
            chain, pair, steady, runs * needs_power_steps(pair.escape_rate) * (not nodes.region.closed)
        )
    else:
        pair = pair_of_wells(chain, nodes, kick, plan.wells, which, steady, runs)
    return pair._replace(flaw=jnp.where(fits, pair.flaw, jnp.inf))


@kernel(static_argnames=("shapes", "diagonal"))
def both_pairs(
    plan: Padded, meshes: tuple[Nodes, Array], effort: Effort, shapes: Shapes, diagonal: bool
) -> tuple[Eigenpair, Eigenpair, Array]:
    """The coarse eigenpair, the fine one, and its nodes. It takes no map, so one compilation serves them all."""
    pairs = jax.lax.map(
        partial(_solved, plan, shapes, diagonal, effort), (jnp.arange(2), plan.panels, plan.kicks, *meshes)
    )
    coarse, fine = (jax.tree.map(lambda x, i=i: x[i], pairs) for i in (0, 1))
    return coarse, fine, meshes[0].points[1]


@kernel(static_argnames="shapes")
def moving_pair(problem: Problem, pair: Eigenpair, plan: Padded, shapes: Shapes) -> tuple[Eigenpair, Array]:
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
