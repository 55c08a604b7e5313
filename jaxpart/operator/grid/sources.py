"""The nodes that carry mass: those of whole cells, and then those of the pieces of cut ones.

A kick smooths ρ, so it is a polynomial even on a cell that a kink, a jump or the side of a hole crosses. But the next
step from such a cell is not smooth, so its mass is handed to nodes on each smooth piece. They move with the break.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._checks import is_traced
from ..._numerics.grids import Cells, unit_rule
from ...systems.problem import Problem
from ...systems.region import Region
from ...systems.switches import breaks_move
from ..cells import cell_boxes, in_use
from ..flows.element import lagrange
from .cutting import all_crossed, crossed, pieces_of
from .grid import MapGrid, cell_numbers, strip_at
from .rules import Rule, contracted, nodes_in, tensor_product

SLIVER = 1e-10
"""An edge lies this far from its break, so that the sliver between them carries the derivative in its place."""


def pieces_per_cell(dim: int) -> int:
    """The room for the pieces of a cut cell, on average."""
    return max(2, 3 * (dim - 1))


class Sources(NamedTuple):
    points: Float[Array, "cells+pieces nodes d"]
    volumes: Float[Array, "cells+pieces nodes"]
    """Zero for padding, and for a cell that its pieces stand for."""
    parents: Int[Array, " pieces"]
    shares: list[Float[Array, "pieces nodes order"]]
    """From the masses of each piece's parent cell to its own, as one factor for each axis."""
    fits: Bool[Array, ""]
    """Whether there was room for all the pieces."""

    @property
    def cells(self) -> int:
        return len(self.points) - len(self.parents)

    def from_cells(self, masses: Float[Array, "cells nodes"]) -> Float[Array, "cells+pieces nodes"]:
        whole = jnp.where(self.volumes[: self.cells] > 0, masses, 0.0)
        if not self.shares:
            return whole
        first, *others = self.shares
        lines = masses[self.parents].reshape(len(first), first.shape[-1], -1)
        return jnp.concatenate([whole, contracted(first @ lines, others)])

    def to_cells(self, values: Float[Array, "cells+pieces nodes"]) -> Float[Array, "cells nodes"]:
        """The adjoint of `from_cells`."""
        whole = jnp.where(self.volumes[: self.cells] > 0, values[: self.cells], 0.0)
        if not self.shares:
            return whole
        first, *others = self.shares
        lines = first.mT @ tensor_product(values[self.cells :], others)
        return whole.at[self.parents].add(lines.reshape(len(first), -1))


def against_holes(boxes: Float[Array, "n 2 d"], region: Region) -> tuple[Array, Array]:
    """Whether each box meets a hole, and whether it lies wholly in one."""
    holes = region.copies(region.nudged.holes).reshape(-1, 1, 2, region.dim)
    meets = (boxes[:, 0] < holes[..., 1, :]) & (boxes[:, 1] > holes[..., 0, :])
    within = (boxes[:, 0] >= holes[..., 0, :]) & (boxes[:, 1] <= holes[..., 1, :])
    return meets.all(-1).any(0), within.all(-1).any(0)


def inset(boxes: Float[Array, "n 2 d"]) -> Float[Array, "n 2 d"]:
    """Drawn in so far that a break on an edge does not cross them."""
    return boxes + 10 * SLIVER * np.array([[1], [-1]])


def fitted_to(grid: MapGrid, problem: Problem) -> MapGrid:
    """Without what the problem has no use for, so that grids share their compiled code; and with no derivatives."""
    layout = grid._layout
    may_move = problem.region.has_holes or is_traced(problem.system.domain)
    if layout.cut and layout.aligned and not (may_move or breaks_move(problem)):
        layout = layout._replace(cut=0)
    if problem.noise.function is not None:
        layout = layout._replace(split=False)
    if layout.split:
        layout = layout._replace(window=(), blocks=0)
    return dataclasses.replace(jax.lax.stop_gradient(grid) if is_traced(grid) else grid, _layout=layout)


def realigned(grid: MapGrid, problem: Problem) -> MapGrid:
    """The edges lie on the breaks that no parameter moves. Another domain or function may have those elsewhere."""
    if not (grid._layout.aligned and grid._layout.cut):
        return grid
    if not is_traced(grid):
        any_values = jax.tree.map(lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else x, problem)
        with jax.core.eval_context():
            if not all_crossed(any_values, np.asarray(inset(cell_boxes(grid))), unseen=False).any():
                return grid
    return dataclasses.replace(grid, _layout=grid._layout._replace(aligned=False))


def _shares(pieces: Cells, parents: Float[Array, "pieces 2 d"], rules: list[Rule]) -> list[Array]:
    widths = parents[:, 1:] - parents[:, :1]
    local = (pieces.points - parents[:, :1]) / widths
    shares = []
    for axis, rule in enumerate(rules):
        order = len(rule.nodes)
        # The density that a unit mass at each node of the parent stands for.
        shares.append(lagrange(order, local[..., axis]) @ (rule.to_gauss / unit_rule(order, 1)[1]).T)
    shares[0] = shares[0] * (pieces.volumes / widths.prod(-1))[..., None]
    return shares


def make_sources(grid: MapGrid, problem: Problem, rules: list[Rule], movable: bool) -> Sources:
    """If they are `movable`, the pieces have derivatives in the place of the break."""
    boxes = jnp.asarray(cell_boxes(grid))
    cells = nodes_in(boxes, rules)
    room = grid._layout.cut
    frozen = jax.lax.stop_gradient(problem)
    broken = crossed(frozen, boxes if room else inset(boxes), unseen=grid._layout.unseen).any(1)
    meets_hole, in_hole = against_holes(boxes, frozen.region)
    cut = in_use(grid) & (broken | meets_hole) & ~in_hole
    whole = in_use(grid) & ~broken & ~meets_hole
    volumes = jnp.where(whole[:, None], cells.volumes, 0.0)
    if not room:
        return Sources(cells.points, volumes, jnp.zeros(0, int), [], ~cut.any())

    # The sides of holes divide a box into several, which need padding to go to.
    length = room * (pieces_per_cell(grid.dim) if problem.region.has_holes else 1)
    chosen = boxes[jnp.nonzero(cut, size=length)[0]]
    chosen = jnp.where((np.arange(length) < cut.sum())[:, None, None], chosen, chosen[:, :1])
    pieces, fits = pieces_of(
        problem,
        chosen,
        most_cut=room,
        most_pieces=room * pieces_per_cell(grid.dim),
        movable=movable,
        unseen=grid._layout.unseen,
        order=len(rules[0].nodes),
    )
    middles = jax.lax.stop_gradient(pieces.points.mean(1))
    parents = cell_numbers(grid)[tuple(map(strip_at, grid._edges, middles.T))] % len(boxes)
    return Sources(
        points=jnp.concatenate([cells.points, pieces.points]),
        volumes=jnp.concatenate([volumes, pieces.volumes]),
        parents=parents,
        shares=_shares(pieces, boxes[parents], rules),
        fits=fits & (cut.sum() <= room),
    )
