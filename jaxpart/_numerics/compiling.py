"""`jax.jit` with a bounded cache, and with options that shorten the compilation of our own arithmetic.

JAX keeps a compiled kernel for as long as the jitted function lives. Ours live for ever, and each run of a
notebook's cell defines a new map, so the process would run out of memory maps within a day. Here each
signature gets a jitted function of its own, and the least recently used ones are dropped.

A kernel that is handed a user's function is compiled with JAX's own settings. Other settings are little tested, and
we cannot test them on code that we have not seen: with `xla_cpu_prefer_vector_width=512`, jaxlib 0.10.2 compiles
`arctan` in a loop to zero.
"""

import dataclasses
import math
import os
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, update_wrapper, wraps
from typing import Any

import jax
import jax.extend.core

from .devices import on_cpu

# Several times what one sweep uses, and a small part of the 65,000 memory maps that Linux allows.
_MOST_KEPT = 128
# Under a bare `grad` one signature can take 2000 of those, so no kernel keeps more than so many under transformations.
_MOST_OF_ONE = 8
# Each part that XLA compiles separately costs three memory maps.
_FEW_PARTS = {"xla_cpu_parallel_codegen_split_count": 4}
# These halve the time to compile, and slow down only long inner loops.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# This halves it again, and makes loops several times slower. It pays on arguments with up to so many numbers.
_UNOPTIMISED, _FEW_NUMBERS = {"xla_backend_optimization_level": 0}, 20_000
# Older releases of JAX have it in another module.
_trace_state = getattr(jax.extend.core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state


@dataclass
class _Entry:
    jitted: Any
    compiled: bool
    lock: Any = dataclasses.field(default_factory=threading.RLock)


_lock = threading.Lock()
# Calls under a transformation are kept apart, so that the many small nested ones evict no executable.
_kept: dict[bool, OrderedDict[Any, _Entry]] = {False: OrderedDict(), True: OrderedDict()}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _usable(**wanted: Any) -> dict[str, Any]:
    """Releases of JAX differ in the options that they know, and an option would override the user's own flag."""
    wanted = {name: value for name, value in wanted.items() if name not in os.environ.get("XLA_FLAGS", "")}
    if _accepted(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _accepted({name: value})}


def _holds_function(arguments: Any) -> bool:
    """A user's code reaches a kernel only as a system, a noise or a function, and each of those can be called."""
    return any(map(callable, jax.tree.leaves(arguments, is_leaf=callable)))


class Kernel:
    """A jitted function. If it is `hot`, its running time matters more than the time to compile it: always, or on
    arguments of so many numbers. If it is `brief`, then on small arguments, or on those of up to so many numbers,
    all the calls of a solve take less time than optimising it would. Neither applies to a call with a user's
    function."""

    __wrapped__: Callable[..., Any]

    def __init__(
        self, function: Callable[..., Any], hot: int = False, brief: int = False, **jit_arguments: Any
    ):
        update_wrapper(self, function)
        self._hot_from = 0 if hot is True else hot or math.inf
        self._brief_to = _FEW_NUMBERS if brief is True else brief or -1
        self._jit_arguments = jit_arguments

    def jitted(self, options: dict[str, Any] | None = None) -> Any:
        """A new jitted function. JAX's caches let go of what it compiles when it is dropped."""
        copy = wraps(self.__wrapped__)(lambda *args, **kwargs: self.__wrapped__(*args, **kwargs))
        return jax.jit(copy, compiler_options=options, **self._jit_arguments)

    def _options(self, arguments: Any, numbers: int) -> dict[str, Any] | None:
        """For the CPU's compiler, on arguments that hold so many `numbers`."""
        if _holds_function(arguments):
            return None
        if numbers >= self._hot_from:
            return _usable(**_FEW_PARTS)
        if numbers <= self._brief_to:
            return _usable(**(_FEW_PARTS | _QUICK | _UNOPTIMISED))
        return _usable(**(_FEW_PARTS | _QUICK))

    def _entry(self, arguments: Any) -> _Entry:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        traced = tracing()
        cpu = on_cpu()
        key = self, structure, shapes, cpu
        with _lock:
            kept = _kept[traced]
            if key not in kept:
                # JAX accepts options only on an outermost `jit`.
                options = (
                    self._options(arguments, sum(map(math.prod, shapes))) if cpu and not traced else None
                )
                kept[key] = _Entry(self.jitted(options), compiled=traced)
                own = [other for other in kept if other[0] is self]
                if traced and len(own) > _MOST_OF_ONE:
                    kept.pop(own[0]).jitted.clear_cache()
                if len(kept) > _MOST_KEPT:
                    kept.popitem(last=False)[1].jitted.clear_cache()
            kept.move_to_end(key)
            return kept[key]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        entry = self._entry((args, kwargs))
        if entry.compiled:
            return entry.jitted(*args, **kwargs)
        # Threads that arrive together would each compile.
        with entry.lock:
            result, entry.compiled = entry.jitted(*args, **kwargs), True
        return result


@cache
def _top_level() -> Any:
    """The state in which no transformation is being traced. Inside one, a map may close over traced values."""
    with jax.core.eval_context():
        return _trace_state()


def tracing() -> bool:
    """Whether a transformation is being traced on this thread."""
    return _trace_state() != _top_level()


def kernel(function: Callable[..., Any] | None = None, **arguments: Any) -> Any:
    """The decorator that makes a `Kernel`, with or without arguments."""
    return partial(Kernel, **arguments) if function is None else Kernel(function, **arguments)
