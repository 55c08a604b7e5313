"""The resolvent (1 − τG)⁻¹ on the host: L over a wait whose length is exponential, with the mean τ.

Each cell's nodes are eliminated, and then the faces. No step mixes far cells with near ones except through the fluxes
between them, so the tails keep their relative precision.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._numerics.budget import SECOND
from ..._numerics.threads import heed
from .dissection import Dissection, Elimination, eliminate, front_sizes
from .generator import Generator
from .grid import EXIT, LOST, Grid

# So many numbers of the cells' matrices are made at a time.
_CHUNK = 2**17
# The operations that dense algebra does in a second.
_OPERATIONS = 2.5e10
# The seconds for each cell and for each entry of its matrix, with the usual number of solves.
_CELL_SECONDS, _ENTRY_SECONDS, _USUAL_SOLVES = 6e-5, 6e-8, 25


class Cost(NamedTuple):
    bytes: float
    work: float


def forecast(grid: Grid, order: int) -> Cost:
    per_face = order ** (grid.dim - 1)
    local, entries, operations, passing = grid.count * (per_face * (order + 2 * grid.dim)) ** 2, 0.0, 0.0, 0.0
    for cut, rim in (per_face * np.array(sizes) for sizes in front_sizes(grid)):
        entries += (cut * (cut + 2 * rim)).sum()
        operations += (2 * cut * (cut**2 + rim * (cut + rim))).sum()
        passing = max(passing, 2 * ((cut + rim) ** 2).sum())
    seconds = operations / _OPERATIONS + _CELL_SECONDS * grid.count + _ENTRY_SECONDS * local
    return Cost(8 * (entries + local + passing), SECOND * seconds)


class Resolvent:
    """Arrays have the cells first, then their nodes, and last a column for each vector."""

    def __init__(self, grid: Grid, generator: Generator, wait: float):
        self.generator, self.wait, cell = generator, wait, generator.element
        self.effort = 0.0
        """Its solves so far, over those that a `forecast` allows for."""
        (size, nodes), faces = generator.volumes.shape, generator.places.shape[1]
        shapes, rests = [(nodes, nodes), (nodes, faces), (faces, nodes)], list[np.ndarray]()
        self._cells = Elimination(*(np.empty((size, *shape)) for shape in shapes))
        length, by_column = max(_CHUNK // (nodes + faces) ** 2, 1), cell.transport.transpose(2, 0, 1).copy()
        for part in (slice(first, first + length) for first in range(0, size, length)):
            some = Generator(*(field[part] for field in generator))
            moved = (some.fields.transpose(2, 0, 1) @ by_column).transpose(1, 2, 0)
            matrices = (cell.jumps.T @ (some.damping[..., None] * cell.jumps) - moved) * some.gains[:, None]
            matrices[:, np.arange(nodes), np.arange(nodes)] += some.volumes / wait
            own, rest = eliminate(matrices, nodes)
            for whole, piece in zip(self._cells, own, strict=True):
                whole[part] = piece
            rests.extend(rest)
        self._faces, self._sides = Dissection(grid, rests), grid.links.size

    def solve(
        self, inner: Float[np.ndarray, "n nodes k"], outer: Any = 0.0, back: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values at the nodes and on the faces, for which mass / τ less the generator's rows are those given.

        Of a node that two cells share only the sum of the `outer` rows counts. `back` takes the transpose.
        """
        heed()
        self.effort += (3 + inner.shape[2]) / 4 / _USUAL_SOLVES
        kept, taken = self._cells.down(inner, back)
        traces = self._faces.solve((outer - taken).reshape(self._sides, -1, inner.shape[2]), back).reshape(
            taken.shape
        )
        return self._cells.up(kept, traces, back), traces

    def step(self, masses: Float[np.ndarray, "k all"]) -> Float[np.ndarray, "k all"]:
        """For flat vectors in rows, as is `step_back`."""
        volumes = self.generator.volumes[..., None]
        densities = self.solve(masses.T.reshape(*volumes.shape[:2], -1) / self.wait)[0]
        return (volumes * densities).reshape(-1, len(masses)).T

    def step_back(self, values: Float[np.ndarray, "k all"]) -> Float[np.ndarray, "k all"]:
        volumes = self.generator.volumes[..., None]
        rows = volumes / self.wait * values.T.reshape(*volumes.shape[:2], -1)
        return self.solve(rows, back=True)[0].reshape(-1, len(values)).T

    def chances(self, ways: list[np.ndarray]) -> Float[np.ndarray, "ways all"]:
        """Of leaving within the wait through each set of nodes of the faces."""
        rows, nodes = (
            np.stack([self.generator.outflow(1.0 * way) for way in ways], 2),
            self.generator.volumes.shape[1],
        )
        return self.solve(rows[:, :nodes], rows[:, nodes:], True)[0].reshape(-1, len(ways)).T

    @cached_property
    def leaks(self) -> Float[np.ndarray, "2 all"]:
        """The chance to escape, and that to reach a cell that was left out."""
        return self.chances([self.generator.places <= EXIT, self.generator.places == LOST])
