"""Pure steps that bring a sum of Gaussians closer to a target. Each tile meets only its list of Gaussians.

The work on each Gaussian by itself is slight, and as long to compile as the loops over the tiles. So it has
`brief` kernels of its own, which the steps share.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics import linalg as la
from ..._numerics.batches import scan_chunks
from ..._numerics.compiling import kernel
from ..._numerics.devices import on_cpu
from ..._numerics.krylov import conjugate_gradients
from ...gaussians.mixture import Mixture, whitened, whiteners
from ...gaussians.normal import exp
from ...gaussians.reshaping import matched, move, polynomials
from .target import POINTS, Target

NARROWEST = {1: 0.1, 2: 0.35}
"""A Gaussian may narrow to this share of the least variance that ρ can have. Less would fit between the points."""

_CG_STEPS, _CG_TOL = 40, 0.01
FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-8
_PROBES = 16
# The logarithm of the peak of a Gaussian that is only padding.
_ABSENT = -1e30


@kernel(brief=True)
def _table(mixture: Mixture) -> Float[Array, "N columns"]:
    """A row for each Gaussian: the logarithm of its weighted peak, its centre and its inverse factor."""
    whiten, log_peak = whiteners(jnp.moveaxis(mixture.factors, 0, -1))
    heights = jnp.where(
        mixture.active, log_peak + jnp.log(jnp.where(mixture.active, mixture.weights, 1.0)), _ABSENT
    )
    return jnp.concatenate([heights[None], mixture.centers.T, whiten.reshape(-1, len(heights))]).T


def _exponents(rows: Array, y: Float[Array, "d T"]) -> tuple[Float[Array, "K T"], Float[Array, "d K T"]]:
    dim, columns = len(y), rows.T
    z = whitened(columns[1 + dim :].reshape(dim, dim, -1), columns[1 : 1 + dim], y)
    return columns[0, :, None] - la.total(z * z) / 2, z


def _features(rows: Array, y: Array, dtype: Any) -> tuple[Float[Array, "K T"], Float[Array, "F K T"]]:
    """h φ, and its derivatives in log weight, centre and factor."""
    exponents, z = _exponents(rows, y)
    own = exp(exponents)
    value, z = own.astype(dtype), jnp.clip(z, -40, 40).astype(dtype)
    return own, polynomials(value, value * z, value * z[:, None] * z).astype(dtype)


def _over_tiles(
    function: Callable[..., Any], size: int, target: Target, lists: Array, *more: Any
) -> tuple[Any, Any]:
    """`function(list, *more)` for each tile. It returns values of shape (F, K), or None, which are added up for
    each Gaussian, and anything else, which is stacked."""

    def body(sums: Any, items: tuple[Any, ...]) -> tuple[Any, Any]:
        if chunk == 1:
            shares, rest = jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], items)))
        else:
            shares, rest = jax.vmap(function)(*items)
        return jax.tree.map(
            lambda a, b: a.at[items[0]].add(b.mT, mode="promise_in_bounds"), sums, shares
        ), rest

    # Jitted only so that it is traced once, for its shapes and for the loop.
    function = jax.jit(function)
    chunk = 1 if on_cpu() else math.gcd(len(lists), 128)
    shapes = jax.eval_shape(lambda: function(*jax.tree.map(lambda x: x[0], (lists, *more)))[0])
    blank = jax.tree.map(lambda x: jnp.zeros((size, len(x)), x.dtype), shapes)
    count = len(lists) if target.used is None else target.used
    sums, rest = scan_chunks(body, blank, (lists, *more), chunk, count, differentiable=target.used is None)
    return jax.tree.map(jnp.transpose, sums), rest


def model(mixture: Mixture, target: Target, lists: Array) -> Float[Array, "tiles T"]:
    return _sums(_table(mixture), target, lists)


def _sums(table: Array, target: Target, lists: Array) -> Float[Array, "tiles T"]:
    return _over_tiles(
        lambda near, y: (None, exp(_exponents(table[near], y)[0]).sum(0)), 0, target, lists, target.points
    )[1]


def distance(values: Array, target: Target) -> Array:
    """d, after scaling the values to the target's mass."""
    values = values * (target.volumes * target.values).sum() / (target.volumes * values).sum()
    return (target.volumes * (values - target.values) ** 2).sum() / (target.volumes * target.values**2).sum()


