"""What is compiled is what the user wrote: JAX's own settings, and the check of each loop of walkers."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpart as jp
from jaxpart._numerics import compiling

HERE = Path(__file__).parent


def run_tests(path, **settings):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:xdist", "-m", "", str(path)]
    done = subprocess.run(command, env=os.environ | settings, cwd=HERE.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_many_functions_with_no_flags():
    run_tests(HERE / "as_users.py", XLA_FLAGS="")


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="Diffrax itself fails under these settings")
def test_programs_are_read_under_the_next_defaults_of_jax():
    run_tests(HERE / "systems/test_programs.py", JAX_CUSTOM_JVP3="1", JAX_CUSTOM_VJP3="1", JAX_REMAT3="1")


def test_a_users_own_flag_is_not_overridden(monkeypatch):
    jnp.ones(1).block_until_ready()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=2")
    wanted = {"xla_cpu_parallel_codegen_split_count": 4, "xla_backend_optimization_level": 1, "unknown": 1}
    assert compiling._usable.__wrapped__(**wanted) == {"xla_backend_optimization_level": 1}


RUNS = {
    "simulate": lambda system, noise: jp.simulate(system, noise, 10**5),
    "exponents": lambda system, noise: jp.lyapunov_exponents(system, noise, 10**5),
    "particles": lambda system, noise: jp.solve(system, noise, tol=0.3, operator="particles"),
    "rare": lambda system, noise: jp.rare_escape(system, noise),
}


@pytest.mark.parametrize(
    ("run", "kind", "faulty"),
    [
        ("simulate", jp.Map, "system"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("simulate", jp.Flow, "noise"),
                ("exponents", jp.Map, "noise"),
                ("exponents", jp.Flow, "system"),
                ("particles", jp.Map, "system"),
                ("particles", jp.Flow, "system"),
                ("rare", jp.Map, "noise"),
            ]
        ),
    ],
)
def test_a_loop_that_differs_from_the_plain_function_is_refused(run, kind, faulty):
    """The fault is one of 5%, in a function that knows when it is being compiled."""

    def factor(x, part):
        return 1.05 if part == faulty and jp._checks.is_traced(x) else 1.0

    system = kind(lambda x, p: -0.5 * x * factor(x, "system"), None, (-2, 2))
    with pytest.raises(RuntimeError, match="compiled loop does not do what"):
        RUNS[run](system, lambda x: 0.05 * factor(x, "noise"))


def test_a_variable_that_has_changed_since_compiling_is_noticed():
    shift = [0.1]
    system = jp.Map(lambda x, p: x / 2 + shift[0], None, (-2, 2))
    assert jp.simulate(system, 0.01, 10**5).average(lambda x: x[0]) == pytest.approx(0.2, abs=0.005)
    shift[0] = 0.3
    with pytest.raises(RuntimeError, match="reads a variable that has changed"):
        jp.simulate(system, 0.01, 10**5)


def test_single_precision_a_circle_and_heavy_losses_pass_the_check():
    system = jp.Map(lambda x, p: 3 * x.astype(np.float32), None, (1000, 1001), True, [(1000, 1000.5)])
    assert jp.simulate(system, 0.5, 10**5).escape_rate == pytest.approx(np.log(2), rel=0.03)
