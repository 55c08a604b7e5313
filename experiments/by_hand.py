"""A bare operator on cells, with no error bar, beside which a `Grid` is timed."""

import jax
import jax.numpy as jnp
import numpy as np


def fixed_blocks(cells=(20, 12), window=(8, 5), steps=25, order=8):
    """Lozi's γ(a, Δ) on even cells that were chosen by hand for Δ = 0.01: the least that a grid can cost in JAX."""
    unit, weights = np.polynomial.legendre.leggauss(order)
    widths = 5 / np.array(cells)
    x, y = (
        -2.5 + width * (np.arange(n)[:, None] + (unit + 1) / 2)
        for n, width in zip(cells, widths, strict=True)
    )
    points = np.stack(np.broadcast_arrays(x[:, None, :, None], y[None, :, None, :]), -1).reshape(
        -1, order**2, 2
    )

    def factor(image, sigma, axis):
        first = jnp.round((image.mean(1) + 2.5) / widths[axis] - window[axis] / 2).astype(int)
        strips = jnp.clip(first, 0, cells[axis] - window[axis])[:, None] + np.arange(window[axis])
        z = (jnp.asarray((x, y)[axis])[strips].reshape(len(strips), 1, -1) - image[..., None]) / sigma
        volumes = np.tile(weights, window[axis]) * widths[axis] / 2
        return strips, jnp.exp(-z * z / 2) * volumes / (sigma * (2 * np.pi) ** 0.5)

    def operator(a, noise):
        rows, first = factor(1 - a * abs(points[..., 0]) + 0.3 * points[..., 1], noise**0.5, 0)
        columns, second = factor(jnp.asarray(points[..., 0]), noise**0.5, 1)

        def step(masses):
            landed = jnp.einsum("cqi,cqj->cij", first, masses[..., None] * second)
            landed = landed.reshape(-1, window[0], order, window[1], order).swapaxes(2, 3)
            total = jnp.zeros((*cells, order, order)).at[rows[:, :, None], columns[:, None]].add(landed)
            return total.reshape(-1, order**2)

        return step

    def leading(step):
        return jax.lax.fori_loop(0, steps, lambda _, v: step(v / v.sum()), jnp.ones(points.shape[:2]))

    def rate(a, noise):
        frozen = operator(*jax.lax.stop_gradient((a, noise)))
        right = leading(frozen)
        left = leading(lambda values: jax.linear_transpose(frozen, right)(values)[0])
        return -jnp.log((left * operator(a, noise)(right)).sum() / (left * right).sum())

    return rate
