"""The memory that a solve on a grid takes, forecast from its sizes."""

import math

from ...systems.problem import Problem
from .grid import MapGrid, orders
from .split import BEYOND

# The Krylov basis and the other vectors at the nodes.
_VECTORS = 70
# The split form holds so many copies while it is built, and the two orders take this many times the finer's memory.
_COPIES, _BOTH_ORDERS = 3, 1.7


def shift_count(each_way: int, problems: list[Problem]) -> int:
    """The shifted images of each node."""
    if all(problem.noise.diagonal for problem in problems):
        return 1
    return each_way ** (problems[0].dim - 1)


def bytes_for(grid: MapGrid, problems: list[Problem], vectors: int = 0) -> float:
    """The memory of one solve, with so many further `vectors` at the nodes."""
    layout = grid._layout
    order = orders(grid.dim)[0]
    shifts = shift_count(layout.shifts, problems)
    if layout.split:
        shares = len(grid._cells) * grid.dim * order * shifts
        landing = _COPIES * (shares + math.prod(n + 2 * BEYOND for n in layout.strips))
    else:
        landing = shifts * layout.blocks * sum(layout.window) * order
    return _BOTH_ORDERS * 8 * order**grid.dim * (landing + len(grid._cells) * (_VECTORS + vectors))
