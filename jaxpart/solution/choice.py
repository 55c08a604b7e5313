"""Which operator serves a problem: the one that was asked for, or the cheapest that meets `tol`.

A short run of particles forecasts what they would cost. In the plane the nodes come first, and ask for that only if
they grow dear; above it, it is what they may spend. Pieces serve where a small partition describes the map.
Particles are always the last resort.
"""

import math
from functools import cached_property
from typing import Any

from .._numerics.budget import MOST_WORK, SECOND, Budget, TooLarge
from ..fit.settings import DEFAULT_TOL, PARTICLE_TOL, Settings, node_axes
from ..fit.start import Start
from ..gaussians.wrapping import Wrapping
from ..operator import (
    RARE,
    Populations,
    Unreached,
    find_flow_states,
    find_states,
    sample_flow,
)
from ..operator.stationary import Stationary
from ..operator.status import Status
from ..systems.flow import Flow
from ..systems.map import Map
from ..systems.problem import Problem
from ..systems.system import region_of

_MOST_BOXES, _NODES_DIM = 10**5, 3
# Above the plane, pieces are not tried for a γ below this, unless they can take it for zero.
_LEAST_FOR_PIECES = 1e-3
# Nodes also give an exact density, so they may cost this many times what particles would, and at least so much.
_PREFERENCE, _LEAST_FOR_NODES = 2.0, 6 * SECOND
# What a method may spend if particles could stand in for it; and what they spend on more than they are held to.
_TRIAL, _SPARE = 30 * SECOND, 8 * SECOND


def _too_cut_up(system: Map) -> int:
    boxes = Wrapping(region_of(system), tuple(map(int, system.periodic))).box_count
    return boxes if system.dim > 2 and boxes > _MOST_BOXES else 0


def check_operator(system: Any, settings: Settings) -> None:
    asked = 'method="paper"' if settings.method == "paper" else f'operator="{settings.operator}"'
    if isinstance(system, Flow) and (settings.operator == "pieces" or settings.method == "paper"):
        raise ValueError(f"{asked} is for a Map. Leave it out for a Flow, or use return_map.")
    if system._walls and (settings.operator == "pieces" or settings.method == "paper"):
        raise ValueError(
            f'system has reflecting walls, which {asked} cannot honour for a Map. Use "nodes" or "particles".'
        )
    if (settings.operator == "pieces" or settings.method == "paper") and (boxes := _too_cut_up(system)):
        raise ValueError(
            f"system has too many holes or periodic axes for pieces in {system.dim} dimensions: they cut each "
            f'Gaussian into {boxes} parts, above the limit of {_MOST_BOXES}. Use operator="particles".'
        )
    if settings.operator == "nodes" and node_axes(system) > _NODES_DIM:
        raise ValueError(
            f'operator="nodes" serves up to three dimensions, and system has {node_axes(system)}'
            + ", with the phase of its forcing" * (node_axes(system) > system.dim)
            + '. Use "particles".'
        )


def better(first: Stationary | None, second: Stationary) -> Stationary:
    """A later result replaces an earlier one only if it converged, and does not contradict it."""
    if first is None:
        return second
    agree = abs(first.escape_rate - second.escape_rate) <= 3 * (first.error + second.error)
    return second if second.converged and agree else first


