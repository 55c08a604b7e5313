"""Runs kernels on data of any length, at fixed shapes and in bounded memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap

from .._checks import is_traced
from .devices import on_cpu, working_memory
from .threads import side_by_side

# Numbers in one intermediate array: a CPU wants them in its cache, and a GPU wants all its lanes busy.
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 2**17, 2**24


def in_batches(kernel: Callable[..., Any], size: int, *arrays: np.ndarray, threads: bool = False) -> Any:
    """`kernel(*arrays)`, where arguments and results share their first axis."""
    length = len(arrays[0])

    def batch(array: np.ndarray, start: int) -> np.ndarray:
        part = array[start : start + size]
        if len(part) == size:
            return part
        return np.concatenate([part, np.ones((size - len(part), *array.shape[1:]), array.dtype)])

    starts = range(0, max(length, 1), size)

    def one(start: int) -> Any:
        result = kernel(*(batch(array, start) for array in arrays))
        return jax.block_until_ready(result) if threads else result

    results = side_by_side(one, starts, threads)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:length], *results)


def map_batched(function: Callable[[Any], Any], items: Any, numbers_per_item: int) -> Any:
    """`vmap` over as many items at a time as suit the device, in a compiled loop."""
    budget = _CPU_NUMBERS if on_cpu() else _ACCELERATOR_NUMBERS
    return _map_in_batches(function, items, max(1, budget // numbers_per_item))


def _map_in_batches(function: Callable[[Any], Any], items: Any, size: int) -> Any:
    length = len(jax.tree.leaves(items)[0])
    if size >= length:
        return jax.vmap(function)(items)
    # Padding to whole batches spares compiling the body again for the remainder.
    batches = -(-length // size)
    size = -(-length // batches)
    extra = batches * size - length
    items = jax.tree.map(
        lambda x: jnp.concatenate([x, x[:extra]]).reshape(batches, size, *x.shape[1:]), items
    )
    batched = jax.checkpoint(jax.vmap(function))

    def step(current: Any, following: Array) -> tuple[Any, Any]:
        # See `fetching_loop` for why the next batch is fetched here.
        return jax.tree.map(lambda x: x[following], items), batched(current)

    first = jax.tree.map(lambda x: x[0], items)
    results = jax.lax.scan(step, first, jnp.minimum(jnp.arange(1, batches + 1), batches - 1))[1]
    return jax.tree.map(lambda x: x.reshape(batches * size, *x.shape[2:])[:length], results)


def _at_most(function: Callable[..., Any], at_once: float) -> Callable[..., Any]:
    """Under any number of `vmap`s, the function runs on so many items at a time."""
    if at_once <= 1:
        return sequential_vmap(function)
    limited = custom_vmap(function)

    @limited.def_vmap
    def rule(length: int, is_mapped: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def mapped(items: Any, shared: Any) -> Any:
            return _map_in_batches(lambda item: function(*eqx.combine(item, shared)), items, int(at_once))

        results = _at_most(mapped, at_once // length)(*eqx.partition(arguments, tuple(is_mapped)))
        return results, jax.tree.map(lambda _: True, results)

    return limited


def in_turn(function: Callable[..., Any], item_bytes: float = 0.0) -> Callable[..., Any]:
    """Under `vmap`, a CPU takes one item after another. Side by side, each would hold its own arrays, and would take
    as many turns of a loop as the slowest. A GPU takes as many as it has room for, at `item_bytes` each.

    The function has no reverse derivatives.
    """

    def call(*arguments: Any) -> Any:
        if is_traced(arguments) and on_cpu():
            return sequential_vmap(function)(*arguments)
        if is_traced(arguments) and item_bytes:
            return _at_most(function, working_memory() // item_bytes)(*arguments)
        return function(*arguments)

    return call


def scan_chunks(
    body: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    items: Any,
    size: int,
    count: Array,
    differentiable: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan` over chunks of `size` items, as far as item `count`; the results beyond are zero.

    So on a CPU padding costs no time, or little if the loop must be `differentiable` in reverse.
    """
    chunks = jax.tree.map(lambda x: x.reshape(len(x) // size, size, *x.shape[1:]), items)
    length = len(jax.tree.leaves(chunks)[0])
    # Jitted only so that it is traced once, for its shapes and for the loop.
    body = jax.jit(body)

    def fetch(k: Array | int) -> Any:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, k, keepdims=False), chunks)

    shapes = jax.eval_shape(body, start, jax.eval_shape(fetch, 0))[1]

    def step(k: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, result = body(state[0], fetch(k))
        return carry, jax.tree.map(
            partial(jax.lax.dynamic_update_index_in_dim, index=k, axis=0), state[1], result
        )

    @partial(jax.checkpoint, prevent_cse=False)
    def step_or_skip(carry: Any, item: tuple[Array, Any]) -> tuple[Any, Any]:
        first, chunk = item
        skipped = carry, jax.tree.map(jnp.zeros_like, shapes)
        if on_cpu():
            return jax.lax.cond(first < count, lambda: body(carry, chunk), lambda: skipped)
        # A GPU would report to the host at each choice, as at each turn of a loop whose length it does not know.
        return jax.tree.map(partial(jnp.where, first < count), body(carry, chunk), skipped)

    if on_cpu() and not differentiable:
        blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
        carry, results = jax.lax.fori_loop(0, -(-count // size), step, (start, blank))
    else:
        carry, results = jax.lax.scan(step_or_skip, start, (size * jnp.arange(length), chunks))
    return carry, jax.tree.map(lambda x: x.reshape(length * x.shape[1], *x.shape[2:]), results)


@jax.tree_util.register_static
class _Static(int):
    pass


def loop_length(turns: int) -> int:
    """For a kernel's argument. A GPU gets it as a constant, at the price of compiling for each value."""
    return turns if on_cpu() else _Static(turns)


def branch(choice: Any, chosen: Callable[[], Any], other: Callable[[], Any]) -> Any:
    """`lax.cond` on a flag that came through `loop_length`, so that a GPU does not read it back at each step."""
    return (
        (chosen if choice else other)()
        if isinstance(choice, int)
        else jax.lax.cond(choice > 0, chosen, other)
    )


def on_ladder(size: int, least: int, ratio: int) -> int:
    """The first of least, least · ratio, least · ratio², … that holds `size`."""
    while least < size:
        least *= ratio
    return least


def with_room(size: int, least: int) -> int:
    """A padded size: the `least`, or else one of four in each octave."""
    step = 2 ** max(size.bit_length() - 3, 0)
    return least if size <= least else -(-size // step) * step


def pad_rows(array: np.ndarray, length: int, blank: bool = False) -> np.ndarray:
    """Lengthened with copies of the first row, or with zeros if `blank`."""
    filler = np.broadcast_to(array[:1] * (not blank), (length - len(array), *array.shape[1:]))
    return np.concatenate([array, filler])


def fetching_loop(
    count: Array | int, fetch: Callable[[Any], Any], body: Callable[..., Any], start: Any
) -> Any:
    """`fori_loop` over `body(k, fetch(k), carry)`, with each item fetched one turn ahead.

    On a CPU, XLA does not vectorise arithmetic into which it has fused a dynamic slice or a random number.
    An item that arrives in the loop's state cannot be fused, which makes the body three times faster.
    """

    def step(k: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        return fetch(jnp.minimum(k + 1, count - 1)), body(k, *state)

    return jax.lax.fori_loop(0, count, step, (fetch(0), start))[1]
