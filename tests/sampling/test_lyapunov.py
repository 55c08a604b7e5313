import jax.numpy as jnp
import numpy as np
import pytest
from gallery_cases import logistic, two_wells

import jaxpart as jp

slow = pytest.mark.slow
PEAKED = jp.Map(lambda x, p: 1 - 2 * jnp.abs(x) ** 3.5, None, (-1, 1), periodic=True)


def assert_within(result, exact, most):
    assert (np.abs(result.exponents - exact) < 3 * result.errors).all() and (result.errors < most).all()


@pytest.mark.oldest
def test_henon():
    assert_within(jp.lyapunov_exponents(jp.henon(), 0), [0.41922, -1.62319], 1e-3 / 3)


@slow
def test_lorenz():
    assert_within(jp.lyapunov_exponents(jp.lorenz(), 0), [0.9056, 0, -14.5723], 1e-2)


@slow
def test_noise_induces_order_and_equals_the_average_of_solve():
    result = jp.lyapunov_exponents(PEAKED, [0, 0.01, 0.3])
    exact = jp.solve(PEAKED, 0.01).average(lambda x: jnp.log(7 * jnp.abs(x[0]) ** 2.5))
    assert (
        exact == pytest.approx(0.1962, abs=2e-4)
        and abs(result.exponents[1, 0] - exact) < 3 * result.errors[1, 0]
    )
    assert np.sign(result.exponents[:, 0]).tolist() == [1, 1, -1]


@slow
def test_with_escape_the_average_is_over_the_density():
    system = jp.Map(logistic, 4.5, (0, 1))
    exact = jp.solve(system, 1e-3).average(lambda x: jnp.log(4.5 * jnp.abs(1 - 2 * x[0])))
    assert_within(jp.lyapunov_exponents(system, 1e-3, 2**22), exact, 2e-3)


@slow
def test_linear_map_in_six_dimensions_and_multiplicative_noise():
    matrix = np.random.default_rng(0).normal(size=(6, 6)) / 4
    result = jp.lyapunov_exponents(jp.Map(lambda x, p: matrix @ x, None, ([-9] * 6, [9] * 6)), 0.01, 10**5)
    np.testing.assert_allclose(
        result.exponents, np.sort(np.log(np.abs(np.linalg.eigvals(matrix))))[::-1], atol=2e-3
    )
    # Itô's dx = (1 − x) dt + 0.5 x dW contracts at 1 + 0.5²/2.
    flow = jp.Flow(lambda x, p: 1 - x, None, (1e-3, 100))
    assert_within(jp.lyapunov_exponents(flow, lambda x: 0.25 * x[0] ** 2, 2**22), -1.125, 0.01)


def test_doubling_does_not_end_on_zero_and_separate_attractors_warn():
    folded = jp.Map(lambda x, p: 2 * x + 0 * p, 0.0, (0, 1), periodic=True)
    assert jp.lyapunov_exponents(folded, 0, 10**5).exponents == pytest.approx(np.log(2))
    with pytest.warns(jp.ConvergenceWarning, match="separate attractors"):
        assert not jp.lyapunov_exponents(jp.Map(two_wells, 0.1, (-3, 3)), 1e-4, 10**5).converged


def test_a_start_picks_the_attractor():
    system, point = jp.Map(two_wells, 0.1, (-3, 3)), -1.0
    for _ in range(200):
        point = np.tanh(3 * point) + 0.1
    result = jp.lyapunov_exponents(system, 1e-4, 10**5, start=[-1.0])
    assert result.converged and result.exponents[0] == pytest.approx(
        np.log(3 / np.cosh(3 * point) ** 2), abs=3e-3
    )
    for start in ([4.0], [np.nan], np.zeros((0, 1)), np.zeros((2, 3))):
        with pytest.raises(ValueError, match="start"):
            jp.lyapunov_exponents(system, start=start)


