"""The default `solve` on maps of the kinds that users bring, and its choice of operator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gallery_cases import logistic
from hypothesis import given
from hypothesis import strategies as st
from references import ORDINARY_MAPS, exact, ordinary_system, plain, row_of, solved
from scipy import integrate, special

import jaxpart as jp
from jaxpart.operator.grid import first, making, packing, refinement

ROWS = [
    pytest.param(
        row,
        marks=[pytest.mark.slow]
        * (row["map"] in ("tinkerbell", "second iterate", "logistic at 4, weak noise")),
    )
    for row in ORDINARY_MAPS
]
AFFINE = jp.Map(lambda x, p: p["slope"] * x + p["shift"], {"slope": 0.0, "shift": 0.0}, (-1, 1))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["map"])
def test_ordinary_maps(row):
    system = ordinary_system(row)
    solution = jp.solve(system, row["noise"])
    error = abs(solution.escape_rate - row["escape_rate"])
    assert solution.operator == "nodes" and solution.escape_rate_error < 1e-3 * solution.escape_rate
    assert error < 3 * solution.escape_rate_error + (row["relative_grid_change"] + 1e-9) * row["escape_rate"]
    np.testing.assert_allclose(
        solution.average(lambda x: (x[0], x[0] ** 2)), [row["mean_x"], row["mean_x2"]], rtol=1e-5
    )
    # The second iterate breaks where its first step reaches 3/8 or 1/2.
    breaks = [3 / 8, 0.5, 11 / 16, 0.75, *(0.5 - np.sqrt(1 - np.array([3 / 8, 0.5])) / 2)]
    assert plain(system, row["noise"], breaks).distance(solution) < 1e-5


@pytest.mark.parametrize("solver", [jp.solve, jp.solve_on_grid])
def test_average_of_a_logarithmic_pole(solver):
    result = solver(jp.Map(logistic, 3.9, (0, 1)), 1e-4)
    assert result.average(lambda x: jnp.log(jnp.abs(3.9 * (1 - 2 * x[0])))) == pytest.approx(
        0.4949315, rel=1e-4
    )


def test_average_of_a_logarithmic_pole_in_the_plane():
    solution = solved("lozi", 0.1)
    # On a line, adaptive quadrature can be told where the pole is.
    expected = integrate.quad(
        lambda x: np.log(abs(x)) * float(solution.marginal(x, [0])), -2.5, 2.5, points=[0]
    )[0]
    assert solution.average(lambda x: jnp.log(jnp.abs(x[0]))) == pytest.approx(expected, abs=1e-4)
    assert solution.average(lambda x: jnp.cos(3 * x[1])) == pytest.approx(
        exact("lozi", 0.1).average(lambda x: jnp.cos(3 * x[1])), abs=1e-4
    )


@given(st.floats(-1.1, 1.1), st.floats(0.15, 1.0))
def test_constant_map_has_the_rate_of_one_kick(shift, sigma):
    result = jp.solve_on_grid(AFFINE.with_params(shift=shift), sigma**2)
    rate = -np.log1p(-special.ndtr((shift - 1) / sigma) - special.ndtr((-1 - shift) / sigma))
    assert abs(result.escape_rate - rate) < result.escape_rate_error < 1e-5 * rate


@pytest.mark.parametrize("noise", [0.05, 0.02, 0.013])
def test_rare_escape_keeps_its_relative_precision(noise):
    system = AFFINE.with_params(slope=0.5)
    assert jp.solve(system, noise).escape_rate == pytest.approx(
        plain(system, noise).escape_rate, rel=1e-4, abs=0
    )


def test_steep_repeller_has_the_rate_of_its_two_fixed_points():
    # A box that holds both branches whole; their slopes are ±1000 to a part in a thousand.
    solution = jp.solve(jp.Map(logistic, 1000.0, (-0.1, 1.1)), 1e-4)
    assert solution.escape_rate == pytest.approx(np.log(500), rel=1e-3)


def test_noise_far_wider_than_the_domain():
    solution = jp.solve(AFFINE, 100.0)
    assert solution.escape_rate == pytest.approx(-np.log(special.erf(0.1 / np.sqrt(2))), rel=1e-6)
    assert solution.density(0.0) == pytest.approx(0.5, rel=0.01)


def test_no_gaussian_hides_where_the_density_is_nil():
    system = jp.Map(lambda x, p: jnp.tanh(2 * x) + 0.02, domain=(-3, 3))
    # By elimination without subtraction, computed independently of jaxpart.
    assert jp.solve(system, 0.03).average(lambda x: x[0] < 0) == pytest.approx(0.0919767260, rel=1e-4)


@pytest.mark.slow
def test_map_that_switches_on_a_circle():
    def f(x, p):
        return jnp.where(
            x @ x < 0.5, jnp.array([1.6 * x[0] + 0.3, x[1] - x[0]]), jnp.array([0.4 * x[1], -0.7 * x[0]])
        )

    system = jp.Map(f, domain=([-1.3] * 2, [1.3] * 2))
    run = jp.simulate(system, 0.003, 4 * 10**7)
    assert abs(jp.solve(system, 0.003).escape_rate - run.escape_rate) < 4 * run.escape_rate_error


def test_closed_system_has_no_escape():
    solution = jp.solve(AFFINE.with_params(slope=0.5), 1e-12)
    assert solution.escape_rate == 0 and solution.escape_rate_error < 1e-14 and solution.operator == "nodes"
    assert solution.average(lambda x: x[0] ** 2) == pytest.approx(1e-12 / 0.75, rel=1e-6, abs=0)


@pytest.mark.slow
def test_domain_with_no_periodic_orbit():
    system = AFFINE.with_params(slope=1.0, shift=0.1)
    solution, expected = jp.solve(system, 0.02), plain(system, 0.02)
    assert not len(solution.partition) and solution.escape_rate == pytest.approx(
        expected.escape_rate, rel=1e-6
    )
    assert expected.distance(solution) < 1e-6
    with pytest.raises(ValueError, match="no periodic orbit"):
        jp.solve(system, 0.02, operator="pieces")
    for solver in (jp.solve, jp.solve_on_grid):
        with pytest.raises(ValueError, match="loses every trajectory"):
            solver(AFFINE.with_params(shift=9.0), 0.02)


@pytest.mark.slow
def test_partition_over_max_size():
    solution = jp.solve(jp.lozi(), 0.03, max_size=36)
    assert not solution.partition.finished and len(solution.weights) <= 36
    assert solution.escape_rate == pytest.approx(row_of("lozi", 0.03)["escape_rate"], rel=1e-5)
    with pytest.warns(jp.ConvergenceWarning, match="max_size"):
        assert not jp.solve(jp.lozi(), 0.03, max_size=3).converged


@pytest.mark.slow
def test_pieces_stand_in_where_the_nodes_do_not_fit(monkeypatch):
    monkeypatch.setattr(packing, "bytes_for", lambda *_: np.inf)
    solution = jp.solve(jp.lozi(), 0.1)
    assert (
        solution.operator == "pieces"
        and solution.escape_rate == solved("lozi", 0.1, operator="pieces").escape_rate
    )
    with pytest.raises(ValueError, match="noise is too weak.*pieces"):
        jp.solve(jp.lozi(), 0.1, operator="nodes")


@pytest.mark.slow
def test_pieces_stand_in_where_the_nodes_do_not_settle(monkeypatch):
    monkeypatch.setattr(first, "_SIGMAS", 12.0)
    monkeypatch.setattr(making, "_FEWEST_IF_CHEAP", {})
    monkeypatch.setattr(refinement, "_MOST_ROUNDS", 1)
    assert jp.solve(jp.lozi(), 0.1).operator == "pieces"
    with pytest.warns(jp.ConvergenceWarning, match="quadrature"):
        assert jp.solve(jp.lozi(), 0.1, operator="nodes").status == jp.Status.QUADRATURE


@pytest.mark.newest
@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        lambda x, a: jnp.interp(x, jnp.array([-2.0, 0, 2]), 1 - a * jnp.array([2.0, 0, 2])),
        lambda x, a: 1 - jax.lax.fori_loop(0, 2, lambda _, y: jnp.sqrt(a) * jnp.abs(y), x),
    ],
    ids=["interp", "loop"],
)
def test_a_tent_written_with_library_calls(f):
    system = jp.Map(f, 2.2, (-2, 2))
    assert jp.solve(system, 0.02).escape_rate == pytest.approx(
        plain(system, 0.02, (0.0,)).escape_rate, rel=1e-8
    )
