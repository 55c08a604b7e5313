"""Multiple-shooting Newton for a batch of cycles.

Cycles have shape (capacity, d, batch) and only the first `period` entries count, so one compiled
kernel serves every period. Coordinates are scaled to make the domain [−1, 1]^d.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._batches import fetching_loop
from ..systems.map import Map, unit_box

BATCH = 256
_STEPS_PER_CALL = 4
# A guess still far from closing after this many calls is wandering, and a fresh guess is the better bet.
_WANDERING_CALLS, _FAR = 3, 1e-2
# At a marginal orbit Newton gains only a constant factor in each call, but more than this.
_MAX_CALLS, _GAIN = 20, 0.2
# A closing equation this near to singular belongs to a multiplier near 1.
_SINGULAR_PIVOT = 1e-4
_MAX_STEP = 0.5


def batch_for(dim: int) -> int:
    """Large matrices gain nothing from a large batch, and would only pay for its padding."""
    return BATCH if dim <= la.UNROLLED else BATCH // 8


def capacity_for(period: int) -> int:
    return max(32, 1 << (period - 1).bit_length())


def linearize(system: Map, u: Float[Array, "d batch"]) -> tuple[Array, Array]:
    """f and its Jacobian in scaled coordinates."""
    middle, half = unit_box(system)

    def scaled(u: Array) -> tuple[Array, Array]:
        image = (system(middle + half * u) - middle) / half
        return image, image

    jacobian, image = jax.vmap(jax.jacfwd(scaled, has_aux=True), -1, -1)(u)
    return image, jacobian


def newton_step(system: Map, cycles: Array, period: Array | int) -> tuple[Array, Array, Array]:
    """The Newton correction, the closing error before it, and the last pivot.

    The system z(a+1) − M(a) z(a) = f(x(a)) − x(a+1) is reduced by orthogonal elimination, one point at
    a time. That costs O(period) and, unlike a product of Jacobians, is stable at any period.
    """
    capacity, dim, batch = cycles.shape
    eye = la.identity_like(jnp.zeros((dim, dim, batch)))

    def fetch(a: Array) -> tuple[Array, Array]:
        image, jacobian = linearize(system, cycles[a])
        return jacobian, image - cycles[(a + 1) % period]

    def eliminate(
        a: Array, local: tuple[Array, Array], carry: tuple[Array, Array, Array]
    ) -> tuple[Array, Array, Array]:
        # Columns multiply z(a), z(0) and z(a+1); the last is the right-hand side.
        (jacobian, gap), (link, rows, worst) = local, carry
        first = jnp.concatenate([link[:, dim:-1], link[:, :dim], 0 * eye, link[:, -1:]], 1)
        second = jnp.concatenate([-jacobian, 0 * eye, eye, gap[:, None]], 1)
        reduced = la.triangularize(jnp.concatenate([first, second]), dim)
        error = (jnp.abs(gap) / (1 + jnp.abs(jacobian).sum(1))).max(0)
        return reduced[dim:, dim:], rows.at[a].set(reduced[:dim]), jnp.maximum(worst, error)

    link = jnp.concatenate([-eye, eye, jnp.zeros((dim, 1, batch))], 1)
    rows = jnp.zeros((capacity, dim, 3 * dim + 1, batch))
    link, rows, error = fetching_loop(period, fetch, eliminate, (link, rows, jnp.zeros(batch)))
    closing = la.triangularize(jnp.concatenate([link[:, :dim] + link[:, dim:-1], link[:, -1:]], 1), dim)
    start = la.solve_upper(closing[:, :dim], closing[:, dim:])

    def substitute(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        following, steps = carry
        row = rows[period - 1 - k]
        known = la.matmul(row[:, dim:-1], jnp.concatenate([start, following]))
        step = la.solve_upper(row[:, :dim], row[:, -1:] - known)
        return step, steps.at[period - 1 - k].set(step[:, 0])

    _, steps = jax.lax.fori_loop(0, period, substitute, (start, jnp.zeros_like(cycles)))
    return steps, error, jnp.abs(la.diagonal(closing)).min(0)


@jax.jit
def iterate(system: Map, cycles: Array, period: Array | int) -> tuple[Array, Array, Array]:
    """A few damped steps: the moved cycles, with the closing error and pivot of the last step."""

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, error, pivot = newton_step(system, carry[0], period)
        size = jnp.abs(steps).max((0, 1))
        moved = jnp.clip(carry[0] + steps * jnp.minimum(1.0, _MAX_STEP / size), -1.0, 1.0)
        # A closed cycle stays put if its step is not small: its equations are singular.
        stay = (error < closing_tolerance(system)) & ~(size < _SINGULAR_PIVOT)
        return jnp.where(stay, carry[0], moved), error, pivot

    blank = jnp.zeros(cycles.shape[-1])
    return jax.lax.fori_loop(0, _STEPS_PER_CALL, step, (cycles, blank, blank))


def closing_tolerance(system: Map) -> Array:
    """A few hundred roundings of a coordinate, in units of the domain."""
    middle, half = unit_box(system)
    return 256 * np.finfo(float).eps * (1 + (abs(middle) / half).max())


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


def close(system: Map, guesses: np.ndarray) -> Closed:
    """The cycles that Newton reaches from `guesses`, of shape (n, period, d). Failures are dropped."""
    period, tolerance = guesses.shape[1], float(closing_tolerance(system))
    cycles, degenerate = [guesses[:0]], [np.zeros(0, bool)]
    polished = np.zeros(len(guesses), int)
    for call in range(1, _MAX_CALLS + 1):
        if not len(guesses):
            break
        batch = batch_for(system.dim)
        starts = range(0, len(guesses), batch)
        batches = [iterate(system, pad(guesses[i : i + batch], batch), period) for i in starts]
        moved = np.concatenate([np.asarray(result[0])[:period] for result in batches], -1)
        guesses = np.moveaxis(moved, -1, 0)[: len(guesses)]
        error, pivot = (np.concatenate([result[i] for result in batches])[: len(guesses)] for i in (1, 2))
        closed, singular = error < tolerance, pivot < _SINGULAR_PIVOT
        polished += closed
        # A degenerate cycle closes while it is still some way off, so it gets two more calls.
        done = closed & (~singular | (polished > 2) | (call == _MAX_CALLS))
        cycles.append(guesses[done])
        degenerate.append(singular[done])
        allowed = np.inf if call < _WANDERING_CALLS else _FAR * _GAIN ** (call - _WANDERING_CALLS)
        hopeful = ~done & (error < allowed + tolerance)
        guesses, polished = guesses[hopeful], polished[hopeful]
    return Closed(np.concatenate(cycles), np.concatenate(degenerate))
