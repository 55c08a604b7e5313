"""The cells on which a density is a polynomial, in coordinates in which the domain is [0, 1]^d."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from ..._checks import is_traced
from ..._display import Tabulated
from ...systems.problem import Problem
from ...systems.region import Walls
from ..flows.grid import boxes_of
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


class Grid(Tabulated, eqx.Module):
    """Cells that resolve a map and its noise, from `make_grid`. It is a pytree.

    Its arrays are padded to a few sizes, so a grid for a similar problem usually needs no new compilation.
    """

    _edges: Float[Array, "d edges"]
    """Rising from 0 to 1, and padded with 1."""
    _cells: Int[Array, "n d"]
    """The places of the active cells, in rising order, and padded with copies of the first."""
    _count: Int[Array, ""]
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

    @property
    def dim(self) -> int:
        """The dimension d of the state."""
        return self._cells.shape[-1]

    def __repr__(self) -> str:
        return Tabulated.__repr__(self)

    def _rows(self) -> list[tuple[str, str]]:
        if is_traced(self):
            return [("dimensions", str(self.dim))]
        return [
            ("cells", " × ".join(map(str, strips_of(jax.device_get(self))))),
            ("in use", str(self._count)),
            ("tol", f"{self._tol:g}"),
        ]


class GridPlan(eqx.Module):
    """What a stationary state keeps of the grid on which it was found."""

    grid: Grid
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


def strips_of(grid: Grid) -> Int[Array, " d"]:
    """The number of cells along each axis."""
    return (grid._edges < 1).sum(1)


def neglected(grid: Grid) -> Array:
    """The chance of a kick that is too long to be followed."""
    return 2 * grid.dim * ndtr(-grid._reach)


def cell_boxes(grid: Grid) -> Float[Array, "n 2 d"]:
    return boxes_of(grid._edges, grid._cells)


def in_use(grid: Grid) -> Array:
    """Whether each of the cells is more than padding."""
    return np.arange(len(grid._cells)) < grid._count


def table_shape(grid: Grid) -> tuple[int, ...]:
    """The shape of a table with an entry for every place of a cell, active or not, and a spare one along each axis."""
    return tuple(strips + 1 for strips in grid._layout.strips)


def cell_numbers(grid: Grid) -> Int[Array, "..."]:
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


def check_served(problem: Problem) -> None:
    """Refuses what no grid can do."""
    if problem.continuous:
        raise ValueError(
            "system is a Flow, and a Grid serves only maps. Use solve, and refit for derivatives."
        )
    if problem.dim > 3:
        raise ValueError(f"system has {problem.dim} dimensions, and a Grid serves up to three. Use solve.")


def check_grid(grid: Any, problem: Problem, whole: bool = True) -> Grid:
    """If it must be `whole`, a grid that keeps only the cells of ρ is refused."""
    check_served(problem)
    if not isinstance(grid, Grid):
        raise ValueError(f"grid must be a result of make_grid, not {type(grid).__name__}.")
    if grid.dim != problem.dim:
        raise ValueError(
            f"grid has {grid.dim} dimensions and system has {problem.dim}. Call make_grid for this system."
        )
    if whole and not grid._whole:
        raise ValueError(
            "grid covers only the mass of ρ, and this needs all the domain. Make it with whole=True."
        )
    return grid


def check_room(fits: Array) -> None:
    """For a result that has no flag of its own."""
    if not is_traced(fits) and not fits:
        raise ValueError(
            "grid has no room for this map and noise. Call make_grid again, with them among its lists."
        )
