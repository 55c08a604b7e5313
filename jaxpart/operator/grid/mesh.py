"""A grid while the host is still changing it: its edges and active cells with no padding. It is in NumPy."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from .cores import Wells
from .grid import orders

# No cell is divided below this width.
_NARROWEST = 1e-7
# Two fixed edges that are closer than this are one.
_SAME = 5e-7

LEAST_FLUX = 1e-290
"""The products of smaller ones would underflow."""

WHOLE_REACH = 37.0
"""A kick of more σ than this is rarer than that."""


class Delay(NamedTuple):
    """An axis with no noise that copies another, as in a delay embedding.

    Its edges are the images of the other's. Then each cell lands whole in one strip, and ρ stays smooth.
    """

    axis: int
    copied: int
    offset: float
    slope: float

    def image(self, u: np.ndarray) -> np.ndarray:
        return self.offset + self.slope * u

    def preimage(self, u: np.ndarray) -> np.ndarray:
        return (u - self.offset) / self.slope


class Mesh(NamedTuple):
    edges: list[Float[np.ndarray, " edges"]]
    fixed: list[Float[np.ndarray, " fixed"]]
    """The edges that stay where they are: the faces, the sides of holes, and breaks that run along an axis."""
    delays: list[Delay]
    """Each comes after any that it copies."""
    active: Bool[np.ndarray, "..."]
    needs: Float[np.ndarray, "d bins"]
    """In even intervals along each axis, how many widths of the narrowest feature lie in a unit of length."""
    faint: float
    """A flux below this is neglected."""
    shifts: int
    unseen: bool
    wells: Wells | None = None
    tails: bool = False
    """Whether the far tails of ρ matter, as they do to a rare escape or hop."""
    slack: int = 1
    """The room for blocks and pieces is this many times the usual."""
    dense: bool = False
    """Whether every cell should reach every other, so long as they are few."""
    positive: bool = False
    """Whether the split form is barred, since its weights have both signs."""
    floors: tuple[float, float] | None = None
    """No flux is resolved below these: where all the weights are positive, and where some are not.

    With none, a flux is resolved as far as the kicks are followed, however far that becomes.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def entries(self) -> int:
        """The nodes, times those of one cell."""
        dim = len(self.edges)
        return int(self.active.sum()) * orders(dim)[0] ** (2 * dim)

    @property
    def boxes(self) -> Float[np.ndarray, "n 2 d"]:
        """Of the active cells."""
        places = np.argwhere(self.active)[:, None] + np.arange(2)[:, None]
        return np.stack([edges[places[..., axis]] for axis, edges in enumerate(self.edges)], -1)

    @property
    def spans(self) -> Float[np.ndarray, "n d"]:
        """How many widths of the narrowest feature each active cell spans."""
        bins = self.needs.shape[1]
        running = np.pad(self.needs.cumsum(1) / bins, ((0, 0), (1, 0)))
        corners = [
            np.interp(self.boxes[..., axis], np.linspace(0, 1, bins + 1), row)
            for axis, row in enumerate(running)
        ]
        return np.diff(corners)[..., 0].T

    def holding(self, points: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, "..."]:
        """The table of the cells in which some of the points lie."""
        table = np.zeros(self.shape, bool)
        table[
            tuple(np.searchsorted(edges[1:-1], u) for edges, u in zip(self.edges, points.T, strict=True))
        ] = True
        return table


def joined(edges: np.ndarray, others: np.ndarray) -> np.ndarray:
    """With those of the `others` that lie in the domain, and on no edge yet."""
    others = np.sort(others[(others > 0) & (others < 1)])
    repeated = np.diff(others, prepend=-1) < _SAME
    known = (np.abs(others[:, None] - edges) < _SAME).any(1)
    return np.union1d(edges, others[~repeated & ~known])


def _divided(edges: np.ndarray, parts: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """New edges, with so many `parts` in each old interval, which need not be whole numbers."""
    parts = np.minimum(parts, np.diff(edges) / _NARROWEST)
    running = np.append(0, np.cumsum(parts))
    stops = np.interp(fixed, edges, running)
    inner = [
        np.linspace(a, b, math.ceil(b - a - 1e-6) + 1)[1:-1]
        for a, b in zip(stops[:-1], stops[1:], strict=True)
    ]
    return np.union1d(fixed, np.interp(np.concatenate(inner), running, edges))


def divided(mesh: Mesh, parts: list[np.ndarray]) -> list[np.ndarray]:
    """New edges, from the number of `parts` for each strip along each axis."""
    parts = list(parts)
    for delay in reversed(mesh.delays):
        running = np.append(0, np.cumsum(parts[delay.axis]))
        asked = np.interp(delay.image(mesh.edges[delay.copied]), mesh.edges[delay.axis], running)
        parts[delay.copied] = np.maximum(parts[delay.copied], np.abs(np.diff(asked)))
    edges = list(map(_divided, mesh.edges, parts, mesh.fixed))
    for delay in mesh.delays:
        edges[delay.axis] = joined(mesh.fixed[delay.axis], delay.image(edges[delay.copied]))
    return edges


def with_edges(mesh: Mesh, edges: list[np.ndarray]) -> Mesh:
    """A new cell is active if it meets an old one that was."""
    active = mesh.active
    for axis, (old, new) in enumerate(zip(mesh.edges, edges, strict=True)):
        meets = (old[:-1, None] < new[1:]) & (old[1:, None] > new[:-1])
        active = np.moveaxis(np.tensordot(1.0 * active, meets, (axis, 0)), -1, axis) > 0
    return mesh._replace(edges=edges, active=active)


def widened(table: np.ndarray, cells: int, periodic: tuple[bool, ...]) -> np.ndarray:
    return ndimage.maximum_filter(
        table, 2 * cells + 1, mode=["wrap" if each else "nearest" for each in periodic]
    )
