"""A flow's cells: those of an uneven tensor grid that matter, in unit coordinates.

A forced flow has a further first axis, a circle, along which its phase runs from 1 down to 0.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import ndimage

from ..._numerics.grids import module_of
from ...systems.problem import Problem
from ...systems.region import Region, Walls
from ..cells import boxes_of

WALL, LOST, EXIT = -1, -2, -3
"""What lies beyond a face, if no cell does: a wall, a cell that was left out, or exit k at `EXIT - k`."""

NARROWEST = 1e-13
"""No cell is narrower."""


def space_of(problem: Problem, walls: Walls = ()) -> Region:
    """With these `walls`, if there are any, in place of the flow's own."""
    region = dataclasses.replace(problem.region, walls=walls or problem.system._walls)
    if problem.system._period is None:
        return region
    xp, walls = module_of(region), region.walls and ((False, False), *region.walls)
    phases = np.broadcast_to(np.arange(2.0)[:, None], (len(region.holes), 2, 1))
    corners = np.zeros(region.dim + 1), np.ones(region.dim + 1)
    return Region(*corners, xp.concatenate([phases, region.holes], 2), (True, *region.periodic), walls)


def exit_count(problem: Problem) -> int:
    """The faces of the domain, and the holes."""
    return 2 * problem.dim + len(problem.system.holes)


def breaks_of(space: Region) -> Float[np.ndarray, "breaks d"]:
    """Where cells must end along each axis, unsorted."""
    ends = space.clamp(space.holes.reshape(-1, space.dim))
    return module_of(ends).concatenate([space.lower[None], space.upper[None], ends])


class FlowMesh(NamedTuple):
    edges: Float[np.ndarray, "d edges"]
    """Padded with 1."""
    cells: Int[np.ndarray, "n d"]
    """The interval of each along each axis, in lexical order."""
    links: Int[np.ndarray, "n 2d"]
    """The cell beyond each face."""
    count: Any
    """The cells that are not padding."""

    @property
    def dim(self) -> int:
        return self.cells.shape[1]

    @property
    def boxes(self) -> Float[np.ndarray, "n 2 d"]:
        return boxes_of(self.edges, self.cells)

    @property
    def widths(self) -> Float[np.ndarray, "n d"]:
        boxes = self.boxes
        return boxes[:, 1] - boxes[:, 0]

    @property
    def lines(self) -> list[np.ndarray]:
        """The edges without their padding."""
        return [np.unique(edges) for edges in self.edges]

    def trimmed(self) -> "FlowMesh":
        return FlowMesh(self.edges, self.cells[: self.count], self.links[: self.count], int(self.count))


def make_mesh(
    space: Region, lines: list[np.ndarray], wanted: Bool[np.ndarray, "..."] | None = None
) -> FlowMesh:
    """The `wanted` cells that lie in no hole; by default all."""
    shape, longest = [len(line) - 1 for line in lines], max(map(len, lines))
    middles = [(line[1:] + line[:-1]) / 2 for line in lines]

    def exit_at(cells: np.ndarray) -> np.ndarray:
        """The first hole that holds each, or `LOST`."""
        holes = space.in_each_hole(
            np.stack([middle[i] for middle, i in zip(middles, cells.T, strict=True)], 1)
        )
        first = np.argmax(np.pad(holes, ((0, 0), (0, 1))), 1)
        return np.where(holes.any(1), EXIT - 2 * space.dim - first, LOST)

    cells = np.argwhere(np.ones(shape, bool) if wanted is None else wanted)
    cells = cells[exit_at(cells) == LOST]
    numbers, links = np.full(shape, -1), []
    numbers[tuple(cells.T)] = np.arange(len(cells))
    for axis, side in np.ndindex(space.dim, 2):
        beyond = cells + (2 * side - 1) * (np.arange(space.dim) == axis)
        outside, beyond = (beyond % shape != beyond).any(1) & (not space.periodic[axis]), beyond % shape
        other = numbers[tuple(beyond.T)]
        face = WALL if space.reflecting[side, axis] else EXIT - 2 * axis - side
        links.append(np.where(outside, face, np.where(other >= 0, other, exit_at(beyond))))
    edges = np.stack([np.pad(line, (0, longest - len(line)), "edge") for line in lines])
    return FlowMesh(edges, cells, np.stack(links, 1), len(cells))


