"""Exit times, chances and evolving densities, against closed forms and other methods."""

from functools import cache

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import LINE, SPRING
from scipy.integrate import quad
from scipy.stats import norm

import jaxpart as jp
from jaxpart.operator.courses.exit_sums import exit_sums
from jaxpart.operator.courses.slow_modes import slow_chain
from jaxpart.operator.hopping import Rates, chain_power
from jaxpart.operator.transfer import Matrix

slow = pytest.mark.slow
R = "reflecting"
ROD = jp.Flow(lambda x, p: p + 0 * x, 0.0, (0, 1))
CHART = jp.Map(lambda y, p: jnp.maximum(y, 0) - p, 0.5, (-9, 3))
WELLS = jp.Flow(lambda x, p: x - x**3, None, (-2.5, 2.5), walls=R)


@cache
def chart():
    return jp.first_exit(CHART, 1.0)


def chart_run(shift):
    """Page's integral equation, with the atom at zero."""
    y, weights = np.polynomial.legendre.leggauss(60)
    y, weights = np.append(0, 1.5 * (y + 1)), 1.5 * weights
    kernel = np.column_stack([norm.cdf(shift - y), norm.pdf(y[1:], y[:, None] - shift) * weights])
    return np.linalg.solve(np.eye(61) - kernel, np.ones(61))[0]


def climb(noise, end):
    """The mean time from −1 to `end` in the double well."""

    def weight(x):
        return np.exp(-2 * (x**4 / 4 - x**2 / 2 + 1 / 4) / noise)

    def outer(y):
        return quad(weight, -2.5, y, epsabs=0, epsrel=1e-12, points=[-1])[0] / weight(y)

    return 2 / noise * quad(outer, -1, end, epsabs=0, epsrel=1e-11, points=[0])[0]


@jax.jit
def sums_and_amounts(operator, steps):
    """The exits of a chain whose first two points are wells, and what stays in each from the first."""
    wells, gains = jnp.eye(2, 3), jnp.vstack([jnp.ones(3), operator.leaks.T])
    rates = Rates(slow_chain(operator, wells, wells)[1] * (1 - np.eye(2)), wells @ operator.leaks[:, 0])
    return exit_sums(operator, operator, gains, wells, wells), chain_power(rates, steps, 1e30)[:, 0]


@given(st.floats(1e-30, 1e-12), st.floats(0.1, 10))
def test_two_wells_of_a_small_chain_keep_their_digits(hop, ratio):
    """A well that hops to another, which leaks; and a point that falls into the first."""
    rows = np.array([[1, hop, 0], [0, 1, 0], [1, 0, 0.0]])
    operator = Matrix(
        np.array([[0.1], [0.9], [0.4]]), np.ones(3), np.array([[0], [ratio * hop], [0.0]]), rows
    )
    sums, kept = sums_and_amounts(operator, 1 / hop)
    np.testing.assert_allclose(
        sums, [np.array([1 + 1 / ratio, 1 / ratio, 1 + 1 / ratio]) / hop, np.ones(3)], 1e-9
    )
    assert kept[0] == pytest.approx(np.exp(-1), rel=1e-9)


@pytest.mark.oldest
def test_a_decision_between_two_faces():
    exits = jp.first_exit(jp.Flow(lambda x, p: 1.2 - 10 * x, None, (-0.8, 0.8)), 1.0)
    assert exits.converged and "converged  yes" in repr(exits)
    assert [exits.mean_time(0.0), exits.chance(0.0)[1]] == pytest.approx([9.42509641, 0.968804965], rel=1e-8)
    assert 0 < exits.mean_time_error(0.0) < 1e-6 and exits.chance_error([0.0, 0.1]).shape == (2, 2)
    assert exits.mean_time(2.0) == 0 and np.isnan(exits.chance(2.0)).all()
    survival = exits.survival(0.0, [40, 0, 50])
    assert survival[1] == 1 and np.log(survival[0] / survival[2]) == pytest.approx(1.07604314, rel=1e-6)


def test_survival_on_a_rod_is_fouriers_series():
    times, odd = np.array([0.002, 0.05, 0.3, 2.0]), np.pi * np.arange(1, 400, 2)
    exact = (4 / odd * np.sin(0.3 * odd) * np.exp(-np.outer(times, odd**2) / 2)).sum(1)
    np.testing.assert_allclose(jp.first_exit(ROD, 1.0).survival(0.3, times), exact, 1e-6)


def test_the_mean_run_of_a_control_chart():
    assert chart().converged and chart().mean_time(0.0) == pytest.approx(chart_run(0.5), rel=1e-7)
    assert round(float(chart().mean_time(0.0)), 1) == 117.6
    assert chart().survival(0.0, [1, 10**9]).tolist() == pytest.approx([norm.cdf(3.5), 0])


@slow
def test_times_of_1e30_keep_their_digits():
    exits, exact = jp.first_exit(jp.Flow(WELLS.v, None, (-2.5, 0.5)), 0.00735), climb(0.00735, 0.5)
    assert exact > 1e30 and abs(exits.mean_time(-1.0) - exact) < exits.mean_time_error(-1.0) < 1e-5 * exact
    assert exits.survival(-1.0, [exact]) == pytest.approx([np.exp(-1)], rel=1e-5)


