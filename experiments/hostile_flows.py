"""Seeded flows on a line that are hard for a grid, against the integrals of scale and speed.

    python experiments/hostile_flows.py [COUNT [FIRST]]

Each has a pole, a strong drift, a narrow feature, or a jump of v or Δ. Between walls ⟨x⟩ is asked, and otherwise the
mean time to leave, often from beside a face. A result is wrong if it is marked converged, and is further off than both
`tol` and its error bar.
"""

import sys
import time
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import quad
from scipy.special import beta, betaincc, hyp1f1

import jaxpart as jp
from jaxpart.systems.noise import Noise

TOL = 1e-3
KINDS = "poles", "wind", "feature", "jumps", "stratonovich", "exit pole"
R, A = "reflecting", "absorbing"


def drift(x, p):
    bump = (x - p["place"]) / p["width"]
    narrow = p["height"] * bump / p["width"] * jnp.exp(-(bump**2) / 2)
    return p["push"] - p["pull"] * x + p["select"] * x * (1 - x) + narrow + p["step"] * (x > p["step at"])


class Variance(NamedTuple):
    """Δ, with a jump by some ratio, or vanishing at both faces."""

    size: float
    ratio: float = 1.0
    at: float = 0.5
    vanishes: bool = False


def spread(x, p):
    return p.size * jnp.where(p.vanishes, x * (1 - x), 1 + (p.ratio - 1) * (x > p.at))


class Case(NamedTuple):
    flow: jp.Flow
    variance: Variance
    start: float | None
    """None if ⟨x⟩ is asked."""


def hostile_flow(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    p = dict.fromkeys(["push", "pull", "select", "height", "step"], 0.0)
    p |= {"place": rng.choice([0.5, rng.uniform(0.1, 0.9)]), "width": 1.0, "step at": rng.uniform(0.1, 0.9)}
    variance, closed = Variance(between(0.1, 2)), rng.random() < 0.5
    if "pole" in kind:
        lower, upper = between(1e-4, 2 if kind == "poles" else 0.9), between(1e-4, 2)
        variance, closed = variance._replace(vanishes=True), kind == "poles"
        rates = variance.size / 2 * np.array([lower, lower + upper, closed * rng.uniform(-8, 8)])
        p |= dict(zip(["push", "pull", "select"], rates, strict=True))
    elif kind == "wind":
        p["push"] = rng.choice([-1, 1]) * between(10, 300) * variance.size
        p["pull"] = rng.uniform(-0.3, 0.3) * p["push"]
    else:
        p["push"], p["pull"] = rng.uniform(-2, 2, 2) * variance.size
    if kind == "feature":
        p |= {"height": rng.uniform(-3, 3) * variance.size, "width": between(1e-5, 1e-2)}
    if kind in ("jumps", "stratonovich"):
        p["step"] = rng.uniform(-5, 5) * variance.size
        variance = variance._replace(ratio=between(0.1, 10), at=rng.uniform(0.1, 0.9))
    flow = jp.Flow(drift, p, (0, 1), walls=(R if closed else A, R), stratonovich=kind == "stratonovich")
    return Case(flow, variance, None if closed else rng.choice([between(1e-5, 1e-2), rng.uniform()]))


def running(values, widths):
    """Of values at Gauss's nodes in a row of panels: the integral up to each, and the whole."""
    nodes, weights = legendre.leggauss(values.shape[1])
    series = np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))
    within = values @ legendre.legval(nodes, legendre.legint(series, lbnd=-1)) * widths[:, None] / 2
    wholes = values @ weights * widths / 2
    return within + np.append(0, np.cumsum(wholes)[:-1])[:, None], wholes.sum()


def with_poles(case):
    """ρ is a beta law tilted by selection. From a way out, the time is an integral of its tail."""
    p, size = case.flow.params, case.variance.size
    lower, both, tilt = (2 * float(p[name]) / size for name in ("push", "pull", "select"))
    if case.start is None:
        return lower / both * hyp1f1(lower + 1, both + 1, tilt) / hyp1f1(lower, both, tilt)

    upper = both - lower

    def slope(y):
        # In the variable y = x^(1 − α), in which the integrand has no pole.
        x = y ** (1 / (1 - lower))
        return beta(lower, upper) * betaincc(lower, upper, x) * (1 - x) ** -upper / (1 - lower)

    return 2 / size * quad(slope, 0, case.start ** (1 - lower), epsabs=0, epsrel=1e-9, limit=200)[0]


def exact(case):
    flow, variance, start = case
    if variance.vanishes:
        return with_poles(case)
    p = flow.params
    near = p["place"] + p["width"] * np.linspace(-10, 10, 201)
    edges = np.unique(np.clip([*np.linspace(0, 1, 2001), *near, p["step at"], variance.at, start or 0], 0, 1))
    widths = np.diff(edges)
    x = edges[:-1, None] + widths[:, None] * (legendre.leggauss(10)[0] + 1) / 2
    variances = np.asarray(spread(x, variance))
    log_weight = running(2 * np.asarray(drift(x, p)) / variances, widths)[0]
    log_weight += flow.stratonovich * np.log(variances) / 2
    weight = np.exp(log_weight - log_weight.max() / 2 - log_weight.min() / 2)
    speed = 2 * weight / variances
    if start is None:
        return running(x * speed, widths)[1] / running(speed, widths)[1]
    above = running(speed[::-1, ::-1], widths[::-1])[0][::-1, ::-1]
    return running(above / weight * (x < start), widths)[1]


def answer(case):
    """The value, its error bar, whether it converged, and the size on which it is judged."""
    flow, variance, start = case
    # With its numbers as arguments, all the cases share their compiled code.
    noise = variance.size if variance == Variance(variance.size) else Noise(None, spread, (variance,), True)
    if start is None:
        solution = jp.solve(flow, noise, operator="nodes")
        mean, square = solution.average(lambda x: x[0] ** np.arange(1, 3))
        return mean, solution.average_error(lambda x: x[0]), solution.converged, (square - mean**2) ** 0.5
    exits = jp.first_exit(flow, noise)
    value = exits.mean_time(start)
    return value, exits.mean_time_error(start), exits.converged, value


def main(count=300, first=0):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.ConvergenceWarning)
    converged, wrong, times = 0, 0, []
    for seed in range(first, first + count):
        case, begun = hostile_flow(seed), time.perf_counter()
        value, bar, met, size = answer(case)
        times.append(time.perf_counter() - begun)
        error = abs(value - exact(case))
        off = bool(met) and not error <= max(TOL * size, bar)
        converged, wrong = converged + bool(met), wrong + off
        asked = "⟨x⟩" if case.start is None else f"time from {case.start:.1e}"
        verdict = "WRONG" if off else "converged" if met else "warned"
        figures = f"{value:.6g}, off by {error / size:.0e}, bar {bar / size:.0e}, {times[-1]:.1f} s"
        print(f"{seed} {KINDS[seed % len(KINDS)]}, {asked}: {figures}, {verdict}", flush=True)
    print(
        f"{converged} of {count} converge, {wrong} wrong; median {np.median(times):.1f} s, most {max(times):.0f} s"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
