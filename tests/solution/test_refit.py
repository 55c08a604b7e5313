from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import plain, row_of, solved

import jaxpart as jp

POINT = [0.3, 0.4]


def outputs(result):
    return jnp.array([result.escape_rate, result.average(lambda x: x[0] ** 2), result.density(POINT)])


def differences(make, start):
    return _differences(make, *start)


@cache
def _differences(make, *start):
    start = np.array(start)
    steps = 1e-3 * np.diag(start)
    ends = [[outputs(plain(make(*p[:2]), p[2])) for p in start + sign * steps] for sign in (1, -1)]
    return (np.subtract(*ends) / (2e-3 * start[:, None])).T


@pytest.mark.slow
@pytest.mark.parametrize(("operator", "accuracy"), [("nodes", 1e-4), ("pieces", 0.01)])
def test_gradient_of_the_escape_rate(operator, accuracy):
    solution, start = solved("lozi", 0.1, operator=operator), np.array([1.85, 0.3, 0.1])
    gradient = jax.grad(lambda p: jp.refit(solution, jp.lozi(p[0], p[1]), p[2]).escape_rate)(start)
    np.testing.assert_allclose(gradient, differences(jp.lozi, start)[0], rtol=accuracy)


@pytest.mark.parametrize("operator", ["nodes", pytest.param("pieces", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_refit_moves_the_basis_and_says_when_it_went_too_far(operator):
    solution = solved("lozi", 0.1, operator=operator)
    near, exact = jp.refit(solution, jp.lozi(1.9), 0.09), plain(jp.lozi(1.9), 0.09)
    assert near.converged and abs(near.escape_rate - exact.escape_rate) < 3 * near.escape_rate_error
    assert exact.distance(near) < 1e-6 and near.params["a"] == 1.9 and near.operator == operator
    for system, noise in [(jp.lozi(), 0.003), (jp.lozi(domain=([-1, -1], [1, 1])), 0.1)][
        : 1 + (operator == "pieces")
    ]:
        with pytest.warns(jp.ConvergenceWarning, match="too far"):
            assert not jp.refit(solution, system, noise).converged


@pytest.mark.slow
def test_refit_on_nodes_follows_the_domain():
    system = jp.lozi(domain=([-2.3, -2.4], [2.6, 2.5]))
    solution = solved("lozi", 0.1)
    moved, exact = jp.refit(solution, system, 0.1), plain(system, 0.1)
    assert jax.tree.structure(moved._plan) == jax.tree.structure(solution._plan)
    assert moved.escape_rate == pytest.approx(exact.escape_rate, rel=1e-5) and exact.distance(moved) < 1e-5


@pytest.mark.slow
def test_refit_warns_when_the_attractor_leaves_the_nodes():
    system = jp.Map(lambda x, p: x / 2 + p, 0.0, ([-1, -1], [1, 1]))
    solution = jp.solve(system, 1e-4)
    with pytest.warns(jp.ConvergenceWarning, match="too far"):
        assert not jp.refit(solution, jp.Map(system.f, 0.4, system.domain), 1e-4).converged


@pytest.mark.slow
def test_derivatives_in_a_jump_a_face_and_a_rare_rate():
    def f(x, p):
        return jnp.where(x < p[0], p[1] * x + 0.15, 0.6 * (1 - x) + 0.1)

    def problem(p):
        return jp.Map(f, p[:2], (0, p[2])), p[3]

    start = np.array([0.5, 1.2, 0.95, 0.001])
    solution, steps = jp.solve(*problem(start)), 1e-5 * np.diag(start)
    ends = [
        [np.log(plain(*problem(p), [p[0]]).escape_rate) for p in start + sign * steps] for sign in (1, -1)
    ]
    gradient = jax.grad(lambda p: jnp.log(jp.refit(solution, *problem(p)).escape_rate))(start)
    assert solution.escape_rate < 1e-5
    np.testing.assert_allclose(gradient * start, np.subtract(*ends) / 2e-5, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_hessian_of_the_escape_rate():
    solution, start = solved("lozi", 0.1), np.array([1.85, 0.3, 0.1])
    hessian = jax.hessian(lambda p: jp.refit(solution, jp.lozi(p[0], p[1]), p[2]).escape_rate)(start)
    ends = [[differences(jp.lozi, p)[0] for p in start + sign * 0.01 * np.diag(start)] for sign in (1, -1)]
    np.testing.assert_allclose(hessian, np.subtract(*ends) / (0.02 * start[:, None]), rtol=0.01)


def test_bad_arguments():
    with pytest.raises(ValueError, match="solution must be"):
        jp.refit(None, jp.lozi(), 0.1)
    with pytest.raises(ValueError, match="dimensions"):
        jp.refit(solved("lozi", 0.1), jp.quartic(), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "operator", "accuracy", "of_average"),
    [
        ("lozi", "nodes", 1e-4, 1e-3),
        ("henon", "nodes", 1e-4, 1e-3),
        ("lozi", "pieces", 0.01, 0.02),
        pytest.param("henon", "pieces", 0.02, 0.02, marks=pytest.mark.optimised),
    ],
)
def test_all_derivatives_against_the_references(name, operator, accuracy, of_average):
    row, solution, make = row_of(name, 0.01), solved(name, 0.01, operator=operator), getattr(jp, name)
    start = np.array([*row["params"].values(), 0.01])
    jacobian = jax.jacfwd(lambda p: outputs(jp.refit(solution, make(p[0], p[1]), p[2])))(start)
    np.testing.assert_allclose(jacobian[0], list(row["escape_rate_derivative"].values()), rtol=accuracy)
    exact = differences(make, start)
    np.testing.assert_allclose(jacobian[1], exact[1], rtol=of_average)
    np.testing.assert_allclose(
        jacobian[2] * start, exact[2] * start, atol=0.02 * np.abs(exact[2] * start).max()
    )


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["nodes", "pieces"])
def test_jit_and_vmap(operator):
    solution, values = solved("lozi", 0.1, operator=operator), jnp.array([1.8, 1.9])
    batch = jax.jit(jax.vmap(lambda a: jp.refit(solution, jp.lozi(a), 0.1)))(values)
    assert batch.converged.all() and "escape rate" in repr(batch)
    exact = [plain(jp.lozi(a), 0.1).escape_rate for a in values]
    np.testing.assert_allclose(batch.escape_rate, exact, rtol=1e-3)


@pytest.mark.slow
def test_pieces_have_no_second_derivative():
    solution = solved("lozi", 0.1, operator="pieces")
    with pytest.raises(NotImplementedError, match="first derivatives"):
        jax.hessian(lambda a: jp.refit(solution, jp.lozi(a), 0.1).escape_rate)(1.85)


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["nodes", "pieces"])
def test_gradient_through_values_that_functions_close_over(operator):
    def problem(size):
        system = jp.Map(lambda x, p: 1 - 18 * size * jnp.abs(x), domain=(-1.6, 1.6))
        return system, lambda x: size / 5 * (1 + x[0] ** 2 / 4)

    solution = jp.solve(*problem(0.1), operator=operator)
    slope = jax.grad(lambda size: jp.refit(solution, *problem(size)).escape_rate)(0.1)
    up, down = (plain(*problem(size)).escape_rate for size in (0.1001, 0.0999))
    assert slope == pytest.approx((up - down) / 2e-4, rel=0.02)


@pytest.mark.slow
def test_refit_follows_a_kink_that_is_a_constant_of_the_function():
    def tent(peak, slope):
        return jp.Map(lambda x, p: 1 - p * jnp.abs(x - peak), slope, (-2, 2))

    def rate(solution, slope):
        return jp.refit(solution, tent(0.013, slope), 0.02).escape_rate

    solution = jp.solve(tent(0.0, 2.2), 0.02)
    expected = pytest.approx(plain(tent(0.013, 2.2), 0.02, (0.013,)).escape_rate, rel=1e-6)
    assert jax.jit(lambda slope: rate(solution, slope))(2.2) == expected
    assert jax.jit(rate)(solution, 2.2) == expected
