"""What a solution keeps of its nodes, so that `refit` can rebuild them at fixed shapes without searching."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import on_ladder
from ..._numerics.grids import ORDER, module_of, with_empty
from ..._numerics.krylov import BASIS
from .chain import Nodes
from .cost import lattice_points
from .kick import NEGLIGIBLE, Kick, closed
from .levels import Meshes
from .mesh import Mesh
from .wells import Wells

# The lattice follows the noise down to this share of the variance that it was made for.
_LEAST_SCALE = 0.4


class NodePlan(eqx.Module):
    """In unit coordinates. Each pair is for the coarser mesh and the finer one."""

    panels: tuple[Float[Array, "coarse 2 d"], Float[Array, "fine 2 d"]]
    kicks: tuple[Kick, Kick]
    variances: Float[Array, " d"]
    """The mean of Δ over the finer nodes, in proportion to which the kicks are rescaled."""
    wells: Wells | None
    bound: Float[Array, ""]
    """If γ was too small to resolve, a value that it was below. Otherwise zero."""
    distance: Float[Array, ""]
    """The d between the two meshes."""
    level: int = eqx.field(static=True)
    """Of the finer mesh."""
    cells: int = eqx.field(static=True)
    cut: int = eqx.field(static=True)
    lattice: int = eqx.field(static=True)
    """The most cells, cut panels and lattice points that either mesh had."""
    power: int = eqx.field(static=True, default=1)
    basis: int = eqx.field(static=True, default=BASIS)
    """The power of L, and the length of the Krylov basis, that the eigensolver needed."""
    economy: bool = eqx.field(static=True, default=False)
    """Whether the meshes are those of one."""
    unseen: bool = eqx.field(static=True, default=False)
    """Whether jumps must be sought in the map's values."""

    @property
    def size(self) -> int:
        """About the number of nodes."""
        return self.cells * ORDER ** len(self.variances)


def mean_variances(nodes: Nodes) -> Float[Array, " d"]:
    variances = nodes.noises.diagonal(axis1=1, axis2=2)
    return variances[0] if len(variances) == 1 else nodes.volumes @ variances / nodes.volumes.sum()


def lasting(bound: float) -> np.ndarray:
    """A bound on γ that came from wider kicks than the plan's does not hold at other parameters."""
    return np.asarray(max(bound, NEGLIGIBLE) if bound > 0 else 0.0)


def make_plan(coarse: Mesh, fine: Mesh, level: int, meshes: Meshes, distance: float = 0.0) -> NodePlan:
    return NodePlan(
        panels=(coarse.panels, fine.panels),
        kicks=(coarse.kick, fine.kick),
        variances=mean_variances(fine.nodes),
        wells=meshes.wells,
        bound=lasting(meshes.bound),
        distance=np.asarray(distance),
        level=level,
        cells=max(coarse.cells, fine.cells),
        cut=max(coarse.cut, fine.cut),
        lattice=max(lattice_points(coarse), lattice_points(fine)),
        power=int(meshes.power),
        basis=meshes.basis,
        economy=meshes.economy,
        unseen=meshes.known.unseen,
    )


class Shapes(NamedTuple):
    """The static lengths, with room for breaks to move. They are few, so that solutions share compiled code."""

    cells: int
    cut: int
    lattice: int
    basis: int = BASIS
    unseen: bool = False


class Padded(NamedTuple):
    panels: Float[Array, "2 panels 2 d"]
    kicks: Kick
    variances: Float[Array, " d"]
    wells: Wells | None


def _common_windowing(plan: NodePlan) -> Any:
    return plan.kicks[1].windowing.covering(plan.kicks[0].windowing)


def shapes_for(plan: NodePlan) -> Shapes:
    cut, extent = on_ladder(2 * plan.cut + 4, 8, 2), _common_windowing(plan).extent
    points = (
        math.prod(extent) if extent else math.ceil(plan.lattice / _LEAST_SCALE ** (len(plan.variances) / 2))
    )
    cells = plan.cells + 2 * cut
    # In three dimensions padding would cost more than compiling.
    cells = -(-cells // 256) * 256 if len(extent) > 2 else on_ladder(cells, 256, 2)
    return Shapes(
        cells, cut, points if len(extent) > 2 else on_ladder(points, 2**12, 2), plan.basis, plan.unseen
    )


def pad_plan(plan: NodePlan, cells: int) -> Padded:
    xp, windowing = module_of(plan), _common_windowing(plan)
    kicks = jax.tree.map(
        lambda *pair: xp.stack(pair), *(kick._replace(windowing=windowing) for kick in plan.kicks)
    )
    return Padded(
        xp.stack([with_empty(boxes, cells) for boxes in plan.panels]), kicks, plan.variances, plan.wells
    )


def rescaled(kick: Kick, now: Array, then: Array) -> Kick:
    """For noise whose mean variances have changed from `then` to `now`. A graded lattice suits many as it is."""
    if kick.graded:
        return kick
    together = (now / kick.second).sum() / (then / kick.second).sum()
    scale = jnp.where(np.array(kick.windowing.blur) > 0, together, now / jnp.where(then > 0, then, 1.0))
    scale = jnp.maximum(scale, 1.0 if kick.windowing.extent else _LEAST_SCALE)
    return kick._replace(
        second=closed(kick.second * scale, kick.pitch, kick.windowing.closing), blur=kick.blur * scale
    )
