"""What one solve may use: memory, work and time.

Memory and work are forecast from counts, so they lead to the same choices on any machine. The clock only ends a solve.
"""

import math
import time
from collections.abc import Callable
from typing import Any

from .devices import on_cpu
from .threads import heed

MAX_MEMORY = 4.0
"""In GiB."""

# Python, JAX and the compiled code take this many GiB. The arrays get the rest, and at least this share of the whole.
_RUNTIME, _LEAST_SHARE = 0.6, 0.25
# In values of a Gaussian. One core does about 1.5e9 in a second.
_MOST_WORK = 2.5e11


class Budget:
    def __init__(self, max_memory: float = MAX_MEMORY, max_seconds: float | None = None):
        self.max_memory = max_memory
        self.report: Callable[[], Any] = lambda: None
        """Is called as each mesh is begun."""
        self.bytes = 2**30 * max(max_memory - _RUNTIME, _LEAST_SHARE * max_memory)
        self.work = _MOST_WORK
        """What is left of it."""
        self._deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)

    @property
    def late(self) -> bool:
        return time.monotonic() > self._deadline

    @property
    def over(self) -> bool:
        return self.late or self.work <= 0

    @property
    def spent(self) -> float:
        return _MOST_WORK - self.work

    def shared(self, lanes: int) -> "Budget":
        """For one of so many solves that run at once on the host. A device of its own has its own memory."""
        share = Budget(self.max_memory)
        share.bytes /= lanes if on_cpu() else 1
        return share

    def spend(self, work: float) -> None:
        heed()
        self.work -= work
