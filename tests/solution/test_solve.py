import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gallery_cases import two_wells
from references import REPEATS, exact, on_grid, row_of, solved
from scipy import linalg, stats

import jaxpart as jp
from jaxpart.fit.nodes import descent

BOTH = pytest.mark.parametrize("operator", ["nodes", "pieces"])
# Each new map compiles the pieces again.
BOTH_SLOWLY = pytest.mark.parametrize("operator", ["nodes", pytest.param("pieces", marks=pytest.mark.slow)])
MATRIX = np.array([[0.5, 0.3, 0.0], [-0.2, 0.4, 0.0], [0.1, 0.2, -0.6]])


@BOTH_SLOWLY
def test_lozi_beats_the_paper_a_hundredfold(operator):
    solution, row = solved("lozi", 0.1, operator=operator), row_of("lozi", 0.1)
    assert solution.operator == operator
    assert (
        solution.converged and abs(solution.escape_rate - row["escape_rate"]) < 3 * solution.escape_rate_error
    )
    assert solution.escape_rate_error < 1e-3 * solution.escape_rate
    assert exact("lozi", 0.1).distance(solution) < 1e-6
    assert len(solution.weights) <= 1.5 * len(solution.partition) and solution.negative_mass == 0
    np.testing.assert_allclose(
        solution.average(lambda x: (1, x[0], x[0] ** 2)), [1, row["mean_x"], row["mean_x2"]], atol=1e-3
    )
    assert "0.0650" in repr(solution) and "<table>" in solution._repr_html_()


@BOTH_SLOWLY
def test_repeller(operator):
    solution, row = solved("quartic", 0.0025, operator=operator), row_of("quartic", 0.0025)
    assert abs(solution.escape_rate - row["escape_rate"]) < 3 * solution.escape_rate_error + 1e-9 < 3e-3
    assert exact("quartic", 0.0025).distance(solution) < 1e-4
    assert solution.density(np.zeros(5)).shape == solution.density(np.zeros((5, 1))).shape == (5,)


@pytest.mark.slow
def test_same_seed_gives_the_same_result_and_the_error_bar_covers_other_seeds():
    rate = row_of("lozi", 0.1)["escape_rate"]
    runs = [jp.solve(jp.lozi(), 0.1, seed=seed, operator="pieces") for seed in range(10)]
    assert runs[0].escape_rate == solved("lozi", 0.1, operator="pieces").escape_rate
    ratios = [abs(run.escape_rate - rate) / run.escape_rate_error for run in runs]
    assert max(ratios) < 3 and np.median(ratios) > 0.1


@BOTH_SLOWLY
def test_units_and_origin_do_not_matter(operator):
    def f(x, p):
        u = (x - p["origin"]) / p["unit"]
        return p["origin"] + p["unit"] * jnp.array([1 - 1.85 * jnp.abs(u[0]) + 0.3 * u[1], u[0]])

    origin, unit = np.array([1e7, -1e-4]), np.array([1e4, 1e-6])
    system = jp.Map(f, {"origin": origin, "unit": unit}, (origin - 2.5 * unit, origin + 2.5 * unit))
    moved, usual = jp.solve(system, 0.1 * unit**2, operator=operator), solved("lozi", 0.1, operator=operator)
    assert len(moved.partition) == len(usual.partition)
    assert abs(moved.escape_rate - usual.escape_rate) < 3 * usual.escape_rate_error
    assert moved.density(origin + 0.5 * unit) * unit.prod() == pytest.approx(
        float(usual.density([0.5, 0.5])), rel=2e-3
    )


@pytest.mark.slow
def test_stable_fixed_point_gives_the_ornstein_uhlenbeck_gaussian():
    system = jp.Map(lambda x, p: p @ x + 0.1, MATRIX, ([-3] * 3, [3] * 3))
    solution = jp.solve(system, [0.01, 0.02, 0])
    mean, covariance = (
        np.linalg.solve(np.eye(3) - MATRIX, [0.1] * 3),
        linalg.solve_discrete_lyapunov(MATRIX, np.diag([0.01, 0.02, 0])),
    )
    assert solution.converged and solution.escape_rate == 0 and solution.escape_rate_error < 1e-8
    np.testing.assert_allclose(solution.covariances, [covariance], atol=1e-14)
    np.testing.assert_allclose(solution.density(mean), stats.multivariate_normal(mean, covariance).pdf(mean))
    expected = stats.multivariate_normal(mean[[2, 0]], covariance[[2, 0]][:, [2, 0]]).pdf([0.1, 0.3])
    np.testing.assert_allclose(solution.marginal([0.1, 0.3], [2, 0]), expected)
    error = abs(solution.average(lambda x: (x[0] - mean[0]) ** 2) - covariance[0, 0])
    assert error < solution.average_error(lambda x: (x[0] - mean[0]) ** 2) < 0.05 * covariance[0, 0]
    np.testing.assert_allclose(
        solution.average(lambda x: jnp.outer(x - mean, x - mean)), covariance, atol=2e-4
    )


