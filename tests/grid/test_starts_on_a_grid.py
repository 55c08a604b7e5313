"""Exits, evolution and likelihoods on a grid, against a dense matrix and against the same with no grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_line import Dense, line_grid
from gallery_cases import two_wells
from jax.scipy.stats import norm
from references import LINE, RARE_RATES

import jaxpart as jp

slow = pytest.mark.slow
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
    with pytest.warns(jp.ConvergenceWarning, match="make_grid"):
        assert not exits.refit(LINE, 0.005).converged


@slow
def test_a_time_of_1e17_keeps_its_digits():
    row = RARE_RATES[1]
    exits = jp.first_exit(LINE, row["noise"], grid=jp.make_grid(LINE, row["noise"]))
    assert exits.mean_time(0.1) * row["escape_rate"] == pytest.approx(1, abs=1e-5)
    assert exits.chance(0.1) == pytest.approx([0.5, 0.5])


@slow
@pytest.mark.parametrize(
    ("system", "noise", "x"),
    [
        (jp.Map(two_wells, 0.02, (-1.9, 1.9)), 0.01, [[-1.0], [0.05], [1.0]]),
        (jp.standard_map(holes=[([0.2, 0.2], [0.4, 0.4])]), 0.01, [[0.45, 0.3], [0.9, 0.7]]),
    ],
    ids=["wells", "torus with a hole"],
)
def test_exits_agree_with_those_on_no_grid(system, noise, x):
    ours, theirs = (
        jp.first_exit(system, noise, grid=jp.make_grid(system, noise)),
        jp.first_exit(system, noise),
    )
    np.testing.assert_allclose(ours.mean_time(x), theirs.mean_time(x), 1e-4)
    np.testing.assert_allclose(ours.chance(x), theirs.chance(x), atol=1e-4)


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
    with pytest.raises(ValueError, match="times must be at most"):
        jp.evolve(LINE, 0.1, 0.4, [10**12], grid=line_grid())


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
