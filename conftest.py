"""Settings shared by the tests and by the examples in the docstrings."""

import gc
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib
import pytest
from hypothesis import settings
from jax._src import compiler

import jaxpart as jp
from jaxpart._numerics import compiling

# The tests' small problems take far longer to compile than to run. These flags trade one for the other.
QUICK_FLAGS = (
    "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_slp_vectorizer,xla_cpu_disable_loop_unrolling,"
    "-force-vector-interleave=1"
)
# Options that leave a kernel to those flags, and that undo them.
AS_FLAGGED = {"xla_backend_optimization_level": 1}
OPTIMISED = {"xla_cpu_use_fusion_emitters": True, "xla_backend_optimization_level": 3}
# A hot kernel is worth optimising on so many numbers. So are those of these names, on as many as stand beside them.
MANY_NUMBERS = 500_000
LONG_RUNNING = {
    **dict.fromkeys(["advance", "_advance", "_rerun", "_totals", "credit", "cooled"], 0),
    **dict.fromkeys(["descend", "enlarge"], MANY_NUMBERS),
    "draw_sample": 50_000,
}
# These are compiled for each new grid or map, and run too briefly for any optimising to pay, on up to so many numbers.
SHORT_RUNNING = {
    **dict.fromkeys(["sample", "_assembled", "_compare", "_density", "_indicators", "_evolved"], 8_000_000),
    **dict.fromkeys(["_strays", "_probe", "_along", "_returning_share", "crossed"], 100_000),
    "_solve": 3_000_000,
}
# What compiles in fewer seconds is not written to the cache.
WORTH_KEEPING = 0.05
# These are long or wait for other processes, and at the end they would leave a core idle.
FIRST = ("test_devices.py", "test_lowering.py", "test_numerics.py", "test_compiling.py")


def options_in_tests(kernel, arguments, numbers):
    """They apply to the tests' own maps too. tests/as_users.py checks what users get."""
    if kernel._hot_from and numbers <= SHORT_RUNNING.get(kernel.__name__, kernel._brief_to):
        return compiling._UNOPTIMISED
    long = numbers >= LONG_RUNNING.get(kernel.__name__, max(kernel._hot_from, MANY_NUMBERS))
    return OPTIMISED if long else AS_FLAGGED


def compile_quickly():
    """Child processes inherit the flags. XLA_FLAGS="" runs the tests with none, as users have it."""
    # XLA aborts on a flag that it does not know.
    trial, flags = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"], {"XLA_FLAGS": QUICK_FLAGS}
    if (
        "XLA_FLAGS" not in os.environ
        and not subprocess.run(trial, env=os.environ | flags, capture_output=True).returncode
    ):
        os.environ.update(flags)
    if os.environ.get("XLA_FLAGS") == QUICK_FLAGS:
        compiling.Kernel._options = options_in_tests


# Workers and child processes share a GPU, of which the first would otherwise take three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
compile_quickly()
# The tests come back to more kernels than a user does.
compiling._MOST_KEPT *= 3
jax.config.update("jax_enable_x64", True)
# Tracing makes millions of small objects, and records pytest's deep stack with each operation.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    """Workers and child processes share what they compile, with each other and with later runs."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and hasattr(config, "cache"):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(config.cache.mkdir("compiled"))
    jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = str(WORTH_KEEPING)


def pytest_sessionfinish():
    """Or pytest and Python would spend a quarter of a minute in collecting garbage, only to exit."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _sharing():
    # For each test, since the command line changes it.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", WORTH_KEEPING)


@pytest.fixture(autouse=True)
def _unoptimised(request, monkeypatch):
    """Single operations, derivatives and a test's own `jit` mostly run once, so optimising them does not pay.

    JAX's public switch would also change the kernels' keys in the cache, which the manual and child processes share.
    """
    if os.environ.get("XLA_FLAGS") != QUICK_FLAGS or request.node.get_closest_marker("optimised"):
        return
    usual = compiler.get_compile_options

    def lighter(*arguments, env_options_overrides=None, **keywords):
        own = env_options_overrides or compiling._UNOPTIMISED
        # With no options a kernel has the key under which the manual and child processes look for it.
        return usual(*arguments, env_options_overrides=None if own == AS_FLAGGED else dict(own), **keywords)

    monkeypatch.setattr(compiler, "get_compile_options", lighter)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in FIRST)
    # Some docstring examples compile for too long for the quick tests.
    for item in items:
        code = "".join(example.source for example in getattr(getattr(item, "dtest", None), "examples", []))
        if any(name in code for name in ("jax.grad", "jp.steps", "jp.rare_escape", "jp.response")):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jp=jp)
