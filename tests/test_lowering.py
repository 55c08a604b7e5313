"""Every jitted kernel lowers for CUDA, with no host callback, and the branches for a GPU give what the CPU's do.

So that they need no GPU, the package is told that the CPU is one.
"""

import dataclasses
import importlib
import pkgutil
import threading
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gallery_cases import driven_lozi, two_wells
from references import CUBE, DATA, LINE, RING, RING_SECTION, card, pretend_gpu, row_of

import jaxpart as jp
from jaxpart._numerics import devices
from jaxpart._numerics.batches import scan_chunks
from jaxpart._numerics.compiling import Kernel
from jaxpart.analysis import series
from jaxpart.fit.pieces.gauss_newton import Fit, descend
from jaxpart.gaussians.mixture import Mixture
from jaxpart.operator.grid import indicators, wells
from jaxpart.operator.grid.eigenpair import solved_pair
from jaxpart.operator.grid.operator import frozen_operator
from jaxpart.operator.grid.strays import more_stray
from jaxpart.operator.pieces.sample import draw_sample
from jaxpart.operator.pieces.shapes import Sizes
from jaxpart.operator.pieces.splitting_rule import first_rule
from jaxpart.operator.pieces.terms import Operator, make_terms
from jaxpart.orbits.newton import iterate
from jaxpart.sweep import bands
from jaxpart.systems.noise import as_noise
from jaxpart.systems.problem import make_problem
from jaxpart.systems.structure import find_structure


def modules():
    found = pkgutil.walk_packages(jp.__path__, "jaxpart.")
    return [importlib.import_module(info.name) for info in found if not info.name.endswith("__main__")]


@pytest.fixture
def gpu(monkeypatch):
    pretend_gpu(monkeypatch)


def assert_lowers(kernel, *arguments, **keywords):
    text = kernel.trace(*arguments, **keywords).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack_" not in text


