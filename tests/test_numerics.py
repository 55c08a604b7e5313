"""The Krylov methods against dense algebra, and the bound on compiled code."""

import gc
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import LINE

import jaxpart as jp
from jaxpart._numerics import compiling
from jaxpart._numerics.krylov import gmres, rightmost
from jaxpart.fit.nodes import refinement
from jaxpart.fit.settings import check_settings
from jaxpart.operator.nodes.stationary import find_stationary
from jaxpart.systems.problem import make_problem

SIZE = 120


@jax.jit
def both(matrix, right):
    return *rightmost(lambda x: matrix @ x, jnp.abs(right), lambda _: 1e-12), gmres(
        lambda x: 1.05 * x - matrix @ x, right
    )


@given(st.integers(0, 1000), st.integers(1, 6))
def test_krylov_on_a_chain_that_cycles(seed, period):
    rng, index = np.random.default_rng(seed), np.arange(SIZE)
    matrix = rng.uniform(size=(SIZE, SIZE)) ** 30 * ((index[:, None] - index) % period == 1 % period)
    matrix, right = matrix / matrix.sum(0), rng.normal(size=SIZE)
    vector, settled, solution = both(matrix, right)
    assert settled and np.abs(matrix @ vector - vector).max() < 1e-10 and abs(vector.sum()) > 1
    np.testing.assert_allclose(solution, np.linalg.solve(1.05 * np.eye(SIZE) - matrix, right), atol=1e-6)


def test_gmres_gives_nan_where_there_is_no_solution():
    assert np.isnan(gmres(lambda x: x.at[0].set(0), jnp.ones(SIZE))).all()


def test_old_maps_are_let_go(monkeypatch):
    monkeypatch.setattr(compiling, "_MOST_KEPT", 2)
    monkeypatch.setattr(compiling, "_kept", {key: type(kept)() for key, kept in compiling._kept.items()})
    apply, jitted = compiling.Kernel(lambda system, x: system(x)), []
    for shift in range(5):
        assert apply(jp.Map(lambda x, p, shift=shift: x + shift, domain=(0, 1)), np.ones(1)) == 1 + shift
        jitted.append(weakref.ref(next(reversed(compiling._kept[False].values())).jitted))
    gc.collect()
    assert [reference() is not None for reference in jitted] == [False] * 3 + [True] * 2


def test_the_rehearsal_compiles_all_that_the_fit_needs(monkeypatch):
    monkeypatch.setattr(compiling, "_kept", {key: type(kept)() for key, kept in compiling._kept.items()})
    monkeypatch.setattr(refinement, "_rehearsed", set())
    problem, settings = (
        make_problem(LINE, 0.05),
        check_settings("refined", None, 0.5, 8, 100, None, 0, "nodes"),
    )
    found = find_stationary(problem, settings.tol, 1e9, lambda: None)
    refinement.rehearse(found, settings, lambda _: None)
    ready = set(compiling._kept[False])
    assert refinement.fit_to_nodes(problem, found, None, settings, lambda _: None).residual < 1e-6
    assert set(compiling._kept[False]) == ready


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts the memory maps in /proc")
def test_memory_maps_level_off_as_a_map_is_defined_again_and_again():
    script = Path(__file__).parents[1] / "experiments" / "redefinitions.py"
    output = subprocess.run(
        [sys.executable, script, "nodes", "40"], check=True, capture_output=True, text=True
    ).stdout
    maps = [int(line.split("|")[2]) for line in output.splitlines()[2:]]
    assert maps[-1] < 1.05 * maps[-3] and maps[-1] < 15_000
