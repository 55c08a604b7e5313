"""Finds wells: places that keep their trajectories, with deep valleys of the density between them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import ndimage, sparse

from ...systems.region import Region
from .chain import Nodes
from .kick import Kick
from .lattice import Lattice

# Wells are sought down to these shares of the peak: in the eigenvector, and on a line also after some steps.
DEPTH, EVOLVED_DEPTH, EVOLVED_STEPS = 1e-17, 1e-40, 48
# The ratio of the levels at which they are sought: at first, and in a close look.
DEEP, SHALLOW = 100.0, 3.0
# Peaks that pass this share of their mass round among them are one well. It must keep the second share in a step.
_LINKED, _KEPT = 1e-3, 0.3


class View(NamedTuple):
    """A density in which to seek wells. Its shares of them need not be right."""

    density: Float[np.ndarray, " lattice"]
    masses: Float[np.ndarray, " n"]
    depth: float
    """The share of its peak down to which it is more than rounding."""
    ratio: float
    """It is cut at levels this far apart, and a peak stands alone if it rises two levels above its valleys."""


class Wells(NamedTuple):
    """The core of each well, on a raster in unit coordinates."""

    origin: Float[Array, " d"]
    spacing: Float[Array, " d"]
    labels: Int[Array, "..."]
    """Zero between the cores."""
    names: Int[Array, " wells"]

    def at(self, points: Float[Array, "n d"]) -> Int[Array, " n"]:
        xp = np if isinstance(points, np.ndarray) else jnp
        index = xp.clip(xp.round((points - self.origin) / self.spacing), 0, np.array(self.labels.shape) - 1)
        return xp.asarray(self.labels)[tuple(index.astype(int).T)]

    def cores(self, points: Float[Array, "n d"]) -> Float[Array, "wells n"]:
        return 1.0 * (self.at(points) == self.names[:, None])


def _add_peaks(labels: np.ndarray, density: np.ndarray, depth: float, ratio: float) -> None:
    """Labels the top of each peak that stands apart from those already labelled."""
    # Rounding leaves ripples that pass through zero, and these are no valleys.
    density = ndimage.maximum_filter(np.abs(density), 3)
    for level in density.max() / ratio ** np.arange(2.01, -np.log(depth) / np.log(ratio)):
        parts, count = ndimage.label(density > level)
        high = np.bincount(parts[density > level * ratio**2], minlength=count + 1) > 0
        high[parts[labels > 0]] = False
        core = high[parts] & (density > level * ratio)
        labels[core] = (labels.max() + np.cumsum(high))[parts[core]]


def find_wells(lattice: Lattice, kick: Kick, nodes: Nodes, views: list[View]) -> Wells | None:
    """None if there is at most one."""
    shape, region = tuple(lattice.shape.tolist()), nodes.region
    labels, weights = np.zeros(shape, np.int32), np.zeros(len(nodes.points))
    raster = Wells(lattice.origin, lattice.spacing, labels, np.zeros(0, int))
    for density, masses, depth, ratio in views:
        known = labels.max()
        _add_peaks(labels, density[: labels.size].reshape(shape), depth, ratio)
        weights = np.where(raster.at(nodes.points) > known, np.abs(masses[: len(weights)]), weights)
    if labels.max() < 2:
        return None
    groups = _groups(raster, region, kick, nodes, weights)
    return (
        raster._replace(labels=groups[labels], names=np.arange(1, groups.max() + 1))
        if groups.max() > 1
        else None
    )


def _groups(peaks: Wells, region: Region, kick: Kick, nodes: Nodes, masses: np.ndarray) -> np.ndarray:
    """The well of each peak, or zero. A cycle has a peak for each point, and an escape route one for each step."""
    kicked = nodes.images + kick.sigma * np.random.default_rng(0).normal(size=nodes.images.shape)
    sources, count = peaks.at(nodes.points), peaks.labels.max() + 1
    targets = peaks.at(region.wrap(np.nan_to_num(kicked))) * region.inside(kicked)
    shares = masses / np.maximum(np.bincount(sources, masses, count), np.finfo(float).tiny)[sources]
    linked = (sources > 0) & (targets > 0)
    flows = sparse.csr_array((shares[linked], (sources[linked], targets[linked])), (count, count))
    total, groups = sparse.csgraph.connected_components(flows > _LINKED, connection="strong")
    kept = np.bincount(groups[sources], masses * (linked & (groups[sources] == groups[targets])), total)
    wells = kept > _KEPT * np.bincount(groups[sources], masses, total)
    return (np.cumsum(wells) * wells)[groups].astype(np.int32)
