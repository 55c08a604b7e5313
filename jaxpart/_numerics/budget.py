"""What one solve may use: memory, work and time.

Memory and work are forecast from counts, so they lead to the same choices on any CPU. The clock only ends a solve.
"""

import copy
import math
import time
from collections.abc import Callable
from typing import Any

from .._checks import positive
from .devices import on_cpu, working_memory
from .threads import heed

# In GiB.
_USUAL_MEMORY = 4.0
# Python, JAX and the compiled code take this many GiB. The arrays get the rest, and at least this share of the whole.
_RUNTIME, _LEAST_SHARE = 0.6, 0.25

SECOND = 1.5e9
"""Work is counted in values of a Gaussian, of which one core does about this many in a second."""

MOST_WORK = 170 * SECOND


class TooLarge(Exception):
    """Even the first grid would pass a limit."""


def memory_allowed(max_memory: float | None) -> float:
    """In GiB: what the user gave, or else what suits the device."""
    if max_memory is not None:
        return positive("max_memory", max_memory)
    return _USUAL_MEMORY if on_cpu() else max(_USUAL_MEMORY, working_memory() // 2**30)


class Budget:
    def __init__(self, max_memory: float | None = None, max_seconds: float | None = None):
        self.max_memory = memory_allowed(max_memory)
        self.report: Callable[[], Any] = lambda: None
        """Is called as each grid is begun."""
        self.bytes = 2**30 * max(self.max_memory - _RUNTIME, _LEAST_SHARE * self.max_memory)
        self.entries = math.inf
        """The most that a map's operator may have: its nodes, times those of one cell."""
        self.work = self._granted = MOST_WORK
        """What is left of it."""
        self.rival: tuple[float, Callable[[], bool]] | None = None
        """After so much work this is asked, once, whether another method would be cheaper. If so, the work ends."""
        self._deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)

    @property
    def timed(self) -> bool:
        return self._deadline < math.inf

    @property
    def late(self) -> bool:
        return time.monotonic() > self._deadline

    @property
    def over(self) -> bool:
        return self.late or self.work <= 0

    @property
    def spent(self) -> float:
        return self._granted - self.work

    def granting(self, work: float = MOST_WORK) -> "Budget":
        """For one method of several: the same memory and clock, and work of its own."""
        other = copy.copy(self)
        other.work = other._granted = work
        other.rival = None
        return other

    def shared(self, lanes: int) -> "Budget":
        """For one of so many solves that run at once on the host. A device of its own has its own memory."""
        share = Budget(self.max_memory)
        share.bytes /= lanes if on_cpu() else 1
        return share

    def spend(self, work: float) -> None:
        heed()
        self.work -= work
        if self.rival and self.spent > self.rival[0]:
            cheaper, self.rival = self.rival[1], None
            self.work *= not cheaper()
