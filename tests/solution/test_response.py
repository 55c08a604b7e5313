"""Derivatives with error bars, against closed forms and differences of the plain Nyström code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gallery_cases import driven_lozi
from nystrom import reference

import jaxpart as jp

slow = pytest.mark.slow


def assert_covers(values, errors, exact, most):
    values, errors = np.array(values), np.array(errors)
    assert (np.abs(values - exact) <= 3 * errors).all() and (errors <= most * np.abs(exact).max()).all()


def differences(function, point, step=1e-4):
    return np.array(
        [(function(point + h) - function(point - h)) / (2 * h.sum()) for h in step * np.diag(point)]
    )


@pytest.mark.newest
@slow
def test_moments_of_a_linear_map_in_closed_form():
    system = jp.Map(
        lambda x, p: p["a"] * x + p["b"][0], {"a": 0.5, "b": np.array([0.1]), "n": np.arange(2)}, (-2, 2)
    )
    slope = jp.response(system, 0.01, lambda x: jnp.array([x[0], x[0] ** 2]))

    def moments(a, b, noise):
        return jnp.array([b / (1 - a), (b / (1 - a)) ** 2 + noise / (1 - a**2)])

    assert (
        slope.converged and slope.params_gradient["b"].shape == (2, 1) and slope.params_gradient["n"] is None
    )
    assert_covers(slope.value, slope.error, moments(0.5, 0.1, 0.01), 1e-6)
    values, errors = (
        [params["a"], params["b"][:, 0], noise]
        for params, noise in [
            (slope.params_gradient, slope.noise_gradient),
            (slope.params_gradient_error, slope.noise_gradient_error),
        ]
    )
    assert_covers(values, errors, np.array(jax.jacfwd(moments, (0, 1, 2))(0.5, 0.1, 0.01)), 1e-5)
    assert "∂/∂ a" in repr(slope)


@slow
def test_an_oscillating_average_of_lozi_to_five_digits():
    def wave(x):
        return jnp.cos(3 * x[0])

    exact = differences(
        lambda p: reference(jp.lozi(*p[:2]), p[2], (0.0,)).average(wave), np.array([1.85, 0.3, 0.03])
    )
    slope = jp.response(jp.lozi(), 0.03, wave)
    values = [*slope.params_gradient.values(), slope.noise_gradient]
    assert slope.converged and values == pytest.approx(exact, rel=1e-5)
    assert_covers(values, [*slope.params_gradient_error.values(), slope.noise_gradient_error], exact, 1e-3)


@slow
def test_a_correlation_that_is_zero_still_has_a_derivative():
    def rate(c):
        return jp.solve_on_grid(jp.lozi(), [[0.1, c], [c, 0.1]], 1e-7).escape_rate

    exact, noise = (rate(1e-3) - rate(-1e-3)) / 4e-3, 0.1 * np.eye(2)
    assert jp.response(jp.lozi(), noise).noise_gradient[0, 1] == pytest.approx(exact, rel=1e-3)
    assert jp.sweep(jp.lozi(), [noise], gradient=True).noise_gradient[0, 0, 1] == pytest.approx(
        exact, rel=1e-3
    )


def in_a_long_loop(x, edge):
    return 1.5 * x - jax.lax.fori_loop(0, 20, lambda _, total: total + jnp.sign(x - edge) / 20, 0 * x)


@pytest.mark.newest
@slow
@pytest.mark.parametrize(
    "f", [lambda x, edge: 1.5 * x - (x - edge) / jnp.sqrt((x - edge) ** 2), in_a_long_loop]
)
def test_a_moving_jump_that_the_program_does_not_show(f, tmp_path):
    def system(edge):
        return jp.Map(f, edge, (-1.2, 1.2))

    exact = differences(lambda p: reference(system(p[0]), 0.01, p).escape_rate, np.array([0.1]))[0]
    slope = jp.response(system(0.1), 0.01)
    assert slope.converged and slope.params_gradient == pytest.approx(exact, rel=1e-5)
    jp.solve(system(0.1), 0.01).save(tmp_path / "jump.npz")
    solution = jp.load(tmp_path / "jump.npz")
    assert jax.grad(lambda p: jp.refit(solution, system(p), 0.01).escape_rate)(0.1) == pytest.approx(
        exact, rel=1e-5
    )


@slow
def test_a_gradient_that_the_map_hides_is_caught():
    hidden = jp.Map(lambda x, a: 1 - jax.lax.stop_gradient(a) * jnp.abs(x), 2.2, (-2, 2))
    exact = differences(
        lambda p: reference(jp.Map(hidden.f, p[0], (-2, 2)), 0.02, (0.0,)).escape_rate, np.array([2.2])
    )
    with pytest.warns(jp.ConvergenceWarning, match="difference of values"):
        slope = jp.response(hidden, 0.02)
    assert not slope.converged and abs(slope.params_gradient - exact[0]) < 3 * slope.params_gradient_error


def test_bad_arguments():
    with pytest.raises(ValueError, match="observable.*Stack"):
        jp.response(jp.lozi(), 0.1, lambda x: (x[0], x[1]))
    with pytest.raises(ValueError, match="tol"):
        jp.response(jp.lozi(), 0.1, tol=2)
    with pytest.raises(ValueError, match="refit"):
        jax.grad(lambda a: jp.response(jp.lozi(a), 0.1).value)(1.85)


@slow
def test_a_driven_map_has_the_derivatives_of_the_plane():
    exact = jp.response(jp.lozi(), 0.05)
    for operator in ("particles", "nodes"):
        slope = jp.response(driven_lozi(1), 0.05, tol=0.02, operator=operator)
        assert slope.converged and abs(slope.value - exact.value) < 3 * slope.error
        for name in "ab":
            error = abs(slope.params_gradient[name] - exact.params_gradient[name])
            assert error < 3 * slope.params_gradient_error[name]
            # Sampling is held to tol, which is a share of the largest derivative.
            assert error < 0.01 * exact.params_gradient[name] or operator == "particles"
