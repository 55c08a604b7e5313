"""Maps that integrate an ODE, and so have only reverse derivatives."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from nystrom import reference

import jaxpart as jp


def by_odeint(x, rate):
    return odeint(lambda y, t, rate: -rate * y, x, jnp.array([0.0, 1.0]), rate)[-1]


def by_diffrax(x, rate):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, x, rate).ys[-1]


def decay(f, rate=1.0):
    return jp.Map(f, rate, (-0.4, 0.4))


def test_jacobian_and_grid():
    assert decay(by_odeint).jacobian([0.2])[0, 0] == pytest.approx(np.exp(-1), rel=1e-6)
    assert jp.solve_on_grid(decay(by_odeint), 0.01).escape_rate == pytest.approx(1.980518e-4, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("f", [by_odeint, by_diffrax])
def test_solve_and_its_gradient(f):
    solution = jp.solve(decay(f), 0.01)
    assert solution.escape_rate == pytest.approx(1.980518e-4, rel=1e-5)
    up, down = (
        reference(decay(lambda x, p: x * jnp.exp(-p), rate), 0.01).escape_rate for rate in (1.001, 0.999)
    )
    slope = jax.grad(lambda rate: jp.refit(solution, decay(f, rate), 0.01).escape_rate)(1.0)
    assert slope == pytest.approx((up - down) / 0.002, rel=1e-4)


@pytest.mark.slow
def test_pieces_and_simulation():
    system, exact = decay(by_odeint), reference(decay(lambda x, p: x / np.e), 0.04).escape_rate
    assert jp.solve(system, 0.04, tol=0.01, operator="pieces").escape_rate == pytest.approx(exact, rel=0.01)
    run = jp.simulate(system, 0.04, 10**6)
    assert abs(run.escape_rate - exact) < 4 * run.escape_rate_error


@pytest.mark.slow
def test_forced_duffing_oscillator():
    def velocity(y, t):
        return jnp.array([y[1], -0.25 * y[1] + y[0] - y[0] ** 3 + 0.4 * jnp.cos(t)])

    def one_period(x, p):
        return odeint(velocity, x, jnp.array([0, 2 * np.pi]), rtol=1e-6, atol=1e-6)[-1]

    system = jp.Map(one_period, None, ([-1.6, -0.8], [1.6, 1.2]))
    solution, run = jp.solve(system, 0.01), jp.simulate(system, 0.01, 3 * 10**5, burn_in=100)
    assert abs(solution.escape_rate - run.escape_rate) < 4 * run.escape_rate_error
    np.testing.assert_allclose(solution.average(jnp.square), run.average(jnp.square), rtol=0.01)