@pytest.mark.slow
def test_every_kernel(monkeypatch, tmp_path):
    """Each kernel is lowered with the arguments that real work gives it, so a new one cannot be forgotten.

    The work itself takes the CPU's branches, which are far quicker here.
    """
    kernels = {value for module in modules() for value in vars(module).values() if isinstance(value, Kernel)}
    lowered, call, thread, present = set(), Kernel.__call__, threading.local(), devices.local_devices
    monkeypatch.setattr(devices, "local_devices", lambda: [card()] if vars(thread).get("gpu") else present())

    def watched(kernel, *arguments, **keywords):
        if kernel not in lowered:
            lowered.add(kernel)
            with mock.patch.dict(vars(thread), gpu=True):
                assert not devices.on_cpu()
                assert_lowers(kernel.jitted(), *arguments, **keywords)
        return call(kernel, *arguments, **keywords)

    monkeypatch.setattr(Kernel, "__call__", watched)
    jax.clear_caches()
    on_nodes = jp.solve(jp.lozi(), 0.1)
    jax.eval_shape(jax.grad(lambda a: jp.refit(on_nodes, jp.lozi(a), 0.1).escape_rate), 1.85)
    jp.autocorrelation(on_nodes, jp.lozi(), 0.1, lambda x: x[0])
    system = jp.henon()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.ConvergenceWarning)
        solution, paper = (
            jp.sweep(system, [0.05], tol=0.01, operator="pieces", checkpoint=tmp_path)[0],
            jp.solve(jp.lozi(), 0.1, "paper"),
        )
        jax.eval_shape(lambda: jp.refit(solution, system, 0.05))
        jp.spectrum(solution, system, 0.05, tol=0.1)
    jp.spectrum(on_nodes, jp.lozi(), 0.1)
    jp.cost(paper.weights, 0.1, paper.partition, jp.lozi(), 0.1)
    assert paper.negative_mass >= 0 and solution.marginal(solution.sample(0, 4)[:, :1], [0]).shape == (4,)
    jp.track_orbit(jp.find_orbits(system, 1)[0], system)
    jp.periodic_covariance(jnp.zeros((1, 2, 2)), jnp.eye(2))
    jp.steps.image(jp.steps.init(solution, system, 0.05), system, 0.05, solution.centers)
    jp.simulate(system, 0.05, 10**5)
    jp.solve_on_grid(jp.standard_map(holes=[([0.2, 0.2], [0.4, 0.4])]), 0.01)
    jp.solve_on_grid(jp.Map(two_wells, 0.02, (-3, 3)), 0.01)
    jp.solve_on_grid(LINE, 0.01).density(0.0)
    jp.solve_on_grid(LINE, lambda x: 1e-3 + 0.1 * x**2).average(lambda x: x)
    jp.solve_on_grid(jp.lozi(), [0.05, 0])
    jp.solve_on_grid(jp.Map(lambda x, p: 0.4 * jnp.abs(x.sum()) - x / 2, None, ([-1, -1], [1, 1])), 0.1)
    jp.transfer_operator(LINE, 0.1)
    jp.solve(CUBE, 0.05, operator="nodes").marginal([0.0], [0])
    sampled = jp.solve(CUBE, 0.1, tol=0.1, operator="particles")
    sampled.marginal([0.0], [0])
    jax.eval_shape(jax.grad(lambda a: jp.refit(sampled, CUBE.with_params(a=a), 0.1).escape_rate), 0.6)
    jax.eval_shape(lambda: jp.refit(dataclasses.replace(on_nodes, _tiling=None), jp.lozi(), 0.1))
    with pytest.warns(UserWarning, match="remainder"):
        jp.solve_on_grid(jp.Map(lambda x, p: 2 * x % 1, None, (0, 1)), 0.01)
    jp.rare_escape(jp.circle_map(0.0, 0.8, holes=[(0.4, 0.6)]), 0.002, 0.5)
    jp.sweep(LINE, [0.1], {"slope": [0.5, 0.6]}, chunk_size=2, gradient=True)
    jp.cycle_expansion(jp.quartic(), 8).average(lambda x: x)
    jp.lyapunov_exponents(system, 0.05, 10**5)
    cycle = jp.FlowOrbit(jnp.array([[0.3, 0.0]]), jnp.ones(1), 6.0, jnp.zeros((32, 2)), RING_SECTION)
    jax.eval_shape(lambda mu: jp.track_orbit(cycle, RING.with_params(mu=mu)).time, 0.1)
    jp.return_map(RING, RING_SECTION, 1e-5)
    relay = jp.Flow(lambda x, p, t: -x + jnp.sign(x + jnp.sin(t)), None, (-3, 3), period=2 * np.pi)
    jp.return_map(relay, None, 1e-3, check=False)
    tilted = jp.Flow(lambda x, p: -p * x, 1.0, ([-1, -1], [1, 1]))
    on_cells = jp.solve(tilted, lambda x: 0.5 + x**2)
    on_cells.marginal(on_cells.sample(0, 4)[:, :1], [0])
    jax.eval_shape(lambda: jp.refit(on_cells, tilted, 0.5))
    jax.eval_shape(lambda: on_cells._density.cloud(None).marginal(jnp.zeros((1, 1)), (0,), None))
    jp.response(tilted, 1.0, tol=0.5, operator="particles")
    jp.lyapunov_exponents(tilted, lambda x: 0.1 + 0.01 * x**2, 10**5)
    looped = jp.Map(lambda x, p: jax.lax.fori_loop(0, 20, lambda _, x: 0.97 * x, x), None, (-1, 1))
    jp.simulate(looped, 0.1, 10**5)
    rod = jp.Flow(lambda x, p: -x, None, (-1, 1))
    exits = jp.first_exit(rod, 1.0)
    jax.eval_shape(lambda: exits.refit(rod, 1.0).mean_time(0.0))
    jax.eval_shape(jax.grad(lambda noise: jp.refit(on_cells, tilted, noise).escape_rate), 0.5)
    cells = jp.make_grid(rod, 1.0)
    jax.eval_shape(lambda: jp.evolve(rod, 1.0, 0.0, [1e3], grid=cells).survival)
    jax.eval_shape(lambda: (step := jp.transfer_operator(rod, 1.0, grid=cells)).step(step.volumes))
    jax.eval_shape(
        lambda: jp.log_likelihood(rod, 1.0, [0.1, 0.2], lambda y, x, p: -((y - x) ** 2), grid=cells)
    )
    forced = jp.Flow(lambda x, p, t: jnp.cos(t) - x, None, (-3, 3), period=2 * np.pi, stratonovich=True)
    jp.solve(forced, noise := lambda x: 1 + 0.1 * x**2)
    jp.simulate(forced, noise, 10**6)
    jp.solve(jp.Flow(lambda x, p: 1 + 0 * x, None, (0, 1)), 0.05)
    problem = make_problem(LINE, 0.1)
    record = series._record(problem, [0.1, 0.2], observe := lambda y, x, p: -((y - x) ** 2), None, None)
    jax.eval_shape(lambda: jp.log_likelihood(rod, 1.0, [0.1, 0.2], observe))
    jax.eval_shape(lambda: jp.log_likelihood(LINE, 0.1, [0.1, 0.2], observe))
    grid = jp.make_grid(jp.Map(lambda x, p: jnp.abs(x) / 2, None, (-1, 1)), 0.01)
    jax.eval_shape(more_stray, grid, problem)
    jax.eval_shape(jax.grad(lambda noise: jp.solve_on_grid(LINE, noise, grid=grid).escape_rate), 0.1)
    jax.eval_shape(lambda: (step := jp.transfer_operator(LINE, 0.1, grid=grid)).step(step.volumes))
    jax.eval_shape(lambda: jp.first_exit(LINE, 0.1, grid=grid).error)
    jax.eval_shape(lambda: jp.evolve(LINE, 0.1, 0.0, [2, 10**4], grid=grid).survival)
    jax.eval_shape(lambda: jp.log_likelihood(LINE, 0.1, [0.1, 0.2], observe, 0.0, grid=grid))
    changes = jax.tree.map(lambda x: x[None], problem)
    jax.eval_shape(lambda: series._smoothed(problem, record, grid=grid, counts=()))
    jax.eval_shape(lambda: series._scores(problem, changes, record, grid=grid, counts=()))
    checked = frozen_operator(grid, problem, check=True)
    jax.eval_shape(wells._evolved, grid, checked)
    jax.eval_shape(lambda: indicators._indicators(grid, problem.region, checked, solved_pair(grid, problem)))
    assert {kernel.__name__ for kernel in kernels - lowered} == set()


