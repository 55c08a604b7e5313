"""A flow's mesh as a `Grid`: padded, and with the plan of its elimination."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.batches import on_ladder, pad_rows, with_room
from ..._numerics.budget import SECOND
from ..._numerics.devices import gain
from ...systems.problem import Problem
from ...systems.region import Walls
from ...systems.seals import seals
from ...systems.system import region_of
from ..cells import Grid
from .dissection import Elimination, fronts_of, plan_elimination
from .mesh import LOST, FlowMesh, breaks_of, space_of, stretched
from .standards import STANDARDS

USUAL_SOLVES = 25
"""A forecast of work allows for so many solves with the factors."""

# A CPU's seconds for each cell and for each entry of its matrix; and for each update of a block, and each of its
# multiplications.
_CELL_SECONDS, _ENTRY_SECONDS, _UPDATE_SECONDS, _PRODUCT_SECONDS = 6e-5, 4e-8, 4e-7, 1.4e-10
# By dimension, the usual numbers of cells with their padding.
_ROOMS = {1: (256, 1024, 4096, 16384), 2: (256, 1536, 3072, 6144), 3: (64, 128)}
# The vectors at the nodes that a solver keeps.
_VECTORS = 100
# The bytes that an update takes while it is planned.
_UPDATE_BYTES = 40
# The work or the memory of both orders, over that of the higher.
_BOTH = 1.6


class FlowWells(NamedTuple):
    labels: Int[Array, " n"]
    """The well of each cell, or −1."""
    lingering: Float[Array, " n"]
    """The share of a start from everywhere that lingers in each cell."""
    seeds: Int[Array, " wells"]
    """The cell of each well in which most does."""


class FlowGrid(Grid):
    """A forced flow's has a further first axis, for the phase."""

    _links: Int[Array, "n 2d"]
    _elimination: Elimination
    _breaks: Float[Array, "breaks d"]
    """Where the faces and the holes were."""
    _wait: Float[Array, ""]
    """The mean wait of the resolvent."""
    _pace: Float[Array, ""]
    """The flow's own rate, in units of one over that."""
    _wells: FlowWells | None
    _walls: Walls = eqx.field(static=True)
    """With the seals among them."""
    _periodic: tuple[bool, ...] = eqx.field(static=True)
    """Of the state's own axes."""
    _shifted: bool = eqx.field(static=True)
    """Whether escape may be so fast that ρ needs a shifted resolvent."""

    @property
    def dim(self) -> int:
        return len(self._periodic)

    @property
    def _forced(self) -> bool:
        return self._cells.shape[-1] > self.dim

    @property
    def _mesh(self) -> FlowMesh:
        return FlowMesh(self._edges, self._cells, self._links, self._count)


class FlowPlan(eqx.Module):
    """What a flow's stationary state keeps of the grid on which it was found."""

    grid: FlowGrid
    distance: Float[Array, ""]
    """The d between the two orders."""

    @property
    def walls(self) -> Walls:
        return self.grid._walls

    @property
    def forced(self) -> bool:
        return self.grid._forced

    @property
    def size(self) -> int:
        """The number of nodes."""
        return int(self.grid._count) * order_of(self.grid, check=False) ** self.grid._mesh.dim


def order_of(grid: FlowGrid, check: bool) -> int:
    """The nodes along each side of a cell."""
    return STANDARDS[grid._mesh.dim].orders[check]


def _room_for(mesh: FlowMesh) -> int:
    """While padding costs less than compiling does, there are few sizes."""
    return next((room for room in _ROOMS[mesh.dim] if room >= mesh.count), with_room(mesh.count, 1))


def padded(mesh: FlowMesh, room: int) -> FlowMesh:
    length = on_ladder(mesh.edges.shape[1], {1: room + 1, 2: 128, 3: 32}[mesh.dim], 2)
    return FlowMesh(
        edges=np.pad(mesh.edges, ((0, 0), (0, length - mesh.edges.shape[1])), "edge"),
        cells=pad_rows(mesh.cells, room),
        links=np.pad(mesh.links, ((0, room - mesh.count), (0, 0)), constant_values=LOST),
        count=np.asarray(mesh.count),
    )


