"""The density of a stochastic flow, or of its crossings, from two runs with different time steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._checks import positive, warn
from .._display import progress_bar
from .._numerics.threads import alongside, heed
from ..systems.flow import Flow, Section, check_flow
from ..systems.functions import check_observable
from ..systems.noise import Noise, as_noise
from ..systems.region import check_corners, make_region
from ..systems.seals import with_seals
from ..systems.stepping import warn_of_noise_jumps
from ..systems.structure import thread_safe
from ..systems.system import region_of
from .diffusion import LEGS, STRIDE, Diffusion
from .mixing import glimpse_of, mixing_doubt
from .population import check_start, walkers_for
from .result import BATCHES, Simulation, batch_means, check_bins, rate_of, standard_error

BURN_IN = 8192
_CALL = LEGS * STRIDE
_WALKERS = 64, 1024
# A batch of time holds at least this many calls, if the walkers can be that few.
_LEAST_CALLS = 4
_KEPT_NUMBERS = 2**22


class Run(NamedTuple):
    """Each field has an entry for each batch of time."""

    samples: list[np.ndarray]
    escapes: np.ndarray
    steps: np.ndarray
    times: np.ndarray
    """The mean time between crossings, or NaN."""
    step: float
    doubt: str


def _both_errors(fine: Any, coarse: Any) -> Any:
    """From the batch means of both runs. The difference covers an error of first order, and thrice one of second."""
    return np.hypot(standard_error(fine), np.abs(np.mean(fine, 0) - np.mean(coarse, 0)))


@dataclass(frozen=True, repr=False, eq=False)
class FlowSimulation(Simulation):
    """The result of `simulate` for a flow. γ is per unit of time.

    Each error joins one standard error with the change from a run at twice the time step. With a section, or for
    a forced flow, `samples`, `density` and `average` are those of the crossings.
    """

    time_step: float
    """The step of the integration."""
    return_time: float
    """The mean time between crossings; NaN without a section."""
    return_time_error: float
    """Its error."""
    _runs: tuple[Run, ...]

    def _masses(self) -> tuple[np.ndarray, np.ndarray]:
        return self.samples, np.full(len(self.samples), 1 / len(self.samples))

    def average_error(self, observable: Callable[[Any], Any]) -> Any:
        """The error of `average`."""
        each = jax.vmap(check_observable(observable, self.dim))
        return jax.tree.map(
            _both_errors, *(batch_means(each, np.concatenate(run.samples)) for run in self._runs)
        )

    def _rows(self) -> list[tuple[str, str]]:
        rows = [*super()._rows(), ("time step", f"{self.time_step:.3g}")]
        time = f"{self.return_time:.6g} ± {self.return_time_error:.1e}"
        return rows + [("return time", time)] * math.isfinite(self.return_time)


def _run(
    walkers: Diffusion, flow: Flow, crossed: bool, burn_in: int, calls: int, report: Callable[[], Any]
) -> Run:
    walkers.settle(burn_in)
    walkers.verify()
    rng, region = np.random.default_rng(0), make_region(flow.domain, flow.periodic)
    tallies, samples, tracks = np.zeros((4, BATCHES)), [], []
    room = _KEPT_NUMBERS // (BATCHES * calls * flow.dim) + 1
    for batch in range(BATCHES):
        kept, track = [], []
        for call in range(calls):
            legs = walkers.run()
            rows = (legs.crossings if crossed else legs.states).mT
            rows = rows[np.isfinite(rows[..., 0])]
            tallies[:, batch] += (
                legs.escapes.sum(),
                legs.steps.sum(),
                np.nansum(legs.intervals),
                np.isfinite(legs.intervals).sum(),
            )
            kept.append(rows if len(rows) <= room else rows[rng.choice(len(rows), room, replace=False)])
            track += [legs.states[::2].mT] * (call % math.ceil(calls / _LEAST_CALLS) == 0)
            report()
        samples.append(np.concatenate(kept))
        tracks.append(np.concatenate(track))
    # Long windows, in which the phase round an orbit, which a walker may keep for long, averages out.
    first, last = (
        glimpse_of(np.concatenate(part), region) for part in (tracks[: BATCHES // 4], tracks[-BATCHES // 4 :])
    )
    doubt = mixing_doubt(first, [track.reshape(-1, flow.dim) for track in tracks], last, region)
    return Run(
        samples,
        tallies[0],
        tallies[1],
        tallies[2] / np.where(tallies[3], tallies[3], np.nan),
        walkers.step,
        doubt,
    )


def run_flow(
    flow: Flow,
    noise: Noise,
    section: Section | None,
    key: Any,
    steps: int,
    walkers: int | None,
    burn_in: int,
    time_step: float | None,
    progress: bool | None,
    twice: bool = True,
    start: np.ndarray | None = None,
) -> tuple[Run, ...]:
    """At the time step, and if `twice`, for the same length of time at double that step."""
    if walkers is None:
        walkers = walkers_for(steps, BATCHES * _LEAST_CALLS * _CALL, *_WALKERS)
    fine, coarse = (Diffusion(flow, noise, section, part, walkers, start) for part in jax.random.split(key))
    if time_step is None:
        fine.choose_step()
    # The coarse run comes first, since a forced flow may round its step.
    coarse.use(2 * (time_step or fine.step))
    fine.use(coarse.step / 2)
    coarse.state = fine.state
    crossed, calls = (
        section is not None or flow._period is not None,
        math.ceil(steps / (BATCHES * _CALL * walkers)),
    )
    with (
        progress_bar(progress, "simulate", BATCHES * calls, "block") as bar,
        alongside(int(thread_safe(flow, noise))) as begin,
    ):
        second = partial(_run, coarse, flow, crossed, burn_in // 2, math.ceil(calls / 2), heed)
        pending = [begin(second)] if twice else []
        runs = _run(fine, flow, crossed, burn_in, calls, bar.update), *(run.result() for run in pending)
    if min(sum(map(len, run.samples)) for run in runs) < BATCHES:
        raise ValueError(
            "section is hardly ever crossed in its direction once the walkers have settled. Move it to where the "
            "flow goes, reverse its direction, or raise steps."
        )
    return runs


def simulate_flow(
    flow: Flow,
    noise: Any,
    section: Section | None,
    key: Any,
    steps: int,
    walkers: int | None,
    burn_in: int | None,
    time_step: Any,
    bins: Any,
    domain: Any,
    progress: bool | None,
    start: Any,
) -> FlowSimulation:
    noise, dim = as_noise(noise, check_flow(flow, section)), flow.dim - (section is not None)
    flow = with_seals(flow, noise)
    warn_of_noise_jumps(flow, noise)
    check_bins(bins, dim)
    if domain is not None and (section is None or len((domain := check_corners(domain))[0]) != dim):
        raise ValueError(f"domain needs a section, and must be a box in its {flow.dim - 1} coordinates.")
    time_step = None if time_step is None else positive("time_step", time_step)
    runs = run_flow(
        flow,
        noise,
        section,
        key,
        steps,
        walkers,
        BURN_IN if burn_in is None else burn_in,
        time_step,
        progress,
        start=check_start(start, flow),
    )
    fine, samples = runs[0], np.concatenate(runs[0].samples)
    (rate, error, doubt), (rough, _, _) = (rate_of(run.escapes, run.steps) for run in runs)
    rate, error = rate / fine.step, np.hypot(error, rate - rough / 2) / fine.step
    if domain is None and section is not None:
        margin = np.ptp(samples, axis=0) / 20 + 1e-9 * np.abs(samples).max()
        domain = samples.min(0) - margin, samples.max(0) + margin
    domain = tuple(map(np.asarray, flow.domain if domain is None else domain))
    shape = check_bins(
        min(int(2 * len(samples) ** (1 / (dim + 1))), int(2 ** (20 / dim))) if bins is None else bins, dim
    )
    histogram = np.histogramdd(samples, shape, list(zip(*domain, strict=True)), density=True)[0]
    times = [run.times[np.isfinite(run.times)] for run in runs]
    time, time_error = (
        (times[0].mean(), _both_errors(*times)) if min(map(len, times)) > 1 else (np.nan, np.nan)
    )
    doubt, region = fine.doubt or doubt, make_region(domain) if section else jax.device_get(region_of(flow))
    error = 0.0 if region.closed and not rate else error
    if doubt:
        warn(doubt)
    return FlowSimulation(
        rate, error, not doubt, domain, histogram, samples, int(fine.steps.sum()), int(fine.escapes.sum()), histogram,
        fine.step, time, time_error, runs, _region=region,
    )  # fmt: skip
