"""Changes to the number of Gaussians. Their sizes depend on the data, so they are made in NumPy."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...gaussians.mixture import Mixture
from ...gaussians.reshaping import SPLIT_OFFSET
from .regression import NARROWEST
from .target import Target

# Where the target exceeds the sum by this factor, the basis is missing.
_MISSING = 3.0
# A Gaussian must be seen at these multiples of its own σ, unless it is lighter or narrower than the next two.
_FLANKS, _LIGHT, _WIDE = np.array([-2.5, -1.5, 1.5, 2.5]), 1e-5, 2.0


def take(mixture: Mixture, index: Any) -> Mixture:
    return Mixture(*(field[index] for field in mixture))


def joined(*mixtures: Mixture) -> Mixture:
    return Mixture(*map(np.concatenate, zip(*mixtures, strict=True)))


def splittable(mixture: Mixture, sigma: np.ndarray) -> np.ndarray:
    """Whether each Gaussian's halves would still be wide enough for the points."""
    longest = np.linalg.svd(mixture.factors / sigma[:, None], compute_uv=False)[:, 0]
    return longest**2 * (1 - SPLIT_OFFSET**2) > 1.5 * NARROWEST[len(sigma)]


def on_tiles(mixture: Mixture, tiles: np.ndarray, sigma: np.ndarray) -> Mixture:
    """Without the Gaussians that lie where ρ is nil, and with those narrowed that reach far into it.

    No point sees them there, so nothing else would hold them down.
    """
    halves = np.diff(tiles[0], axis=0)[0] / 2
    tree = KDTree(tiles.mean(1) / halves)

    def seen(points: np.ndarray) -> np.ndarray:
        return tree.query(points / halves, p=np.inf)[0] <= 1 + 1e-9

    mixture = take(
        mixture, np.isfinite(mixture.weights + mixture.centers.sum(1) + mixture.factors.sum((1, 2)))
    )
    weights, centers, factors = take(mixture, seen(np.clip(mixture.centers, 0, 1)))
    axes, lengths, _ = np.linalg.svd(factors / sigma[:, None])
    ends = centers[:, None] + _FLANKS[:, None, None, None] * (axes * lengths[:, None]).mT * sigma
    astray = (
        (~seen(ends) & ((ends >= 0) & (ends <= 1)).all(-1)).any(0)
        & (weights[:, None] > _LIGHT)
        & (lengths > _WIDE)
    )
    if not astray.any():
        return Mixture(weights, centers, factors)
    scaled = sigma[:, None] * axes * (lengths / (1 + astray))[:, None]
    return Mixture(weights / (1 + astray).prod(1), centers, np.linalg.cholesky(scaled @ scaled.mT))


def split(mixture: Mixture, chosen: np.ndarray, sigma: np.ndarray) -> Mixture:
    """With each chosen Gaussian in two halves along its long axis, which together keep its covariance."""
    weights, centers, factors = take(mixture, chosen)
    axes = SPLIT_OFFSET * np.linalg.svd(factors / sigma[:, None])[2][:, 0, :, None]
    shifts, factors = (
        (factors @ axes)[..., 0],
        factors @ np.linalg.cholesky(np.eye(len(sigma)) - axes @ axes.mT),
    )
    rest = take(mixture, np.setdiff1d(np.arange(len(mixture.weights)), chosen))
    return joined(rest, *(Mixture(weights / 2, centers + side * shifts, factors) for side in (-1, 1)))


def _on_peaks(target: Target, lack: np.ndarray, tiles: np.ndarray, sigma: np.ndarray) -> Mixture:
    places = lack[tiles].argmax(1)
    heights = lack[tiles, places] * (2 * np.pi) ** (len(sigma) / 2) * sigma.prod()
    return Mixture(heights, target.points[tiles, :, places], np.tile(np.diag(sigma), (len(tiles), 1, 1)))


def _worst(scores: np.ndarray, least: float, most: int) -> np.ndarray:
    return np.argsort(-scores)[: max(min(most, (scores > least).sum()), 0)]


def at_peaks(target: Target, values: np.ndarray, sigma: np.ndarray, most: int, least_cost: float) -> Mixture:
    """Up to `most` Gaussians where the sum falls shortest of the target, at most one to a tile."""
    lack = np.maximum(target.values - values, 0)
    return _on_peaks(target, lack, _worst(((lack * target.weights) ** 2).sum(1), least_cost, most), sigma)


def in_gaps(target: Target, values: np.ndarray, sigma: np.ndarray, most: int, least_mass: float) -> Mixture:
    """The same, on the tiles where the basis is missing under more than `least_mass` of the target."""
    lack = np.where(target.values > _MISSING * values, target.values - values, 0)
    return _on_peaks(target, lack, _worst((lack * target.volumes).sum(1), least_mass, most), sigma)


def single_gaussian(target: Target, sigma: np.ndarray) -> Mixture:
    """With the target's mean and covariance."""
    points, masses = (
        target.points.mT.reshape(-1, len(sigma)),
        np.maximum(target.volumes * target.values, 0).ravel(),
    )
    covariance = np.atleast_2d(np.cov(points.T, aweights=masses, ddof=0)) + 1e-6 * np.diag(sigma**2)
    return Mixture(np.ones(1), np.average(points, 0, masses)[None], np.linalg.cholesky(covariance)[None])