class Neighbours(NamedTuple):
    lists: Int[Array, "tiles K"]
    distance: Array
    """d on the points that chose the lists, from all the Gaussians."""
    spill: Array
    """The d between that sum and the one over the lists."""
    off_tiles: Array
    """If the Gaussians have mass 1 in the domain, the square of that which the tiles do not see."""


def meet(mixture: Mixture, checks: Target, met: int) -> Neighbours:
    """The `met` Gaussians that matter most to each tile."""
    return _neighbours(_table(mixture), checks, met=met)


@kernel(static_argnames="met")
def _neighbours(table: Array, checks: Target, met: int) -> Neighbours:
    def choose(_: Array, y: Array) -> tuple[None, tuple[Array, ...]]:
        # The tile's nearest point to each Gaussian's centre stands for the tile, along with a few fixed ones.
        centers = table.T[1 : 1 + len(y)]
        nearest = jnp.clip(centers, y.min(1, keepdims=True), y.max(1, keepdims=True))
        z = la.matvec(table.T[1 + len(y) :].reshape(len(y), len(y), -1), nearest - centers)
        rough = jnp.maximum(
            _exponents(table, y[:, (np.arange(_PROBES) * 21) % POINTS])[0].max(1),
            table[:, 0] - la.total(z * z) / 2,
        )
        near = jax.lax.top_k(rough.astype(jnp.float32), min(2 * met, len(table)))[1]
        own = exp(_exponents(table[near], y)[0])
        return None, (near[:met], own[:met].sum(0), own[met:].sum(0))

    lists, listed, others = _over_tiles(choose, 0, checks, jnp.zeros(len(checks.points)), checks.points)[1]
    spill = (checks.volumes * others**2).sum() / (checks.volumes * checks.values**2).sum()
    return Neighbours(
        lists,
        distance(listed + others, checks),
        spill,
        (checks.volumes * (checks.values - listed - others)).sum() ** 2,
    )


def _resolved(mixture: Mixture, sigma: Array) -> Mixture:
    """Widened where the points could no longer see it."""
    factors = jnp.moveaxis(mixture.factors, 0, -1) / sigma[:, None, None]
    covariances = la.matmul(factors, la.transpose(factors))
    added = jnp.maximum(NARROWEST[len(sigma)] - la.least_eigenvalue(jnp.moveaxis(covariances, -1, 0)), 0)
    factors = la.cholesky(covariances + added * la.identity_like(covariances)) * sigma[:, None, None]
    return mixture._replace(factors=jnp.moveaxis(factors, -1, 0))


class Matched(NamedTuple):
    mixture: Mixture
    values: Float[Array, "tiles T"]
    """The sum before the step."""
    blame: Float[Array, " N"]
    """Each Gaussian's share of the cost before the step."""
    inside: Float[Array, " N"]
    """The mass that each had on the tiles."""


def match(mixture: Mixture, target: Target, lists: Array, sigma: Array) -> Matched:
    """A step of expectation-maximisation: each Gaussian takes the moments of its share of the target."""
    changes, *rest = _shares(_table(mixture), target, lists)
    return Matched(_with_shares(mixture, changes, sigma), *rest)


@kernel(brief=True)
def _with_shares(mixture: Mixture, changes: Float[Array, "F N"], sigma: Array) -> Mixture:
    return _resolved(matched(mixture, changes / jnp.where(mixture.active, mixture.weights, 1.0)), sigma)


@kernel
def _shares(table: Array, target: Target, lists: Array) -> tuple[Array, Array, Array, Array]:
    def moments(near: Array, y: Array, volumes: Array, values: Array, weights: Array) -> tuple[Array, Array]:
        own, features = _features(table[near], y, float)
        total = own.sum(0)
        inverse = jnp.where(total > 1e-250, 1 / total, 0.0)
        blame, inside = jnp.stack([(weights * (values - total)) ** 2 * inverse, volumes]) @ own.T
        return jnp.concatenate(
            [features @ (volumes * (jnp.maximum(values, 0) * inverse - 1)), blame[None], inside[None]]
        ), total

    sums, values = _over_tiles(moments, len(table), target, lists, *target[:4])
    return sums[:-2], values, sums[-2], sums[-1]


