import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import DATA, row_of
from scipy import stats

import jaxpart as jp
from jaxpart import steps


def test_image_of_a_linear_map_and_its_gradient_have_the_closed_form():
    def system(slope):
        return jp.Map(lambda x, p: p * x, slope, (-9, 9))

    state = steps.init(jp.optimal_partition(system(0.5), 0.1), system(0.5), 0.1)
    state = dataclasses.replace(state, centers=jnp.ones((1, 1)), factors=jnp.full((1, 1, 1), 0.4))

    def exact(slope):
        return jax.scipy.stats.norm.pdf(0.2, slope, jnp.sqrt(0.16 * slope**2 + 0.1))

    ours = jax.value_and_grad(lambda slope: steps.image(state, system(slope), 0.1, 0.2))(0.5)
    np.testing.assert_allclose(ours, jax.value_and_grad(exact)(0.5), rtol=1e-9)
    np.testing.assert_allclose(steps.density(state, [0.2, 3.0]), stats.norm(1, 0.4).pdf([0.2, 3.0]))


def test_a_solution_is_nearly_a_fixed_point():
    solution = jp.load(DATA / "solution_v1.npz")
    state, x = steps.init(solution, jp.lozi(), 0.1), solution.partition.centers
    expected = np.exp(-row_of("lozi", 0.1)["escape_rate"]) * steps.density(state, x)
    np.testing.assert_allclose(steps.image(state, jp.lozi(), 0.1, x), expected, rtol=0.01)
    with pytest.raises(ValueError, match="state must come"):
        steps.power(solution, jp.lozi(), 0.1)
    with pytest.raises(ValueError, match="start must be"):
        steps.init(solution, jp.quartic(), 0.1)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_whole_fit_inside_jit():
    @jax.jit
    def fit(state, system):
        state = jax.lax.fori_loop(0, 12, lambda _, state: steps.power(state, system, 0.01), state)
        return jax.lax.fori_loop(0, 10, lambda _, state: steps.gauss_newton(state, system, 0.01), state)

    state = fit(steps.init(jp.optimal_partition(jp.henon(), 0.01), jp.henon(), 0.01), jp.henon())
    assert state.escape_rate == pytest.approx(row_of("henon", 0.01)["escape_rate"], rel=0.02)
    assert state.residual < 1e-3
