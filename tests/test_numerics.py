"""The Krylov methods against dense algebra, and the bound on compiled code."""

import gc
import os
import re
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
from jax.extend.backend import get_backend

import jaxpart as jp
from jaxpart._numerics import compiling
from jaxpart._numerics.devices import on_cpu
from jaxpart._numerics.krylov import begin_search, gmres, rightmost
from jaxpart._numerics.linalg import least_eigenvalue, least_squares

SIZE = 120


@jax.jit
def both(matrix, right):
    search = rightmost(lambda x: matrix @ x, begin_search(jnp.abs(right)), lambda _: 1e-12, 5000)
    return search.vector, search.excess <= 1, gmres(lambda x: 1.05 * x - matrix @ x, right)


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


def test_the_derivatives_of_old_maps_are_let_go():
    @compiling.kernel
    def total_image(system, x):
        return jnp.sin(system(x)).sum()

    def executables():
        gc.collect()
        return sum("total_image" in each.hlo_modules()[0].name for each in get_backend().live_executables())

    counts = []
    for turn in range(compiling._MOST_OF_ONE + 2):
        system = jp.Map(lambda x, p, turn=turn: x / 2, domain=(0, 1))
        jax.grad(total_image, 1)(system, np.ones(1))
        if turn >= compiling._MOST_OF_ONE - 1:
            counts.append(executables())
    assert counts[0] == counts[-1] > 0


@given(st.integers(0, 1000), st.integers(1, 5))
def test_least_eigenvalue_in_any_dimension(seed, dim):
    factors = np.random.default_rng(seed).normal(size=(3, dim, dim))
    matrices = factors @ factors.mT
    np.testing.assert_allclose(least_eigenvalue(matrices), np.linalg.eigvalsh(matrices)[:, 0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts the memory maps in /proc")
def test_memory_maps_level_off_as_a_map_is_defined_again_and_again():
    script = Path(__file__).parents[1] / "experiments" / "redefinitions.py"
    output = subprocess.run(
        [sys.executable, script, "nodes", "40"],
        check=True,
        capture_output=True,
        text=True,
        env=os.environ | {"XLA_FLAGS": ""},
    ).stdout
    maps = [int(line.split("|")[2]) for line in output.splitlines()[2:]]
    assert maps[-1] < 1.05 * maps[-3] and maps[-1] < 15_000


@pytest.mark.skipif(not on_cpu(), reason="only a CPU calls LAPACK")
def test_vmap_hands_lapack_one_matrix_at_a_time():
    """Two batched calls at once can hang, but only now and then. So this looks for the batch."""
    matrices, rights = np.random.default_rng(0).normal(size=(2, 4, 3, 5, 5))
    solve = jax.jit(jax.vmap(jax.vmap(least_squares)))

    text = solve.lower(matrices, rights).as_text()
    assert re.findall(r"@lapack_dgeqrf.*: \(tensor<(\w+)>\)", text) == ["5x10xf64"]
    np.testing.assert_allclose(solve(matrices, rights), np.linalg.solve(matrices, rights), 1e-9)
