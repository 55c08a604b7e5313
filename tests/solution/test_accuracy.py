"""The refined method against the references, in every regime that the docs claim."""

import gallery
import jax.numpy as jnp
import numpy as np
import pytest
import random_cases
from gallery_cases import cases, driven_lozi
from nystrom import reference
from random_families import FAMILIES, draw
from references import NOISY_MAPS, label, plain, row_of, system_of

import jaxpart as jp

pytestmark = pytest.mark.slow

BY_PIECES = [
    row
    for row in NOISY_MAPS
    if row["params"].get("a") != 1.7 and (row["map"], row["noise"]) not in [("lozi", 1e-3), ("lozi", 1e-4)]
]


def check_by_pieces(row, exact):
    system, noise = system_of(row), row["noise"]
    strict = row["map"] == "lozi" and noise != [0.01, 0]
    solution = jp.solve(system, noise, tol=1e-3 if strict or system.dim == 1 else 5e-3, operator="pieces")
    error = abs(solution.escape_rate - row["escape_rate"])
    assert error < min((1e-3 if strict else 5e-3) * row["escape_rate"], 3 * solution.escape_rate_error)
    assert exact.distance(solution) < (1e-6 if strict else 1e-4)
    assert not strict or len(solution.weights) <= 1.5 * len(solution.partition)


@pytest.mark.parametrize("row", NOISY_MAPS, ids=label)
def test_reference_rows(row):
    system, noise = system_of(row), row["noise"]
    solution = jp.solve(system, noise)
    error = abs(solution.escape_rate - row["escape_rate"])
    assert solution.operator == "nodes" and error < 2e-5 * row["escape_rate"]
    assert error < max(1e-5 * row["escape_rate"], 1e-9)
    assert error < solution.escape_rate_error + row["grid_change"]
    np.testing.assert_allclose(
        solution.average(lambda x: (x[0], x[0] ** 2)), [row["mean_x"], row["mean_x2"]], atol=2e-6
    )
    if noise not in (1e-3, 1e-4) or system.dim == 1:
        assert (exact := plain(system, noise)).distance(solution) < (1e-6 if np.min(noise) else 1e-4)
        if row in BY_PIECES:
            check_by_pieces(row, exact)


@pytest.mark.parametrize("name", ["lozi", "henon"])
def test_tolerance_of_a_millionth_with_few_gaussians(name):
    system = getattr(jp, name)()
    solution, exact = jp.solve(system, 0.01, tol=1e-6), reference(system, 0.01, (0.0,), width=4)
    assert solution.escape_rate == pytest.approx(exact.escape_rate, rel=1e-6) and exact.error < 1e-9
    assert len(solution.weights) <= 200 and exact.distance(solution) < 1e-6


def test_tight_tolerance_by_pieces():
    assert jp.solve(jp.lozi(), 0.01, tol=1e-5, operator="pieces").escape_rate == pytest.approx(
        row_of("lozi", 0.01)["escape_rate"], rel=1e-5
    )


@pytest.mark.parametrize("noise", [1e-3, 1e-4])
def test_weak_noise_by_pieces(noise):
    assert jp.solve(jp.lozi(), noise, tol=0.01, operator="pieces").escape_rate == pytest.approx(
        row_of("lozi", noise)["escape_rate"], rel=0.01
    )


@pytest.mark.parametrize("dim", [4, 8, 16])
def test_driven_lozi_has_the_escape_rate_of_the_plane(dim):
    solution = jp.solve(driven_lozi(dim - 2), 0.03, tol=0.01)
    assert solution.escape_rate == pytest.approx(row_of("lozi", 0.03)["escape_rate"], rel=0.01)


def test_two_expanding_directions_against_a_simulation():
    system = jp.coupled_lozi()
    run, solution = jp.simulate(system, 0.1, 2 * 10**7), jp.solve(system, 0.1, tol=0.02)
    assert solution.escape_rate == pytest.approx(run.escape_rate, rel=0.02)
    assert jnp.abs(solution.average(jnp.square) / run.average(jnp.square) - 1).max() < 0.02


@pytest.mark.parametrize("operator", ["nodes", "pieces"])
def test_map_that_is_undefined_outside_its_domain(operator):
    system = jp.Map(lambda x, p: 3.6 * jnp.sqrt(x) * (1 - x) - 0.3, domain=(0, 1.5))
    solution, exact = (
        jp.solve(system, 0.003, tol=0.01, operator=operator),
        plain(system, 0.003, np.geomspace(1e-9, 0.01, 15)),
    )
    assert abs(solution.escape_rate - exact.escape_rate) < 3 * solution.escape_rate_error


@pytest.mark.parametrize(
    "case", [c for c in cases() if c.hard or "typed" in c.name], ids=lambda case: case.name
)
def test_gallery_is_honest(case):
    if case.name == "Hénon 1.2, rare escape":
        # Still far too rare for the pieces, at a third of the cost.
        case = case._replace(noise=1e-3)
    row = gallery.measure(case, exact := gallery.reference_for(case))
    assert row["honest"]
    assert case.hard or (row["status"] == "converged" and (case.stored or row["distance"] < 1e-5))
    if case.hard or not case.held_out:
        # On a hard case the pieces would spend a minute in pursuit of the default tol.
        row = gallery.measure(case, exact, operator="pieces", tol=5e-3 if case.hard else None)
        assert row["honest"]
        assert case.hard or (row["status"] == "converged" and row["distance"] < 1e-4)


@pytest.mark.parametrize(
    "family", [family for family in FAMILIES if not family.noise], ids=lambda family: family.name
)
def test_a_random_case_of_each_family(family):
    # Where ρ fills a torus, the reference takes many minutes at weak noise.
    least = 0.005 if len(family.start) == 2 and np.any(family.periodic) else 0
    row = random_cases.measure(
        family, next(seed for seed in range(4, 99) if draw(family, seed).noise > least)
    )
    assert row["verdict"] in ("compared", "bounded")
    assert family.check == "simulation" or row["distance"] < 1e-5


@pytest.mark.parametrize("name", ["one axis: threshold", "vanishing: Ricker", "decades: ARCH"])
def test_a_random_case_with_a_fields_own_noise(name):
    """The dearer kinds are in test_field_maps.py."""
    row = random_cases.measure(next(family for family in FAMILIES if family.name == name), 4)
    assert row["verdict"] in ("compared", "bounded") and row["moments"] < 0.01
