"""Models as their own fields write them. Each is hard for an even mesh, or has more than two variables."""

import jax.numpy as jnp
import numpy as np

import jaxpart as jp


def logistic(x, p):
    return p[0] * x * (1 - x)


def impact(x, p):
    """Nordmark's map, for an oscillator that grazes a wall."""
    return jnp.array([p[0] * x[0] + x[1] - jnp.sqrt(jnp.maximum(x[0], 0)), p[1] - p[2] * x[0]])


def rulkov(x, p):
    """A neuron that bursts."""
    return jnp.array([p[0] / (1 + x[0] ** 2) + x[1], x[1] - p[1] * (x[0] + p[2])])


def host_parasitoid(x, p):
    """Of Beddington, Free and Lawton."""
    spared = jnp.exp(-0.2 * x[1])
    return jnp.array([x[0] * jnp.exp(p[0] * (1 - x[0] / p[1])) * spared, x[0] * (1 - spared)])


def threshold_autoregression(x, p):
    """Tong's model of the Canadian lynx."""
    low, high = 0.62 + p[0] * x[0] - 0.43 * x[1], 2.25 + 1.52 * x[0] - 1.24 * x[1]
    return jnp.array([jnp.where(x[1] <= p[1], low, high), x[0]])


def gingerbread(x, p):
    return jnp.array([p[0] - x[1] + jnp.abs(x[0]), x[0]])


def chialvo(x, p):
    """A neuron that noise excites."""
    return jnp.array([x[0] ** 2 * jnp.exp(x[1] - x[0]) + p[0], p[1] * x[1] - 0.6 * x[0] + 0.28])


def environmental(f, params, variance):
    """σ is in proportion to the population."""
    return lambda x: variance * f(x, params) ** 2


def demographic(f, params, variance):
    """The variance is."""
    return lambda x: variance * f(x, params)


def _case(f, params, domain, noise, shape=None):
    return jp.Map(f, params, domain), noise if shape is None else shape(f, params, noise)


def hyperchaotic_henon(x, p):
    """Of Baier and Klein."""
    return jnp.array([p["a"] - x[1] ** 2 - p["b"] * x[2], x[0], x[1]])


def _round_a_ring(own, coupling):
    return (1 - coupling) * own + coupling * (jnp.roll(own, 1) + jnp.roll(own, -1)) / 2


def logistic_ring(x, p):
    return _round_a_ring(p["r"] * x * (1 - x), p["coupling"])


def quadratic_ring(x, p):
    """Kaneko's lattice."""
    return _round_a_ring(1 - p["a"] * x**2, p["coupling"])


def beetles(x, p):
    """The larvae, pupae and adults of Costantino and others, in square roots."""
    larvae, pupae, adults = x**2
    eggs = p["b"] * adults * jnp.exp(-0.01209 * larvae - 0.01155 * adults)
    return jnp.sqrt(jnp.array([eggs, 0.7945 * larvae, pupae * jnp.exp(-p["c"] * adults) + 0.04 * adults]))


def delayed_logistic(x, p):
    return jnp.array([x[0] * jnp.exp(p["r"] * (1 - x[2])), x[0], x[1]])


def network(x, p):
    """Units that saturate, so that it takes one long kick to leave."""
    return jnp.tanh(p["weights"] @ x)


def ring_of(dim, a=1.7, coupling=0.3, noise=0.004):
    return _case(quadratic_ring, {"a": a, "coupling": coupling}, ([-1.3] * dim, [1.3] * dim), noise)


def network_of(dim):
    weights = 1.5 * np.random.default_rng(0).normal(size=(dim, dim)) / dim**0.5
    return _case(network, {"weights": weights}, ([-2.2] * dim, [2.2] * dim), 0.1)


FIELD_CASES = {
    "environmental logistic": _case(logistic, (3.6,), (0, 1), 0.05**2, environmental),
    "impact": _case(impact, (0.5, 0.02, 0.15), ([-1.2, -0.15], [0.4, 0.25]), 4e-5),
    "rulkov": _case(rulkov, (4.3, 0.001, 1.2), ([-3.5, -3.2], [2.5, -2.5]), [1e-3, 1e-7]),
    "host-parasitoid": _case(host_parasitoid, (1.6, 22.47), ([0, 0], [45, 35]), 0.1, demographic),
    "threshold autoregression": _case(
        threshold_autoregression, (1.25, 3.25), ([0.5] * 2, [4.6] * 2), [0.045, 0]
    ),
    "gingerbread": _case(gingerbread, (1.0,), ([-4, -4], [9, 9]), 0.01),
    "chialvo": _case(chialvo, (0.03, 0.89), ([-0.2, -5], [5, 3]), [1e-4, 0]),
    "hyperchaotic henon": _case(hyperchaotic_henon, {"a": 1.76, "b": 0.1}, ([-2.5] * 3, [2.5] * 3), 0.003),
    "three logistic": _case(logistic_ring, {"r": 3.85, "coupling": 0.15}, ([0] * 3, [1] * 3), 4e-4),
    "beetles": _case(beetles, {"b": 6.598, "c": 0.35}, ([-8, -8, -3], [22, 20, 16]), [2.3, 0.23, 0.06]),
    "delayed logistic": _case(delayed_logistic, {"r": 0.75}, ([0] * 3, [4] * 3), [0.004, 0, 0]),
    "ring of 4": ring_of(4, 1.8, 0.2, 0.002),
    "ring of 16": ring_of(16),
}
"""A map and its noise, by the name of its row in tests/data/field_maps.json."""
