"""One step of a map whose noise is constant, split into the map and then the kick.

The mass at each image is shared among the nodes of the cell that holds it, by the Lagrange polynomials. The kick is
then one matrix for each axis. That is far cheaper than `Blocks`, but the shares have both signs, so the far tails of ρ
have no relative precision.

An image beyond an open face can be kicked back, so the images have some further cells there.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.batches import scan_chunks
from ..._numerics.devices import on_cpu
from ...systems.region import Region
from ..cells import in_use
from .axes import strip_factors, unfolding
from .grid import MapGrid
from .kicks import Kicks
from .rules import Rule, contracted, polynomials, tensor_product

BEYOND = 2
"""The cells beyond each face, to which are added any that the grid has room for and does not use."""

# A CPU takes so many sources at a time, which divides every room for them.
_CHUNK = 16


class Split(eqx.Module):
    sources: Int[Array, " rows"]
    """One row for each source and shift. Those that have an image come first."""
    places: Int[Array, "rows nodes"]
    """Of the cell that holds each image, in the flattened table of the images' cells."""
    shares: list[Float[Array, "rows nodes order"]]
    kicks: list[Float[Array, "images order strips order"]]
    cells: Int[Array, "cells d"]
    in_use: Bool[Array, " cells"]
    count: Int[Array, ""]
    """The rows that are more than padding."""
    differentiable: bool = eqx.field(static=True)
    """If not, its loops are quicker."""

    def _scan(self, body: Callable, start: Array) -> Array:
        chunk = _CHUNK if on_cpu() else len(self.sources)
        rows = self.sources, self.places, self.shares
        return scan_chunks(body, start, rows, chunk, self.count, self.differentiable)[0]

    def _kicked(self, table: Array) -> Array:
        """From the flattened table of the images' cells to the grid's table, with the nodes last."""
        dim = len(self.kicks)
        order = self.kicks[0].shape[1]
        table = table.reshape(*map(len, self.kicks), *[order] * dim)
        for done, kick in enumerate(self.kicks):
            table = jnp.tensordot(table, kick, ((0, dim - done), (0, 1)))
        table = table.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2))
        return table.reshape(*table.shape[:dim], -1)

    def _blank(self) -> Array:
        return jnp.zeros((math.prod(map(len, self.kicks)), self.places.shape[1]))

    def _at_images(self, masses: Array) -> Array:
        def add(table: Array, chunk: tuple) -> tuple[Array, None]:
            sources, places, shares = chunk
            return table.at[places].add(tensor_product(masses[sources], shares)), None

        return self._scan(add, self._blank())

    def _at_cells(self, table: Array) -> Array:
        return self._kicked(table)[tuple(self.cells.T)] * self.in_use[:, None]

    def land(self, masses: Array) -> Float[Array, "cells nodes"]:
        return self._at_cells(self._at_images(masses))

    def expect(self, values: Array, sources: int) -> Float[Array, "sources nodes"]:
        [table] = jax.linear_transpose(self._at_cells, self._blank())(values)

        def add(total: Array, chunk: tuple) -> tuple[Array, None]:
            sources, places, shares = chunk
            return total.at[sources].add(contracted(table[places], shares)), None

        return self._scan(add, jnp.zeros((sources, values.shape[1])))

    def arrivals(self, masses: Array) -> Float[Array, "..."]:
        return self._kicked(self._at_images(masses)).sum(-1)


def _image_edges(edges: Array, strips: int, margin: Array) -> Float[Array, " more"]:
    """The grid's own, with the rest shared between the `margin` on either side. One left over has no width."""
    count = (edges < 1).sum()
    beyond = BEYOND + (strips - count) // 2
    index = np.arange(strips + 2 * BEYOND + 1) - beyond
    inside = jnp.clip(index, 0, count)
    return edges[inside] + margin * jnp.minimum(index - inside, beyond) / beyond


def make_split(
    grid: MapGrid,
    region: Region,
    kicks: Kicks,
    live: Bool[Array, "n nodes"],
    rules: list[Rule],
    differentiable: bool,
) -> Split:
    sigmas = kicks.sigmas[0, 0]
    weights = kicks.weights[:, None, None] * live
    places = jnp.zeros(weights.shape, jnp.int32)
    shares = []
    matrices = []
    for axis, (strips, rule) in enumerate(zip(grid._layout.strips, rules, strict=True)):
        copies = unfolding(region, axis)
        edges = jnp.asarray(grid._edges)[axis, : strips + 1]
        image_edges = _image_edges(edges, strips, jax.lax.stop_gradient(grid._reach * sigmas[axis]))
        nodes = image_edges[:-1, None] + jnp.diff(image_edges)[:, None] * (rule.nodes + 1) / 2
        matrices.append(strip_factors(edges, nodes, sigmas[axis], rule, copies, grid._layout.turns))

        images = copies.folded(kicks.means[..., axis])
        near = (images >= image_edges[0]) & (images < image_edges[-1])
        images = jnp.where(near, images, 0.0)
        strip = jnp.searchsorted(image_edges, images, side="right") - 1
        local = 2 * (images - image_edges[strip]) / jnp.diff(image_edges)[strip] - 1
        shares.append(polynomials(rule, local))
        places = places * (len(image_edges) - 1) + strip
        weights = jnp.where(near, weights, 0.0)

    shares[0] = weights[..., None] * shares[0]
    lands = weights.any(-1).ravel()
    rows = jnp.argsort(~lands)
    places, shares = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[rows], (places, shares))
    return Split(
        rows % len(live), places, shares, matrices, grid._cells, in_use(grid), lands.sum(), differentiable
    )
