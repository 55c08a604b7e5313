"""The result of a simulation: its histogram, and its rate with an error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import count, require_x64
from .._numerics.grids import product_grid
from ..solution.pointwise import Pointwise
from ..systems.functions import check_observable

BATCHES = 32
"""Batches of time, whose scatter gives the standard error. Each should outlast the system's memory."""

BINS = {1: 2000, 2: 800}
_MOST_BINS = 10**8
_FEW_ESCAPES = 10
# The histogram of each batch is kept with at most this many blocks along an axis, on a line and in the plane.
_BLOCKS = {1: 4096, 2: 200}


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
    _batches: np.ndarray | None = field(default=None, kw_only=True)
    """The visits of each batch, by blocks of bins. None above two dimensions."""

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

    def average_error(self, observable: Callable[[Any], Any]) -> Any:
        """One standard error of `average`, joined with the error of its bins."""
        require_x64()
        each = jax.vmap(check_observable(observable, self.dim))
        if self._batches is None:
            return jax.tree.map(standard_error, batch_means(each, self.samples))
        (x, masses), shape = self._masses(), self._fine_masses.shape
        places = np.nonzero(self._fine_masses)
        blocks = np.ravel_multi_index(
            [place // _block(size, self.dim) for place, size in zip(places, shape, strict=True)],
            self._batches.shape[1:],
        )
        visits = self._batches.reshape(BATCHES, -1)
        # Within a block every batch is taken to be spread as the whole run is.
        weights = (visits / visits.sum(1, keepdims=True))[:, blocks] * (
            masses / np.bincount(blocks, masses)[blocks]
        )
        offsets = (
            product_grid([np.array([-0.45, 0.45])] * self.dim) * (self.domain[1] - self.domain[0]) / shape
        )

        def error(centred: Any, *shifted: Any) -> Any:
            binning = np.tensordot(masses, np.mean(shifted, 0) - centred, 1) / 2
            return np.hypot(standard_error(np.tensordot(weights, centred, 1)), np.abs(binning))

        return jax.tree.map(error, *(each(jnp.asarray(x + offset)) for offset in [0.0, *offsets]))

    def _rows(self) -> list[tuple[str, str]]:
        bins = " × ".join(map(str, self.histogram.shape))
        return [
            *super()._rows(),
            ("steps", f"{self.steps:.3g}"),
            ("escapes", str(self.escapes)),
            ("bins", bins),
        ]


def _block(size: int, dim: int) -> int:
    return math.ceil(size / _BLOCKS[dim])


def in_blocks(visits: Any) -> np.ndarray:
    for axis, size in enumerate(visits.shape):
        visits = np.add.reduceat(visits, np.arange(0, size, _block(size, visits.ndim)), axis, visits.dtype)
    return visits.astype(float)


def batch_means(each: Callable[[Any], Any], samples: np.ndarray) -> Any:
    """Of a function of many points, over samples that are in the order of time."""
    return jax.tree.map(
        lambda values: np.stack([part.mean(0) for part in np.array_split(np.asarray(values), BATCHES)]),
        each(jnp.asarray(samples)),
    )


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
