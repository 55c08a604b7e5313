"""Return maps. Rössler's is checked against its stochastic flow in notebooks/a_flow_and_its_section.ipynb."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import RING, RING_SECTION
from scipy import linalg

import jaxpart as jp

slow = pytest.mark.slow
MATRIX = np.array([[-0.1, -1.0, 0.0], [1.0, -0.1, 0.0], [0.3, 0.0, -0.7]])
NOISE = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 3.0]]) * 1e-3
BOX = ([-5] * 3, [5] * 3)


def gathered(time):
    limit, decay = linalg.solve_continuous_lyapunov(MATRIX, -NOISE), linalg.expm(MATRIX * time)
    return limit - decay @ limit @ decay.T


@slow
@pytest.mark.oldest
def test_linear_flow_has_the_closed_form():
    flow, section = jp.Flow(lambda x, p: MATRIX @ x, None, BOX), jp.Section([0, 1, 0])
    system, spread = jp.return_map(flow, section, NOISE, domain=([0, -2], [3, 2]), check=False)
    end = linalg.expm(MATRIX * 2 * np.pi) @ [2.0, 0.0, 0.5]
    onto = (np.eye(3) - np.outer(MATRIX @ end, [0, 1, 0]) / (MATRIX @ end)[1])[[0, 2]]
    np.testing.assert_allclose(system([2.0, 0.5]), end[[0, 2]], 1e-8)
    np.testing.assert_allclose(spread(jnp.array([2.0, 0.5])), onto @ gathered(2 * np.pi) @ onto.T, 1e-8)
    # On its axis the flow never leaves the section, and at the origin it rests.
    assert np.isnan([system([0.0, 1.0]), system([0.0, 0.0]), system([9.0, 0.0])]).all()


@slow
def test_forced_linear_flow_has_the_closed_form():
    flow = jp.Flow(lambda x, p, t: MATRIX @ x + jnp.sin(t * np.pi), None, BOX, period=2.0)
    system, spread = jp.return_map(flow, None, NOISE, check=False)
    np.testing.assert_allclose(spread(jnp.zeros(3)), gathered(2.0), 1e-8)
    np.testing.assert_allclose(system.jacobian(jnp.zeros(3)), linalg.expm(2 * MATRIX), atol=1e-9)


@slow
def test_limit_cycle():
    """The radius r obeys the gradient of a potential, so ⟨r²⟩ = μ for weak noise, and var r = Δ/4μ."""
    system, spread = jp.return_map(RING, RING_SECTION, 1e-5)
    solution, run = jp.solve(system, spread), jp.simulate(RING, 1e-5, 10**7, section=RING_SECTION)
    [neighbourhood] = solution.partition.covariances.ravel().tolist()
    assert neighbourhood == pytest.approx(1e-5 / 0.4, rel=1e-6) and neighbourhood == pytest.approx(
        run.samples.var(), rel=0.05
    )
    assert abs(run.return_time - 2 * np.pi) < 4 * run.return_time_error < 0.02

    def mean_square(mu):
        moved = system.with_params(mu=mu)
        return jp.time_average(jp.refit(solution, moved, spread), moved, lambda x: x @ x)

    np.testing.assert_allclose(jax.value_and_grad(mean_square)(0.1), [0.1, 1.0], 2e-3)
    # The noise follows the parameters: a stiffer ring has a narrower density, whatever its speed.
    result = jp.sweep(system, spread, {"omega": [3.0]})
    assert result.average(lambda u: u[0] ** 2) - result.average(lambda u: u[0]) ** 2 == pytest.approx(
        neighbourhood, rel=0.01
    )


@slow
def test_strong_noise_is_not_of_first_order():
    with pytest.warns(jp.ConvergenceWarning, match="does not describe this flow"):
        jp.return_map(RING, RING_SECTION, 0.01)
