"""The result of a simulation: its histogram, and its rate with an error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import count, require_x64
from .._numerics.grids import product_grid
from ..solution.pointwise import Pointwise
from ..systems.map import check_observable

BATCHES = 32
"""Batches of time, whose scatter gives the standard error. Each should outlast the system's memory."""

BINS = {1: 2000, 2: 800}
_MOST_BINS = 10**8
_FEW_ESCAPES = 10


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Pointwise):
    """The result of `simulate`. Its `escape_rate_error` is one standard error."""

    histogram: np.ndarray
    """ρ in each bin, with one axis for each coordinate."""
    samples: np.ndarray
    """States spread evenly over the run, of shape (n, d). Above two dimensions `average` uses these."""
    steps: int
    """The number of steps counted, over all walkers."""
    escapes: int
    """How many of them ended outside the domain."""
    _fine_masses: np.ndarray

    def _centers(self, bins: tuple[int, ...]) -> np.ndarray:
        shares = product_grid([(np.arange(size) + 0.5) / size for size in bins])
        return self.domain[0] + shares * (self.domain[1] - self.domain[0])

    @property
    def _bin_widths(self) -> np.ndarray:
        return (self.domain[1] - self.domain[0]) / self.histogram.shape

    def _inside_density(self, x: np.ndarray) -> np.ndarray:
        index = np.minimum((x - self.domain[0]) // self._bin_widths, np.array(self.histogram.shape) - 1)
        return self.histogram[tuple(index.astype(int).T)]

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        return self._centers(self.histogram.shape), np.full(self.histogram.size, self._bin_widths.prod())

    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        if self.dim > 2:
            return self.samples, np.full(len(self.samples), 1 / len(self.samples))
        masses = self._fine_masses.ravel()
        return self._centers(self._fine_masses.shape)[masses > 0], masses[masses > 0]

    def average(self, observable: Callable[[Any], Any]) -> Any:
        """⟨a⟩ = ∫ρ a over the domain, where `observable` maps one point to a number, an array or a pytree."""
        require_x64()
        x, masses = self._masses()
        values = jax.vmap(check_observable(observable, self.dim))(jnp.asarray(x))
        return jax.tree.map(lambda value: jnp.tensordot(masses, value, 1), values)

    def _rows(self) -> list[tuple[str, str]]:
        bins = " × ".join(map(str, self.histogram.shape))
        return [
            *super()._rows(),
            ("steps", f"{self.steps:.3g}"),
            ("escapes", str(self.escapes)),
            ("bins", bins),
        ]


def check_bins(bins: Any, dim: int) -> tuple[int, ...]:
    if bins is None:
        bins = BINS.get(dim, max(1, int(2 ** (20 / dim))))
    shape = tuple(count("bins", size) for size in (bins if np.ndim(bins) else [bins] * dim))
    if len(shape) != dim or math.prod(shape) > _MOST_BINS:
        raise ValueError(
            f"bins must be one number or {dim}, with at most {_MOST_BINS:.0e} bins in all, not {bins!r}."
        )
    return shape


def standard_error(batches: Any) -> Any:
    """Of the mean over the first axis."""
    return np.std(batches, 0, ddof=1) / np.sqrt(len(batches))


def rate_of(escapes: np.ndarray, batch_steps: np.ndarray) -> tuple[float, float, str]:
    """γ, its standard error, and any reason to doubt them."""
    shares, steps = escapes / batch_steps, batch_steps.sum()
    share = escapes.sum() / steps
    error = max(standard_error(shares), 1 / steps) / (1 - share)
    early, late = np.split(shares, 2)
    doubt = ""
    if (
        abs(early.mean() - late.mean())
        > 5 * np.hypot(standard_error(early), standard_error(late)) + 10 / steps
    ):
        doubt = "The escape rate drifts during the run, so the walkers have not settled. Raise burn_in."
    if 0 < escapes.sum() < _FEW_ESCAPES:
        doubt = f"Only {escapes.sum():.0f} walkers escaped, too few to measure γ. Raise steps, or use rare_escape."
    return float(-np.log1p(-share)) + 0.0, float(error), doubt
