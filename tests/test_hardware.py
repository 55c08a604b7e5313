"""The choice of device. A card and a second device are stood in for."""

import os
import subprocess
import sys
import warnings

import jax
import pytest

import jaxpart as jp
from jaxpart import _checks
from jaxpart._numerics import devices
from jaxpart.cli import check, main


def test_an_idle_card_is_mentioned_once(monkeypatch, tmp_path):
    if not devices.on_cpu():
        pytest.skip("needs JAX on the CPU")
    monkeypatch.setattr(devices, "_CARD_FILES", [tmp_path])
    monkeypatch.setattr(devices, "_cpu_was_chosen", lambda: False)
    monkeypatch.setattr(_checks, "unused_card", devices.unused_card.__wrapped__)
    monkeypatch.setattr(_checks, "_told", [])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jp.find_orbits(jp.lozi(), 1), jp.find_orbits(jp.lozi(), 1)
    assert ["NVIDIA card" in str(warning.message) for warning in caught] == [True]


@pytest.mark.slow
def test_default_device_is_respected():
    code = """
import jax, jaxpart as jp
from jaxpart._numerics.compiling import Kernel
call, used = Kernel.__call__, set()
def watched(*arguments, **keywords):
    result = call(*arguments, **keywords)
    for leaf in jax.tree.leaves(result):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
            used.update(leaf.devices())
    return result
Kernel.__call__ = watched
with jax.default_device(jax.devices()[1]):
    result = jp.sweep(jp.quartic(), [1e-3, 3e-3, 9e-3])
    jp.simulate(jp.lozi(), 0.1, 10**5), result[0]
assert used == {jax.devices()[1]}, used
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code], check=True, timeout=600, env=environment)


@pytest.mark.slow
def test_check_compares_the_devices(monkeypatch, capsys):
    values = iter([1.0, 1.0, 2.0, 2.0])
    monkeypatch.setattr(check, "accelerator", lambda: jax.local_devices(backend="cpu")[0])
    monkeypatch.setattr(check, "JOBS", {"solve": check.JOBS["solve"], "wrong": lambda: (next(values), 0.01)})
    assert main(["check", "--no-cache"]) == 2
    table, error = capsys.readouterr()
    assert (
        "0.015513" in table and "within the error" in table and "OUTSIDE" in table and "in: wrong." in error
    )


@pytest.mark.slow
def test_check_of_rare_escape_gives_the_rate_of_the_nodes():
    value, error = check.JOBS["rare_escape"]()
    exact = jp.solve_on_grid(jp.circle_map(0.0, 0.8, holes=[(0.4, 0.6)]), 0.002).log_escape_rate
    assert abs(value - exact) < 3 * error < 1
