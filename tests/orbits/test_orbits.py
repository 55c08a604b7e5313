import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from gallery_cases import logistic
from references import HENON_COUNTS, HENON_CYCLES, LOZI_COUNTS

import jaxpart as jp
from jaxpart._numerics.threads import _enable_x64
from jaxpart.orbits.newton import BATCH, close


def counts(orbits):
    return [report.found for report in orbits.completeness.values()]


@pytest.fixture(scope="module")
def henon():
    return jp.find_orbits(jp.henon(), 20)


def test_no_henon_or_lozi_orbit_is_missing(henon):
    assert counts(henon) == HENON_COUNTS == np.bincount([orbit.period for orbit in henon])[1:].tolist()
    assert counts(jp.find_orbits(jp.lozi(), 14)) == LOZI_COUNTS
    assert henon.complete and "535 found, complete" in repr(henon)


def test_published_henon_cycles(henon):
    matched = set()
    for cycle in HENON_CYCLES:
        period, point = len(cycle["itinerary"]), [cycle["x"], cycle["y"]]
        [orbit] = [o for o in henon if o.period == period and np.abs(o.points - point).max(1).min() < 1e-6]
        assert np.log(abs(orbit.multipliers[0])) / period == pytest.approx(cycle["exponent"], abs=2e-7)
        matched.add(id(orbit))
    assert len(matched) == len(HENON_CYCLES)


def test_points_close_and_small_multipliers_are_accurate(henon):
    for orbit in henon[::37]:
        np.testing.assert_allclose(
            jax.vmap(jp.henon())(orbit.points), np.roll(orbit.points, -1, 0), atol=1e-12
        )
    # The Jacobian's determinant is −b everywhere.
    np.testing.assert_allclose([o.multipliers.prod() / (-0.3) ** o.period for o in henon], 1, rtol=1e-10)


def test_full_shift_of_a_repeller():
    assert counts(jp.find_orbits(jp.quartic(), 10)) == [2, 1, 2, 3, 6, 9, 18, 30, 56, 99]


def test_orbits_too_steep_for_a_product_of_jacobians():
    """The multipliers reach 1e21, and every itinerary occurs."""
    orbits = jp.find_orbits(jp.Map(lambda x, p: 200 * (1 - x**2), domain=(-1.5, 1.5)), 8)
    assert counts(orbits) == [2, 1, 2, 3, 6, 9, 18, 30] and abs(orbits[-1].multipliers[0]) > 1e20


@pytest.mark.oldest
def test_x64_set_in_a_with_block_reaches_the_threads():
    jax.config.update("jax_enable_x64", False)
    try:
        with _enable_x64(True):
            assert counts(jp.find_orbits(jp.henon(), 8)) == HENON_COUNTS[:8]
    finally:
        jax.config.update("jax_enable_x64", True)


def test_complex_multipliers_against_high_precision():
    def f(x, p):
        return jnp.array([1 - 1.4 * x[0] ** 2 + 0.3 * x[1] + 0.02 * x[2], x[0], x[3] / 9, x[0] - x[2] / 2])

    system = jp.Map(f, domain=([-3] * 4, [3] * 4))
    orbit = jp.find_orbits(system, 9)[-1]
    with mpmath.workdps(60):
        product = mpmath.eye(4)
        for point in orbit.points:
            product = mpmath.matrix(np.asarray(system.jacobian(point)).tolist()) * product
        exact = np.array(mpmath.eig(product, right=False), dtype=complex)
    assert np.abs(exact.imag).max() > 1e-12
    assert all(np.abs(orbit.multipliers / value - 1).min() < 1e-9 for value in exact)


def test_orbits_do_not_depend_on_units():
    def f(x, p):
        return (jp.henon()((x - p["origin"]) / p["unit"])) * p["unit"] + p["origin"]

    origin, unit = np.array([1e6, 0]), np.array([1e3, 1e-6])
    system = jp.Map(f, {"origin": origin, "unit": unit}, (origin - 2.5 * unit, origin + 2.5 * unit))
    assert counts(jp.find_orbits(system, 12)) == HENON_COUNTS[:12]


def test_marginal_orbit_is_flagged_and_appears_once():
    orbits = jp.find_orbits(jp.Map(logistic, 3.0, (-0.5, 1.5)), 4)
    assert sorted((round(o.points[0, 0], 6), bool(o.marginal)) for o in orbits) == [
        (0, False),
        (0.666667, True),
    ]


def test_a_continuum_of_orbits_warns():
    with pytest.warns(jp.ConvergenceWarning, match="continuum"):
        assert not jp.find_orbits(jp.Map(lambda x, p: -x, domain=(-1, 1)), 2).complete


def test_refusals():
    with pytest.raises(ValueError, match="max_period=200.*max_points"):
        jp.find_orbits(jp.henon(), 200)
    with pytest.raises(ValueError, match="domain holds no periodic orbit"):
        jp.find_orbits(jp.henon(domain=([2, 2], [3, 3])), 3)
    with pytest.raises(ValueError, match="max_period"):
        jp.find_orbits(jp.henon(), 2.5)


@pytest.mark.slow
def test_tracked_orbit_has_the_derivatives_of_the_closed_form(henon):
    fixed = next(orbit for orbit in henon if orbit.period == 1 and orbit.points[0, 0] > 0)

    def exact(a):
        x = (-0.7 + jnp.sqrt(0.49 + 4 * a)) / (2 * a)
        return jnp.array([x, -a * x - jnp.sqrt((a * x) ** 2 + 0.3), -a * x + jnp.sqrt((a * x) ** 2 + 0.3)])

    def tracked(a):
        orbit = jp.track_orbit(fixed, jp.henon(a=a))
        return jnp.append(orbit.points[0, 0], orbit.multipliers.real)

    np.testing.assert_allclose(tracked(1.3), exact(1.3), rtol=1e-12)
    np.testing.assert_allclose(jax.jacrev(tracked)(1.3), jax.jacfwd(exact)(1.3), rtol=1e-9)
    assert np.isnan(tracked(-1.0)).all()
    with pytest.raises(NotImplementedError, match="first derivatives"):
        jax.jacfwd(jax.jacfwd(tracked))(1.3)


def test_newton_gives_the_same_cycles_in_one_batch_and_in_many():
    system, guesses = jp.henon(), np.random.default_rng(0).uniform(-0.5, 0.5, (3 * BATCH + 5, 6, 2))
    together = close(system, guesses, False, True)
    for start in (0, 3 * BATCH):
        alone = close(system, guesses[start : start + BATCH], False, False)
        among = np.flatnonzero((start <= together.source) & (together.source < start + BATCH))
        among = among[np.argsort(together.source[among])]
        order = np.argsort(alone.source)
        assert together.source[among].tolist() == (start + alone.source[order]).tolist()
        np.testing.assert_allclose(together.cycles[among], alone.cycles[order], atol=1e-12)
    points = 2.5 * together.cycles
    assert len(points) > 100
    np.testing.assert_allclose(jax.vmap(jax.vmap(system))(points), np.roll(points, -1, 1), atol=1e-11)
