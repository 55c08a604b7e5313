"""Panels that resolve ρ, and the kick pulled back through the map, wherever trajectories go."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import in_batches, on_ladder, pad_rows
from ..._numerics.compiling import kernel
from ..._numerics.grids import ORDER
from ..._numerics.threads import heed
from ...systems.map import Map
from ...systems.noise import Noise
from ...systems.problem import Problem
from ...systems.region import Region
from .cells import SLIVER, all_crossed, cut_panels, plain_cells
from .chain import Nodes
from .division import Sampled, divide, first_panels, parts_needed, warped
from .holes import without_holes
from .kick import Kick, divide_kick
from .lattice import with_extent
from .reach import reachable
from .survey import POINTS_PER_CALL, Survey, probe

# Pruning may yet remove most of the panels, so until the last round they may pass the limit by this factor.
_BEFORE_PRUNING = 2
# Between the nodes of a cell, the variance is taken to stay above this share of their least.
_LEAST_BETWEEN = 0.8
# Images are clipped to this many widths of the domain.
_FAR = 1e9
_CUTS_PER_CALL = 2**4


class TooLarge(Exception):
    """The nodes would pass a limit."""


class Mesh(NamedTuple):
    panels: Float[np.ndarray, "panels 2 d"]
    """They take no notice of the holes, which may move."""
    cut: int
    """How many of them a break crosses."""
    kick: Kick
    nodes: Nodes

    @property
    def cells(self) -> int:
        """With room for a hole to move off its panels, and to cut others in two."""
        return (
            len(self.nodes.points) // ORDER ** self.panels.shape[-1]
            + len(self.panels) * self.nodes.region.has_holes
        )


def bounding_box(panels: Any) -> Any:
    return panels[:, 0].min(0), panels[:, 1].max(0)


class Others(NamedTuple):
    """Further problems that a mesh must serve."""

    systems: Map | None = None
    """The map at other parameters, stacked."""
    stronger: float = 1.0
    """The largest factor on the noise."""
    everywhere: bool = False
    """Whether trajectories may start anywhere in the domain, so that nothing is pruned."""


@kernel
def _extremes(systems: Map, noise: Noise, points: Array) -> Float[Array, "n 2 d"]:
    def widen(bounds: Array, system: Map) -> tuple[Array, None]:
        images = jnp.clip(jax.vmap(Problem(system, noise).image)(points), -_FAR, _FAR)
        return jnp.stack([jnp.fmin(bounds[:, 0], images), jnp.fmax(bounds[:, 1], images)], 1), None

    return jax.lax.scan(widen, jnp.full((len(points), 2, points.shape[1]), jnp.nan), systems)[0]


def _unwrapped(images: np.ndarray, region: Region) -> np.ndarray:
    """Without the jumps that a remainder leaves between neighbouring nodes of a cell."""
    if not region.wraps:
        return images
    grid = images.reshape(len(images), *(ORDER,) * region.dim, region.dim)
    for axis in range(1, 1 + region.dim):
        steps = np.nan_to_num(np.diff(grid, axis=axis, prepend=grid.take([0], axis)))
        grid = grid + np.cumsum(np.round(region.shortest(steps) - steps), axis)
    return grid.reshape(images.shape)


def _sample(problem: Problem, systems: Map | None, unseen: bool, panels: np.ndarray) -> Sampled:
    broken = all_crossed(problem, panels, unseen)
    cut = broken.any(1)
    owners, (points, volumes) = np.flatnonzero(~cut), plain_cells(panels[~cut])
    if cut.any():
        parts = in_batches(
            partial(cut_panels, problem, movable=False, unseen=unseen), _CUTS_PER_CALL, panels[cut]
        )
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
            partial(_extremes, systems, problem.noise), POINTS_PER_CALL, points.reshape(-1, problem.dim)
        )
        reached = reached.reshape(len(points), -1, problem.dim)
    bounds = np.stack([np.fmin.reduce(reached, 1), np.fmax.reduce(reached, 1)], 1)
    return Sampled(
        owners,
        points,
        volumes,
        images,
        noises if problem.noise.function else noises[:, :1],
        bounds,
        broken[owners],
    )


def _targets(cells: Sampled, region: Region, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def make_mesh(
    problem: Problem,
    known: Survey,
    level: int,
    radius: float,
    most_nodes: Callable[[Kick], float],
    others: Others | None = None,
) -> Mesh:
    """Divides the panels until all are fine enough, dropping those that nothing reaches."""
    dim, region, kick = problem.dim, problem.region, divide_kick(known, level, radius)
    (systems, stronger, everywhere), flow = others or Others(), problem.system._expense.from_flow and dim > 1
    sample, reach = partial(_sample, problem, systems, known.unseen), kick.reach * math.sqrt(stronger)

    def refined(even: np.ndarray, cells: Sampled, kick: Kick) -> tuple[np.ndarray, Sampled]:
        """The panels are numbered evenly, and warped where they are used."""
        parts = parts_needed(cells, warped(even, level), kick, level, flow)
        while True:
            heed()
            panels = warped(even, level)
            kept = ((panels[:, 1] > known.box[0]) & (panels[:, 0] < known.box[1])).all(1)
            if known.support is not None:
                kept &= known.support.meets(panels, level)
            elif not everywhere:
                kept &= reachable(panels, *_targets(cells, region, reach), reach)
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
                return even, cells
            fresh = divide(even[~done], parts[~done])
            new = sample(warped(fresh, level))
            even = np.concatenate([even[done], fresh])
            parts = np.concatenate([parts[done], parts_needed(new, warped(fresh, level), kick, level, flow)])
            new = new._replace(owners=new.owners + done.sum())
            cells = Sampled(*map(np.concatenate, zip(cells.of(done), new, strict=True)))

    even = first_panels(kick, level)
    even, cells = refined(even, sample(warped(even, level)), kick)
    if kick.graded:
        # Only now that the kicks are resolved where they start is it known where the narrow ones land.
        lower, upper = cells.bounds[:, 0], cells.bounds[:, 1]
        landings = np.stack([lower - (upper - lower) / 20, upper + (upper - lower) / 20], 1)
        kick = kick.with_runs(landings, _LEAST_BETWEEN * np.einsum("cnii->cni", cells.noises).min(1))
        even, cells = refined(even, cells, kick)
    if region.has_holes:
        if not len(panels := outside_holes(warped(even, level), region)):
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
    kick = with_extent(kick, bounding_box(warped(even, level)))
    return Mesh(warped(even, level), int((np.bincount(cells.owners) > 1).sum()), kick, nodes)
