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
from jaxpart.operator.flows.generator import Coefficients, make_generator, points_in
from jaxpart.operator.flows.grid import forecast, pack
from jaxpart.operator.flows.mesh import EXIT, LOST, WALL, breaks_of, even_lines, make_mesh, refined
from jaxpart.operator.flows.resolvent import make_resolvent
from jaxpart.systems.region import Region, as_walls


def random_mesh(rng, dim):
    periodic = tuple((rng.random(dim) < 0.3).tolist())
    walls = as_walls((rng.random((dim, 2)) < 0.5) & ~np.array(periodic)[:, None])
    holes = np.sort(rng.uniform(0.2, 0.8, (rng.integers(2), 2, dim)), 1)
    space = Region(np.zeros(dim), np.ones(dim), holes, periodic, walls)
    lines = even_lines(space, 3)
    wanted = rng.random([len(line) - 1 for line in lines]) < 0.8
    wanted.flat[0] = True
    return space, make_mesh(space, lines, wanted)


def random_resolvent(rng, space, mesh, order, wait):
    grid = pack(mesh, breaks_of(space), space.walls, space.periodic)
    x = np.asarray(jax.jit(points_in, static_argnums=1)(grid._mesh.boxes, order))
    root = rng.normal(size=(mesh.dim, mesh.dim)) * (1 + x[..., :1, None])
    sampled = Coefficients(np.sin(x @ rng.normal(size=(mesh.dim, mesh.dim)) + 1), root @ root.mT / 4)
    generator = make_generator(grid._mesh, sampled, order=order)
    return make_resolvent(generator, grid._elimination, np.asarray(wait), differentiable=False)


def dense_resolvent(mesh, generator, wait):
    """The matrix of a step, from the generator's rows and one dense solve. Facing sides share their unknowns."""
    nodes, sides = generator.volumes.shape[1], 2 * mesh.dim
    per_face = generator.beyond.shape[1] // sides
    units = np.broadcast_to(
        np.eye(nodes + sides * per_face)[:, None], generator.gains.shape[1:] + generator.gains.shape
    )
    rows = np.asarray(jax.jit(lambda generator: jax.vmap(generator.rows)(units))(generator))
    numbers, unknowns = {}, []
    for cell, links in enumerate(mesh.links):
        names = [(cell, node) for node in range(nodes)]
        for side, node in np.ndindex(sides, per_face):
            face = frozenset([(cell, side), (links[side], side ^ 1)])
            names.append((face, node) if links[side] >= WALL else None)
        unknowns.append([numbers.setdefault(name, len(numbers)) if name else -1 for name in names])
    unknowns = np.array(unknowns)
    matrix = np.zeros((len(numbers) + 1,) * 2)
    np.add.at(matrix, (unknowns[:, :, None], unknowns[:, None]), -rows[:, : mesh.count].transpose(1, 2, 0))
    inner, volumes = unknowns[:, :nodes].ravel(), np.asarray(generator.volumes)[: mesh.count].ravel()
    matrix[inner, inner] += volumes / wait
    return volumes[:, None] * np.linalg.inv(matrix[:-1, :-1])[np.ix_(inner, inner)] / wait


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_the_resolvent_solves_the_generator_and_keeps_count_of_all_mass(seed, dim):
    rng = np.random.default_rng(seed)
    (space, mesh), wait = random_mesh(rng, dim), rng.uniform(0.1, 10)
    resolvent = random_resolvent(rng, space, mesh, 2 + (dim < 3), wait)
    real = np.asarray(resolvent.volumes) > 0
    vector = rng.uniform(size=len(real)) * real
    matrix = dense_resolvent(mesh, resolvent.generator, wait)
    np.testing.assert_allclose(np.asarray(resolvent.step(vector))[real], matrix @ vector[real], 1e-8, 1e-12)
    np.testing.assert_allclose(
        np.asarray(resolvent.step_back(vector))[real], vector[real] @ matrix, 1e-8, 1e-12
    )
    np.testing.assert_allclose(
        np.asarray(resolvent.step_back(1.0 * real)) + np.sum(resolvent.leaving, 0), real, 1e-8
    )


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_a_refined_grid_covers_what_was_kept_and_ends_on_the_holes(seed, dim):
    rng = np.random.default_rng(seed)
    space, grid = random_mesh(rng, dim)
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
    mesh = make_mesh(space, even_lines(space, 16))
    held = sum(x.nbytes for x in jax.tree.leaves(random_resolvent(rng, space, mesh, 8, 1.0)))
    assert held < forecast(mesh).bytes < 3 * held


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
