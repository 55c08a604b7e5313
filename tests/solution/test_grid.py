import numpy as np
import pytest
from gallery_cases import two_wells
from references import NOISY_MAPS, label, system_of
from scipy import linalg, stats

import jaxpart as jp

MATRIX = np.array([[0.5, 0.3], [-0.2, 0.4]])
LINEAR = jp.Map(lambda x, p: p @ x, MATRIX, ([-2, -2], [2, 2]))


# test_accuracy.py has the rest.
QUICK_ROWS = [row for row in NOISY_MAPS if np.min(row["noise"]) >= 0.01 or row["map"] == "quartic"]


@pytest.mark.parametrize("row", QUICK_ROWS, ids=label)
def test_grid_matches_the_references(row):
    result = jp.solve_on_grid(system_of(row), row["noise"])
    error = abs(result.escape_rate - row["escape_rate"])
    assert (
        error < max(1e-5 * row["escape_rate"], 1e-9) and error < result.escape_rate_error + row["grid_change"]
    )
    np.testing.assert_allclose(
        result.average(lambda x: (x[0], x[0] ** 2)), [row["mean_x"], row["mean_x2"]], atol=2e-6
    )


@pytest.mark.parametrize("noise", [[[0.02, 0.01], [0.01, 0.015]], [[0.02, 0.02], [0.02, 0.02]]])
@pytest.mark.slow
def test_grid_gives_the_ornstein_uhlenbeck_gaussian_and_spectrum(noise):
    result = jp.solve_on_grid(LINEAR, noise)
    covariance = linalg.solve_discrete_lyapunov(MATRIX, np.array(noise))
    x = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 50)
    assert result.escape_rate + result.escape_rate_error < 1e-14
    exact = stats.multivariate_normal(cov=covariance).pdf(x)
    np.testing.assert_allclose(
        result.density(x), exact, atol=(1e-2 if noise[0] == noise[1] else 1e-5) * exact.max()
    )
    np.testing.assert_allclose(result.eigenvalues(3), [1, *np.linalg.eigvals(MATRIX)], atol=1e-4)
    lagged = [(np.linalg.matrix_power(MATRIX, lag) @ covariance)[0, 0] for lag in range(4)]
    np.testing.assert_allclose(result.autocorrelation(lambda x: x[0], 3), lagged, atol=1e-6)


@pytest.mark.slow
def test_grid_refusals_and_warnings():
    with pytest.raises(ValueError, match="noise is too weak.*max_entries"):
        jp.solve_on_grid(jp.lozi(), 1e-12)
    with pytest.raises(ValueError, match="system has 4 dimensions"):
        jp.solve_on_grid(jp.coupled_lozi(), 0.1)
    with pytest.warns(jp.ConvergenceWarning, match="separate attractors"):
        assert not jp.solve_on_grid(jp.Map(two_wells, 0.0, (-3, 3)), 1e-4).converged
    with pytest.warns(jp.ConvergenceWarning, match="max_entries"):
        jp.solve_on_grid(jp.henon(), 0.05, tol=1e-9, max_entries=1_000_000)


def test_grid_shows_progress_only_when_asked(capsys):
    jp.solve_on_grid(jp.lozi(), 0.1, progress=True)
    assert "grid" in capsys.readouterr().err
    jp.solve_on_grid(jp.lozi(), 0.1)
    assert not capsys.readouterr().err
