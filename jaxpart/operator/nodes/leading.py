"""The leading eigenvector of a chain, in pure JAX, and its derivatives."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.krylov import ROUNDING, gmres, rightmost
from .chain import Chain
from .hopping import LEAST, Rates, rates_of, regrouped, shares_of

RARE = 1e-6
"""Below this γ the error that an eigensolver leaves in the tails could show."""

MOST_RUNS = {1: 2000, 2: 200}
"""Of power steps, which on a line are cheap."""

# Power steps are judged in runs of this length.
_RUN = 12
# This share of a well's mass waits for a step, which damps the ringing of a stable cycle.
_LAZY = 0.25
# Masses below this share of the flux out of the domain cannot matter to it.
_IRRELEVANT = 1e-3
# Where the changes have stopped shrinking, they may yet add up to this many times the last.
_SLOW_DRIFT = 1000
# A kernel with negative parts has no relative precision below this.
_LEAST_SIGNED = 1e-40

Parts: TypeAlias = Float[Array, "wells n"]


def arnoldi(chain: Chain, start: Array, tol: Array | float) -> tuple[Array, Array]:
    """Masses of sum 1 whose residual is below `tol` · γ, and whether it got there before the cap."""

    def wanted(masses: Array) -> Array:
        return jnp.maximum(tol * jnp.minimum(chain.leaves @ masses / masses.sum(), 1.0), ROUNDING)

    masses, settled = rightmost(chain.step, start, wanted)
    return masses / masses.sum(), settled


def each(function: Callable[[Array], Array], parts: Parts) -> Array:
    return function(parts[0])[None] if len(parts) == 1 else jax.lax.map(function, parts)


def hopping_rates(chain: Chain, parts: Parts, cores: Parts) -> Rates:
    return rates_of(each(chain.step, parts) if len(parts) > 1 else parts, parts @ chain.leaves, cores)


def _faint(chain: Chain, parts: Parts) -> Array:
    """The mass at a node below which its relative error does not matter."""
    least, flux = _LEAST_SIGNED if chain.signed else LEAST, chain.leaves @ parts[0]
    return jnp.maximum(_IRRELEVANT * flux * (len(parts) == 1), least)


def power_steps(
    chain: Chain, parts: Parts, cores: Parts, tol: Array | float, most_runs: Array | int
) -> tuple[Parts, Array]:
    """Steps of L until every mass that matters is steady to `tol`, and an estimate of their relative error.

    An eigensolver leaves an absolute error in each mass, which hides a rare escape or hop. These steps only add
    positive terms, so they keep their relative precision however far out in the tails.
    """

    def run(state: tuple[Array, ...]) -> tuple[Array, ...]:
        before, last, _, runs = state
        rates = hopping_rates(chain, before, cores)
        shares = shares_of(rates)

        def step(_: Array, parts: Parts) -> Parts:
            moved = regrouped(each(chain.step, parts), cores, rates, shares)
            return moved + _LAZY * (parts - moved) if len(parts) > 1 else moved

        after = jax.lax.fori_loop(0, _RUN, step, before)
        old, new = (chain.escape_rate(shares @ parts) for parts in (before, after))
        change = jnp.maximum(
            (jnp.abs(after - before) / (jnp.abs(after) + _faint(chain, after))).max(),
            jnp.abs(new - old) / (jnp.abs(new) + LEAST),
        )
        return after, change, change / jnp.maximum(1 - change / last, 1 / _SLOW_DRIFT), runs + 1

    state = parts, jnp.asarray(jnp.inf, float), jnp.where(most_runs > 0, jnp.inf, 0.0), jnp.zeros((), int)
    return jax.lax.while_loop(lambda state: (state[2] > tol) & (state[3] < most_runs), run, state)[::2]


def implicit(chain: Chain, parts: Parts, cores: Parts, count: Array) -> Parts:
    """The settled `parts`, with derivatives of every order in the chain. They are NaN if a solve fails."""
    parts, frozen = jax.lax.stop_gradient((parts, dataclasses.replace(chain, count=count)))
    # Solving for relative changes keeps the precision of the tails, on which a rare γ depends.
    faint = _faint(frozen, parts)
    unit = jnp.abs(parts) + jnp.where((faint > LEAST) | (len(parts) > 1), faint, 1 / count)

    def following(images: Parts, leaks: Array) -> Parts:
        rates = rates_of(images, leaks, cores)
        return regrouped(images, cores, rates, shares_of(rates)) / unit

    def defect(relative: Parts) -> Parts:
        return following(each(chain.step, relative * unit), (relative * unit) @ chain.leaves) - relative

    here = each(frozen.step, parts), parts @ frozen.leaves
    push, pull = jax.linearize(following, *here)[1], jax.vjp(following, *here)[1]

    def forward(change: Parts) -> Parts:
        return push(each(frozen.step, change * unit), (change * unit) @ frozen.leaves) - change

    def backward(values: Parts) -> Parts:
        images, leaks = pull(values)
        return (each(frozen.step_back, images) + leaks[:, None] * frozen.leaves) * unit - values

    def solver(operator: Callable[[Parts], Parts]) -> Callable[..., Parts]:
        return lambda _, b: gmres(lambda x: operator(x.reshape(b.shape)).ravel(), b.ravel()).reshape(b.shape)

    def tangent(linear: Callable[[Parts], Parts], right: Parts) -> Parts:
        return jax.lax.custom_linear_solve(linear, right, solver(forward), solver(backward))

    return unit * jax.lax.custom_root(defect, parts / unit, lambda _, root: root, tangent)
