"""A map or a flow together with its noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import is_traced
from .flow import Flow
from .map import Map, lift
from .noise import Noise, as_noise
from .region import Region
from .system import altered, check_any_system, region_of


class Problem(NamedTuple):
    """All that defines L. The methods work in unit coordinates, in which the domain is [0, 1]^d."""

    system: Any
    """A `Map` or a `Flow`."""
    noise: Noise

    @property
    def continuous(self) -> bool:
        return isinstance(self.system, Flow)

    @property
    def dim(self) -> int:
        return self.system.dim

    @property
    def widths(self) -> Float[Array, " d"]:
        return self.system.domain[1] - self.system.domain[0]

    @property
    def region(self) -> Region:
        return region_of(self.system).rescaled(0, 1)

    def point(self, u: Float[Array, "... d"]) -> Float[Array, "... d"]:
        return self.system.domain[0] + self.widths * u

    def image(self, u: Float[Array, " d"]) -> Float[Array, " d"]:
        """It is not wrapped."""
        return (lift(self.system, self.point(u)) - self.system.domain[0]) / self.widths

    def covariance(self, u: Float[Array, " d"]) -> Float[Array, "d d"]:
        return self.noise(self.point(u)) / jnp.outer(self.widths, self.widths)


def make_problem(system: Any, noise: Any) -> Problem:
    """From a user's arguments, which are checked."""
    return Problem(system, as_noise(noise, check_any_system(system)))


def concrete_problem(system: Any, noise: Any, caller: str, remedy: str) -> Problem:
    """The same, for a `caller` whose shapes depend on the values, and so cannot be traced."""
    if is_traced(problem := make_problem(system, noise)):
        raise ValueError(f"system and noise must be concrete in {caller}. {remedy}")
    return problem


def hoisted(system: Map | Flow, noise: Noise) -> Problem:
    """Turns traced values that the user's functions close over into leaves, where `stop_gradient` sees them."""
    x, params, name = jnp.zeros(system.dim), system.params, "v" if isinstance(system, Flow) else "f"
    period = getattr(system, "_period", None)
    pure, closed_over = jax.closure_convert(
        lambda *a: getattr(system, name)(*a), x, params, *[0.0] * bool(period)
    )
    if closed_over:
        changes: dict[str, Any] = {name: lambda x, both, *t: pure(x, both[0], *t, *both[1])}
        changes |= {"period": lambda both: period(both[0])} if callable(period) else {}
        system = altered(system, params=(params, closed_over), holes=system.holes, **changes)
    elif is_traced(holes := system.holes):
        system = altered(system, holes=holes)
    if (function := noise.function) is not None and not noise.constants:
        pure_noise, closed_over = jax.closure_convert(lambda x: function(x), x)
        noise = Noise(None, pure_noise, tuple(closed_over), noise.diagonal) if closed_over else noise
    return Problem(system, noise)
