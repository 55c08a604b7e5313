"""From a flow's masses to its density. It is pure."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.compiling import kernel
from ..._numerics.grids import unit_rule
from ...systems.problem import Problem
from ..cloud import Cloud
from ..patchwork import Patchwork
from .element import element, lagrange
from .generator import Coefficients, sample_flow_on
from .grid import FlowGrid, order_of
from .mesh import FlowMesh
from .resolvent import FEW_NUMBERS

# A current below this share of the largest v ρ may be only the error of a density in balance.
_STILL = 1e-2


@kernel(static_argnames="order", brief=10 * FEW_NUMBERS)
def _current(mesh: FlowMesh, masses: Array, sampled: Coefficients, order: int) -> Float[Array, "2 n nodes"]:
    cell = element(order, mesh.dim)
    drifts, spreads, *_ = sampled.at_nodes(order)
    carried = drifts * masses[..., None]
    held = spreads * (masses / cell.weights)[..., None, None]
    slopes = sum(cell.slopes[j] @ held[..., j] / mesh.widths[:, j, None, None] for j in range(mesh.dim))
    current = carried - slopes * cell.weights[:, None]
    return jnp.where(
        jnp.abs(current).sum() > _STILL * jnp.abs(carried).sum(), jnp.moveaxis(current, 2, 0), 0.0
    )


@kernel(static_argnames="order", brief=10 * FEW_NUMBERS)
def _of_forced(mesh: FlowMesh, masses: Array, order: int) -> Patchwork:
    # Each phase is normalised alone, since it is the density of those that have survived until then.
    slabs = 1.0 * (mesh.cells[:, :1] == np.arange(mesh.edges.shape[1]))
    masses = masses.reshape(len(masses), order, -1)
    masses = masses / (slabs @ (slabs.T @ masses.sum(2)))[..., None]
    first = (mesh.cells[:, 0] == 0) & (np.arange(len(masses)) < mesh.count)
    at_start = jnp.where(first[:, None], lagrange(order, np.zeros(())) @ masses, 0.0)
    over_period = Cloud(mesh.boxes[..., 1:], mesh.widths[:, :1] * (unit_rule(order, 1)[1] @ masses))
    return Patchwork(mesh.edges[1:], mesh.cells[:, 1:], first.sum(), at_start, over_period)


def density_of(grid: FlowGrid, problem: Problem, masses: Float[Array, " n"], check: bool) -> Patchwork:
    mesh = grid._mesh
    order = order_of(grid, check)
    masses = masses.reshape(len(mesh.cells), -1)
    if grid._forced:
        return _of_forced(mesh, masses, order=order)
    density = Patchwork(mesh.edges, mesh.cells, mesh.count, masses)
    if mesh.dim != 2:
        return density
    mesh, problem, masses = jax.lax.stop_gradient((mesh, problem, masses))
    return density._replace(
        current=_current(mesh, masses, sample_flow_on(mesh, problem, order=order), order=order)
    )
