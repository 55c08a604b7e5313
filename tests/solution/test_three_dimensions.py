"""Nodes in three dimensions, against products of lines and planes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import CUBE, LINE, lines_of_the_cube, plain, rate_of_the_cube, row_of

import jaxpart as jp

pytestmark = pytest.mark.slow


def test_all_that_follows_from_the_operator(tmp_path):
    jp.solve(CUBE, 0.05).save(tmp_path / "run.npz")
    solution, exact = jp.load(tmp_path / "run.npz"), rate_of_the_cube(0.05)
    assert solution.operator == "nodes" and abs(solution.escape_rate - exact) < 3 * solution.escape_rate_error
    x = np.random.default_rng(0).uniform(-0.8, 0.8, (50, 3))
    lines = [
        jp.solve_on_grid(LINE.with_params(slope=s), 0.05).density(y)
        for s, y in zip((0.6, 0.3, -0.4), x.T, strict=True)
    ]
    np.testing.assert_allclose(solution.density(x), np.prod(lines, 0), atol=5e-3)
    np.testing.assert_allclose(solution.marginal(x[:, [2, 0]], [2, 0]), lines[2] * lines[0], atol=2e-3)
    error = solution.average(lambda x: x[0] ** 2) - lines_of_the_cube(0.05)[0].average(lambda x: x[0] ** 2)
    assert abs(error) < solution.average_error(lambda x: x[0] ** 2) < 2e-4
    slope = jax.grad(lambda a: jp.refit(solution, CUBE.with_params(a=a), 0.05).escape_rate)(0.6)
    assert slope == pytest.approx(
        (rate_of_the_cube(0.05, 0.6001) - rate_of_the_cube(0.05, 0.5999)) / 2e-4, rel=1e-3
    )


def test_a_rare_rate():
    solution, exact = jp.solve(CUBE, 0.012), rate_of_the_cube(0.012)
    assert exact < 1e-12 and abs(solution.escape_rate - exact) < 3 * solution.escape_rate_error


def test_a_kink_and_a_hole():
    def f(x, p):
        return jnp.array([1 - 1.85 * jnp.abs(x[0]) + 0.3 * x[1], x[0], 0.5 * x[2]])

    system = jp.Map(f, None, ([-2.5, -2.5, -1], [2.5, 2.5, 1]), holes=[([-3, -3, 0.7], [3, 3, 2])])
    solution, line = (
        jp.solve(system, 0.1, operator="nodes"),
        plain(jp.Map(LINE.f, LINE.params, (-1, 0.7)), 0.1),
    )
    exact = row_of("lozi", 0.1)["escape_rate"] + line.escape_rate
    assert abs(solution.escape_rate - exact) < 3 * solution.escape_rate_error
    axis = np.linspace(-1, 1, 2001)
    marginal = np.asarray(solution.marginal(axis, [2]))
    assert not marginal[axis > 0.701].any() and np.trapezoid(marginal, axis) == pytest.approx(1, abs=1e-3)


def test_the_spectrum_after_particles():
    solution = jp.solve(CUBE, 0.03, tol=0.1, operator="particles")
    values = jp.spectrum(solution, CUBE, 0.03).eigenvalues
    np.testing.assert_allclose(values, [1, 0.6, -0.4], atol=1e-3)
