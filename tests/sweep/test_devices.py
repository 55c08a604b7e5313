"""A sweep gives the same results on one device, on four, and on two processes, of which one may be late or die."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sweep_worker import NOISES, SYSTEM

import jaxpart as jp

pytestmark = pytest.mark.slow

WORKER = [sys.executable, str(Path(__file__).with_name("sweep_worker.py"))]
ISOLATED = ["unshare", "--map-root-user", "--net"]


@pytest.fixture(scope="module")
def alone():
    sweeps = [jp.sweep(SYSTEM, NOISES, operator=name) for name in ("nodes", "pieces")]
    return np.array([[s.escape_rate, s.escape_rate_error, s.density(0.5)] for s in sweeps])


def run_pair(folder, fate):
    """In a network namespace that has only loopback. Returns the exit code."""
    usable = (
        shutil.which("unshare") and shutil.which("ip") and subprocess.run([*ISOLATED, "true"]).returncode == 0
    )
    if not usable and not os.environ.get("CI"):
        pytest.skip("needs Linux network namespaces, unshare and ip")
    # Gloo listens on the address of the host's name, so inside the namespace that name is localhost.
    both = f'"$@" 1.npy 1 1 {fate} & "$@" 0.npy 1 0 {fate} && wait $!'
    script = f"ulimit -c 0 && ip link set lo up && hostname localhost && {{ {both}; }}"
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [*ISOLATED, "--uts", "--pid", "--kill-child", "sh", "-c", script, "sh", *WORKER]
    return subprocess.run(command, timeout=900, cwd=folder, env=direct).returncode


def test_four_devices(alone, tmp_path):
    subprocess.run([*WORKER, "result.npy", "4"], check=True, timeout=900, cwd=tmp_path)
    np.testing.assert_allclose(np.load(tmp_path / "result.npy"), alone, rtol=1e-7)


def test_a_late_process(alone, tmp_path):
    assert run_pair(tmp_path, "late") == 0
    for process in (0, 1):
        np.testing.assert_allclose(np.load(tmp_path / f"{process}.npy"), alone, rtol=1e-7)


def test_a_killed_process_loses_no_finished_point(alone, tmp_path):
    assert run_pair(tmp_path, "killed") != 0
    finished = {file: file.stat().st_mtime_ns for file in (tmp_path / "nodes").glob("point-*")}
    assert len(finished) == 4
    result = jp.sweep(SYSTEM, NOISES, operator="nodes", checkpoint=tmp_path / "nodes")
    np.testing.assert_allclose(result.escape_rate, alone[0, 0], rtol=1e-9)
    assert finished == {file: file.stat().st_mtime_ns for file in finished}


def test_a_process_with_another_problem_that_ends_early(alone, tmp_path):
    assert run_pair(tmp_path, "astray") == 0
    for name in ("0.npy", "again.npy"):
        np.testing.assert_allclose(np.load(tmp_path / name), alone[0, 0], rtol=1e-9)
    assert (np.load(tmp_path / "1.npy") < 0.9 * alone[0, 0]).all()
