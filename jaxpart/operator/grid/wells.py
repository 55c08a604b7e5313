"""Finding the wells of a map from its density on a grid. It runs on the host."""

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import on_ladder
from ..._numerics.compiling import kernel
from ..._numerics.grids import whole_cells
from ...systems.problem import Problem
from ..cells import cell_boxes
from ..status import Status
from .cores import DEEP, SHALLOW, Nodes, View, Wells, find_wells
from .density import as_patchwork, at_gauss_nodes, order_of
from .eigenpair import Eigenpair
from .grid import SMALL, MapGrid
from .operator import OnGrid, frozen_operator, rules_of
from .probing import probe
from .sources import fitted_to

# Wells are sought down to these shares of the peak: in ρ, and in an even start after some steps.
_DEPTH, _EVOLVED_DEPTH = 1e-12, 1e-6
_EVOLVED_STEPS = 48


def count_of(wells: Wells | None) -> int:
    return 1 if wells is None else len(wells.names)


def padded(wells: Wells | None) -> Wells | None:
    if wells is None:
        return None
    length = on_ladder(max(wells.labels.shape), 64, 2)
    edges = tuple(np.pad(each, (0, length - 1 - len(each)), constant_values=2.0) for each in wells.edges)
    return Wells(edges, np.pad(wells.labels, [(0, length - n) for n in wells.labels.shape]), wells.names)


@kernel(brief=SMALL)
def _evolved(grid: MapGrid, operator: OnGrid) -> Float[Array, "cells nodes"]:
    """Each well then holds what started in its basin, however small its share of ρ."""
    masses = jax.lax.fori_loop(0, _EVOLVED_STEPS, lambda _, masses: operator.step(masses), operator.volumes)
    return at_gauss_nodes(operator.landed(masses), rules_of(grid, check=True))


def wells_in(grid: MapGrid, problem: Problem, pair: Eigenpair, shallow: bool) -> Wells | None:
    """It looks more closely if the eigensolver was slow, or if `shallow` wells are wanted too.

    On a line it also looks for those that hold next to none of ρ.
    """
    # With an equal share for each known well, any further one shows.
    peaks = pair.check.state.densities.mean(0)
    densities = [(peaks, _DEPTH)]
    ratios = [[DEEP]]
    closely = shallow or pair.status == Status.SLOW_MIXING or pair.fine.steps >= grid._most_steps
    if closely or grid.dim == 1:
        fitted = fitted_to(grid, problem)
        evolved = _evolved(fitted, frozen_operator(fitted, problem, check=True))
        densities.append((np.asarray(evolved), _EVOLVED_DEPTH))
    if closely:
        # A core that was drawn at one ratio can hide those of the other, so both orders are tried.
        ratios = [[DEEP, SHALLOW], [SHALLOW, DEEP]]
    points = whole_cells(cell_boxes(grid)[: grid._count], order_of(grid, peaks)).points
    points = points.reshape(-1, grid.dim)
    nodes = Nodes(points, *probe(problem, points), jax.device_get(problem.region))

    def found(ratios: list[float]) -> Wells | None:
        views = [
            View(as_patchwork(grid, masses), depth, ratio) for ratio in ratios for masses, depth in densities
        ]
        return find_wells(nodes, views)

    return max(map(found, ratios), key=count_of)
