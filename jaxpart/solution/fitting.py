"""The fit on a given partition, by whichever operator is chosen."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np

from .._display import progress_bar
from .._numerics.budget import Budget
from .._numerics.tasks import Task, call, run
from .._numerics.threads import alongside
from ..fit.nodes.refinement import with_gaussians
from ..fit.paper import fit_paper, paper_operator
from ..fit.particles import with_fit
from ..fit.pieces.descent import Fitter
from ..fit.pieces.refinement import refine
from ..fit.settings import Settings
from ..fit.start import Start, has_orbits
from ..gaussians.integrals import normalised
from ..gaussians.mixture import Mixture
from ..gaussians.reshaping import resized
from ..gaussians.wrapping import Wrapping
from ..operator import Swarm
from ..operator.pieces.shapes import Numerics, capacity_for, padded
from ..operator.pieces.splitting_rule import first_rule
from ..operator.pieces.terms import Operator, Turns
from ..operator.stationary import Stationary
from ..operator.status import Status
from ..systems.problem import Problem
from ..systems.structure import thread_safe
from ..systems.system import region_of
from .choice import Choice, better, check_operator, choose

Report = Callable[[float], None]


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


def compacted(
    state: Stationary, problem: Problem, start: Start, settings: Settings, budget: Budget, report: Report
) -> Stationary:
    """With Gaussians fitted to its density, if it has none yet and they are worth having."""
    basis = None if start.refusal and problem.dim > 2 else start.basis
    if isinstance(state.density, Swarm):
        return with_fit(state, region_of(problem.system), basis, settings.max_size)
    if state.density is None or problem.dim > 2 or problem.continuous:
        return state
    return with_gaussians(state, problem, basis, settings, budget, report)


def completed(choice: Choice, state: Stationary | None, start: Start, report: Report) -> Stationary:
    """From the result of `choice.first`."""
    problem, settings, budget = choice.problem, choice.settings, choice.budget
    if allowed := choice.for_pieces(state, start):
        assert start.basis is not None
        capacity = capacity_for(len(start.basis.weights), problem.dim)
        try:
            state = better(state, run(on_pieces(problem, start, settings, capacity, allowed, report)))
        except ValueError:
            if not choice.auto:
                raise
    if choice.sampled and choice.falls_short(state):
        state = choice.on_nodes() or state
    state = compacted(choice.last_resort(state), problem, start, settings, budget, report)
    return state._replace(status=Status.TIME_LIMIT) if budget.late and not state.converged else state


@contextmanager
def fitting(
    problem: Problem, settings: Settings, budget: Budget, progress: bool | None
) -> Iterator[Callable[[Start], Stationary]]:
    """Gives the function that fits a partition. What needs none starts meanwhile, on another core."""
    check_operator(problem.system, settings)
    choice = choose(problem, settings, budget)
    threads = (
        (choice.sampled or settings.tries_nodes(problem.system))
        and has_orbits(problem.system)
        and thread_safe(*problem)
    )
    with progress_bar(progress, "fit", unit="round") as bar, alongside(int(threads)) as begin:

        def report(residual: float) -> None:
            bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            bar.update()

        budget.report = bar.update
        found = begin(choice.first)
        yield lambda start: completed(choice, found.result(), start, report)
