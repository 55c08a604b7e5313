"""What a solution keeps of its nodes, so that `refit` can rebuild them at fixed shapes without searching."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._checks import is_traced
from ..._numerics.batches import on_ladder
from ...operator.nodes.cells import ORDER
from ...operator.nodes.chain import Nodes
from ...operator.nodes.kick import Kick
from ...operator.nodes.stationary import Stationary

# The lattice follows the noise down to this share of the variance that it was made for.
_LEAST_SCALE = 0.4


class NodePlan(eqx.Module):
    """In unit coordinates. Each pair is for the coarser mesh and the finer one."""

    panels: tuple[Float[Array, "coarse 2 d"], Float[Array, "fine 2 d"]]
    kicks: tuple[Kick, Kick]
    variances: Float[Array, " d"]
    """The mean of Δ over the finer nodes, in proportion to which the kicks are rescaled."""
    tiles: Float[Array, "tiles 2 d"]
    level: int = eqx.field(static=True)
    """Of the finer mesh."""
    cells: int = eqx.field(static=True)
    cut: int = eqx.field(static=True)
    lattice: int = eqx.field(static=True)
    """The most cells, cut panels and lattice points that either mesh had."""
    met: int = eqx.field(static=True)


def mean_variances(nodes: Nodes) -> Float[Array, " d"]:
    variances = nodes.noises.diagonal(axis1=1, axis2=2)
    return variances[0] if len(variances) == 1 else nodes.volumes @ variances / nodes.volumes.sum()


def make_node_plan(found: Stationary, tiles: np.ndarray, met: int) -> NodePlan:
    levels = coarse, fine = found.coarse, found.fine
    return NodePlan(
        panels=(coarse.mesh.panels, fine.mesh.panels),
        kicks=(coarse.mesh.kick, fine.mesh.kick),
        variances=mean_variances(fine.mesh.nodes),
        tiles=tiles,
        level=fine.number,
        cells=max(len(level.mesh.nodes.points) for level in levels) // ORDER ** tiles.shape[-1],
        cut=max(level.mesh.cut for level in levels),
        lattice=max(int(level.pair.field.lattice.shape.prod()) for level in levels),
        met=met,
    )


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
        sheared=max(coarse.sheared, fine.sheared),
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


def rescaled(kick: Kick, now: Array, then: Array) -> Kick:
    """For noise whose mean variances have changed from `then` to `now`."""
    together = (now / kick.second).sum() / (then / kick.second).sum()
    scale = jnp.where(np.array(kick.windowing.blurred), together, now / jnp.where(then > 0, then, 1.0))
    scale = jnp.maximum(scale, _LEAST_SCALE)
    return kick._replace(second=kick.second * scale, blur=kick.blur * scale)
