"""Groups points into compact tiles, and lists the Gaussians that each tile meets."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics.batches import map_batched
from ...gaussians.mixture import TILE

# Points of each tile at which its neighbours are chosen, and the tiles whose probes make up one row.
_PROBES = 8
_GROUP = TILE // _PROBES
# One tile in this many is probed at all its points. In the escape tail the points are so far apart that a
# narrow Gaussian can pass between the probes.
_SCATTERED = 24


def tile_order(u: Float[Array, "n d"]) -> Array:
    """An order in which each run of `TILE` points is compact: sort into slabs, axis after axis."""
    tiles, axes = len(u) // TILE, min(u.shape[1], 4)
    order, run = jnp.arange(len(u)), len(u)
    for axis in range(axes):
        slab = jnp.arange(len(u)) // run
        order = order[jnp.argsort(slab + 0.5 + jnp.clip(u[order, axis], -2, 2) / 5, stable=False)]
        slabs = math.ceil(tiles ** (1 / (axes - axis)))
        tiles = -(-tiles // slabs)
        run = tiles * TILE
    return order


def _probes(y: Float[Array, "d T"], unit: Array) -> tuple[Float[Array, "d probes"], Array]:
    """Farthest-point sampling, which finds a tile's strays first; and the widest gap that it leaves."""
    u = y / unit[:, None]

    def pick(distance: Array, _: None) -> tuple[Array, Array]:
        index = jnp.argmax(distance)
        return jnp.minimum(distance, ((u - u[:, index, None]) ** 2).sum(0)), index

    distance, chosen = jax.lax.scan(pick, jnp.full(u.shape[1], jnp.inf), length=_PROBES)
    return y[:, chosen], distance.max()


def choose_neighbours(
    relevance: Callable[[Array], Array],
    weights: Array,
    points: Float[Array, "tiles d T"],
    unit: Array,
    met: int,
) -> tuple[Int[Array, "tiles met"], Array]:
    """The `met` Gaussians that matter most to each tile, and an estimate of the mass of the others.

    `relevance` gives each Gaussian's contribution to ρ and Lρ, per unit weight, at a row of points.
    """
    tiles, dim, _ = points.shape
    probes, gaps = jax.vmap(_probes, (0, None))(points, unit)
    scattered = jax.lax.top_k(gaps.astype(jnp.float32), -(-tiles // _SCATTERED))[1]
    # Short rows of points do not vectorise, so the probes of several tiles share one.
    probes = jnp.pad(probes, ((0, -tiles % _GROUP), (0, 0), (0, 0)), "edge")
    rows = jnp.moveaxis(probes.reshape(-1, _GROUP, dim, _PROBES), 1, 3).reshape(-1, dim, TILE)
    # Light Gaussians count as if of mean weight, since they bring points and may grow.
    prices = jnp.where(weights != 0, jnp.maximum(jnp.abs(weights), 1 / (weights != 0).sum()), 0)

    def rank(row: tuple[Array, Array]) -> tuple[Array, Array]:
        parts = jnp.split(relevance(row[0]), _PROBES, 1)
        peaks, means = jax.lax.optimization_barrier(
            (functools.reduce(jnp.maximum, parts), sum(parts) / _PROBES)
        )
        peaks = jnp.where(row[1], peaks.max(1, keepdims=True), peaks)
        neighbours = jax.lax.top_k((prices[:, None] * peaks).T.astype(jnp.float32), met)[1]
        return neighbours, jnp.abs(weights) @ jnp.put_along_axis(means, neighbours.T, 0, 0, inplace=False)

    items = jnp.concatenate([rows, points[scattered]]), jnp.arange(len(rows) + len(scattered)) >= len(rows)
    neighbours, lost = map_batched(rank, items, 4 * TILE * len(weights))
    lists = neighbours[: len(rows)].reshape(-1, met)[:tiles].at[scattered].set(neighbours[len(rows) :, 0])
    return lists, lost[: len(rows)].ravel()[:tiles].at[scattered].set(lost[len(rows) :].mean(1)).mean()
