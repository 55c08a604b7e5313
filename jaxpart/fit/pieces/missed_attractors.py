"""Short runs that look for what a residual cannot show: a missed attractor, or a closed system."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.batches import fetching_loop
from ..._numerics.compiling import kernel
from ..._numerics.random import normal
from ...gaussians.mixture import Mixture, evaluate
from ...operator.pieces.terms import Operator
from ...systems.noise import noisy_step
from ...systems.system import region_of

_SCOUTS, _SCOUT_STEPS = 1024, 256
# A density this far below its typical value counts as nil.
_NIL = 1e-6


class Scouting(NamedTuple):
    strayed: Array
    """Whether trajectories linger where the density is nil."""
    closed: Array
    """Whether nothing escapes even at twice the σ. By Arrhenius' law γ is then below about 1e-20."""


def scout_starts(*groups: np.ndarray) -> np.ndarray:
    """An equal number of starting points from each group that has any."""
    found = [group for group in groups if len(group)]
    rng = np.random.default_rng(0)
    return np.concatenate([rng.choice(group, _SCOUTS) for group in found])[:: len(found)]


@kernel
def scout(mixture: Mixture, operator: Operator, starts: Float[Array, "n d"], hot: Array | bool) -> Scouting:
    """Follows trajectories from points chosen without regard to the fit; `hot` doubles σ."""
    system, inside = operator.system, region_of(operator.system).inside

    def step(_: Array, kicks: Array, x: Array) -> Array:
        x = noisy_step(system, operator.noise, x, kicks * (1.0 + hot))
        return jnp.where(inside(x)[:, None], x, jnp.nan)

    ends = fetching_loop(_SCOUT_STEPS, lambda k: normal(k, starts.shape), step, starts)
    alive = inside(ends)
    typical = mixture.weights @ evaluate(mixture, mixture.centers, operator.wrapping) / mixture.weights.sum()
    # In d dimensions a typical point lies e^(−d/2) below the peak, and an unusual one e^(−d).
    strays = (
        alive & (evaluate(mixture, ends, operator.wrapping) < _NIL * np.exp(-system.dim) * typical)
    ).sum()
    return Scouting(strays > 3 + alive.sum() / 50, alive.all())
