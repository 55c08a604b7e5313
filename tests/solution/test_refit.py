import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import row_of, solved

import jaxpart as jp

POINT = [0.3, 0.4]


def outputs(result):
    return jnp.array([result.escape_rate, result.average(lambda x: x[0] ** 2), result.density(POINT)])


def differences(make, start):
    steps = 1e-3 * np.diag(start)
    ends = [[outputs(jp.solve_on_grid(make(*p[:2]), p[2])) for p in start + sign * steps] for sign in (1, -1)]
    return (np.subtract(*ends) / (2e-3 * start[:, None])).T


@pytest.mark.slow
def test_gradient_of_the_escape_rate_against_the_grid():
    solution, start = solved("lozi", 0.1), np.array([1.85, 0.3, 0.1])
    gradient = jax.grad(lambda p: jp.refit(solution, jp.lozi(p[0], p[1]), p[2]).escape_rate)(start)
    np.testing.assert_allclose(gradient, differences(jp.lozi, start)[0], rtol=0.01)


def test_refit_moves_the_basis_and_says_when_it_went_too_far():
    solution = solved("lozi", 0.1)
    near, exact = jp.refit(solution, jp.lozi(1.9), 0.09), jp.solve_on_grid(jp.lozi(1.9), 0.09)
    assert near.converged and abs(near.escape_rate - exact.escape_rate) < 3 * near.escape_rate_error
    assert jp.distance(near, exact) < 1e-6 and near.params["a"] == 1.9
    for system, noise in [(jp.lozi(), 0.003), (jp.lozi(domain=([-1, -1], [1, 1])), 0.1)]:
        with pytest.warns(jp.ConvergenceWarning, match="too far"):
            assert not jp.refit(solution, system, noise).converged


def test_bad_arguments():
    with pytest.raises(ValueError, match="solution must be"):
        jp.refit(None, jp.lozi(), 0.1)
    with pytest.raises(ValueError, match="dimensions"):
        jp.refit(solved("lozi", 0.1), jp.quartic(), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "accuracy"), [("lozi", 0.01), ("henon", 0.02)])
def test_all_derivatives_against_the_references(name, accuracy):
    row, solution, make = row_of(name, 0.01), solved(name, 0.01), getattr(jp, name)
    start = np.array([*row["params"].values(), 0.01])
    jacobian = jax.jacfwd(lambda p: outputs(jp.refit(solution, make(p[0], p[1]), p[2])))(start)
    np.testing.assert_allclose(jacobian[0], list(row["escape_rate_derivative"].values()), rtol=accuracy)
    exact = differences(make, start)
    np.testing.assert_allclose(jacobian[1], exact[1], rtol=0.02)
    np.testing.assert_allclose(
        jacobian[2] * start, exact[2] * start, atol=0.02 * np.abs(exact[2] * start).max()
    )


@pytest.mark.slow
def test_jit_vmap_and_no_second_derivative():
    solution, values = solved("lozi", 0.1), jnp.array([1.8, 1.9])
    batch = jax.jit(jax.vmap(lambda a: jp.refit(solution, jp.lozi(a), 0.1)))(values)
    assert batch.converged.all() and "escape rate" in repr(batch)
    exact = [jp.solve_on_grid(jp.lozi(a), 0.1).escape_rate for a in values]
    np.testing.assert_allclose(batch.escape_rate, exact, rtol=1e-3)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        jax.hessian(lambda a: jp.refit(solution, jp.lozi(a), 0.1).escape_rate)(1.85)


@pytest.mark.slow
def test_gradient_through_values_that_functions_close_over():
    def problem(size):
        system = jp.Map(lambda x, p: 1e4 * size * (0.5**4 - (0.5 - x) ** 4), domain=(-0.5, 1.5))
        return system, lambda x: size * (1 + x[0] ** 2)

    solution = jp.solve(*problem(0.002))
    slope = jax.grad(lambda size: jp.refit(solution, *problem(size)).escape_rate)(0.002)
    up, down = (jp.solve_on_grid(*problem(size)).escape_rate for size in (0.00201, 0.00199))
    assert slope == pytest.approx((up - down) / 2e-5, rel=0.02)
