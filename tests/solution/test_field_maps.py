"""Models with uneven, singular or slow noise or with many variables, against simulation and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from field_cases import FIELD_CASES
from references import FIELD_MAPS
from scipy import linalg

import jaxpart as jp


@pytest.mark.slow
@pytest.mark.parametrize("row", FIELD_MAPS, ids=lambda row: row["name"])
def test_field_maps(row):
    solution = jp.solve(*FIELD_CASES[row["name"]])
    found = solution.escape_rate, *solution.average(lambda x: (x[0], x[0] ** 2))
    values, errors = np.transpose([row[name] for name in ("escape_rate", "mean", "mean_square")])
    # The errors are from only eight populations, so four of them are not rare.
    own = np.array([solution.escape_rate_error, 0, 0])
    if solution.operator == "particles":
        own = 3 * np.array([own[0], *solution.average_error(lambda x: (x[0], x[0] ** 2))])
    np.testing.assert_array_less(abs(found - values), 5 * errors + own)


@pytest.mark.slow
def test_noise_that_spans_decades_and_its_gradient():
    """With x′ = 1/5 + x/2 + √(v x²) ξ the mean is 2/5, and the mean square follows from it."""

    def mean_square(variance):
        return (0.04 + 0.08) / (0.75 - variance)

    system = jp.Map(lambda x, p: 0.2 + x / 2, None, (0, 6))
    solution = jp.solve(system, lambda x: 0.004 * x[0] ** 2)
    found = jax.value_and_grad(
        lambda v: jp.refit(solution, system, lambda x: v * x[0] ** 2).average(lambda x: x @ x)
    )
    np.testing.assert_allclose(found(0.004), jax.value_and_grad(mean_square)(0.004), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("matrix", "noise", "corner"),
    [([[0.5, 0.3], [0.003, 0.995]], [0.01, 1e-7], [1.3, 0.1]), ([[1.2, -0.6], [1, 0]], [0.01, 0], [2, 2])],
    ids=["slow variable", "autoregression"],
)
def test_linear_maps_have_the_covariance_of_lyapunov(matrix, noise, corner):
    solution = jp.solve(jp.Map(lambda x, p: p @ x, np.array(matrix), (-np.array(corner), corner)), noise)
    exact = linalg.solve_discrete_lyapunov(np.array(matrix), np.diag(noise))
    np.testing.assert_allclose(solution.average(lambda x: jnp.outer(x, x)), exact, rtol=1e-3)
