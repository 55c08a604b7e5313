"""Flows whose difficulty two orders on one grid could both miss, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hostile_flows import answer, exact, hostile_flow
from scipy.special import erf

import jaxpart as jp

slow = pytest.mark.slow
R, A = "reflecting", "absorbing"
WIND = jp.Flow(lambda x, p: p + 0 * x, 1.0, (0, 1))
STEPPED = jp.Flow(lambda x, p: 0 * x, None, (0, 1), walls=R, stratonovich=True)
PULSE = jp.Flow(lambda x, p, t: -x + jax.scipy.stats.norm.pdf(t, 3.71, 0.003), None, (-5, 6), period=10.0)


def first(x):
    return x[0]


def stepped_noise(x):
    return jnp.where(x < 0.37, 1.0, 4.0)


def genetic_drift(x):
    return x * (1 - x)


def barrier(x, place):
    return -x + 2.5e6 * (x - place) * jnp.exp(-5e5 * (x - place) ** 2)


def assert_mean(solution, expected, most):
    assert solution.converged
    assert abs(solution.average(first) - expected) < solution.average_error(first) < most


@pytest.mark.parametrize("start", [1e-3, 1e-5])
def test_survival_from_beside_a_way_out(start):
    rod = jp.Flow(WIND.v, 0.0, WIND.domain)
    moving = jp.evolve(rod, 1.0, start, [0.01])
    assert moving.converged and moving.survival[0] == pytest.approx(erf(start / 0.02**0.5), rel=1e-5)
    assert moving.average(first)[0] == pytest.approx(start / erf(start / 0.02**0.5), rel=1e-5)


@pytest.mark.parametrize("noise", [0.005, 0.002])
def test_a_drift_that_sweeps_everything_out(noise):
    solution = jp.solve(WIND, noise)
    assert solution.converged
    assert (
        abs(solution.escape_rate - 1 / (2 * noise) - np.pi**2 * noise / 2) < solution.escape_rate_error < 1e-3
    )


@slow
def test_the_derivatives_under_that_drift():
    slope = jp.response(WIND, 0.005)
    assert slope.converged
    assert [slope.params_gradient, slope.noise_gradient] == pytest.approx([200, np.pi**2 / 2 - 2e4], rel=1e-5)


@slow
@pytest.mark.parametrize("dim", [1, 2])
def test_rare_mutation_leaves_a_pole_at_each_face(dim):
    """Each coordinate has a beta law."""
    back = np.array([3e-3, 1e-3])[:dim]
    flow = jp.Flow(lambda x, p: 1e-3 * (1 - x) - back * x, None, ([0] * dim, [1] * dim))
    assert_mean(jp.solve(flow, genetic_drift), 0.25, 1e-4)


@slow
def test_a_new_mutant():
    exits, x = jp.first_exit(jp.Flow(WIND.v, 0.0, WIND.domain), lambda x: genetic_drift(x) / 2000), 1 / 2000
    assert exits.mean_time(x) == pytest.approx(-4000 * (x * np.log(x) + (1 - x) * np.log1p(-x)), rel=1e-5)


@slow
def test_a_face_that_is_named_as_absorbing_absorbs_if_it_is_reached():
    def exits(level, **walls):
        flow = jp.Flow(lambda x, p: p["level"] - x, {"level": 1.0}, (0, 25), **walls)
        return jp.first_exit(flow.with_params(level=level), lambda x: x)

    assert exits(0.2, walls=(A, R)).mean_time(1.0) == pytest.approx(2.462925, abs=2e-6)
    assert exits(0.6, walls=(A, R)).mean_time(1.0) == np.inf
    assert exits(0.2).chance(1.0) == pytest.approx([0, 1], abs=1e-6)


@slow
def test_a_jump_of_the_noise_in_stratonovichs_sense():
    """ρ goes as one over the root of Δ. Steps of time cannot follow that, and say so."""
    assert_mean(jp.solve(STEPPED, stepped_noise), (0.37**2 + 1) / 4 / 0.685, 1e-5)
    with pytest.warns(jp.ConvergenceWarning, match="Itô's sense"):
        jp.simulate(STEPPED, stepped_noise, 10**6)


@slow
def test_a_narrow_barrier_is_found_and_is_missed_on_no_grid():
    flow = jp.Flow(barrier, 0.45, (-5, 1.5), walls=(R, A))
    exits = jp.first_exit(flow, 1.0)
    assert exits.converged and exits.mean_time(0.0) == pytest.approx(13.4814, abs=1e-4)
    with pytest.warns(jp.ConvergenceWarning, match="too far"):
        exits.refit(jp.Flow(barrier, -0.93, flow.domain, walls=(R, A)), 1.0)


@slow
def test_a_step_of_the_potential_that_is_five_millionths_wide():
    """Beyond it ρ is lower by a factor e."""
    flow = jp.Flow(lambda x, p: -1e5 * (jnp.abs(x - 0.6123) < 2.5e-6), None, (0, 1), walls=R)
    solution = jp.solve(flow, 1.0)
    expected = (0.6123**2 + (1 - 0.6123**2) / np.e) / 2 / (0.6123 + 0.3877 / np.e)
    assert solution.converged and solution.average(first) == pytest.approx(expected, abs=1e-4)


@slow
def test_a_narrow_trap_in_the_plane():
    place = np.array([0.53, 0.31])

    def potential(x):
        return x @ x / 2 - 4 * jnp.exp(-5e3 * ((x - place) ** 2).sum())

    x = place + np.stack(np.meshgrid(*[np.linspace(-0.1, 0.1, 401)] * 2), -1).reshape(-1, 2)
    caught = 5e-4**2 * (np.exp(-2 * jax.vmap(potential)(x)) - np.exp(-(x**2).sum(1)))
    flow = jp.Flow(lambda x, p: -jax.grad(potential)(x), None, ([-4, -4], [4, 4]))
    assert_mean(jp.solve(flow, 1.0, tol=1e-4), caught @ x[:, 0] / (np.pi + caught.sum()), 1e-4)


@slow
def test_a_short_pulse_of_forcing():
    """⟨x⟩ is the mean of the force."""
    assert_mean(jp.solve(PULSE, 1.0), 0.1, 1e-4)
    sampled = jp.solve(PULSE, 1.0, tol=0.1, operator="particles")
    assert abs(sampled.average(first) - 0.1) < 3 * sampled.average_error(first) < 0.07


@slow
@pytest.mark.parametrize("seed", [1, 3, 4, 6, 11, 17])
def test_some_of_the_hostile_family(seed):
    case = hostile_flow(seed)
    value, _, converged, size = answer(case)
    assert converged and abs(value - exact(case)) < 1e-4 * size
