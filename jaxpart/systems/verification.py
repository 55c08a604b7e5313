"""Checks one step of a compiled loop of walkers against the user's functions, called plainly on a few points.

A compiler's fault can show in one fused loop and nowhere else. So the step must come from the very program that makes
the run, and the plain step is taken one point and one operation at a time.
"""

from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float

from .._numerics.compiling import kernel
from .._numerics.random import bits
from .flow import Flow
from .map import Map
from .noise import Noise
from .programs import integrates
from .switches import may_jump
from .system import region_of
from .walkers import Clock, kicks_of_step, one_step

# As many as the lanes of the widest vector. One of them may differ, as rounding can put it on either side of a jump.
_POINTS, _MAY_DIFFER = 8, 1
# The steps agree to within these shares of the move and of the coordinates. That allows for single precision.
_OF_MOVE, _OF_COORDINATES = 1e-4, 1e-6


@kernel(brief=True, static_argnames="shape")
def _first_kicks(stream: int, shape: tuple[int, ...]) -> Array:
    return kicks_of_step(bits(stream, 0), 0, shape)


# Called plainly, an ODE solver would be compiled again for each point.
_compiled_step = kernel(one_step, static_argnames="jumps")


def _survivors(after: Float[np.ndarray, "d n"]) -> np.ndarray:
    """The indices of walkers that cannot have restarted, since no other is in the same place."""
    _, first, copies = np.unique(after, axis=1, return_index=True, return_counts=True)
    return np.sort(first[copies == 1])


def check_step(
    system: Map | Flow,
    noise: Noise,
    clock: Clock,
    stream: int,
    before: Float[np.ndarray, "d n"],
    after: Float[np.ndarray, "d n"],
    frames: bool = False,
) -> None:
    """Raises unless the first step of the first `leg` of a `stream` leads from `before` to `after`."""
    before = np.asarray(before)
    after = np.asarray(after)
    if np.isnan(after).all():
        return
    flow = isinstance(system, Flow)
    kicks = np.asarray(_first_kicks(stream, shape=(2 if flow else 1, *before.shape)))
    jumps = frames and isinstance(system, Flow) and may_jump(system)
    program = jax.make_jaxpr(lambda x: (system(x), noise(x)))(before[:, 0])
    step = partial(_compiled_step if jumps or integrates(program) else one_step, jumps=jumps)

    region = jax.device_get(region_of(system))
    size = np.abs(system.domain).max(0)
    faults = []
    for walker in _survivors(after)[:_POINTS]:
        x = before[:, walker]
        plain = np.asarray(step(system, noise, clock, kicks[..., walker], x)[0])
        gap = np.abs(region.shortest(after[:, walker] - plain))
        if not (gap <= _OF_MOVE * np.abs(plain - x) + _OF_COORDINATES * size).all():
            faults.append(f"from {x} it goes to {after[:, walker]}, and they go to {plain}")
    if len(faults) > _MAY_DIFFER:
        raise RuntimeError(
            f"The compiled loop does not do what the functions of system and noise do: {faults[0]}. If one of them "
            "reads a variable that has changed, put that in params, or define the function again. Otherwise the "
            f"compiler is at fault: unset XLA_FLAGS, or try another release than JAX {jax.__version__}."
        )
