"""Panels that resolve ρ, and the kick pulled back through the map, wherever trajectories go."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import in_batches, on_ladder, pad_rows
from ..._numerics.compiling import kernel
from ...systems.map import Map
from ...systems.noise import Noise
from ...systems.passage import of_flow
from ...systems.problem import Problem
from ...systems.region import Region
from ...systems.structure import thread_safe
from .cells import ORDER, SLIVER, crossed, cut_panels, unit_rule, whole_cells
from .chain import Nodes, local_values
from .holes import without_holes
from .kick import REFINEMENT, Kick, Unreached, divide_kick
from .reach import reachable

# The width of a panel at level 0, in σ. On a line nodes are cheap.
_WIDTH = {1: 5.0, 2: 8.4}
# Where the map is steep, and where it is not smooth, panels narrow to these shares of that width at most.
_STEEPEST, _ROUGHEST = {1: 1e-7, 2: 1 / 64}, {1: 1e-7, 2: 1 / 6}
# A flow stretches its own noise as much as it stretches a panel, so its return map is steep only where that noise
# has been bounded. Finer levels serve better there than narrow panels.
_FLOW_SHARE = 0.5
# A cell is rough if the last two Legendre terms of its image exceed this many σ, at level 0.
_ROUGH = 5e-3
# The first panels are at most this many along an axis, and at least the second number end up there.
_FIRST_PANELS, _LEAST_PANELS = {1: 512, 2: 32}, {1: 16, 2: 3}
# A panel is divided into at most this many parts along an axis at a time, so that pruning can keep up.
_MOST_PARTS = 8
# Pruning may yet remove most of the panels, so until the last round they may pass the limit by this factor.
_BEFORE_PRUNING = 2
# Two steps of noise that are correlated to within this leave a direction out.
_UNREACHED = 1e-12
# Images are clipped to this many widths of the domain.
_FAR = 1e9
_POINTS_PER_CALL, _PANELS_PER_CALL, _CUTS_PER_CALL = 2**12, 2**9, 2**4
# A batch of ODE solves takes as many steps as its hardest one.
_SOLVES_PER_CALL = 2**7


class TooLarge(Exception):
    """The nodes would pass a limit."""


class Mesh(NamedTuple):
    panels: Float[np.ndarray, "panels 2 d"]
    """They take no notice of the holes, which may move."""
    cut: int
    """How many of them a break crosses."""
    kick: Kick
    nodes: Nodes


@kernel
def _local(problem: Problem, points: Array) -> tuple[Array, Array]:
    images, noises = local_values(problem, points)
    return images, jnp.broadcast_to(noises, (len(points), *noises.shape[1:]))


def probe(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f and Δ at any number of unit points."""
    if problem.system._integrates:
        return in_batches(partial(_local, problem), _SOLVES_PER_CALL, points, threads=thread_safe(*problem))
    return in_batches(partial(_local, problem), _POINTS_PER_CALL, points)


class Survey(NamedTuple):
    """What the meshes of one problem share. Both are taken at points whose image stays in the domain."""

    noises: np.ndarray
    mixed: np.ndarray
    """The variance that one step carries from the noise into each axis."""
    periodic: tuple[bool, ...]


def survey(problem: Problem) -> Survey:
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(_POINTS_PER_CALL, problem.dim))
    images, noises = probe(problem, points)
    staying = problem.region.in_box(images)
    staying = staying if staying.any() else ~staying
    variances, axes = np.linalg.eigh(np.median(noises[staying], 0))
    # Differences over a thousandth of σ stand for the Jacobian, which the map need not have.
    nudges = 1e-3 * (axes * np.sqrt(np.maximum(variances, 0))).T
    slopes = problem.region.shortest(
        np.stack([probe(problem, points + nudge)[0] - images for nudge in nudges])
    )
    slopes = slopes[:, staying] / 1e-3
    mixed = np.median(np.nan_to_num(slopes**2).sum(0), 0)
    slopes = np.nan_to_num(slopes)
    reached = noises[staying].mean(0) + np.einsum("kni,knj->ij", slopes, slopes) / staying.sum()
    if not np.linalg.det(reached) > _UNREACHED * np.diag(reached).prod():
        moves = problem.region.shortest(images - points)[staying] @ np.linalg.eigh(reached)[1][:, 0]
        raise Unreached(bool(np.abs(moves).max() < 1e-6))
    return Survey(noises[staying] if problem.noise.function else noises[:1], mixed, problem.system.periodic)


