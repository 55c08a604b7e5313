"""The Newton correction of a batch of cycles, by multiple shooting.

It solves z(a+1) − M(a) z(a) = f(x(a)) − x(a+1) round the cycle. Cycles have shape (capacity, d, batch) and
only the first `period` entries count, so one compiled kernel serves every period. Coordinates are scaled to
make the domain [−1, 1]^d. On a circle each gap is taken the short way, so orbits that wind need nothing more.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics import linalg as la
from .._numerics.batches import fetching_loop
from ..systems.map import Map
from ..systems.passage import Passage
from ..systems.system import scaled_region, unit_box

_NUDGE, _MOST_JITTER = 1e-7, 1e-5


class Correction(NamedTuple):
    steps: Float[Array, "capacity d batch"]
    size: Float[Array, " batch"]
    """The largest entry of the steps."""
    error: Float[Array, " batch"]
    """How far the cycle was from closing before the correction."""
    pivot: Float[Array, " batch"]
    """The smallest pivot of the closing equation, which vanishes with a multiplier of 1."""
    growth: Float[Array, " batch"]
    """The largest entry of the product of the Jacobians, where that was formed."""


def jitter(system: Map) -> Array | float:
    """The roughness of a flow's return map, in scaled coordinates."""
    if not isinstance(system.f, Passage):
        return 0.0
    return jnp.minimum(system.f.jitter / unit_box(system)[1].min(), _MOST_JITTER)


def linearize(system: Map, u: Float[Array, "d batch"]) -> tuple[Array, Array]:
    """f and its Jacobian in scaled coordinates."""
    middle, half = unit_box(system)

    def scaled(u: Array) -> tuple[Array, Array]:
        image = (system(middle + half * u) - middle) / half
        return image, image

    jacobian, image = jax.vmap(jax.jacfwd(scaled, has_aux=True), -1, -1)(u)
    return image, jacobian


def by_differences(system: Map, u: Float[Array, "d batch"]) -> tuple[Array, Array]:
    """The same with a rough Jacobian, which only steers Newton. An ODE solver's adjoint costs ten times more."""
    (middle, half), dim = unit_box(system), len(u)
    nudge = jnp.maximum(_NUDGE, jitter(system) ** 0.5)
    places = u.T + nudge * np.eye(dim + 1, dim, -1)[:, None]
    images = (jax.vmap(jax.vmap(system))(middle + half * places) - middle) / half
    return images[0].T, jnp.moveaxis(scaled_region(system).shortest(images[1:] - images[0]), -1, 0) / nudge


def _link(
    system: Map, cycles: Array, period: Array | int, a: Array, rough: bool = False
) -> tuple[Array, Array]:
    image, jacobian = (by_differences if rough else linearize)(system, cycles[a])
    return jacobian, scaled_region(system).shortest((image - cycles[(a + 1) % period]).T).T


def _largest(values: Array) -> Array:
    return functools.reduce(jnp.maximum, jnp.abs(values))


def _closing_error(jacobian: Array, gap: Array) -> Array:
    return _largest(gap / (1 + la.total(jnp.abs(la.transpose(jacobian)))))


def _first_step(matrix: Array, right: Array) -> tuple[Array, Array]:
    dim = len(matrix)
    closing = la.triangularize(jnp.concatenate([matrix, right], 1), dim)
    return la.solve_upper(closing[:, :dim], closing[:, dim:]), jnp.abs(la.diagonal(closing)).min(0)


