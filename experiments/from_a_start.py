"""Exit times beside PyDDM, and the likelihood of Ricker's map beside a particle filter.

pip install ".[bench]"
python experiments/from_a_start.py [decision] [fit] [filter] [length] [coverage]
"""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from benchmark import peak_gibibytes
from continuous import timed
from jax.scipy.stats import poisson

import jaxpart as jp

RICKER = jp.Map(lambda x, p: p["ln r"] + x - jnp.exp(x), {"ln r": 3.8}, (-40, 5))


def counted(y, x, p):
    return poisson.logpmf(y, 10 * jnp.exp(x[0]))


def counts(seed, rows=100):
    rng, x, seen = np.random.default_rng(seed), 0.0, []
    for _ in range(rows + 50):
        x = 3.8 + x - np.exp(x) + 0.3 * rng.normal()
        seen.append(rng.poisson(10 * np.exp(x)))
    return np.array(seen[50:])


def likelihood(series, theta, **options):
    return jp.log_likelihood(RICKER.with_params(**{"ln r": theta[0]}), theta[1], series, counted, **options)


def section_decision():
    """The chance to have decided, over the first 20 units of time. Its slope is the density of the exit time."""
    import pyddm

    flow, times = jp.Flow(lambda x, p: 1.2 - 10 * x, None, (-0.8, 0.8)), np.linspace(0, 20, 201)
    exact = jp.first_exit(flow, 1.0, tol=1e-7).survival(0.0, times)
    ours, curve = timed(lambda: jp.first_exit(flow, 1.0).survival(0.0, times), 4)
    print(f"jaxpart: {ours:.3f} s, error {abs(curve - exact).max():.0e}")
    for dx, dt in [(0.02, 0.01), (0.01, 0.005), (0.005, 0.002), (0.002, 0.001), (0.001, 0.0002)]:
        model = pyddm.gddm(
            drift=lambda x: 1.2 - 10 * x, noise=1, bound=0.8, mixture_coef=0, dx=dx, dt=dt, T_dur=20
        )
        seconds, solved = timed(model.solve, 2)
        decided = (solved.cdf("correct") + solved.cdf("error"))[:: round(0.1 / dt)]
        error = abs(1 - decided - exact).max()
        density = abs(np.diff(decided) + np.diff(exact)).max() / abs(np.diff(exact)).max()
        print(
            f"PyDDM, dx {dx}: {seconds / ours:.2g} times as long, error {error:.0e}, in the density {density:.0e}"
        )


def section_fit():
    seconds, fit = timed(lambda: jp.fit_series(RICKER.with_params(**{"ln r": 2.5}), 0.09, counts(0), counted))
    print(f"{seconds:.0f} s\n{fit}")


@partial(jax.jit, static_argnames="size")
def bootstrap(series, theta, key, size):
    """With systematic resampling, by counts and a running sum in place of a search."""

    def row(x, item):
        first, second = jax.random.split(item[1])
        x = theta[0] + x - jnp.exp(x) + theta[1] ** 0.5 * jax.random.normal(first, x.shape, jnp.float32)
        logs = item[0] * x - 10 * jnp.exp(x)
        totals = jnp.cumsum(jnp.exp(logs - logs.max()))
        ends = jnp.floor(totals * size / totals[-1] + jax.random.uniform(second)).astype(jnp.int32)
        return x[jnp.cumsum(jnp.zeros(size, jnp.int32).at[ends].add(1))], jnp.log(
            totals[-1] / size
        ) + logs.max()

    start = jax.random.normal(key, (size,), jnp.float64)
    return jax.lax.scan(row, start, (series, jax.random.split(key, len(series))))[1].sum()


def section_filter():
    series, theta, size = counts(0), jnp.array([3.8, 0.09]), 2**15
    for name, options in [("by default", {}), ("with near", {"near": (RICKER, 0.09), "tol": 0.01})]:
        both = jax.jit(jax.value_and_grad(partial(likelihood, series, **options)))
        ours, (value, _) = timed(lambda both=both: jax.block_until_ready(both(theta)), 6)
        print(f"value and gradient {name}: {ours:.3f} s, {value:.6f}")
    runs = [timed(lambda k=k: float(bootstrap(series, theta, jax.random.key(k), size))) for k in range(40)]
    seconds, values = np.transpose(runs)
    needed = seconds.min() * (values.std(ddof=1) / 0.01) ** 2
    print(
        f"a bootstrap filter, scaled from {size} particles: {needed:.1f} s, {needed / ours:.0f} times the last"
    )


def section_length():
    for rows in (1000, 10_000):
        both = jax.jit(jax.value_and_grad(partial(likelihood, counts(1, rows), tol=0.01)))
        seconds, (value, _) = timed(lambda both=both: jax.block_until_ready(both(jnp.array([3.8, 0.09]))), 2)
        print(f"{rows} rows: {seconds:.2f} s, {value:.2f}, peak {peak_gibibytes():.1f} GiB")


def section_coverage():
    warnings.simplefilter("ignore", jp.ConvergenceWarning)
    fits = [jp.fit_series(RICKER, 0.09, counts(seed), counted, solution=False) for seed in range(50)]
    off = np.array(
        [
            [fit.params["ln r"] - 3.8, np.log(fit.noise / 0.09)] / fit.covariance.diagonal() ** 0.5
            for fit in fits
        ]
    )
    print(f"{sum(fit.converged for fit in fits)} of 50 converge")
    print(
        "ln r and ln Δ within one standard error:",
        (abs(off) < 1).sum(0),
        "and within 1.96:",
        (abs(off) < 1.96).sum(0),
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("decision", "fit", "filter", "length", "coverage"):
        globals()[f"section_{name}"]()
