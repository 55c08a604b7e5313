"""Stationary densities and escape rates of noisy chaotic maps, from periodic orbits.

Importing jaxpart changes no global setting. Its solvers need 64-bit floats:

    jax.config.update("jax_enable_x64", True)
"""

from . import plot, steps
from ._checks import ConvergenceWarning
from ._version import __version__
from .baselines.distance import distance
from .baselines.grid import GridSolution, solve_on_grid
from .baselines.langevin import Simulation, simulate
from .density.inverse import Estimate, fit_escape_rate, fit_samples
from .density.paper import cost
from .density.refit import refit
from .density.solution import Solution
from .density.solve import solve
from .density.spectrum import Spectrum, autocorrelation, spectrum
from .density.status import Status
from .orbits.covariance import SplitCovariance, periodic_covariance, split_covariance
from .orbits.search import Completeness, Orbit, Orbits, find_orbits
from .orbits.track import track_orbit
from .partition.optimal import Partition, optimal_partition
from .storage import load
from .sweep.driver import sweep
from .sweep.result import Sweep
from .systems.examples import coupled_lozi, henon, ikeda, lozi, quartic
from .systems.map import Map

__all__ = [
    "Completeness",
    "ConvergenceWarning",
    "Estimate",
    "GridSolution",
    "Map",
    "Orbit",
    "Orbits",
    "Partition",
    "Simulation",
    "Solution",
    "Spectrum",
    "SplitCovariance",
    "Status",
    "Sweep",
    "__version__",
    "autocorrelation",
    "cost",
    "coupled_lozi",
    "distance",
    "find_orbits",
    "fit_escape_rate",
    "fit_samples",
    "henon",
    "ikeda",
    "load",
    "lozi",
    "optimal_partition",
    "periodic_covariance",
    "plot",
    "quartic",
    "refit",
    "simulate",
    "solve",
    "solve_on_grid",
    "spectrum",
    "split_covariance",
    "steps",
    "sweep",
    "track_orbit",
]
