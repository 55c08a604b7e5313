"""Direct simulation of many noisy trajectories."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._batches import fetching_loop
from .._checks import count, random_key, warn
from .._display import progress_bar
from .._random import bits, normal
from ..systems.map import Map, check_system
from ..systems.noise import Noise, as_noise
from .result import Baseline, product_grid

# Batches of time whose scatter gives the standard error. Each should outlast the map's memory.
_BATCHES, _LEAST_BATCH_STEPS = 32, 64
_WALKERS = 256, 8192
_BURN_IN = 500
_BINS = {1: 2000, 2: 800}
_MOST_BINS = 10**8
# States kept for averages above two dimensions, and steps in one call, between which Ctrl-C is heard.
_KEPT_NUMBERS, _STEPS_PER_CALL = 2**23, 2**22
_FEW_ESCAPES = 10


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Baseline):
    """The result of `simulate`. Its `escape_rate_error` is one standard error."""

    histogram: np.ndarray
    """ρ in each bin, with one axis for each coordinate."""
    samples: np.ndarray
    """States spread evenly over the run, of shape (n, d). Above two dimensions `average` uses these."""
    steps: int
    """The number of steps counted, over all walkers."""
    escapes: int
    """How many of them ended outside the domain."""

    @property
    def _bin_widths(self) -> np.ndarray:
        return (self.domain[1] - self.domain[0]) / self.histogram.shape

    def _inside_density(self, x: np.ndarray) -> np.ndarray:
        index = np.minimum((x - self.domain[0]) // self._bin_widths, np.array(self.histogram.shape) - 1)
        return self.histogram[tuple(index.astype(int).T)]

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        indices = product_grid([np.arange(bins) + 0.5 for bins in self.histogram.shape])
        return self.domain[0] + indices * self._bin_widths, np.full(len(indices), self._bin_widths.prod())

    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        if min(self.histogram.shape) < _BINS.get(self.dim, math.inf):
            return self.samples, np.full(len(self.samples), 1 / len(self.samples))
        centers, volumes = self._quadrature()
        visited = self.histogram.ravel() > 0
        return centers[visited], (self.histogram.ravel() * volumes)[visited]

    def _rows(self) -> list[tuple[str, str]]:
        bins = " × ".join(map(str, self.histogram.shape))
        return [
            *super()._rows(),
            ("steps", f"{self.steps:.3g}"),
            ("escapes", str(self.escapes)),
            ("bins", bins),
        ]


@functools.partial(jax.jit, static_argnames="bins", donate_argnames="counts")
def _advance(
    system: Map,
    noise: Noise,
    x: Array,
    counts: Array,
    stream: Array | int,
    steps: Array | int,
    bins: tuple[int, ...],
) -> tuple[Array, Array, Array]:
    """Walkers of shape (d, n) after `steps` steps, the histogram with their visits, and the escapes."""
    walkers, (lower, upper) = x.shape[1], system.domain

    def move(x: Array, kick: Array) -> Array:
        return system(x) + sum(column * part for column, part in zip(noise.root(x).T, kick, strict=True))

    def alive(x: Array) -> Array:
        return functools.reduce(jnp.logical_and, (x >= lower[:, None]) & (x <= upper[:, None]))

    def losses(x: Array) -> Array:
        return jnp.where(alive(x), 0.0, 1.0) @ jnp.ones(walkers)

    def step(k: Array, kicks: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, counts, escapes = carry
        ring = jnp.tile(jax.vmap(move, -1, -1)(x, kicks), (1, 2))

        def shifted(draw: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(ring, (draw % walkers).astype(int), walkers, 1)

        def restart(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            # Each lost walker copies the one a random distance along the ring. If that is lost too it tries
            # again, so it gets a uniformly chosen survivor.
            x, others, _, draw = carry
            x = jnp.where(alive(x), x, others)
            return x, shifted(draw), losses(x), bits(draw, 0)

        x, draw = ring[:, :walkers], bits(stream, 2 * k + 1)
        lost = losses(x)
        start = x, shifted(draw), lost, bits(draw, 0)
        x = jax.lax.while_loop(lambda carry: (carry[2] > 0) & (lost < walkers), restart, start)[0]
        flat = jnp.zeros(walkers, jnp.int32)
        for axis, size in enumerate(bins):
            place = (x[axis] - lower[axis]) * (size / (upper[axis] - lower[axis]))
            flat = flat * size + jnp.clip(place.astype(jnp.int32), 0, size - 1)
        counts = counts.at[flat].add(1, mode="promise_in_bounds")
        return jnp.where(lost < walkers, x, jnp.nan), counts, escapes + lost

    return fetching_loop(
        steps, lambda k: normal(bits(stream, 2 * k), x.shape), step, (x, counts, jnp.zeros(()))
    )


def _bins(bins: Any, dim: int) -> tuple[int, ...]:
    if bins is None:
        bins = _BINS.get(dim, max(1, int(2 ** (20 / dim))))
    shape = tuple(count("bins", size) for size in (bins if np.ndim(bins) else [bins] * dim))
    if len(shape) != dim or math.prod(shape) > _MOST_BINS:
        raise ValueError(
            f"bins must be one number or {dim}, with at most {_MOST_BINS:.0e} bins in all, not {bins!r}."
        )
    return shape


def _starts(system: Map, key: Array, walkers: int) -> Array:
    """Points in nested boxes, since in many dimensions nearly every uniform start escapes at once."""
    lower, upper = (np.asarray(corner)[:, None] for corner in system.domain)
    scale = np.where(np.arange(walkers) % 2, 1.0, np.geomspace(1, 1 / 64, walkers))
    return (lower + upper) / 2 + (upper - lower) / 2 * scale * jax.random.uniform(
        key, (system.dim, walkers), minval=-1
    )


def simulate(
    system: Map,
    noise: Any,
    steps: int = 10**8,
    key: Any = 0,
    *,
    bins: Any = None,
    walkers: int | None = None,
    burn_in: int = _BURN_IN,
    progress: bool | None = None,
) -> Simulation:
    """ρ and γ from a histogram of Langevin trajectories, in memory that does not grow with `steps`.

    A walker that escapes restarts from a survivor, so the population follows ρ, up to a bias of order
    1/`walkers`. Then γ = −log(1 − escapes/steps).

    Args:
        system: The map.
        noise: Δ, in any of the forms that `solve` takes.
        steps: Steps over all walkers, rounded up to fill 32 equal batches.
        key: A JAX key or an integer seed.
        bins: Bins per axis: by default 2000 in 1-d, 800 in 2-d, and at most a million in all above that.
        walkers: Trajectories run side by side: by default up to 8192. A GPU wants more.
        burn_in: Steps of each walker that are not counted.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.

    Examples:
        >>> run = jp.simulate(jp.lozi(), 0.1, steps=10**6, key=jax.random.key(0))
        >>> abs(run.escape_rate - 0.065) < 4 * run.escape_rate_error
        True
    """
    noise = as_noise(noise, check_system(system))
    steps, burn_in, shape = count("steps", steps), count("burn_in", burn_in, 0), _bins(bins, system.dim)
    if walkers is None:
        walkers = int(
            np.clip(1 << (steps // (_BATCHES * _LEAST_BATCH_STEPS) or 1).bit_length() - 1, *_WALKERS)
        )
    walkers, key = count("walkers", walkers, least=2), random_key(key)
    start_key, stream_key = jax.random.split(key)
    first = int(jax.random.bits(stream_key, (), jnp.uint64)) >> 2
    streams = itertools.count(first)
    batch_steps = math.ceil(steps / (_BATCHES * walkers))
    snapshots = max(1, _KEPT_NUMBERS // (_BATCHES * walkers * system.dim)) if system.dim > 2 or bins else 1
    calls = min(batch_steps, max(snapshots, math.ceil(batch_steps * walkers / _STEPS_PER_CALL)))
    lengths = np.diff(np.linspace(0, batch_steps, calls + 1).astype(int)).tolist()

    def blank() -> Array:
        return jnp.zeros(math.prod(shape), jnp.int32 if batch_steps * walkers < 2**31 else int)

    x = _advance(system, noise, _starts(system, start_key, walkers), blank(), next(streams), burn_in, shape)[
        0
    ]
    visits, escapes, samples = np.zeros(math.prod(shape)), np.zeros(_BATCHES, int), []
    with progress_bar(progress, "simulate", _BATCHES * calls, "block") as bar:
        for batch in range(_BATCHES):
            counts = blank()
            for index, length in enumerate(lengths):
                x, counts, lost = _advance(system, noise, x, counts, next(streams), length, shape)
                escapes[batch] += int(lost)
                if index >= calls - snapshots:
                    samples.append(np.asarray(x).T)
                bar.update()
            if np.isnan(samples[-1]).any():
                raise ValueError(
                    f"All {walkers} walkers left the domain in one step. Give a domain that holds the "
                    "attractor or repeller, weaker noise, or more walkers."
                )
            visits += np.asarray(counts)
    total = _BATCHES * batch_steps * walkers
    rate, error, doubt = _rate(escapes, total)
    if doubt:
        warn(doubt)
    domain = np.asarray(system.domain[0]), np.asarray(system.domain[1])
    histogram = visits.reshape(shape) / (total * ((domain[1] - domain[0]) / shape).prod())
    return Simulation(
        rate, error, not doubt, domain, histogram, np.concatenate(samples), total, int(escapes.sum())
    )


def _rate(escapes: np.ndarray, steps: int) -> tuple[float, float, str]:
    """γ, its standard error, and any reason to doubt them."""
    shares = escapes * len(escapes) / steps
    share = shares.mean()
    error = max(shares.std(ddof=1) / np.sqrt(len(shares)), 1 / steps) / (1 - share)
    early, late = np.split(shares, 2)
    doubt = ""
    if (
        abs(early.mean() - late.mean())
        > 5 * np.sqrt((early.var(ddof=1) + late.var(ddof=1)) / len(late)) + 10 / steps
    ):
        doubt = "The escape rate drifts during the run, so the walkers have not settled. Raise burn_in."
    if 0 < escapes.sum() < _FEW_ESCAPES:
        doubt = f"Only {escapes.sum()} walkers escaped, too few to measure γ. Raise steps."
    return float(-np.log1p(-share)) + 0.0, float(error), doubt
