import jax
import numpy as np
import pytest
from references import on_grid, row_of, solved
from scipy import optimize, stats

import jaxpart as jp
from jaxpart.fit.paper import paper_operator, quadratic_form


@pytest.mark.parametrize(
    "noise", [0.1, *(pytest.param(n, marks=pytest.mark.slow) for n in (0.03, 0.02, 0.01, 0.003))]
)
def test_lozi_is_as_accurate_as_the_paper_and_knows_its_error(noise):
    solution, exact = solved("lozi", noise, "paper"), row_of("lozi", noise)["escape_rate"]
    error = abs(solution.escape_rate - exact)
    assert error < 0.25 * exact and error / 2 < solution.escape_rate_error < 10 * error + 0.1 * exact
    assert jp.distance(solution, on_grid("lozi", noise)) < (0.05 if noise <= 0.02 else 0.15)
    np.testing.assert_allclose(solution.centers, solution.partition.centers)
    assert solution.average(lambda x: 1) == pytest.approx(1) and 0 <= solution.negative_mass < 0.01


def test_optax_reaches_the_linear_algebra_minimum():
    solution = solved("lozi", 0.1, "paper")
    problem = solution.partition, jp.lozi(), 0.1
    form = quadratic_form(solution.partition, paper_operator(*problem))
    best = optimize.minimize_scalar(
        lambda rate: 1 / (form.masses @ np.linalg.solve(form.matrix(rate), form.masses)),
        bounds=(0, 1),
        options={"xatol": 1e-9},
    )
    value, slopes = jax.jit(jax.value_and_grad(jp.cost, (0, 1)))(
        solution.weights, solution.escape_rate, *problem
    )
    assert value == pytest.approx(float(best.fun), rel=1e-8) and solution.escape_rate == pytest.approx(
        float(best.x), rel=1e-4
    )
    assert max(np.abs(slope).max() for slope in slopes) < 1e-6


def test_cost_against_direct_integration():
    system, partition = jp.lozi(), solved("lozi", 0.1, "paper").partition
    weights = np.random.default_rng(0).uniform(size=len(partition))
    nodes, volumes = np.polynomial.legendre.leggauss(36)
    axis, volumes = 1.25 * np.r_[nodes - 1, nodes + 1], 1.25 * np.r_[volumes, volumes]
    x, volume = (
        np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2),
        np.outer(volumes, volumes).ravel(),
    )
    density = weights @ [
        stats.multivariate_normal(*cell).pdf(x)
        for cell in zip(partition.centers, partition.covariances, strict=True)
    ]
    density /= volume @ density
    across, up = (
        stats.norm.pdf(axis[:, None], column, np.sqrt(0.1)) for column in np.asarray(jax.vmap(system)(x)).T
    )
    image = ((across * volume * density) @ up.T).ravel()
    exact = volume @ (image - np.exp(-0.05) * density) ** 2
    assert jp.cost(weights.tolist(), 0.05, partition, system, 0.1) == pytest.approx(exact, rel=0.01)
    with pytest.raises(ValueError, match="weights"):
        jp.cost(weights[1:], 0.05, partition, system, 0.1)


def test_caps_and_tolerances_are_reported():
    with pytest.warns(jp.ConvergenceWarning, match="max_steps"):
        assert not jp.solve(jp.lozi(), 0.1, "paper", max_steps=1).converged
    with pytest.warns(jp.ConvergenceWarning, match='method="refined"'):
        assert not jp.solve(jp.lozi(), 0.1, "paper", tol=1e-3).converged
