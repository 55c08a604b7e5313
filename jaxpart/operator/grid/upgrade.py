"""Converts what formats 2 to 5 saved of a map on nodes. docs/reference/files.md says what is kept.

They held ρ as Gaussians on a lattice, and boxes that resolved it. A file does not hold the map, so the grid takes its
edges from those boxes, and its room from a map that stands still, with plenty to spare. All is in unit coordinates.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from ..._numerics.batches import on_ladder, pad_rows
from ..._numerics.grids import unit_rule, whole_cells, with_empty
from ...systems.map import Map
from ...systems.problem import Problem, make_problem
from ...systems.region import Region
from ..cloud import Cloud
from ..patchwork import Patchwork
from .cores import Wells
from .cutting import without_holes
from .first import first_mesh
from .grid import GridPlan, MapGrid
from .making import with_floors
from .mesh import Mesh, divided, joined, with_edges
from .packing import pack
from .refinement import RARE_FLUX

Arrays = dict[str, np.ndarray]

# The grid has at most this many cells for each box, and this many times the room that the still map needs.
_CELLS_PER_BOX, _SLACK = 4, 2
# The cells of ρ span at most so many steps of the lattice. Their order is the highest that keeps to so many numbers.
_STEPS, _ORDERS, _MOST_NUMBERS = 4, (6, 16), 2**23


class _Lattice(NamedTuple):
    """Gaussians whose centres and σ are products of one list for each axis."""

    centers: list[np.ndarray]
    sigmas: list[np.ndarray]
    masses: Float[np.ndarray, "..."]


def _still(x: Any, params: None) -> Any:
    return x


def _lattice(nodes: Arrays) -> _Lattice:
    shape = nodes["density.shape"].tolist()
    centers, sigmas = [], []
    for axis, size in enumerate(shape):
        # An axis is runs of points laid end to end. Each grade of a run halves its step.
        grades, firsts, lengths = nodes.get(f"density.runs.{axis}", np.array([[0], [0], [size]]))
        steps = pad_rows(np.repeat(0.5**grades, lengths), size)
        places = pad_rows(np.concatenate(list(map(np.arange, firsts, firsts + lengths))), size) * steps
        centers.append(nodes["density.origin"][axis] + nodes["density.spacing"][axis] * places)
        sigmas.append(nodes["density.second"][axis] ** 0.5 * steps)
    return _Lattice(centers, sigmas, nodes["density.masses"].reshape(-1, *shape))


def _lattice_of_version_2(nodes: Arrays, weights: np.ndarray, points: np.ndarray) -> _Lattice:
    """It kept a sweep's point only as a list of those Gaussians."""
    centers, places = zip(*(np.unique(each.round(12), return_inverse=True) for each in points.T), strict=True)
    masses = np.zeros([1, *map(len, centers)])
    masses[(0, *places)] = weights
    return _Lattice(list(centers), list(nodes["fine.second"][:, None] ** 0.5), masses)


def _masses(lattice: _Lattice, mesh: Mesh, order: int) -> Float[np.ndarray, "wells cells nodes"]:
    table = lattice.masses
    nodes, weights = unit_rule(order, 1)
    for edges, centers, sigmas in zip(mesh.edges, lattice.centers, lattice.sigmas, strict=True):
        widths = np.diff(edges)[:, None, None]
        heights = stats.norm.pdf(edges[:-1, None, None] + widths * nodes, centers, sigmas)
        table = np.tensordot(table, heights * widths * weights[:, None], (1, 2))
    table = np.moveaxis(table, range(1, table.ndim, 2), range(1, 1 + len(mesh.edges)))
    return table[:, mesh.active].reshape(len(table), mesh.active.sum(), -1)


def _finer(mesh: Mesh, lattice: _Lattice) -> Mesh:
    """With cells narrow enough to follow every Gaussian."""
    edges = []
    for old, centers in zip(mesh.edges, lattice.centers, strict=True):
        edges.append(joined(np.array([0.0, 1.0]), np.unique(centers.round(12))[::_STEPS]))
        edges[-1] = edges[-1] if len(edges[-1]) > len(old) else old
    return with_edges(mesh, edges)


def _cloud(density: Patchwork, boxes: np.ndarray, region: Region) -> Cloud:
    """On the points from which that release took its averages."""
    if region.has_holes:
        boxes = np.asarray(without_holes(with_empty(boxes, 3 * len(boxes) + 64), region)[0])
        boxes = boxes[(boxes[:, 1] > boxes[:, 0]).all(1)]
    if region.dim == 1:
        quarters = (np.arange(4)[:, None] + np.arange(2)) / 4
        boxes = (boxes[:, :1] + np.diff(boxes, axis=1) * quarters).reshape(-1, 2, 1)
    points, volumes = whole_cells(boxes)
    masses = volumes * np.asarray(density.signed(points.reshape(-1, region.dim))).reshape(volumes.shape)
    length = on_ladder(len(boxes), 64, 2)
    return Cloud(pad_rows(boxes, length), pad_rows(masses / masses.sum(), length, blank=True))


