"""Settings shared by the tests and by the examples in the docstrings."""

import gc
import os
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import matplotlib
import pytest
from hypothesis import settings

import jaxpart as jp
from jaxpart._numerics import compiling


def compile_quickly():
    """Under `grad` or `jit` a kernel cannot choose its options, and the tests' small problems take far longer to
    compile than to run. So there they get the quick ones. Hot kernels and child processes compile as for users."""
    options = compiling._ALWAYS | compiling._QUICK
    flags = {"XLA_FLAGS": " ".join(f"--{name}={str(value).lower()}" for name, value in options.items())}
    # XLA aborts on a flag that it does not know.
    trial = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
    # So XLA_FLAGS="" runs the tests with no flags at all, as users have it.
    if (
        "XLA_FLAGS" in os.environ
        or subprocess.run(trial, env=os.environ | flags, capture_output=True).returncode
    ):
        return
    # It reads the flags once, at its first use.
    with mock.patch.dict(os.environ, flags):
        jnp.ones(1).block_until_ready()
    compiling._ALWAYS |= {"xla_cpu_use_fusion_emitters": True, "xla_backend_optimization_level": 3}


compile_quickly()
jax.config.update("jax_enable_x64", True)
# Tracing makes millions of small objects, and records pytest's deep stack with each operation.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(tmp_path_factory):
    """Compiling takes most of the tests' time, so the workers of one run share what they compile."""
    base = tmp_path_factory.getbasetemp()
    if jax.config.jax_compilation_cache_dir is None:
        shared = base.parent if base.name.startswith("popen-") else base
        jax.config.update("jax_compilation_cache_dir", str(shared / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def pytest_collection_modifyitems(items):
    """Some docstring examples compile for too long for the quick tests."""
    for item in items:
        code = "".join(example.source for example in getattr(getattr(item, "dtest", None), "examples", []))
        if any(name in code for name in ("jax.grad", "jp.steps", "jp.rare_escape", "jp.response")):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, jp=jp)
