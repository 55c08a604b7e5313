"""The cells on which a density is a polynomial, in coordinates in which the domain is [0, 1]^d."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._checks import is_traced
from .._display import Tabulated
from .._numerics.compiling import tracing
from .._numerics.threads import side_by_side
from ..systems.problem import Problem
from ..systems.structure import thread_safe


class Grid(Tabulated, eqx.Module):
    """Cells that resolve a map or a flow and its noise, from `make_grid`. It is a pytree.

    Its arrays are padded to a few sizes, so a grid for a similar problem usually needs no new compilation.
    """

    _edges: Float[Array, "d edges"]
    """Rising from 0 to 1, and padded with 1."""
    _cells: Int[Array, "n d"]
    """The places of the active cells, in rising order, and padded with copies of the first."""
    _count: Int[Array, ""]
    _tol: Float[Array, ""]

    @property
    def dim(self) -> int:
        """The dimension d of the state."""
        return self._cells.shape[-1]

    def __repr__(self) -> str:
        return Tabulated.__repr__(self)

    def _title(self) -> str:
        return "Grid"

    def _rows(self) -> list[tuple[str, str]]:
        if is_traced(self):
            return [("dimensions", str(self.dim))]
        return [
            ("cells", " × ".join(map(str, strips_of(jax.device_get(self))))),
            ("in use", str(self._count)),
            ("tol", f"{self._tol:g}"),
        ]


def boxes_of(edges: Float[Array, "d edges"], cells: Int[Array, "n d"]) -> Float[Array, "n 2 d"]:
    return edges[np.arange(len(edges)), cells[:, None] + np.arange(2)[:, None]]


def strips_of(grid: Grid) -> Int[Array, " d"]:
    """The number of cells along each axis."""
    return (grid._edges < 1).sum(1)


def cell_boxes(grid: Grid) -> Float[Array, "n 2 d"]:
    return boxes_of(grid._edges, grid._cells)


def in_use(grid: Grid) -> Array:
    """Whether each of the cells is more than padding."""
    return np.arange(len(grid._cells)) < grid._count


def check_room(fits: Any) -> None:
    """For a result that has no flag of its own."""
    if not is_traced(fits) and not fits:
        raise ValueError(
            "grid has no room for this system and noise. Call make_grid again, with them among its lists."
        )


def at_both_orders(function: Callable[[bool], Any], problem: Problem) -> list[Any]:
    """`function(check)` for a result and then for its check; on two threads, where those can evaluate the problem."""
    if tracing() or not thread_safe(*problem):
        return [function(False), function(True)]
    return side_by_side(lambda check: jax.block_until_ready(function(check)), [False, True])