class Choice:
    def __init__(self, problem: Problem, settings: Settings, budget: Budget):
        self.problem, self.settings, self.budget = problem, settings, budget
        self.auto = settings.operator == "auto" and settings.method == "refined"
        self.sampled = settings.tries_particles(problem.system)

    @cached_property
    def populations(self) -> Populations:
        return Populations(self.problem, self.settings.tol_on_particles, self.settings.stream, self.budget)

    @property
    def rare(self) -> bool:
        """Whether there is a way out that particles cannot measure."""
        return self.populations.rate < RARE and not self.problem.region.closed

    def first(self) -> Stationary | None:
        """What needs no partition, and so can start at once: the nodes, or the burn-in of the particles."""
        if self.sampled:
            _ = self.populations
        return self.on_nodes() if self.settings.tries_nodes(self.problem.system) else None

    def _for_nodes(self) -> float:
        """The work that they may do."""
        if not self.sampled:
            return MOST_WORK
        tol = self.settings.tol
        work = _PREFERENCE * self.populations.forecast(tol)
        if not self.populations.mixes or self.rare:
            work = max(work, _TRIAL)
        elif tol >= PARTICLE_TOL and work < _LEAST_FOR_NODES:
            return 0.0
        return min(max(work, _LEAST_FOR_NODES), _TRIAL if self.settings.particle_tol else MOST_WORK)

    def _particles_are_quick(self) -> bool:
        return (
            self.populations.mixes and not self.rare and self.populations.forecast(self.settings.tol) < _TRIAL
        )

    def on_nodes(self) -> Stationary | None:
        """None if they are not worth trying, or do not fit and another operator may stand in."""
        if (
            self.problem.dim > _NODES_DIM
            or self.settings.operator == "particles"
            or not (work := self._for_nodes())
        ):
            return None
        if self.auto and not self.sampled and not self.problem.system._expense.solver:
            self.budget.rival = _TRIAL, self._particles_are_quick
        budget = self.budget.granting(work) if self.sampled else self.budget
        try:
            return find_states([self.problem], self.settings.tol, budget)[0]
        except Unreached as error:
            # Along a conserved coordinate the others give one of the many densities, and say so.
            if not self.auto or not (error.conserved or self.sampled or self.problem.region.walls):
                raise
        except TooLarge:
            self._refuse_unless_auto()
        finally:
            self.budget.rival = None
        return None

    def _refuse_unless_auto(self) -> None:
        if not self.auto:
            raise ValueError(
                f"noise is too weak or too uneven for the nodes to fit in max_memory={self.budget.max_memory} GiB "
                "and a few minutes. Raise that or tol, or use stronger noise, "
                + (
                    'or operator="particles".'
                    if self.problem.continuous
                    else 'operator="pieces" or "particles".'
                )
            ) from None

    def falls_short(self, state: Stationary | None) -> bool:
        """Whether another operator might do better. Separate attractors, or a user's cap, would trouble them all."""
        if state is None:
            return True
        lasting = Status.CONVERGED, Status.SLOW_MIXING, Status.SEPARATE_ATTRACTORS
        capped = self.settings.capped and state.status != Status.QUADRATURE
        return self.auto and not (state.status in lasting or capped or self.budget.late)

    def for_pieces(self, first: Stationary | None, start: Start) -> Budget | None:
        """What they may spend after the `first` result, or None if they are not to be tried."""
        system = self.problem.system
        if not (self.auto or self.settings.operator in ("nodes", "particles")):
            if start.refusal:
                raise start.refusal
            return self.budget.granting(math.inf)
        if not (self.auto and self.falls_short(first)) or start.refusal or system._expense.from_flow:
            return None
        if not self.sampled:
            hopeless = first is not None and (self.budget.over or 0 < first.escape_rate < RARE)
            return None if hopeless else self.budget.granting(min(self.budget.work, MOST_WORK / 2))
        partition, populations = start.partition, self.populations
        # With no bend and no escape ρ is one Gaussian. But faces that cut a Gaussian take very many to follow.
        resolved = populations.seems_closed() or (
            populations.rate > _LEAST_FOR_PIECES and partition.structure.rank > 0
        )
        simple = partition.finished and (partition.expanding_dims <= 1).all() and not _too_cut_up(system)
        suited = resolved and simple and populations.mixes and self.settings.tol >= DEFAULT_TOL
        return self.budget.granting(2 * _TRIAL) if suited else None

    def hopeful_after(self, earlier: Stationary) -> bool:
        """Whether particles could improve on it within their budget."""
        if 3 * earlier.error < earlier.escape_rate < RARE or self.problem.system._expense.from_flow:
            return False
        return self.populations.forecast(self.settings.tol_on_particles) <= self.populations.budget.work

    def last_resort(self, earlier: Stationary | None) -> Stationary:
        """The particles' result, unless the `earlier` one is sound or better."""
        if earlier is not None and not (self.falls_short(earlier) and self.hopeful_after(earlier)):
            return earlier
        # Two standard errors are then within `tol`.
        state = self.populations.stationary(
            self.settings.tol / 2, self.auto * (_SPARE if self.sampled else _TRIAL)
        )
        if earlier is None or not earlier.error < state.error:
            return state
        return state if state.converged else earlier


class _FlowChoice(Choice):
    """A flow's grid comes first wherever it can serve. Its particles have no forecast, and nor are there pieces."""

    def first(self) -> Stationary | None:
        return self.on_nodes()

    def on_nodes(self) -> Stationary | None:
        if self.sampled:
            return None
        trial = self.auto and node_axes(self.problem.system) == _NODES_DIM
        budget = self.budget.granting(2 * _TRIAL if self.auto and self.settings.particle_tol else MOST_WORK)
        try:
            accepted = trial * self.settings.tol_on_grid(self.problem.system)
            return find_flow_states([self.problem], self.settings.tol, budget, accepted)[0]
        except TooLarge:
            self._refuse_unless_auto()
        return None

    def for_pieces(self, first: Stationary | None, start: Start) -> None:
        return None

    def hopeful_after(self, earlier: Stationary) -> bool:
        """Not if ρ is already as good as theirs would be, and γ too, or too small for them."""
        tol = self.settings.tol_on_particles
        settled = earlier.residual < PARTICLE_TOL**2 and (
            earlier.error < tol * earlier.escape_rate or earlier.escape_rate + earlier.error < RARE
        )
        return not settled and (tol >= DEFAULT_TOL or not earlier.residual < 1)

    def last_resort(self, earlier: Stationary | None) -> Stationary:
        if earlier is not None and not (self.falls_short(earlier) and self.hopeful_after(earlier)):
            return earlier
        state = sample_flow(self.problem, self.settings.tol_on_particles, self.settings.stream, self.budget)
        return state if earlier is None or state.converged or not earlier.residual < PARTICLE_TOL else earlier


def choose(problem: Problem, settings: Settings, budget: Budget) -> Choice:
    return (_FlowChoice if problem.continuous else Choice)(problem, settings, budget)
