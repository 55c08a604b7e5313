"""A band leaves ρ as the Gaussians on its lattice, which are exact but many. The compact fit follows on request."""

import dataclasses
import math

import jax
import numpy as np

from ..fit.nodes.moments import moments_of
from ..fit.nodes.plan import NodePlan
from ..fit.nodes.refinement import first_gaussians, from_units, regress
from ..fit.nodes.target import choose_tiles
from ..fit.outcome import Outcome
from ..fit.settings import Settings
from ..fit.start import Start
from ..fit.status import Status
from ..gaussians.mixture import Mixture
from ..operator.nodes.cells import whole_cells
from ..operator.nodes.chain import Field, field_values
from ..operator.nodes.eigenpair import bounding_box, padded_length
from ..operator.nodes.lattice import lattice_over
from ..operator.nodes.mesh import outside_holes
from ..partition.optimal import empty_partition
from ..solution.fitting import make_solution
from ..solution.solution import Solution
from ..systems.problem import Problem
from .chunk import Solved

# Lattice points with less than this share of the largest mass are left out.
_FAINT = 1e-12
# How many of the lattice's Gaussians reach one tile.
_MET = {1: 64, 2: 512}


def on_lattice(solution: Solution | str) -> bool:
    """Whether its Gaussians are those of a lattice, and have had no round of a fit."""
    return isinstance(solution, Solution) and solution.operator == "nodes" and not len(solution.history)


def lattice_solution(
    problem: Problem,
    settings: Settings,
    plan: NodePlan,
    solved: Solved,
    rate: float,
    error: float,
    negligible: float,
) -> Solution:
    """It is held on the host, and has no partition."""
    (origin, spacing, shape), kick, masses = field = solved.fine.field
    kept = np.flatnonzero(masses[: shape.prod()] > _FAINT * masses.max())
    centers = origin + spacing * np.stack(np.unravel_index(kept, shape), 1)
    mixture = Mixture(masses[kept], centers, np.tile(np.diag(kick.second**0.5), (len(kept), 1, 1)))
    plan = dataclasses.replace(
        plan,
        kicks=jax.tree.map(np.copy, (solved.coarse.fields.kick, kick)),
        variances=np.copy(solved.variances),
        negligible=np.asarray(negligible),
        tiles=(choose_tiles(field, bounding_box(plan.panels[1]), 0),),
        sizes=(len(kept),),
        lattice=math.prod(shape.tolist()),
        met=_MET[problem.dim],
    )
    outcome = Outcome(
        from_units(mixture, problem.system.domain), rate, error, solved.distance, Status.CONVERGED, [], plan
    )
    return make_solution(outcome, problem, empty_partition(problem.dim), settings, np.asarray)


def _field(solution: Solution, plan: NodePlan) -> Field:
    lattice, (lower, upper) = lattice_over(bounding_box(plan.panels[1]), plan.kicks[1]), solution.domain
    places = ((np.asarray(solution.centers) - lower) / (upper - lower) - lattice.origin) / lattice.spacing
    masses = np.zeros(padded_length(math.prod(lattice.shape.tolist()), solution.dim))
    masses[np.ravel_multi_index(tuple(places.round().astype(int).T), lattice.shape, "clip")] = (
        solution.weights
    )
    return Field(lattice, plan.kicks[1], masses)


def compact(solution: Solution, problem: Problem, start: Start) -> Solution:
    """The same γ and ρ, with Gaussians from the point's own partition. If those fall short, the lattice's stay."""
    plan, region = solution._numerics, jax.device_get(problem.region)
    assert isinstance(plan, NodePlan)
    field, basis, panels = _field(solution, plan), first_gaussians(start.basis, problem), plan.panels[1]
    points, volumes = whole_cells(outside_holes(panels, region) if region.has_holes else panels)
    masses = volumes.ravel() * field_values(field, points := points.reshape(-1, problem.dim))
    tiles = choose_tiles(field, bounding_box(panels), len(basis.weights) if basis else 0)
    moments = moments_of(points, masses / masses.sum())
    fit, status = regress(field, tiles, moments, region, basis, solution.settings, lambda _: None)
    if status != Status.CONVERGED:
        return dataclasses.replace(solution, partition=start.partition)
    outcome = Outcome(
        from_units(fit.basis, problem.system.domain),
        solution.escape_rate,
        solution.escape_rate_error,
        fit.distance,
        status,
        fit.history,
        dataclasses.replace(plan, tiles=(tiles,), sizes=(fit.size,), met=fit.met),
    )
    return make_solution(outcome, problem, start.partition, solution.settings)
