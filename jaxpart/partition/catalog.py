"""The neighbourhoods of a map's periodic points, computed once and shared between noise levels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import linalg as la
from .._numerics.batches import in_batches
from .._numerics.compiling import kernel
from ..orbits.covariance import split_batch
from ..orbits.newton import BATCH, batch_for, pad
from ..orbits.search import Search, jacobians_along
from ..systems.map import Map
from ..systems.noise import Noise
from ..systems.system import unit_box

# A period gets at most this many times the least number of guesses. If it has more orbits than those can find,
# a sample serves, since by then most of its points fall into neighbourhoods that are already kept.
_BUDGET = 4
_HITS = 3
# Below this ratio of variances a neighbourhood is flat to rounding.
_FLAT = 1e-13


class Cells(NamedTuple):
    """Parallelograms in scaled coordinates; the columns of `axes` are the 1σ half-axes."""

    centers: np.ndarray
    axes: np.ndarray
    inverse_axes: np.ndarray
    log_volumes: np.ndarray
    expanding_dims: np.ndarray
    periods: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Cells":
        return Cells(*(field[index] for field in self))

    def join(self, other: "Cells") -> "Cells":
        return Cells(*map(np.concatenate, zip(self, other, strict=True)))


class Level(NamedTuple):
    """What one period offers to the partition."""

    cells: Cells
    marginal: int
    """Orbits left out for a multiplier on the unit circle."""
    flat: int
    """Points left out because the noise does not reach every direction there."""


@kernel
def _along(system: Map, noise: Noise, cycles: Array) -> tuple[Array, Array]:
    """M and Δ at each point. The Lyapunov solves take these arrays, and so are compiled once for all maps."""
    middle, half = unit_box(system)

    def scaled_noise(u: Array) -> Array:
        return noise(middle + half * u) / jnp.outer(half, half)

    return jacobians_along(system, cycles), jax.vmap(jax.vmap(scaled_noise, -1, -1))(cycles)


@kernel(brief=True)
def _axes(expanding: Array, contracting: Array, expanding_dims: Array) -> tuple[Array, Array, Array]:
    """The principal axes of the expanding part, then those of the contracting part."""
    dim = expanding.shape[-1]

    # One call for both parts; see `linalg` on batched LAPACK calls side by side.
    variances, directions = jnp.linalg.eigh(jnp.stack([expanding, contracting]))
    principal = directions * jnp.sqrt(jnp.maximum(variances, 0))[..., None, :]
    is_expanding = jnp.arange(dim) < expanding_dims[:, None, None]
    axes = jnp.where(is_expanding, principal[0, ..., ::-1], principal[1])
    batch_last = jnp.moveaxis(axes, 0, -1)
    reduced = la.triangularize(jnp.concatenate([batch_last, la.identity_like(batch_last)], 1), dim)
    inverse = la.solve_upper(reduced[:, :dim], reduced[:, dim:])
    return axes, jnp.moveaxis(inverse, -1, 0), jnp.abs(la.diagonal(reduced)).T


def _level(system: Map, noise: Noise, cycles: np.ndarray) -> Level:
    size, period, dim = cycles.shape
    parts, dims, regular = np.zeros((2, size, period, dim, dim)), np.zeros(size, int), np.zeros(size, bool)
    per_call = batch_for(system) // 4
    for start in range(0, size, per_call):
        batch = slice(start, start + per_call)
        used = len(cycles[batch])
        split = split_batch(*_along(system, noise, pad(cycles[batch], per_call)), period)
        expanding, contracting, expanding_dim, marginal = (np.asarray(part)[..., :used] for part in split)
        parts[:, batch] = np.moveaxis(np.stack([expanding, contracting])[:, :period], -1, 1)
        dims[batch], regular[batch] = expanding_dim, ~marginal
    dims = np.repeat(dims[regular], period)
    axes, inverse, pivots = in_batches(_axes, BATCH, *parts[:, regular].reshape(2, -1, dim, dim), dims)
    solid = pivots.min(1) ** 2 > _FLAT * pivots.max(1) ** 2
    log_volumes = np.log(np.where(solid[:, None], pivots, 1)).sum(1)
    cells = Cells(
        cycles[regular].reshape(-1, dim), axes, inverse, log_volumes, dims, np.full(len(dims), period)
    )
    # The finest first. Rounding keeps equal volumes in an order that does not depend on the units.
    order = np.argsort(log_volumes.round(7), kind="stable")
    return Level(cells.take(order[solid[order]]), int((~regular).sum()), int((~solid).sum()))


class Catalog:
    """The neighbourhoods of a search's orbits, found when first asked for. The orbits do not depend on the
    noise, and neither do the neighbourhoods' shapes as long as the noise only changes by a factor."""

    def __init__(self, search: Search):
        self.system, self.search = search.system, search
        self.complete: dict[int, bool] = {}
        self._levels: dict[tuple[object, int], Level] = {}

    def level(self, noise: Noise, period: int) -> Level:
        while (following := len(self.complete) + 1) <= period:
            # In many dimensions or through an ODE solver each guess is dear, and a sample of the orbits serves.
            least = (
                BATCH // 2 if self.system._expense.solver else 2 * BATCH if self.system.dim <= 8 else BATCH
            )
            self.complete[following] = self.search.run(following, least, _HITS, _BUDGET * least).complete
        shape: object = noise.function
        size = 1.0
        if noise.matrix is not None:
            size = float(np.max(noise.matrix))
            noise = Noise(np.asarray(noise.matrix) / size, None)
            shape = np.asarray(noise.matrix).round(14).tobytes()
        if (shape, period) not in self._levels:
            self._levels[shape, period] = _level(self.system, noise, self.search.known[period])
        level = self._levels[shape, period]
        cells, width = level.cells, np.sqrt(size)
        return level._replace(
            cells=cells._replace(axes=cells.axes * width, inverse_axes=cells.inverse_axes / width)
        )
