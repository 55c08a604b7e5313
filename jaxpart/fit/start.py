"""The Gaussians from which a refined fit starts."""

import numpy as np

from .._numerics.batches import in_batches
from ..gaussians.mixture import Mixture
from ..partition.catalog import Catalog
from ..partition.optimal import Partition
from ..systems.map import unit_box
from ..systems.noise import Noise, noise_at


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


def first_basis(catalog: Catalog, partition: Partition, noise: Noise) -> Mixture:
    """The partition's Gaussians with equal weights, or Gaussians on the marginal orbits if it is empty."""
    middle, half = map(np.asarray, unit_box(catalog.system))
    centers = np.asarray(partition.centers)
    if not len(centers):
        shortest = next(cycles for cycles in catalog.search.known.values() if len(cycles))
        centers = middle + half * shortest.reshape(-1, len(half))[:16]
    noises = in_batches(lambda x: noise_at(noise, x), 512, centers)
    if len(partition):
        covariances = starting_covariances(partition, noises, half)
    else:
        covariances = np.diag(half**2) * np.einsum("nii,i->n", noises, half**-2.0)[:, None, None]
    return Mixture(np.full(len(centers), 1 / len(centers)), centers, np.linalg.cholesky(covariances))
