"""Damped Newton iteration on many guesses at once, in the scaled coordinates of `shooting`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import linalg as la
from .._numerics.compiling import kernel
from .._numerics.devices import gain, on_cpu
from .._numerics.threads import side_by_side
from ..systems.map import Map
from ..systems.system import scaled_region, unit_box
from .shooting import jitter, parallel_correction, quick_correction, stable_correction

BATCH = 256
# Most turns are for a few stragglers, so a CPU takes a batch in parts of this size, and only those that hold any.
_LANES = 64
_STEPS_PER_TURN = 4
# A guess still far from closing after this many turns is wandering, and a fresh guess is the better bet.
_WANDERING_TURNS, _FAR = 3, 1e-2
# At a marginal orbit Newton gains only a constant factor in each turn, but more than this.
_MAX_TURNS, _GAIN = 20, 0.2
# The fates of a guess, in the order in which a batch is sorted.
_HOPEFUL, _DONE, _LOST = 0.0, 1.0, 2.0
# A closing equation this near to singular belongs to a multiplier near 1.
_SINGULAR_PIVOT = 1e-4
_MAX_STEP = 0.5


def batch_for(system: Map) -> int:
    """Large matrices and ODE solvers gain nothing from a large batch, and would only pay for its padding."""
    divisor = system._expense.batch_divisor if system.dim <= la.UNROLLED else 8
    return BATCH * gain() // divisor


def capacity_for(period: int) -> int:
    return max(32, 1 << (period - 1).bit_length())


def _steps(system: Map, cycles: Array, period: Array | int, stable: bool) -> tuple[Array, Array]:
    """A few damped steps: the moved cycles, and the error, pivot and growth of the last step."""

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        if stable:
            steps, size, error, pivot, growth = stable_correction(
                system, carry[0], period, system._expense.solver or system._reverse_only
            )
        else:
            correction = quick_correction if on_cpu() else parallel_correction
            steps, size, error, pivot, growth = correction(system, carry[0], period)
        moved = jnp.clip(wrapped(system, carry[0] + steps * jnp.minimum(1.0, _MAX_STEP / size)), -1.0, 1.0)
        # A closed cycle stays put if its step is not small: its equations are singular.
        stay = (error < closing_tolerance(system)) & ~(size < _SINGULAR_PIVOT)
        return jnp.where(stay, carry[0], moved), jnp.stack([error, pivot, growth])

    return jax.lax.fori_loop(0, _STEPS_PER_TURN, step, (cycles, jnp.zeros((3, cycles.shape[-1]))))


class _Marks(NamedTuple):
    """What is known of each guess. They travel as the rows of one array."""

    fate: Any
    source: Any
    """Its index among the first guesses."""
    closings: Any
    """How many turns have left it closed."""
    pivot: Any
    growth: Any


def _judged(marks: _Marks, measures: Array, turn: Array, tolerance: Array) -> _Marks:
    error, pivot, growth = measures
    closed = error < tolerance
    closings = marks.closings + closed
    # A degenerate cycle closes while it is still some way off, so it gets two more turns.
    done = closed & (~(pivot < _SINGULAR_PIVOT) | (closings > 2) | (turn == _MAX_TURNS))
    allowed = jnp.where(turn < _WANDERING_TURNS, jnp.inf, _FAR * _GAIN ** (turn - _WANDERING_TURNS))
    fate = jnp.where(done, _DONE, jnp.where(error < allowed + tolerance, _HOPEFUL, _LOST))
    return _Marks(fate, marks.source, closings, pivot, growth)


@kernel(static_argnames="stable")
def iterate(
    system: Map, cycles: Array, marks: Array, period: int, turns: tuple[int, int], stable: bool
) -> tuple[Array, Array]:
    """Takes the hopeful guesses from the first of the `turns` to the last. They may come back in another order."""
    lanes = min(_LANES, marks.shape[-1]) if on_cpu() else marks.shape[-1]

    def take_turn(state: tuple[Array, Any]) -> tuple[Array, Any]:
        turn, (cycles, marks) = state

        def advance(k: Array | int, batch: tuple[Array, Array]) -> tuple[Array, Array]:
            old = [jax.lax.dynamic_slice_in_dim(array, k * lanes, lanes, -1) for array in batch]
            moved, measures = _steps(system, old[0], period, stable)
            new = moved, jnp.stack(_judged(_Marks(*old[1]), measures, turn, closing_tolerance(system)))
            return tuple(
                jax.lax.dynamic_update_slice_in_dim(
                    array, jnp.where(old[1][0] == _HOPEFUL, x, y), k * lanes, -1
                )
                for array, x, y in zip(batch, new, old, strict=True)
            )

        if lanes == marks.shape[-1]:
            return turn + 1, advance(0, (cycles, marks))
        order = jnp.argsort(marks[0])
        parts = -(-(marks[0] == _HOPEFUL).sum() // lanes)
        return turn + 1, jax.lax.fori_loop(0, parts, advance, (cycles[..., order], marks[:, order]))

    def unfinished(state: tuple[Array, Any]) -> Array:
        return (state[0] <= turns[1]) & (state[1][1][0] == _HOPEFUL).any()

    return jax.lax.while_loop(unfinished, take_turn, (turns[0], (cycles, marks)))[1]


def wrapped(system: Map, cycles: Array) -> Array:
    """Brought into the box round each circle. A point on the seam, to rounding, goes to the lower end."""
    if not any(system.periodic):
        return cycles
    slack = closing_tolerance(system) / 16
    return (scaled_region(system).wrap(cycles.mT + slack) - slack).mT


def closing_tolerance(system: Map) -> Array:
    """A few hundred roundings of a coordinate, in units of the domain, and more where a long loop gathers them."""
    middle, half = unit_box(system)
    return system._expense.roundings * np.finfo(float).eps * (1 + (abs(middle) / half).max()) + 10 * jitter(
        system
    )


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


def _advance(
    system: Map, guesses: np.ndarray, marks: np.ndarray, turns: tuple[int, int], stable: bool, threads: bool
) -> list[np.ndarray]:
    period, batch = guesses.shape[1], batch_for(system)

    def one(start: int) -> tuple[np.ndarray, np.ndarray]:
        part, known = guesses[start : start + batch], np.full((marks.shape[1], batch), _LOST)
        known[:, : len(part)] = marks[start : start + batch].T
        moved, known = map(np.asarray, iterate(system, pad(part, batch), known, period, turns, stable))
        return moved[:period].transpose(2, 0, 1), known.T

    # Large matrices go to LAPACK, whose batches must not run at once; see `linalg`.
    results = side_by_side(one, range(0, len(guesses), batch), threads and system.dim <= la.UNROLLED)
    return [np.concatenate(parts) for parts in zip(*results, strict=True)]


def close(system: Map, guesses: np.ndarray, stable: bool, threads: bool) -> Closed:
    """The cycles that Newton reaches from `guesses`, of shape (n, period, d). Failures are dropped, and
    so are cycles that enter a hole."""
    blank, found, last = np.zeros(len(guesses)), [], 0
    marks = np.stack(_Marks(blank + _HOPEFUL, np.arange(len(guesses)), blank, blank, blank), 1)
    while len(guesses) and last < _MAX_TURNS:
        # After each turn the stragglers of all the batches are gathered, until one batch holds them.
        first, last = last + 1, last + 1 if len(guesses) > batch_for(system) else _MAX_TURNS
        guesses, marks = _advance(system, guesses, marks, (first, last), stable, threads)
        done, hopeful = marks[:, 0] == _DONE, marks[:, 0] == _HOPEFUL
        found.append((guesses[done], marks[done]))
        guesses, marks = guesses[hopeful], marks[hopeful]
    cycles, marks = map(np.concatenate, zip(*found, strict=True))
    kept = ~scaled_region(system).in_hole(cycles).any(1)
    known = _Marks(*marks[kept].T)
    return Closed(cycles[kept], known.pivot < _SINGULAR_PIVOT, known.source.astype(int), known.growth)
