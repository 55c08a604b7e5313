"""What the results of a grid and of a simulation have in common: a density known at weighted points."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced, points, require_x64, warn
from .._display import Tabulated
from ..systems.region import Region


def log_rate(rate: Any, error: Any, region: Region) -> Any:
    if not (is_traced(rate) or region.closed) and np.any(np.asarray(rate) == 0):
        warn(
            f"γ is below {np.max(error):.0e}, which is the least that could be resolved, so ln γ is given as −∞. Use "
            "rare_escape, which works in logarithms, stronger noise, or a larger tol."
        )
    if isinstance(rate, jax.Array):
        return jnp.log(rate)
    with np.errstate(divide="ignore"):
        return np.log(rate)


@dataclass(frozen=True, repr=False, eq=False)
class Pointwise(Tabulated):
    escape_rate: float
    """γ, per step."""
    escape_rate_error: float
    """Its absolute error."""
    converged: bool
    """False if a warning was issued."""
    domain: tuple[np.ndarray, np.ndarray]
    """The corners of the box."""
    _region: Region = field(kw_only=True)

    @property
    def log_escape_rate(self) -> float:
        """ln γ. Where γ is too small to resolve it is −∞, with a `ConvergenceWarning` unless nothing can escape."""
        return log_rate(self.escape_rate, self.escape_rate_error, self._region)

    @property
    def dim(self) -> int:
        """The dimension d of the state."""
        return len(self.domain[0])

    def _inside_density(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Points and volumes that integrate over the whole domain."""
        raise NotImplementedError

    def density(self, x: Any) -> np.ndarray:
        """ρ at points of shape (..., d). It has mass 1 in the domain, and is zero outside."""
        require_x64()
        x = self._region.wrap(np.asarray(points(x, self.dim)))
        within = self._region.inside(x)
        values = np.where(np.isnan(x).any(-1), np.nan, 0.0)
        values[within] = self._inside_density(x[within])
        return values

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("escape rate", f"{self.escape_rate:.9g} ± {self.escape_rate_error:.1e}"),
            ("converged", "yes" if self.converged else "no"),
        ]
