"""The rates are ChaosBook's, and the quartic's are from Cvitanović et al., Phys. Rev. E 60 (1999)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gallery_cases import logistic
from matplotlib import pyplot

import jaxpart as jp

slow = pytest.mark.slow


def tent(x, p):
    return jnp.minimum(p[0] * x, p[1] * (1 - x))


@pytest.mark.parametrize(
    ("system", "exact"),
    [
        (jp.Map(logistic, 5.0, (0, 1)), 0.5527651054267),
        (jp.Map(logistic, 6.0, (-0.5, 1.5)), 0.8314929874876),
        (jp.quartic(), -np.log(0.371110995234863)),
    ],
    ids=["5", "6", "quartic"],
)
def test_published_rates(system, exact):
    cycles = jp.cycle_expansion(system)
    assert abs(cycles.escape_rate - exact) < cycles.escape_rate_error < 1e-11 and "yes" in repr(cycles)


@pytest.mark.oldest
def test_lanford():
    def f(x, p):
        return 2.5 * x - x * x / 2 - (2.5 * x - x * x / 2 > 1)

    cycles, stretch = jp.cycle_expansion(jp.Map(f, None, (0, 1)), 12), lambda x: jnp.log(2.5 - x[0])
    assert abs(cycles.average(stretch) - 0.657661780006597677) < cycles.average_error(stretch) < 1e-10


@slow
def test_derivatives_of_a_tent_repeller():
    def measures(p, orbits=None):
        cycles = jp.cycle_expansion(jp.Map(tent, p, (-0.1, 1.1)), 5, 0.5, orbits=orbits)
        return jnp.stack([cycles.escape_rate, cycles.average(lambda x: x[0])])

    def exact(p):
        left, right = 1 / p / (1 / p).sum()
        return jnp.stack([-jnp.log((1 / p).sum()), right / (1 - left / p[0] + right / p[1])])

    p = jnp.array([5.0, 7.0])
    np.testing.assert_allclose(jax.jacrev(measures)(p), jax.jacrev(exact)(p), 1e-6)
    orbits = jp.find_orbits(jp.Map(tent, p, (-0.1, 1.1)), 5)
    np.testing.assert_allclose(measures(p + 0.5, orbits), exact(p + 0.5), 1e-7)
    with pytest.raises(ValueError, match="orbits must be given under jit"):
        jax.jit(measures)(p)


@slow
def test_noise_coefficients_of_the_quartic_from_a_sweep():
    noises = np.linspace(1e-5, 2e-4, 12)
    result, cycles = jp.sweep(jp.quartic(), noises, tol=1e-8), jp.cycle_expansion(jp.quartic())
    constant, first, second = np.polynomial.polynomial.polyfit(noises, np.exp(-result.escape_rate), 4)[:3]
    assert constant == pytest.approx(np.exp(-cycles.escape_rate), abs=1e-8)
    assert first == pytest.approx(1.43581124819749, rel=1e-3) and second == pytest.approx(
        36.358371233836, rel=0.02
    )
    assert jp.plot.sweep(result, noiseless=cycles).get_legend().get_texts()[0].get_text() == "without noise"
    pyplot.close("all")


@slow
def test_horseshoe_is_the_limit_of_solve():
    system, noises = jp.henon(6.0, domain=([-1, -1], [1, 1])), np.linspace(2e-4, 8e-4, 4)
    limit = np.polynomial.polynomial.polyfit(noises, jp.sweep(system, noises, tol=1e-5).escape_rate, 3)[0]
    assert jp.cycle_expansion(system).escape_rate == pytest.approx(limit, rel=1e-4)


@pytest.mark.parametrize(
    ("system", "reason"),
    [
        (jp.henon(), "converges badly"),
        (jp.Map(logistic, 3.2, (0, 1)), "stable orbit"),
        (jp.Map(logistic, 3.0, (0, 1)), "marginal"),
    ],
    ids=["henon", "stable", "marginal"],
)
def test_doubts(system, reason):
    with pytest.warns(jp.ConvergenceWarning, match=reason):
        assert not jp.cycle_expansion(system).converged
