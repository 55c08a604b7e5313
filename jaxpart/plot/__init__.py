"""Figures. Each function draws on `ax`, or on new axes, and returns them.

Above two dimensions, `coordinates` picks the plane to show. Matplotlib is imported on first use.
"""

from .courses import evolution, exits, series, survival
from .curves import convergence, sweep
from .escapes import barrier, escape_paths
from .fields import bifurcation, density, difference
from .geometry import ellipses, orbits, partition

__all__ = [
    "barrier",
    "bifurcation",
    "convergence",
    "density",
    "difference",
    "ellipses",
    "escape_paths",
    "evolution",
    "exits",
    "orbits",
    "partition",
    "series",
    "survival",
    "sweep",
]
