"""The leading eigenvector of a transfer operator, in pure JAX, and its derivatives."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.krylov import BASIS, Search, gmres, rightmost
from .hopping import LEAST, Rates, rates_of, regrouped, shares_of
from .transfer import TransferOperator

RUN = 12
"""Power steps are judged in runs of this length."""

# Below this γ the error that an eigensolver leaves in the tails could show.
_RARE = 1e-6
# An eigensolver's masses below this share of the largest are rounding, and are built up afresh.
_ROUNDING = 1e-12
# This share of a well's mass waits for a step, which damps the ringing of a stable cycle.
_LAZY = 0.25
# Masses below this share of the flux out of the domain cannot matter to it.
_IRRELEVANT = 1e-3
# Where the changes have stopped shrinking, they may yet add up to this many times the last.
_SLOW_DRIFT = 1000
# A mass that changes by this share in a run is still being built up.
_UNSTEADY = 0.01

Parts: TypeAlias = Float[Array, "wells n"]


def escape_rate(operator: TransferOperator, masses: Array) -> Array:
    """γ from the flux out of the domain, which is a sum of positive terms however small it is."""
    flux, kept = operator._leaves @ masses, operator._stays @ masses
    rare = flux < kept
    return jnp.where(rare, -jnp.log1p(-jnp.where(rare, flux, 0.0)), -jnp.log(jnp.where(rare, 1.0, kept)))


def arnoldi(
    operator: TransferOperator, search: Search, tol: Array | float, least: Array | float, until: Array | int
) -> Search:
    """Takes the search on until its residual is below `tol` · γ or `least`, or it has taken `until` steps in all."""

    def wanted(masses: Array) -> Array:
        return jnp.maximum(tol * jnp.minimum(jnp.abs(operator._leaves @ masses / masses.sum()), 1.0), least)

    return rightmost(operator.step, search, wanted, until)


def each(function: Callable[[Array], Array], parts: Parts) -> Array:
    return function(parts[0])[None] if len(parts) == 1 else jax.lax.map(function, parts)


def hopping_rates(operator: TransferOperator, parts: Parts, cores: Parts) -> Rates:
    return rates_of(each(operator.step, parts) if len(parts) > 1 else parts, parts @ operator._leaves, cores)


def needs_power_steps(rate: Array) -> Array:
    """Whether γ depends on masses so small that an eigensolver does not resolve them."""
    return ~((rate > _RARE) & (rate < 1 / 2))


def without_rounding(operator: TransferOperator, parts: Parts) -> Parts:
    """An eigensolver's masses, as a start for power steps."""
    sizes, rare = jnp.abs(parts), escape_rate(operator, parts[0]) < _RARE
    clean = jnp.where(sizes > _ROUNDING * sizes.max() * rare, parts if operator._signed else sizes, 0.0)
    return clean / clean.sum()


def faint_mass(operator: TransferOperator, parts: Parts) -> Array:
    """The mass at a node below which its relative error does not matter."""
    flux = operator._leaves @ parts[0]
    return jnp.maximum(_IRRELEVANT * flux * (len(parts) == 1), operator._least_mass)


class Stepping(NamedTuple):
    """Power steps under way. The measures are those of the last whole run."""

    parts: Parts
    steps: Array
    before: Parts
    rates: Rates
    shares: Array
    """These three are from the start of the present run."""
    change: Array
    drift: Array
    """An estimate of the relative error in every mass that matters."""
    unsteady: Array
    """The flux out of the domain, plus all the mass that is still being built up. That bounds the final flux."""


def begin_steps(parts: Parts) -> Stepping:
    blank, unknown = jnp.zeros(len(parts)), jnp.asarray(jnp.inf, float)
    return Stepping(parts, jnp.zeros((), int), parts, Rates(jnp.diag(blank), blank), blank, *[unknown] * 3)


