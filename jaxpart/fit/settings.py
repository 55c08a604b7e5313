"""The arguments of a solve, checked."""

from typing import Any, NamedTuple

from .._checks import count, fraction
from .._numerics.random import first_stream
from ..partition.optimal import MAX_PERIOD, MAX_SIZE
from ..systems.flow import Flow
from ..systems.system import System

DEFAULT_TOL, PARTICLE_TOL, _MAX_STEPS = 1e-3, 1e-2, 80
# The paper's method cannot aim at a tolerance. Unless the user sets one, it only has to tell γ from zero.
_PAPER_TOL = 0.999
OPERATORS = "auto", "nodes", "pieces", "particles"


def node_axes(system: System) -> int:
    """The phase of a forcing is one more."""
    return system.dim + (isinstance(system, Flow) and system._period is not None)


class Settings(NamedTuple):
    """How a solution was asked for; see `solve`."""

    method: str
    tol: float
    overlap: float
    max_period: int
    max_size: int
    max_steps: int
    seed: int
    operator: str = "auto"
    particle_tol: float = 0.0
    """If no `tol` was given, the looser one to which particles are held."""

    def tries_nodes(self, system: System) -> bool:
        """Whether they come first."""
        suited = node_axes(system) <= 3 if isinstance(system, Flow) else system.dim <= 2
        return self.method == "refined" and (self.operator == "nodes" or (self.operator == "auto" and suited))

    def tries_particles(self, system: System) -> bool:
        """Whether they come first, if only for a forecast."""
        return self.method == "refined" and self.operator != "pieces" and not self.tries_nodes(system)

    def tol_on_grid(self, flow: Flow) -> float:
        """In three dimensions a flow's grid is held to no more than the particles that would take its place."""
        return self.tol_on_particles if node_axes(flow) > 2 and self.operator == "auto" else self.tol

    @property
    def tol_on_particles(self) -> float:
        return max(self.tol, self.particle_tol)

    @property
    def stream(self) -> int:
        """The first of the random streams that the seed selects."""
        return first_stream(self.seed)

    @property
    def capped(self) -> bool:
        """Whether the user has lowered a limit on the fit."""
        return self.max_size < MAX_SIZE or self.max_steps < _MAX_STEPS


def loosest_residual(tol: float) -> float:
    """Above this squared residual the density is too poor to call converged, whatever γ does."""
    return 100 * min(max(tol, DEFAULT_TOL), 0.03) ** 2


def check_settings(
    method: Any = "refined",
    tol: Any = None,
    overlap: Any = 0.5,
    max_period: Any = MAX_PERIOD,
    max_size: Any = MAX_SIZE,
    max_steps: Any = None,
    seed: Any = 0,
    operator: Any = "auto",
    **unknown: Any,
) -> Settings:
    if unknown:
        raise ValueError(
            f"{next(iter(unknown))} is not an argument of solve; those are {', '.join(Settings._fields[:-1])}."
        )
    if method not in ("refined", "paper"):
        raise ValueError(f'method must be "refined" or "paper", not {method!r}.')
    if operator not in OPERATORS:
        raise ValueError(f'operator must be "auto", "nodes", "pieces" or "particles", not {operator!r}.')
    if method == "paper" and operator in ("nodes", "particles"):
        raise ValueError(
            f'operator="{operator}" serves method="refined" only. Leave operator out for the paper\'s method.'
        )
    default_tol, default_steps = (DEFAULT_TOL, _MAX_STEPS) if method == "refined" else (_PAPER_TOL, 2000)
    default_tol = PARTICLE_TOL if operator == "particles" else default_tol
    return Settings(
        method,
        fraction("tol", default_tol if tol is None else tol),
        fraction("overlap", overlap),
        count("max_period", max_period),
        count("max_size", max_size),
        count("max_steps", default_steps if max_steps is None else max_steps),
        count("seed", seed, least=0),
        operator,
        PARTICLE_TOL * (tol is None),
    )
