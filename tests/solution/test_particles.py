"""Particles, against the plain Nyström code, the nodes, and closed forms."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gallery_cases import two_wells
from references import CUBE, DATA, LINE, lines_of_the_cube, plain, rate_of_the_cube, row_of
from scipy import linalg

import jaxpart as jp
from jaxpart.operator.particles import derivatives, populations
from jaxpart.systems.noise import as_noise

slow = pytest.mark.slow
NOISE, TOL = 0.1, 0.03


@cache
def cube():
    return jp.solve(CUBE, NOISE, tol=TOL, operator="particles")


def within_bars(found, error, exact, bars=4):
    np.testing.assert_array_less(np.abs(np.subtract(found, exact)), bars * np.asarray(error))


@pytest.mark.newest
@pytest.mark.oldest
def test_a_whole_solution(tmp_path):
    cube().save(tmp_path / "run.npz")
    solution, lines = jp.load(tmp_path / "run.npz"), lines_of_the_cube(NOISE)
    jax.tree.map(np.testing.assert_array_equal, solution, cube())
    assert (
        solution.operator == "particles"
        and solution.message == "converged"
        and "on particles" in repr(solution)
    )
    within_bars(solution.escape_rate, solution.escape_rate_error, rate_of_the_cube(NOISE))
    assert solution.escape_rate_error < TOL * solution.escape_rate

    def observable(x):
        return jnp.array([x[0] ** 2, jnp.cos(3 * x[0])])

    exact = [lines[0].average(lambda x: x[0] ** 2), lines[0].average(lambda x: jnp.cos(3 * x[0]))]
    within_bars(solution.average(observable), errors := solution.average_error(observable), exact)
    assert errors[0] < TOL / 10 * exact[0]


@slow
def test_the_density_is_as_good_as_it_says():
    solution, lines = cube(), [jp.solve_on_grid(LINE.with_params(slope=s), NOISE) for s in (0.6, 0.3, -0.4)]
    x = np.random.default_rng(0).uniform(-1, 1, (20_000, 3))
    exact = np.prod([line.density(x[:, i]) for i, line in enumerate(lines)], 0)
    assert np.mean((solution.density(x) - exact) ** 2) / np.mean(exact**2) < 2 * solution.residual < 0.04
    axis = np.linspace(-1, 1, 41)
    np.testing.assert_allclose(solution.marginal(axis, [0]), lines[0].density(axis), atol=0.04)
    assert float(solution.sample(0, 10**4)[:, 0].std()) == pytest.approx(
        float(lines[0].average(lambda x: x @ x) ** 0.5), rel=0.03
    )
    assert len(jp.plot.density(solution, coordinates=[0]).lines) == 1


@slow
@pytest.mark.optimised
def test_gradients_of_a_refit():
    start = cube()

    def measured(a, noise):
        solution = jp.refit(start, CUBE.with_params(a=a), noise)
        return jnp.array([solution.escape_rate, solution.average(lambda x: a * x[0] ** 2)])

    def exact(a, noise):
        square = lines_of_the_cube(noise, a)[0].average(lambda x: x[0] ** 2)
        return np.array([rate_of_the_cube(noise, a), a * square])

    slopes = jax.jit(jax.jacfwd(measured, (0, 1)))(0.62, NOISE)
    np.testing.assert_allclose(slopes[0], (exact(0.621, NOISE) - exact(0.619, NOISE)) / 2e-3, rtol=0.05)
    np.testing.assert_allclose(slopes[1], (exact(0.62, 0.1001) - exact(0.62, 0.0999)) / 2e-4, rtol=0.05)
    with pytest.raises(ValueError, match="density has no derivatives"):
        jax.eval_shape(
            jax.grad(lambda a: jp.refit(cube(), CUBE.with_params(a=a), NOISE).density(np.zeros(3))), 0.6
        )
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        jax.eval_shape(jax.hessian(lambda a: measured(a, NOISE)[0]), 0.6)


@slow
@pytest.mark.optimised
def test_sweep_and_fit_escape_rate(tmp_path):
    def swept():
        options = {"tol": TOL, "operator": "particles", "gradient": True, "checkpoint": tmp_path}
        return jp.sweep(CUBE, NOISE, {"a": [0.5, 0.6]}, **options)

    result = swept()
    within_bars(
        result.escape_rate, result.escape_rate_error, [rate_of_the_cube(NOISE, a) for a in (0.5, 0.6)]
    )
    slope = (rate_of_the_cube(NOISE, 0.601) - rate_of_the_cube(NOISE, 0.599)) / 2e-3
    assert result.params_gradient["a"][1] == pytest.approx(slope, rel=0.05)
    assert result[1].escape_rate == cube().escape_rate == swept().escape_rate[1]
    fit = jp.fit_escape_rate(CUBE, NOISE, rate_of_the_cube(NOISE, 0.7), "a", tol=TOL, operator="particles")
    assert fit.converged and abs(fit.params["a"] - 0.7) < fit.params_error["a"]


def threshold(x, p):
    return jnp.array([jnp.where(x[0] > p["place"], 0.3, -0.2) + 0.4 * x[0] + 0.2 * x[1], x[1] + 0.3 * x[0]])


@slow
def test_moving_jumps_and_holes_on_a_cylinder_with_correlated_noise_that_varies(monkeypatch):
    """Against differences of the nodes' values."""
    monkeypatch.setattr(derivatives, "_SPARE_WORK", 0)

    def noise(x):
        return 0.08 * (1 + x[0] ** 2 / 2) * jnp.array([[1.0, 0.4], [0.4, 1.0]])

    def hole(p):
        return [([0.2, 0.6], [p["edge"], 1.2])]

    system = jp.Map(threshold, {"place": 0.1, "edge": 0.5}, ([-1, -1], [1, 1]), (False, True), hole)

    def measured(factor=1.0, **params):
        grid = jp.solve_on_grid(system.with_params(**params), as_noise(noise, system).times(factor))
        return np.array([grid.escape_rate, grid.average(lambda x: x[0])])

    start = {"factor": 1.0, **system.params}
    exact = {
        name: (measured(**{name: x + 0.01}) - measured(**{name: x - 0.01})) / 0.02
        for name, x in start.items()
    }
    for k, observable in enumerate([None, lambda x: x[0]]):
        found = jp.response(system, noise, observable, operator="particles")
        within_bars(found.noise_gradient, found.noise_gradient_error, exact["factor"][k])
        for name, error in found.params_gradient_error.items():
            within_bars(found.params_gradient[name], error, exact[name][k])
            assert error < 0.1 * abs(exact[name][k])


