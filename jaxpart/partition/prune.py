"""The paper's rule for keeping a neighbourhood, and the cover that the kept ones achieve."""

from itertools import chain

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from .._numerics.batches import in_batches
from .._numerics.compiling import kernel
from ..systems.region import Region
from .catalog import Cells
from .overlap import overlap

_PAIRS_PER_CALL = 1024
# In many dimensions every point may be near every cell, so the cover takes the cells a few at a time.
_CELLS_PER_TURN = 32
# Most candidates are dropped by one of their nearest kept neighbours, so these are tried first.
_NEAREST = 3


@kernel(brief=True)
def _overlap_rows(*arrays: Array) -> Array:
    return overlap(*(jnp.moveaxis(array, 0, -1) for array in arrays))


def _overlaps(region: Region, cells: Cells, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    swap = cells.log_volumes[first] < cells.log_volumes[second]
    large, small = np.where(swap, second, first), np.where(swap, first, second)

    # The matrices are gathered a batch at a time, since there may be millions of pairs.
    def batch(large: np.ndarray, small: np.ndarray) -> Array:
        offset = region.shortest(cells.centers[small] - cells.centers[large])
        return _overlap_rows(offset, cells.inverse_axes[large], cells.axes[small])

    return in_batches(batch, _PAIRS_PER_CALL, large, small) if len(cells.centers) > 1 else np.ones(len(first))


def _radii(cells: Cells) -> np.ndarray:
    return np.linalg.norm(np.abs(cells.axes).sum(2), axis=1)


def _within(centers: np.ndarray, radii: np.ndarray, points: KDTree) -> tuple[np.ndarray, np.ndarray]:
    """Index pairs (ball, point) with the point in the ball."""
    groups = points.query_ball_point(centers, radii)
    return np.repeat(np.arange(len(groups)), [len(g) for g in groups]), np.fromiter(chain(*groups), int)


def prune(
    kept: Cells, candidates: Cells, threshold: float, region: Region, most_pairs: float = np.inf
) -> Cells | None:
    """`kept`, and in their order the candidates that overlap none before them by `threshold` or more.

    None if that would take more than `most_pairs` comparisons.
    """
    old, cells = len(kept.centers), kept.join(candidates)
    fresh = np.arange(old, len(cells.centers))
    if old and len(fresh):
        nearest = KDTree(region.embed(kept.centers)).query(
            region.embed(candidates.centers), list(range(1, min(_NEAREST, old) + 1))
        )[1]
        for rank in nearest.T:
            fresh = fresh[_overlaps(region, cells, fresh, rank[fresh - old]) < threshold]
    if not len(fresh):
        return kept
    cells = kept.join(cells.take(fresh))
    # A parallelogram is symmetric about its centre, so half of it lies in another only if that centre does.
    reach = _radii(cells) * (1 if threshold >= 0.5 else 2)
    places = region.embed(cells.centers)
    searches = (places, reach, KDTree(places[old:])), (places[old:], reach[old:], KDTree(places[:old]))
    if len(fresh) * (2 * old + len(fresh)) > most_pairs and most_pairs < sum(
        tree.query_ball_point(centers, radii, return_length=True).sum() for centers, radii, tree in searches
    ):
        return None
    (ball, point), (new_ball, old_point) = (_within(*search) for search in searches)
    first, second = np.concatenate([ball, old_point]), np.concatenate([point, new_ball]) + old
    earlier, later = np.minimum(first, second), np.maximum(first, second)
    clash = (earlier < later) & (_overlaps(region, cells, earlier, later) >= threshold)
    keep = [True] * len(cells.centers)
    for b, a in sorted(zip(later[clash].tolist(), earlier[clash].tolist(), strict=True)):
        if keep[a]:
            keep[b] = False
    return cells.take(np.array(keep))


def cover(cells: Cells, points: np.ndarray, threshold: float, region: Region) -> float:
    """The share of `points` within reach of a neighbourhood.

    At a threshold of one half that reach is the parallelogram itself. A stricter threshold leaves gaps by
    design, so the reach grows to the distance at which an equal neighbour would be kept.
    """
    if not len(cells.centers):
        return 0.0
    reach = max(1.0, 2 * (1 - threshold))
    centers, places = region.embed(cells.centers), KDTree(region.embed(points))
    covered = np.zeros(len(points), bool)
    for start in range(0, len(centers), _CELLS_PER_TURN):
        part = slice(start, start + _CELLS_PER_TURN)
        cell, point = _within(centers[part], reach * _radii(cells.take(part)), places)
        offsets = region.shortest(points[point] - cells.centers[part][cell])
        local = np.einsum("nij,nj->in", cells.inverse_axes[part][cell], offsets)
        covered[point[(np.abs(local) <= reach).all(0)]] = True
    return float(covered.mean())
