"""Flows whose drift jumps. Between its switches the relay oscillator is linear, so it has closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpart as jp

pytestmark = pytest.mark.slow


def relay(x, p):
    return jnp.array([x[1], -p["friction"] * x[1] - x[0] + p["push"] * jnp.sign(x[1])])


RELAY = jp.Flow(relay, {"friction": 0.5, "push": 1.0}, ([-6, -6], [6, 6]))


def period(friction):
    return 2 * np.pi / jnp.sqrt(1 - friction**2 / 4)


def multiplier(friction):
    return jnp.exp(-friction / 2 * period(friction))


def test_exponents_of_a_relay():
    result = jp.lyapunov_exponents(RELAY, 0, 2**21)
    assert result.converged and result.exponents == pytest.approx([0, -0.25], abs=2e-4)
    with pytest.warns(jp.ConvergenceWarning, match="noise carries walkers.*tanh"):
        assert not jp.lyapunov_exponents(RELAY, [[0, 0], [0, 0.01]], 2**21).converged


def test_orbit_of_a_relay_whose_section_is_its_switch():
    [orbit] = jp.find_orbits(RELAY, 1, section=jp.Section([0, 1]))
    assert [orbit.time, orbit.multipliers[0]] == pytest.approx(
        [float(period(0.5)), float(multiplier(0.5))], rel=1e-8
    )


def test_return_map_of_a_relay_and_its_derivatives():
    system, noise = jp.return_map(RELAY, jp.Section([0, 1]), [1e-4, 0], domain=(-4, -1.5), check=False)

    def exact(x, friction):
        shrink = jnp.sqrt(multiplier(friction))
        return -1 - (2 + (1 - x) * shrink) * shrink

    ours = jax.jacfwd(lambda p: system.with_params(friction=p[1])(p[:1])[0])(jnp.array([-2.0, 0.5]))
    np.testing.assert_allclose(ours, jax.grad(exact, (0, 1))(-2.0, 0.5), rtol=1e-5)
    # A kick in x is carried by the linear flow to the end of its half turn, and shrinks once more if that is the first.
    frequency, half = np.sqrt(15) / 4, float(period(0.5)) / 2
    t = (np.arange(10**4) + 0.5) / 10**4 * half
    carried = np.exp(-t / 4) * (np.cos(frequency * t) + np.sin(frequency * t) / (4 * frequency))
    variance = 1e-4 * half * (carried**2).mean() * (1 + float(multiplier(0.5)))
    assert noise(jnp.array([-2.0]))[0, 0] == pytest.approx(variance, rel=1e-4)


def test_dry_friction_that_sticks_is_refused():
    sticking = RELAY.with_params(push=-0.3)
    with pytest.raises(ValueError, match="system slides.*tanh"):
        jp.lyapunov_exponents(sticking, 0, 2**21)
    with pytest.raises(ValueError, match="flow slides.*tanh"):
        jp.find_orbits(sticking, 1, section=jp.Section([0, 1]))


def test_a_switch_in_time_adds_no_term():
    def v(x, p, t):
        return -jnp.where(jnp.sin(2 * np.pi * t) > 0, 0.3, 1.1) * x + 0.1

    assert jp.lyapunov_exponents(jp.Flow(v, None, (-2, 2), period=1.0), 0, 2**18).exponents == pytest.approx(
        [-0.7]
    )
