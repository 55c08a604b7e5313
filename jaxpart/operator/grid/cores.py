"""The cores of wells: places that keep their trajectories, with deep valleys of the density between them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from scipy import ndimage, sparse

from ..._numerics.grids import module_of
from ...systems.region import Region
from ..patchwork import Patchwork

# The ratio of the levels at which they are sought: at first, and in a close look.
DEEP, SHALLOW = 100.0, 3.0
# Peaks that pass this share of their mass round among them are one well. It must keep the second share in a step.
_LINKED, _KEPT = 1e-3, 0.3


class Nodes(NamedTuple):
    """The nodes of a density, and one step from each."""

    points: Float[np.ndarray, "n d"]
    images: Float[np.ndarray, "n d"]
    noises: Float[np.ndarray, "n d d"]
    region: Region


class View(NamedTuple):
    """A density in which to seek wells. Its shares of them need not be right."""

    density: Patchwork
    depth: float
    """The share of its peak down to which it is more than rounding."""
    ratio: float
    """It is cut at levels this far apart, and a peak stands alone if it rises two levels above its valleys."""


class Wells(NamedTuple):
    """The core of each well, on a raster in unit coordinates."""

    edges: tuple[Float[Array, " n"], ...]
    """Between the raster's points, along each axis."""
    labels: Int[Array, "..."]
    """Zero between the cores."""
    names: Int[Array, " wells"]

    def at(self, points: Float[Array, "n d"]) -> Int[Array, " n"]:
        xp = module_of(self, points)
        index = tuple(xp.searchsorted(edges, x) for edges, x in zip(self.edges, points.T, strict=True))
        return xp.asarray(self.labels)[index]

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


def find_wells(nodes: Nodes, views: list[View]) -> Wells | None:
    """None if there is at most one."""
    rasters = [view.density.raster() for view in views]
    labels, weights = np.zeros(rasters[0][1].shape, np.int32), np.zeros(len(nodes.points))
    raster = Wells(tuple((axis[1:] + axis[:-1]) / 2 for axis in rasters[0][0]), labels, np.zeros(0, int))
    for (_, heights), view in zip(rasters, views, strict=True):
        known = labels.max()
        _add_peaks(labels, heights, view.depth, view.ratio)
        masses = np.abs(view.density.masses.ravel()[: len(weights)])
        weights = np.where(raster.at(nodes.points) > known, masses, weights)
    if labels.max() < 2:
        return None
    groups = _groups(raster, nodes, weights)
    return (
        raster._replace(labels=groups[labels], names=np.arange(1, groups.max() + 1))
        if groups.max() > 1
        else None
    )


def _groups(peaks: Wells, nodes: Nodes, masses: np.ndarray) -> np.ndarray:
    """The well of each peak, or zero. A cycle has a peak for each point, and an escape route one for each step."""
    region, sigmas = nodes.region, np.einsum("nii->ni", nodes.noises) ** 0.5
    kicked = nodes.images + sigmas * np.random.default_rng(0).normal(size=nodes.images.shape)
    sources, count = peaks.at(nodes.points), peaks.labels.max() + 1
    targets = peaks.at(region.wrap(np.nan_to_num(kicked))) * region.inside(kicked)
    shares = masses / np.maximum(np.bincount(sources, masses, count), np.finfo(float).tiny)[sources]
    linked = (sources > 0) & (targets > 0)
    flows = sparse.csr_array((shares[linked], (sources[linked], targets[linked])), (count, count))
    total, groups = sparse.csgraph.connected_components(flows > _LINKED, connection="strong")
    kept = np.bincount(groups[sources], masses * (linked & (groups[sources] == groups[targets])), total)
    wells = kept > _KEPT * np.bincount(groups[sources], masses, total)
    return (np.cumsum(wells) * wells)[groups].astype(np.int32)
