"""A search of the drift and the noise, on a lattice in each cell, for what its nodes do not show.

Two orders on one grid share their blind spots, so their agreement says nothing of a barrier between the nodes.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.batches import in_batches, scan_chunks
from ..._numerics.compiling import kernel
from ..._numerics.derivatives import held
from ..._numerics.devices import gain
from ..._numerics.grids import product_grid
from ...systems.problem import Problem
from .element import element, lagrange
from .generator import coefficients, points_in
from .mesh import FlowMesh
from .standards import STANDARDS

# By dimension, the lattice's points along a side of a cell: in a thorough search, and in any other.
_POINTS = {1: (8192, 256), 2: (128, 32), 3: (24, 24)}
# A CPU takes about so many at a time, and the host asks for so many cells.
_AT_ONCE, _CELLS_PER_CALL = 2**13, 32
# A feature is hidden if it is so many times what the nodes and faces show, and at least the second share of its field.
_UNSEEN, _SLIGHT = 8.0, 1e-6
# A jump beside a face counts from this share of its field.
_MOVED = 3e-5
# A feature is narrow along an axis if it fills less than this share of the line through its peak.
_NARROW = 0.3
# Narrower cells are not searched.
_NARROWEST = 1e-6


class Hidden(NamedTuple):
    """The axes along which a cell must be divided, for its nodes to see all that is in it."""

    inside: Bool[Array, "... d"]
    """What neither its nodes nor its faces show."""
    beside: Bool[Array, "... d"]
    """A jump between the nodes and a face, which both orders would move onto that face."""


def _hidden(problem: Problem, count: int, box: Array) -> Hidden:
    dim = box.shape[1]
    order = STANDARDS[dim].orders[0]
    cell = element(order, dim)
    line = (np.arange(count) + 0.5) / count
    widths = box[1] - box[0]

    def fields(points: Array) -> Float[Array, "2d points"]:
        drifts, spreads = coefficients(problem, points)
        return jnp.concatenate([drifts.T, spreads.diagonal(axis1=1, axis2=2).T])

    sampled = fields(points_in(box, order))
    at_nodes = sampled[:, : order**dim]
    rough = jnp.abs(at_nodes @ np.vstack(cell.tails).T).max(1)
    at_faces = jnp.abs(sampled @ cell.jumps.T)
    shown = jnp.maximum(rough, at_faces.max(1))
    sizes = jnp.abs(at_nodes).max(1)
    scales = sizes.at[:dim].add(sizes[dim:] / widths)

    smooth = at_nodes.reshape(-1, *[order] * dim)
    for _ in range(dim):
        smooth = jnp.tensordot(smooth, lagrange(order, line), (1, 1))
    misfits = jnp.abs(fields(box[0] + widths * product_grid([line] * dim)).reshape(smooth.shape) - smooth)
    allowed = _UNSEEN * shown + _SLIGHT * scales + np.finfo(float).tiny ** 0.5
    excess = (misfits / allowed.reshape(-1, *[1] * dim)).max(0)
    peak = excess.max()
    narrow = jnp.stack([excess.mean(axis).max() < _NARROW * peak for axis in range(dim)])

    # To move a jump of D matters less the narrower the cell is. The domain's own faces may be singular.
    least = _UNSEEN * rough + _MOVED * scales.at[dim:].divide(widths.min())
    jumps = (at_faces.reshape(2 * dim, dim, 2, -1).min(3) > least[:, None, None]).any(0) & (box.T % 1 > 0)
    wide = widths > _NARROWEST
    return Hidden((peak > 1) & (narrow | ~narrow.any()) & wide, jumps.any(1) & wide)


@kernel(static_argnames="thorough")
def _searched(problem: Problem, boxes: Float[Array, "n 2 d"], count: Array, thorough: bool) -> Hidden:
    """In the first `count` of the boxes."""
    dim = boxes.shape[-1]
    points = _POINTS[dim][not thorough]

    def search(_: None, boxes: Array) -> tuple[None, Hidden]:
        return None, jax.vmap(partial(_hidden, problem, points))(boxes)

    size = math.gcd(len(boxes), max(gain() ** 3 * _AT_ONCE // points**dim, 1))
    return scan_chunks(search, None, boxes, size, count)[1]


def hidden_in(mesh: FlowMesh, problem: Problem, thorough: bool) -> Hidden:
    """On the host, in calls of one shape."""
    search = partial(_searched, problem, count=np.asarray(_CELLS_PER_CALL), thorough=thorough)
    return in_batches(search, _CELLS_PER_CALL, mesh.boxes)


def sees_all(mesh: FlowMesh, problem: Problem) -> Bool[Array, ""]:
    """Pure."""
    return ~jnp.any(jnp.stack(held(_searched, problem, mesh.boxes, mesh.count, thorough=False)))
