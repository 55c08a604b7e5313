"""One process of a sweep: `sweep_worker.py OUTPUT.npy DEVICES [PROCESS_ID]`, the last for a pair of processes."""

import sys

import jax
import numpy as np

import jaxpart as jp

if __name__ == "__main__":
    output, devices, *process = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(devices))
    if process:
        address = "127.0.0.1:29517"
        jax.distributed.initialize(address, 2, int(process[0]), coordinator_bind_address=address)
    assert (jax.local_device_count(), jax.process_count()) == (int(devices), 1 + len(process))
    noises = [0.1, 0.098, 0.096, 0.094, 0.092]
    points = [
        point for operator in ("nodes", "pieces") for point in jp.sweep(jp.lozi(), noises, operator=operator)
    ]
    np.save(output, [[p.escape_rate, p.escape_rate_error, p.density([0.0, 0.5])] for p in points])
