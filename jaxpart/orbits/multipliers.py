"""Floquet multipliers by periodic QR, which keeps the small ones that a plain product loses."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics import linalg as la
from .._numerics.compiling import kernel

# Twelve turns separate multipliers whose moduli differ by a factor of 15. Closer ones share a block,
# in which little is lost.
_TURNS = 12
_SEPARATED = 1e-13


@kernel
def schur_monodromy(jacobians: Float[Array, "n d d ..."], period: Array | int) -> Float[Array, "d d ..."]:
    """A block-triangular matrix similar to the monodromy matrix, whose blocks each hold one scale."""
    dim = jacobians.shape[1]
    eye = la.identity_like(jacobians[0])

    def advance(a: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        frame, product = carry
        reduced = la.triangularize(jnp.concatenate([la.matmul(jacobians[a], frame), eye], 1), dim)
        upper = jnp.where(jnp.triu(jnp.ones((dim, dim), bool)).reshape(shape), reduced[:, :dim], 0.0)
        return la.transpose(reduced[:, dim:]), la.matmul(upper, product)

    def turn(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return carry[1], *jax.lax.fori_loop(0, period, advance, (carry[1], eye))

    shape = (dim, dim) + (1,) * (eye.ndim - 2)
    # An oblique first frame, because a coordinate axis may be exactly a contracting direction.
    oblique = jnp.sqrt(jnp.arange(1.0, dim + 1))
    frame = eye - 2 * (jnp.outer(oblique, oblique) / (oblique @ oblique)).reshape(shape)
    before, after, product = jax.lax.fori_loop(0, _TURNS, turn, (frame, frame, eye))
    closure = la.matmul(la.transpose(before), after)
    return la.matmul(jnp.where(jnp.abs(closure) < _SEPARATED, 0.0, closure), product)
