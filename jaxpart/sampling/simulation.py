"""Direct simulation of many noisy trajectories."""

import itertools
import math
from operator import methodcaller
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import count, random_key, warn
from .._display import progress_bar
from .._numerics.devices import on_cpu
from .._numerics.threads import side_by_side
from ..systems.flow import Flow, Section
from ..systems.map import Map
from ..systems.noise import as_noise
from ..systems.remainders import hint_at_remainders
from ..systems.structure import thread_safe
from ..systems.system import check_any_system, region_of
from ..systems.walkers import stride_for
from .flow_simulation import simulate_flow
from .mixing import glimpse, mixing_doubt
from .population import Population, check_start, walkers_for
from .result import BATCHES, BINS, Simulation, check_bins, in_blocks, rate_of

_LEAST_BATCH_STEPS = 64
_WALKERS = 256, 8192
# On a CPU the walkers form separate populations of at least this size, which run on separate cores.
_POPULATION, _MOST_POPULATIONS = 4096, 8
_BURN_IN = 500
# States kept for averages above two dimensions, and steps in one call, between which Ctrl-C is heard.
_KEPT_NUMBERS, _STEPS_PER_CALL = 2**23, 2**22


def _fine_bins(shape: tuple[int, ...]) -> tuple[int, ...]:
    """In one and two dimensions coarse bins are counted in parts, so that averages stay accurate."""
    return tuple(size * math.ceil(BINS.get(len(shape), 1) / size) for size in shape)


