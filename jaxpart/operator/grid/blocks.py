"""One step of a map, from the nodes of some sources to the nodes of the cells, as a batch of matrix products.

A block joins the nodes of one source cell to a window of target cells. Its entries are products of one factor for each
axis, and only the factors are kept. The windows of a source tile the box that its kicks can reach. They are found from
the images each time, so the same compiled code serves any parameters whose blocks fit in the room that the grid has.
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
from .axes import Axis, factor, unfolding
from .grid import MapGrid, cell_numbers, table_shape
from .kicks import Kicks
from .rules import Rule, tensor_product

CHUNK = 32
"""A CPU takes this many blocks at a time, which stay in its cache. The room for blocks is a multiple of it."""


def by_cell(values: Array, window: tuple[int, ...], order: int) -> Array:
    """From the nodes of each window in rows, to its cells and then the nodes of each."""
    dim = len(window)
    values = values.reshape(len(values), *(n for width in window for n in (width, order)))
    return values.transpose(0, *range(1, 2 * dim, 2), *range(2, 2 * dim + 1, 2)).reshape(-1, order**dim)


def _by_row(values: Array, window: tuple[int, ...], order: int) -> Array:
    """The inverse of `by_cell`."""
    dim = len(window)
    values = values.reshape(-1, *window, *[order] * dim)
    values = values.transpose(0, *(n for k in range(dim) for n in (1 + k, 1 + dim + k)))
    return values.reshape(len(values), window[0] * order, -1)


class Blocks(eqx.Module):
    sources: Int[Array, " blocks"]
    places: Int[Array, "blocks ..."]
    """Of the target cells, in the grid's flattened table. Those outside the domain have its last entry."""
    factors: list[Float[Array, "blocks nodes width*order"]]
    numbers: Int[Array, "..."]
    """The table of `cell_numbers`."""
    count: Int[Array, ""]
    """The blocks that are more than padding."""
    cells: int = eqx.field(static=True)
    differentiable: bool = eqx.field(static=True)
    """If not, its loops are quicker."""

    @property
    def _order(self) -> int:
        return self.factors[0].shape[-1] // self.places.shape[1]

    def _scan(self, body: Callable, start: Array) -> Array:
        blocks = self.sources, self.numbers.ravel()[self.places], self.factors
        return scan_chunks(body, start, blocks, _chunk(len(self.sources)), self.count, self.differentiable)[0]

    def land(self, masses: Array) -> Float[Array, "cells nodes"]:
        """The masses at the nodes of the cells, one step after those at the sources."""

        def add(total: Array, chunk: tuple) -> tuple[Array, None]:
            sources, targets, (first, *others) = chunk
            landed = jnp.einsum("bqi,bqj->bij", first, tensor_product(masses[sources], others))
            return total.at[targets.ravel()].add(by_cell(landed, targets.shape[1:], self._order)), None

        return self._scan(add, jnp.zeros((self.cells + 1, masses.shape[1])))[:-1]

    def expect(self, values: Array, sources: int) -> Float[Array, "sources nodes"]:
        """The adjoint of `land`: the mean of the values at the cells, one step after each source."""
        values = jnp.pad(values, ((0, 1), (0, 0)))

        def add(total: Array, chunk: tuple) -> tuple[Array, None]:
            sources, targets, (first, *others) = chunk
            rows = _by_row(values[targets.ravel()], targets.shape[1:], self._order)
            means = jnp.einsum("bqi,bij->bqj", first, rows) * tensor_product(
                jnp.ones(first.shape[:2]), others
            )
            return total.at[sources].add(means.sum(-1)), None

        return self._scan(add, jnp.zeros((sources, values.shape[1])))

    def arrivals(self, masses: Array) -> Float[Array, "..."]:
        """The table of the mass that lands in each cell, whether or not it is active."""
        first, *others = (each.reshape(*each.shape[:2], -1, self._order).sum(-1) for each in self.factors)
        landed = jnp.einsum("bqi,bqj->bij", first, tensor_product(masses[self.sources], others))
        table = jnp.zeros(self.numbers.size).at[self.places.ravel()].add(landed.ravel())
        return table.reshape(self.numbers.shape)[(slice(-1),) * self.numbers.ndim]