def stable_correction(system: Map, cycles: Array, period: Array | int, rough: bool = False) -> Correction:
    """By orthogonal elimination, one point at a time, which is accurate at any period."""
    capacity, dim, batch = cycles.shape
    eye, blank = la.identity_like(jnp.zeros((dim, dim, batch))), jnp.zeros(batch)

    def eliminate(
        a: Array, local: tuple[Array, Array], carry: tuple[Array, Array, Array]
    ) -> tuple[Array, Array, Array]:
        # Columns multiply z(a), z(0) and z(a+1); the last is the right-hand side.
        (jacobian, gap), (link, rows, worst) = local, carry
        first = jnp.concatenate([link[:, dim:-1], link[:, :dim], 0 * eye, link[:, -1:]], 1)
        second = jnp.concatenate([-jacobian, 0 * eye, eye, gap[:, None]], 1)
        reduced = la.triangularize(jnp.concatenate([first, second]), dim)
        return reduced[dim:, dim:], rows.at[a].set(reduced[:dim]), jnp.maximum(worst, _closing_error(*local))

    link = jnp.concatenate([-eye, eye, jnp.zeros((dim, 1, batch))], 1)
    rows = jnp.zeros((capacity, dim, 3 * dim + 1, batch))
    fetch = functools.partial(_link, system, cycles, period, rough=rough)
    link, rows, error = fetching_loop(period, fetch, eliminate, (link, rows, blank))
    start, pivot = _first_step(link[:, :dim] + link[:, dim:-1], link[:, -1:])

    def substitute(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        following, steps = carry
        row = rows[period - 1 - k]
        known = la.matmul(row[:, dim:-1], jnp.concatenate([start, following]))
        step = la.solve_upper(row[:, :dim], row[:, -1:] - known)
        return step, steps.at[period - 1 - k].set(step[:, 0])

    _, steps = jax.lax.fori_loop(0, period, substitute, (start, jnp.zeros_like(cycles)))
    return Correction(steps, jnp.abs(steps).max((0, 1)), error, pivot, blank)


def quick_correction(system: Map, cycles: Array, period: Array | int) -> Correction:
    """By multiplying the Jacobians, which is several times faster.

    The correction is off by a factor of about ε · `growth`. The gaps that it closes are exact, so while that
    factor is small Newton still ends at full accuracy.
    """
    capacity, dim, batch = cycles.shape
    eye, blank = la.identity_like(jnp.zeros((dim, dim, batch))), jnp.zeros(batch)

    def evaluate(a: Array, links: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.tree.map(lambda rows, row: rows.at[a].set(row), links, _link(system, cycles, period, a))

    jacobians, gaps = jax.lax.fori_loop(
        0, period, evaluate, (jnp.zeros((capacity, dim, dim, batch)), jnp.zeros_like(cycles))
    )

    def compose(a: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        jacobian, gap, (product, drift, worst) = jacobians[a], gaps[a], carry
        worst = jnp.maximum(worst, _closing_error(jacobian, gap))
        return la.matmul(jacobian, product), la.matvec(jacobian, drift) + gap, worst

    product, drift, error = jax.lax.fori_loop(0, period, compose, (eye, jnp.zeros((dim, batch)), blank))
    start, pivot = _first_step(eye - product, drift[:, None])

    def propagate(a: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        jacobian, gap, (step, steps, size) = jacobians[a], gaps[a], carry
        return la.matvec(jacobian, step) + gap, steps.at[a].set(step), jnp.maximum(size, _largest(step))

    _, steps, size = jax.lax.fori_loop(0, period, propagate, (start[:, 0], jnp.zeros_like(cycles), blank))
    return Correction(steps, size, error, pivot, jnp.abs(product).max((0, 1)))


def parallel_correction(system: Map, cycles: Array, period: Array | int) -> Correction:
    """`quick_correction` with no loop, for a GPU, which would report to the host after each point of one.

    It computes the padding too, which would slow a CPU.
    """

    def chained(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return la.matmul(second[0], first[0]), la.matvec(second[0], first[1]) + second[1]

    points = np.arange(len(cycles))
    jacobians, gaps = jax.vmap(functools.partial(_link, system, cycles, period))(points)
    products, drifts = jax.lax.associative_scan(jax.vmap(chained), (jacobians, gaps))
    product = products[period - 1]
    start, pivot = _first_step(la.identity_like(product) - product, drifts[period - 1, :, None])
    later = jax.vmap(la.matvec, (0, None))(products, start[:, 0]) + drifts

    on_cycle = points[:, None] < period
    steps = jnp.where(on_cycle[:, None], jnp.concatenate([start[None, :, 0], later[:-1]]), 0.0)
    error = jnp.where(on_cycle, jax.vmap(_closing_error)(jacobians, gaps), 0.0).max(0)
    return Correction(steps, jnp.abs(steps).max((0, 1)), error, pivot, jnp.abs(product).max((0, 1)))
