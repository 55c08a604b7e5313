"""The search for all prime orbits, shortest first."""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from .._checks import count, warn
from .._display import progress_bar
from .._numerics.compiling import kernel
from ..systems.flow import Flow, Section, check_flow
from ..systems.map import Map, check_map
from ..systems.structure import thread_safe
from ..systems.system import scaled_region, unit_box
from .census import Census
from .flows import ROUGH, check_crossings, crossing_map, flow_orbits
from .guesses import Trajectories, make_guesses
from .multipliers import schur_monodromy
from .newton import BATCH, close, closing_tolerance, pad
from .orbit import Completeness, Orbit, Orbits, by_modulus
from .shooting import linearize

# A period is complete once its rarest orbit has been met this often, and the last half of the guesses
# found nothing new.
_ENOUGH_HITS = 3
# Newton may multiply Jacobians while the product is expected to stay below this. It fails near 1e15.
_QUICK_GROWTH = 1e11
# A bifurcation makes one or two cycles degenerate. More than this are a continuum.
_CONTINUUM = 16
_LEAST_GUESSES = 8 * BATCH
_MOST_GUESSES_PER_ORBIT = 2000
_MOST_GUESSES_PER_ROUND = 64 * BATCH


class Search:
    """Finds cycles one period at a time, and uses them to guess longer ones."""

    def __init__(self, system: Map):
        self.system = system
        self.trajectories = Trajectories(system)
        self.known: dict[int, np.ndarray] = {}
        """Cycles by period, of shape (n, period, d), in scaled coordinates."""
        # Only through an ODE solver does a batch take long enough for threads to pay.
        self._threads = system._expense.solver and thread_safe(system)
        self._expansion = 0.0
        """The fastest growth per step of any cycle so far."""

    def run(self, period: int, least: int, hits: int, budget: int) -> Completeness:
        """Try from `least` to about `budget` guesses, until each cycle has been met `hits` times."""
        rng = np.random.default_rng(period)
        census = Census(period, scaled_region(self.system), float(closing_tolerance(self.system)))
        last_new, size = 0, least // 2
        while True:
            guesses, parents = make_guesses(rng, self.trajectories, self.known, period, size)
            stable = self.system._expense.solver or bool(self._expansion * period > np.log(_QUICK_GROWTH))
            closed = close(self.system, guesses, stable, self._threads)
            self._expansion = max(self._expansion, np.log(closed.growth.max(initial=1)) / period)
            if census.add(closed, parents):
                last_new = census.guesses
            self.known[period] = census.sorted_cycles()
            found = len(census.cycles)
            fewest = int(census.hits.min()) if found else 0
            complete = census.guesses >= max(least, 2 * last_new) and (fewest >= hits or not found)
            # Where nearly every guess closes on a new cycle, there are far too many to list.
            endless = census.guesses >= 8 * least and (census.hits == 1).sum() > 0.95 * census.hits.sum() > 0
            if census.degenerate > _CONTINUUM:
                complete, endless = False, True
            if complete or endless or census.guesses >= min(budget, _MOST_GUESSES_PER_ORBIT * (found + 32)):
                return Completeness(found, complete, census.expected_missing, fewest, census.guesses)
            size = min(max(size, census.guesses // (2 * least) * least // 2), _MOST_GUESSES_PER_ROUND)

    def expected_points(self, max_period: int) -> float:
        """The number of periodic points up to `max_period`, if the growth seen so far goes on."""
        last = max(self.known)
        total = np.cumsum([len(self.known[period]) * period for period in range(1, last + 1)])
        # Fewer points than this say little about the topological entropy.
        if total[-1] < 500 or last < 3:
            return float(total[-1])
        span = min(4, last - 1)
        entropy = np.log(total[-1] / max(total[-1 - span], 1)) / span
        return float(total[-1] * np.exp(min(entropy * (max_period - last), 700)))


@kernel
def jacobians_along(system: Map, cycles: Array) -> Array:
    """Scaled Jacobians (capacity, d, d, batch) at scaled cycles (capacity, d, batch)."""
    return jax.vmap(lambda u: linearize(system, u)[1])(cycles)


def _orbits(system: Map, known: Iterable[np.ndarray]) -> Iterable[Orbit]:
    middle, half = map(np.asarray, unit_box(system))
    for batch in (
        cycles[start : start + BATCH] for cycles in known for start in range(0, len(cycles), BATCH)
    ):
        reduced = schur_monodromy(jacobians_along(system, pad(batch, BATCH)), batch.shape[1])
        multipliers = np.linalg.eigvals(np.moveaxis(np.asarray(reduced), -1, 0)).astype(complex)
        yield from map(Orbit, middle + half * batch, by_modulus(multipliers))


def no_orbit_error(system: Map, max_period: int) -> ValueError:
    lower, upper = (np.asarray(corner).tolist() for corner in system.domain)
    return ValueError(
        f"domain holds no periodic orbit of period up to {max_period}: it runs from {lower} to {upper}. "
        "Give a domain that contains the attractor or repeller, or raise max_period."
    )


def find_orbits(
    system: Map | Flow,
    max_period: int = 10,
    *,
    max_points: int = 1_000_000,
    progress: bool | None = None,
    section: Section | None = None,
) -> Orbits:
    """Each prime periodic orbit inside the domain, once, shortest first.

    On a circle these include the orbits that wind round it. An orbit that enters a hole is left out.

    Multiple-shooting Newton runs on batches of guesses taken from trajectories, from shorter orbits and
    from the whole domain. A period ends when more guesses only meet the same orbits again. If that does
    not happen, a `ConvergenceWarning` says so, and `completeness` has the details.

    Args:
        system: The map or the flow.
        max_period: The longest period. For a flow it counts crossings of the section, or periods of the forcing.
        max_points: A request that would return more periodic points than this is refused.
        progress: Whether to show a progress bar; by default only in a terminal or a notebook.
        section: For a flow that is not forced. Only orbits that cross it are found, each as a `FlowOrbit`.

    Examples:
        >>> orbits = jp.find_orbits(jp.henon(), max_period=4)
        >>> [orbit.period for orbit in orbits], orbits.complete
        ([1, 1, 2, 4], True)
    """
    describe: Callable[..., Iterable[Orbit]]
    if isinstance(system, Flow):
        describe = partial(flow_orbits, check_flow(system, section, "find_orbits"), section)
        check_crossings(system, crossings := crossing_map(system, section, ROUGH))
        system = crossings
    elif section is not None:
        raise ValueError("section is for a Flow. Leave it out for a map.")
    else:
        describe = partial(_orbits, system)
    search, least = (
        Search(check_map(system, "find_orbits")),
        _LEAST_GUESSES // (4 if system._expense.solver else 1),
    )
    max_period, max_points = count("max_period", max_period), count("max_points", max_points)
    reports = {}
    with progress_bar(progress, "orbits", max_period, "period") as bar:
        for period in range(1, max_period + 1):
            reports[period] = search.run(period, least, _ENOUGH_HITS, 64 * max_points)
            if (expected := search.expected_points(max_period)) > max_points:
                raise ValueError(
                    f"max_period={max_period} would give about {expected:.0e} periodic points, above the "
                    f"limit max_points={max_points}. Lower max_period or raise max_points."
                )
            bar.update()
    orbits = Orbits(describe(search.known.values()), reports)
    if not orbits:
        raise no_orbit_error(system, max_period)
    if doubtful := [period for period, report in reports.items() if not report.complete]:
        warn(
            f"The search stopped at its cap on guesses, and orbits of period {doubtful} may be missing or "
            "form a continuum. See .completeness, and try a domain that fits the orbits more tightly."
        )
    return orbits
