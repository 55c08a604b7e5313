"""x' = slope · x + ξ on [−1, 1] as one dense matrix, in JAX so that it has derivatives; and a grid for the same."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from references import LINE

import jaxpart as jp

NODES, WEIGHTS = np.polynomial.legendre.leggauss(80)


class Dense(NamedTuple):
    slope: float
    noise: float
    points = NODES
    weights = WEIGHTS

    def row(self, x):
        """The masses one step after `x`."""
        return WEIGHTS * norm.pdf(NODES, self.slope * x, self.noise**0.5)

    def leaks(self, x):
        gaps = jnp.stack([1 + self.slope * x, 1 - self.slope * x], -1)
        return norm.sf(gaps / self.noise**0.5)

    @property
    def rows(self):
        return self.row(NODES[:, None])

    @jax.jit
    def stationary(self):
        power = self.rows
        for _ in range(10):
            power = power @ power
            power = power / power.sum()
        return power.sum(0) / power.sum()

    @jax.jit
    def escape_rate(self):
        return -jnp.log1p(-self.stationary() @ self.leaks(NODES).sum(1))

    def exits(self, x):
        """The mean time, and the chance of each face."""
        gains = jnp.insert(self.leaks(NODES), 0, 1.0, 1)
        return jnp.insert(self.leaks(x), 0, 1.0) + self.row(x) @ jnp.linalg.solve(
            np.eye(len(NODES)) - self.rows, gains
        )


@cache
def line_grid():
    with jax.core.eval_context():
        return jp.make_grid(LINE, [0.04, 0.3], {"slope": [0.0, 0.9]})