@slow
def test_singular_noise_gives_the_right_derivative_or_refuses():
    def delay(x, p):
        return jnp.array([p["a"] * x[0] - 0.5 * x[2], p.get("b", 1.0) * x[0], x[1], x[2]])

    def variance(a, noise):
        matrix = np.eye(4, k=-1) + np.outer([1, 0, 0, 0], [a, 0, -0.5, 0])
        return linalg.solve_discrete_lyapunov(matrix, np.diag([noise, 0, 0, 0]))[3, 3]

    domain, noise = ([-3] * 4, [3] * 4), [0.01, 0, 0, 0]
    slope = jp.response(jp.Map(delay, {"a": 0.8}, domain), noise, lambda x: x[3] ** 2)
    exact = (variance(0.8001, 0.01) - variance(0.7999, 0.01)) / 2e-4
    within_bars(slope.params_gradient["a"], slope.params_gradient_error["a"], exact)
    within_bars(slope.noise_gradient[0], slope.noise_gradient_error[0], variance(0.8, 1.0))
    assert slope.operator == "particles" and np.isnan(slope.noise_gradient[1:]).all()
    with pytest.raises(ValueError, match="noise is singular.*Hold it fixed"):
        jp.response(jp.Map(delay, {"a": 0.8, "b": 1.0}, domain), noise)


@slow
def test_a_gradient_that_the_map_hides_is_noticed():
    system = jp.Map(lambda x, p: (p + jax.lax.stop_gradient(p)) * x, 0.25, (-1, 1))
    with pytest.warns(jp.ConvergenceWarning, match="contradicts"):
        assert not jp.response(system, 0.1, operator="particles").converged


@slow
@pytest.mark.parametrize("noise", [0.003, 0.08], ids=["apart", "hopping"])
def test_wells_are_shared_rightly_or_not_at_all(noise, monkeypatch):
    system = jp.Map(two_wells, 0.02, (-3, 3))
    if noise < 0.01:
        monkeypatch.setattr(populations, "_LONGEST_WINDOW", populations._LONGEST_WINDOW / 30)
        with pytest.warns(jp.ConvergenceWarning, match="separate attractors"):
            assert jp.solve(system, noise, tol=0.1, operator="particles").status == jp.Status.SLOW_MIXING
    else:
        solution, exact = jp.solve(system, noise, tol=0.1, operator="particles"), plain(system, noise)
        within_bars(solution.average(jnp.sum), solution.average_error(jnp.sum), exact.average(lambda x: x[0]))
        assert solution.converged and "rare_escape" in solution.message


@slow
def test_particles_are_the_last_resort_in_the_plane():
    solution = jp.solve(jp.lozi(), 0.01, max_memory=0.03)
    assert solution.operator == "particles" and solution.settings.tol == 1e-3
    within_bars(solution.escape_rate, solution.escape_rate_error, row_of("lozi", 0.01)["escape_rate"])


@slow
def test_limits_on_work_and_time_are_told(monkeypatch):
    monkeypatch.setattr(populations, "MOST_WORK", 1e9)
    for limit, options in [("many minutes", {}), ("max_seconds", {"max_seconds": 1e-3})]:
        with pytest.warns(jp.ConvergenceWarning, match=limit):
            solution = jp.solve(CUBE, NOISE, tol=1e-5, operator="particles", max_memory=0.1, **options)
        within_bars(solution.escape_rate, solution.escape_rate_error, rate_of_the_cube(NOISE))


@slow
def test_a_domain_that_holds_nothing():
    with pytest.raises(ValueError, match="domain loses every trajectory"):
        jp.solve(jp.Map(lambda x, p: x + 5, None, ([0] * 4, [1] * 4)), 1e-4, tol=0.1)


def test_version_4_still_opens():
    old = jp.load(DATA / "solution_v4.npz")
    within_bars(old.escape_rate, old.escape_rate_error, plain(LINE, 0.1).escape_rate)
    assert old.operator == "particles" and old.average(lambda x: 1.0) == pytest.approx(1)
