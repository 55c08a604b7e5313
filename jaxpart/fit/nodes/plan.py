"""What a solution keeps of its nodes, so that `refit` can rebuild them at fixed shapes without searching."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ...operator.nodes.cells import ORDER
from ...operator.nodes.chain import Nodes
from ...operator.nodes.kick import Kick
from ...operator.nodes.stationary import Stationary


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
