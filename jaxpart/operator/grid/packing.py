"""From a mesh to a `MapGrid`: the sizes that compiled code needs, with room for other parameters."""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from ..._numerics.batches import on_ladder, pad_rows
from ..._numerics.devices import gain
from ...systems.problem import Problem
from ...systems.switches import switches
from .axes import WIDEST, unfolding
from .blocks import CHUNK
from .cutting import all_crossed
from .first import own_sigmas, slopes_at
from .grid import LEAST_REACH, Layout, MapGrid, orders
from .kicks import LEAST_SIGMA
from .memory import bytes_for, shift_count
from .mesh import LEAST_FLUX, WHOLE_REACH, Mesh
from .sources import inset, pieces_per_cell
from .split import BEYOND
from .wells import count_of, padded

# There is room for this many times the blocks and the cut cells that are expected.
_HEADROOM = 1.6
# The widths that a window can have.
_WIDTHS = 2, 3, 4, 6, 8, 12, 16, 32
# The usual ones, on a line and otherwise, along an ordinary axis and a thin one.
_USUAL_WIDTHS = (12, 12), (6, 2)
# Grids share their compiled code by having those, unless that takes this many times the work. Shifts make any too dear.
_WORTH_COMPILING = 2.0
# Reading a factor's entry takes as long as this many multiplications, and so does adding to a target.
_READING = 12
# The dense form serves up to so many cells.
_MOST_DENSE = 256
# The least cells beyond a face serve down to this tol. Their error goes as the seventh power of their width.
_BEYOND_TOL = 1e-3
# An axis is thin if most cells are wider than so many σ.
_THIN = 2 * WIDEST
# An eigensolver may do so many multiplications, within these bounds on its steps.
_SOLVER_WORK, _STEPS = 1e12, (600, 24_000)

SPLIT_FLOOR = 1e-15
"""The split form resolves no flux below this."""


class Packed(NamedTuple):
    grid: MapGrid
    step_work: float
    """The multiplications in one step of L for each well, or their like in a CPU's time."""
    bytes: float
    least_floor: float
    """The floor that these cells would have if the tails mattered."""


class _Survey(NamedTuple):
    lengths: Float[np.ndarray, "n d"]
    """Of the box that each cell's kicks reach, in cells."""
    widths: Float[np.ndarray, "n d"]
    """Of the cell in which each image lies, in σ."""
    furthest: float
    """That a kick goes along a closed axis."""


def _survey(mesh: Mesh, problem: Problem, reach: float) -> _Survey:
    boxes, region = mesh.boxes, jax.device_get(problem.region)
    images, noises, slopes = slopes_at(problem, boxes.mean(1))
    defined = np.isfinite(images).all(1)
    sigmas = own_sigmas(noises)[defined]
    radii = np.einsum("nik,nk->ni", slopes, boxes[:, 1] - boxes[:, 0])[defined] / 2 + reach * sigmas
    images = region.mirrored(region.wrap(images[defined]))
    lengths, widths, furthest = [], [], 0.0
    for axis, edges in enumerate(mesh.edges):
        ends = images[:, axis] + np.outer([-1, 1], radii[:, axis])
        low, high = np.interp(ends, edges, np.arange(len(edges)))
        if unfolding(region, axis).closed or region.reflecting[:, axis].any():
            high += (np.maximum(-ends[0], 0) + np.maximum(ends[1] - 1, 0)) * mesh.shape[axis]
        else:
            high = np.minimum(high, low + mesh.shape[axis] - 1)
        if unfolding(region, axis).closed:
            furthest = max(furthest, LEAST_REACH * sigmas[:, axis].max(initial=LEAST_SIGMA))
        lengths.append(high - low)
        widths.append(
            np.diff(edges)[np.searchsorted(edges[1:-1], images[:, axis])] / (sigmas[:, axis] + 1e-30)
        )
    landing = np.all(np.greater(lengths, 0), 0)
    return _Survey(np.transpose(lengths)[landing], np.transpose(widths)[landing], furthest)


