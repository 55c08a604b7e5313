"""Faces that reflect, and Stratonovich's reading of the noise, wherever walkers move."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jaxpart as jp
from jaxpart.systems.noise import as_noise
from jaxpart.systems.seals import with_seals
from jaxpart.systems.system import region_of

R, A = "reflecting", "absorbing"
WALK = jp.Map(lambda x, p: x - p, 0.05, (0, 1), walls=[(R, A)])
BOX = [0, 0], [1, 2]


def same(x, p):
    return x


def exact_walk(variance, shift=0.05):
    """γ and ⟨x⟩ by the method of images."""
    x, weights = np.polynomial.legendre.leggauss(100)
    x = (x + 1) / 2
    kernel = (
        sum(norm.pdf(side * x[:, None], x - shift, variance**0.5) for side in (1, -1)) * weights[:, None] / 2
    )
    values, vectors = np.linalg.eig(kernel)
    masses = vectors[:, np.argmax(values.real)].real
    return -np.log(values.real.max()), masses @ x / masses.sum()


def test_the_forms_of_walls():
    assert jp.Map(same, None, BOX).walls == A and jp.Flow(same, None, BOX, walls=R).walls == [(R, R)] * 2
    assert jp.Map(same, None, BOX, walls=[R, (A, R)]).walls == [(R, R), (A, R)]
    assert jp.Flow(same, {"a": 1}, (0, 1), walls=(R, A)).with_params(a=2).walls == [(R, A)]
    assert jp.Map(same, None, BOX, [True, False], walls=R).walls == [(A, A), (R, R)]


@given(st.floats(-20, 20), st.floats(-20, 20))
def test_a_point_is_mirrored_as_often_as_it_takes(x, y):
    region = region_of(jp.Map(same, None, BOX, walls=[R, (A, R)]))
    expected = [np.arccos(np.cos(np.pi * x)) / np.pi, 2 - abs(y - 2)]
    np.testing.assert_allclose(region.mirrored(np.array([x, y])), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.Map(same, None, (0, 1), True, walls=R), "walls reflect on axis 0, which is periodic"),
        (lambda: jp.Flow(same, None, BOX, periodic=[False, True], walls=[A, (R, A)]), "axis 1.*circle"),
        (lambda: jp.Map(same, None, BOX, walls="reflect"), "walls must be"),
        (lambda: jp.Map(same, None, BOX, walls=[(R, A)]), "walls must be.*2 axes"),
        (lambda: jp.Map(same, None, BOX, walls=True), "walls must be"),
        (lambda: jp.Flow(same, None, BOX, stratonovich="yes"), "stratonovich must be"),
        (lambda: jp.find_orbits(WALK, 2), "walls, which find_orbits"),
        (lambda: jp.rare_escape(WALK, 0.01), "walls, which rare_escape"),
        (lambda: jp.optimal_partition(WALK, 0.01), "walls, which optimal_partition"),
        (lambda: jp.cycle_expansion(WALK, 4), "walls, which cycle_expansion"),
        (lambda: jp.solve(WALK, 0.01, operator="pieces"), 'walls, which operator="pieces"'),
        (lambda: jp.solve(WALK, 0.01, "paper"), 'walls, which method="paper"'),
        (
            lambda: jp.return_map(jp.Flow(same, None, BOX, walls=R), jp.Section([1, 0], 0.5), 0.1),
            "walls, which return_map",
        ),
        (
            lambda: jp.find_orbits(jp.Flow(same, None, BOX, holes=[([0, 0], [0.1, 0.1])]), 1),
            "holes, which find_orbits",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("drift", "noise", "sealed"),
    [
        (lambda x, p: 0.1 - x, lambda x: x, True),
        (lambda x, p: x - x**3, lambda x: x**2, True),
        (lambda x, p: x - x**2, lambda x: x, False),
        (lambda x, p: -0.1 - x, lambda x: x**2, False),
        (lambda x, p: 0.1 - x, lambda x: 1e-4 + x, False),
    ],
)
def test_fellers_classes_of_a_face(drift, noise, sealed):
    flow = jp.Flow(drift, None, (0, 2))
    assert with_seals(flow, as_noise(noise, flow)).walls == ([(R, A)] if sealed else A)


def test_simulation_of_a_map_with_a_wall():
    run, (rate, mean) = jp.simulate(WALK, 0.04, 2 * 10**6), exact_walk(0.04)
    assert abs(run.escape_rate - rate) < 4 * run.escape_rate_error < rate / 10
    assert run.average(lambda x: x[0]) == pytest.approx(mean, rel=0.01)


def test_a_wall_turns_a_tripling_into_a_tent():
    exponents = jp.lyapunov_exponents(jp.Map(lambda x, p: 3 * x, None, (0, 1), walls=R), 1e-4, 10**5)
    assert exponents.exponents == pytest.approx([np.log(3)], abs=1e-9)


@pytest.mark.slow
def test_particles_of_a_map_with_a_wall():
    solution, (rate, mean) = jp.solve(WALK, 0.04, tol=0.03, operator="particles"), exact_walk(0.04)
    assert solution.converged and abs(solution.escape_rate - rate) < 4 * solution.escape_rate_error
    assert abs(solution.average(lambda x: x[0]) - mean) < 4 * solution.average_error(lambda x: x[0])
    slope = jp.response(WALK, 0.04, operator="particles")
    exact = (exact_walk(0.04, 0.0501)[0] - exact_walk(0.04, 0.0499)[0]) / 2e-4
    assert abs(slope.params_gradient - exact) < 4 * slope.params_gradient_error < abs(exact) / 5


@pytest.mark.slow
def test_a_flow_with_correlated_noise_fills_its_walls_evenly():
    flow = jp.Flow(lambda x, p: 0 * x, None, BOX, walls=R)
    run = jp.simulate(flow, np.array([[1, 0.9], [0.9, 1]]), 10**7)
    assert run.escape_rate == run.escape_rate_error == 0
    assert abs(run.average(lambda x: (x[0] - 0.5) * (x[1] - 1))) < 0.004


@pytest.mark.slow
@pytest.mark.parametrize("stratonovich", [False, True])
def test_walkers_read_the_noise_as_they_are_told(stratonovich):
    """For dx = (x − x³) dt + σx dW, ⟨x²⟩ is 1 − σ²/2 by Itô and 1 by Stratonovich. The exponent is −2⟨x²⟩."""
    flow, square = (
        jp.Flow(lambda x, p: x - x**3, None, (0, 4), stratonovich=stratonovich),
        1 - 0.2 * (not stratonovich),
    )
    run = jp.simulate(flow, noise := lambda x: 0.4 * x**2, 10**7)
    assert run.average(lambda x: x[0] ** 2) == pytest.approx(square, abs=0.02)
    assert jp.lyapunov_exponents(flow, noise, 2 * 10**6).exponents == pytest.approx([-2 * square], abs=0.06)


def test_the_drift_that_correlated_noise_induces():
    """Noise along one field b adds half the derivative of b along itself."""

    def field(x):
        return jnp.array([1 + x[1] ** 2, x[0] * x[1]])

    noise = as_noise(lambda x: jnp.outer(field(x), field(x)), jp.Flow(same, None, BOX))
    np.testing.assert_allclose(noise.induced_drift(jnp.array([0.5, 2.0])), [2.0, 5.25], 1e-9)
