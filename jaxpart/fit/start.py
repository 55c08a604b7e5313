"""The Gaussians from which a fit starts."""

from typing import NamedTuple

import numpy as np

from .._checks import warn
from .._numerics.batches import in_batches
from .._numerics.budget import Budget
from ..gaussians.mixture import Mixture
from ..partition.catalog import Catalog
from ..partition.optimal import Partition, build_partition, empty_partition, partition_doubt
from ..systems.map import Map
from ..systems.noise import Noise, noise_at
from ..systems.structure import find_structure
from ..systems.system import System, unit_box
from .particles import MOST_GAUSSIANS
from .pieces.missed_attractors import scout_starts
from .settings import Settings

_ON_ATTRACTOR = 48
# A partition is cheap up to this period, size and dimension. The second of a pair holds if pieces could use it.
_CHEAP_PERIOD, _CHEAP_SIZE, _CHEAP_DIMS = 20, (MOST_GAUSSIANS, 300), (3, 16)


def starting_covariances(partition: Partition, noises: np.ndarray, half: np.ndarray) -> np.ndarray:
    """The partition's covariances, brought to within a small factor of the noise.

    Near a tangency Q can be tens of σ long, far beyond where the map is linear. A stable orbit's Q is
    kept, since it is the exact density in the limit of weak noise.
    """
    covariances = np.asarray(partition.covariances)
    variances = np.einsum("nii->ni", covariances)
    cap = 1.5 * (noises + np.diag(np.median(variances, 0)))
    stable = (np.asarray(partition.expanding_dims) == 0) & (
        (variances < (half / 4) ** 2).all(1) | (partition.structure.rank == 0)
    )
    unit = np.sqrt(np.einsum("nii->ni", cap))[..., None]
    area = unit * unit.mT
    capped = covariances / area @ np.linalg.solve((covariances + cap) / area, cap / area) * area
    return np.where(stable[:, None, None], covariances, (capped + capped.mT) / 2 + noises / 4)


def _first_basis(catalog: Catalog, partition: Partition, noise: Noise, attractor: np.ndarray) -> Mixture:
    """The partition's Gaussians with equal weights. If it is empty, some on the marginal orbits or the attractor."""
    middle, half = map(np.asarray, unit_box(catalog.system))
    centers = np.asarray(partition.centers)
    if not len(centers):
        shortest = next((cycles for cycles in catalog.search.known.values() if len(cycles)), None)
        centers = (
            attractor[:_ON_ATTRACTOR]
            if shortest is None
            else middle + half * shortest.reshape(-1, len(half))[:16]
        )
    noises = in_batches(lambda x: noise_at(noise, x), 512, centers)
    if len(partition):
        covariances = starting_covariances(partition, noises, half)
    else:
        covariances = np.diag(half**2) * np.einsum("nii,i->n", noises, half**-2.0)[:, None, None]
    return Mixture(np.full(len(centers), 1 / len(centers)), centers, np.linalg.cholesky(covariances))


class Start(NamedTuple):
    """What a fit needs from the orbit search."""

    partition: Partition
    basis: Mixture | None
    """None if no orbit was found."""
    scouts: np.ndarray | None
    refusal: ValueError | None
    """Why the partition is not whole. Pieces cannot do without it."""


def _cheap(system: Map, noise: Noise, settings: Settings) -> bool:
    """Each further direction in which the map bends multiplies the orbits, and the cost of finding one."""
    if system.dim <= 2:
        return True
    most = _CHEAP_DIMS[settings.operator == "auto"]
    return system.dim <= most and not system._expense.solver and find_structure(system, noise).rank <= 1


def has_orbits(system: System) -> bool:
    """Whether the orbit search takes it."""
    return isinstance(system, Map) and not system._walls


def no_start(dim: int) -> Start:
    return Start(empty_partition(dim), None, None, ValueError("no partition was sought."))


def make_start(
    catalog: Catalog, noise: Noise, settings: Settings, budget: Budget, progress: bool | None
) -> Start:
    """The optimal partition, and its Gaussians. Where nothing depends on it, it is sought only while it is cheap."""
    system, longest, largest = catalog.system, settings.max_period, settings.max_size
    if optional := settings.tries_particles(system) or (settings.tries_nodes(system) and system.dim > 2):
        if not _cheap(system, noise, settings):
            return no_start(system.dim)
        longest, largest = min(longest, _CHEAP_PERIOD), min(largest, _CHEAP_SIZE[settings.operator == "auto"])
    if optional or settings.tries_nodes(system):
        longest = int(min(longest, system._expense.longest_period))
    partition, refusal = build_partition(catalog, noise, settings.overlap, longest, largest, budget, progress)
    if settings.method == "paper" and not refusal:
        if not len(partition):
            raise ValueError(
                'system has only marginal orbits, which have no neighbourhood. Use method="refined".'
            )
        if doubt := partition_doubt(partition):
            warn(doubt)
    middle, half = map(np.asarray, unit_box(catalog.system))
    attractor = middle + half * catalog.search.trajectories.attractor(1024)
    # Round a circle an attractor need hold no orbit.
    orbitless = not any(map(len, catalog.search.known.values())) and any(catalog.system.periodic)
    if orbitless and len(attractor) and settings.method == "refined":
        refusal = None
    if refusal and not len(partition):
        return Start(partition, None, None, refusal)
    basis = _first_basis(catalog, partition, noise, attractor)
    return Start(partition, basis, scout_starts(np.asarray(basis.centers), attractor), refusal)