@BOTH_SLOWLY
def test_the_error_of_an_average_covers_it(operator):
    solution = solved("lozi", 0.1, operator=operator)
    error = abs(solution.average(lambda x: x[0] ** 2) - exact("lozi", 0.1).average(lambda x: x[0] ** 2))
    assert error < solution.average_error(lambda x: x[0] ** 2) < (1e-3 if operator == "nodes" else 1e-2)


def test_density_marginal_and_samples_agree():
    solution = solved("lozi", 0.1)
    x = np.asarray(solution.sample(jax.random.key(0), 50_000))
    assert x.shape == (50_000, 2) and np.abs(x).max() <= 2.5 and solution.density([2.6, 0]) == 0
    axis = np.linspace(-2.5, 2.5, 501)
    marginal = np.asarray(solution.marginal(axis, [1]))
    table = solution.density(np.stack(np.meshgrid(axis, axis, indexing="ij"), -1))
    np.testing.assert_allclose(marginal, np.trapezoid(table, axis, axis=0), atol=1e-5)
    cumulative = np.r_[0, np.cumsum(marginal[1:] + marginal[:-1]) * 0.005]
    assert stats.kstest(x[:, 1], lambda y: np.interp(y, axis, cumulative)).pvalue > 0.01


def test_negative_weights_are_reported_and_never_sampled():
    base = solved("quartic", 0.0025)
    signed = dataclasses.replace(
        base,
        weights=jnp.array([1.2, -0.2]),
        centers=jnp.array([[0.1], [0.9]]),
        covariances=jnp.full((2, 1, 1), 0.0025),
        settings=base.settings._replace(method="paper"),
    )
    assert signed.negative_mass == pytest.approx(0.2, rel=1e-3) and signed.sample(0, 1000).max() < 0.5


def test_distance_between_two_solutions():
    first, second = solved("lozi", 0.1), jp.solve(jp.lozi(a=1.84), 0.1)
    assert jp.distance(second, first) == pytest.approx(jp.distance(second, on_grid("lozi", 0.1)), rel=0.05)


@BOTH
@pytest.mark.slow
def test_step_cap_warns(operator):
    with pytest.warns(jp.ConvergenceWarning, match="max_steps"):
        assert (
            jp.solve(jp.lozi(), 0.1, tol=1e-6, max_steps=1, operator=operator).status == jp.Status.STEP_LIMIT
        )


@BOTH_SLOWLY
def test_two_attractors_warn(operator):
    with pytest.warns(jp.ConvergenceWarning, match="separate attractors"):
        assert not jp.solve(
            jp.Map(two_wells, 0.0, (-3, 3)), 1e-4 if operator == "nodes" else 0.005, operator=operator
        ).converged


def test_interrupt_leaves_the_library_usable(monkeypatch, capsys):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(descent, "descend", interrupt)
        jp.solve(jp.lozi(), 0.1, progress=True)
    assert "fit" in capsys.readouterr().err
    again = jp.solve(jp.lozi(), 0.1, progress=False)
    np.testing.assert_allclose(again.escape_rate, solved("lozi", 0.1).escape_rate, REPEATS)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "value"),
    [("method", "fast"), ("tol", 0), ("tol", "1e-3"), ("max_size", -1), ("seed", 0.5), ("operator", "grid")],
)
def test_bad_settings(name, value):
    with pytest.raises(ValueError, match=name):
        jp.solve(jp.lozi(), 0.1, **{name: value})


def test_bad_use():
    with pytest.raises(ValueError, match="use refit"):
        jax.grad(lambda a: jp.solve(jp.lozi(a=a), 0.1).escape_rate)(1.85)
    with pytest.raises(ValueError, match="operator.*three dimensions"):
        jp.solve(jp.coupled_lozi(), 0.1, operator="nodes")
    with pytest.raises(ValueError, match="operator.*refined"):
        jp.solve(jp.lozi(), 0.1, "paper", operator="nodes")
    with pytest.raises(ValueError, match="system must be a Map"):
        jp.solve(jp.lozi, 0.1)
    with pytest.raises(ValueError, match=r"x must have shape \(..., 2\)"):
        solved("lozi", 0.1).density(np.zeros((2, 5)))
    with pytest.raises(ValueError, match="observable.*jax.numpy"):
        solved("lozi", 0.1).average(lambda x: np.cos(x[0]))