def even_lines(space: Region, counts: int | list[int]) -> list[np.ndarray]:
    """About so many intervals along each axis, which end on every hole."""
    lines = []
    for breaks, count in zip(np.sort(breaks_of(space), 0).T, np.broadcast_to(counts, space.dim), strict=True):
        breaks = np.append(breaks[:-1][np.diff(breaks) > 100 * NARROWEST], 1.0)
        parts = zip(breaks[:-1], breaks[1:], strict=True)
        lines.append(
            np.unique(np.concatenate([np.linspace(a, b, math.ceil((b - a) * count) + 1) for a, b in parts]))
        )
    return lines


def graded(line: np.ndarray, faces: Bool[np.ndarray, " 2"], last: float, ratio: float) -> np.ndarray:
    """With intervals that shrink by a `ratio` towards those `faces`, down to the `last` width."""
    depths = last * ratio ** np.arange(64)
    lower = depths[(depths < line[1] / 2) & faces[0]]
    upper = 1 - depths[(depths < (1 - line[-2]) / 2) & faces[1]]
    return np.unique(np.concatenate([line, lower, upper]))


def _divided(edges: np.ndarray, parts: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Each run of intervals that want more than one part is divided afresh, so that no part is wasted."""
    split = (parts > 1) & (np.diff(edges) > 4 * NARROWEST)
    fixed = np.abs(edges[:, None] - breaks).min(1) < NARROWEST / 2
    fixed[1:-1] |= ~(split[1:] & split[:-1])
    stops = np.flatnonzero(fixed)
    totals = np.append(0, np.cumsum(np.where(split, parts, 1.0)))
    inner = [
        np.linspace(totals[a], totals[b], max(math.ceil(totals[b] - totals[a]), b - a + 1) + 1)[1:-1]
        for a, b in zip(stops[:-1], stops[1:], strict=True)
        if split[a]
    ]
    return np.unique(np.concatenate([edges[stops], np.interp(np.concatenate([[], *inner]), totals, edges)]))


def refined(
    mesh: FlowMesh, space: Region, parts: list[np.ndarray], kept: Any = None, spreading: Any = None
) -> FlowMesh:
    """With so many `parts` for each interval. It covers the `kept` cells, and all round the `spreading` ones."""
    old = mesh.lines
    lines = [_divided(*each) for each in zip(old, parts, breaks_of(space).T, strict=True)]
    if kept is None:
        return make_mesh(space, lines)
    wanted = np.zeros([len(line) - 1 for line in old], bool)
    wanted[tuple(mesh.cells[spreading].T)] = True
    for axis, round_ in enumerate(space.periodic):
        wanted = ndimage.maximum_filter1d(wanted, 3, axis, mode="wrap" if round_ else "nearest")
    wanted[tuple(mesh.cells[kept].T)] = True
    for axis, (before, after) in enumerate(zip(old, lines, strict=True)):
        # A new interval meets at most two old ones.
        first, last = np.searchsorted(before, after[:-1], "right") - 1, np.searchsorted(before, after[1:]) - 1
        wanted = wanted.take(first, axis) | wanted.take(last, axis)
    return make_mesh(space, lines, wanted)


def stretched(
    edges: Float[Array, "d edges"], breaks: Float[Array, "breaks d"], space: Region
) -> tuple[Array, Array]:
    """So that they end on the holes of `space` as they did on the `breaks`; and whether they could. Pure."""
    old, new = (jnp.take_along_axis(each, jnp.argsort(breaks, 0), 0).T for each in (breaks, breaks_of(space)))
    holds = ((jnp.diff(new) > 1e-12) == (jnp.diff(old) > 1e-12)) & (jnp.diff(new) > -1e-12)
    return jnp.where(edges < 1, jax.vmap(jnp.interp)(edges, old, new), 1.0), holds.all()
