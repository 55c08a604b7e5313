"""A map's `Grid`, with the sizes that its compiled code depends on."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from ...systems.region import Walls
from ..cells import Grid
from .cores import Wells

SMALL = 600_000
"""An operator of up to so many numbers, as on most lines, takes longer to compile than to use."""

LARGE = 1_500_000
"""From so many, an eigensolver's steps take longer than compiling them well does."""

LEAST_REACH = 6.0
"""A kick is followed to at least so many σ. Round a circle, no more is needed than that beyond the nearest copy."""

# Comparing with all the edges compiles faster than a search, but holds every comparison in memory.
_FEW_EDGES = 600


def orders(dim: int) -> tuple[int, int]:
    """The nodes along each axis of a cell: for a result, and for the check that gives its error."""
    return (8, 6) if dim < 3 else (6, 5)


class Layout(NamedTuple):
    """What compiled code depends on, beside the shapes of a grid's arrays."""

    strips: tuple[int, ...]
    """The room for cells along each axis."""
    split: bool
    """Whether constant noise is applied after the map, in a step of its own."""
    window: tuple[int, ...]
    """The target cells of one block, along each axis."""
    blocks: int
    """The room for the blocks of each shift."""
    cut: int
    """The room for cells that a kink, a jump or the side of a hole crosses."""
    aligned: bool
    """Whether all of those lie on the edges of cells, so that none need be cut unless they move."""
    thin: tuple[bool, ...]
    """The axes along which the noise is far narrower than a cell."""
    shifts: int
    """The quadrature points along each direction in which the noise is correlated."""
    turns: int
    """How often a kick can pass round a circle, or between two walls."""
    unseen: bool
    """Whether the map has jumps that only its values show."""

    @property
    def dense(self) -> bool:
        """Whether one window holds all the cells."""
        return self.window == self.strips


class MapGrid(Grid):
    _reach: Float[Array, ""]
    """A kick is followed to this many σ."""
    _floor: Float[Array, ""]
    """A γ is not resolved below this, nor the share of a well below its square root."""
    _most_steps: Int[Array, ""]
    _tol: Float[Array, ""]
    _strays: Int[Array, ""]
    """How many test walkers may stay away from the active cells."""
    _wells: Wells | None
    _layout: Layout = eqx.field(static=True)
    _whole: bool = eqx.field(static=True)


class GridPlan(eqx.Module):
    """What a stationary state keeps of the grid on which it was found."""

    grid: MapGrid
    distance: Float[Array, ""]
    """The d between the two orders."""
    resolution: Float[Array, " d"]
    """The width of the narrowest features that carry much of ρ."""
    shares: Float[Array, " wells"]
    densities: Float[Array, "wells cells nodes"] | None
    """The masses of each well by itself, if there are several."""
    walls: Walls = eqx.field(static=True)

    @property
    def smooth(self) -> bool:
        """Whether the cells resolve the noise along every axis. If not, ρ may ripple or jump."""
        return not any(self.grid._layout.thin)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return int(self.grid._count) * orders(self.grid.dim)[0] ** self.grid.dim


def neglected(grid: MapGrid) -> Array:
    """The chance of a kick that is too long to be followed."""
    return 2 * grid.dim * ndtr(-grid._reach)


def table_shape(grid: MapGrid) -> tuple[int, ...]:
    """The shape of a table with an entry for every place of a cell, active or not, and a spare one along each axis."""
    return tuple(strips + 1 for strips in grid._layout.strips)


def cell_numbers(grid: MapGrid) -> Int[Array, "..."]:
    """A table of the number of the cell at each place. Where none is active it holds the length of the list."""
    size = len(grid._cells)
    table = jnp.full(table_shape(grid), size, jnp.int32)
    return table.at[tuple(grid._cells.T)].min(jnp.arange(size, dtype=jnp.int32))


def strip_at(edges: Float[Array, " edges"], u: Array) -> Array:
    """The index along one axis of the cell that holds each coordinate, or else of the nearest cell."""
    passed = jnp.searchsorted(
        edges, u, side="right", method="compare_all" if len(edges) <= _FEW_EDGES else "scan"
    )
    return jnp.clip(passed - 1, 0, (edges < 1).sum() - 1)
