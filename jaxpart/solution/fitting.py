"""The fit on a given partition, by either operator, and the choice between them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np

from .._display import progress_bar
from .._numerics.tasks import Task, call, run
from .._numerics.threads import alongside
from ..fit.nodes.refinement import MOST_ENTRIES, fit_to_nodes, rehearse
from ..fit.outcome import Outcome
from ..fit.paper import fit_paper, paper_operator
from ..fit.pieces.descent import Fitter
from ..fit.pieces.refinement import refine
from ..fit.settings import Numerics, Settings
from ..fit.start import Start
from ..fit.status import Status
from ..gaussians.integrals import masses
from ..gaussians.reshaping import resized
from ..gaussians.wrapping import Wrapping
from ..operator.nodes.kick import Unreached
from ..operator.nodes.mesh import TooLarge
from ..operator.nodes.stationary import Stationary, find_stationary
from ..operator.pieces.shapes import capacity_for, padded
from ..operator.pieces.splitting_rule import first_rule
from ..operator.pieces.terms import Operator, Turns
from ..partition.optimal import Partition
from ..systems.map import Map, region_of
from ..systems.problem import Problem
from ..systems.structure import thread_safe
from .solution import Solution

_MOST_BOXES = 10**5

Report = Callable[[float], None]


def make_solution(
    outcome: Outcome,
    problem: Problem,
    partition: Partition,
    settings: Settings,
    put: Callable[[Any], Any] = jax.device_put,
) -> Solution:
    weights, centers, factors = outcome.mixture
    return Solution(
        escape_rate=np.float64(outcome.escape_rate),
        escape_rate_error=np.float64(outcome.error),
        converged=outcome.status == Status.CONVERGED,
        status=int(outcome.status),
        residual=np.float64(outcome.residual),
        weights=put(weights),
        centers=put(centers),
        covariances=put(factors @ factors.mT),
        history=put(np.array(outcome.history)),
        partition=partition,
        domain=problem.system.domain,
        params=problem.system.params,
        noise=problem.noise.matrix,
        settings=settings,
        _numerics=outcome.numerics,
        periodic=problem.system.periodic,
        holes=problem.system.holes,
    )


def check_operator(system: Map, settings: Settings) -> None:
    dim, boxes = system.dim, Wrapping(region_of(system), tuple(map(int, system.periodic))).box_count
    if dim > 2 and boxes > _MOST_BOXES:
        raise ValueError(
            f"system has too many holes or periodic axes for solve in {dim} dimensions: they cut each Gaussian into "
            f"{boxes} parts, above the limit of {_MOST_BOXES}. Use simulate."
        )
    if settings.operator == "nodes" and dim > 2:
        raise ValueError(
            f'operator="nodes" serves one or two dimensions, and system has {dim}. Use "pieces".'
        )


def fixed_point(problem: Problem, settings: Settings, report: Callable[[], Any]) -> Stationary | None:
    """ρ and γ on nodes; None if the nodes are not to be tried, or do not fit and pieces may stand in."""
    if not settings.tries_nodes(problem.dim):
        return None
    try:
        return find_stationary(problem, settings.tol, MOST_ENTRIES, report)
    except Unreached as error:
        # Along a conserved coordinate, pieces give one of the many densities, and say so.
        if settings.operator == "nodes" or not error.conserved:
            raise
        return None
    except TooLarge:
        if problem.system._expense.from_flow:
            raise ValueError(
                "noise is too weak or too uneven for the nodes to fit in memory, and through a flow pieces take very "
                "long. Use simulate with the section, or stronger noise."
            ) from None
        if settings.operator == "nodes":
            raise ValueError(
                'noise is too weak or too uneven for operator="nodes" to fit in memory. Use stronger noise, or '
                'operator="pieces".'
            ) from None
        return None


def on_nodes(
    problem: Problem, found: Stationary | None, start: Start, settings: Settings, report: Report
) -> Solution | None:
    if found is None:
        return None
    return make_solution(
        fit_to_nodes(problem, found, start.basis, settings, report), problem, start.partition, settings
    )


def needs_pieces(first: Solution | None, start: Start, system: Map) -> bool:
    """Whether to fit by pieces, after the nodes gave `first`. Raises if neither operator can serve."""
    if first is None:
        if start.refusal:
            raise start.refusal
        return True
    # Separate attractors, or a cap that the user set, would trouble the pieces just as much.
    unsettled = first.status in (Status.QUADRATURE, Status.STALLED)
    return (
        unsettled and first.settings.operator == "auto" and not (start.refusal or system._expense.from_flow)
    )


def better(first: Solution | None, second: Solution) -> Solution:
    """The pieces' result replaces that of the nodes only if it converged, and does not contradict it."""
    if first is None:
        return second
    agree = abs(first.escape_rate - second.escape_rate) <= 3 * (
        first.escape_rate_error + second.escape_rate_error
    )
    return second if second.converged and agree else first


def on_pieces(
    problem: Problem, start: Start, settings: Settings, capacity: int, report: Report
) -> Task[Solution]:
    """The refined basis starts out padded to `capacity`."""
    partition, basis, scouts, _ = start
    assert basis is not None and scouts is not None
    if settings.method == "paper":
        outcome = yield from fit_paper(partition, paper_operator(partition, *problem), settings, report)
    else:
        rule = first_rule(partition.structure, len(problem.system.holes) > 0)
        operator = Operator(
            *problem, partition.structure, rule, Turns(tuple(map(int, problem.system.periodic)))
        )
        outcome = yield from refine(Fitter(basis, operator, settings, capacity, report), scouts)
    mixture = jax.device_get(outcome.mixture)
    size = len(mixture.weights)
    length = capacity if capacity >= size else padded(size, problem.dim)
    assert isinstance(outcome.numerics, Numerics)
    wrapping = Wrapping(region_of(problem.system), outcome.numerics.turns)
    mass = np.asarray((yield from call(masses, resized(mixture, length), wrapping)))[:size] @ mixture.weights
    return make_solution(
        outcome._replace(mixture=mixture._replace(weights=mixture.weights / mass)),
        problem,
        partition,
        settings,
    )


@contextmanager
def fitting(
    problem: Problem, settings: Settings, progress: bool | None
) -> Iterator[Callable[[Start], Solution]]:
    """Gives the function that fits a partition. The nodes need none, so meanwhile they start on another core."""
    check_operator(problem.system, settings)
    threads = settings.tries_nodes(problem.dim) and thread_safe(*problem)
    with progress_bar(progress, "fit", unit="round") as bar, alongside(threads) as (begin, check):

        def report(residual: float | None = None) -> None:
            check()
            if residual is not None:
                bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            bar.update()

        def fit(start: Start) -> Solution:
            first = on_nodes(problem, found.result(), start, settings, report)
            if needs_pieces(first, start, problem.system):
                assert start.basis is not None
                capacity = capacity_for(len(start.basis.weights), problem.dim)
                return better(first, run(on_pieces(problem, start, settings, capacity, report)))
            assert first is not None
            return first

        def find() -> Stationary | None:
            result = fixed_point(problem, settings, report)
            # In a first call the orbit search is still compiling, and this core would be idle.
            if threads and result is not None:
                begin(partial(rehearse, result, settings, check))
            return result

        found = begin(find)
        yield fit