class Linear(NamedTuple):
    """The weighted error near a mixture. Steps have shape (F, N)."""

    errors: Float[Array, "tiles T"]
    gradient: Float[Array, "F N"]
    scales: Float[Array, "F N"]
    """Of the damping. Light Gaussians are damped like average ones, or they would fly about."""
    diagonal: Float[Array, "F N"]
    normal: Callable[[Array], Array]
    """JᵀJ on a step."""
    blocks: Float[Array, "tiles FK T"]


def linearize(mixture: Mixture, target: Target, lists: Array, dtype: Any) -> Linear:
    return _linearized(_table(mixture), target, lists, dtype)


def _linearized(table: Array, target: Target, lists: Array, dtype: Any) -> Linear:
    size, active = len(table), table[:, 0] > _ABSENT

    def tile(near: Array, y: Array, values: Array, weights: Array) -> tuple[Any, Any]:
        own, features = _features(table[near], y, dtype)
        block, errors = features * weights.astype(dtype), (own.sum(0) - values) * weights
        return jnp.concatenate([block @ errors.astype(dtype), (block**2).sum(2)]), (
            block.reshape(-1, POINTS),
            errors,
        )

    sums, (blocks, errors) = _over_tiles(
        tile, size, target, lists, target.points, target.values, target.weights
    )
    gradient, diagonal = jnp.split(sums, 2)

    def normal(step: Array) -> Array:
        rows = step.T

        def tile(near: Array, block: Array) -> tuple[Array, None]:
            change = jnp.matmul(rows[near].T.ravel(), block, precision="highest")
            return jnp.matmul(block, change, precision="highest").reshape(len(step), -1), None

        return _over_tiles(tile, size, target, lists, blocks)[0]

    scales = jnp.broadcast_to(diagonal[0] + diagonal[0].sum() / active.sum().astype(dtype), diagonal.shape)
    return Linear(errors, gradient, scales, diagonal, normal, blocks)


def transposed(linear: Linear, target: Target, lists: Array, errors: Array) -> Float[Array, "F N"]:
    """Jᵀ on weighted errors."""
    features, size = linear.gradient.shape
    return _over_tiles(
        lambda _, block, e: ((block @ e).reshape(features, -1), None),
        size,
        target,
        lists,
        linear.blocks,
        errors,
    )[0]


def solve_damped(linear: Linear, damping: Array | float, right: Array, tol: float, steps: int) -> Array:
    added = (damping * linear.scales).astype(right.dtype)
    return conjugate_gradients(
        lambda step: linear.normal(step) + added * step, right, linear.diagonal + added, tol, steps
    )


class Descent(NamedTuple):
    mixture: Mixture
    damping: Array
    cost: Array


def descend(mixture: Mixture, damping: Array, target: Target, lists: Array, sigma: Array) -> Descent:
    """A step of Levenberg-Marquardt. If it does not lower the cost, only the damping changes."""
    step, cost, promised = _proposal(_table(mixture), damping, target, lists)
    trial = _stepped(mixture, step, sigma)
    return _judged(Descent(mixture, damping, cost), promised, trial, _cost(_table(trial), target, lists))


@kernel
def _proposal(table: Array, damping: Array, target: Target, lists: Array) -> tuple[Array, Array, Array]:
    """The step, the cost before it, and the fall of the cost that it promises."""
    linear = _linearized(table, target, lists, jnp.float32)
    step = solve_damped(linear, damping, -linear.gradient, _CG_TOL, _CG_STEPS).astype(float)
    return step, (linear.errors**2).sum(), (step * (damping * linear.scales * step - linear.gradient)).sum()


@kernel(brief=True)
def _stepped(mixture: Mixture, step: Float[Array, "F N"], sigma: Array) -> Mixture:
    return _resolved(move(mixture, step), sigma)


@kernel
def _cost(table: Array, target: Target, lists: Array) -> Array:
    return (((_sums(table, target, lists) - target.values) * target.weights) ** 2).sum()


@kernel(brief=True)
def _judged(last: Descent, promised: Array, trial: Mixture, after: Array) -> Descent:
    mixture, damping, before = last
    gain, better = (before - after) / promised, after < before
    # Nielsen's rule for the damping.
    change = jnp.where(better, jnp.maximum(0.15, 1 - (2 * gain - 1) ** 3), 6.0)
    mixture = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, mixture)
    return Descent(mixture, jnp.clip(damping * change, _LEAST_DAMPING, 1e3), jnp.where(better, after, before))