class Others(NamedTuple):
    """Further problems that a mesh must serve."""

    systems: Map | None = None
    """The map at other parameters, stacked."""
    stronger: float = 1.0
    """The largest factor on the noise."""


@kernel
def _extremes(systems: Map, noise: Noise, points: Array) -> Float[Array, "n 2 d"]:
    def widen(bounds: Array, system: Map) -> tuple[Array, None]:
        images = jnp.clip(jax.vmap(Problem(system, noise).image)(points), -_FAR, _FAR)
        return jnp.stack([jnp.fmin(bounds[:, 0], images), jnp.fmax(bounds[:, 1], images)], 1), None

    return jax.lax.scan(widen, jnp.full((len(points), 2, points.shape[1]), jnp.nan), systems)[0]


class _Sampled(NamedTuple):
    """Cells with the map and the noise on them."""

    owners: np.ndarray
    points: np.ndarray
    volumes: np.ndarray
    images: np.ndarray
    noises: np.ndarray
    bounds: np.ndarray
    """The corners of a box round each cell's images, under every map that the mesh serves."""

    def of(self, chosen: np.ndarray) -> "_Sampled":
        """The cells of the panels where `chosen` is true, numbered as among those."""
        kept = _Sampled(*(field[chosen[self.owners]] for field in self))
        return kept._replace(owners=(np.cumsum(chosen) - 1)[kept.owners])


def _unwrapped(images: np.ndarray, region: Region) -> np.ndarray:
    """Without the jumps that a remainder leaves between neighbouring nodes of a cell."""
    if not region.wraps:
        return images
    grid = images.reshape(len(images), *(ORDER,) * region.dim, region.dim)
    for axis in range(1, 1 + region.dim):
        steps = np.nan_to_num(np.diff(grid, axis=axis, prepend=grid.take([0], axis)))
        grid = grid + np.cumsum(np.round(region.shortest(steps) - steps), axis)
    return grid.reshape(images.shape)


def _sample(problem: Problem, systems: Map | None, panels: np.ndarray) -> _Sampled:
    cut = in_batches(partial(crossed, problem), _PANELS_PER_CALL, panels)
    owners, (points, volumes) = np.flatnonzero(~cut), whole_cells(panels[~cut])
    if cut.any():
        parts = in_batches(partial(cut_panels, problem), _CUTS_PER_CALL, panels[cut])
        real = parts.volumes.sum(2) > SLIVER * np.diff(panels[cut], axis=1).prod(2)
        owners = np.concatenate([owners, np.flatnonzero(cut)[np.nonzero(real)[0]]])
        points, volumes = (
            np.concatenate([points, parts.points[real]]),
            np.concatenate([volumes, parts.volumes[real]]),
        )
    images, noises = (
        x.reshape(*volumes.shape, *x.shape[1:]) for x in probe(problem, points.reshape(-1, problem.dim))
    )
    images = np.where(np.isfinite(images).all(2, keepdims=True), np.clip(images, -_FAR, _FAR), np.nan)
    reached = images = _unwrapped(images, problem.region)
    if systems is not None:
        reached = in_batches(
            partial(_extremes, systems, problem.noise), _POINTS_PER_CALL, points.reshape(-1, problem.dim)
        )
        reached = reached.reshape(len(points), -1, problem.dim)
    bounds = np.stack([np.fmin.reduce(reached, 1), np.fmax.reduce(reached, 1)], 1)
    return _Sampled(
        owners, points, volumes, images, noises if problem.noise.function else noises[:, :1], bounds
    )


