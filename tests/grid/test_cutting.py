"""Cut boxes, against areas in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import plain

import jaxpart as jp
from jaxpart.operator.grid.cutting import pieces_of
from jaxpart.systems.problem import make_problem

EDGES = np.linspace(0, 1, 10) ** 1.03


def integral(f, p, dim, unseen=False):
    """∫ f(x)[0] over the unit box."""
    problem = make_problem(jp.Map(f, p, ([0] * dim, [1] * dim)), 0.01)
    corners = np.indices((9,) * dim).reshape(dim, -1).T
    cells, fits = pieces_of(
        problem, jnp.asarray(EDGES[np.stack([corners, corners + 1], 1)]), 32, 256, True, unseen, 8
    )
    return jnp.where(
        fits, cells.volumes.ravel() @ jax.vmap(problem.image)(cells.points.reshape(-1, dim))[:, 0], jnp.nan
    )


def pair(x, p):
    return jnp.concatenate([x, p + 0 * x])


@jax.jit
def jump_before_a_long_loop(x, p):
    return jax.lax.fori_loop(0, 20, lambda _, y: y + 0.05, jnp.where(x < p, 1.0, 0.0)) - 1


def many_kinks_and_a_jump(x, p):
    return (x < p) + 0 * jnp.abs(x - np.linspace(0, 1, 300)).sum()


def below(p):
    return p


@pytest.mark.parametrize(
    ("f", "area"),
    [
        (lambda x, p: jnp.argmax(pair(x, p)) + 0 * x, below),
        (lambda x, p: jnp.argsort(pair(x, p))[1:] + 0 * x, below),
        (lambda x, p: jnp.signbit(x - p) + 0 * x, below),
        (lambda x, p: jnp.copysign(0.5, p - x) + 0.5, below),
        (lambda x, p: jnp.arctan(jnp.tan(x - p + np.pi / 2)), lambda p: np.pi * (p - 0.5) + 0.5 - p),
        (lambda x, p: (jnp.log(jnp.exp(1j * (x - p + np.pi)))).imag, lambda p: np.pi * (2 * p - 1) + 0.5 - p),
        (lambda x, p: pair(x, p).max(keepdims=True), lambda p: (1 + p**2) / 2),
        (lambda x, p: jnp.median(jnp.append(pair(x, p), 2.0), keepdims=True), lambda p: (1 + p**2) / 2),
        (jump_before_a_long_loop, below),
        (many_kinks_and_a_jump, below),
        (lambda x, p: jax.jit(lambda x, p: (x < p * jnp.asarray(EDGES)[-1:]) + 0.0)(x, p), below),
    ],
    ids=[
        "argmax",
        "argsort",
        "signbit",
        "copysign",
        "pole",
        "cut",
        "max",
        "median",
        "helper",
        "many",
        "constant",
    ],
)
@pytest.mark.newest
@pytest.mark.slow
def test_less_obvious_breaks(f, area):
    ours = jax.jit(jax.value_and_grad(lambda p: integral(f, p, 1)))(0.3)
    np.testing.assert_allclose(ours, jax.value_and_grad(area)(0.3), atol=1e-9)


def test_a_jump_that_only_the_values_show():
    def f(x, p):
        return jnp.tanh(1e30 * (p**2 - x)) + jnp.abs(x - p)

    ours = jax.jit(jax.value_and_grad(lambda p: integral(f, p, 1, True)))(0.3)
    np.testing.assert_allclose(ours, [2 * 0.09 - 1 + 0.29, 4 * 0.3 - 0.4], atol=1e-7)


@pytest.mark.slow
def test_area_of_a_disc_that_only_the_values_show():
    def disc(x, radius):
        return (1 + jnp.tanh(1e30 * (radius**2 - ((x - 0.48) ** 2).sum()))) / 2 * jnp.ones(2)

    area = jax.jit(jax.value_and_grad(lambda radius: integral(disc, radius, 2, True)))(0.3)
    np.testing.assert_allclose(area, [np.pi * 0.09, np.pi * 0.6], rtol=1e-5)


@pytest.mark.newest
def test_a_program_that_cannot_be_read_is_solved_from_its_values(monkeypatch):
    monkeypatch.setattr("jaxpart.systems.switches._read", lambda *_: {}["an option that has gone"])
    system = jp.Map(lambda x, p: 1.5 * x - jnp.sign(x), None, (-1.2, 1.2))
    assert jp.solve_on_grid(system, 0.01).escape_rate == pytest.approx(
        plain(system, 0.01).escape_rate, rel=1e-8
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
@pytest.mark.newest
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