def _patchwork(lattice: _Lattice, shares: np.ndarray, mesh: Mesh) -> Patchwork:
    mesh = _finer(mesh, lattice)
    order = int(np.clip((_MOST_NUMBERS / mesh.active.size) ** (1 / len(mesh.edges)), *_ORDERS))
    mixed = lattice._replace(masses=np.tensordot(shares, lattice.masses, 1)[None])
    [masses] = _masses(mixed, mesh, order)
    room = on_ladder(len(masses), 64, 2) if len(mesh.edges) == 1 else len(masses)
    length = on_ladder(max(mesh.shape), 64, 2) + 1
    edges = np.stack([np.pad(each, (0, length - len(each)), "edge") for each in mesh.edges])
    cells = pad_rows(np.argwhere(mesh.active), room)
    return Patchwork(edges, cells, np.asarray(len(masses)), pad_rows(masses, room, blank=True))


def _wells(nodes: Arrays) -> Wells | None:
    if "wells.labels" not in nodes:
        return None
    edges = []
    for axis, size in enumerate(nodes["wells.labels"].shape):
        if "wells.origin" in nodes:
            edges.append(
                nodes["wells.origin"][axis] + nodes["wells.spacing"][axis] * (np.arange(size - 1) + 0.5)
            )
        else:
            edges.append(nodes[f"wells.edges.{axis}"])
    return Wells(tuple(edges), nodes["wells.labels"], nodes["wells.names"])


def _mesh(boxes: Float[np.ndarray, "n 2 d"], still: Problem, tol: float) -> Mesh:
    """Its cells cover the boxes, and have the edges of them all unless that would take too many."""
    mesh = first_mesh([still], tol, [boxes.mean(1)])
    sides = [joined(np.array([0.0, 1.0]), each.ravel()) for each in boxes.T]
    stride = 1
    while True:
        edges = [joined(fixed, each[::stride]) for fixed, each in zip(mesh.fixed, sides, strict=True)]
        active = np.zeros([len(each) - 1 for each in edges], bool)
        firsts = np.transpose(
            [np.searchsorted(e[1:-1], u + 1e-6) for e, u in zip(edges, boxes[:, 0].T, strict=True)]
        )
        lasts = np.transpose(
            [np.searchsorted(e[1:-1], u - 1e-6) for e, u in zip(edges, boxes[:, 1].T, strict=True)]
        )
        for first, last in zip(firsts, lasts, strict=True):
            active[tuple(map(slice, first, last + 1))] = True
        if active.sum() <= _CELLS_PER_BOX * len(boxes):
            return mesh._replace(edges=edges, active=active)
        stride += 1


def _grid(mesh: Mesh, still: Problem, sizes: dict[str, Any], rate: float, tol: float) -> MapGrid:
    whole = still.dim == 1
    tails = mesh.wells is not None or (rate < RARE_FLUX and not still.region.closed)
    mesh = with_floors(mesh, [still])
    assert mesh.floors is not None
    least = mesh.floors[0]
    rarest = least if mesh.wells is not None or (tails and not rate) else tol * (rate or 1.0)
    mesh = mesh._replace(
        active=mesh.active | whole,
        faint=min(mesh.faint, rarest / 100),
        tails=tails,
        slack=_SLACK,
        unseen=sizes.get("unseen", False),
    )
    grid = pack(mesh, [still], tol, whole, vectors=0).grid
    cut = on_ladder(grid._layout.cut + _CELLS_PER_BOX * sizes["cut"], 16, 2)
    return dataclasses.replace(grid, _layout=grid._layout._replace(cut=cut, aligned=False))


def from_nodes(
    sizes: dict[str, Any], nodes: Arrays, arrays: Arrays, region: Region, tol: float
) -> tuple[GridPlan, Patchwork | None]:
    """From a file's header for the nodes, their arrays, and all its others. The `region` is in the user's units."""
    dim = region.dim
    unit = region.rescaled(0, 1)
    noise = nodes["variances"]
    if "noise" in arrays and np.triu(arrays["noise"], 1).any():
        noise = arrays["noise"] / np.outer(region.widths, region.widths)
    system = Map(_still, None, (unit.lower, unit.upper), unit.periodic, list(unit.holes) or None)
    still = make_problem(system, noise)
    boxes = nodes["fine.panels"]
    mesh = _mesh(boxes, still, tol)._replace(wells=_wells(nodes))
    if np.any(nodes.get("fine.blur", 0)):
        # With no blur ρ is sharper than what the boxes resolved.
        mesh = with_edges(mesh, divided(mesh, [np.full(count, 2) for count in mesh.shape]))
    grid = _grid(mesh, still, sizes, float(arrays["escape_rate"]), tol)

    shares = nodes.get("density.shares", np.ones(1))
    lattice = density = None
    if "density.masses" in nodes:
        lattice = _lattice(nodes)
    elif not len(arrays["history"]):
        lattice = _lattice_of_version_2(
            nodes, arrays["weights"], (arrays["centers"] - region.lower) / region.widths
        )
    if lattice is not None:
        density = _patchwork(lattice, shares, mesh)
        density = density._replace(averaged=_cloud(density, boxes, unit))
    resolution = np.sqrt(2 * nodes["fine.second"]) * nodes.get("fine.typical", np.ones(dim))
    return GridPlan(grid, nodes.get("distance", np.zeros(())), resolution, shares, None, ()), density
