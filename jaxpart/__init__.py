"""Stationary densities and escape rates of noisy chaotic maps, from periodic orbits.

Importing jaxpart changes no global setting. Its solvers need 64-bit floats:

    jax.config.update("jax_enable_x64", True)
"""

from . import plot, steps
from ._checks import ConvergenceWarning
from ._version import __version__
from .analysis.distance import distance
from .analysis.evolving import Evolution, evolve
from .analysis.exits import Exits, first_exit
from .analysis.inverse import fit_escape_rate, fit_samples
from .analysis.reduction import return_map, return_time, time_average
from .analysis.scoring import Estimate
from .analysis.series import fit_series, log_likelihood
from .analysis.spectrum import Spectrum, autocorrelation, spectrum
from .fit.paper import cost
from .operator import Grid, make_grid, transfer_operator
from .operator.status import Status
from .operator.transfer import TransferOperator
from .orbits.covariance import SplitCovariance, periodic_covariance, split_covariance
from .orbits.expansion import CycleExpansion, cycle_expansion
from .orbits.orbit import Completeness, FlowOrbit, Orbit, Orbits
from .orbits.search import find_orbits
from .orbits.track import track_orbit
from .partition.optimal import Partition, optimal_partition
from .sampling.flow_simulation import FlowSimulation
from .sampling.lyapunov import LyapunovExponents, lyapunov_exponents
from .sampling.rare.escape import RareEscape, rare_escape
from .sampling.result import Simulation
from .sampling.simulation import simulate
from .solution.grid import GridSolution, solve_on_grid
from .solution.refit import refit
from .solution.response import Response, response
from .solution.solution import Solution, load
from .solution.solve import solve
from .sweep.driver import sweep
from .sweep.result import Sweep
from .systems.examples import (
    circle_map,
    coupled_lozi,
    henon,
    ikeda,
    lorenz,
    lozi,
    quartic,
    rossler,
    standard_map,
)
from .systems.flow import Flow, Section
from .systems.map import Map

__all__ = [
    "Completeness",
    "ConvergenceWarning",
    "CycleExpansion",
    "Estimate",
    "Evolution",
    "Exits",
    "Flow",
    "FlowOrbit",
    "FlowSimulation",
    "Grid",
    "GridSolution",
    "LyapunovExponents",
    "Map",
    "Orbit",
    "Orbits",
    "Partition",
    "RareEscape",
    "Section",
    "Simulation",
    "Solution",
    "Spectrum",
    "SplitCovariance",
    "Status",
    "Sweep",
    "TransferOperator",
    "__version__",
    "autocorrelation",
    "circle_map",
    "cost",
    "coupled_lozi",
    "cycle_expansion",
    "distance",
    "evolve",
    "find_orbits",
    "first_exit",
    "fit_escape_rate",
    "fit_samples",
    "fit_series",
    "henon",
    "ikeda",
    "load",
    "log_likelihood",
    "lorenz",
    "lozi",
    "lyapunov_exponents",
    "make_grid",
    "optimal_partition",
    "periodic_covariance",
    "plot",
    "quartic",
    "rare_escape",
    "refit",
    "response",
    "Response",
    "return_map",
    "return_time",
    "rossler",
    "simulate",
    "solve",
    "solve_on_grid",
    "spectrum",
    "split_covariance",
    "standard_map",
    "steps",
    "sweep",
    "time_average",
    "track_orbit",
    "transfer_operator",
]
