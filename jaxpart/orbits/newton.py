"""Damped Newton iteration on many guesses at once, in the scaled coordinates of `shooting`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import linalg as la
from .._numerics.compiling import kernel
from .._numerics.threads import side_by_side
from ..systems.map import Map, scaled_region, unit_box
from .shooting import jitter, quick_correction, stable_correction

BATCH = 256
_STEPS_PER_CALL = 4
# A guess still far from closing after this many calls is wandering, and a fresh guess is the better bet.
_WANDERING_CALLS, _FAR = 3, 1e-2
# At a marginal orbit Newton gains only a constant factor in each call, but more than this.
_MAX_CALLS, _GAIN = 20, 0.2
# A closing equation this near to singular belongs to a multiplier near 1.
_SINGULAR_PIVOT = 1e-4
_MAX_STEP = 0.5


def batch_for(system: Map) -> int:
    """Large matrices and ODE solvers gain nothing from a large batch, and would only pay for its padding."""
    return BATCH if system.dim <= la.UNROLLED and not system._integrates else BATCH // 8


def capacity_for(period: int) -> int:
    return max(32, 1 << (period - 1).bit_length())


@kernel(static_argnames="stable")
def iterate(system: Map, cycles: Array, period: Array | int, stable: bool) -> tuple[Array, Array]:
    """A few damped steps: the moved cycles, and the error, pivot and growth of the last step."""

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The stable step calls the map once for each point, and the quick one twice.
        if stable:
            steps, size, error, pivot, growth = stable_correction(
                system, carry[0], period, system._integrates or system._reverse_only
            )
        else:
            steps, size, error, pivot, growth = quick_correction(system, carry[0], period)
        moved = jnp.clip(wrapped(system, carry[0] + steps * jnp.minimum(1.0, _MAX_STEP / size)), -1.0, 1.0)
        # A closed cycle stays put if its step is not small: its equations are singular.
        stay = (error < closing_tolerance(system)) & ~(size < _SINGULAR_PIVOT)
        return jnp.where(stay, carry[0], moved), jnp.stack([error, pivot, growth])

    return jax.lax.fori_loop(0, _STEPS_PER_CALL, step, (cycles, jnp.zeros((3, cycles.shape[-1]))))


def wrapped(system: Map, cycles: Array) -> Array:
    """Brought into the box round each circle. A point on the seam, to rounding, goes to the lower end."""
    if not any(system.periodic):
        return cycles
    slack = closing_tolerance(system) / 16
    return (scaled_region(system).wrap(cycles.mT + slack) - slack).mT


def closing_tolerance(system: Map) -> Array:
    """A few hundred roundings of a coordinate, in units of the domain, and more where a long loop gathers them."""
    middle, half = unit_box(system)
    return (2**16 if system._integrates else 2**8) * np.finfo(float).eps * (
        1 + (abs(middle) / half).max()
    ) + 10 * jitter(system)


def pad(cycles: np.ndarray, batch: int) -> np.ndarray:
    """(n, period, ...) to the kernels' (capacity, ..., batch), filled up with the first cycle."""
    count, period = cycles.shape[:2]
    padded = np.zeros((capacity_for(period), *cycles.shape[2:], batch))
    padded[:period, ..., :count] = np.moveaxis(cycles, 0, -1)
    padded[:period, ..., count:] = cycles[0, ..., None]
    return padded


class Closed(NamedTuple):
    cycles: np.ndarray
    degenerate: np.ndarray
    """Cycles with a multiplier near 1, whose position rounding blurs."""
    source: np.ndarray
    """The index of the guess that led to each."""
    growth: np.ndarray
    """See `Correction`."""

    def take(self, index: np.ndarray) -> "Closed":
        return Closed(*(field[index] for field in self))


def _advance(system: Map, guesses: np.ndarray, stable: bool, threads: bool) -> list[np.ndarray]:
    period, batch = guesses.shape[1], batch_for(system)

    def one(start: int) -> tuple[np.ndarray, np.ndarray]:
        moved, measures = iterate(system, pad(guesses[start : start + batch], batch), period, stable)
        return np.moveaxis(np.asarray(moved)[:period], -1, 0), np.asarray(measures).T

    # Large matrices go to LAPACK, whose batches must not run at once; see `linalg`.
    results = side_by_side(one, range(0, len(guesses), batch), threads and system.dim <= la.UNROLLED)
    return [np.concatenate(parts)[: len(guesses)] for parts in zip(*results, strict=True)]


def close(system: Map, guesses: np.ndarray, stable: bool, threads: bool) -> Closed:
    """The cycles that Newton reaches from `guesses`, of shape (n, period, d). Failures are dropped, and
    so are cycles that enter a hole."""
    tolerance, found = float(closing_tolerance(system)), []
    polished, source = np.zeros(len(guesses), int), np.arange(len(guesses))
    for call in range(1, _MAX_CALLS + 1):
        guesses, measures = _advance(system, guesses, stable, threads)
        error, pivot, growth = measures.T
        closed, singular = error < tolerance, pivot < _SINGULAR_PIVOT
        polished += closed
        # A degenerate cycle closes while it is still some way off, so it gets two more calls.
        done = closed & (~singular | (polished > 2) | (call == _MAX_CALLS))
        found.append(Closed(guesses, singular, source, growth).take(done))
        allowed = np.inf if call < _WANDERING_CALLS else _FAR * _GAIN ** (call - _WANDERING_CALLS)
        hopeful = ~done & (error < allowed + tolerance)
        if not hopeful.any():
            break
        guesses, polished, source = guesses[hopeful], polished[hopeful], source[hopeful]
    result = Closed(*map(np.concatenate, zip(*found, strict=True)))
    return result.take(~scaled_region(system).in_hole(result.cycles).any(1))
