"""The standard normal distribution: a fast CDF, and quasi-random draws."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special
from scipy.stats import qmc

from .._numerics.random import bits

_BEND = 0.25
_DEGREE, _ROUGH_DEGREE = 11, 6
# The normal tail beyond this is below 1e-18.
_FAR = 9.0


@cache
def _tail_polynomial(degree: int = _DEGREE) -> list[float]:
    """Coefficients, highest first, of tail(x)/pdf(x) as a polynomial in t = 1/(1 + x/4)."""

    def mills_ratio(t: np.ndarray) -> np.ndarray:
        return np.sqrt(np.pi / 2) * special.erfcx((1 / t - 1) / _BEND / np.sqrt(2))

    fit = np.polynomial.Chebyshev.interpolate(mills_ratio, degree, domain=[1 / (1 + _BEND * _FAR), 1])
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


@jax.custom_jvp
def exp(x: Array) -> Array:
    """e^x to 1e-13 for x < 700, and zero below −700. On a CPU it takes half the time of XLA's own."""
    twos = jnp.round(x * (1 / math.log(2)))
    rest, series = x - twos * math.log(2), jnp.zeros_like(x)
    for power in range(10, -1, -1):
        series = series * rest + 1 / math.factorial(power)
    # Adding 2^52 leaves the whole number in the low bits, from where it is shifted into the exponent.
    scale = jax.lax.bitcast_convert_type(twos + (2.0**52 + 1023), jnp.int64) << 52
    return jnp.where(x < -700, 0.0, series * jax.lax.bitcast_convert_type(scale, jnp.float64))


exp.defjvps(lambda tangent, value, x: tangent * value)


def pdf_and_cdf(x: Array) -> tuple[Array, Array]:
    """Both from one exponential, to 1e-11. This is the inner loop of the closed form for a kink."""
    pdf = exp(-x * x / 2) / np.sqrt(2 * np.pi).item()
    t = 1 / (1 + _BEND * jnp.abs(x))
    ratio = jnp.zeros_like(x)
    for coefficient in _tail_polynomial():
        ratio = ratio * t + coefficient
    return pdf, jnp.where(x < 0, pdf * ratio, 1 - pdf * ratio)


def rough_tail(x: Array) -> Array:
    """The chance of passing x ≥ 0, to 1e-5 of itself, in the precision of x. Beyond `_FAR` it stays as it is there."""
    t, ratio = 1 / (1 + _BEND * (x := jnp.minimum(x, _FAR))), jnp.zeros_like(x)
    for coefficient in _tail_polynomial(_ROUGH_DEGREE):
        ratio = ratio * t + coefficient / math.sqrt(2 * math.pi)
    return jnp.exp(-x * x / 2) * ratio


@cache
def _sobol(size: int, dim: int) -> np.ndarray:
    points = qmc.Sobol(dim, bits=32, rng=0).random_base2((size - 1).bit_length())[:size]
    return (points * 2.0**32).astype(np.uint32)


def quasi_uniform(seed: Array | int, group: Array, index: Array, dim: int) -> Array:
    """Sobol points of the given indices, with an independent digital shift for each group."""
    shifts = (bits(seed, group[:, None] * dim + np.arange(dim)) >> 32).astype(jnp.uint32)
    return ((shifts ^ jnp.asarray(_sobol(len(index), dim))[index]) + 0.5) / 2.0**32


def quasi_normal(seed: Array | int, group: Array, index: Array, dim: int) -> Array:
    return np.sqrt(2) * jax.lax.erf_inv(2 * quasi_uniform(seed, group, index, dim) - 1)
