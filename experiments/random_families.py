"""Textbook families of maps, with random parameters, noise and boxes.

Those marked `held_out` were first run after the method had been settled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import field_cases as fields
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

import jaxpart as jp


class Family(NamedTuple):
    name: str
    f: Callable
    ranges: list[tuple[float, float]]
    """Of the parameters."""
    start: list[float]
    """A point in the basin, from which a trajectory finds the size of the attractor."""
    breaks: tuple[float, ...] = ()
    """Kinks and jumps across the first axis, which only the reference is told of."""
    held_out: bool = False
    periodic: tuple[bool, ...] | bool = False
    """Each circle runs from 0 to 1. With every axis a circle, every other case has a hole."""
    check: str = "nodes"
    """The reference: plain "nodes", elimination for "wells", or "simulation" for a curved break."""
    box: Any = None
    noise: Callable | None = None
    """A field's own domain, and its noise from the parameters, of which the last is then a variance."""


def ricker(x, p):
    return x * jnp.exp(p[0] * (1 - x))


def ikeda(x, p):
    angle = 0.4 - 6 / (1 + x[0] ** 2 + x[1] ** 2)
    return (
        jnp.array([1.0, 0.0])
        + p[0] * jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]]) @ x
    )


def tinkerbell(x, p):
    return jnp.array(
        [x[0] ** 2 - x[1] ** 2 + p[0] * x[0] - 0.6013 * x[1], 2 * x[0] * x[1] + 2 * x[0] + 0.5 * x[1]]
    )


def border_collision(x, p):
    return jnp.array([jnp.where(x[0] < 0, p[0], p[1]) * x[0] + x[1] + 1, -p[2] * x[0]])


def burgers(x, p):
    return jnp.array([p[0] * x[0] - x[1] ** 2, p[1] * x[1] + x[0] * x[1]])


def predator_prey(x, p):
    return jnp.array([p[0] * x[0] * (1 - x[0]) - x[0] * x[1], p[1] * x[0] * x[1]])


def wave(x):
    return jnp.sin(2 * jnp.pi * x) / (2 * jnp.pi)


def standard(x, p):
    y = p[1] * x[1] + p[0] * wave(x[0])
    return jnp.array([(x[0] + y) % 1, y])


def baker(x, p):
    return jnp.array([2 * x[0], p[0] * x[1] + (1 - p[0]) * jnp.floor(2 * x[0])])


def switch_on_a_circle(x, p):
    return jnp.where(
        x @ x < p[1], jnp.array([p[0] * x[0] + 0.3, x[1] - x[0]]), jnp.array([0.4 * x[1], -0.7 * x[0]])
    )


def two_kinks(x, p):
    return jnp.array([1 - p[0] * jnp.abs(x[0] + 0.3 * x[1]) - p[1] * jnp.abs(x[0] - 0.8 * x[1]), 0.6 * x[0]])


def harvested(x, p):
    return odeint(lambda y, t: p[0] * y - y**3 + p[1] * jnp.sin(2 * jnp.pi * t), x, jnp.array([0.0, 1.0]))[-1]


