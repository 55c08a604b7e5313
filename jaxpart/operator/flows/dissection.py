"""Gaussian elimination of the faces of a grid, by nested dissection, on dense blocks.

SciPy's SuperLU would serve, but it cannot forecast its memory, and never frees factors that another thread drops.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._numerics.threads import heed
from .grid import WALL, Grid

# On a line, so many cells are quicker as one block.
_ONE_BLOCK = 256


class Elimination(NamedTuple):
    """Of the first unknowns of each of a stack of matrices. `back` stands for their transposes."""

    inverses: Float[np.ndarray, "n first first"]
    lifts: Float[np.ndarray, "n first rest"]
    fluxes: Float[np.ndarray, "n rest first"]

    def down(self, rows: np.ndarray, back: bool) -> tuple[np.ndarray, np.ndarray]:
        """What `up` needs of the first rows, and what they take from the rest."""
        return (rows, self.lifts.mT @ rows) if back else (rows := self.inverses @ rows, self.fluxes @ rows)

    def up(self, kept: np.ndarray, rest: np.ndarray, back: bool) -> np.ndarray:
        """The first unknowns, once the `rest` are known."""
        return self.inverses.mT @ (kept - self.fluxes.mT @ rest) if back else kept - self.lifts @ rest


def eliminate(matrices: np.ndarray, first: int) -> tuple[Elimination, Float[np.ndarray, "n rest rest"]]:
    """With the matrices of the other unknowns."""
    heed()
    inverses, fluxes = np.linalg.inv(matrices[:, :first, :first]), matrices[:, first:, :first].copy()
    lifts = inverses @ matrices[:, :first, first:]
    return Elimination(inverses, lifts, fluxes), matrices[:, first:, first:] - fluxes @ lifts


def _tree(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Each bit of a cell's key says on which side of one cut it lies. With the height of each face's cut."""
    if grid.dim == 1 and grid.count <= _ONE_BLOCK:
        return np.zeros(grid.count, int), 1 * (grid.links >= WALL)
    cells = grid.cells - grid.cells.min(0)
    spans = cells.max(0) + 1.0
    rests, keys = (cells + 0.5) / spans, np.zeros(len(cells), int)
    while spans[axis := np.argmax(spans)] > 1:
        sides, rests[:, axis] = np.divmod(2 * rests[:, axis], 1)
        keys, spans[axis] = 2 * keys + sides.astype(int), spans[axis] / 2
    return keys, np.frexp(
        keys[:, None] ^ np.where(grid.links >= 0, keys[np.maximum(grid.links, 0)], keys[:, None])
    )[1]


def front_sizes(grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """At each height, the faces that each part of the grid eliminates, and those that are left round it."""
    keys, heights = _tree(grid)
    for height in range(1, heights.max() + 1):
        parts = np.unique(keys >> height, return_inverse=True)[1]
        yield (
            np.bincount(parts, (heights == height).sum(1)) / 2,
            np.bincount(parts, (heights > height).sum(1)),
        )


class Dissection:
    """Each cell has its own side of each face, and a matrix between those. A way out has no unknowns."""

    def __init__(self, grid: Grid, matrices: list[np.ndarray]):
        """It empties the list, to save memory."""
        (keys, heights), links, faces = _tree(grid), grid.links.ravel(), 2 * grid.dim
        heights, sides, size = heights.ravel(), np.arange(len(links)), len(matrices[0]) // faces
        # A wall's other side is a spare one, which holds nothing.
        self._others, self._open = (
            np.where(links >= 0, links * faces + (sides % faces ^ 1), len(links)),
            links < WALL,
        )
        places, self._stages = (
            np.zeros(len(links) + 1, int),
            list[tuple[np.ndarray, np.ndarray, Elimination]](),
        )
        fronts = list(zip(keys.tolist(), sides.reshape(-1, faces), matrices, strict=True))
        matrices.clear()
        for height in range(heights.max() + 1):
            parts, shapes = defaultdict(list), defaultdict(list)
            while fronts:
                parts[fronts[-1][0] >> height].append(fronts.pop())
            cutting, staying = (heights == height) & ~self._open & (sides < self._others), heights > height
            while parts:
                children = parts.popitem()[1]
                own = np.concatenate([child[1] for child in children])
                cut, rim = own[cutting[own]], own[staying[own]]
                if len(cut):
                    shapes[len(cut), len(rim)].append((cut, rim, children))
                else:
                    fronts += children
            while shapes:
                (first, rest), alike = shapes.popitem()
                # The ways out go to a last block, which is dropped.
                stack = np.zeros((len(alike), first + rest + 1, size, first + rest + 1, size))
                for matrix, (cut, rim, children) in zip(stack, alike, strict=True):
                    places[self._others[cut]] = places[cut] = np.arange(first)
                    places[rim] = np.arange(first, first + rest)
                    for _, own, block in children:
                        at = np.where(self._open[own], first + rest, places[own])
                        matrix[at[:, None], :, at] += block.reshape(len(at), size, len(at), size).swapaxes(
                            1, 2
                        )
                cuts, rims, members = (
                    np.stack([each[0] for each in alike]),
                    np.stack([each[1] for each in alike]),
                    [each[2][0][0] for each in alike],
                )
                alike.clear()
                stage, rests = eliminate(
                    stack.reshape(len(stack), -1, stack.shape[1] * size)[:, :-size, :-size], first * size
                )
                self._stages.append((cuts, rims, stage))
                fronts += zip(members, rims, rests, strict=True)

    def solve(
        self, rows: Float[np.ndarray, "sides nodes k"], back: bool
    ) -> Float[np.ndarray, "sides nodes k"]:
        """The rows of a face's two sides are summed, and both get its values."""
        x, kept = np.concatenate([rows, 0 * rows[:1]]), []
        for cuts, rims, stage in self._stages:
            own, taken = stage.down(
                (x[cuts] + x[self._others[cuts]]).reshape(len(cuts), -1, x.shape[2]), back
            )
            x[rims] -= taken.reshape(*rims.shape, *x.shape[1:])
            kept.append(own)
        for (cuts, rims, stage), own in zip(self._stages[::-1], kept[::-1], strict=True):
            rest = x[rims].reshape(len(cuts), rims.shape[1] * x.shape[1], x.shape[2])
            x[self._others[cuts]] = x[cuts] = stage.up(own, rest, back).reshape(*cuts.shape, *x.shape[1:])
        return np.where(self._open[:, None, None], 0.0, x[:-1])
