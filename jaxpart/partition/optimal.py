"""The optimal partition."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks import count, fraction, warn
from .._display import Tabulated, progress_bar
from .._numerics.budget import Budget
from .._numerics.compiling import kernel
from ..orbits.search import Search, no_orbit_error
from ..systems.map import Map, check_map
from ..systems.noise import Noise, as_noise
from ..systems.region import Region
from ..systems.structure import Structure, find_structure
from ..systems.system import region_of, scaled_region, unit_box
from .catalog import Catalog, Cells
from .prune import cover, prune

MAX_PERIOD = 32
MAX_SIZE = 10_000

_PROBES = 2048
_COVERED = 0.998
# The share of new neighbourhoods among periodic points at which the cover has stopped growing.
_EXHAUSTED = 0.0025
# Near tangencies the rule itself leaves a tenth or more uncovered, so only a worse cover earns a warning.
_POOR_COVER = 0.5
# A share of the neighbourhoods' mass that lies outside the domain and maps back in; less is ignored.
_REENTRY = 1e-3
# The latest periodic points, this many for each neighbourhood, are a sample on which to measure cover.
_POINTS_PER_CELL, _LEAST_POINTS = 4, 100
# Where orbits are too scarce to fill that sample, the attractor alone decides, from this period on.
_SCARCE_PERIOD = 12
# The memory for each pair of neighbourhoods that are compared, and the most pairs in one period, times d².
_BYTES_PER_PAIR, _PAIR_WORK = 200, 1e9


class Partition(Tabulated, eqx.Module):
    """The neighbourhoods that survive pruning, shortest periods first."""

    centers: Float[Array, "N d"]
    """The periodic points."""
    covariances: Float[Array, "N d d"]
    """Their covariances Q."""
    periods: Int[Array, " N"]
    """The period of each point."""
    axes: Float[Array, "N d d"]
    """The columns are the 1σ half-axes of each parallelogram, the expanding ones first: Q = axes · axesᵀ."""
    expanding_dims: Int[Array, " N"]
    """The number of expanding axes at each point."""
    cover: Float[Array, ""]
    """The measured share of the attractor, or of a repeller's periodic points, that the cells cover."""
    marginal_orbits: Int[Array, ""]
    """The number of orbits left out because a multiplier lies on the unit circle."""
    finished: Bool[Array, ""]
    """False if `max_period` ended the search while longer orbits still added to the cover."""
    structure: Structure
    """Where the map is not linear, which `cost` needs in order to stay a pure function."""
    reenters: bool = eqx.field(static=True)
    """Whether parts of the neighbourhoods lie outside the domain and map back into it."""

    def __len__(self) -> int:
        return self.centers.shape[-2]

    def __repr__(self) -> str:
        return Tabulated.__repr__(self)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("neighbourhoods", str(len(self))), ("longest period", str(self.periods.max(initial=0)))]
        return [*rows, ("cover", f"{self.cover:.3f}"), ("marginal orbits", str(self.marginal_orbits))]


def empty_partition(dim: int) -> Partition:
    """For a solution that has none: a point of a sweep that failed, or was saved before its partition was built."""
    points, matrices, none = np.zeros((0, dim)), np.zeros((0, dim, dim)), np.zeros(0, int)
    structure = Structure(np.zeros((2, dim)), np.eye(dim), dim, False)
    return Partition(points, matrices, none, matrices, none, np.float64("nan"), 0, False, structure, False)


def _recent_novelty(history: list[tuple[int, int]], size: int) -> float | None:
    """The share of the latest `size` periodic points that were kept; None if there are fewer."""
    offered = kept = 0
    for points, new in reversed(history):
        offered, kept = offered + points, kept + new
        if offered >= size:
            return kept / offered
    return None


def _finished(
    kept: Cells, history: list[tuple[int, int]], attractor: np.ndarray, overlap: float, region: Region
) -> bool:
    sample = max(_POINTS_PER_CELL * len(kept.centers), _LEAST_POINTS)
    novelty = _recent_novelty(history, sample)
    saturated = len(history) >= _SCARCE_PERIOD if novelty is None else novelty <= 4 * _EXHAUSTED
    if not (saturated and len(kept.centers)):
        return False
    if not len(attractor):
        return True
    # The periodic points must be as well covered as the attractor, since they reach its thin edges.
    if (novelty or 0) <= 1 - _COVERED and cover(kept, attractor, overlap, region) >= _COVERED:
        return True
    # The rule may drop every point in some part of the attractor. A larger sample shows that.
    novelty = _recent_novelty(history, 4 * sample)
    return novelty is not None and novelty <= _EXHAUSTED


def _too_large(limit: str, period: int, expanding: int) -> ValueError:
    cause = f", for a map with {expanding} expanding directions," * (expanding > 1)
    return ValueError(
        f"noise is so weak{cause} that the partition passes the limit {limit} by period {period}. "
        "Use stronger noise, raise that limit, or use simulate."
    )


