"""What a solution keeps of its nodes, so that `refit` can rebuild them at fixed shapes without searching."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._checks import is_traced
from ..._numerics.batches import on_ladder
from ...operator.nodes.accuracy import NEGLIGIBLE
from ...operator.nodes.cells import ORDER
from ...operator.nodes.chain import Nodes
from ...operator.nodes.kick import Kick, closing
from ...operator.nodes.mesh import Mesh
from ...operator.nodes.stationary import Stationary
from ...operator.nodes.wells import Wells

# The lattice follows the noise down to this share of the variance that it was made for.
_LEAST_SCALE = 0.4


class NodePlan(eqx.Module):
    """In unit coordinates. Each pair is for the coarser mesh and the finer one."""

    panels: tuple[Float[Array, "coarse 2 d"], Float[Array, "fine 2 d"]]
    kicks: tuple[Kick, Kick]
    variances: Float[Array, " d"]
    """The mean of Δ over the finer nodes, in proportion to which the kicks are rescaled."""
    wells: Wells | None
    negligible: Float[Array, ""]
    """A γ up to this is reported as zero."""
    tiles: tuple[Float[Array, "tiles 2 d"], ...]
    sizes: tuple[int, ...] = eqx.field(static=True)
    """The tiles and the number of Gaussians of each well."""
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


def cell_count(mesh: Mesh) -> int:
    """A hole may move off its panels, and cuts others in two."""
    return (
        len(mesh.nodes.points) // ORDER ** mesh.panels.shape[-1]
        + len(mesh.panels) * mesh.nodes.region.has_holes
    )


def make_node_plan(found: Stationary, tiles: list[np.ndarray], sizes: list[int], met: int) -> NodePlan:
    levels = coarse, fine = found.coarse, found.fine
    return NodePlan(
        panels=(coarse.mesh.panels, fine.mesh.panels),
        kicks=(coarse.mesh.kick, fine.mesh.kick),
        variances=mean_variances(fine.mesh.nodes),
        wells=found.wells,
        # A bound on γ that came from wider kicks than these does not hold at other parameters.
        negligible=np.asarray(NEGLIGIBLE if found.negligible > 0 else found.negligible),
        tiles=tuple(tiles),
        sizes=tuple(sizes),
        level=fine.number,
        cells=max(cell_count(level.mesh) for level in levels),
        cut=max(level.mesh.cut for level in levels),
        lattice=max(int(level.pair.fields.lattice.shape.prod()) for level in levels),
        met=met,
    )


class Shapes(NamedTuple):
    """The static lengths, with room for breaks to move. They are few, so that solutions share compiled code."""

    cells: int
    cut: int
    lattice: int


class Padded(NamedTuple):
    panels: Float[Array, "2 panels 2 d"]
    kicks: Kick
    variances: Float[Array, " d"]
    wells: Wells | None
    negligible: Float[Array, ""]


def with_empty(boxes: Any, length: int) -> Any:
    """Lengthened with boxes of no size, at a corner of the first."""
    real = np.arange(length) < len(boxes)
    return boxes[(np.arange(length) * real)[:, None], np.arange(2) * real[:, None]]


def shapes_for(plan: NodePlan) -> Shapes:
    dim = len(plan.variances)
    cut = on_ladder(2 * plan.cut + 4, 8, 2)
    cells = on_ladder(plan.cells + 2 * cut, 256, 2)
    lattice = on_ladder(math.ceil(plan.lattice / _LEAST_SCALE ** (dim / 2)), 2**12, 2)
    return Shapes(cells, cut, lattice)


def pad_plan(plan: NodePlan, cells: int) -> Padded:
    module = jnp if is_traced(plan) else np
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
    panels = module.stack([with_empty(boxes, cells) for boxes in plan.panels])
    return Padded(panels, kicks, plan.variances, plan.wells, plan.negligible)


def rescaled(kick: Kick, now: Array, then: Array) -> Kick:
    """For noise whose mean variances have changed from `then` to `now`."""
    together = (now / kick.second).sum() / (then / kick.second).sum()
    scale = jnp.where(np.array(kick.windowing.blurred), together, now / jnp.where(then > 0, then, 1.0))
    scale = jnp.maximum(scale, _LEAST_SCALE)
    return kick._replace(
        second=closing(kick.second * scale, kick.pitch, kick.windowing.periodic), blur=kick.blur * scale
    )
