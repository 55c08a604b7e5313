"""Whether the walkers of a simulation have forgotten where they started."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..systems.region import Region
from .population import Population

# Steps over which each walker is averaged, so that its phase on a cycle, which it may keep for ever, drops out.
_WINDOW = 60
# A memory counts if it is beyond this many standard errors, and explains this share of a variance.
_SIGNIFICANT, _LEAST_MEMORY = 6.0, 0.01
# A drift of the mean counts if it is this share of a standard deviation.
_LEAST_DRIFT = 0.02


class Glimpse(NamedTuple):
    means: np.ndarray
    """Of each feature of each walker, over the window."""
    variances: np.ndarray
    """Of each feature over the walkers and the window."""


def _features(x: np.ndarray, region: Region) -> np.ndarray:
    u = region.rescaled(-1, 1).embed(2 * (x - region.lower) / region.widths - 1)
    return np.concatenate([u, u * u], -1)


def glimpse_of(states: Iterable[np.ndarray], region: Region) -> Glimpse:
    """From the walkers at each time of a window."""
    sums, squares, length = 0.0, 0.0, 0
    for features in (_features(x, region) for x in states):
        sums, squares, length = sums + features, squares + (features**2).mean(0), length + 1
    means = np.asarray(sums) / length
    return Glimpse(means, np.maximum(squares / length - means.mean(0) ** 2, 0) + 1e-14)


def glimpse(populations: list[Population], region: Region) -> Glimpse:
    """Takes a few steps, which are not part of the result."""

    def stepped() -> np.ndarray:
        for population in populations:
            population.run(1, 1)
        return np.concatenate([np.asarray(population.x).T for population in populations])

    return glimpse_of((stepped() for _ in range(_WINDOW)), region)


def mixing_doubt(first: Glimpse, track: list[np.ndarray], last: Glimpse, region: Region) -> str:
    """From glimpses before and after the run, and the states at even times during it."""
    early, late = (view.means - view.means.mean(0) for view in (first, last))
    memory, chance = (early * late).mean(0), early.std(0) * late.std(0) / np.sqrt(len(early))
    remembers = memory > np.maximum(_SIGNIFICANT * chance, _LEAST_MEMORY * last.variances)

    # Restarts wipe a walker's own memory, but the population may still be on its way.
    means = np.stack([_features(x, region).mean(0) for x in track])
    before, after = np.split(means, 2)
    scatter = np.maximum((np.diff(means, axis=0) ** 2).mean(0) / 2, last.variances / len(early))
    limit = np.maximum(
        _SIGNIFICANT * np.sqrt(2 * scatter / len(after)), _LEAST_DRIFT * np.sqrt(last.variances)
    )
    drifts = np.abs(before.mean(0) - after.mean(0)) > limit

    # A transient that soon ends would pass for scatter above, so the first states are also taken by themselves.
    counts = np.arange(1, len(before) + 1)[:, None]
    excess, spread = (
        np.abs(np.cumsum(before - after.mean(0), 0)),
        np.maximum(after.var(0), last.variances / len(early)),
    )
    lingers = excess > np.maximum(
        _SIGNIFICANT * np.sqrt(2 * counts * spread), _LEAST_DRIFT * len(before) * np.sqrt(last.variances)
    )
    if not (remembers | drifts | lingers.any(0)).any():
        return ""
    return (
        "The walkers have not mixed: where they are still depends on where they started, so the shares of separate "
        "attractors are not known. Raise burn_in and steps, or use solve."
    )