def build_partition(
    catalog: Catalog,
    noise: Noise,
    overlap: float,
    max_period: int,
    max_size: int,
    budget: Budget,
    progress: bool | None,
) -> tuple[Partition, ValueError | None]:
    """`optimal_partition` on checked arguments, as far as it got, and the error if that was not far enough.

    With no error the result is empty only if every orbit is marginal.
    """
    system, region = catalog.system, scaled_region(catalog.system)
    attractor = catalog.search.trajectories.attractor(_PROBES)
    kept = catalog.level(noise, 1).cells.take(np.zeros(0, int))
    history: list[tuple[int, int]] = []
    marginal, flat, finished, refusal = 0, 0, False, None
    most_pairs = min(budget.bytes / _BYTES_PER_PAIR, _PAIR_WORK / system.dim**2)
    with progress_bar(progress, "partition", unit="period") as bar:
        for period in range(1, max_period + 1):
            level, before = catalog.level(noise, period), len(kept.centers)
            grown = prune(kept, level.cells, overlap, region, most_pairs)
            if grown is None or len(grown.centers) > max_size:
                limit = (
                    f"max_size={max_size}"
                    if grown
                    else f"on memory and work, at max_memory={budget.max_memory} GiB,"
                )
                refusal = _too_large(limit, period, int(np.median((grown or level.cells).expanding_dims)))
                break
            kept = grown
            marginal, flat = marginal + level.marginal, flat + level.flat
            history.append((len(level.cells.centers), len(kept.centers) - before))
            bar.update()
            if finished := _finished(kept, history, attractor, overlap, region):
                break
            if budget.late:
                break
    size = len(kept.centers)
    if not (size or refusal) and flat:
        refusal = ValueError(
            "noise never reaches some direction of the state, so there is no density. "
            "Add noise in that direction, or leave the coordinate out of the map."
        )
    if not (size or refusal or marginal):
        refusal = no_orbit_error(system, max_period)
    if len(attractor):
        covered = cover(kept, attractor, overlap, region)
    else:
        # With no attractor, the latest periodic points stand for the repeller.
        sample = min(_POINTS_PER_CELL * size, sum(points for points, _ in history))
        covered = 1 - (_recent_novelty(history, sample) or 0.0) if size else 0.0
    middle, half = map(np.asarray, unit_box(system))
    centers, axes = middle + half * kept.centers, half[:, None] * kept.axes
    partition = Partition(
        centers=jax.device_put(centers),
        covariances=jax.device_put(axes @ axes.mT),
        periods=jax.device_put(kept.periods),
        axes=jax.device_put(axes),
        expanding_dims=jax.device_put(kept.expanding_dims),
        cover=np.float64(covered),
        marginal_orbits=marginal,
        finished=finished,
        structure=find_structure(system, noise),
        reenters=region.has_holes
        or (system._expense.solver and system.dim <= 2)
        or _reenters(system, centers, axes),
    )
    return partition, refusal


@kernel
def _returning_share(system: Map, x: Array) -> Array:
    inside = region_of(system).inside
    return (~inside(x) & inside(jax.vmap(system)(x))).mean()


def _reenters(system: Map, centers: np.ndarray, axes: np.ndarray) -> bool:
    if not len(centers):
        return False
    cell = np.arange(8 * _PROBES) % len(centers)
    offsets = np.einsum("nij,nj->ni", axes[cell], np.random.default_rng(0).normal(size=centers[cell].shape))
    return bool(_returning_share(system, centers[cell] + offsets) > _REENTRY)


def optimal_partition(
    system: Map,
    noise: Any,
    overlap: float = 0.5,
    *,
    max_period: int = MAX_PERIOD,
    max_size: int = MAX_SIZE,
    progress: bool | None = None,
) -> Partition:
    """The paper's optimal partition: as many periodic points as the noise can tell apart.

    Periods are taken in order, and within a period the smallest neighbourhoods first. A point is dropped if
    its 1σ parallelogram and a kept one share `overlap` or more of the smaller one's volume. The search ends
    when the measured cover reaches 99.8%, or when it has stopped growing. If `max_period` comes first, or the
    cover stays below one half, a `ConvergenceWarning` says so. The same input gives the same partition.

    Args:
        system: The map.
        noise: Δ: a variance, d variances, a d×d covariance, or a function of x that returns one of these.
        overlap: The share at which a neighbourhood is dropped.
        max_period: The longest period to try.
        max_size: A partition with more neighbourhoods than this is refused.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Examples:
        >>> partition = jp.optimal_partition(jp.lozi(), 0.1)
        >>> 15 < len(partition) < 30, partition.covariances.shape[1:]
        (True, (2, 2))
    """
    noise = as_noise(noise, check_map(system, "optimal_partition"))
    limits = fraction("overlap", overlap), count("max_period", max_period), count("max_size", max_size)
    partition, refusal = build_partition(Catalog(Search(system)), noise, *limits, Budget(), progress)
    if refusal:
        raise refusal
    if doubt := partition_doubt(partition):
        warn(doubt)
    return partition


def partition_doubt(partition: Partition) -> str:
    """What is wrong with a partition and what to try, or nothing."""
    if partition.finished and partition.cover >= _POOR_COVER:
        return ""
    remedy = "Raise max_period, unless the attractor holds no periodic orbits."
    if partition.marginal_orbits:
        remedy = f"{partition.marginal_orbits} marginal orbits were left out; move off the bifurcation."
    cause = "has stopped growing" if partition.finished else "reached max_period"
    return f"The partition {cause} at a cover of {partition.cover:.0%}. {remedy}"
