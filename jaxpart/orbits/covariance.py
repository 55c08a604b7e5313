"""The covariance of the neighbourhood of a periodic point.

The paper's Q is the covariance of the one bounded solution of z(a+1) = M(a) z(a) + ξ(a). Any stretch
of that chain reduces to a link A z(start) + B z(end) = η between its ends. Links are joined by
orthogonal elimination, and a link joined to itself doubles in length. The infinite past then fixes the
contracting part of z(a), and the infinite future the expanding part. No Jacobian is inverted or
multiplied by another, and no eigenvector is needed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks import is_traced, require_x64
from .._numerics import linalg as la
from .._numerics.compiling import kernel
from ..systems.noise import check_covariances

MARGINAL = 3e-7
"""An orbit is marginal if |ln|Λ|| is below about this. Newton places such an orbit to 1e-8 at best."""

# After 2^27 periods, a multiplier outside the marginal band has decayed by e^-40.
_DOUBLINGS = 27
_DECAYED = 1e-12


class SplitCovariance(NamedTuple):
    """The two parts of Q = `expanding` + `contracting`, at each point of a cycle."""

    expanding: Float[Array, "n d d"]
    """S diag(Q_ee, 0) Sᵀ."""
    contracting: Float[Array, "n d d"]
    """S diag(0, Q_cc) Sᵀ."""
    expanding_dim: Int[Array, ""]
    """The number of expanding directions."""
    marginal: Bool[Array, ""]
    """Whether a multiplier lies on the unit circle. Both parts are then infinite."""


class _Link(NamedTuple):
    start: Array
    end: Array
    noise: Array


def _orthonormal(link: _Link) -> _Link:
    """The same link with orthonormal rows [A B]."""
    columns = la.transpose(jnp.concatenate([link.start, link.end], 1))
    upper = la.triangularize(columns, len(link.start), rolled=True)
    scale = la.transpose(la.solve_upper(upper[: len(link.start)], la.identity_like(link.start)))
    return _Link(la.matmul(scale, link.start), la.matmul(scale, link.end), la.sandwich(scale, link.noise))


def _join(first: _Link, second: _Link) -> _Link:
    dim = len(first.start)
    shared = jnp.concatenate([first.end, second.start])
    augmented = jnp.concatenate([shared, la.identity_like(shared)], 1)
    mixing = la.triangularize(augmented, dim, rolled=True)[dim:, dim:]
    left, right = mixing[:, :dim], mixing[:, dim:]
    noise = la.sandwich(left, first.noise) + la.sandwich(right, second.noise)
    return _Link(la.matmul(left, first.start), la.matmul(right, second.end), noise)


@kernel
def split_batch(jacobians: Array, noise: Array, period: Array | int) -> SplitCovariance:
    """`split_covariance` on the first `period` entries of arrays of shape (n, d, d, *batch)."""
    capacity, dim = jacobians.shape[:2]
    eye = la.identity_like(jacobians[0])

    def step(a: Array) -> _Link:
        return _Link(-jacobians[a], eye, noise[a])

    def lengthen(k: Array, link: _Link) -> _Link:
        # Once round the cycle, then doubling; one loop, to compile one body.
        following = jax.tree.map(
            lambda single, double: jnp.where(k < period, single, double), step(k % period), link
        )
        return _join(link, following)

    endless = _orthonormal(jax.lax.fori_loop(0, period + _DOUBLINGS, lengthen, _Link(-eye, eye, 0 * eye)))
    # The ends of an endless link decouple, unless a direction neither grows nor decays.
    marginal = ~(jnp.abs(la.matmul(la.transpose(endless.start), endless.end)).max((0, 1)) < _DECAYED)

    def both(first: _Link, second: _Link) -> _Link:
        return jax.tree.map(lambda x, y: jnp.stack([x, y], 2), first, second)

    def sweep(k: Array, carry: tuple[_Link, _Link]) -> tuple[_Link, _Link]:
        # The past grows forwards and the future backwards, side by side on axis 2.
        links, history = carry
        past, future = (jax.tree.map(lambda x, i=i: x[:, :, i], links) for i in (0, 1))
        back = period - 1 - k
        links = _join(both(past, step(back)), both(step(k), future))
        history = jax.tree.map(
            lambda table, new: table.at[(k + 1) % period, :, :, 0].set(new[:, :, 0])
            .at[back, :, :, 1].set(new[:, :, 1]),
            history,
            links,
        )  # fmt: skip
        return links, history

    links = both(endless, endless)
    history = jax.tree.map(lambda x: jnp.broadcast_to(x, (capacity, *x.shape)), links)
    _, history = jax.lax.fori_loop(0, period, sweep, (links, history))

    def resolve(a: Array, parts: Array) -> Array:
        # The past fixes the contracting part, and the future the expanding one.
        constraints = jnp.concatenate([history.end[a, :, :, 0], history.start[a, :, :, 1]])
        response = la.least_squares(constraints, la.identity_like(constraints))
        pair = la.sandwich(jnp.stack([response[:, :dim], response[:, dim:]], 2), history.noise[a])
        return parts.at[a].set(jnp.where(marginal, jnp.inf, (pair + la.transpose(pair)) / 2))

    parts = jax.lax.fori_loop(0, period, resolve, jnp.zeros_like(history.noise))
    expanding_dim = jnp.round((endless.start**2).sum((0, 1))).astype(int)
    return SplitCovariance(parts[:, :, :, 1], parts[:, :, :, 0], expanding_dim, marginal)


@kernel(brief=True)
def _split_balanced(jacobians: Array, noise: Array) -> SplitCovariance:
    """Orthogonal steps mix coordinates, so first give each the unit in which its noise is about 1."""
    period, dim, _ = jacobians.shape
    variances = jnp.einsum("nii->i", noise)
    for _ in range(dim - 1):
        variances = jnp.where(variances > 0, variances, (jacobians**2).mean(0) @ variances)
    unit = jax.lax.stop_gradient(jnp.sqrt(jnp.where(variances > 0, variances, 1.0)))
    coupling = jax.lax.stop_gradient((jacobians**2).mean(0) * (1 - jnp.eye(dim)))

    def balance(k: Array, unit: Array) -> Array:
        # Osborne's sweep, since uneven noise alone would make the Jacobians lopsided.
        i = k % dim
        into, out = coupling[i] @ (unit / unit[i]) ** 2, coupling[:, i] @ (unit[i] / unit) ** 2
        return unit.at[i].multiply(((1 + into) / (1 + out)) ** 0.25)

    unit = jax.lax.fori_loop(0, 8 * dim, balance, unit)
    area = jnp.outer(unit, unit)
    split = split_batch.__wrapped__(jacobians * unit / unit[:, None], noise / area, period)
    return split._replace(expanding=split.expanding * area, contracting=split.contracting * area)


def split_covariance(jacobians: Any, noise: Any) -> SplitCovariance:
    """The expanding and the contracting part of `periodic_covariance`, which takes the same arguments."""
    require_x64()
    jacobians, noise = jnp.asarray(jacobians, dtype=float), jnp.asarray(noise, dtype=float)
    if jacobians.ndim != 3 or jacobians.shape[1] != jacobians.shape[2] or jacobians.size == 0:
        raise ValueError(f"jacobians must have shape (period, d, d), not {jacobians.shape}.")
    if noise.shape in [(), jacobians.shape[2:]]:
        noise = noise * jnp.eye(jacobians.shape[1])
    if noise.shape not in [jacobians.shape, jacobians.shape[1:]]:
        raise ValueError(
            f"noise must have shape {jacobians.shape[1:]} or {jacobians.shape}, not {noise.shape}."
        )
    noise = jnp.broadcast_to(noise, jacobians.shape)
    if not is_traced(jacobians) and not np.isfinite(jacobians).all():
        raise ValueError("jacobians must be finite; check that the map is differentiable along the orbit.")
    if not is_traced(noise):
        check_covariances(np.asarray(noise), "", zero_allowed=bool(np.any(noise)))
    return _split_balanced(jacobians, noise)


def periodic_covariance(jacobians: Any, noise: Any) -> Float[Array, "n d d"]:
    """The covariance Q of the neighbourhood of each point of a cycle. Pure: jit, vmap and grad work.

    The contracting part solves Q' = M Q Mᵀ + Δ round the cycle, and the expanding part M Q Mᵀ = Q' + Δ.
    Jacobians and noise may be singular. A marginal cycle has no finite neighbourhood and gives `inf`;
    `split_covariance` returns that flag.

    Args:
        jacobians: M at each point, of shape (n, d, d).
        noise: Δ, of shape (d, d), or (n, d, d) where `noise[a]` is added in the step from a to a + 1.

    Examples:
        >>> jp.periodic_covariance([[[0.5, 0.0], [0.0, 2.0]]], 0.75 * jnp.eye(2))[0].diagonal().round(9)
        Array([1.  , 0.25], dtype=float64)
    """
    split = split_covariance(jacobians, noise)
    return split.expanding + split.contracting