@slow
def test_the_first_few_of_many():
    rates = np.append([0.9, -0.7], np.linspace(0.1, 0.5, 198))
    system = jp.Map(lambda x, p: rates * x + 0.05 * jnp.append(x[1:], 0), None, ([-9] * 200, [9] * 200))
    result = jp.lyapunov_exponents(system, 1e-4, 2**14, count=2)
    np.testing.assert_allclose(result.exponents, np.log([0.9, 0.7]), atol=1e-6)
    assert_within(jp.lyapunov_exponents(jp.henon(), 0, 10**6, count=1), [0.41922], 2e-3)
    with pytest.raises(ValueError, match="count"):
        jp.lyapunov_exponents(jp.henon(), count=3)


@slow
def test_a_long_chaotic_transient_is_waited_out():
    flow, c = jp.lorenz().with_params(rho=22), np.sqrt(56)
    exact = np.sort(np.linalg.eigvals([[-10, 10, 0], [1, -1, -c], [c, c, -8 / 3]]).real)[::-1]
    np.testing.assert_allclose(jp.lyapunov_exponents(flow).exponents, exact, rtol=0.01)
    with pytest.warns(jp.ConvergenceWarning, match="transient"):
        assert not jp.lyapunov_exponents(flow, 0, 2**23).converged


@slow
def test_a_slow_cycle_of_a_stiff_oscillator():
    def v(x, rate):
        return jnp.array([x[0] - x[0] ** 3 / 3 - x[1], rate * (x[0] - 0.8 * x[1])])

    # The value is from the trace over one period of 1871.6085, by a stiff solver.
    assert_within(jp.lyapunov_exponents(jp.Flow(v, 1e-3, ([-3, -2], [3, 2]))), [0, -1.5561], 0.005)


@pytest.mark.slow
def test_noise_that_depends_on_x_and_leaves_an_axis_out():
    system = jp.Map(lambda x, p: x * np.array([0.5, 0.25]), None, ([-9] * 2, [9] * 2))
    result = jp.lyapunov_exponents(system, lambda x: np.array([1e-6, 0]) * (1 + x**2), 10**5)
    np.testing.assert_allclose(result.exponents, np.log([0.5, 0.25]), atol=1e-3)


def linear(x, rates):
    return rates * x


@slow
@pytest.mark.parametrize(
    ("flow", "noise", "exact"),
    [
        # Itô's dx = ax dt + sx dW has the exponent a − s²/2, and Stratonovich's has a.
        (jp.Flow(linear, -1.0, (-10, 10)), lambda x: 4 * x**2, -3),
        (jp.Flow(linear, -0.3, (0, 5)), lambda x: 25 * x**2, -12.8),
        (jp.Flow(linear, -2.0, (-50, 50), stratonovich=True), lambda x: 4 * x**2, -2),
        # With ⟨x²⟩ = 1 − s²/2 the pitchfork has 1 − 3⟨x²⟩ − s²/2.
        (jp.Flow(lambda x, p: x - x**3, None, (0, 6)), lambda x: 0.8 * x**2, -1.2),
    ],
    ids=["geometric", "strong", "stratonovich", "pitchfork"],
)
def test_multiplicative_noise(flow, noise, exact):
    result = jp.lyapunov_exponents(flow, noise)
    assert result.converged and result.exponents[0] == pytest.approx(exact, rel=0.02)
    assert_within(result, exact, 0.02 * abs(exact))


@slow
def test_multiplicative_noise_from_the_point_where_it_vanishes():
    result = jp.lyapunov_exponents(jp.Flow(linear, -1.0, (-10, 10)), lambda x: 4 * x**2, 2**23, start=[0.0])
    assert_within(result, -3, 0.06)


@slow
def test_square_root_noise():
    """The exponent is −1 − s²⟨1/x⟩/8 over a gamma law. That is −∞ if the noise reaches zero."""
    flow = jp.Flow(lambda x, p: 1 - x, None, (0, 30))
    assert_within(jp.lyapunov_exponents(flow, lambda x: 2 * x / 3, 2**24), -1.125, 3e-3)
    with pytest.warns(jp.ConvergenceWarning, match="depend on the time step"):
        assert not jp.lyapunov_exponents(flow, lambda x: 2.5 * x, 2**24).converged
