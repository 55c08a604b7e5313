"""ρ as a polynomial on each cell. All of it is pure, and in unit coordinates."""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.batches import map_batched
from ..._numerics.compiling import kernel
from ..._numerics.grids import module_of, product_grid, unit_rule, whole_cells
from ...gaussians.mixture import Mixture, factors_of
from ...systems.region import Region
from ..cloud import Cloud
from .element import element, lagrange
from .generator import Sampled
from .grid import Grid, boxes_of

_POINTS_PER_CALL = 2**12
# A current below this share of the largest v ρ may be only the error of a density in balance.
_STILL = 1e-2
# A polynomial stays below this many times its largest value on a fine grid. Only a broken one rejects a point so often.
_HEADROOM, _MOST_ATTEMPTS = 1.1, 10_000


def _polynomial(values: Array, local: Float[Array, " d"]) -> Array:
    order = round(len(values) ** (1 / len(local)))
    for basis in lagrange(order, local):
        values = (basis[:, None] * values.reshape(order, -1)).sum(0)
    return values[0]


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

    def point_mass(self, u: Float[Array, " d"]) -> Float[Array, " all"]:
        """Masses that give every polynomial its value at one point. In NumPy or JAX."""
        xp, boxes = module_of(self, u), self.boxes[: self.count]
        lower, upper = boxes[cell := xp.argmin(xp.maximum(boxes[:, 0] - u, u - boxes[:, 1]).max(1))]
        own = reduce(xp.kron, lagrange(self.order, (u - lower) / (upper - lower)))
        return ((np.arange(len(boxes)) == cell)[:, None] * own).ravel()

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
        """One for each cell, with its mass, mean and covariance. They only sketch ρ."""
        xp, dim = module_of(self), len(self.edges)
        (unit, weights), (lower, upper) = unit_rule(self.order, dim), self.boxes.swapaxes(0, 1)
        # A trace of an even density gives every cell a covariance.
        shares = (
            (masses := xp.maximum(self.masses, 0)) + 1e-6 * weights * masses.sum(1, keepdims=True) + 1e-100
        )
        shares = shares / shares.sum(1, keepdims=True)
        gaps = unit - (means := shares @ unit)[:, None]
        root = np.linalg.cholesky if xp is np else factors_of
        factors = root((shares[..., None] * gaps).mT @ gaps) * (upper - lower)[..., None]
        mixture = Mixture(masses.sum(1) / masses.sum(), lower + (upper - lower) * means, factors)
        return mixture if xp is jnp else Mixture(*(field[mixture.active] for field in mixture))

    def draw(self, key: Array, size: int) -> Float[Array, "size d"]:
        return _draw(jax.lax.stop_gradient(self), key, size=size)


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
            keys[cell] == key, _polynomial(values[cell], jnp.clip((u - lower) / (upper - lower), 0, 1)), 0.0
        )

    return map_batched(at, points, masses.shape[1])


@kernel(static_argnames="shown")
def _marginal(density: Patchwork, shown: tuple[int, ...]) -> Patchwork:
    (dim, length), order, axes = density.edges.shape, density.order, np.array(shown)
    masses = jnp.moveaxis(
        density.masses.reshape(-1, *[order] * dim), tuple(1 + axes), tuple(range(1, 1 + len(shown)))
    )
    cells, masses = (
        product_grid([np.arange(length - 1)] * len(shown)),
        masses.reshape(len(masses), order ** len(shown), -1),
    )
    places = density.cells[:, axes] @ (length - 1) ** np.arange(len(shown))[::-1]
    table = jnp.zeros((len(cells), masses.shape[1])).at[places].add(masses.sum(2))
    # The padding has no width, and gets some so that nothing divides by zero.
    edges = density.edges[axes] + jnp.maximum(jnp.cumsum(density.edges[axes] >= 1, 1) - 1, 0)
    return Patchwork(edges, jnp.asarray(cells), len(cells), table)


@kernel(static_argnames="size")
def _draw(density: Patchwork, key: Array, size: int) -> Array:
    """By rejection within each cell."""
    dim, order, boxes = len(density.edges), density.order, density.boxes
    values, chances = density.masses / unit_rule(order, dim)[1], jnp.maximum(density.masses.sum(1), 0)
    probes = product_grid([np.linspace(0, 1, 2 * order)] * dim)
    peaks = map_batched(
        lambda row: jax.vmap(partial(_polynomial, row))(probes).max(), values, probes.size * order
    )

    def one(item: tuple[Array, Array]) -> Array:
        cell, key = item

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            u = jax.random.uniform(jax.random.fold_in(key, state[2]), (dim + 1,))
            return u[1:], u[0] * _HEADROOM * peaks[cell] < _polynomial(values[cell], u[1:]), state[2] + 1

        local = jax.lax.while_loop(
            lambda s: ~s[1] & (s[2] < _MOST_ATTEMPTS), attempt, (jnp.zeros(dim), False, 0)
        )[0]
        return boxes[cell, 0] + (boxes[cell, 1] - boxes[cell, 0]) * local

    first, second = jax.random.split(key)
    cells = jax.random.choice(first, len(chances), (size,), p=chances / chances.sum())
    return map_batched(one, (cells, jax.random.split(second, size)), 8 * values.shape[1])


def _current(grid: Grid, order: int, masses: Array, sampled: Sampled) -> Array:
    xp, cell = module_of(masses), element(order, grid.dim)
    carried, held = (
        sampled.drifts * masses[..., None],
        sampled.spreads * (masses / cell.weights)[..., None, None],
    )
    slopes = sum(cell.slopes[j] @ held[..., j] / grid.widths[:, j, None, None] for j in range(grid.dim))
    current = carried - slopes * cell.weights[:, None]
    return xp.moveaxis(current, 2, 0) * (xp.abs(current).sum() > _STILL * xp.abs(carried).sum())


def make_patchwork(
    grid: Grid, order: int, masses: Float[Array, " all"], sampled: Sampled, forced: bool
) -> Patchwork:
    """In NumPy or JAX."""
    xp, masses = module_of(grid, masses), masses.reshape(len(grid.cells), -1)
    if not forced:
        current = _current(grid, order, masses, sampled) if grid.dim == 2 else None
        return Patchwork(grid.edges, grid.cells, grid.count, masses, None, current)
    # Each phase is normalised alone, since it is the density of those that have survived until then.
    slabs, weights = 1.0 * (grid.cells[:, :1] == np.arange(grid.edges.shape[1])), unit_rule(order, 1)[1]
    masses = masses.reshape(len(masses), order, -1)
    masses = masses / (slabs @ (slabs.T @ masses.sum(2)))[..., None]
    first = (grid.cells[:, 0] == 0) & (np.arange(len(masses)) < grid.count)
    at_start = xp.where(first[:, None], lagrange(order, np.zeros(())) @ masses, 0.0)
    over_period = Cloud(grid.boxes[..., 1:], grid.widths[:, :1] * (weights @ masses))
    return Patchwork(grid.edges[1:], grid.cells[:, 1:], first.sum(), at_start, over_period)
