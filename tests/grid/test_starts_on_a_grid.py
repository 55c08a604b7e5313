"""Exits, evolution and likelihoods on a grid, against dense matrices and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from dense_line import NODES, WEIGHTS, Dense, line_grid
from gallery_cases import two_wells
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from references import LINE, RARE_RATES
from scipy.integrate import quad

import jaxpart as jp
from jaxpart.operator.grid.kicks import kicks_from
from jaxpart.systems.problem import make_problem

slow = pytest.mark.slow
SHIFTED = jax.jit(kicks_from, static_argnums=2)
SERIES = np.array([0.3, np.nan, -0.5, 0.1, 0.9, 0.6])


def line(slope):
    return LINE.with_params(slope=slope)


def assert_same_derivatives(ours, theirs, *at):
    for index in range(2):
        found, truth = (jax.jit(jax.jacrev(f, range(len(at))) if index else f)(*at) for f in (ours, theirs))
        np.testing.assert_allclose(found, truth, 1e-5, 1e-8)


@slow
def test_exits():
    def ours(slope, noise, x):
        exits = jp.first_exit(line(slope), noise, grid=line_grid())
        return jnp.append(exits.mean_time(x), exits.chance(x)) * exits.converged

    assert_same_derivatives(ours, lambda slope, noise, x: Dense(slope, noise).exits(x), 0.7, 0.06, 0.4)
    exits, chain = jp.first_exit(LINE, 0.1, grid=line_grid()), Dense(0.5, 0.1)
    assert abs(exits.mean_time(0.2) - chain.exits(0.2)[0]) <= exits.mean_time_error(0.2) < 0.01
    assert exits.survival(0.2, [0, 2]) == pytest.approx([1, float((chain.row(0.2) @ chain.rows).sum())])
    assert exits.refit(LINE, 0.2).mean_time(0.2) == pytest.approx(float(Dense(0.5, 0.2).exits(0.2)[0]))
    with pytest.warns(jp.ConvergenceWarning, match="too far"):
        assert not exits.refit(LINE, 0.005).converged


@slow
def test_a_time_of_1e17_keeps_its_digits():
    row = RARE_RATES[1]
    exits = jp.first_exit(LINE, row["noise"], grid=jp.make_grid(LINE, row["noise"]))
    assert exits.mean_time(0.1) * row["escape_rate"] == pytest.approx(1, abs=1e-5)
    assert exits.chance(0.1) == pytest.approx([0.5, 0.5])


@slow
def test_exits_from_two_wells_and_from_a_torus():
    """The figures are from a dense Nyström matrix, summed step by step, at a tol of 1e-6."""
    wells, x = jp.first_exit(jp.Map(two_wells, 0.02, (-1.9, 1.9)), 0.01), [[-1.0], [0.05], [1.0]]
    np.testing.assert_allclose(wells.mean_time(x), [9.0001063e18, 2.5916355e18, 2.2832279e18], 1e-5)
    np.testing.assert_allclose(wells.chance(x)[:, 0], [6.9052105e-2, 3.2349133e-3, 6.7460754e-5], 1e-5)
    torus = jp.first_exit(jp.standard_map(holes=[([0.2, 0.2], [0.4, 0.4])]), 0.01)
    np.testing.assert_allclose(torus.mean_time([[0.45, 0.3], [0.9, 0.7]]), [24.558461, 21.913190], 1e-4)
    assert torus.chance([0.9, 0.7]) == pytest.approx([0, 0, 0, 0, 1], abs=1e-4)


@slow
@pytest.mark.parametrize("from_point", [True, False], ids=["point", "density"])
def test_evolution(from_point):
    times = [30, 1, 4]

    def ours(slope, noise, x):
        start = x if from_point else lambda y: jnp.exp(x * y)
        result = jp.evolve(line(slope), noise, start, times, grid=line_grid())
        return jnp.stack([result.survival, result.average(lambda y: y[0] ** 2)]) * result.converged

    def theirs(slope, noise, x):
        chain = Dense(slope, noise)
        law = chain.weights * jnp.exp(x * chain.points)
        first = chain.row(x) if from_point else law @ chain.rows / law.sum()
        masses = jnp.stack([first @ jnp.linalg.matrix_power(chain.rows, time - 1) for time in times])
        return jnp.stack([masses.sum(1), masses @ chain.points**2 / masses.sum(1)])

    assert_same_derivatives(ours, theirs, 0.7, 0.06, 0.4)


def test_a_density_after_one_step():
    result = jp.evolve(LINE, 0.1, 0.4, [0, 1], grid=line_grid())
    kept = 1 - float(Dense(0.5, 0.1).leaks(0.4).sum())
    assert result.converged and result.survival == pytest.approx([1, kept])
    assert result.density(0.5) == pytest.approx(
        [np.nan, float(norm.pdf(0.5, 0.2, 0.1**0.5)) / kept], 1e-5, nan_ok=True
    )
    with pytest.warns(jp.ConvergenceWarning, match="weaker noise"):
        assert not jp.evolve(LINE, 1e-4, 0.4, [0, 1], grid=line_grid()).converged


@slow
def test_the_derivative_of_survival_after_a_long_time():
    def ours(slope, noise):
        result = jp.evolve(line(slope), noise, 0.4, [3, 20_001], grid=line_grid())
        return jnp.array([result.survival[1], result.average(lambda x: x[0] ** 2)[1]]) * result.converged

    def theirs(slope, noise):
        chain = Dense(slope, noise)
        masses = chain.row(0.4) @ jnp.linalg.matrix_power(chain.rows, 20_000)
        return jnp.array([masses.sum(), masses @ chain.points**2 / masses.sum()])

    assert_same_derivatives(ours, theirs, 0.5, 0.05)


@slow
def test_two_wells_trade_their_masses_over_a_million_steps():
    """They are too shallow to trouble the eigensolver."""
    times, x = [10**4, 3 * 10**5, 10**7], 1.9 * NODES
    rows = 1.9 * WEIGHTS * norm.pdf(x, two_wells(np.append(-1, x), 0.02)[:, None], 0.2)
    masses = np.array([rows[0] @ np.linalg.matrix_power(rows[1:], time - 1) for time in times])
    moving = jp.evolve(jp.Map(two_wells, 0.02, (-1.9, 1.9)), 0.04, -1.0, times)
    assert moving.converged and (abs(moving.survival - masses.sum(1)) <= moving.survival_error).all()
    assert (abs(moving.average(jnp.sum) - masses @ x / masses.sum(1)) <= moving.average_error(jnp.sum)).all()
    np.testing.assert_allclose(moving.survival, masses.sum(1), 1e-4)
    np.testing.assert_allclose(moving.average(lambda x: x[0]), masses @ x / masses.sum(1), atol=1e-5)


@slow
def test_weak_noise_from_a_point_keeps_only_the_cells_that_it_reaches():
    """Cells all over this domain, which is 2000σ wide, would not fit in memory."""
    a, start = np.array([[0.5, 0.6], [-0.6, 0.5]]), np.array([0.3, 0.1])
    moving = jp.evolve(jp.Map(lambda x, a: a @ x, a, ([-1, -1], [1, 1])), 1e-6, start, [4], max_memory=2)
    mean, variance = np.linalg.matrix_power(a, 4) @ start, 1e-6 * (1 - 0.61**4) / 0.39
    assert moving.converged
    np.testing.assert_allclose(moving.average(lambda x: (x - mean) ** 2)[0], variance, 1e-3)
    assert moving.density(mean) == pytest.approx([1 / (2 * np.pi * variance)], 0.01)


@slow
def test_a_well_outside_the_cells_that_walkers_visit_is_not_forgotten():
    """Nothing can leave, and in the end the deeper well holds nearly all."""

    def bistable(x, p):
        return jnp.array([0.1 * two_wells(10 * x[0], 0.1), x[1] / 2])

    system = jp.Map(bistable, None, ([-4, -1], [4, 1]), walls="reflecting")
    moving = jp.evolve(system, 1e-4, [-0.09, 0.0], [10, 1e30])
    assert moving.converged
    assert moving.average(lambda x: x[0]) == pytest.approx([-0.088, 0.11], abs=0.003)


@given(st.integers(2, 3), st.integers(1, 3), st.integers(0, 2**31))
def test_shifted_kicks_have_the_covariance_of_the_noise(dim, rank, seed):
    root = np.random.default_rng(seed).normal(size=(dim, rank))
    system = jp.Map(LINE.f, LINE.params, (np.zeros(dim), np.ones(dim)))
    kicks = SHIFTED(make_problem(system, root @ root.T), np.zeros(dim), 3)
    shifts = kicks.means - kicks.weights @ kicks.means
    assert kicks.valid
    np.testing.assert_allclose(
        shifts.T * kicks.weights @ shifts + np.diag(kicks.sigmas**2), root @ root.T, 1e-9, 1e-9
    )


@slow
def test_correlated_noise_leaves_by_the_first_face_that_it_passes():
    noise = np.array([[0.4, 0.3], [0.3, 0.5]])
    exits = jp.first_exit(jp.Map(lambda x, p: 0 * x, None, ([-1, -1], [1, 1])), noise)

    def between(low, high):
        """The chance that the first coordinate is inside, and the second between two values."""

        def given_first(x):
            ends = scipy.stats.norm.cdf([low, high], 0.75 * x, 0.275**0.5)
            return scipy.stats.norm.pdf(x, 0, 0.4**0.5) * (ends[1] - ends[0])

        return quad(given_first, -1, 1)[0]

    leaks = np.repeat([scipy.stats.norm.sf(0.4**-0.5), between(1, np.inf)], 2)
    assert exits.mean_time([0, 0]) == pytest.approx(1 / leaks.sum(), 1e-5)
    np.testing.assert_allclose(exits.chance([0, 0]), leaks / leaks.sum(), 1e-4)


@slow
def test_a_kink_and_a_circle_under_jit():
    """With no grid, and with kicks that go more than once round the circle."""
    x, rows = np.append(1 + NODES, 3 + NODES) / 4, SERIES[2:]

    def tent(x, height):
        return height * jnp.abs(x - 0.5)

    def observe(y, x, params):
        return 3 * jnp.cos(2 * np.pi * (y - x))

    def ours(height, noise):
        return jp.log_likelihood(jp.Map(tent, height, (0, 1), periodic=True), noise, rows, observe, 0.2)

    def theirs(height, noise):
        images = tent(np.append(0.2, x), height)[:, None, None] + np.arange(-5, 6)
        kernel = norm.pdf(x[:, None], images, noise**0.5).sum(-1) * np.tile(WEIGHTS, 2) / 4
        masses = kernel[0]
        for y in rows[1:]:
            masses = masses * jnp.exp(observe(y, x, None)) @ kernel[1:]
        return observe(rows[0], 0.2, None) + jnp.log(masses.sum())

    found, truth = (jax.jit(jax.value_and_grad(f, (0, 1)))(1.7, 0.06) for f in (ours, theirs))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(truth), 1e-6)


@slow
@pytest.mark.parametrize("start", [None, 0.2], ids=["stationary", "point"])
def test_likelihood(start):
    def ours(slope, noise, sigma):
        def observe(y, x, params):
            return norm.logpdf(y, x[0], sigma * params["slope"])

        return jp.log_likelihood(line(slope), noise, SERIES, observe, start, grid=line_grid())

    def theirs(slope, noise, sigma):
        chain = Dense(slope, noise)
        if start is None:
            masses = (chain.stationary() * norm.pdf(SERIES[0], chain.points, sigma * slope)) @ chain.rows
        else:
            masses = chain.row(start) * norm.pdf(SERIES[0], start, sigma * slope)
        for y in SERIES[1:-1]:
            masses = (masses * (1 if np.isnan(y) else norm.pdf(y, chain.points, sigma * slope))) @ chain.rows
        return jnp.log(masses @ norm.pdf(SERIES[-1], chain.points, sigma * slope))

    assert_same_derivatives(ours, theirs, 0.7, 0.06, 0.4)
    assert np.isnan(jax.jit(ours)(0.7, 0.06, 0.01))


@slow
def test_a_kick_that_is_not_followed_is_noticed():
    system = jp.Map(LINE.f, LINE.params, (-30, 30))
    grid = jp.make_grid(system, 1.0, tol=1e-5)

    @jax.jit
    def ours(y):
        return jp.log_likelihood(system, 1.0, jnp.array([jnp.nan, jnp.nan, y]), observe, -20.0, grid=grid)

    def observe(y, x, params):
        return norm.logpdf(y, x[0], 1.0)

    for y in (0.0, 6.0, 15.0, 25.0):
        error = ours(y) - norm.logpdf(y, -5, 1.5)
        assert abs(error) < 1e-3 or (y > 10 and np.isnan(error))


@slow
def test_traced_values_that_would_be_refused_give_no_number():
    def results(slope, noise):
        system, grid = line(slope), line_grid()
        likelihood = jp.log_likelihood(system, noise, SERIES, lambda y, x, p: -((y - x) ** 2), 0.2, grid=grid)
        return jnp.isfinite(likelihood), jp.evolve(system, noise, 0.2, [3], grid=grid).converged

    slopes, noises = np.array([(0.5, 0.1), (0.5, -0.1), (np.nan, 0.1), (0.5, np.inf)]).T
    for trusted in jax.vmap(results)(slopes, noises):
        assert trusted.tolist() == [True, False, False, False]


@slow
def test_bad_starts_and_grids():
    with pytest.raises(ValueError, match="never negative"):
        jp.evolve(LINE, 0.1, lambda x: x, [1], grid=line_grid())
    with pytest.raises(ValueError, match="not a covariance"):
        jp.make_grid(LINE, lambda x: 2e-4 * (0.997 - x))
    with pytest.raises(ValueError, match="near and grid"):
        jp.log_likelihood(LINE, 0.1, SERIES, lambda y, x, p: -x, near=(LINE, 0.1), grid=line_grid())
    partial = jp.make_grid(LINE, 0.1, whole=False)
    for call in (jp.first_exit, jp.transfer_operator):
        with pytest.raises(ValueError, match="whole=True"):
            call(LINE, 0.1, grid=partial)
