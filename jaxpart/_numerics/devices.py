"""Where the work runs, and what to do when a device is missing or full."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jax

# What an NVIDIA driver leaves on Linux, and under WSL.
_CARD_FILES = "/dev/nvidiactl", "/proc/driver/nvidia/version", "/usr/lib/wsl/lib/libcuda.so"
# A device that does not say is taken to hold so many bytes.
_UNKNOWN_MEMORY = 2**34
# It is modest, since many cards are slow in 64-bit floats.
_GPU_GAIN = 8


def local_devices() -> list[Any]:
    """All that this process has, unless `jax.default_device` names one."""
    chosen = jax.config.jax_default_device
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def devices_in_turn() -> Iterator[Any]:
    """For `jax.default_device`, without end. Naming the first would compile again what has run there unnamed."""
    return itertools.cycle([jax.config.jax_default_device, *local_devices()[1:]])


def on_cpu() -> bool:
    return local_devices()[0].platform == "cpu"


def gain() -> int:
    """The factor by which batches, numbers of walkers and limits of work exceed a CPU's."""
    return 1 if on_cpu() else _GPU_GAIN


def working_memory() -> float:
    """The bytes that the items of one batch may hold together. The rest is for results and for a user's own arrays."""
    statistics = local_devices()[0].memory_stats() or {}
    return (statistics.get("bytes_limit") or _UNKNOWN_MEMORY) / 4


def _cpu_was_chosen() -> bool:
    return jax.config.jax_platforms == "cpu" or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")


@cache
def unused_card() -> bool:
    """Whether JAX has fallen back to the CPU beside an NVIDIA card, and was not asked to."""
    return (
        not _cpu_was_chosen()
        and any(Path(file).exists() for file in _CARD_FILES)
        and jax.default_backend() == "cpu"
    )


def out_of_memory(error: BaseException) -> bool:
    return (
        isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)
    )


class Halving:
    """A size of chunk that halves whenever the device runs out of memory, and then stays halved."""

    def __init__(self, size: int):
        self.size = size

    def run(
        self, function: Callable[[Sequence[Any], int], list[Any]], items: Sequence[Any], per: int = 1
    ) -> list[Any]:
        """The results of `function(some items, size)`, which takes up to `per` · size items at a time."""
        results: list[Any] = []
        while len(results) < len(items):
            size = self.size
            try:
                results += function(items[len(results) :][: per * size], size)
            except Exception as error:
                if size == 1 or not out_of_memory(error):
                    raise
                self.size = min(self.size, (size + 1) // 2)
        return results