@slow
def test_a_long_time_of_a_map_is_one_over_its_rate():
    rate = jp.solve_on_grid(LINE, 0.008).escape_rate
    assert rate < 1e-20 and jp.first_exit(LINE, 0.008).mean_time(0.0) * rate == pytest.approx(1, rel=1e-6)


def test_the_committor_between_two_holes():
    flow = jp.Flow(WELLS.v, None, (-2, 2), holes=[(-2, -0.9), (0.9, 2)])
    x, weight = np.array([-0.5, 0.1]), lambda x: np.exp((x**4 / 2 - x**2) / 0.1)
    exact = [quad(weight, -0.9, end)[0] / quad(weight, -0.9, 0.9)[0] for end in x]
    np.testing.assert_allclose(jp.first_exit(flow, 0.1).chance(x)[:, 3], exact, 1e-6)


def test_where_nothing_can_leave_the_time_is_infinite():
    for system in (WELLS, jp.circle_map()):
        exits = jp.first_exit(system, 0.1)
        assert exits.converged and "infinite" in exits.message and exits.mean_time(0.5) == np.inf
        assert not exits.chance(0.5).any() and exits.survival(0.5, [3]) == 1


@slow
def test_a_square_has_the_torsion_function():
    exits = jp.first_exit(jp.Flow(lambda x, p: 0 * x, None, ([-1, -1], [1, 1])), 1.0)
    assert exits.mean_time([0, 0]) == pytest.approx(0.58937083, rel=1e-7)
    np.testing.assert_allclose(exits.chance([0, 0]), 0.25, 1e-7)
    assert jp.plot.exits(exits, 1).images[0].get_array()[80, -1] > 0.98
    plt.close("all")


@slow
@pytest.mark.parametrize(
    ("noise", "region"),
    [
        ([0.1, 0.0], {}),
        ([[0.1, 0.05], [0.05, 0.08]], {"holes": [([0.2, 0.2], [0.6, 0.7])]}),
        (lambda x: 0.1 + 0.2 * x**2, {"periodic": [True, False], "walls": ["absorbing", (R, "absorbing")]}),
    ],
)
def test_planar_maps_against_trajectories(noise, region):
    system = jp.Map(
        lambda x, p: jnp.array([0.8 * jnp.sin(x[0]) - 0.3 * x[1], x[0]]), None, ([-1, -1], [1, 1]), **region
    )
    rng, x, times, ways = np.random.default_rng(0), np.tile([0.1, -0.2], (100_000, 1)), [], []
    while len(x):
        kicks = rng.normal(size=x.shape)
        kicks = (
            kicks @ np.linalg.cholesky(noise).T
            if "holes" in region
            else kicks * np.sqrt(noise(x) if callable(noise) else noise)
        )
        x = np.stack([0.8 * np.sin(x[:, 0]) - 0.3 * x[:, 1], x[:, 0]], 1) + kicks
        x = np.stack([(x[:, 0] + 1) % 2 - 1, abs(x[:, 1] + 1) - 1], 1) if "walls" in region else x
        passed = np.stack(
            [
                x[:, 0] < -1,
                x[:, 0] > 1,
                x[:, 1] < -1,
                x[:, 1] > 1,
                ((x > 0.2) & (x < [0.6, 0.7])).all(1) & ("holes" in region),
            ],
            1,
        )
        times, ways, x = [*times, len(x)], [*ways, *passed[passed.any(1)].argmax(1)], x[~passed.any(1)]
    exits = jp.first_exit(system, noise)
    assert exits.converged and exits.mean_time([0.1, -0.2]) == pytest.approx(sum(times) / times[0], rel=0.012)
    np.testing.assert_allclose(
        exits.chance([0.1, -0.2]), np.bincount(ways, minlength=4 + len(system.holes)) / times[0], atol=0.007
    )
    np.testing.assert_allclose(
        exits.survival([0.1, -0.2], [2, 5]), np.array(times)[[2, 5]] / times[0], atol=0.006
    )


@slow
def test_derivatives_of_the_exits_of_a_map_and_a_flow():
    run, rod = chart(), jp.first_exit(ROD, 1.0)
    slope = jax.grad(lambda p: run.refit(jp.Map(CHART.f, p, CHART.domain), 1.0).mean_time(0.0))(0.5)
    assert slope == pytest.approx((chart_run(0.50001) - chart_run(0.49999)) / 2e-5, rel=1e-6)

    def both(v, noise):
        moved = rod.refit(jp.Flow(ROD.v, v, ROD.domain), noise)
        return moved.mean_time(0.5) + moved.chance(0.5)[1]

    assert jax.jit(jax.grad(both, (0, 1)))(0.0, 1.0) == pytest.approx([0.25, -0.25], rel=1e-7)


