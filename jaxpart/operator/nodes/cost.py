"""What a mesh will cost in memory and in work, from counts alone, before any of it is allocated."""

import math

from ..._numerics.batches import on_ladder
from .kick import Kick
from .lattice import lattice_over
from .mesh import Mesh, bounding_box

# Arrays are padded to these lengths, on a line and otherwise, times a power of four. Padding costs little time, and
# spares compiling. From the last length on it costs too much memory, and they go up in smaller steps.
_LEAST_LENGTH, _LONG = (2**12, 2**15), 2**19
# The numbers held for each node besides its windows and the Krylov basis, and for each point of the lattice.
_PER_NODE, _PER_NODE_WITH_SPLINES, _PER_POINT = 50, 25, 16
# While the windows are built, they are held this many times.
_COPIES = 1.5
# The work on a point of the lattice in one step, if it is even and otherwise, in values of a window.
_POINT_WORK = 2, 50
# With splines: the work for each entry of a window, and how many entries of a filter take one unit of it.
_SPLINE_WORK, _FILTER_SPEED = 5, 14
# Indices into the lattice have 32 bits.
_LONGEST_LATTICE = 2**30


def padded_length(size: int, dim: int) -> int:
    length = min(on_ladder(size, _LEAST_LENGTH[dim > 1], 4), on_ladder(size, _LONG, 2))
    return length * 3 // 4 if length > _LONG * 2 and size <= length * 3 // 4 else length


def lattice_points(mesh: Mesh) -> int:
    return math.prod(lattice_over(bounding_box(mesh.panels), mesh.kick).shape.tolist())


def lengths(mesh: Mesh) -> tuple[int, int]:
    """Of the padded nodes and of the flat lattice."""
    size, dim = mesh.nodes.points.shape
    points = lattice_points(mesh)
    return padded_length(size, dim), points if dim > 2 else padded_length(max(size, points), dim)


def node_bytes(kick: Kick, basis: int, diagonal: bool) -> float:
    shape = kick.windowing
    if shape.spline and diagonal:
        return 8 * (_COPIES * 2 * len(shape.first) * shape.spline + basis + _PER_NODE_WITH_SPLINES)
    first = sum(shape.first) if diagonal else 3 * math.prod(shape.first[:-1]) + shape.sheared
    return 8 * (_COPIES * (first + sum(shape.second)) + basis + _PER_NODE)


def memory(mesh: Mesh, basis: int, diagonal: bool) -> float:
    """In bytes, for a Krylov basis of this length."""
    (nodes, points), region = lengths(mesh), mesh.nodes.region
    if points > _LONGEST_LATTICE:
        return math.inf
    # The chance of landing in each cell of a grid that ends on the holes is held for every point.
    cells = (2 * len(region.holes) + 1) ** max(region.dim - 1, 1)
    if mesh.kick.windowing.spline and diagonal:
        return nodes * (node_bytes(mesh.kick, basis, diagonal) + 8 * cells) + 8 * points * _PER_POINT / 2
    return nodes * node_bytes(mesh.kick, basis, diagonal) + 8 * points * (_PER_POINT + 4 * cells)


def node_work(kick: Kick) -> float:
    """In one step."""
    return (
        _SPLINE_WORK * kick.entries
        if kick.windowing.spline
        else kick.entries + math.prod(kick.windowing.second)
    )


def step_work(mesh: Mesh) -> float:
    kick = mesh.kick
    per_point = (
        sum(kick.windowing.extent) / _FILTER_SPEED
        if kick.windowing.spline
        else _POINT_WORK[kick.graded or kick.signed]
    )
    return len(mesh.nodes.points) * node_work(kick) + lengths(mesh)[1] * per_point
