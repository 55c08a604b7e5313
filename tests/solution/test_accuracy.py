"""The refined method against the references, in every regime that the docs claim."""

import gallery
import jax.numpy as jnp
import pytest
from gallery_cases import cases, driven_lozi
from references import NOISY_MAPS, label, row_of, system_of

import jaxpart as jp

pytestmark = pytest.mark.slow

ROWS = [
    row
    for row in NOISY_MAPS
    if row["params"].get("a") != 1.7 and (row["map"], row["noise"]) not in [("lozi", 1e-3), ("lozi", 1e-4)]
]


@pytest.mark.parametrize("row", ROWS, ids=label)
def test_reference_rows(row):
    system, noise = system_of(row), row["noise"]
    solution = jp.solve(system, noise)
    strict = row["map"] == "lozi" and noise != [0.01, 0]
    error = abs(solution.escape_rate - row["escape_rate"])
    assert error < min((1e-3 if strict else 5e-3) * row["escape_rate"], 3 * solution.escape_rate_error)
    assert jp.distance(solution, jp.solve_on_grid(system, noise)) < (1e-6 if strict else 1e-4)
    assert not strict or len(solution.weights) <= 1.5 * len(solution.partition)


def test_tight_tolerance():
    assert jp.solve(jp.lozi(), 0.01, tol=1e-5).escape_rate == pytest.approx(
        row_of("lozi", 0.01)["escape_rate"], rel=1e-5
    )


@pytest.mark.parametrize("noise", [1e-3, 1e-4])
def test_weak_noise(noise):
    assert jp.solve(jp.lozi(), noise, tol=0.01).escape_rate == pytest.approx(
        row_of("lozi", noise)["escape_rate"], rel=0.01
    )


@pytest.mark.parametrize("dim", [4, 8, 16])
def test_driven_lozi_has_the_escape_rate_of_the_plane(dim):
    solution = jp.solve(driven_lozi(dim - 2), 0.03, tol=0.01)
    assert solution.escape_rate == pytest.approx(row_of("lozi", 0.03)["escape_rate"], rel=0.01)


def test_two_expanding_directions_against_a_simulation():
    system = jp.coupled_lozi()
    run, solution = jp.simulate(system, 0.05, 2 * 10**7), jp.solve(system, 0.05, tol=0.02)
    assert solution.escape_rate == pytest.approx(run.escape_rate, rel=0.02)
    assert jnp.abs(solution.average(jnp.square) / run.average(jnp.square) - 1).max() < 0.02


def test_map_that_is_undefined_outside_its_domain():
    system = jp.Map(lambda x, p: 3.6 * jnp.sqrt(x) * (1 - x) - 0.3, domain=(0, 1.5))
    solution, reference = jp.solve(system, 0.003, tol=0.01), jp.solve_on_grid(system, 0.003, tol=1e-3)
    assert abs(solution.escape_rate - reference.escape_rate) < 3 * solution.escape_rate_error


@pytest.mark.parametrize(
    "case",
    [c for c in cases() if c.hard or ("typed" in c.name and not c.held_out)],
    ids=lambda case: case.name,
)
def test_gallery_is_honest(case):
    row = gallery.measure(case, "refined")
    assert row["honest"]
    assert case.hard or (row["status"] == "converged" and row["distance"] < 1e-4)