def _population_count(walkers: int) -> int:
    """It does not depend on the number of cores, so neither does the result."""
    most = min(walkers // _POPULATION, _MOST_POPULATIONS) if on_cpu() else 1
    return max(parts for parts in range(1, max(most, 1) + 1) if walkers % parts == 0)


def _settle(populations: list[Population], burn_in: int, batch_steps: int, threads: bool) -> tuple[int, int]:
    """Run the steps that are not counted. Returns the legs in a batch, and the steps in a leg."""
    # Compile on this thread, so that it happens once.
    populations[0].run(0, 1)
    for length in (burn_in // 2, burn_in - burn_in // 2):
        escapes, steps = np.sum(side_by_side(methodcaller("run", length, 1), populations, threads), 0)
    populations[0].verify()
    loss = (escapes + 1) / (steps + 1)
    # A long leg needs a well measured loss, and enough walkers not to die out.
    stride = stride_for(loss, min(batch_steps, burn_in, populations[0].x.shape[1]) // 8)
    # A lost walker waits for about half a leg, and further legs make up for that.
    return math.ceil(batch_steps * (1 + 0.6 * loss * (stride - 1)) / stride), stride


def simulate(
    system: Map | Flow,
    noise: Any,
    steps: int = 10**8,
    key: Any = 0,
    *,
    bins: Any = None,
    walkers: int | None = None,
    burn_in: int | None = None,
    progress: bool | None = None,
    section: Section | None = None,
    time_step: float | None = None,
    domain: Any = None,
    start: Any = None,
) -> Simulation:
    """ρ and γ from a histogram of Langevin trajectories, in memory that does not grow with `steps`.

    A walker that escapes restarts from a survivor, so the population follows ρ, up to a bias of order
    one over its size. Then γ = −log(1 − escapes/steps). If the walkers have not forgotten where they
    started, as between wells that they seldom leave, a `ConvergenceWarning` says so.

    A flow gives a `FlowSimulation`. It is run again at twice the time step, and the change enters its errors.

    Args:
        system: The map or the flow.
        noise: Δ, in any of the forms that `solve` takes.
        steps: Steps over all walkers, rounded up to fill 32 batches.
        key: A JAX key or an integer seed.
        bins: Bins per axis: by default 2000 in 1-d, 800 in 2-d, and at most a million in all above that.
            For a flow, as many as its samples can fill.
        walkers: Trajectories run side by side: by default up to 8192, or 65,536 on a GPU. On a CPU each
            4096 form a population with a core of its own, up to eight.
        burn_in: Steps of each walker that are not counted: by default 500 for a map and 8192 for a flow.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.
        section: For a flow, gives the density of its crossings. A forced flow is always seen once a period.
        time_step: For a flow. By default a tenth of its fastest time scale.
        domain: For a section, the box of the histogram. By default it holds all the crossings.
        start: A point of shape (d,), or n of them, from which the walkers set out. It picks the attractor. By
            default they start all over the domain.

    Examples:
        >>> run = jp.simulate(jp.lozi(), 0.1, steps=10**6, key=jax.random.key(0))
        >>> abs(run.escape_rate - 0.065) < 4 * run.escape_rate_error
        True
    """
    steps, key = count("steps", steps), random_key(key)
    walkers = None if walkers is None else count("walkers", walkers, least=2)
    burn_in = None if burn_in is None else count("burn_in", burn_in, 0)
    if isinstance(system, Flow):
        return simulate_flow(
            system, noise, section, key, steps, walkers, burn_in, time_step, bins, domain, progress, start
        )
    if not (section is None and time_step is None and domain is None):
        raise ValueError("section, time_step and domain are for a Flow. Leave them out for a map.")
    noise = as_noise(noise, check_any_system(system))
    burn_in, shape = _BURN_IN if burn_in is None else burn_in, check_bins(bins, system.dim)
    if walkers is None:
        walkers = walkers_for(steps, BATCHES * _LEAST_BATCH_STEPS, *_WALKERS)
    start = check_start(start, system)
    hint_at_remainders(system)
    batch_steps = math.ceil(steps / (BATCHES * walkers))
    parts, fine = _population_count(walkers), _fine_bins(shape)
    counter = jnp.int32 if 2 * BATCHES * batch_steps * walkers // parts < 2**31 else int
    populations = [
        Population(system, noise, part, walkers // parts, fine, counter, start)
        for part in jax.random.split(key, parts)
    ]
    threads = thread_safe(system, noise)
    legs, stride = _settle(populations, burn_in, batch_steps, threads)
    region = jax.device_get(region_of(system))
    first, track = glimpse(populations, region), []
    for population in populations:
        population.take_visits()
    snapshots = max(1, _KEPT_NUMBERS // (BATCHES * walkers * system.dim)) if system.dim > 2 else 1
    calls = min(legs, max(snapshots, math.ceil(batch_steps * walkers / _STEPS_PER_CALL)))
    lengths = np.diff(np.linspace(0, legs, calls + 1).astype(int)).tolist()
    tallies, samples, batches = np.zeros((BATCHES, 2), int), [], []
    with progress_bar(progress, "simulate", BATCHES * calls, "block") as bar:
        for batch, (index, length) in itertools.product(range(BATCHES), enumerate(lengths)):
            tallies[batch] += sum(side_by_side(methodcaller("run", length, stride), populations, threads))
            if index >= calls - snapshots:
                samples += [np.asarray(population.x).T for population in populations]
            if index == calls - 1:
                track.append(np.concatenate(samples[-parts:]))
                if system.dim in BINS:
                    batches.append(sum(side_by_side(lambda each: in_blocks(each.visits), populations)))
            bar.update()
    domain = np.asarray(system.domain[0]), np.asarray(system.domain[1])
    visits = np.sum([population.take_visits() for population in populations], 0, float)
    rate, error, doubt = rate_of(*tallies.T)
    if doubt := mixing_doubt(first, track, glimpse(populations, region), region) or doubt:
        warn(doubt)
    error = 0.0 if region.closed and not rate else error
    masses = visits / visits.sum()
    merged = masses.reshape(
        [n for size, whole in zip(shape, fine, strict=True) for n in (size, whole // size)]
    )
    histogram = merged.sum(tuple(range(1, merged.ndim, 2))) / ((domain[1] - domain[0]) / shape).prod()
    escapes, total = tallies.sum(0).tolist()
    return Simulation(
        rate,
        error,
        not doubt,
        domain,
        histogram,
        np.concatenate(samples),
        total,
        escapes,
        masses,
        _region=region,
        _batches=np.diff(batches, axis=0, prepend=0) if batches else None,
    )
