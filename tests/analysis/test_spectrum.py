import numpy as np
import pytest
from references import on_grid, solved

import jaxpart as jp


@pytest.mark.parametrize(
    ("name", "noise"),
    [("lozi", 0.1), *(pytest.param(name, 0.01, marks=pytest.mark.slow) for name in ("lozi", "henon"))],
)
def test_eigenvalues_and_autocorrelation_against_the_grid(name, noise):
    solution, grid, system = solved(name, noise), on_grid(name, noise), getattr(jp, name)()
    result = jp.spectrum(solution, system, noise)
    np.testing.assert_allclose(result.eigenvalues, grid.eigenvalues(3), rtol=0.01)
    exact = grid.autocorrelation(lambda x: x[0], 10)
    np.testing.assert_allclose(
        jp.autocorrelation(solution, system, noise, lambda x: x[0], 10), exact, atol=0.005 * exact[0]
    )
    # The grid's operator, which is independent, must map each eigenfunction to its multiple.
    operator = grid._rebuild()
    masses = result.eigenfunctions(operator.nodes) * operator.volumes[:, None]
    for value, mass in zip(result.eigenvalues, masses.T, strict=True):
        assert np.abs(operator.step(mass) - value * mass).sum() < 0.01
    np.testing.assert_allclose(np.abs(masses).sum(0), 1, rtol=0.01)


def test_limits():
    solution = solved("lozi", 0.1)
    with pytest.warns(jp.ConvergenceWarning, match="max_functions"):
        assert not jp.spectrum(solution, jp.lozi(), 0.1, tol=1e-12, max_functions=200).converged
    with pytest.raises(ValueError, match="max_functions"):
        jp.spectrum(solution, jp.lozi(), 0.1, max_functions=10)
    with pytest.raises(ValueError, match="observable"):
        jp.autocorrelation(solution, jp.lozi(), 0.1, lambda x: x)
