"""A sweep gives the same results on one device, on four, and on two processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

WORKER = [sys.executable, str(Path(__file__).with_name("sweep_worker.py"))]
ISOLATED = ["unshare", "--map-root-user", "--net"]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    output = tmp_path_factory.mktemp("alone") / "result.npy"
    subprocess.run([*WORKER, output, "1"], check=True, timeout=900)
    return np.load(output)


def test_four_devices(alone, tmp_path):
    subprocess.run([*WORKER, tmp_path / "result.npy", "4"], check=True, timeout=900)
    np.testing.assert_allclose(np.load(tmp_path / "result.npy"), alone, rtol=1e-7)


def test_two_processes_in_a_namespace_with_only_loopback(alone, tmp_path):
    usable = (
        shutil.which("unshare") and shutil.which("ip") and subprocess.run([*ISOLATED, "true"]).returncode == 0
    )
    if not usable and not os.environ.get("CI"):
        pytest.skip("needs Linux network namespaces, unshare and ip")
    # Gloo listens on the address of the host's name, so inside the namespace that name is localhost.
    script = 'ip link set lo up && hostname localhost && { "$@" 0.npy 1 0 & "$@" 1.npy 1 1 && wait $!; }'
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [*ISOLATED, "--uts", "--pid", "--kill-child", "sh", "-c", script, "sh", *WORKER]
    subprocess.run(command, check=True, timeout=900, cwd=tmp_path, env=direct)
    for process in (0, 1):
        np.testing.assert_allclose(np.load(tmp_path / f"{process}.npy"), alone, rtol=1e-7)