def _axes(grid: MapGrid, region: Region) -> list[Axis]:
    return [Axis(jnp.asarray(grid._edges)[k], unfolding(region, k)) for k in range(grid.dim)]


def spans(grid: MapGrid, region: Region, kicks: Kicks, live: Bool[Array, "n nodes"]) -> tuple[Array, Array]:
    """For each shift and source, the first cell that a kick can reach along each axis, and how many."""
    firsts, lengths = [], []
    for k, axis in enumerate(_axes(grid, region)):
        reach = grid._reach * kicks.sigmas[..., k]
        lowest = kicks.means[..., k] - reach
        highest = kicks.means[..., k] + reach
        lands = live & (highest >= axis.copies.first) & (lowest <= axis.copies.last + 1)
        first = axis.index_at(jnp.where(lands, lowest, np.inf).min(-1))
        last = axis.index_at(jnp.where(lands, highest, -np.inf).max(-1))
        firsts.append(first)
        lengths.append(jnp.where(lands.any(-1), last + 1 - first, 0))
    return jnp.stack(firsts, -1).reshape(-1, grid.dim), jnp.stack(lengths, -1).reshape(-1, grid.dim)


def _tiled(firsts: Array, lengths: Array, window: tuple[int, ...], room: int) -> tuple[Array, Array, Array]:
    """Which span each block belongs to, the first cell of its window, and how many blocks there are."""
    tiles = -(-lengths // np.array(window))
    ends = jnp.cumsum(tiles.prod(1))
    owners = jnp.minimum(jnp.searchsorted(ends, np.arange(room), side="right"), len(ends) - 1)
    rank = np.arange(room) - (ends - tiles.prod(1))[owners]
    corners = []
    for k, width in enumerate(window):
        rank, tile = jnp.divmod(rank, jnp.maximum(tiles[owners, k], 1))
        corners.append(firsts[owners, k] + width * tile)
    return owners, jnp.stack(corners, 1), ends[-1]


def _chunk(room: int) -> int:
    return CHUNK if on_cpu() else room


def make_blocks(
    grid: MapGrid, region: Region, kicks: Kicks, live: Array, rules: list[Rule], differentiable: bool
) -> tuple[Blocks, Array]:
    """With whether the grid had room for them all."""
    window = grid._layout.window
    room = grid._layout.blocks * len(kicks.weights)
    owners, corners, count = _tiled(*spans(grid, region, jax.lax.stop_gradient(kicks), live), window, room)
    shifts, sources = jnp.divmod(owners, len(live))
    real = np.arange(room) < count

    places, outside, middles, halves = 0, ~real, [], []
    for k, axis in enumerate(_axes(grid, region)):
        strip, middle, half = axis.cell(corners[:, k, None] + np.arange(window[k]))
        strip = strip.reshape(room, *[1] * k, -1)
        places = jnp.asarray(places)[..., None] * table_shape(grid)[k] + strip
        outside = outside[..., None] | (strip < 0)
        middles.append(middle[:, None])
        halves.append(half[:, None])
    places = jnp.where(outside, math.prod(table_shape(grid)) - 1, places).astype(jnp.int32)

    def factors_of(_: None, chunk: tuple) -> tuple[None, list[Array]]:
        means, sigmas, weights, middles, halves = chunk
        factors = []
        for k, rule in enumerate(rules):
            mean = (means[..., k, None] - middles[k]) / halves[k]
            sigma = sigmas[..., k, None] / jnp.abs(halves[k])
            factors.append(factor(mean, sigma, rule).reshape(*weights.shape, -1))
        return None, [weights[..., None] * factors[0], *factors[1:]]

    weights = kicks.weights[shifts, None] * live[sources]
    items = kicks.means[shifts, sources], kicks.sigmas[sources], weights, middles, halves
    used = jnp.minimum(count, room)
    factors = scan_chunks(factors_of, None, items, _chunk(room), used, differentiable)[1]
    blocks = Blocks(sources, places, factors, cell_numbers(grid), used, len(grid._cells), differentiable)
    return blocks, count <= room