def test_a_flow_evolves_as_its_gaussian():
    times, x = np.array([1.0, 0.0, 0.01, 1e6]), np.linspace(-1, 2, 7)
    moving = jp.evolve(SPRING, 1.0, 1.5, times)
    mean, variance = 1.5 * np.exp(-2 * times), -np.expm1(-4 * times) / 4
    assert moving.converged and np.isnan(moving.density(x)[1]).all()
    np.testing.assert_allclose(moving.average(lambda x: x[0] ** 2), mean**2 + variance, 1e-6)
    np.testing.assert_allclose(
        moving.density(x)[[0, 2, 3]],
        norm.pdf(x, mean[[0, 2, 3], None], variance[[0, 2, 3], None] ** 0.5),
        atol=1e-4,
    )
    assert len(jp.plot.evolution(moving).lines) == 3 and jp.plot.survival(moving).lines[0].get_xdata()[0] == 0
    plt.close("all")


def test_a_narrow_packet_keeps_its_shape_in_a_wind():
    moving, x = jp.evolve(jp.Flow(ROD.v, 1.0, ROD.domain), 1e-3, 0.1, [0.7]), np.linspace(0.7, 0.9, 9)
    assert moving.converged
    np.testing.assert_allclose(moving.density(x)[0], norm.pdf(x, 0.8, 7e-4**0.5), atol=1e-3)


@slow
def test_a_map_evolves_from_a_density_and_loses_what_escapes():
    moving = jp.evolve(LINE, 0.1, lambda x: jnp.exp(-((x - 0.2) ** 2) / 0.02), [0, 1, 10**9])
    assert (
        moving.converged
        and moving.survival[2] == 0
        and moving.average(lambda x: x[0])[0] == pytest.approx(0.2)
    )
    assert moving.survival[1] == pytest.approx(np.diff(norm.cdf([-1, 1], 0.1, 0.1025**0.5))[0], rel=1e-8)
    assert abs(moving.average(lambda x: x[0])[2]) < 1e-6 and moving.average_error(jnp.square).max() < 1e-5


@slow
def test_a_delay_evolves_without_a_ripple():
    delay = jp.Map(lambda x, p: jnp.array([0.8 * x[0] - 0.4 * x[1], x[0]]), None, ([-4, -4], [4, 4]))
    moving, x = jp.evolve(delay, [0.25, 0], [1.0, 0.0], [1, 2]), np.random.default_rng(0).normal(size=(50, 2))
    exact = norm.pdf(x[:, 1], 0.8, 0.5) * norm.pdf(x[:, 0], 0.8 * x[:, 1] - 0.4, 0.5)
    assert moving.converged and np.abs(moving.density(x)[1] - exact).max() < 1e-3


def test_wells_trade_their_masses_at_the_rate_of_the_barrier():
    time = climb(0.02, 1.0)
    moving = jp.evolve(WELLS, 0.02, -1.0, [time / 2, 1e30])
    np.testing.assert_allclose(
        moving.average(lambda x: jax.nn.sigmoid(40 * x[0])), [(1 - np.exp(-1)) / 2, 0.5], 1e-5
    )


@slow
def test_a_planar_flow_with_noise_in_its_velocity():
    flow = jp.Flow(lambda x, p: jnp.array([x[1], -2 * x[1] - x[0]]), None, ([-3, -3], [3, 3]))
    moving = jp.evolve(
        flow, [0, 0.5], lambda x: jnp.exp(-4 * ((x - np.array([1, 0])) ** 2).sum()), [1.0, 3.0], tol=0.01
    )
    np.testing.assert_allclose(
        moving.average(lambda x: x[0]), (1 + moving.times) * np.exp(-moving.times), 1e-4
    )
    np.testing.assert_allclose(
        moving.marginal([0.0], [0]),
        norm.pdf((1 + moving.times) * np.exp(-moving.times), 0, 0.125**0.5),
        1e-2,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.first_exit(jp.coupled_lozi(), 0.1), r"4 dimensions.*simulate\(start=...\)"),
        (lambda: jp.evolve(jp.coupled_lozi(), 0.1, np.zeros(4), [1]), r"simulate\(start=...\)"),
        (lambda: jp.first_exit(jp.lozi(), 1e-6), r"too weak.*simulate\(start=...\)"),
        (lambda: jp.first_exit(jp.Flow(lambda x, p, t: -x, None, (-1, 1), period=1), 0.1), "forced flow"),
        (lambda: jp.first_exit(jp.lozi(), np.ones((2, 2))), "singular and correlated"),
        (lambda: jp.evolve(LINE, 0.1, 2.0, [1]), "start must lie in the domain"),
        (lambda: jp.evolve(LINE, 0.1, [0.0, 0.1], [1]), "start must be one point"),
        (lambda: jp.evolve(LINE, 0.1, lambda x: x, [1]), "never negative"),
        (lambda: jp.evolve(LINE, 0.1, 0.0, [0.5]), "whole numbers"),
        (lambda: jp.evolve(ROD, 0.1, 0.5, [-1]), "times must be"),
        (lambda: chart().refit(ROD, 1.0), "differs in its kind"),
        (lambda: jp.plot.exits(chart(), 2), "way must be"),
        (lambda: jp.plot.survival(chart()), "x0 must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    plt.close("all")
