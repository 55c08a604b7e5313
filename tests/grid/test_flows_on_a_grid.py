"""The pure functions on a flow's grid, with their derivatives, against closed forms and quadrature."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_line import line_grid
from hypothesis import given
from hypothesis import strategies as st
from references import DATA, LINE, SPRING
from scipy.integrate import quad
from scipy.stats import multivariate_normal

import jaxpart as jp
from jaxpart._numerics import threads

slow = pytest.mark.slow
ROD = jp.Flow(lambda x, p: p["wind"] + 0 * x, {"wind": 0.0}, (0, 1))
WELLS = jp.Flow(lambda x, p: p["a"] * x - x**3 + 0.05, {"a": 1.0}, (-2.5, 2.5), walls="reflecting")
SPIRAL = jp.Flow(lambda x, p: jnp.array([x[1], -x[0]]) - p["k"] * x, {"k": 1.0}, ([-4, -4], [4, 4]))


@cache
def rod_grid():
    return jp.make_grid(ROD, [0.5, 2.0], {"wind": [-1, 1]})


@cache
def spring_grid():
    return jp.make_grid(SPRING, 1.0)


def square(x):
    return x[0] ** 2


def rod_rate(wind, noise):
    return wind**2 / (2 * noise) + np.pi**2 * noise / 2


def mean_in_wells(a, noise):
    def moment(x, k):
        return x**k * np.exp((a * x**2 - x**4 / 2 + 0.1 * x - 0.6) / noise)

    mass, first = (
        quad(moment, -2.5, 2.5, (k,), epsabs=0, epsrel=1e-11, points=[-1, 0, 1])[0] for k in (0, 1)
    )
    return first / mass


@given(st.floats(-1, 1), st.floats(0.5, 2))
def test_the_error_bar_holds_between_the_listed_values(wind, noise):
    result = jp.solve_on_grid(ROD.with_params(wind=wind), noise, grid=rod_grid())
    assert result.converged
    assert abs(result.escape_rate - rod_rate(wind, noise)) <= result.escape_rate_error < 1e-6


def test_one_grid_serves_a_fast_escape_and_a_rare_one():
    """The mode 1 − 2x²/Δ of a unit spring has the rate 2, and vanishes at ±1 if Δ = 2."""
    spring = jp.Flow(SPRING.v, {"k": 1.0}, (-1, 1))
    grid = jp.make_grid(spring, [0.02, 2.0])
    fast, rare = (jp.solve_on_grid(spring, noise, grid=grid) for noise in (2.0, 0.02))
    assert fast.converged and fast.escape_rate == pytest.approx(2, rel=1e-9)
    assert rare.converged and rare.escape_rate == pytest.approx(
        2 * (50 / np.pi) ** 0.5 * np.exp(-50), rel=0.02
    )


def test_without_a_grid_it_refines_its_own():
    result = jp.solve_on_grid(SPRING, 0.5)
    assert result.converged and result.average(square) == pytest.approx(0.125) and "nodes" in repr(result)
    np.testing.assert_allclose(result.eigenvalues(3), [0, -2, -4], atol=1e-7)
    np.testing.assert_allclose(result.autocorrelation(lambda x: x[0], 1), np.exp([0, -2]) / 8, 1e-4)


def test_what_the_grid_does_not_resolve_is_not_converged():
    with pytest.warns(jp.ConvergenceWarning, match="make_grid"):
        assert not jp.solve_on_grid(SPRING, 1e-5, grid=spring_grid()).converged
    with pytest.warns(jp.ConvergenceWarning, match="Make the grid"):
        assert not jp.evolve(SPRING, 1.0, 0.1, [1e-7], grid=spring_grid()).converged


@slow
def test_a_well_that_is_born_after_the_grid_is_noticed():
    grid = jp.make_grid(WELLS.with_params(a=-1.0), 0.02)
    assert jp.solve_on_grid(WELLS.with_params(a=-0.5), 0.02, grid=grid).converged
    with pytest.warns(jp.ConvergenceWarning, match="make_grid"):
        assert not jp.solve_on_grid(WELLS, 0.02, grid=grid).converged
    both = jp.make_grid(WELLS, 0.02, {"a": [-1, 1]})
    for a in (-1.0, 0.3, 0.7, 1.0):
        result = jp.solve_on_grid(WELLS.with_params(a=a), 0.02, grid=both)
        assert result.converged and result.average(lambda x: x[0]) == pytest.approx(mean_in_wells(a, 0.02))


def test_refusals():
    grid, forced = spring_grid(), jp.Flow(lambda x, p, t: -x, None, (-4, 4), period=1.0)
    for call, message in [
        (lambda: jp.solve_on_grid(LINE, 0.1, grid=grid), "made for a Flow"),
        (lambda: jp.first_exit(SPRING, 0.1, grid=line_grid()), "made for a Map"),
        (lambda: jp.solve_on_grid(WELLS, 0.1, grid=grid), "walls"),
        (lambda: jp.solve_on_grid(forced, 0.1, grid=grid), "forcing"),
        (lambda: jp.first_exit(forced, 0.1, grid=grid), "forced flow"),
        (lambda: jp.make_grid(ROD, [1.0, lambda x: x**2]), "noise vanishes"),
        (lambda: jax.jit(lambda g: jp.transfer_operator(SPRING, 1, time_step=1, grid=g))(grid), "Close over"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@slow
@pytest.mark.newest
def test_one_program_has_the_rate_and_two_derivatives_on_any_grid():
    def rate(x, grid):
        # The flow closes over its wind.
        return jp.solve_on_grid(jp.Flow(lambda y, _: x[0] + 0 * y, None, (0, 1)), x[1], grid=grid).escape_rate

    points = jnp.array([[0.5, 1.0], [-0.3, 0.7]])
    curvatures = jax.jit(jax.vmap(jax.hessian(rate), (0, None)))
    for grid in (rod_grid(), jp.make_grid(ROD, 0.7)):
        np.testing.assert_allclose(
            curvatures(points, grid), jax.vmap(jax.hessian(lambda x: rod_rate(*x)))(points), 1e-6
        )
    assert curvatures._cache_size() == 1


@slow
def test_exits_and_the_operator_have_derivatives():
    def exits(wind, noise):
        found = jp.first_exit(ROD.with_params(wind=wind), noise, grid=rod_grid())
        return found.chance(0.3)[1] + found.mean_time(0.3), found.converged

    def exact(wind, noise):
        chance = jnp.expm1(-0.6 * wind / noise) / jnp.expm1(-2 * wind / noise)
        return chance + (chance - 0.3) / wind

    slopes, converged = jax.jit(jax.grad(exits, (0, 1), has_aux=True))(0.6, 0.8)
    assert converged
    np.testing.assert_allclose(slopes, jax.grad(exact, (0, 1))(0.6, 0.8), 1e-7)

    def later(k):
        L = jp.transfer_operator(SPRING.with_params(k=k), 1.0, time_step=0.3, grid=grid)
        masses = L.volumes * jnp.exp(-4 * (L.points[:, 0] - 1) ** 2)
        return L.points[:, 0] @ L.step(masses / masses.sum()), L.step_back(1 + 0 * masses) + L.leaks.sum(1)

    grid = spring_grid()
    slope, total = jax.jit(jax.grad(later, has_aux=True))(2.0)
    assert slope == pytest.approx(-0.3 * np.exp(-0.6), rel=1e-6)
    np.testing.assert_allclose(total, 1, 1e-11)


@slow
def test_evolution_has_derivatives_early_and_late():
    def ours(k, noise, start):
        moving = jp.evolve(SPRING.with_params(k=k), noise, start, times, grid=grid)
        return moving.average(square) @ weights, moving.converged

    def exact(k, noise, start):
        return (start**2 * jnp.exp(-2 * k * times) - noise * jnp.expm1(-2 * k * times) / (2 * k)) @ weights

    times, weights, grid = np.array([0.1, 1.0, 1e9]), np.array([1.0, 2.0, 3.0]), spring_grid()
    points = jnp.array([2.0, 1.7]), jnp.array([1.0, 1.2]), jnp.array([1.5, -0.4])
    slopes, converged = jax.jit(jax.vmap(jax.grad(ours, (0, 1, 2), has_aux=True)))(*points)
    assert converged.all()
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(exact, (0, 1, 2)))(*points), 1e-5)


@slow
def test_a_planar_grid_gives_the_density_and_a_likelihood():
    def likelihood(k):
        def observe(y, x, p):
            return jax.scipy.stats.norm.logpdf(y, x[0], 0.7)

        return jp.log_likelihood(SPIRAL.with_params(k=k), 1.0, rows, observe, law, interval=0.5, grid=grid)

    def exact(k):
        lags = 0.5 * abs(np.subtract.outer(*[np.arange(3)] * 2))
        memory = np.exp(-k * np.add.outer(*[np.arange(3)] * 2) / 2)
        covariance = np.cos(lags) * (memory / 2 + (np.exp(-k * lags) - memory) / (2 * k))
        return multivariate_normal(np.zeros(3), covariance + 0.49 * np.eye(3)).logpdf(rows)

    grid, rows, law = jp.make_grid(SPIRAL, 1.0), np.array([0.3, -0.5, 1.0]), lambda x: jnp.exp(-x @ x)
    result = jp.solve_on_grid(SPIRAL.with_params(k=1.2), 1.0, grid=grid)
    assert result.converged and result.average(square) == pytest.approx(1 / 2.4, rel=1e-5)
    value, slope = jax.jvp(likelihood, (1.2,), (1.0,))
    assert [value, slope] == pytest.approx([exact(1.2), (exact(1.2001) - exact(1.1999)) / 2e-4], abs=1e-5)


@slow
def test_a_long_sweep_on_a_line_is_one_program(tmp_path):
    noises = np.geomspace(0.02, 0.5, 70)
    result, again = (jp.sweep(WELLS, noises, checkpoint=tmp_path) for _ in range(2))
    assert result.converged.all()
    expected = [mean_in_wells(1.0, noise) for noise in noises]
    for each in (result, again):
        np.testing.assert_allclose(each.average(lambda x: x[0]), expected, 1e-6)


@slow
def test_a_forced_flow_of_version_5_refits_and_has_a_grid():
    flow = jp.Flow(lambda x, p, t: -x + jnp.cos(p * t), 2.0, (-4, 4), period=lambda p: 2 * jnp.pi / p)
    grid = jp.make_grid(flow, 0.6)
    assert grid.dim == 1
    for result in (
        jp.refit(jp.load(DATA / "solution_v5.npz"), flow, 0.6),
        jp.solve_on_grid(flow, 0.6, grid=grid),
    ):
        assert result.converged and result.average(square) == pytest.approx(0.4)


def test_refit_works_where_64_bits_are_only_a_context():
    solution = jp.solve(SPRING, 0.5)
    jax.config.update("jax_enable_x64", False)
    try:
        with threads._enable_x64(True):
            assert jp.refit(solution, SPRING, 0.6).average(square) == pytest.approx(0.15)
    finally:
        jax.config.update("jax_enable_x64", True)
