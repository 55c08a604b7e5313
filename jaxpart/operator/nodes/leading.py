"""The leading eigenvector of a chain, in pure JAX, and its derivatives."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array

from .chain import Chain

NEGLIGIBLE = 1e-15
"""A γ below this is reported as zero."""

# The length of Arnoldi's basis, and how often its small eigenproblem is solved.
_BASIS, _LOOK_EVERY = 48, 4
# Squaring this often separates eigenvalues that differ by 1e-13.
_SQUARINGS = 46
_MOST_STEPS = 40 * _BASIS
_ROUNDING = 2e-14
# Power steps are judged in runs of this length, which outlasts the flux's delay along an escape route.
_RUN, _MOST_RUNS = 12, 150
_SOLVED, _UNSOLVED = 1e-9, 1e-6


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


def arnoldi(chain: Chain, start: Array, tol: Array | float) -> tuple[Array, Array]:
    """Masses of sum 1 whose residual is below `tol` · γ, and whether it got there before the cap."""

    def extend(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, hessenberg = state

        def project(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = (basis[j] * state[0]).sum()
            return state[0] - overlap * basis[j], state[1].at[j].set(overlap)

        vector, column = jax.lax.fori_loop(0, k + 1, project, (chain.step(basis[k]), jnp.zeros(_BASIS + 1)))
        norm = jnp.linalg.norm(vector)
        # What is left of a vector that the basis already holds is rounding, and not orthogonal to it.
        vector = jnp.where(norm > _ROUNDING * jnp.abs(column).max(), vector / norm, 0.0)
        return basis.at[k + 1].set(vector), hessenberg.at[:, k].set(column.at[k + 1].set(norm))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, hessenberg, masses, steps, _ = state
        size = steps % _BASIS
        basis = basis.at[0].set(jnp.where(size == 0, masses / jnp.linalg.norm(masses), basis[0]))
        hessenberg = jnp.where(size == 0, 0.0, hessenberg)
        basis, hessenberg = jax.lax.fori_loop(size, size + _LOOK_EVERY, extend, (basis, hessenberg))
        weights, residual = _dominant(hessenberg, size + _LOOK_EVERY)
        masses = jax.lax.fori_loop(0, size + _LOOK_EVERY, lambda j, m: m + weights[j] * basis[j], 0 * masses)
        masses = masses / masses.sum()
        wanted = jnp.maximum(tol * jnp.minimum(chain.leaves @ masses, 1.0), _ROUNDING)
        return basis, hessenberg, masses, steps + _LOOK_EVERY, residual / wanted

    blank = jnp.zeros((_BASIS + 1, len(start))), jnp.zeros((_BASIS + 1, _BASIS))
    state = *blank, start, jnp.zeros((), int), jnp.asarray(jnp.inf, float)
    state = jax.lax.while_loop(lambda state: (state[4] > 1) & (state[3] < _MOST_STEPS), advance, state)
    return state[2], state[4] <= 1


def power_steps(
    chain: Chain, masses: Array, tol: Array | float, wanted: Array | bool = True
) -> tuple[Array, Array]:
    """Steps of L until γ is steady to `tol`, and its relative change in the last run of them.

    An eigensolver leaves an absolute error in each mass, which hides a rare escape. These steps only add
    positive terms, so they wash that error out of the tails.
    """

    def step(_: Array, masses: Array) -> Array:
        masses = chain.step(masses)
        return masses / masses.sum()

    def run(state: tuple[Array, ...]) -> tuple[Array, ...]:
        masses = jax.lax.fori_loop(0, _RUN, step, state[0])
        before, after = chain.escape_rate(state[0]), chain.escape_rate(masses)
        change = jnp.where(jnp.maximum(before, after) < NEGLIGIBLE / 10, 0.0, jnp.abs(after / before - 1))
        return masses, change, state[2] + 1

    positive = jnp.where(chain.signed | ~jnp.asarray(wanted), masses, jnp.abs(masses) / jnp.abs(masses).sum())
    state = positive, jnp.where(wanted, jnp.inf, 0.0), jnp.zeros((), int)
    return jax.lax.while_loop(lambda state: (state[1] > tol) & (state[2] < _MOST_RUNS), run, state)[:2]


def implicit(chain: Chain, masses: Array, count: Array) -> Array:
    """The eigenvector `masses`, with derivatives of every order in the chain. They are NaN if a solve fails."""
    masses, frozen = jax.lax.stop_gradient((masses, dataclasses.replace(chain, count=count)))
    eigenvalue = frozen.stays @ masses
    # Solving for relative changes keeps the precision of the tails, on which a rare γ depends.
    unit = jnp.abs(masses) + jnp.maximum(frozen.leaves @ masses, NEGLIGIBLE) / count

    def defect(relative: Array) -> Array:
        image = chain.step(relative * unit)
        return image / unit - image.sum() * relative

    def forward(change: Array) -> Array:
        image = frozen.step(change * unit)
        return (image - image.sum() * masses) / unit - eigenvalue * change

    def backward(values: Array) -> Array:
        return frozen.step_back(values / unit - (values / unit) @ masses) * unit - eigenvalue * values

    def inverse(operator: Callable[[Array], Array], _: Any, right: Array) -> Array:
        size = jnp.abs(right).max() + np.finfo(float).tiny
        right = right / size
        found = gmres(
            operator,
            right,
            tol=_SOLVED,
            restart=_BASIS,
            maxiter=_MOST_STEPS // _BASIS,
            solve_method="incremental",
        )[0]
        solved = jnp.linalg.norm(operator(found) - right) <= _UNSOLVED * jnp.linalg.norm(right)
        return jnp.where(solved, found * size, jnp.nan)

    def tangent(linear: Callable[[Array], Array], right: Array) -> Array:
        return jax.lax.custom_linear_solve(
            linear, right, partial(inverse, forward), partial(inverse, backward)
        )

    return unit * jax.lax.custom_root(defect, masses / unit, lambda _, root: root, tangent)