def _targets(cells: _Sampled, region: Region, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Boxes round all that a step can reach from each cell, NaN where there is none, and the cells' panels."""
    lower, upper = cells.bounds[:, 0], cells.bounds[:, 1]
    # The outermost nodes lie 2% inside their cell. An image that seems to span a quarter of a circle may have gone
    # round it between two nodes.
    margin = (upper - lower) / 20 + reach + (upper - lower > 1 / 4) * region.periods
    boxes = region.copies(np.stack([lower - margin, upper + margin], 1))
    return np.concatenate(boxes), np.tile(cells.owners, len(boxes))


def outside_holes(panels: np.ndarray, region: Region) -> np.ndarray:
    length = on_ladder(2 * len(panels), 2**10, 4)
    while not (result := without_holes(pad_rows(panels, length, blank=True), region))[1]:
        length *= 4
    panels = np.asarray(result[0])
    return panels[(panels[:, 1] > panels[:, 0]).all(1)]


@cache
def _last_terms() -> np.ndarray:
    nodes = 2 * unit_rule(ORDER, 1)[0][:, 0] - 1
    return np.linalg.inv(np.polynomial.legendre.legvander(nodes, ORDER - 1))[-2:]


def _outwards(last: np.ndarray, before: np.ndarray) -> np.ndarray:
    """From the images of a line's last two nodes, one a little beyond its end. A steep map may land only there."""
    return last + np.nan_to_num(last - before) / 2


def _measure(cells: _Sampled, panels: np.ndarray, kick: Kick) -> tuple[np.ndarray, np.ndarray]:
    """Along each axis of each panel: the σ that its image would span at its steepest, and its roughness."""
    dim = panels.shape[-1]
    noises = cells.noises + np.diag(kick.blur + 1e-3 * kick.second)
    whiten = np.linalg.inv(np.linalg.cholesky(noises.mean(1) + np.diag(kick.second) * (noises.shape[1] > 1)))
    shape = (len(noises), *(ORDER,) * dim, -1)
    images, seen = cells.images.reshape(shape), (cells.images @ whiten.mT).reshape(shape)
    places = (cells.points / np.diff(panels, axis=1)[cells.owners]).reshape(shape)
    smooth = seen
    if noises.shape[1] > 1:
        smooth = np.concatenate(
            [seen, np.log(np.einsum("cnii->cni", noises) + kick.second).reshape(shape)], -1
        )
    spans, roughness = np.zeros((2, len(panels), dim))
    for axis in range(dim):
        # Each line of nodes along this axis; a stretch of it matters unless it lands beyond one face.
        x, y, u, g = (np.moveaxis(values, 1 + axis, 1) for values in (images, seen, places, smooth))
        x = np.concatenate([_outwards(x[:, :1], x[:, 1:2]), x[:, 1:-1], _outwards(x[:, -1:], x[:, -2:-1])], 1)
        reach = np.where(kick.windowing.periodic, np.inf, kick.reach)
        low, high = ~(x >= -reach), ~(x <= 1 + reach)
        matters: Any = ~((low[:, 1:] & low[:, :-1]) | (high[:, 1:] & high[:, :-1])).any(-1)
        slopes = np.sqrt((np.diff(y, axis=1) ** 2).sum(-1) / ((np.diff(u, axis=1) ** 2).sum(-1) + 1e-12))
        terms = np.nan_to_num(np.abs(np.tensordot(_last_terms(), g, (1, 1))).sum(0).max(-1), nan=np.inf)
        for table, values in [
            (spans, np.nan_to_num(slopes) * matters),
            (roughness, np.where(matters.any(1), terms, 0)),
        ]:
            np.maximum.at(table[:, axis], cells.owners, values.reshape(len(noises), -1).max(1))
    return spans, roughness


def _parts(cells: _Sampled, panels: np.ndarray, kick: Kick, level: int, flow: bool) -> np.ndarray:
    """Into how many parts each panel must be divided along each axis."""
    dim, sizes = panels.shape[-1], panels[:, 1] - panels[:, 0]
    # A blur narrows with the level, and the panels with it, so they need little further refinement.
    fineness = REFINEMENT ** (min(level, (level + 2) / 3) if any(kick.windowing.blurred) else level)
    spans, roughness = _measure(cells, panels, kick)
    width = _WIDTH[dim] / fineness
    own = sizes / np.minimum(width * kick.sigma, 1 / (_LEAST_PANELS[dim] * fineness))
    needed = np.minimum(np.hypot(own, spans / width), own / (_FLOW_SHARE if flow else _STEEPEST[dim]))
    rough = (roughness > _ROUGH / fineness**4) & (own > (1 if flow else _ROUGHEST[dim]))
    # A panel far too wide is divided in two stages, of which the second wastes little in rounding up.
    parts = np.where(needed <= _MOST_PARTS, needed, np.minimum(needed / 6, _MOST_PARTS))
    return np.maximum(np.ceil(parts), 1 + rough).astype(int)


def _divide(panels: np.ndarray, parts: np.ndarray) -> np.ndarray:
    for axis in range(panels.shape[-1]):
        counts = parts[:, axis]
        panels, parts = np.repeat(panels, counts, 0), np.repeat(parts, counts, 0)
        index = np.arange(len(panels)) - np.repeat(np.cumsum(counts) - counts, counts)
        shares = (index[:, None] + np.arange(2)) / parts[:, axis, None]
        panels[:, :, axis] = panels[:, :1, axis] * (1 - shares) + panels[:, 1:, axis] * shares
    return panels


def _first_panels(kick: Kick, level: int) -> np.ndarray:
    dim = len(kick.second)
    counts = np.clip(REFINEMENT**level / (_WIDTH[dim] * kick.sigma) // 4, 1, _FIRST_PANELS[dim]).astype(int)
    return _divide(np.array([[[0.0] * dim, [1.0] * dim]]), counts[None])


def _warped(panels: np.ndarray, level: int) -> np.ndarray:
    """Edges moved off the round numbers on which breaks tend to lie, and off those of the other levels."""
    return panels + panels * (1 - panels) * math.sin(1 + 2 * level) / 50


def make_mesh(
    problem: Problem,
    known: Survey,
    level: int,
    radius: float,
    most_nodes: Callable[[Kick], float],
    others: Others | None = None,
) -> Mesh:
    """Divides the panels until all are fine enough, dropping those that nothing reaches."""
    dim, region, kick = problem.dim, problem.region, divide_kick(*known, level, radius)
    (systems, stronger), flow = others or Others(), of_flow(problem.system) and dim == 2
    sample, reach = partial(_sample, problem, systems), kick.reach * math.sqrt(stronger)
    # These are numbered evenly, and warped where they are used.
    even = _first_panels(kick, level)
    cells = sample(_warped(even, level))
    parts = _parts(cells, _warped(even, level), kick, level, flow)
    while True:
        kept = reachable(_warped(even, level), *_targets(cells, region, reach), reach)
        if not kept.any():
            raise ValueError(
                "domain holds no periodic orbit, and loses every trajectory at once. Give one that "
                "holds the attractor or repeller."
            )
        even, parts, cells = even[kept], parts[kept], cells.of(kept)
        done = (parts == 1).all(1)
        if parts.prod(1).sum() * ORDER**dim > most_nodes(kick) * (1 if done.all() else _BEFORE_PRUNING):
            raise TooLarge
        if done.all():
            break
        fresh = _divide(even[~done], parts[~done])
        new = sample(_warped(fresh, level))
        even, parts = (
            np.concatenate([even[done], fresh]),
            np.concatenate([parts[done], _parts(new, _warped(fresh, level), kick, level, flow)]),
        )
        cells = _Sampled(
            *map(
                np.concatenate, zip(cells.of(done), new._replace(owners=new.owners + done.sum()), strict=True)
            )
        )
    if region.has_holes:
        if not len(panels := outside_holes(_warped(even, level), region)):
            raise ValueError(
                "holes catch every trajectory at once. Make them smaller, or the noise stronger."
            )
        cells = sample(panels)
    points, volumes, images, noises = (field.reshape(-1, *field.shape[2:]) for field in cells[1:5])
    nodes = Nodes(
        points,
        volumes,
        images,
        noises if problem.noise.function else noises[:1],
        np.asarray(len(points)),
        region,
    )
    return Mesh(_warped(even, level), int((np.bincount(cells.owners) > 1).sum()), kick, nodes)
