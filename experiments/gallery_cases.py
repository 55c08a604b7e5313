"""The gallery's cases. Those marked `held_out` were first run after the method had been settled."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxpart as jp

# The relative error of a stored γ. These come from the NumPy and SciPy quadrature of commit 0d0a1fb.
STORED_ERROR = 1e-6


class Case(NamedTuple):
    name: str
    system: jp.Map
    noise: Any
    hard: bool = False
    """Whether a clear warning is a right answer."""
    held_out: bool = False
    planar: jp.Map | None = None
    """For a map in more than two dimensions: one in the plane with the same γ."""
    stored: float | None = None
    """γ, where the plain Nyström code cannot take the noise."""

    @property
    def breaks(self) -> tuple[float, ...]:
        """Kinks across the first axis, which only the reference is told of."""
        return {tent: (0.5,), zigzag: (-0.5, 0.5), intermittent: (0.0, 0.5)}.get(self.system.f, (0.0,))


def typed_lozi(x, p):
    return jnp.array([1 - p["a"] * jnp.abs(x[0]) + p["b"] * x[1], x[0]])


def textbook_henon(x, p):
    return jnp.array([1 - p[0] * x[0] ** 2 + x[1], p[1] * x[0]])


def wavy_lozi(x, p):
    return jnp.array([1 - p * jnp.abs(x[0]) + 0.3 * x[1] + 0.05 * jnp.sin(3 * x[0]), x[0]])


def border_collision(x, p):
    trace, determinant = jnp.where(x[0] < 0, p["left"], p["right"])
    return jnp.array([trace * x[0] + x[1] + 1, -determinant * x[0]])


def holmes(x, p):
    return jnp.array([x[1], -0.2 * x[0] + p * x[1] - x[1] ** 3])


def delayed_logistic(x, r):
    return jnp.array([r * x[0] * (1 - x[1]), x[0]])


def tinkerbell(x, p):
    return jnp.array(
        [x[0] ** 2 - x[1] ** 2 + 0.9 * x[0] - 0.6013 * x[1], 2 * x[0] * x[1] + 2 * x[0] + 0.5 * x[1]]
    )


def henon_in_millimetres(x, p):
    u, v = (x[0] - 5000) / 1000, x[1] * 100
    return jnp.array([5000 + 1000 * (1 - 1.4 * u**2 + 0.3 * v), u / 100])


def logistic(x, r):
    return r * x * (1 - x)


def tent(x, slope):
    return slope * jnp.minimum(x, 1 - x)


def sine(x, amplitude):
    return amplitude * jnp.sin(x)


def cubic(x, a):
    return a * x - x**3


def cusp(x, power):
    return 1 - 1.9 * jnp.abs(x) ** power


def zigzag(x, slope):
    return slope * (jnp.abs(x + 0.5) - jnp.abs(x - 0.5) - x)


def two_wells(x, tilt):
    return jnp.tanh(3 * x) + tilt


def intermittent(x, p):
    return jnp.where(x < 0.5, x + 2 * x * jnp.abs(x), 2 - 2 * x)


def driven_lozi(extra: int, seed: int = 0) -> jp.Map:
    """Lozi driving `extra` contracting linear coordinates, seen through a random rotation."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(extra + 2, extra + 2)))[0]
    rates, drive = np.linspace(0.2, 0.5, extra), rng.uniform(0.1, 0.3, extra)

    def f(x, p):
        u = rotation.T @ x
        return rotation @ jnp.concatenate([typed_lozi(u, p), rates * u[2:] + drive * u[0]])

    return jp.Map(f, {"a": 1.85, "b": 0.3}, ([-4.0] * (extra + 2), [4.0] * (extra + 2)))


def growing(x):
    return 0.01 * (1 + 0.5 * x[0] ** 2)


def tilting(x):
    return 0.01 * jnp.array([[1.0, 0.5 * jnp.tanh(x[1])], [0.5 * jnp.tanh(x[1]), 1.5]])


def second_iterate(x, p):
    def once(x):
        return jnp.where(x < 3 / 8, 4 * x * (1 - x), jnp.where(x < 0.5, 2 * x, 2 * x - 1))

    return once(once(x))


def log_population(x, r):
    return x + r * (1 - jnp.exp(x) / 100)


