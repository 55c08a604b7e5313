"""Thirty-six functions through every method, against NumPy and SciPy, compiled as they are for users.

The other tests run under compiler flags of their own, so test_compiling.py runs these in a process that has none.
"""

import os
import threading

import jax.numpy as jnp
import numpy as np
import pytest
from jax import nn
from jax.scipy import special as jsp
from scipy import integrate, special

import jaxpart as jp
from jaxpart._numerics.compiling import Kernel

# JAX's function, and the same from elsewhere. Their argument is between 0.1 and 0.9.
PAIRS = [
    (jnp.arctan, np.arctan),
    (jnp.arcsin, np.arcsin),
    (jnp.arccos, np.arccos),
    (jnp.arcsinh, np.arcsinh),
    (jnp.arctanh, np.arctanh),
    (jnp.sin, np.sin),
    (jnp.cos, np.cos),
    (jnp.tan, np.tan),
    (jnp.sinh, np.sinh),
    (jnp.cosh, np.cosh),
    (jnp.tanh, np.tanh),
    (jnp.exp, np.exp),
    (jnp.exp2, np.exp2),
    (jnp.expm1, np.expm1),
    (jnp.log, np.log),
    (jnp.log1p, np.log1p),
    (jnp.sqrt, np.sqrt),
    (jnp.cbrt, np.cbrt),
    (jnp.sinc, np.sinc),
    (lambda u: jnp.arctan2(u, 0.7), lambda u: np.arctan2(u, 0.7)),
    (lambda u: jnp.hypot(u, 0.7), lambda u: np.hypot(u, 0.7)),
    (lambda u: u**1.7, lambda u: u**1.7),
    (lambda u: u**-0.5, lambda u: u**-0.5),
    (nn.sigmoid, special.expit),
    (nn.softplus, lambda u: np.logaddexp(u, 0)),
    (nn.silu, lambda u: u * special.expit(u)),
    (lambda u: nn.elu(-u), lambda u: np.expm1(-u)),
    (lambda u: nn.gelu(u, approximate=False), lambda u: u * special.ndtr(u)),
    (nn.soft_sign, lambda u: u / (1 + u)),
    (jsp.erf, special.erf),
    (jsp.erfc, special.erfc),
    (jsp.erfinv, special.erfinv),
    (jsp.logit, special.logit),
    (jsp.gammaln, special.gammaln),
    (jsp.i0e, special.i0e),
    (jsp.entr, special.entr),
]
JAX, NUMPY = ([pair[k] for pair in PAIRS] for k in (0, 1))
# Each is scaled to run from 0 to 1, so that all count alike.
ARGUMENTS = np.linspace(0.1, 0.9, 101)
LEAST, MOST = (np.array([end(f(ARGUMENTS)) for f in NUMPY]) for end in (np.min, np.max))
EDGE = 2.0


def mixed(functions, chosen, x):
    """The mean of some functions. It lies between 0 and 1, for any x."""
    u = 0.5 + 0.8 * x / (1 + x * x)
    return sum((functions[k](u) - LEAST[k]) / (MOST[k] - LEAST[k]) for k in chosen) / len(chosen)


class Model:
    """A map, a drift and a noise, from every function or from every `stride`-th."""

    def __init__(self, functions, stride=1):
        self.functions = functions
        self.chosen = range(0, len(PAIRS), stride)

    def f(self, x, p=None):
        return 0.4 * x + 0.9 * mixed(self.functions, self.chosen, x)

    def v(self, x, p=None):
        return 2 * (mixed(self.functions, self.chosen, x) - x)

    def noise(self, x):
        return 0.02 + 0.1 * mixed(self.functions, self.chosen, -x)


OURS, PLAIN = Model(JAX), Model(NUMPY)
# A flow's step calls its functions many times, and with all of them the exponents would compile for minutes.
FEW, PLAIN_FEW = Model(JAX, 10), Model(NUMPY, 10)
MAP = jp.Map(OURS.f, None, (-EDGE, EDGE))
FLOW = jp.Flow(OURS.v, None, (-EDGE, EDGE))
SHORT_FLOW = jp.Flow(FEW.v, None, (-EDGE, EDGE))
X, WEIGHTS = (EDGE * part for part in np.polynomial.legendre.leggauss(300))


def slope(function, x):
    return (function(x + 1e-6) - function(x - 1e-6)) / 2e-6


