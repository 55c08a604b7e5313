"""The leading eigenvector of a chain, in pure JAX, and its derivatives."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.krylov import ROUNDING, gmres, rightmost
from .chain import Chain

NEGLIGIBLE = 1e-15
"""A γ below this is reported as zero."""

# Power steps are judged in runs of this length, which outlasts the flux's delay along an escape route.
_RUN, _MOST_RUNS = 12, 150


def arnoldi(chain: Chain, start: Array, tol: Array | float) -> tuple[Array, Array]:
    """Masses of sum 1 whose residual is below `tol` · γ, and whether it got there before the cap."""

    def wanted(masses: Array) -> Array:
        return jnp.maximum(tol * jnp.minimum(chain.leaves @ masses / masses.sum(), 1.0), ROUNDING)

    masses, settled = rightmost(chain.step, start, wanted)
    return masses / masses.sum(), settled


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

    def tangent(linear: Callable[[Array], Array], right: Array) -> Array:
        return jax.lax.custom_linear_solve(
            linear, right, lambda _, b: gmres(forward, b), lambda _, b: gmres(backward, b)
        )

    return unit * jax.lax.custom_root(defect, masses / unit, lambda _, root: root, tangent)
