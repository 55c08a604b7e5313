"""What the branches for a GPU ask of it: how often it must report to the host, and how much it holds at once."""

from collections import Counter, OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import pretend_gpu

import jaxpart as jp
from jaxpart._numerics import batches, compiling
from jaxpart._numerics.budget import memory_allowed
from jaxpart.orbits.newton import pad
from jaxpart.orbits.shooting import parallel_correction, stable_correction
from jaxpart.systems.programs import equations


@pytest.fixture
def counts(monkeypatch):
    """Of the kernels that are launched, and of the conditions that a GPU would read back from them."""
    counts = Counter()
    while_loop, fori_loop, cond = jax.lax.while_loop, jax.lax.fori_loop, jax.lax.cond
    launch = compiling.Kernel.__call__

    def read():
        jax.debug.callback(lambda: counts.update(["reads"]))

    def reading(function):
        return lambda *arguments: read() or function(*arguments)

    def counted_fori(lower, upper, body, start):
        if isinstance(upper, jax.core.Tracer):
            read()
            body = reading(body)
        return fori_loop(lower, upper, body, start)

    monkeypatch.setattr(jax.lax, "while_loop", lambda test, *rest: while_loop(reading(test), *rest))
    monkeypatch.setattr(jax.lax, "fori_loop", counted_fori)
    monkeypatch.setattr(jax.lax, "cond", reading(cond))
    monkeypatch.setattr(
        compiling.Kernel,
        "__call__",
        lambda *args, **kwargs: counts.update(["launches"]) or launch(*args, **kwargs),
    )
    # The kernels are traced afresh, and none that counts is left for other tests.
    monkeypatch.setattr(compiling, "_kept", {False: OrderedDict(), True: OrderedDict()})
    pretend_gpu(monkeypatch)
    return counts


@pytest.mark.slow
def test_a_warm_solve_seldom_waits_for_the_host(counts):
    grid = jp.make_grid(jp.lozi(), 0.01, whole=False)
    for work, most_reads, most_launches in [
        (lambda: jp.solve(jp.lozi(), 0.01), 1300, 450),
        (lambda: jp.solve_on_grid(jp.lozi(), 0.01, grid=grid), 100, 10),
    ]:
        for _ in range(2):
            counts.clear()
            assert work().converged
            jax.effects_barrier()
        assert 0 < counts["reads"] <= most_reads
        assert 0 < counts["launches"] <= most_launches


@pytest.mark.parametrize("room, together", [(1.5, 1), (2.5, 2), (7, 6), (15, 15)])
def test_nested_vmaps_hold_no_more_items_than_there_is_room_for(monkeypatch, room, together):
    pretend_gpu(monkeypatch)
    function = batches.in_turn(
        lambda x, y: jnp.sin(x * y * np.ones(11)).sum(), batches.working_memory() / room
    )
    table = jax.vmap(jax.vmap(function, (None, 0)), (0, None))
    x, y = np.arange(5.0), np.arange(3.0)

    np.testing.assert_allclose(jax.jit(table)(x, y), 11 * np.sin(np.outer(x, y)), atol=1e-13)
    sines = [each for each in equations(jax.make_jaxpr(table)(x, y)) if each.primitive.name == "sin"]
    assert {each.outvars[0].aval.size for each in sines} == {11 * together}


@pytest.mark.parametrize("period", [1, 2, 7])
def test_the_parallel_correction_is_that_of_orthogonal_elimination(period):
    cycles = pad(np.random.default_rng(period).uniform(-0.4, 0.4, (8, period, 2)), 8)
    found, expected = (
        jax.jit(correction)(jp.henon(), cycles, period)
        for correction in (parallel_correction, stable_correction)
    )
    for name in ("steps", "size", "error"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-8, err_msg=name)


@pytest.mark.parametrize("gibibytes, allowed", [(2, 4), (60, 15)])
def test_the_default_memory_follows_the_card(monkeypatch, gibibytes, allowed):
    pretend_gpu(monkeypatch, gibibytes)
    assert (memory_allowed(None), memory_allowed(1)) == (allowed, 1)
