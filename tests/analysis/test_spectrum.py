import numpy as np
import pytest
from references import LINE, exact, solved

import jaxpart as jp

CASES = [
    (name, noise, operator)
    for name, noise in [("lozi", 0.1), ("lozi", 0.01), ("henon", 0.01)]
    for operator in ("nodes", "pieces")
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "noise", "operator"), CASES)
def test_eigenvalues_and_autocorrelation_against_the_reference(name, noise, operator):
    solution, plain, system = solved(name, noise, operator=operator), exact(name, noise), getattr(jp, name)()
    result, accuracy = jp.spectrum(solution, system, noise), 1e-4 if operator == "nodes" else 0.01
    np.testing.assert_allclose(result.eigenvalues, plain.eigenvalues(3), rtol=accuracy)
    expected = plain.autocorrelation(lambda x: x[0], 10)
    np.testing.assert_allclose(
        jp.autocorrelation(solution, system, noise, lambda x: x[0], 10),
        expected,
        atol=accuracy / 2 * expected[0],
    )
    # The reference's operator must map each eigenfunction to its multiple.
    masses = result.eigenfunctions(plain.points) * plain.volumes[:, None]
    for value, mass in zip(result.eigenvalues, masses.T, strict=True):
        assert np.abs(plain.step(mass.real) + 1j * plain.step(mass.imag) - value * mass).sum() < accuracy
    np.testing.assert_allclose(np.abs(masses).sum(0), 1, rtol=0.01)


@pytest.mark.slow
def test_limits_on_nodes():
    with pytest.warns(jp.ConvergenceWarning, match="finest grid"):
        assert not jp.spectrum(jp.solve(LINE, 0.1), LINE, 0.1, k=20, tol=1e-15).converged
    solution = solved("lozi", 0.1)
    with pytest.raises(ValueError, match="k must be at most"):
        jp.spectrum(solution, jp.lozi(), 0.1, k=10**5)
    with pytest.raises(ValueError, match="observable"):
        jp.autocorrelation(solution, jp.lozi(), 0.1, lambda x: x)


@pytest.mark.slow
def test_limits_with_pieces():
    solution = solved("lozi", 0.1, operator="pieces")
    with pytest.warns(jp.ConvergenceWarning, match="max_functions"):
        assert not jp.spectrum(solution, jp.lozi(), 0.1, tol=1e-12, max_functions=200).converged
    with pytest.raises(ValueError, match="max_functions"):
        jp.spectrum(solution, jp.lozi(), 0.1, max_functions=10)
    with pytest.raises(ValueError, match="observable"):
        jp.autocorrelation(solution, jp.lozi(), 0.1, lambda x: x)
