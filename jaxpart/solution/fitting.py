"""The fit on a given partition, by either operator, and the choice between them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import jax
import numpy as np

from .._display import progress_bar
from .._numerics.budget import Budget
from .._numerics.tasks import Task, call, run
from .._numerics.threads import alongside
from ..fit.nodes.refinement import with_gaussians
from ..fit.paper import fit_paper, paper_operator
from ..fit.pieces.descent import Fitter
from ..fit.pieces.refinement import refine
from ..fit.settings import Settings
from ..fit.start import Start
from ..gaussians.integrals import normalised
from ..gaussians.mixture import Mixture
from ..gaussians.reshaping import resized
from ..gaussians.wrapping import Wrapping
from ..operator import TooLarge, Unreached, find_stationary
from ..operator.pieces.shapes import Numerics, capacity_for, padded
from ..operator.pieces.splitting_rule import first_rule
from ..operator.pieces.terms import Operator, Turns
from ..operator.stationary import Stationary
from ..operator.status import Status
from ..systems.map import Map, region_of
from ..systems.problem import Problem
from ..systems.structure import thread_safe

_MOST_BOXES = 10**5
# Pieces cannot resolve a γ below this.
_TOO_RARE = 1e-6

Report = Callable[[float], None]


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


def on_nodes(problem: Problem, settings: Settings, budget: Budget) -> Stationary | None:
    """None if the nodes are not to be tried, or do not fit and pieces may stand in."""
    if not settings.tries_nodes(problem.dim):
        return None
    try:
        return find_stationary(problem, settings.tol, budget)
    except Unreached as error:
        # Along a conserved coordinate, pieces give one of the many densities, and say so.
        if settings.operator == "nodes" or not error.conserved:
            raise
        return None
    except TooLarge:
        cause = f"noise is too weak or too uneven for the nodes to fit in max_memory={budget.max_memory} GiB"
        if problem.system._expense.from_flow:
            raise ValueError(
                f"{cause}, and through a flow pieces take very long. Use simulate with the section, or stronger noise."
            ) from None
        if settings.operator == "nodes":
            raise ValueError(f'{cause}. Raise that, or use stronger noise or operator="pieces".') from None
        return None


def needs_pieces(
    first: Stationary | None, start: Start, system: Map, settings: Settings, budget: Budget
) -> bool:
    """Whether to fit by pieces, after the nodes gave `first`. Raises if neither operator can serve."""
    if first is None:
        if start.refusal:
            raise start.refusal
        return True
    # Separate attractors, or a cap that the user set, would trouble the pieces just as much.
    hopeful = first.status == Status.QUADRATURE and settings.operator == "auto" and not budget.over
    return hopeful and not (start.refusal or system._expense.from_flow or 0 < first.escape_rate < _TOO_RARE)


def better(first: Stationary | None, second: Stationary) -> Stationary:
    """The pieces' result replaces that of the nodes only if it converged, and does not contradict it."""
    if first is None:
        return second
    agree = abs(first.escape_rate - second.escape_rate) <= 3 * (first.error + second.error)
    return second if second.converged and agree else first


def on_pieces(
    problem: Problem, start: Start, settings: Settings, capacity: int, budget: Budget, report: Report
) -> Task[Stationary]:
    """The refined basis starts out padded to `capacity`."""
    partition, basis, scouts, _ = start
    assert basis is not None and scouts is not None
    if settings.method == "paper":
        state = yield from fit_paper(partition, paper_operator(partition, *problem), settings, budget, report)
    else:
        rule = first_rule(partition.structure, len(problem.system.holes) > 0)
        operator = Operator(
            *problem, partition.structure, rule, Turns(tuple(map(int, problem.system.periodic)))
        )
        state = yield from refine(Fitter(basis, operator, settings, capacity, budget, report), scouts)
    assert isinstance(state.plan, Numerics)
    mixture, wrapping = jax.device_get(state.mixture), Wrapping(region_of(problem.system), state.plan.turns)
    size = len(mixture.weights)
    mixture = yield from call(
        normalised, resized(mixture, capacity if capacity >= size else padded(size, problem.dim)), wrapping
    )
    return state._replace(mixture=Mixture(*(np.asarray(field)[:size] for field in mixture)))


@contextmanager
def fitting(
    problem: Problem, settings: Settings, budget: Budget, progress: bool | None
) -> Iterator[Callable[[Start], Stationary]]:
    """Gives the function that fits a partition. The nodes need none, so meanwhile they start on another core."""
    check_operator(problem.system, settings)
    threads = settings.tries_nodes(problem.dim) and thread_safe(*problem)
    with progress_bar(progress, "fit", unit="round") as bar, alongside(int(threads)) as begin:

        def report(residual: float) -> None:
            bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            bar.update()

        def fit(start: Start) -> Stationary:
            state = found.result()
            if needs_pieces(state, start, problem.system, settings, budget):
                assert start.basis is not None
                capacity = capacity_for(len(start.basis.weights), problem.dim)
                try:
                    state = better(state, run(on_pieces(problem, start, settings, capacity, budget, report)))
                except ValueError:
                    if state is None:
                        raise
            else:
                state = with_gaussians(state, problem, start.basis, settings, budget, report)
            return state._replace(status=Status.TIME_LIMIT) if budget.late and not state.converged else state

        budget.report = bar.update
        found = begin(partial(on_nodes, problem, settings, budget))
        yield fit