def cases() -> list[Case]:
    plane, unit = ([-2.5, -2.5], [2.5, 2.5]), (-0.5, 1.5)
    lozi = jp.Map(typed_lozi, {"a": 1.85, "b": 0.3}, plane)
    henon = jp.Map(textbook_henon, (1.4, 0.3), ([-2.5, -0.8], [2.5, 0.8]))
    sides = {"left": np.array([1.6, 0.2]), "right": np.array([-1.7, 0.2])}
    collision = jp.Map(border_collision, sides, ([-5, -1.5], [3, 1.5]))
    millimetres = jp.Map(henon_in_millimetres, None, ([2500, -0.025], [7500, 0.025]))
    wide = [-3, -3], [3, 3]
    seen = [
        Case("Lozi, 0.1", jp.lozi(), 0.1),
        Case("Lozi, 0.01", jp.lozi(), 0.01),
        Case("Lozi, 0.003", jp.lozi(), 0.003),
        Case("Lozi, uneven noise", jp.lozi(), [0.02, 0.005]),
        Case("Lozi, noise in x only", jp.lozi(), [0.01, 0]),
        Case("Hénon, 0.01", jp.henon(), 0.01),
        Case("Hénon, 0.003", jp.henon(), 0.003),
        Case("Hénon, noise in x only", jp.henon(), [0.01, 0]),
        Case("Ikeda, 0.01", jp.ikeda(), 0.01),
        Case("quartic, 1e-4", jp.quartic(), 1e-4),
        Case("quartic, 0.0025", jp.quartic(), 0.0025),
        Case("typed Lozi, correlated noise", lozi, [[0.02, 0.01], [0.01, 0.015]]),
        Case("typed Lozi, noise grows with x", lozi, growing),
        Case("wavy Lozi, 0.02", jp.Map(wavy_lozi, 1.8, plane), 0.02),
        Case("textbook Hénon", henon, [0.01, 0.001]),
        Case("border collision", collision, [0.02, 0.002]),
        Case("Holmes, 0.005", jp.Map(holmes, 2.77, wide), 0.005),
        Case("logistic 4, 1e-4", jp.Map(logistic, 4.0, unit), 1e-4),
        Case("logistic 4.5, 1e-5", jp.Map(logistic, 4.5, unit), 1e-5),
        Case("tent 3, 1e-4", jp.Map(tent, 3.0, unit), 1e-4),
        Case("cusp 1.5, 0.002", jp.Map(cusp, 1.5, (-2, 2)), 0.002),
        Case("sine 2.8, closed", jp.Map(sine, 2.8, (-6, 6)), 0.05),
        Case("driven Lozi, 3-d", driven_lozi(1), 0.05, planar=jp.lozi()),
        Case("Lozi 1.7, rare escape", jp.lozi(a=1.7), 0.003, hard=True),
        Case("Hénon, noise as large as the attractor", jp.henon(), 1.0, hard=True),
        Case("Lozi, domain cuts the attractor", jp.lozi(domain=([-1, -1], [1.1, 1.5])), 0.02, hard=True),
        Case("Ikeda, trajectories re-enter", jp.ikeda(domain=([-0.5, -1.5], [2, 1.2])), 0.03, hard=True),
        Case("two wells", jp.Map(two_wells, 0.0, (-3, 3)), 0.005, hard=True),
        Case("two wells, one leaks", jp.Map(two_wells, 0.0, (-1.3, 1.15)), 0.005, hard=True),
        Case("logistic 3.835, stable cycle in a saddle", jp.Map(logistic, 3.835, unit), 2e-6, hard=True),
        Case("Hénon 1.3, stable cycle in a saddle", jp.henon(a=1.3), 0.001, hard=True),
        Case("intermittent, marginal orbit", jp.Map(intermittent, None, (-0.3, 1.3)), 1e-4, hard=True),
    ]
    held_out = [
        Case("Lozi 1.8, 0.4, 0.02", jp.lozi(1.8, 0.4), 0.02),
        Case("Lozi 2.1, 0.2, a repeller", jp.lozi(2.1, 0.2), 0.005),
        Case("Hénon 1.8, −0.1, 0.008", jp.henon(1.8, -0.1), 0.008),
        Case("Hénon 1.6, a saddle", jp.henon(1.6), 0.005),
        Case("Ikeda 0.92, 0.03", jp.ikeda(0.92), 0.03),
        Case("quartic, 4e-5", jp.quartic(), 4e-5),
        Case("typed Lozi, noise tilts with y", lozi, tilting),
        Case("typed Lozi, noise in y only", lozi, [0, 0.1], stored=0.0138048285),
        Case("Hénon in other units", millimetres, [2e4, 2e-6]),
        Case("Tinkerbell, 0.002", jp.Map(tinkerbell, None, ([-2, -2.5], [1.5, 1.5])), 0.002),
        Case("delayed logistic, 0.001", jp.Map(delayed_logistic, 2.2, ([-0.5, -0.5], [1.5, 1.5])), 0.001),
        Case("cubic 3, 0.001", jp.Map(cubic, 3.0, (-3, 3)), 0.001),
        Case("zigzag, two kinks", jp.Map(zigzag, 3.2, (-2, 2)), 0.001),
        Case("driven Lozi, 4-d", driven_lozi(2, seed=1), 0.04, planar=jp.lozi()),
        Case("Hénon 1.2, rare escape", jp.henon(1.2), 3e-4, hard=True),
        Case("cubic 2.4, two attractors", jp.Map(cubic, 2.4, (-1.55, 1.6)), 2e-4, hard=True),
        Case("logistic 3, marginal orbit", jp.Map(logistic, 3.0, (0.45, 0.85)), 2e-4, hard=True),
        Case("logistic 4, domain cuts the attractor", jp.Map(logistic, 4.0, (0.1, 0.95)), 1e-4, hard=True),
    ]
    return seen + [case._replace(held_out=True) for case in held_out]
