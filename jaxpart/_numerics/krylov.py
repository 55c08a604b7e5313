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

# The length of the basis, and how often the small problem on it is solved.
_BASIS, _LOOK_EVERY = 48, 4
_MOST_STEPS = 40 * _BASIS
# Squaring this often separates eigenvalues that differ by 1e-13.
_SQUARINGS = 46
ROUNDING = 2e-14
"""The least relative residual that can be asked for."""

# The relative residual at which a linear solve ends, and the one above which it has failed.
_SOLVED, _UNSOLVED = 1e-9, 1e-6


class _Space(NamedTuple):
    basis: Float[Array, "length+1 n"]
    hessenberg: Float[Array, "length+1 length"]
    steps: Int[Array, ""]
    """Over all restarts."""

    @property
    def size(self) -> Array:
        return (self.steps - 1) % _BASIS + 1

    @property
    def full(self) -> Array:
        return self.steps % _BASIS == 0

    def combined(self, weights: Array, extra: int = 0) -> Array:
        return jax.lax.fori_loop(
            0, self.size + extra, lambda j, x: x + weights[j] * self.basis[j], jnp.zeros_like(self.basis[0])
        )


def _empty(length: int) -> _Space:
    return _Space(jnp.zeros((_BASIS + 1, length)), jnp.zeros((_BASIS + 1, _BASIS)), jnp.zeros((), int))


def _grown(operator: Callable[[Array], Array], space: _Space, restart: Array) -> _Space:
    """A few steps of Arnoldi's process. A full space begins again from `restart`."""

    def extend(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, hessenberg = state

        def project(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = (basis[j] * state[0]).sum()
            return state[0] - overlap * basis[j], state[1].at[j].set(overlap)

        vector, column = jax.lax.fori_loop(0, k + 1, project, (operator(basis[k]), jnp.zeros(_BASIS + 1)))
        norm = jnp.linalg.norm(vector)
        # What is left of a vector that the basis already holds is rounding, and not orthogonal to it.
        vector = jnp.where(norm > ROUNDING * jnp.abs(column).max(), vector / norm, 0.0)
        return basis.at[k + 1].set(vector), hessenberg.at[:, k].set(column.at[k + 1].set(norm))

    basis = space.basis.at[0].set(jnp.where(space.full, restart / jnp.linalg.norm(restart), space.basis[0]))
    first, hessenberg = space.steps % _BASIS, jnp.where(space.full, 0.0, space.hessenberg)
    basis, hessenberg = jax.lax.fori_loop(first, first + _LOOK_EVERY, extend, (basis, hessenberg))
    return _Space(basis, hessenberg, space.steps + _LOOK_EVERY)


def _dominant(hessenberg: Array, size: Array) -> tuple[Array, Array]:
    """The rightmost eigenvector of the first `size` columns, and its relative residual.

    The start is carried forward in time by repeated squaring, and the best of the stages is taken. Unlike a
    general eigensolver this runs on any device, and is not misled by a stray Ritz value.
    """
    square = jnp.where(jnp.arange(_BASIS)[:, None] < size, hessenberg[:-1], 0.0)

    def double(power: Array, _: None) -> tuple[Array, Array]:
        power = power @ power
        return power / jnp.abs(power).max(), power[:, 0]

    # The shift makes the leading eigenvalue dominate those of a cycle, which have the same modulus.
    scale = jnp.linalg.norm(hessenberg[:, 0])
    stages = jax.lax.scan(double, square / scale + jnp.eye(_BASIS), length=_SQUARINGS)[1].T
    stages = stages / jnp.linalg.norm(stages, axis=0)
    images = hessenberg @ stages
    values = (stages * images[:-1]).sum(0)
    residuals = jnp.linalg.norm(images - values * jnp.pad(stages, ((0, 1), (0, 0))), axis=0) / values
    best = jnp.argmin(jnp.where(residuals >= 0, residuals, jnp.inf))
    return stages[:, best], jnp.abs(residuals[best])


def rightmost(
    operator: Callable[[Array], Array], start: Array, wanted: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The leading eigenvector of a positive operator, and whether its relative residual fell to `wanted(vector)`."""

    def advance(state: tuple[_Space, Array, Array]) -> tuple[_Space, Array, Array]:
        space = _grown(operator, *state[:2])
        weights, residual = _dominant(space.hessenberg, space.size)
        vector = space.combined(weights)
        return space, vector, residual / wanted(vector)

    state = _empty(len(start)), start, jnp.asarray(jnp.inf, float)
    _, vector, excess = jax.lax.while_loop(lambda s: (s[2] > 1) & (s[0].steps < _MOST_STEPS), advance, state)
    return vector, excess <= 1


def gmres(operator: Callable[[Array], Array], right: Array) -> Array:
    """The x with operator(x) = `right`, or NaN if the cap on steps comes first."""
    scale = jnp.abs(right).max() + np.finfo(float).tiny
    norm = jnp.linalg.norm(right / scale)

    def advance(state: tuple[_Space, Array, Array, Array]) -> tuple[_Space, Array, Array, Array]:
        # The solution and its residual are brought up to date only at a restart and at the end.
        space, solution, residual, _ = state
        space, first = _grown(operator, space, residual), jnp.linalg.norm(residual) * np.eye(_BASIS + 1)[0]
        weights = la.least_squares(space.hessenberg, first[:, None])[:, 0]
        rest = first - space.hessenberg @ weights
        size = jnp.linalg.norm(rest)
        solution, residual = jax.lax.cond(
            space.full | (size <= _SOLVED * norm),
            lambda: (solution + space.combined(weights), space.combined(rest, 1)),
            lambda: (solution, residual),
        )
        return space, solution, residual, size

    state = _empty(len(right)), jnp.zeros_like(right), right / scale, norm
    _, solution, _, size = jax.lax.while_loop(
        lambda s: (s[3] > _SOLVED * norm) & (s[0].steps < _MOST_STEPS), advance, state
    )
    return jnp.where(size <= _UNSOLVED * norm, solution * scale, jnp.nan)
