"""`solve` and what builds on it, for a map with reflecting walls, against Nyström's method with a mirror image."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import DATA
from scipy.sparse.linalg import eigs
from scipy.stats import multivariate_normal

import jaxpart as jp
from jaxpart._numerics.grids import product_grid

slow = pytest.mark.slow
MIRRORED_BELOW = "reflecting", "absorbing"
WALK = jp.Map(lambda x, p: x - p["shift"], {"shift": 0.05}, (0, 1), walls=[MIRRORED_BELOW])
TRAP = jp.Map(
    lambda x, p: jnp.array([p["a"] * x[0] + 0.2 * x[1], 0.3 * x[1] + 0.2 * jnp.sin(2 * x[0])]),
    {"a": 0.6},
    ([0, -1], [1, 1]),
    holes=[([0.25, 0.0], [0.5, 0.5])],
    walls=[MIRRORED_BELOW, "absorbing"],
)


class Exact(NamedTuple):
    escape_rate: float
    points: np.ndarray
    volumes: np.ndarray
    masses: np.ndarray


def by_images(system, noise):
    """For a wall at 0 on the first axis. The panels end on the sides of the hole."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    lines, widths = [], []
    for lower, upper in zip(*system.domain, strict=True):
        edges = np.linspace(lower, upper, 5)
        lines.append((edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel())
        widths.append(np.outer(np.diff(edges), weights / 2).ravel())
    points, volumes = product_grid(lines), product_grid(widths).prod(1)
    for lower, upper in np.asarray(system.holes):
        volumes *= ~((points > lower) & (points < upper)).all(1)

    images = np.asarray(jax.vmap(system)(points))
    mirrored = points * np.r_[-1, np.ones(system.dim - 1)]
    kick = multivariate_normal(np.zeros(system.dim), noise)
    kernel = kick.pdf(points[:, None] - images) + kick.pdf(mirrored[:, None] - images)
    [value], vector = eigs(volumes[:, None] * kernel, 1, v0=volumes)
    return Exact(-np.log(value.real), points, volumes, (vector / vector.sum()).real.ravel())


def slope_of(function, at):
    return (function(at + 1e-5) - function(at - 1e-5)) / 2e-5


def rate_of_the_walk(shift=0.05, noise=0.04):
    return by_images(WALK.with_params(shift=shift), noise).escape_rate


@cache
def solved_walk():
    return jp.solve(WALK, 0.04)


def test_a_walk_is_solved_on_nodes():
    solution, exact = solved_walk(), by_images(WALK, 0.04)
    assert solution.converged and solution.operator == "nodes"
    assert abs(solution.escape_rate - exact.escape_rate) <= solution.escape_rate_error < 1e-6
    assert solution.average(lambda x: x[0]) == pytest.approx(exact.masses @ exact.points[:, 0], rel=1e-7)
    np.testing.assert_allclose(solution.density(exact.points), exact.masses / exact.volumes, rtol=1e-4)


def test_its_gaussians_are_fitted():
    solution, exact = solved_walk(), by_images(WALK, 0.04)
    gaussians = zip(solution.weights, solution.centers, solution.covariances, strict=True)
    fitted = sum(weight * multivariate_normal(*shape).pdf(exact.points) for weight, *shape in gaussians)
    np.testing.assert_allclose(fitted, exact.masses / exact.volumes, rtol=3e-3)


def test_it_is_saved_bit_for_bit(tmp_path):
    solved_walk().save(tmp_path / "walk.npz")
    loaded = jp.load(tmp_path / "walk.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(solved_walk())
    jax.tree.map(np.testing.assert_array_equal, loaded, solved_walk())


@slow
def test_a_file_of_version_6_opens_and_starts_a_refit():
    saved = jp.load(DATA / "solution_v6.npz")
    assert saved.escape_rate == pytest.approx(rate_of_the_walk(), rel=1e-6)
    moved = jp.refit(saved, WALK.with_params(shift=0.06), 0.04)
    assert moved.escape_rate == pytest.approx(rate_of_the_walk(0.06), rel=1e-6) and moved.residual < 1e-6
    with pytest.warns(jp.ConvergenceWarning, match="too far"):
        jp.refit(saved, WALK, 1e-4)


@slow
def test_the_operator_and_the_nodes_alone():
    assert jp.solve_on_grid(WALK, 0.04).escape_rate == pytest.approx(rate_of_the_walk(), rel=1e-6)
    operator = jp.transfer_operator(WALK, 0.04)
    masses = operator.volumes
    for _ in range(300):
        masses = operator.step(masses / masses.sum())
    assert -np.log(masses.sum()) == pytest.approx(rate_of_the_walk(), rel=1e-5)


@slow
def test_derivatives_by_response_and_in_a_sweep():
    by_shift = slope_of(rate_of_the_walk, 0.05)
    by_noise = slope_of(lambda noise: rate_of_the_walk(noise=noise), 0.04)
    found = jp.response(WALK, 0.04)
    assert found.converged and found.operator == "nodes"
    assert abs(found.params_gradient["shift"] - by_shift) < found.params_gradient_error["shift"] < 1e-5
    assert abs(found.noise_gradient - by_noise) < found.noise_gradient_error < 1e-5
    swept = jp.sweep(WALK, [0.03, 0.04], gradient=True)
    np.testing.assert_allclose(swept.escape_rate, [rate_of_the_walk(noise=0.03), rate_of_the_walk()], 1e-6)
    assert swept.params_gradient["shift"][1] == pytest.approx(by_shift, rel=1e-5)


@slow
def test_the_spectrum_and_a_fit_to_samples():
    exact = by_images(WALK, 0.04)
    leading = jp.spectrum(solved_walk(), WALK, 0.04).eigenvalues[0]
    assert leading == pytest.approx(np.exp(-exact.escape_rate), rel=1e-6)

    rng = np.random.default_rng(0)
    x = rng.uniform(size=100_000)
    for _ in range(30):
        x = np.abs(x - 0.05 + 0.2 * rng.normal(size=len(x)))
        x = x[x < 1]
    fit = jp.fit_samples(WALK.with_params(shift=0.04), 0.04, x[:, None], fit_noise=False)
    assert fit.converged and abs(fit.params["shift"] - 0.05) < 4 * fit.params_error["shift"] < 0.01


@slow
def test_a_hole_is_left_out_of_marginals_and_samples():
    solution, exact = jp.solve(TRAP, 0.06), by_images(TRAP, 0.06)
    assert solution.converged and solution.escape_rate == pytest.approx(exact.escape_rate, rel=1e-5)

    line, index = np.unique(exact.points[:, 0], return_inverse=True)
    widths = np.tile(np.polynomial.legendre.leggauss(8)[1] / 8, 4)
    np.testing.assert_allclose(
        solution.marginal(line[:, None], [0]), np.bincount(index, exact.masses) / widths, 1e-3
    )

    samples = np.asarray(solution.sample(1, 10**5))
    assert (np.asarray(solution.density(samples)) > 0).all()
    misses = samples.mean(0) - exact.masses @ exact.points
    assert (np.abs(misses) < 4 * samples.std(0) / len(samples) ** 0.5).all()


@slow
def test_a_grid_has_room_for_a_correlation_that_was_not_listed():
    """Noise that is a function needs blocks, and a correlation needs several times as many."""
    system = jp.Map(TRAP.f, TRAP.params, TRAP.domain, walls=TRAP.walls)
    noise = np.array([[0.06, 0.01], [0.01, 0.06]])
    grid = jp.make_grid(system, lambda x: 0.06)
    found = jp.solve_on_grid(system, lambda x: noise, grid=grid)
    assert found.escape_rate == pytest.approx(by_images(system, noise).escape_rate, rel=1e-4)


@slow
def test_an_axis_between_two_walls_needs_no_noise():
    """It only copies the other axis, and so never meets its walls."""

    def delayed(x, p):
        return jnp.array([0.5 * x[0] - 0.3 * x[1], 0.5 * x[0]])

    box = [-1, -1], [1, 1]
    walled = jp.solve_on_grid(jp.Map(delayed, None, box, walls=["absorbing", "reflecting"]), [0.1, 0])
    assert walled.escape_rate == pytest.approx(
        jp.solve_on_grid(jp.Map(delayed, None, box), [0.1, 0]).escape_rate, rel=1e-4
    )


def test_a_conserved_coordinate_is_refused_by_name():
    system = jp.Map(lambda x, p: x * np.array([0.5, 1]), None, ([-1, -1], [1, 1]), walls="reflecting")
    with pytest.raises(ValueError, match="noise never reaches some direction"):
        jp.solve(system, [0.1, 0], operator="nodes")