def _block_count(lengths: np.ndarray, window: tuple[int, ...]) -> float:
    """A span meets one more cell than its length, give or take one."""
    tiles = np.mean([np.ceil(np.floor(lengths + 1 + phase) / window) for phase in (0.33, 0.99)], 0)
    return float(tiles.prod(1).sum())


def _block_work(window: tuple[int, ...], order: int) -> float:
    nodes = order ** len(window)
    return nodes * (math.prod(window) * (nodes + _READING) + _READING * order * (sum(window) + 4))


def _split_work(strips: tuple[int, ...], sources: int, order: int) -> float:
    nodes = order ** len(strips)
    table = nodes * math.prod(n + 2 * BEYOND for n in strips)
    return _READING * sources * nodes**2 + table * sum(order * n + _READING for n in strips)


def _rung(size: int) -> int:
    """The first of 8, 12, 16, 24, 32, … that holds it."""
    return min(on_ladder(size, 8, 2), on_ladder(size, 12, 2))


def _room(size: int, least: int, ratio: int, most: int) -> int:
    """Up to the `most`, padding costs less than compiling does, so there are few sizes."""
    return on_ladder(size, least, ratio) if size <= most else _rung(size)


def _room_for_cells(mesh: Mesh, split: bool) -> int:
    if len(mesh.shape) == 1:
        return on_ladder(mesh.shape[0], 128, 4)
    if len(mesh.shape) == 2:
        return _room(mesh.active.sum(), 256, 2 if split else 4, 1024)
    return _room(mesh.active.sum(), 64, 2, 256)


def _room_for_split(mesh: Mesh, tol: float) -> tuple[int, ...]:
    """For the strips, and for those beyond the faces, which no refinement divides."""
    further = max(math.ceil(BEYOND * (_BEYOND_TOL / tol) ** (1 / 7)) - BEYOND, 0)
    counts = [count + 2 * further for count in mesh.shape]
    return tuple(_room(count, 16, 2, 64) if len(counts) == 2 else _rung(count) for count in counts)


def _widths(surveys: list[_Survey], quantile: float) -> Float[np.ndarray, " d"]:
    """In σ, of the cells in which the images lie, for the weakest noise."""
    none = np.zeros(surveys[0].widths.shape[1])
    return np.max(
        [np.quantile(each.widths, quantile, 0) if len(each.widths) else none for each in surveys], 0
    )


def _cut_cells(mesh: Mesh, problems: list[Problem]) -> tuple[int, bool]:
    """The room for them, and whether every break lies on an edge."""
    first = problems[0]
    if not (
        mesh.unseen or first.region.has_holes or jax.eval_shape(switches, first, np.zeros(first.dim)).size
    ):
        return 0, True
    across = max(all_crossed(each, inset(mesh.boxes), mesh.unseen).any(1).sum() for each in problems)
    # Each fixed edge may cut a whole layer of cells, and up to the plane there is room for one more.
    layers = 0
    for axis, fixed in enumerate(mesh.fixed):
        by_layer = np.bincount(np.nonzero(mesh.active)[axis])
        layers += (len(fixed) - 2 + (first.dim < 3)) * by_layer.max()
    room = math.ceil(mesh.slack * (_HEADROOM * across + layers))
    return on_ladder(room, 32 if first.dim == 2 else 16, 2), not (across or mesh.unseen)


def _is_dense(mesh: Mesh, shifts: int) -> bool:
    return mesh.dense and len(mesh.shape) < 3 and shifts * math.prod(map(_rung, mesh.shape)) <= _MOST_DENSE


def _floor_of_blocks(mesh: Mesh, widths: Float[np.ndarray, " d"]) -> float:
    """Their weights are positive where the cells resolve the kicks. In three dimensions they are too dear."""
    if len(widths) > 2:
        return SPLIT_FLOOR
    if mesh.floors is None:
        return LEAST_FLUX
    return mesh.floors[0] if (widths <= WIDEST).all() else mesh.floors[1]


