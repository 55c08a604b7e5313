"""Restarted Krylov methods in pure JAX.

JAX has no sparse eigensolver, and its GMRES transposes the operator, which a loop of variable length forbids.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from . import linalg as la
from .devices import on_cpu

BASIS = 48
"""The usual length of the basis."""

# The small problem on the basis is solved this many times while it fills, and a linear solve may fill it this often.
_LOOKS, _MOST_RESTARTS = 12, 40
# A restart loses what the basis has learnt of the slow modes. So unless this share of the digits wanted has been won,
# the search goes on with a higher power of the operator, in which fewer modes are slow.
_NEARLY, _FIRST_POWER, _POWER_GAIN, _HIGHEST_POWER = 0.7, 4, 2, 40
# In a power this share waits for the first step, or the eigenvalues of a cycle could all become 1.
_LAZY = 0.25
# Squaring this often separates eigenvalues that differ by 1e-13.
_SQUARINGS = 46
ROUNDING = 2e-14
"""The least relative residual that can be asked for."""

SOLVED = 1e-9
"""The relative residual at which a linear solve usually ends."""

# Above this one it has failed.
_UNSOLVED = 1e-6


class _Space(NamedTuple):
    basis: Float[Array, "length+1 n"]
    hessenberg: Float[Array, "length+1 length"]
    steps: Int[Array, ""]
    """Over all restarts."""

    @property
    def length(self) -> int:
        return len(self.basis) - 1

    @property
    def size(self) -> Array:
        return (self.steps - 1) % self.length + 1

    @property
    def full(self) -> Array:
        return self.steps % self.length == 0

    def combined(self, weights: Array) -> Array:
        """The weights are zero beyond the vectors in use."""
        return jnp.pad(weights, (0, len(self.basis) - len(weights))) @ self.basis


def _empty(length: int, size: int) -> _Space:
    return _Space(jnp.zeros((length + 1, size)), jnp.zeros((length + 1, length)), jnp.zeros((), int))


def _put(array: Array, index: Array, value: Array, axis: int = 0) -> Array:
    """`array.at[index].set(value)` would also compile a check of the bounds."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, axis)


