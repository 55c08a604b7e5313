import numpy as np
import pytest
from references import plain

import jaxpart as jp


def independent_samples(a, b, noise, size):
    """The survivors of a plain NumPy simulation, which share nothing with the fit."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-0.5, 0.5, (3 * size, 2))
    for _ in range(50):
        x = np.stack([1 - a * np.abs(x[:, 0]) + b * x[:, 1], x[:, 0]], 1) + np.sqrt(noise) * rng.normal(
            size=x.shape
        )
        x = x[(np.abs(x) <= 2.5).all(1)]
    return x[:size]


@pytest.mark.slow
@pytest.mark.optimised
def test_parameters_from_unordered_samples():
    """From below. notebooks/fitting_to_data.ipynb asserts the same from above."""
    fit = jp.fit_samples(
        jp.lozi(1.85 * 0.95, 0.3 * 0.95), 0.005, independent_samples(1.85, 0.3, 0.01, 100_000)
    )
    errors = np.abs([fit.params["a"] - 1.85, fit.params["b"] - 0.3, fit.noise - 0.01])
    assert fit.converged and (errors < [0.0185, 0.003, 0.0005]).all()
    assert (errors < 4 * np.array([*fit.params_error.values(), fit.noise_error])).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_parameter_for_a_given_escape_rate():
    fit = jp.fit_escape_rate(jp.lozi(), 0.1, 0.1, "a")
    assert fit.converged and plain(fit.system, 0.1).escape_rate == pytest.approx(0.1, rel=1e-3)
    with pytest.warns(jp.ConvergenceWarning, match="max_steps"):
        assert not jp.fit_escape_rate(jp.lozi(), 0.1, 0.1, "a", max_steps=1).converged


def test_bad_arguments():
    with pytest.raises(ValueError, match="samples.*1 lie outside"):
        jp.fit_samples(jp.lozi(), 0.1, [[0, 0], [9, 9]])
    with pytest.raises(ValueError, match="free"):
        jp.fit_samples(jp.lozi(), 0.1, [[0, 0]], free=["c"])
    with pytest.raises(ValueError, match="free"):
        jp.fit_escape_rate(jp.lozi(), 0.1, 0.1, "c")
    with pytest.raises(ValueError, match="target"):
        jp.fit_escape_rate(jp.lozi(), 0.1, -1, "a")
