"""Models as their own fields write them. Each is an example of a kind that is hard for an even mesh."""

import jax.numpy as jnp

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


def environmental(f, params, variance):
    """σ is in proportion to the population."""
    return lambda x: variance * f(x, params) ** 2


def demographic(f, params, variance):
    """The variance is."""
    return lambda x: variance * f(x, params)


def _case(f, params, domain, noise, shape=None):
    return jp.Map(f, params, domain), noise if shape is None else shape(f, params, noise)


FIELD_CASES = {
    "environmental logistic": _case(logistic, (3.6,), (0, 1), 0.05**2, environmental),
    "impact": _case(impact, (0.5, 0.02, 0.15), ([-1.2, -0.15], [0.4, 0.25]), 4e-5),
    "rulkov": _case(rulkov, (4.3, 0.001, 1.2), ([-3.5, -3.2], [2.5, -2.5]), [1e-3, 1e-7]),
    "host-parasitoid": _case(host_parasitoid, (1.6, 22.47), ([0, 0], [45, 35]), 0.1, demographic),
    "threshold autoregression": _case(
        threshold_autoregression, (1.25, 3.25), ([0.5] * 2, [4.6] * 2), [0.045, 0]
    ),
    "gingerbread": _case(gingerbread, (1.0,), ([-4, -4], [9, 9]), 0.01),
}
"""A map and its noise, by the name of its row in tests/data/field_maps.json."""