FAMILIES = [
    Family("logistic", lambda x, p: p[0] * x * (1 - x), [(2.8, 4.0)], [0.3]),
    Family("tent", lambda x, p: p[0] * jnp.minimum(x, 1 - x), [(1.1, 2.0)], [0.3], (0.5,)),
    Family("Ricker", ricker, [(1.8, 3.4)], [0.5]),
    Family("cubic", lambda x, p: p[0] * x - x**3, [(2.2, 3.0)], [0.3]),
    Family("Lorenz-like", lambda x, p: p[0] * x - jnp.sign(x), [(1.3, 1.98)], [0.3], (0.0,)),
    Family(
        "Hénon",
        lambda x, p: jnp.array([1 - p[0] * x[0] ** 2 + x[1], p[1] * x[0]]),
        [(0.9, 1.4), (0.1, 0.3)],
        [0.1, 0.1],
    ),
    Family(
        "Lozi",
        lambda x, p: jnp.array([1 - p[0] * jnp.abs(x[0]) + p[1] * x[1], x[0]]),
        [(1.4, 1.75), (0.1, 0.5)],
        [0.1, 0.1],
        (0.0,),
    ),
    Family("Ikeda", ikeda, [(0.6, 0.9)], [0.1, 0.1]),
    Family("Tinkerbell", tinkerbell, [(0.5, 0.9)], [-0.72, -0.64]),
    Family(
        "delayed logistic",
        lambda x, p: jnp.array([p[0] * x[0] * (1 - x[1]), x[0]]),
        [(1.8, 2.26)],
        [0.3, 0.3],
    ),
    Family(
        "Gauss", lambda x, p: jnp.exp(-p[0] * x**2) + p[1], [(4.5, 6.5), (-0.7, -0.3)], [0.1], held_out=True
    ),
    Family("sine", lambda x, p: p[0] * jnp.sin(jnp.pi * x), [(0.7, 1.0)], [0.3], held_out=True),
    Family(
        "Holmes",
        lambda x, p: jnp.array([x[1], -p[1] * x[0] + p[0] * x[1] - x[1] ** 3]),
        [(2.3, 2.77), (0.1, 0.2)],
        [0.1, 0.1],
        held_out=True,
    ),
    Family(
        "border collision", border_collision, [(0.8, 1.5), (-1.8, -1.3), (0.1, 0.3)], [0.1, 0.0], (0.0,), True
    ),
    Family("Burgers", burgers, [(0.6, 0.8), (1.3, 1.75)], [-0.1, 0.1], held_out=True),
    Family("predator and prey", predator_prey, [(2.5, 3.6), (2.8, 3.4)], [0.3, 0.5], held_out=True),
    Family(
        "circle",
        lambda x, p: x + p[0] - p[1] * wave(x),
        [(0.0, 1.0), (0.2, 3.0)],
        [0.3],
        periodic=True,
        check="wells",
    ),
    Family("beta", lambda x, p: p[0] * x % 1, [(1.3, 3.7)], [0.3], periodic=True),
    Family("standard", lambda x, p: standard(x, (p[0], 1.0)) % 1, [(1.5, 6.0)], [0.3, 0.1], periodic=True),
    Family("dissipative standard", standard, [(3.0, 7.0), (0.1, 0.5)], [0.3, 0.1], periodic=(True, False)),
    Family("baker", baker, [(0.15, 0.45)], [0.3, 0.1], (0.5,), periodic=(True, False)),
    Family(
        "wells",
        lambda x, p: p[0] * x - p[1] * wave(3 * x) + 0.01,
        [(0.95, 0.99), (0.3, 0.5)],
        [0.3],
        check="wells",
    ),
    Family(
        "cusp",
        lambda x, p: 1 - p[0] * jnp.sqrt(jnp.abs(x)),
        [(1.5, 2.0)],
        [0.3],
        tuple(np.outer([-1, 1], 0.25 ** np.arange(12)).ravel()),
    ),
    Family(
        "switch on a circle", switch_on_a_circle, [(1.3, 1.8), (0.3, 0.7)], [0.1, 0.1], check="simulation"
    ),
    Family("two kinks", two_kinks, [(1.0, 1.5), (0.2, 0.6)], [0.1, 0.1], check="simulation"),
    Family("ODE", harvested, [(0.3, 1.0), (0.5, 2.0)], [0.3], check="wells"),
]


def field(name, f, ranges, box, noise):
    return Family(name, f, ranges, [], check="simulation", box=box, noise=noise)


def selection(x, p):
    """Of Wright and Fisher, with mutation both ways."""
    return p[1] + (1 - 2 * p[1]) * x * (1 + p[0]) / (1 + p[0] * x)


def competition(x, p):
    return x * jnp.exp(p[0] * (1 - x - p[1] * x[::-1]))


def fitzhugh_nagumo(x, p):
    return x + 0.5 * jnp.array([x[0] - x[0] ** 3 / 3 - x[1] + p[0], p[1] * (x[0] + 0.7 - 0.8 * x[1])])


def chialvo(x, p):
    return jnp.array([x[0] ** 2 * jnp.exp(x[1] - x[0]) + p[0], p[1] * x[1] - 0.6 * x[0] + 0.28])


def threshold_on_x(x, p):
    return jnp.array([jnp.where(x[0] < p[0], 0.8 + 0.6 * x[0], -0.6 + p[1] * x[0]) - 0.3 * x[1], x[0]])


def mcmillan(x, p):
    return jnp.array([x[1], -x[0] + 2 * p[0] * x[1] / (1 + x[1] ** 2)])


def on_first_axis(p):
    return [p[-1], 0]


