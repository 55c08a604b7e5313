"""The likelihood of a series against Kalman's filter, and fits to one."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas
import pytest
from jax.scipy.stats import multivariate_normal, norm, poisson
from references import SPRING
from scipy.optimize import minimize

import jaxpart as jp

slow = pytest.mark.slow
ROWS = np.where(np.isin(np.arange(40), [0, 7, 8, 39]), np.nan, np.random.default_rng(0).normal(size=40))


def linear(x, p):
    return p["a"] @ x


def first(y, x, p):
    return norm.logpdf(y, x[0], 0.6)


def line(a):
    return jp.Map(linear, {"a": a * np.ones((1, 1))}, (-9, 9))


def kalman(a, noise, rows=ROWS, start=None):
    """The log-likelihood, from the filter, with the first coordinate observed."""
    a, noise, size = jnp.atleast_2d(a), jnp.atleast_2d(noise), len(rows)
    stationary = jnp.linalg.solve(jnp.eye(a.size) - jnp.kron(a, a), noise.ravel()).reshape(a.shape)

    def step(state, y):
        (mean, spread), seen = state, ~jnp.isnan(y)
        y, total = jnp.nan_to_num(y), spread[0, 0] + 0.36
        term, gain = seen * norm.logpdf(y, mean[0], total**0.5), seen * spread[0] / total
        mean, spread = mean + gain * (y - mean[0]), spread - jnp.outer(gain, spread[0])
        return (a @ mean, a @ spread @ a.T + noise), term

    return jax.lax.scan(step, start or (jnp.zeros(len(a)), stationary), jnp.asarray(rows), size)[1].sum()


def close_to(value, error):
    return pytest.approx(float(value), abs=error)


def assert_like_kalman(ours, theirs, *at, compile=lambda f: f):
    (value, slopes), (exact, exact_slopes) = (
        compile(jax.value_and_grad(f, range(len(at))))(*at) for f in (ours, theirs)
    )
    assert value == close_to(exact, 1e-6)
    np.testing.assert_allclose(
        np.hstack(jax.tree.map(np.ravel, slopes)), np.hstack(jax.tree.map(np.ravel, exact_slopes)), 1e-6, 1e-6
    )


@slow
@pytest.mark.newest
def test_a_line_under_jit_and_vmap():
    def ours(a, noise):
        return jp.log_likelihood(line(a), noise, ROWS, first)

    assert_like_kalman(ours, kalman, 0.7, 0.5, compile=jax.jit)
    values = jax.vmap(ours)(jnp.array([-0.5, 0.5]), jnp.array([0.3, 1e-7]))
    assert values[0] == close_to(kalman(-0.5, 0.3), 1e-6)
    assert np.isnan(values[1]) or values[1] == close_to(kalman(0.5, 1e-7), 1e-3)


@slow
@pytest.mark.parametrize(
    ("a", "shape"),
    [
        ([[0.5, 0.2], [-0.2, 0.3]], [0.6, 0.6]),
        ([[0.5, -0.3], [1, 0]], [0.6, 0]),
        ([[0.3, 0.1], [0, 0.2]], [[0.9, 0.3], [0.3, 0.9]]),
    ],
)
def test_the_plane_with_even_singular_and_correlated_noise(a, shape):
    def ours(a, size):
        return jp.log_likelihood(
            jp.Map(linear, {"a": a}, ([-6, -6], [6, 6])), size * np.array(shape), ROWS[:12], first, tol=1e-5
        )

    def theirs(a, size):
        return kalman(a, size * (np.diag(shape) if np.ndim(shape) == 1 else np.array(shape)), ROWS[:12])

    assert_like_kalman(ours, theirs, np.array(a), 1.0)


@slow
def test_a_flow_seen_at_intervals():
    def ours(k, noise):
        return jp.log_likelihood(jp.Flow(SPRING.v, {"k": k}, (-6, 6)), noise, ROWS, first, interval=0.5)

    assert_like_kalman(
        ours, lambda k, noise: kalman(jnp.exp(-k / 2), -noise * jnp.expm1(-k) / (2 * k)), 1.0, 1.2
    )


@slow
def test_a_planar_flow():
    flow, rows = jp.Flow(lambda x, p: jnp.array([x[1], -x[0]]) - x, None, ([-4, -4], [4, 4])), ROWS[1:4]
    turn = np.exp(-0.5) * np.array([[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]])
    value = jp.log_likelihood(
        flow, 1.0, rows, first, lambda x: multivariate_normal.pdf(x, np.zeros(2), np.eye(2) / 2), interval=0.5
    )
    assert value == close_to(kalman(turn, -np.expm1(-1) / 2 * np.eye(2), rows), 1e-4)


@pytest.mark.slow
def test_a_known_start_and_the_chance_of_not_escaping():
    value = jp.log_likelihood(line(0.7), 0.5, [0.3, None, 1], first, 1.0)
    assert value == close_to(kalman(0.7, 0.5, [0.3, np.nan, 1], (jnp.ones(1), jnp.zeros((1, 1)))), 1e-8)
    narrow = jp.Map(linear, line(0.7).params, (-9, 1.5))
    assert jp.log_likelihood(narrow, 0.5, [1, None, None], first, 1.0) - first(1, [1.0], None) == close_to(
        np.log(jp.evolve(narrow, 0.5, 1.0, [2]).survival[0]), 1e-7
    )


@slow
def test_an_impossible_row_is_named():
    def counted(y, x, p):
        return poisson.logpmf(y, jnp.exp(x[0]))

    with pytest.raises(ValueError, match="-1.0 in row 2, which the model makes impossible"):
        jp.log_likelihood(line(0.7), 0.5, np.array([1, 0, -1, 2]), counted, 0.0)


@slow
def test_a_pandas_column_with_gaps():

    values = [
        jp.log_likelihood(line(0.7), 0.5, rows, first, 1.0)
        for rows in (pandas.Series([1, None, 2], dtype="Int64"), [1, np.nan, 2])
    ]
    assert values[0] == values[1]


@slow
def test_near_gives_enough_nodes_where_the_default_has_too_few():
    def sharp(y, x, p):
        return norm.logpdf(y, x[0], 0.01)

    def likelihood(a, **options):
        return jp.log_likelihood(line(a), 0.5, np.linspace(-6, 6, 48), sharp, 0.0, **options)

    assert np.isnan(jax.jit(likelihood)(0.9))
    assert jax.jit(lambda a: likelihood(a, near=(line(0.8), 0.5)))(0.9) == close_to(likelihood(0.9), 1e-3)


@slow
def test_a_fit_finds_kalmans_optimum_and_smooths():
    rng, x = np.random.default_rng(1), [0.0]
    for _ in range(199):
        x.append(0.8 * x[-1] + 0.7 * rng.normal())
    rows = np.where(np.arange(200) % 9 == 4, np.nan, x + 0.6 * rng.normal(size=200))
    loss = jax.jit(lambda p: -kalman(p[0], jnp.exp(p[1]), rows))
    best = minimize(loss, [0.8, -1], jac=jax.jit(jax.grad(loss))).x
    errors = np.linalg.inv(jax.hessian(loss)(best)).diagonal() ** 0.5
    fit = jp.fit_series(line(0.5), 0.3, rows, first, solution=False)
    assert fit.converged and (abs([fit.params["a"].item(), np.log(fit.noise)] - best) < 0.1 * errors).all()
    np.testing.assert_allclose(fit.covariance.diagonal() ** 0.5, errors, 0.02)

    a, seen = fit.params["a"].item(), ~np.isnan(rows)
    prior = fit.noise / (1 - a**2) * a ** abs(np.subtract.outer(*[np.arange(200)] * 2))
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.diag(seen / 0.36))
    np.testing.assert_allclose(fit.states[:, 0], posterior @ np.nan_to_num(rows) / 0.36, atol=1e-4)
    np.testing.assert_allclose(fit.states_error[:, 0], posterior.diagonal() ** 0.5, 1e-3)
    assert len(jp.plot.series(fit, rows).lines) == 2
    plt.close("all")

    for optimizer in optax.lbfgs(), optax.sgd(lambda step: 0.5 if step < 2 else 1.0):
        fit = jp.fit_series(line(0.5), 0.3, rows, first, optimizer=optimizer, solution=False)
        assert (
            fit.converged and (abs([fit.params["a"].item(), np.log(fit.noise)] - best) < 0.1 * errors).all()
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.log_likelihood(jp.coupled_lozi(), 0.1, [1], first), r"simulate\(start=...\)"),
        (lambda: jp.fit_series(jp.coupled_lozi(), 0.1, [1], first), r"simulate\(start=...\)"),
        (lambda: jp.log_likelihood(line(0.5), 0.1, [], first), "at least one row"),
        (lambda: jp.log_likelihood(line(0.5), 0.1, ["a"], first), "series must hold numbers"),
        (lambda: jp.log_likelihood(line(0.5), 0.1, [1], None), "observe must be"),
        (
            lambda: jp.log_likelihood(line(0.5), 0.1, [1], lambda y, x, p: np.log(x)),
            "observe cannot be traced",
        ),
        (lambda: jp.log_likelihood(line(0.5), 0.1, [1], first, interval=2), "interval is for a Flow"),
        (lambda: jp.log_likelihood(line(0.5), 0.1, [1], first, near=0.1), "near must be"),
        (lambda: jp.fit_series(line(0.5), 0.1, [1], first, ["b"]), "free must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
