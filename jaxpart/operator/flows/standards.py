"""All that differs between a flow on a line, in the plane and in space."""

from typing import NamedTuple

from ..._numerics.budget import SECOND


class Standards(NamedTuple):
    """Rates are in units of the flow's own pace."""

    orders: tuple[int, int]
    """The nodes along each side of a cell: for the result, and for the check."""
    intervals: int
    """Along each axis of the first grid."""
    aim: float
    least_aim: float
    spare: float
    """While it takes no more than this work, that share of `tol` is sought, down to that error."""
    most_parts: float
    """Into which an interval is divided at a time."""
    least_escape: float
    least_hop: float
    least_share: float
    """Smaller ones are only bounded."""
    tails: float
    """While it is cheap, ρ is resolved in proportion down to this share of its peak."""
    margin: float
    """The grid spreads round cells that hold this many times the least mass that is kept."""
    pole_width: float
    grading: float
    """The last cell beside a pole has this width, which is about its error, and those before it grow by this ratio."""

    def aim_for(self, tol: float) -> float:
        return max(self.aim * tol, min(tol / 5, self.least_aim))


STANDARDS = {
    1: Standards((8, 7), 32, 1e-3, 1e-8, 0.3 * SECOND, 4.0, 1e-100, 1e-250, 1e-100, 1e-30, 0.0, 1e-8, 2.0),
    2: Standards((8, 7), 8, 0.1, 1e-6, 4 * SECOND, 2.5, 1e-16, 1e-40, 1e-20, 1e-7, 1.0, 1e-7, 4.0),
    3: Standards((6, 5), 4, 1.0, 0.0, 0.0, 1.5, 1e-6, 1e-14, 1e-8, 1.0, 1e3, 1e-5, 6.0),
}

MARGIN = 4.0
"""An error is this many times the change between the orders. Beside a corner it falls only as a power of the order."""
