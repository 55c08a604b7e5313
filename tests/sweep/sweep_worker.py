"""One process of a sweep: `sweep_worker.py OUTPUT.npy DEVICES [PROCESS_ID FATE]`, the last two for a pair.

The second of a pair is "late" by more than a collective would wait, or is "killed" after its first point. Or it is
"astray": it sweeps another map, and then ends long before the first.
"""

import os
import signal
import sys
import time

import jax
import numpy as np

import jaxpart as jp
from jaxpart.sweep.checkpoint import Checkpoint

SYSTEM = jp.Map(lambda x, p: 1 - 2.2 * abs(x), None, (-2, 2))
NOISES = [0.02, 0.0196, 0.0192, 0.0188, 0.0184]


def write_then_die(*arguments, write=Checkpoint.write):
    write(*arguments)
    while not os.path.exists("nodes/point-4.npz"):
        time.sleep(0.1)
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    output, devices, *pair = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(devices))
    if pair:
        address = "127.0.0.1:29517"
        patience = 10 if pair[1] == "killed" else 100
        jax.distributed.initialize(
            address,
            2,
            int(pair[0]),
            coordinator_bind_address=address,
            heartbeat_timeout_seconds=patience,
            **({"shutdown_timeout_seconds": 3} if pair[1] == "astray" else {}),
        )
    assert (jax.local_device_count(), jax.process_count()) == (int(devices), 2 if pair else 1)
    if pair == ["1", "late"]:
        # The first process is by then waiting, since it has saved its last point.
        while not os.path.exists("nodes/point-4.npz"):
            time.sleep(0.1)
        time.sleep(35)
    if pair == ["1", "killed"]:
        Checkpoint.write = write_then_die
    if pair[1:] == ["astray"]:
        system = SYSTEM if pair[0] == "0" else jp.Map(lambda x, p: 1 - 2.1 * abs(x), None, (-2, 2))
        np.save(output, jp.sweep(system, NOISES).escape_rate)
        if pair[0] == "0":
            time.sleep(12)
            np.save("again.npy", jp.sweep(system, NOISES).escape_rate)
        sys.exit()
    sweeps = [jp.sweep(SYSTEM, NOISES, operator=name, checkpoint=name) for name in ("nodes", "pieces")]
    np.save(output, [[s.escape_rate, s.escape_rate_error, s.density(0.5)] for s in sweeps])