def pack(
    mesh: FlowMesh, breaks: np.ndarray, walls: Walls, periodic: tuple[bool, ...], pad: bool = True
) -> FlowGrid:
    """With no wells, and with a wait, a pace and a tol of 1."""
    room = _room_for(mesh) if pad else mesh.count
    edges, cells, links, count = padded(mesh, room) if pad else mesh
    return FlowGrid(
        _edges=edges,
        _cells=cells,
        _count=np.asarray(count),
        _tol=np.ones(()),
        _links=links,
        _elimination=plan_elimination(mesh, room),
        _breaks=breaks,
        _wait=np.ones(()),
        _pace=np.ones(()),
        _wells=None,
        _walls=walls,
        _periodic=periodic,
        _shifted=False,
    )


def pack_for(mesh: FlowMesh, problem: Problem) -> FlowGrid:
    """The flow must have its seals."""
    flow = problem.system
    return pack(mesh, breaks_of(jax.device_get(space_of(problem))), flow._walls, flow.periodic)


def with_wells(grid: FlowGrid, labels: np.ndarray, lingering: np.ndarray) -> FlowGrid:
    """From arrays with no padding."""
    wells = labels == np.arange(labels.max() + 1)[:, None]
    spare = 0, len(grid._cells) - len(labels)
    found = FlowWells(
        np.pad(labels, spare, constant_values=-1), np.pad(lingering, spare), np.argmax(wells * lingering, 1)
    )
    return dataclasses.replace(grid, _wells=found)


def placed(grid: FlowGrid, problem: Problem) -> tuple[FlowGrid, Any]:
    """Stretched to end on the problem's holes; and whether it could be, and has the problem's walls. Pure."""
    flow, noise = problem
    walls = region_of(flow).reflecting | (seals(flow, noise) if noise.function else False)
    fits = (walls == np.array(grid._walls or False).T).all()
    if not len(flow.holes):
        return grid, fits
    space = space_of(problem)
    edges, holds = stretched(grid._edges, grid._breaks, space)
    return dataclasses.replace(grid, _edges=edges, _breaks=breaks_of(space)), fits & holds


def closed_on(grid: FlowGrid, problem: Problem) -> bool:
    """Whether there is no way out, once the grid's seals are counted."""
    return dataclasses.replace(region_of(problem.system), walls=grid._walls).closed


def check_flow_grid(grid: FlowGrid, problem: Problem) -> None:
    flow = problem.system
    own = flow.periodic, 2 + 2 * len(flow.holes), flow._period is not None
    walls = region_of(flow).reflecting
    if (
        own != (grid._periodic, len(grid._breaks), grid._forced)
        or (walls > np.array(grid._walls or False).T).any()
    ):
        raise ValueError(
            "grid was made for other periodic axes, walls, number of holes or forcing. Call make_grid for this system."
        )


class Cost(NamedTuple):
    """Of both orders."""

    bytes: float
    work: float


def forecast(mesh: FlowMesh) -> Cost:
    order = STANDARDS[mesh.dim].orders[0]
    per_face = order ** (mesh.dim - 1)
    local = mesh.count * (per_face * (order + 2 * mesh.dim)) ** 2
    later = fronts_of(mesh).later
    updates = (later**2).sum()
    seconds = _CELL_SECONDS * mesh.count + _ENTRY_SECONDS * local
    seconds += updates * (_UPDATE_SECONDS + _PRODUCT_SECONDS * per_face**3)
    numbers = 0.8 * local + _VECTORS * mesh.count * order**mesh.dim + 2 * later.sum() * per_face**2
    numbers *= _room_for(mesh) / mesh.count
    return Cost(_BOTH * 8 * numbers + _UPDATE_BYTES * updates, _BOTH * SECOND * seconds / gain())


def flow_bytes(grid: FlowGrid) -> float:
    """The memory of one solve."""
    dim = grid._mesh.dim
    order = order_of(grid, check=False)
    per_face = order ** (dim - 1)
    local = len(grid._cells) * (per_face * (order + 2 * dim)) ** 2
    return _BOTH * 8 * (2 * local + 2 * grid._elimination.schedule.triangle * per_face**2)
