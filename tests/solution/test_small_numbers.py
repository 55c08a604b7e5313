"""Rare escape and rare hops, on nodes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gallery_cases import two_wells
from hypothesis import given
from hypothesis import strategies as st
from nystrom import reference
from random_families import wave
from references import LINE, RARE_RATES, rare_system

import jaxpart as jp
from jaxpart.operator.hopping import Rates, shares_of

TILTED = jp.Map(lambda x, p: jnp.tanh(2 * x) + p["tilt"], {"tilt": 0.02}, (-3, 3))
# The mass at x < 0, by elimination without subtraction, computed independently of jaxpart.
LEFT = {0.03: 0.0919767260, 0.015: 0.00969316346, 0.008: 1.64768819e-4}


def left(result):
    return result.average(lambda x: x[0] < 0)


@pytest.mark.parametrize(
    "row",
    [pytest.param(r, marks=[pytest.mark.slow] * (r["map"] in ("lozi", "henon"))) for r in RARE_RATES],
    ids=lambda r: f"{r['map']}-{r['noise']}",
)
def test_rare_rates(row):
    solution = jp.solve(rare_system(row["map"]), row["noise"])
    error = abs(solution.log_escape_rate - np.log(row["escape_rate"]))
    assert error < min(
        1e-3, 3 * solution.escape_rate_error / solution.escape_rate + row["relative_grid_change"]
    )


def test_logarithm_warns_where_floats_run_out():
    solution = jp.solve(LINE, 1e-4)
    with pytest.warns(jp.ConvergenceWarning, match="below 1e-290.*rare_escape"):
        assert solution.log_escape_rate == -np.inf
    assert jp.solve_on_grid(jp.circle_map(), 0.01).log_escape_rate == -np.inf


@pytest.mark.slow
def test_gradient_of_a_rare_rate():
    solution = jp.solve(jp.lozi(1.6), 0.003)
    assert jax.grad(lambda a: jp.refit(solution, jp.lozi(a), 0.003).log_escape_rate)(1.6) == pytest.approx(
        150.8, rel=1e-3
    )


@pytest.mark.slow
def test_fit_from_and_to_a_tiny_rate():
    found = jp.fit_escape_rate(LINE.with_params(slope=0.45), 0.01, 1e-15, "slope")
    assert reference(found.system, 0.01, wells=True).escape_rate == pytest.approx(1e-15, rel=2e-3, abs=0)


@pytest.mark.parametrize("noise", LEFT)
@pytest.mark.parametrize("solver", [jp.solve, jp.solve_on_grid])
def test_two_wells(solver, noise):
    result = solver(TILTED, noise)
    assert (
        left(result) == pytest.approx(LEFT[noise], rel=1e-3)
        and result.density(np.linspace(-3, 3, 999)).min() >= 0
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "noise", "edges"),
    [
        (
            jp.Map(lambda x, p: x - 0.75 * wave(x) - 0.004 * x**3 + 0.003, None, (-3.5, 3.5)),
            0.002,
            np.arange(-2.5, 3),
        ),
        (jp.Map(lambda x, p: x + 0.02 * (x - x**3 + 0.02), None, (-2, 2)), 1e-3, np.array([-2, 0, 2])),
        (jp.Map(lambda x, p: 2.15 * x - x**3 + 0.002, None, (-1.6, 1.6)), 1e-3, np.array([-2, 0, 2])),
        (jp.Map(two_wells, 0.02, (-1.2, 1.24)), 0.006, np.array([-2, 0, 2])),
    ],
    ids=["seven wells", "slow drift", "two cycles", "leaking"],
)
def test_every_well_has_its_share(system, noise, edges):
    def shares(result):
        return result.average(lambda x: (x > edges[:-1]) & (x < edges[1:]))

    exact, solution = reference(system, noise, edges, 12, wells=True), jp.solve(system, noise)
    np.testing.assert_allclose(shares(solution), shares(exact), rtol=0.01)
    assert solution.escape_rate == pytest.approx(exact.escape_rate, rel=1e-3, abs=0)


@pytest.mark.slow
def test_wells_in_the_plane():
    system = jp.Map(
        lambda x, p: jnp.array([jnp.tanh(2 * x[0]) + 0.02, x[1] / 2 + x[0] / 10]), None, ([-3, -2], [3, 2])
    )
    assert left(jp.solve(system, 0.015)) == pytest.approx(LEFT[0.015], rel=1e-3)


@pytest.mark.slow
def test_gradient_of_a_share_from_a_file(tmp_path):
    jp.solve(TILTED, 0.008).save(tmp_path / "wells.npz")
    solution = jp.load(tmp_path / "wells.npz")
    ours = jax.grad(lambda tilt: jnp.log(left(jp.refit(solution, TILTED.with_params(tilt=tilt), 0.008))))(
        0.02
    )
    up, down = (
        left(reference(TILTED.with_params(tilt=tilt), 0.008, [0], 12, True)) for tilt in (0.0201, 0.0199)
    )
    assert ours == pytest.approx(np.log(up / down) / 2e-4, rel=1e-3)


@given(st.lists(st.floats(-60, -1), min_size=8, max_size=8))
def test_shares_of_a_row_of_wells_are_in_detailed_balance(exponents):
    forwards, backwards = 10.0 ** np.reshape(exponents, (2, 4))
    shares = jax.jit(shares_of)(Rates(np.diag(forwards, -1) + np.diag(backwards, 1), np.zeros(5)))
    np.testing.assert_allclose(shares[1:] * backwards, shares[:-1] * forwards, rtol=1e-8)


@pytest.mark.parametrize(
    ("domain", "noise"), [((-3, 3), 0.03), ((-1.2, 1.24), 0.015)], ids=["closed", "leaking"]
)
def test_simulation_notices_that_it_has_not_mixed(domain, noise):
    with pytest.warns(jp.ConvergenceWarning, match="not mixed"):
        assert not jp.simulate(jp.Map(two_wells, 0.02, domain), noise).converged


def test_a_cycle_that_keeps_its_phase_has_mixed():
    assert jp.simulate(jp.Map(lambda x, p: 3.55 * x * (1 - x), None, (0, 1)), 1e-7, 10**7).converged


@pytest.mark.slow
def test_conserved_coordinate_warns():
    with pytest.warns(jp.ConvergenceWarning, match="forget their start"):
        jp.solve(jp.Map(lambda x, p: x * np.array([0.5, 1]), None, ([-1, -1], [1, 1])), [0.01, 0])