def _orthogonalised(vector: Array, basis: Array, count: Array) -> tuple[Array, Array]:
    """What the first `count` rows of the basis leave of the vector, and its overlaps with them."""

    def against_one(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        overlap = (basis[j] * state[0]).sum()
        return state[0] - overlap * basis[j], _put(state[1], j, overlap)

    def against_all(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        overlaps = jnp.where(np.arange(len(basis)) < count, basis @ state[0], 0.0)
        return state[0] - overlaps @ basis, state[1] + overlaps

    start = vector, jnp.zeros(len(basis))
    if on_cpu():
        return jax.lax.fori_loop(0, count, against_one, start)
    # A GPU would report to the host after each row. All the rows at once are as accurate if taken twice.
    return jax.lax.fori_loop(0, 2, against_all, start)


def _grown(operator: Callable[[Array], Array], space: _Space, restart: Array) -> _Space:
    """A step of Arnoldi's process. A full space begins again from `restart`."""
    k = space.steps % space.length
    last = jnp.where(space.full, restart / jnp.linalg.norm(restart), space.basis[k])
    basis = _put(space.basis, k, last)
    hessenberg = jnp.where(space.full, 0.0, space.hessenberg)
    vector, column = _orthogonalised(operator(last), basis, k + 1)
    norm = jnp.linalg.norm(vector)
    # What is left of a vector that the basis already holds is rounding, and not orthogonal to it.
    vector = jnp.where(norm > ROUNDING * jnp.abs(column).max(), vector / norm, 0.0)
    column = _put(column, k + 1, norm)
    return _Space(_put(basis, k + 1, vector), _put(hessenberg, k, column, axis=1), space.steps + 1)


def _extended(operator: Callable[[Array], Array], space: _Space, restart: Array) -> _Space:
    """The steps from one look at the small problem to the next."""
    return jax.lax.fori_loop(
        0, space.length // _LOOKS, lambda _, space: _grown(operator, space, restart), space
    )


def _dominant(hessenberg: Array, size: Array) -> tuple[Array, Array]:
    """The rightmost eigenvector of the first `size` columns, and its relative residual.

    The start is carried forward in time by repeated squaring, and the best of the stages is taken. Unlike a
    general eigensolver this runs on any device, and is not misled by a stray Ritz value.
    """
    square = jnp.where(jnp.arange(hessenberg.shape[1])[:, None] < size, hessenberg[:-1], 0.0)

    def double(power: Array, _: None) -> tuple[Array, Array]:
        power = power @ power
        return power / jnp.abs(power).max(), power[:, 0]

    # The shift makes the leading eigenvalue dominate those of a cycle, which have the same modulus.
    scale = jnp.linalg.norm(hessenberg[:, 0])
    stages = jax.lax.scan(double, square / scale + jnp.eye(len(square)), length=_SQUARINGS)[1].T
    stages = stages / jnp.linalg.norm(stages, axis=0)
    images = hessenberg @ stages
    values = (stages * images[:-1]).sum(0)
    residuals = jnp.linalg.norm(images - values * jnp.pad(stages, ((0, 1), (0, 0))), axis=0) / values
    best = jnp.argmin(jnp.where(residuals >= 0, residuals, jnp.inf))
    return stages[:, best], jnp.abs(residuals[best])


class Search(NamedTuple):
    """The search for the leading eigenvector of a positive operator. It can be taken further at any time."""

    space: _Space
    vector: Float[Array, " n"]
    excess: Array
    """The relative residual, over the one that is wanted."""
    power: Int[Array, ""]
    applied: Int[Array, ""]
    """How often the operator has been applied."""


def begin_search(start: Array, length: int = BASIS, power: Array | int = 1) -> Search:
    infinite = jnp.asarray(jnp.inf, float)
    return Search(_empty(length, len(start)), start, infinite, jnp.asarray(power, int), jnp.zeros((), int))


def rightmost(
    operator: Callable[[Array], Array], search: Search, wanted: Callable[[Array], Array], until: Array | int
) -> Search:
    """Goes on until the residual is down to `wanted(vector)`, or the operator has had `until` uses or more."""

    def looked(space: _Space, search: Search) -> tuple[Array, Array, Array]:
        weights, residual = _dominant(space.hessenberg, space.size)
        aim = jnp.maximum(wanted(vector := space.combined(weights)), ROUNDING * search.power)
        behind = space.full & (residual > aim**_NEARLY) & (search.power * _POWER_GAIN <= _HIGHEST_POWER)
        return (
            vector,
            residual / aim,
            jnp.where(behind, jnp.maximum(_POWER_GAIN * search.power, _FIRST_POWER), search.power),
        )

    def advance(search: Search) -> Search:
        def repeated(x: Array) -> Array:
            def once(k: Array, x: Array) -> Array:
                waiting = jnp.where((k == 0) & (search.power > 1), _LAZY, 0.0)
                return (1 - waiting) * operator(x) + waiting * x

            return jax.lax.fori_loop(0, search.power, once, x)

        space = _extended(repeated, search.space, search.vector)
        applied = search.applied + search.power * (space.steps - search.space.steps)
        return Search(space, *looked(space, search), applied)

    return jax.lax.while_loop(lambda search: (search.excess > 1) & (search.applied < until), advance, search)


def gmres(
    operator: Callable[[Array], Array], right: Array, length: int = BASIS, tol: float = SOLVED
) -> Array:
    """The x with operator(x) = `right`, or NaN if the cap on steps comes first."""
    scale = jnp.abs(right).max() + np.finfo(float).tiny
    norm = jnp.linalg.norm(right / scale)

    def advance(state: tuple[_Space, Array, Array, Array]) -> tuple[_Space, Array, Array, Array]:
        # The solution and its residual are brought up to date only at a restart and at the end.
        space, solution, residual, _ = state
        space = _extended(operator, space, residual)
        first = jnp.linalg.norm(residual) * np.eye(length + 1)[0]
        weights = la.least_squares(space.hessenberg, first[:, None])[:, 0]
        rest = first - space.hessenberg @ weights
        size = jnp.linalg.norm(rest)
        solution, residual = jax.lax.cond(
            space.full | (size <= tol * norm),
            lambda: (solution + space.combined(weights), space.combined(rest)),
            lambda: (solution, residual),
        )
        return space, solution, residual, size

    state = _empty(length, len(right)), jnp.zeros_like(right), right / scale, norm
    _, solution, _, size = jax.lax.while_loop(
        lambda s: (s[3] > tol * norm) & (s[0].steps < _MOST_RESTARTS * BASIS), advance, state
    )
    return jnp.where(size <= _UNSOLVED * norm, solution * scale, jnp.nan)


def conjugate_gradients(
    operator: Callable[[Array], Array], right: Array, diagonal: Array, tol: float, steps: int
) -> Array:
    """A rough solution, preconditioned by the `diagonal`. JAX's own compiles the operator twice."""

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, before, step = state
        size = (residual**2 / diagonal).sum()
        image = operator(direction := residual / diagonal + size / before * direction)
        length = size / (direction * image).sum()
        return solution + length * direction, residual - length * image, direction, size, step + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return ((state[1] ** 2).sum() > tol**2 * (right**2).sum()) & (state[4] < steps)

    blank = jnp.zeros_like(right)
    return jax.lax.while_loop(unfinished, advance, (blank, right, blank, jnp.ones((), right.dtype), 0))[0]