def power_steps(
    operator: TransferOperator, state: Stepping, cores: Parts, tol: Array | float, until: Array | int
) -> Stepping:
    """Steps of L until every mass that matters is steady to `tol`, or there have been `until` in all.

    An eigensolver leaves an absolute error in each mass, which hides a rare escape or hop. These steps only add
    positive terms, so they keep their relative precision however far out in the tails.
    """

    def begun(state: Stepping, images: Parts) -> Stepping:
        rates = rates_of(images, state.parts @ operator._leaves, cores)
        return state._replace(before=state.parts, rates=rates, shares=shares_of(rates))

    def judged(state: Stepping) -> Stepping:
        after, moves = jnp.abs(state.parts), jnp.abs(state.parts - state.before)
        old, new = (escape_rate(operator, state.shares @ parts) for parts in (state.before, state.parts))
        change = jnp.maximum(
            (moves / (after + faint_mass(operator, after))).max(), jnp.abs(new - old) / (jnp.abs(new) + LEAST)
        )
        return state._replace(
            change=change,
            drift=change / jnp.maximum(1 - change / state.change, 1 / _SLOW_DRIFT),
            unsteady=jnp.abs(new) + (after * (moves > _UNSTEADY * after)).sum(),
        )

    def step(state: Stepping) -> Stepping:
        images = each(operator.step, state.parts)
        state = jax.lax.cond(state.steps % RUN == 0, begun, lambda state, _: state, state, images)
        moved = regrouped(images, cores, state.rates, state.shares)
        parts = moved + _LAZY * (state.parts - moved) if len(moved) > 1 else moved
        state = state._replace(parts=parts, steps=state.steps + 1)
        return jax.lax.cond(state.steps % RUN == 0, judged, lambda state: state, state)

    return jax.lax.while_loop(lambda state: (state.drift > tol) & (state.steps < until), step, state)


def implicit(
    operator: TransferOperator,
    frozen: TransferOperator,
    parts: Parts,
    cores: Parts,
    basis: int = BASIS,
    relative: Array | bool = True,
) -> Parts:
    """The settled `parts`, with derivatives of every order in the operator. They are NaN if a solve fails.

    `frozen` is the same operator, and need have no derivatives. Unless `relative`, the tails do not matter.
    """
    parts, frozen = jax.lax.stop_gradient((parts, frozen))
    # Solving for relative changes keeps the precision of the tails, on which a rare γ depends.
    faint = faint_mass(frozen, parts)
    tails_matter = relative & ((faint > frozen._least_mass) | (len(parts) > 1))
    unit = jnp.abs(parts) + jnp.where(tails_matter, faint, 1 / (frozen.volumes > 0).sum())

    def following(images: Parts, leaks: Array) -> Parts:
        rates = rates_of(images, leaks, cores)
        return regrouped(images, cores, rates, shares_of(rates)) / unit

    def defect(relative: Parts) -> Parts:
        return (
            following(each(operator.step, relative * unit), (relative * unit) @ operator._leaves) - relative
        )

    here = each(frozen.step, parts), parts @ frozen._leaves
    push, pull = jax.linearize(following, *here)[1], jax.vjp(following, *here)[1]

    def forward(change: Parts) -> Parts:
        return push(each(frozen.step, change * unit), (change * unit) @ frozen._leaves) - change

    def backward(values: Parts) -> Parts:
        images, leaks = pull(values)
        return (each(frozen.step_back, images) + leaks[:, None] * frozen._leaves) * unit - values

    def solver(linear: Callable[[Parts], Parts]) -> Callable[..., Parts]:
        return lambda _, b: gmres(lambda x: linear(x.reshape(b.shape)).ravel(), b.ravel(), basis).reshape(
            b.shape
        )

    def tangent(linear: Callable[[Parts], Parts], right: Parts) -> Parts:
        return jax.lax.custom_linear_solve(linear, right, solver(forward), solver(backward))

    return unit * jax.lax.custom_root(defect, parts / unit, lambda _, root: root, tangent)
