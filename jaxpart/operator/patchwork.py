"""ρ as a polynomial on each cell. All of it is pure, and in unit coordinates."""

from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial import legendre

from .._numerics.batches import map_batched
from .._numerics.compiling import kernel
from .._numerics.grids import module_of, product_grid, unit_rule, whole_cells
from ..gaussians.mixture import Mixture
from ..systems.region import Region
from .cells import boxes_of
from .cloud import Cloud, polynomial_at, summed_over_others
from .flows.element import lagrange

_POINTS_PER_CALL = 2**12
# By dimension, the Gaussians along each axis of a cell that sketch ρ; and their σ, in the steps between them.
_GAUSSIANS, _BLUR = (8, 6, 4), 0.7


@cache
def _unblurring(order: int, side: int) -> Float[np.ndarray, "order side"]:
    """From the masses at a cell's nodes to the weights of its Gaussians: exp(−σ²∂²/2) ρ, to fourth order in σ."""
    nodes, volumes = unit_rule(order, 1)
    series = np.linalg.inv(legendre.legvander(2 * nodes[:, 0] - 1, order - 1)) / volumes
    places = (2 * np.arange(side) + 1) / side - 1
    half_variance = (2 * _BLUR / side) ** 2 / 2
    value, second, fourth = (legendre.legval(places, legendre.legder(series, k)) for k in (0, 2, 4))
    return (value - half_variance * second + half_variance**2 / 2 * fourth) / side


class Patchwork(NamedTuple):
    edges: Float[Array, "d edges"]
    cells: Int[Array, "n d"]
    count: Any
    """These three are as in a `Grid`."""
    masses: Float[Array, "n nodes"]
    averaged: Cloud | None = None
    """What averages are taken over, if not the masses: their mean over a forced flow's period, where they are those at
    phase 0; or a map's, before any smoothing and on boxes that end on its holes."""
    current: Float[Array, "2 n nodes"] | None = None
    """Of a planar flow, times the nodes' volumes. It is only drawn."""

    @property
    def order(self) -> int:
        return round(self.masses.shape[-1] ** (1 / len(self.edges)))

    @property
    def boxes(self) -> Float[Array, "n 2 d"]:
        return boxes_of(self.edges, self.cells)

    def signed(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        blocks = -(-len(points) // _POINTS_PER_CALL) or 1
        padded = jnp.pad(points, ((0, blocks * _POINTS_PER_CALL - len(points)), (0, 0)))
        return _values(Patchwork(*self[:4]), padded)[: len(points)]

    def at(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        """Never negative."""
        return jnp.maximum(self.signed(points), 0)

    def raster(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The nodes along each axis, and ρ on their tensor grid. In NumPy."""
        dim, order = len(self.edges), self.order
        lines = [np.unique(edges) for edges in self.edges]
        axes = [
            (line[:-1, None] + np.diff(line)[:, None] * unit_rule(order, 1)[0].T).ravel() for line in lines
        ]
        values = self.masses / whole_cells(self.boxes, order).volumes
        table = np.zeros([len(line) - 1 for line in lines] + [order] * dim)
        table[tuple(self.cells[: self.count].T)] = values[: self.count].reshape(-1, *[order] * dim)
        interleaved = [n for axis in range(dim) for n in (axis, dim + axis)]
        return axes, table.transpose(interleaved).reshape(list(map(len, axes)))

    def point_mass(self, u: Float[Array, " d"]) -> Float[Array, "n nodes"]:
        """Masses that give every polynomial its value at one point."""
        boxes = jnp.asarray(self.boxes)
        cell = jnp.argmin(jnp.maximum(boxes[:, 0] - u, u - boxes[:, 1]).max(1))
        lower, upper = boxes[cell]
        own = reduce(jnp.kron, lagrange(self.order, (u - lower) / (upper - lower)))
        return jnp.where(np.arange(len(boxes))[:, None] == cell, own, 0.0)

    def marginal(
        self, points: Float[Array, "n k"], shown: tuple[int, ...], region: Region
    ) -> Float[Array, " n"]:
        return _marginal(self, shown=shown).at(points)

    def cloud(self, region: Region) -> Cloud:
        return self.averaged or Cloud(self.boxes, self.masses)

    def quadrature(self, region: Region) -> tuple[Array, Array]:
        return Cloud(self.boxes, self.masses).quadrature

    def everywhere(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """Points and volumes that integrate over the whole unit box. In NumPy."""
        points, volumes = [], []
        for edges, sides in zip(np.asarray(self.edges), region.cells()[0].T, strict=True):
            line = np.union1d(edges, sides)
            nodes = whole_cells(np.stack([line[:-1], line[1:]], 1)[..., None], self.order)
            points.append(nodes.points.ravel())
            volumes.append(nodes.volumes.ravel())
        return product_grid(points), product_grid(volumes).prod(1)

    def gaussians(self) -> Mixture:
        """Round ones at even steps in each cell, whose weights undo their own blur. They only sketch ρ."""
        xp = module_of(self)
        dim = len(self.edges)
        side = _GAUSSIANS[dim - 1]
        weights = self.masses.reshape(-1, *[self.order] * dim)
        for _ in range(dim):
            weights = xp.tensordot(weights, _unblurring(self.order, side), (1, 0))
        weights = xp.maximum(weights, 0).ravel()
        lower, upper = self.boxes.swapaxes(0, 1)
        steps = (upper - lower)[:, None] / side
        centers = lower[:, None] + steps * product_grid([np.arange(side) + 0.5] * dim)
        sigmas = xp.broadcast_to(_BLUR * steps, centers.shape).reshape(-1, dim)
        mixture = Mixture(weights / weights.sum(), centers.reshape(-1, dim), sigmas[..., None] * np.eye(dim))
        return mixture if xp is jnp else Mixture(*(field[mixture.active] for field in mixture))

    def draw(self, key: Array, size: int) -> Float[Array, "size d"]:
        return Cloud(self.boxes, self.masses).draw(key, size)


@kernel
def _values(density: Patchwork, points: Array) -> Array:
    (edges, cells, count, masses, *_), boxes = density, density.boxes
    strides = edges.shape[1] ** np.arange(len(edges))[::-1]
    keys = jnp.where(np.arange(len(cells)) < count, cells @ strides, edges.shape[1] * strides[0])
    values = masses / whole_cells(boxes, density.order).volumes

    def at(u: Array) -> Array:
        key = (
            jnp.minimum(
                jax.vmap(partial(jnp.searchsorted, side="right"))(edges[:, 1:], u), (edges < 1).sum(1) - 1
            )
            @ strides
        )
        lower, upper = boxes[cell := jnp.searchsorted(keys, key)]
        return jnp.where(
            keys[cell] == key, polynomial_at(values[cell], jnp.clip((u - lower) / (upper - lower), 0, 1)), 0.0
        )

    return map_batched(at, points, masses.shape[1])


@kernel(static_argnames="shown")
def _marginal(density: Patchwork, shown: tuple[int, ...]) -> Patchwork:
    (dim, length), axes = density.edges.shape, np.array(shown)
    masses = summed_over_others(density.masses, dim, shown)
    cells = product_grid([np.arange(length - 1)] * len(shown))
    places = density.cells[:, axes] @ (length - 1) ** np.arange(len(shown))[::-1]
    table = jnp.zeros((len(cells), masses.shape[1])).at[places].add(masses)
    # The padding has no width, and gets some so that nothing divides by zero.
    edges = density.edges[axes] + jnp.maximum(jnp.cumsum(density.edges[axes] >= 1, 1) - 1, 0)
    return Patchwork(edges, jnp.asarray(cells), len(cells), table)