def masses_of_the_map(variances):
    """By Nyström's method and the power method."""
    gaps = X[:, None] - PLAIN.f(X)
    step = WEIGHTS[:, None] * np.exp(-(gaps**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)
    masses = np.linalg.matrix_power(step, 256).sum(1)
    return masses / masses.sum()


def masses_of_the_flow(plain):
    """ρ ∝ exp(∫2v/Δ)/Δ, on an even grid."""
    x = np.linspace(-EDGE, EDGE, 20_001)
    exponent = integrate.cumulative_simpson(2 * plain.v(x) / plain.noise(x), x=x, initial=0)
    masses = np.exp(exponent - exponent.max()) / plain.noise(x)
    return x, masses / masses.sum()


def moments(x):
    return jnp.array([x[0], x[0] ** 2])


def assert_moments(result, x, masses, most):
    gaps = np.abs(result.average(moments) - np.array([masses @ x, masses @ x**2]))
    assert result.converged and (gaps < np.minimum(4 * result.average_error(moments), most)).all()


@pytest.fixture(autouse=True)
def no_options_on_a_users_function(monkeypatch):
    """Fails a test in which a function of this file is traced for a program that has compiler options."""
    assert not os.environ.get("XLA_FLAGS")
    jitted, thread, offenders = Kernel.jitted, threading.local(), set()

    def watched(kernel, options=None):
        compiled = jitted(kernel, options)

        def call(*arguments, **keywords):
            thread.kernel = kernel.__name__
            try:
                return compiled(*arguments, **keywords)
            finally:
                thread.kernel = None

        call.clear_cache = compiled.clear_cache
        return call if options else compiled

    def arctan(u):
        offenders.add(getattr(thread, "kernel", None))
        return jnp.arctan(u)

    monkeypatch.setattr(Kernel, "jitted", watched)
    JAX[0] = arctan
    yield
    assert offenders <= {None}


def test_nodes():
    assert_moments(jp.solve(MAP, OURS.noise), X, masses_of_the_map(PLAIN.noise(X)), 1e-5)
    assert_moments(jp.solve(FLOW, OURS.noise), *masses_of_the_flow(PLAIN), 1e-5)


def test_particles():
    options = {"tol": 0.05, "operator": "particles"}
    assert_moments(jp.solve(MAP, OURS.noise, **options), X, masses_of_the_map(PLAIN.noise(X)), 3e-3)
    assert_moments(jp.solve(SHORT_FLOW, FEW.noise, **options), *masses_of_the_flow(PLAIN_FEW), 3e-3)


def test_simulate():
    assert_moments(jp.simulate(MAP, OURS.noise, 10**6), X, masses_of_the_map(PLAIN.noise(X)), 3e-3)
    assert_moments(jp.simulate(FLOW, OURS.noise, 10**6, burn_in=500), *masses_of_the_flow(PLAIN), 3e-3)


def test_exponent_of_the_map():
    exact = masses_of_the_map(0.05) @ np.log(np.abs(slope(PLAIN.f, X)))
    result = jp.lyapunov_exponents(MAP, 0.05, 10**6)
    assert abs(result.exponents[0] - exact) < min(4 * result.errors[0], 2e-3)


def test_exponent_of_the_flow():
    x, masses = masses_of_the_flow(PLAIN_FEW)
    exact = masses @ (slope(PLAIN_FEW.v, x) - slope(PLAIN_FEW.noise, x) ** 2 / (8 * PLAIN_FEW.noise(x)))
    result = jp.lyapunov_exponents(SHORT_FLOW, FEW.noise, 10**6)
    assert abs(result.exponents[0] - exact) < min(4 * result.errors[0], 1e-2)


def test_rare_escape():
    sigma = 0.12
    leaving = special.ndtr((PLAIN.f(X) - EDGE) / sigma) + special.ndtr((-EDGE - PLAIN.f(X)) / sigma)
    exact = np.log(masses_of_the_map(sigma**2) @ leaving)
    rare = jp.rare_escape(MAP, sigma**2, 0.3, paths=256)
    assert exact < -20 and abs(rare.log_escape_rate - exact) < 4 * rare.log_escape_rate_error


def test_arctan_in_four_dimensions():
    """With vectors of 512 bits, XLA compiled this map's loop to a constant."""
    system = jp.Map(lambda x, p: 0.8 * jnp.arctan(x) + 0.3, None, ([-4] * 4, [4] * 4))
    line = 2 * X
    step = WEIGHTS[:, None] * np.exp(-((line[:, None] - 0.8 * np.arctan(line) - 0.3) ** 2) / 0.04)
    masses = np.linalg.matrix_power(step / step.sum(0), 256)[:, 0]
    for result in jp.solve(system, 0.02, operator="particles"), jp.simulate(system, 0.02, 10**6):
        assert result.converged
        np.testing.assert_allclose(result.average(lambda x: x), masses @ line, rtol=2e-3)
