"""Cut panels, against areas in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpart as jp
from jaxpart.operator.nodes.cells import cells_of
from jaxpart.systems.problem import make_problem

EDGES = np.linspace(0, 1, 10) ** 1.03


def integral(f, p, dim):
    """∫ f(x)[0] over the unit box."""
    problem = make_problem(jp.Map(f, p, ([0] * dim, [1] * dim)), 0.01)
    corners = np.indices((9,) * dim).reshape(dim, -1).T
    cells, fits = cells_of(problem, jnp.asarray(EDGES[np.stack([corners, corners + 1], 1)]), 32, 256, True)
    return jnp.where(
        fits, cells.volumes.ravel() @ jax.vmap(problem.image)(cells.points.reshape(-1, dim))[:, 0], jnp.nan
    )


@pytest.mark.parametrize(
    ("f", "area"),
    [
        (lambda x, p: jnp.abs(x - p), lambda p: (p**2 + (1 - p) ** 2) / 2),
        (lambda x, p: jnp.floor(x + p), lambda p: p),
        (lambda x, p: (x + p * p) % 1 * x, lambda p: 1 / 3 + p**2 / 2 - (1 - (1 - p**2) ** 2) / 2),
        (lambda x, p: jax.lax.cond(x[0] < p**2, lambda: x, lambda: 0 * x), lambda p: p**4 / 2),
        (
            lambda x, p: jax.lax.fori_loop(0, 2, lambda _, x: jax.nn.relu(x - p), x),
            lambda p: (1 - 2 * p) ** 2 / 2,
        ),
    ],
    ids=["abs", "floor", "remainder", "cond", "loop"],
)
def test_moving_breaks_on_a_line(f, area):
    def orders(function):
        return jnp.array([function(0.3), jax.grad(function)(0.3), jax.hessian(function)(0.3)])

    ours = jax.jit(lambda: orders(lambda p: integral(f, p, 1)))()
    np.testing.assert_allclose(ours, orders(area), atol=1e-10)


def test_area_of_a_disc_and_its_derivative():
    def disc(x, radius):
        return jnp.where(((x - 0.48) ** 2).sum() < radius**2, 1.0, 0.0) * jnp.ones(2)

    area = jax.jit(lambda radius: jax.jvp(lambda r: integral(disc, r, 2), (radius,), (1.0,)))(0.3)
    np.testing.assert_allclose(area, [np.pi * 0.09, np.pi * 0.6], rtol=1e-5)