@pytest.mark.slow
@pytest.mark.parametrize("file", ["solution_v1.npz", "solution_v2.npz"], ids=["pieces", "nodes"])
def test_gradient_of_a_refit(gpu, file):
    solution = jp.load(DATA / file)
    assert_lowers(
        jax.jit(jax.grad(lambda a: jp.refit(solution, jp.lozi(a), 0.1).average(lambda x: x[0]))), 1.85
    )


@pytest.mark.slow
def test_the_split_form_on_a_gpu(monkeypatch):
    grid = jp.make_grid(jp.lozi(), 0.1)

    def rate(a):
        return jp.solve_on_grid(jp.lozi(a), 0.1, grid=grid).escape_rate

    pretend_gpu(monkeypatch)
    assert_lowers(jax.jit(jax.vmap(jax.grad(rate))), jnp.array([1.8, 1.85]))
    assert rate(1.85) == pytest.approx(row_of("lozi", 0.1)["escape_rate"], rel=1e-5)


def test_large_matrices_and_sparse_tiles(gpu):
    system = driven_lozi(4)
    noise = as_noise(0.03, system)
    structure = find_structure(system, noise)
    operator = Operator(system, noise, structure, first_rule(structure, False))

    def step(mixture):
        terms = make_terms(mixture, operator)
        return descend(
            Fit(mixture, terms, 1.0, 1e-3),
            operator,
            draw_sample(mixture, operator, terms, 0, Sizes(1024, 16)),
        )

    assert_lowers(jax.jit(step), Mixture(jnp.ones(128), jnp.ones((128, 6)), jnp.ones((128, 6, 6))))
    for stable in (False, True):
        assert_lowers(
            iterate.jitted(), system, jnp.zeros((32, 6, 32)), jnp.zeros((5, 32)), 5, (1, 20), stable
        )


def test_chunks_on_a_gpu_are_a_loop_of_fixed_length(monkeypatch):
    def sums(count):
        return scan_chunks(lambda total, x: (total + x.sum(), 2 * x), 0.0, jnp.arange(8.0), 2, count)

    expected = [15, 0, 2, 4, 6, 8, 10, 0, 0]
    assert np.append(*sums(jnp.asarray(5))).tolist() == expected
    pretend_gpu(monkeypatch)
    assert np.append(*sums(jnp.asarray(5))).tolist() == expected
    assert "while" not in str(jax.make_jaxpr(sums)(5))


@pytest.mark.slow
def test_the_branches_for_a_gpu_agree_with_the_others(monkeypatch):
    def results():
        solution = jp.solve(jp.lozi(), 0.1)
        swept = jp.sweep(LINE, [0.1, 0.11, 0.3], gradient=True)
        return {
            "orbits": [orbit.multipliers[0] for orbit in jp.find_orbits(jp.henon(), 8)],
            "nodes": [solution.escape_rate, solution.average(lambda x: x[0] ** 2)],
            "fit": solution.density([0.3, 0.2]),
            "sweep": [swept.escape_rate, swept.noise_gradient],
            "pieces": jp.solve(jp.lozi(), 0.1, operator="pieces").escape_rate,
            "particles": jp.solve(LINE, 0.1, tol=0.1, operator="particles").escape_rate,
            "walkers": jp.simulate(LINE, 0.1, 10**5).escape_rate,
            "flow": jp.solve(jp.Flow(lambda x, p: -x, None, ([-1, -1], [1, 1])), 0.5).escape_rate,
            "exponents": jp.lyapunov_exponents(LINE, 0.1, 10**5).exponents,
        }

    cpu = results()
    pretend_gpu(monkeypatch)
    # So that even this short sweep goes through a GPU's `vmap`.
    monkeypatch.setattr(bands, "_WORTH_COMPILING", 0)
    for name, value in results().items():
        # A fit stops near its optimum, at a place that rounding can move.
        np.testing.assert_allclose(
            value, cpu[name], 1e-4 if name in ("fit", "pieces") else 1e-8, err_msg=name
        )