FAMILIES += [
    field(
        "slow: Rulkov",
        fields.rulkov,
        [(4.1, 4.5), (0.001, 0.005), (1, 1.3), (3e-4, 3e-3)],
        ([-3.5, -3.3], [3, -2.4]),
        lambda p: [p[-1], p[-1] / 1e4],
    ),
    field(
        "slow: FitzHugh-Nagumo",
        fitzhugh_nagumo,
        [(0.2, 0.6), (0.01, 0.08), (1e-3, 1e-2)],
        ([-2.6, -1], [2.6, 2]),
        lambda p: [p[-1], p[-1] / 1e3],
    ),
    field(
        "one axis: lynx",
        fields.threshold_autoregression,
        [(1.2, 1.3), (3.1, 3.3), (0.02, 0.06)],
        ([0.5] * 2, [4.6] * 2),
        on_first_axis,
    ),
    field(
        "one axis: threshold",
        threshold_on_x,
        [(-0.3, 0.3), (-0.5, 0.5), (0.02, 0.2)],
        ([-2.2] * 2, [2.2] * 2),
        on_first_axis,
    ),
    field(
        "one axis: Chialvo",
        chialvo,
        [(0.02, 0.04), (0.85, 0.9), (3e-4, 3e-3)],
        ([-0.5, -1.5], [4, 3.5]),
        on_first_axis,
    ),
    field(
        "vanishing: Ricker",
        ricker,
        [(1.8, 3.0), (0.003, 0.05)],
        (0, 5),
        lambda p: fields.demographic(ricker, p, p[-1]),
    ),
    field(
        "vanishing: Wright-Fisher",
        selection,
        [(0, 0.05), (1e-3, 0.02), (5e-4, 5e-3)],
        (0, 1),
        lambda p: lambda x: p[-1] * selection(x, p) * (1 - selection(x, p)),
    ),
    field(
        "vanishing: host",
        fields.host_parasitoid,
        [(1.0, 1.8), (16, 23), (0.05, 0.2)],
        ([0, 0], [45, 35]),
        lambda p: fields.demographic(fields.host_parasitoid, p, p[-1]),
    ),
    field(
        "decades: ARCH",
        lambda x, p: p[0] * x,
        [(0, 0.6), (0.2, 0.7), (1e-5, 1e-3)],
        (-1, 1),
        lambda p: lambda x: p[-1] + p[1] * x**2,
    ),
    field(
        "decades: competition",
        competition,
        [(1.8, 2.7), (0.1, 0.5), (1e-3, 1e-2)],
        ([0, 0], [3, 3]),
        lambda p: fields.environmental(competition, p, p[-1]),
    ),
    field(
        "root: impact",
        fields.impact,
        [(0.3, 0.8), (0.005, 0.04), (0.1, 0.2), (1e-5, 3e-4)],
        ([-1.2, -0.15], [0.4, 0.25]),
        lambda p: p[-1],
    ),
    field(
        "area: gingerbread",
        fields.gingerbread,
        [(0.8, 1.1), (0.005, 0.05)],
        ([-4, -4], [9, 9]),
        lambda p: p[-1],
    ),
    field("area: McMillan", mcmillan, [(0.5, 1.6), (1e-3, 0.02)], ([-3.5] * 2, [3.5] * 2), lambda p: p[-1]),
]


class Case(NamedTuple):
    family: Family
    system: jp.Map
    noise: Any
    tight: bool


def _extent(family: Family, params: np.ndarray) -> np.ndarray:
    def step(x, _):
        # A little jitter, since doubling a float soon leaves zero.
        return jnp.where(np.array(family.periodic), (family.f(x, params) + 1e-9) % 1, family.f(x, params)), x

    return np.asarray(jax.lax.scan(step, jnp.array(family.start), length=2000)[1])[200:]


def draw(family: Family, seed: int) -> Case:
    """Δ is even in its logarithm from 1e-4 to 0.03. A tight box ends 1 to 4 σ beyond the noiseless attractor, and a
    loose one a further quarter to three quarters of the attractor's size."""
    rng = np.random.default_rng([seed, *family.name.encode()])
    if family.noise is not None:
        *others, variances = family.ranges
        params = np.array([*rng.uniform(*np.transpose(others)), np.exp(rng.uniform(*np.log(variances)))])
        return Case(family, jp.Map(family.f, params, family.box), family.noise(params), False)
    while True:
        params = rng.uniform(*np.transpose(family.ranges))
        if np.abs(points := _extent(family, params)).max() < 100:
            break
    noise, tight = float(np.exp(rng.uniform(np.log(1e-4), np.log(0.03)))), seed % 2 == 0
    sides = 2, len(family.start)
    margins = np.sqrt(noise) * rng.uniform(1, 4, sides)
    margins += 0 if tight else np.maximum(np.ptp(points, axis=0), 0.5) * rng.uniform(0.25, 0.75, sides)
    # On a line with wells, the box holds several of them.
    points = (
        np.concatenate([points, -points]) * (1 + 2 * (family.name == "wells"))
        if family.check == "wells"
        else points
    )
    box = np.where(family.periodic, [[0], [1]], [points.min(0) - margins[0], points.max(0) + margins[1]])
    corner = rng.uniform(0, 0.7, len(family.start))
    holes = (
        [(corner, corner + rng.uniform(0.02, 0.3, len(corner)))]
        if family.periodic is True and tight
        else None
    )
    return Case(family, jp.Map(family.f, params, box, family.periodic, holes), noise, tight)
