"""The distinct prime cycles of one period, and how often the search has met each."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..systems.region import Region
from .newton import Closed

# Cycles are the same if every point agrees this well, in units of the domain. Rounding blurs a
# degenerate cycle by up to the cube root of the closing error.
_SAME, _SAME_DEGENERATE = 1e-7, 1e-3


def is_prime(cycles: Any, same: Any = _SAME) -> Any:
    """Whether cycles of shape (n, period, d), in NumPy or JAX, are not repeats of shorter ones."""
    period, prime = cycles.shape[1], np.ones(len(cycles), bool)
    for shift in (shift for shift in range(1, period) if period % shift == 0):
        prime = prime & (abs(cycles[:, shift:] - cycles[:, :-shift]).max((1, 2)) > same)
    return prime


class Census:
    def __init__(self, period: int, region: Region, closing_error: float):
        self.cycles, self._region = np.zeros((0, period, region.dim)), region
        self.hits = np.zeros(0, int)
        self.guesses = 0
        self.degenerate = 0
        self._same = max(_SAME, 100 * closing_error)
        # Random projections of the whole cycle: the first picks its starting point, and all compare it.
        views = np.random.default_rng(period).normal(size=(period * region.embed(self.cycles).shape[-1], 4))
        self._views = views / np.abs(views).sum(0)

    def _keys(self, cycles: np.ndarray) -> np.ndarray:
        return self._region.embed(cycles).reshape(len(cycles), len(self._views)) @ self._views

    def _rotated(self, cycles: np.ndarray) -> np.ndarray:
        """Each cycle started at a point that does not depend on where Newton entered it."""
        embedded = self._region.embed(cycles)
        size, period, dim = embedded.shape
        steps = np.arange(period)
        shifted = self._views[:, 0].reshape(period, dim)[(steps - steps[:, None]) % period]
        start = (embedded.reshape(size, period * dim) @ shifted.reshape(period, -1).T).argmax(1)
        return cycles[np.arange(size)[:, None], (start[:, None] + steps) % period]

    def add(self, closed: Closed, parents: np.ndarray) -> int:
        """Count what a round of guesses found, and return the number of new cycles."""
        self.guesses += len(parents)
        cycles, same = closed.cycles, np.where(closed.degenerate, _SAME_DEGENERATE, self._same)
        # A guess that falls back on the cycle that it was made from shows nothing about how rare that is.
        returned = np.abs(self._region.shortest(cycles - parents[closed.source])).max((1, 2)) < same
        counted = is_prime(self._region.embed(cycles), same) & ~returned
        cycles, same = self._rotated(cycles[counted]), same[counted]
        keys, before = self._keys(cycles), len(self.cycles)
        if before:
            distance, nearest = KDTree(self._keys(self.cycles)).query(keys, p=np.inf)
            seen = distance < same
            np.add.at(self.hits, nearest[seen], 1)
            cycles, keys, same = cycles[~seen], keys[~seen], same[~seen]
        if len(cycles):
            twins = KDTree(keys).query_ball_point(keys, same, p=np.inf, return_sorted=True)
            first, hits = np.unique([group[0] for group in twins], return_counts=True)
            self.cycles = np.concatenate([self.cycles, cycles[first]])
            self.degenerate += int((same[first] == _SAME_DEGENERATE).sum())
            self.hits = np.concatenate([self.hits, hits])
        return len(self.cycles) - before

    def sorted_cycles(self) -> np.ndarray:
        """The cycles in an order that does not depend on the order of discovery."""
        return self.cycles[np.argsort(self._keys(self.cycles)[:, 0])]

    @property
    def expected_missing(self) -> float:
        """Chao's capture-recapture estimate of the number of cycles not yet met."""
        once, twice = (self.hits == 1).sum(), (self.hits == 2).sum()
        return float(once**2 / (2 * (twice + 1)))
