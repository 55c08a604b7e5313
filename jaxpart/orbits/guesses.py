"""Starting guesses for Newton, made without symbolic dynamics.

All arrays are in scaled coordinates, and a batch of cycles has shape (n, period, d).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.compiling import kernel
from ..systems.map import Map
from ..systems.region import Region
from ..systems.system import scaled_region, unit_box
from ..systems.walkers import JITTER

_WALKERS, _LENGTH = 2048, 256
# Steps after which a trajectory that has not escaped is taken to be on an attractor.
SETTLED = 128
# Pieces are drawn this many times over, and those that close best are kept.
_OVERDRAW = 12


@kernel
def _trajectories(system: Map, starts: Float[Array, "n d"]) -> Float[Array, "length n d"]:
    (middle, half), region = unit_box(system), scaled_region(system)

    def step(u: Array, k: Array) -> tuple[Array, Array]:
        image = (jax.vmap(system)(middle + half * u) - middle) / half
        if region.wraps:
            image = region.wrap(image + JITTER * np.array(region.periodic) * jnp.sin(k + 9 * starts))
        return jnp.where(region.inside(image)[:, None], image, jnp.nan), u

    return jax.lax.scan(step, starts, np.arange(_LENGTH))[1]


class Trajectories:
    """Noiseless trajectories from all over the domain, each until it escapes."""

    def __init__(self, system: Map):
        rng = np.random.default_rng(0)
        # Nested boxes, since in many dimensions or a wide domain nearly every uniform start escapes.
        starts = rng.uniform(-1, 1, (_WALKERS // system._expense.batch_divisor, system.dim))
        starts[::2] *= 2.0 ** rng.uniform(-6, 0, (len(starts) // 2, 1))
        self.region = scaled_region(system)
        self.points = np.asarray(_trajectories(system, starts))
        self.lifetimes = np.isfinite(self.points[..., 0]).sum(0)

    def attractor(self, size: int) -> np.ndarray:
        """Up to `size` points of the attractors; none if everything escapes."""
        survivors = np.flatnonzero(self.lifetimes == _LENGTH)
        if not len(survivors):
            return self.points[0, :0]
        rng = np.random.default_rng(0)
        # The last steps are left out, because a point there may be about to escape.
        return self.points[rng.integers(SETTLED, _LENGTH - 32, size), rng.choice(survivors, size)]

    def pieces(self, rng: np.random.Generator, period: int, size: int) -> np.ndarray:
        """Stretches of trajectories that nearly close."""
        long_enough = np.flatnonzero(self.lifetimes > period)
        if not len(long_enough):
            return np.zeros((0, period, self.points.shape[-1]))
        room = self.lifetimes[long_enough] - period
        draws = _OVERDRAW * size
        walker = rng.choice(long_enough, draws, p=room / room.sum())
        start = rng.integers(0, self.lifetimes[walker] - period)
        gap = (
            self.region.shortest(self.points[start + period, walker] - self.points[start, walker]) ** 2
        ).sum(-1)
        best = np.argpartition(gap, size)[:size]
        return self.points[start[best, None] + np.arange(period), walker[best, None]]


class _Pool:
    """The points of known cycles, from any of which one can walk on round its cycle."""

    def __init__(self, known: list[np.ndarray], region: Region):
        self.region = region
        self.points = np.concatenate([cycles.reshape(-1, cycles.shape[-1]) for cycles in known])
        periods = np.concatenate([np.full(len(cycles), cycles.shape[1]) for cycles in known])
        self.period = np.repeat(periods, periods)
        self.first = np.repeat(np.cumsum(periods) - periods, periods)

    def walk(self, index: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        first = self.first[index]
        return first + (index - first + steps) % self.period[index]

    def gap(self, index: np.ndarray, other: np.ndarray) -> np.ndarray:
        return (self.region.shortest(self.points[index] - self.points[other]) ** 2).sum(-1)


def _splices(rng: np.random.Generator, pool: _Pool, period: int, size: int) -> np.ndarray:
    """Long cycles shadow short ones: follow one known cycle, then another, and return."""
    first, second = rng.integers(0, len(pool.points), (2, _OVERDRAW * size))
    # Two long stretches reach the rare orbits more evenly than a long and a short one.
    switch = rng.integers(period // 3, period - period // 3 + 1, len(first))
    gap = pool.gap(pool.walk(first, switch), second) + pool.gap(pool.walk(second, period - switch), first)
    best = np.argpartition(gap, size)[:size]
    steps, switch = np.arange(period), switch[best, None]
    index = np.where(
        steps < switch, pool.walk(first[best, None], steps), pool.walk(second[best, None], steps - switch)
    )
    return pool.points[index]


def _mutants(rng: np.random.Generator, parents: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Known cycles with two successive points moved. Orbits are born in pairs that differ in one place."""
    mutants, (size, period, dim) = parents.copy(), parents.shape
    place = rng.integers(0, period, size)
    for offset in (0, 1):
        mutants[np.arange(size), (place + offset) % period] += spread * rng.normal(size=(size, dim))
    return mutants


def make_guesses(
    rng: np.random.Generator, trajectories: Trajectories, known: dict[int, np.ndarray], period: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """`size` guesses from `known` cycles, from trajectories, and from nowhere in particular.

    Also returns, for each, the known cycle of this period that it was made from, or NaN.
    """
    dim = trajectories.points.shape[-1]
    parts, parents = [], np.full((size, period, dim), np.nan)
    if len(same := known.get(period, parents[:0])):
        parents[: size // 4] = rng.choice(same, size // 4)
        spread = np.concatenate([cycles.reshape(-1, dim) for cycles in known.values()]).std(0)
        parts.append(_mutants(rng, parents[: size // 4], spread))
    if shorter := [cycles for length, cycles in known.items() if len(cycles) and length < period]:
        pool = _Pool(shorter, trajectories.region)
        if period > 3:
            parts.append(_splices(rng, pool, period, size // 2 if len(same) else 3 * size // 4))
        # Known points in random order stand for a random itinerary.
        parts.append(pool.points[rng.integers(0, len(pool.points), (size // 16, period))])
    parts.append(trajectories.pieces(rng, period, size // 8))
    rest = size - sum(map(len, parts))
    # Scattered points, and points all near one place, for what lies off every attractor.
    scatter = rng.uniform(size=(rest, 1, 1)) ** 2
    place, points = rng.uniform(-1, 1, (rest, 1, dim)), rng.uniform(-1, 1, (rest, period, dim))
    parts.append(place + scatter * (points - place))
    return trajectories.region.clamp(np.concatenate(parts)), parents
