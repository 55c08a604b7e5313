"""Counter-based random numbers for inner loops.

This is the SplitMix64 generator of Steele, Lea and Flood (2014). On a CPU it fuses into the loop around it,
whereas `jax.random` costs several times the rest of a Langevin step, and a dozen kernels to compile.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MERSENNE_PRIME = 2**61 - 1


def first_stream(seed: int) -> int:
    """A stream for a seed of any size. It is far from those of nearby seeds, and has room to be counted on from."""
    return seed * int(_GOLDEN) % _MERSENNE_PRIME


def _mix(z: Array) -> Array:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def bits(stream: Array | int, index: Array | int) -> Array:
    """64 random bits for each index. They may serve as the name of a further stream."""
    start = _mix(jnp.asarray(stream).astype(jnp.uint64) + _GOLDEN)
    return _mix(start + _GOLDEN * jnp.asarray(index).astype(jnp.uint64))


def normal(stream: Array | int, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers by Box and Muller, in single precision, which is ample for a kick.

    They end at 6.6σ.
    """
    words = bits(stream, jnp.arange(math.prod(shape)).reshape(shape))
    uniform = ((words >> 33).astype(jnp.int32).astype(jnp.float32) + 0.5) / 2.0**31
    angle = words.astype(jnp.int32).astype(jnp.float32) * (math.pi / 2**32)
    # Taylor's series is exact to single precision on ±π/2, and vectorises where XLA's sine does not.
    sine = jnp.zeros_like(angle)
    for power in range(11, 0, -2):
        sine = 1 / math.factorial(power) - sine * angle**2
    return jnp.sqrt(-2 * jnp.log(uniform)) * sine * angle
