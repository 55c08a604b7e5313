"""ρ as the nodes have it: second half kicks from the masses on a lattice. Everything is in unit coordinates."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from scipy import ndimage

from ..._numerics.batches import in_batches, map_batched, on_ladder
from ..._numerics.compiling import kernel
from ..._numerics.grids import module_of, product_grid, whole_cells, with_empty
from ...gaussians.mixture import Mixture
from ...systems.region import Region
from ..cloud import Cloud
from .holes import without_holes
from .kick import Kick
from .lattice import Lattice, along, on_finest, points_of
from .splines import filtered, make_filters, spline_windows
from .windows import read, second_windows

_POINTS_PER_CALL = 2**12
# Lattice points with less than this share of a well's largest mass are left out of its Gaussians: up to the
# plane, and above.
_FAINT = 1e-11, 1e-6
# Single values of ρ need a smoother spline than its sums do.
_READING_ORDER = 6
# On a line each panel of a cloud is divided this often, so that a steep tail keeps its relative precision.
_PARTS = 4
# Integrals over the whole box take panels of so many steps of the lattice, and at least the second number of them.
_LATTICE_STEPS, _OUTER_PANELS = 7, 16


class Field(NamedTuple):
    lattice: Lattice
    kick: Kick
    masses: Float[Array, "wells length"]
    """Each well's part has mass 1 in the domain."""
    shares: Float[Array, " wells"]

    def part(self, well: Any) -> "Field":
        return self._replace(masses=self.masses[well][None], shares=np.ones(1))

    @property
    def resolution(self) -> Float[Array, " d"]:
        """The width of the narrowest feature that carries much of ρ."""
        return self.kick.sigma * self.kick.typical

    @property
    def roughness(self) -> float:
        """The distance d below which ρ is not worth fitting."""
        return self.kick.roughness

    def _at(self, finest: Array, points: Array, count: Array | None) -> Array:
        if self.kick.windowing.spline:
            return read(
                self.lattice,
                spline_windows(self.lattice, self.kick, points, _READING_ORDER, True),
                finest,
                count,
            )
        return read(self.lattice, second_windows(self.lattice, self.kick, points), finest, count)

    def at(self, points: Float[Array, "n d"], count: Array | None = None) -> Float[Array, " n"]:
        """Pure. With a `count`, only so many points are evaluated, and there are no reverse derivatives."""
        return self._at(_readable(self.lattice, self.kick, self.shares @ self.masses), points, count)

    def _finest(self) -> Any:
        masses = self.shares @ self.masses
        return (
            _on_finest(self.lattice, self.kick, masses)
            if self.kick.graded or self.kick.windowing.spline
            else masses
        )

    def values(self, points: np.ndarray) -> np.ndarray:
        """At any number of points, on the host."""
        field, finest = jax.device_put((self._replace(masses=None, shares=None), self._finest()))
        return in_batches(
            lambda part: _values(field, finest, part, _POINTS_PER_CALL), _POINTS_PER_CALL, points
        )

    def raster(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Rising coordinates along each axis, and a slightly sharper ρ on their grid, up to a factor."""
        shape = self.lattice.shape.tolist()
        values, axes = np.asarray(self._finest())[: math.prod(shape)].reshape(shape), []
        for axis, grading in enumerate(self.kick.gradings):
            index = np.arange(shape[axis] if grading is None else grading.lengths.sum())
            if grading is not None:
                # Each place is shown by the finest run that holds it.
                places, steps = grading.point(index)
                shown = 0.5 ** grading.grades[grading.run_at(places, 0)] == steps
                index = index[shown][np.argsort(places[shown])]
                values = np.moveaxis(np.moveaxis(values, axis, -1)[..., index] / steps[index], -1, axis)
            axes.append(along(self.lattice, self.kick, axis, index)[0])
        return axes, values

    def gaussians(self, count: int | None = None) -> tuple[Mixture, Any]:
        """The `count` heaviest of the lattice's own, which is pure, or all that matter; and the d that this costs."""
        xp, masses = module_of(self), self.shares @ self.masses
        weights = xp.maximum(masses, 0) * (np.arange(len(masses)) < self.lattice.shape.prod())
        scores = (self.masses / self.masses.max(1, keepdims=True)).max(0) * (weights > 0)
        kept = (
            np.flatnonzero(scores > _FAINT[len(self.kick.second) > 2])
            if count is None
            else xp.argsort(-scores)[:count]
        )
        centers, variances = points_of(self.lattice, self.kick, kept)
        negative = xp.minimum(masses, 0)
        scale = 1 + negative.sum() / weights.sum()
        lost = (negative @ negative) / (weights @ weights) + (1 - weights[kept].sum() / weights.sum()) ** 2
        factors = variances[..., None] ** 0.5 * np.eye(centers.shape[1])
        return Mixture(weights[kept] * scale, centers, factors), lost


def _readable(lattice: Lattice, kick: Kick, masses: Array) -> Array:
    """What the windows of a point need on the lattice."""
    if kick.windowing.spline:
        return filtered(make_filters(lattice, kick, kick.second, _READING_ORDER, False), masses)
    return on_finest(kick, masses)


_on_finest = kernel(_readable)


@kernel
def _values(field: Field, finest: Array, points: Array, count: int) -> Array:
    return field._at(finest, points, count)


@kernel
def _positive(field: Field, points: Array) -> Array:
    return jnp.maximum(field.at(points), 0)


@kernel
def _cloud(field: Field, panels: Array, region: Region) -> Cloud:
    panels, fits = without_holes(panels, region) if region.has_holes else (panels, True)
    if region.dim == 1:
        shares = (np.arange(_PARTS)[:, None] + np.arange(2)) / _PARTS
        panels = (panels[:, :1] + jnp.diff(panels, axis=1) * shares).reshape(-1, 2, 1)
    points, volumes = whole_cells(panels)
    masses = volumes * field.at(points.reshape(-1, region.dim)).reshape(volumes.shape)
    # Padding gets a real box, in which any observable is defined.
    real = volumes[:, :1, None] > 0
    return Cloud(
        jnp.where(real, panels, panels[jnp.argmax(real)]), masses / jnp.where(fits, masses.sum(), jnp.nan)
    )


@kernel(static_argnames="shown")
def _marginal(field: Field, points: Array, region: Region, shown: tuple[int, ...]) -> Array:
    extent, (edges, live) = field.kick.windowing.extent, region.cells()
    grid = (field.shares @ field.masses)[: math.prod(extent)].reshape(extent)
    hidden = [axis for axis in range(len(extent)) if axis not in shown]
    lines = [along(field.lattice, field.kick, axis, jnp.arange(size)) for axis, size in enumerate(extent)]
    grid, live = (x.transpose(*shown, *hidden) for x in (grid, live))
    for axis in hidden:
        chances = jnp.diff(ndtr((edges[:, axis, None] - lines[axis][0]) / lines[axis][1] ** 0.5), axis=0)
        grid = jnp.tensordot(grid, chances, (len(shown), 1))
    # For each cell of the grid that ends on the holes, the masses along the axes that are shown.
    tables = jnp.tensordot(1.0 * live, grid, 2 * [list(range(len(shown), len(extent)))])

    def in_cell(cell: Array) -> Array:
        def at(y: Array) -> Array:
            table = tables[tuple(cell)]
            for place, index, axis in zip(y, cell, shown, strict=True):
                within = jnp.searchsorted(edges[1:-1, axis], place) == index
                table = within * norm.pdf(place, lines[axis][0], lines[axis][1] ** 0.5) @ table
            return table

        return map_batched(at, points, max(extent))

    cells = product_grid([np.arange(len(edges) - 1)] * len(shown))
    return jnp.maximum(jax.lax.map(in_cell, cells).sum(0), 0)


class Density(NamedTuple):
    field: Field
    panels: Float[Array, "n 2 d"]
    """Boxes that resolve ρ, and outside which it is nil."""

    def at(self, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        """Pure, and never negative."""
        blocks = -(-len(points) // _POINTS_PER_CALL) or 1
        padded = jnp.pad(points, ((0, blocks * _POINTS_PER_CALL - len(points)), (0, 0)))
        return _positive(self.field, padded)[: len(points)]

    def marginal(
        self, points: Float[Array, "n k"], shown: tuple[int, ...], region: Region
    ) -> Float[Array, " n"]:
        """In three dimensions, where the lattice has too many Gaussians to take one by one. Pure."""
        return _marginal(self.field, points, region, shown=shown)

    def cloud(self, region: Region) -> Cloud:
        """Weighted points in the unit `region`. Pure.

        They do not move with the map, so that even an observable with a jump has the right derivative.
        """
        room = 3 * len(self.panels) + 64 if region.has_holes else len(self.panels)
        return _cloud(self.field, with_empty(self.panels, on_ladder(room, 64, 2)), region)

    def quadrature(self, region: Region) -> tuple[Array, Array]:
        return self.cloud(region).quadrature

    def gaussians(self) -> Mixture:
        return self.field.gaussians()[0]

    def everywhere(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """Points and volumes that integrate over the whole unit box, finely where ρ has its features."""
        lines = []
        for axis, places in enumerate(self.field.raster()[0]):
            wanted = [
                places[::_LATTICE_STEPS],
                np.linspace(0, 1, _OUTER_PANELS + 1),
                region.cells()[0][:, axis],
            ]
            edges = np.unique(np.concatenate(wanted).clip(0, 1))
            lines.append(
                [part.ravel() for part in whole_cells(np.stack([edges[:-1], edges[1:]], 1)[..., None])]
            )
        points, volumes = (product_grid(list(parts)) for parts in zip(*lines, strict=True))
        return points, volumes.prod(1)

    def support(self, well: int, faint: float) -> tuple[list[np.ndarray], np.ndarray]:
        """Rising coordinates, and on their grid whether a well's part passes this share of its typical value."""
        axes, values = self.field.part(well).raster()
        values = np.abs(values)
        masses = values * math.prod(np.ix_(*map(np.gradient, axes)))
        # The second half kick carries each mass some steps further.
        present = ndimage.maximum_filter(values, 5) > faint * (masses * values).sum() / masses.sum()
        lower, upper = self.panels[:, 0].min(0), self.panels[:, 1].max(0)
        return [np.clip(*parts) for parts in zip(axes, lower, upper, strict=True)], present
