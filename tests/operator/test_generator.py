"""The parts of a flow's operator, on grids small enough for dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import SPRING

import jaxpart as jp
from jaxpart._numerics.grids import whole_cells
from jaxpart.operator.flows.generator import make_generator, points_of
from jaxpart.operator.flows.grid import EXIT, LOST, even_lines, make_grid, refined
from jaxpart.operator.flows.resolvent import Resolvent, forecast
from jaxpart.systems.region import Region, as_walls


def random_grid(rng, dim):
    periodic = tuple(rng.random(dim) < 0.3)
    walls = as_walls((rng.random((dim, 2)) < 0.5) & ~np.array(periodic)[:, None])
    holes = np.sort(rng.uniform(0.2, 0.8, (rng.integers(2), 2, dim)), 1)
    space = Region(np.zeros(dim), np.ones(dim), holes, periodic, walls)
    lines = even_lines(space, 3)
    wanted = rng.random([len(line) - 1 for line in lines]) < 0.8
    wanted.flat[0] = True
    return space, make_grid(space, lines, wanted)


def random_generator(rng, grid, order):
    x = points_of(grid, order).reshape(-1, grid.dim)
    root = rng.normal(size=(grid.dim, grid.dim)) * (1 + x[:, :1, None])
    return make_generator(
        grid, order, np.sin(x @ rng.normal(size=(grid.dim, grid.dim)) + 1), root @ root.mT / 4
    )


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_the_resolvent_solves_the_generator_and_keeps_count_of_all_mass(seed, dim):
    rng = np.random.default_rng(seed)
    grid, wait = random_grid(rng, dim)[1], rng.uniform(0.1, 10)
    generator = random_generator(rng, grid, 2 + (dim < 3))
    resolvent, nodes = Resolvent(grid, generator, wait), generator.volumes.shape[1]
    masses, values = rng.uniform(size=(2, 1, generator.volumes.size))
    z = np.concatenate(resolvent.solve(masses.reshape(grid.count, -1, 1)), 1)[..., 0]
    rows, shared = generator.rows(z), generator.places >= 0
    np.testing.assert_allclose(
        generator.volumes * z[:, :nodes] / wait - rows[:, :nodes], masses.reshape(-1, nodes), 1e-7
    )
    assert (
        np.abs(np.bincount(generator.places[shared], rows[:, nodes:][shared], 1)).max()
        < 1e-8 * np.abs(z).max()
    )
    np.testing.assert_allclose(
        values @ resolvent.step(masses).T, resolvent.step_back(values) @ masses.T, 1e-8
    )
    np.testing.assert_allclose(resolvent.step_back(np.ones_like(values))[0] + resolvent.leaks.sum(0), 1, 1e-8)


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_a_refined_grid_covers_what_was_kept_and_ends_on_the_holes(seed, dim):
    rng = np.random.default_rng(seed)
    space, grid = random_grid(rng, dim)
    everything, parts = np.ones(grid.count, bool), [rng.uniform(0.5, 3, len(line) - 1) for line in grid.lines]
    finer = refined(grid, space, parts, everything, ~everything)
    x = whole_cells(grid.boxes, 2).points.reshape(-1, 1, dim)
    assert ((x >= finer.boxes[:, 0]) & (x <= finer.boxes[:, 1])).all(2).any(1).all()
    assert not space.in_hole(whole_cells(finer.boxes, 3).points).any()
    assert (finer.links == EXIT - 2 * dim).any() <= space.has_holes and (
        refined(grid, space, parts).links != LOST
    ).all()


def test_the_forecast_holds_the_factors():
    rng, space = np.random.default_rng(0), Region(np.zeros(2), np.ones(2), np.zeros((0, 2, 2)), (True, False))
    grid = make_grid(space, even_lines(space, 12))
    resolvent = Resolvent(grid, random_generator(rng, grid, 4), 1.0)
    held = sum(
        x.nbytes
        for x in jax.tree.leaves((resolvent._cells, [stage[2] for stage in resolvent._faces._stages]))
    )
    assert held < forecast(grid, 4).bytes < 3 * held


@pytest.mark.oldest
def test_a_step_of_the_public_operator_is_the_exact_gaussian():
    L = jp.transfer_operator(SPRING, 1.0, time_step=0.3)
    x, start = np.asarray(L.points[:, 0]), len(L.points) // 3
    mean, variance = x[start] * np.exp(-0.6), (1 - np.exp(-1.2)) / 4
    exact = np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    masses = L.step(np.arange(len(x)) == start)
    np.testing.assert_allclose(masses / L.volumes, exact, atol=1e-4)
    assert L.time_step == pytest.approx(0.3) and "2 exits" in repr(L)
    np.testing.assert_allclose(L.step_back(np.ones_like(x)) + L.leaks.sum(1), 1, 1e-11)
    np.testing.assert_allclose(
        jax.jit(jax.grad(lambda m: x @ L.step(m)))(masses), L.step_back(x), 1e-10, 1e-14
    )
    np.testing.assert_allclose(
        jax.vmap(L.step)(jnp.stack([masses, 2 * masses]))[1], 2 * L.step(masses), 1e-10, 1e-14
    )


def test_the_leaks_tell_the_exits_apart():
    """Free diffusion leaves a rod by each end in proportion to the distance from the other."""
    L = jp.transfer_operator(jp.Flow(lambda x, p: 0 * x, None, (0, 2), holes=[(1, 1.5)]), 1.0, time_step=5.0)
    x = np.asarray(L.points[:, 0])
    exact = np.stack([np.maximum(1 - x, 0), np.maximum(2 * x - 3, 0), np.where(x < 1, x, 4 - 2 * x)], 1)
    np.testing.assert_allclose(L.leaks, exact, atol=1e-5)
