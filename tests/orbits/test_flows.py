"""Lorenz's times are Viswanath's (Nonlinearity 16, 2003), and Rössler's are from the CAPD library's examples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from references import RING, RING_SECTION
from scipy import integrate

import jaxpart as jp

pytestmark = pytest.mark.slow


def assert_listed(orbits, table):
    for time, multiplier in table:
        nearest = min(orbits, key=lambda orbit: abs(orbit.time - time))
        assert nearest.time == pytest.approx(time, abs=1e-9)
        assert nearest.multipliers[0] == pytest.approx(multiplier, rel=1e-7)


def test_lorenz_to_eight_loops():
    orbits = jp.find_orbits(jp.lorenz(), 8, section=jp.Section([0, 0, 1], 27))
    assert [report.found for report in orbits.completeness.values()] == [0, 1, 2, 3, 6, 9, 18, 30]
    assert_listed(
        orbits,
        [
            (1.5586522107162, 4.71294727),
            (2.3059072639399, 9.16549182),
            (3.0235837034339, 16.1136589),
            (3.0842767758221, 19.8371226),
        ],
    )
    assert np.abs(orbits[0].points - np.array([-13.763610682134, -19.578751942452, 27])).max(1).min() < 1e-9
    for orbit in orbits:
        assert orbit.multipliers.prod() / np.exp(-41 / 3 * orbit.time) == pytest.approx(1, rel=1e-8)
    assert (
        jp.plot.orbits(orbits).name == "3d"
        and jp.plot.orbits(orbits, coordinates=[0, 2]).get_ylabel() == "$z$"
    )
    pyplot.close("all")


def test_rossler_with_its_contraction_by_liouville():
    orbits = jp.find_orbits(jp.rossler(), 6, section=jp.Section([1, 0, 0]))
    assert_listed(
        orbits, [(5.881088455554, -2.40395353), (11.75862607166, -3.51200698), (17.51579107034, -2.34192350)]
    )
    # The counts are those of a unimodal map just past its 3-cycle.
    assert [report.found for report in orbits.completeness.values()] == [1, 1, 2, 1, 2, 3]

    def field(t, s):
        x, y, z, _ = s
        return -y - z, x + 0.2 * y, 0.2 + z * (x - 5.7), 0.2 + x - 5.7

    for orbit in orbits:
        run = integrate.solve_ivp(
            field, (0, orbit.time), [*orbit.points[0], 0], "DOP853", rtol=1e-12, atol=1e-14
        )
        assert np.log(orbit.multipliers.prod().real) == pytest.approx(run.y[3, -1], abs=1e-7)


def test_tracked_cycle_has_the_derivatives_of_the_closed_form():
    [cycle] = jp.find_orbits(RING, 2, section=RING_SECTION)

    def measures(mu, omega):
        moved = jp.track_orbit(cycle, RING.with_params(mu=mu, omega=omega))
        return jnp.stack([moved.time, moved.points[0, 0], jnp.log(moved.multipliers[0].real)])

    def exact(mu, omega):
        return jnp.stack([2 * np.pi / omega, mu**0.5, -4 * np.pi * mu / omega])

    np.testing.assert_allclose(
        *(jax.jacrev(f, (0, 1))(0.12, 1.1) for f in (measures, exact)), rtol=1e-7, atol=1e-9
    )


def test_forced_oscillator():
    flow = jp.Flow(lambda x, p, t: -0.3 * x + jnp.cos(p * t), 2.0, (-3, 3), period=lambda p: 2 * np.pi / p)
    [orbit] = jp.find_orbits(flow, 2)
    np.testing.assert_allclose(
        [orbit.time, orbit.points[0, 0], orbit.multipliers[0]],
        [np.pi, 0.3 / 4.09, np.exp(-0.3 * np.pi)],
        1e-9,
    )