def _layout(mesh: Mesh, problems: list[Problem], surveys: list[_Survey], tol: float) -> tuple[Layout, float]:
    """With the work of a step."""
    dim = len(mesh.edges)
    order = orders(dim)[0]
    lengths = max((survey.lengths for survey in surveys), key=lambda lengths: lengths.prod(1).sum())
    shifts = shift_count(mesh.shifts, problems)
    widths = _widths(surveys, 0.5)
    thin = tuple((widths > _THIN).tolist())
    strips = tuple(map(_rung, mesh.shape))

    def block_work(window: tuple[int, ...]) -> float:
        return shifts * _block_count(lengths, window) * _block_work(window, order)

    window = min(itertools.product(_WIDTHS, repeat=dim), key=block_work)
    split_work = _split_work(strips, shifts * len(lengths), order)
    constant = all(problem.noise.function is None for problem in problems)
    needs_blocks = mesh.positive or (mesh.tails and _floor_of_blocks(mesh, widths) < SPLIT_FLOOR)
    split = constant and dim > 1 and split_work < block_work(window) and not needs_blocks
    usual = tuple(_USUAL_WIDTHS[dim > 1][each] for each in thin)
    if split or dim == 1 or (shifts == 1 and block_work(usual) < _WORTH_COMPILING * block_work(window)):
        window = usual
    cut, aligned = _cut_cells(mesh, problems)
    blocks = math.ceil(mesh.slack * _HEADROOM * (_block_count(lengths, window) + cut))
    if _is_dense(mesh, shifts):
        split = False
        window = strips
        blocks = math.prod(strips) + cut * pieces_per_cell(dim)
    else:
        cells = _room_for_cells(mesh, split)
        least = 8 * cells // dim if dim < 3 and shifts == 1 else CHUNK
        blocks = _room(blocks, least, 2, 2 * least)
        if dim == 1:
            strips = (cells,)
        elif not split:
            strips = (on_ladder(max(strips), 64 if dim == 2 else 8, 2),) * dim
        else:
            strips = _room_for_split(mesh, tol)
    layout = Layout(
        strips=strips,
        split=split,
        window=window,
        blocks=blocks,
        cut=cut,
        aligned=aligned,
        thin=thin,
        shifts=mesh.shifts,
        turns=math.ceil(mesh.slack * _HEADROOM * max(survey.furthest for survey in surveys)),
        unseen=mesh.unseen,
    )
    if layout.dense:
        return layout, blocks * _block_work(window, order)
    return layout, split_work if split else max(block_work(window), _block_work(window, order))


def pack(mesh: Mesh, problems: list[Problem], tol: float, whole: bool, vectors: int) -> Packed:
    """The memory allows for so many further `vectors` at the nodes."""
    dim = len(mesh.edges)
    reach = max(-float(ndtri(mesh.faint / (2 * dim))), LEAST_REACH)
    surveys = [_survey(mesh, problem, reach) for problem in problems]
    layout, step_work = _layout(mesh, problems, surveys, tol)
    step_work *= count_of(mesh.wells) / gain()
    least_floor = _floor_of_blocks(mesh, _widths(surveys, 0.99))
    floor = least_floor if mesh.floors else max(least_floor, ndtr(-reach))
    cells = np.argwhere(mesh.active)
    length = max(layout.strips) + 1
    grid = MapGrid(
        _edges=np.stack([np.pad(edges, (0, length - len(edges)), "edge") for edges in mesh.edges]),
        _cells=pad_rows(
            cells, math.prod(layout.strips) if layout.dense else _room_for_cells(mesh, layout.split)
        ),
        _count=np.asarray(len(cells)),
        _reach=np.asarray(WHOLE_REACH if layout.dense else reach),
        _floor=np.asarray(SPLIT_FLOOR if layout.split else floor),
        _most_steps=np.asarray(int(np.clip(_SOLVER_WORK / step_work, *_STEPS))),
        _tol=np.asarray(tol),
        _strays=np.asarray(0),
        _wells=padded(mesh.wells),
        _layout=layout,
        _whole=whole,
    )
    return Packed(grid, step_work, bytes_for(grid, problems, vectors), least_floor)
