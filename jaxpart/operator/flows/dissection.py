"""The order in which the faces of a flow's cells are eliminated: nested dissection (George, 1973). It runs on the host.

The cells are halved again and again. A front is one such part: the faces on its cut, which are its pivots, and those
round it, which are left for later. Within a front every face is coupled to every other.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int
from scipy import sparse

from ..._numerics.batches import on_ladder, pad_rows, with_room
from ..._numerics.block_lu import NOWHERE, Schedule
from ..._numerics.devices import gain, on_cpu
from .mesh import FlowMesh

# The couplings in one of a CPU's chunks; and by dimension, the updates.
_COUPLING_CHUNK, _UPDATE_CHUNK = 32, {1: 32, 2: 128, 3: 32}
# Up to the plane, the usual room for n cells holds so many times n couplings, and n^((d + 1) / 2) updates.
_COUPLINGS, _UPDATES = {1: 8, 2: 40, 3: 0}, {1: 16, 2: 24, 3: 0}
_ROUNDS = 1024


class Elimination(NamedTuple):
    """Two cells share a face, whose unknown has the lower of the flat numbers of its two sides."""

    faces: Int[Array, "n 2d"]
    places: Int[Array, "n 2d 2d"]
    """Of the block between each two faces of a cell."""
    schedule: Schedule


class Fronts(NamedTuple):
    faces: Int[np.ndarray, " members"]
    """Of every front, one after another, and within each in the order of their elimination."""
    pivots: Int[np.ndarray, " pivots"]
    """Their places in that list, in the order of their rounds."""
    rounds: Int[np.ndarray, " pivots"]
    later: Int[np.ndarray, " pivots"]
    """How many faces follow each in its front."""


def _face_numbers(mesh: FlowMesh) -> Int[np.ndarray, "n 2d"]:
    own = np.arange(mesh.links.size).reshape(mesh.links.shape)
    sides = 2 * mesh.dim
    facing = np.where(mesh.links >= 0, mesh.links * sides + (np.arange(sides) ^ 1), own)
    return np.minimum(own, facing)


def _tree(mesh: FlowMesh) -> tuple[np.ndarray, np.ndarray]:
    """Each bit of a cell's key says on which side of one cut it lies. With the height of each face's cut."""
    cells = mesh.cells - mesh.cells.min(0)
    spans = cells.max(0) + 1.0
    rests = (cells + 0.5) / spans
    keys = np.zeros(len(cells), int)
    while spans[axis := np.argmax(spans)] > 1:
        sides, rests[:, axis] = np.divmod(2 * rests[:, axis], 1)
        keys = 2 * keys + sides.astype(int)
        spans[axis] /= 2
    beyond = np.where(mesh.links >= 0, keys[np.maximum(mesh.links, 0)], keys[:, None])
    return keys, np.frexp(keys[:, None] ^ beyond)[1]


def fronts_of(mesh: FlowMesh) -> Fronts:
    keys, heights = _tree(mesh)
    numbers = _face_numbers(mesh)
    levels = int(heights.max()) + 1
    # A face belongs to the front of its cell at every level up to that of its own cut.
    level, cell, side = np.nonzero(heights >= np.arange(levels)[:, None, None])
    shape = levels, keys.max() + 1, levels, numbers.size
    sorting = level, keys[cell] >> level, heights[cell, side], numbers[cell, side]
    members = np.unique(np.ravel_multi_index(sorting, shape))
    level, _, height, faces = np.unravel_index(members, shape)
    front = members // (levels * numbers.size)

    pivots = np.flatnonzero(height == level)
    turns = pivots - np.searchsorted(front, front[pivots])
    rounds = np.unique(level[pivots] * numbers.size + turns, return_inverse=True)[1]
    pivots = pivots[np.argsort(rounds, kind="stable")]
    later = np.searchsorted(front, front[pivots], "right") - pivots - 1
    return Fronts(faces, pivots, np.sort(rounds), later)


def _runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end: the run of each item, and its place in that run."""
    run = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    firsts = (np.cumsum(lengths) - lengths).astype(np.int32)
    return run, np.arange(len(run), dtype=np.int32) - firsts[run]


class _Chunks(NamedTuple):
    """Where the rows of a table go, so that each round begins a chunk."""

    rows: np.ndarray
    starts: np.ndarray
    shape: tuple[int, int]

    def table(self, *columns: np.ndarray) -> np.ndarray:
        # The chunks beyond the last round are never read, and zeros that are not touched take no memory.
        table = np.zeros((math.prod(self.shape), len(columns)), np.int32)
        table[: self.starts[-1] * self.shape[1]] = NOWHERE
        for k, column in enumerate(columns):
            table[self.rows, k] = column
        return table.reshape(*self.shape, -1)


def _in_chunks(counts: np.ndarray, size: int, usual_rows: float, usual_rounds: int) -> _Chunks:
    """For so many rows in each round. The usual numbers have room, so that similar meshes share their shapes."""
    counts = counts.astype(int)
    starts = np.append(0, np.cumsum(-(-counts // size))).astype(np.int32)
    round_, place = _runs(counts)
    room = with_room(int(starts[-1]), math.ceil(usual_rows / size) + usual_rounds)
    return _Chunks(size * starts[round_] + place, starts, (room, size))


def plan_elimination(mesh: FlowMesh, room: int) -> Elimination:
    """With padding for so many cells."""
    faces, pivots, rounds, later = fronts_of(mesh)
    dim = mesh.dim
    in_chunks = partial(_in_chunks, usual_rounds=math.ceil(4 * room ** (1 - 1 / dim)) + 16)
    size = _COUPLING_CHUNK * gain()
    # Two batched calls of LAPACK can hang a CPU; see `linalg`.
    of_pivots = in_chunks(np.bincount(rounds), 1 if on_cpu() and dim > 1 else size, 2 * dim * room)
    of_couplings = in_chunks(np.bincount(rounds, later), size, _COUPLINGS[dim] * room)
    updates = _UPDATES[dim] * room ** ((dim + 1) / 2)
    of_updates = in_chunks(np.bincount(rounds, later**2), _UPDATE_CHUNK[dim] * gain() ** 2, updates)

    pivot, offset = _runs(later)
    first = faces[pivots[pivot]]
    second = faces[pivots[pivot] + 1 + offset]
    triangle = math.prod(of_couplings.shape)
    lower = of_couplings.rows
    upper = triangle + lower
    every = np.arange(mesh.links.size)
    place_of = sparse.csr_array(
        (
            np.r_[lower, upper, 2 * triangle + every],
            (np.r_[second, first, every], np.r_[first, second, every]),
        )
    )

    # Every two couplings of one pivot make an update.
    left, other = _runs(later[pivot])
    right = left - offset[left] + other
    starts = np.stack([of_pivots.starts, of_couplings.starts, of_updates.starts], 1)
    schedule = Schedule(
        pivots=of_pivots.table(faces[pivots])[..., 0],
        couplings=of_couplings.table(first, second),
        updates=of_updates.table(place_of[second[left], second[right]], lower[left], upper[right]),
        starts=np.pad(starts, ((0, on_ladder(len(starts), _ROUNDS, 4) - len(starts)), (0, 0)), "edge"),
        rounds=np.asarray(len(starts) - 1),
    )

    numbers = _face_numbers(mesh)
    rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
    places = np.full((room, 2 * dim, 2 * dim), NOWHERE, np.int32)
    places[: len(numbers)] = place_of[rows.ravel(), columns.ravel()].reshape(rows.shape)
    return Elimination(pad_rows(numbers, room), places, schedule)
