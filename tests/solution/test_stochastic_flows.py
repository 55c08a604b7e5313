"""`solve` and all that builds on it, for flows, against closed forms and quadrature."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_flows import errors, random_flow
from references import DATA, SPRING
from scipy.integrate import quad
from scipy.stats import gamma, kstest, norm

import jaxpart as jp

slow = pytest.mark.slow
R = "reflecting"
WELLS = jp.Flow(lambda x, p: x - x**3 + p["tilt"], {"tilt": 0.05}, (-2.5, 2.5), walls=R)
SPIRAL = jp.Flow(lambda x, p: p["turn"] * jnp.array([x[1], -x[0]]) - x, {"turn": 3.0}, ([-4, -4], [4, 4]))
DRIVEN = jp.Flow(lambda x, p, t: -x + jnp.cos(p * t), 2.0, (-4, 4), period=lambda p: 2 * jnp.pi / p)
ROD = jp.Flow(lambda x, p: 0 * x, 0.7, (0, 1), holes=lambda p: [(p, 1.0)])


def square(x):
    return x[0] ** 2


def still(x, p):
    return 0 * x


@cache
def spring():
    return jp.solve(SPRING, 0.5)


def left_share(noise, tilt=0.05):
    def weight(x):
        return np.exp(2 * (x**2 / 2 - x**4 / 4 + tilt * x - 0.3) / noise)

    left, right = (quad(weight, a, a + 2.5, epsabs=0, epsrel=1e-12, points=[-1, 1])[0] for a in (-2.5, 0))
    return left / (left + right)


def rate_over_the_barrier(noise):
    """One over the mean time from the left well to x = 1/2, which is γ up to a share of about γ."""

    def weight(x):
        return np.exp(-2 * (x**4 / 4 - x**2 / 2 + 1 / 4) / noise)

    def outer(y):
        return quad(weight, -2.5, y, epsabs=0, epsrel=1e-12, points=[-1])[0] / weight(y)

    return noise / 2 / quad(outer, -1, 0.5, epsabs=0, epsrel=1e-11, points=[0])[0]


@pytest.mark.parametrize(("tol", "met"), [(None, 1e-4), (1e-6, 1e-6)])
@pytest.mark.parametrize(
    ("flow", "noise", "observable", "expected"),
    [
        (jp.Flow(lambda x, p: 1.2 - 10 * x, None, (-0.8, 0.8)), 1.0, None, 0.107604314),
        (
            jp.Flow(lambda x, p: 0.5 - jnp.sin(x), None, (0, 2 * np.pi), periodic=True),
            0.6,
            jnp.cos,
            0.625657557,
        ),
        (jp.Flow(lambda x, p: x - x**3, None, (0, 4)), lambda x: 0.4 * x**2, square, 0.8),
        (jp.Flow(lambda x, p: x - x**3, None, (0, 4), stratonovich=True), lambda x: 0.4 * x**2, square, 1.0),
        # Wright and Fisher's drift, a strong wind, and a jump of Δ, across which Δ ρ is continuous.
        (jp.Flow(still, None, (0, 1)), lambda x: x * (1 - x), None, 1.0),
        (jp.Flow(lambda x, p: 1 + 0 * x, None, (0, 1)), 0.05, None, 10 + np.pi**2 / 40),
        (
            jp.Flow(still, None, (-1, 1.1), walls=R),
            lambda x: jnp.where(x > 0, 2.0, 1.0),
            square,
            (1 + 1.1**3 / 2) / 4.65,
        ),
    ],
)
def test_known_values_on_a_line(flow, noise, observable, expected, tol, met):
    solution = jp.solve(flow, noise, tol=tol)
    value = solution.average(observable) if observable else solution.escape_rate
    error = solution.average_error(observable) if observable else solution.escape_rate_error
    assert solution.converged and solution.operator == "nodes"
    assert abs(value - expected) < min(met * expected, error + 1e-9)


@pytest.mark.parametrize("s", [0.05, 0.15])
def test_an_interest_rate_has_a_gamma_law_even_with_a_pole(s):
    solution = jp.solve(jp.Flow(lambda x, p: 0.1 * (0.042 - x), None, (0, 4)), lambda x: s**2 * x, tol=1e-6)
    x, law = np.geomspace(1e-5, 0.3, 30), gamma(0.0084 / s**2, scale=5 * s**2)
    assert solution.converged and solution.escape_rate < 1e-14
    np.testing.assert_allclose(solution.density(x), law.pdf(x), 1e-5, 1e-6 / law.mean())
    mean, error = (f(lambda x: x ** np.arange(1, 3)) for f in (solution.average, solution.average_error))
    assert (abs(mean - np.array([0.042, law.moment(2)])) < np.minimum(error, 1e-7 * mean)).all()


@pytest.mark.parametrize("tol", [None, pytest.param(1e-6, marks=slow)])
def test_kramers_oscillator_with_noise_only_in_its_velocity(tol):
    flow = jp.Flow(lambda x, p: jnp.array([x[1], x[0] - x[0] ** 3 - x[1] / 2]), None, ([-2.5] * 2, [2.5] * 2))
    solution, x = jp.solve(flow, [0, 0.05], tol=tol), np.random.default_rng(0).uniform(-2.5, 2.5, (4000, 2))
    exact = np.exp(-(x[:, 1] ** 2 / 2 + x[:, 0] ** 4 / 4 - x[:, 0] ** 2 / 2) / 0.05)
    exact /= np.sqrt(0.1 * np.pi) * quad(lambda x: np.exp(-(x**4 / 4 - x**2 / 2) / 0.05), -3, 3)[0]
    assert solution.converged and solution.average(square) == pytest.approx(0.936834, abs=1e-6)
    assert (values := solution.density(x)).min() >= 0 and np.abs(values - exact).max() < (
        tol or 1e-4
    ) * exact.max()
    np.testing.assert_allclose(solution.marginal([0.0, 0.3], [1]), norm.pdf([0, 0.3], 0, 0.05**0.5), 1e-4)


@slow
def test_van_der_pols_thin_ring():
    flow = jp.Flow(lambda x, p: jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]]), None, ([-4, -4], [4, 4]))
    assert jp.solve(flow, 0.02).average(square) == pytest.approx(2.086476, abs=1e-6)


@pytest.mark.parametrize("noise", [0.00735, 0.003])
def test_escape_over_a_barrier_keeps_its_digits(noise):
    solution, exact = (
        jp.solve(jp.Flow(lambda x, p: x - x**3, None, (-2.5, 0.5)), noise),
        rate_over_the_barrier(noise),
    )
    assert (
        solution.converged
        and exact < 1e-30
        and abs(solution.escape_rate - exact) < solution.escape_rate_error < 1e-4 * exact
    )


def test_rare_escape_in_the_plane():
    """The second coordinate is driven by the first, and cannot change its rate."""
    flow = jp.Flow(
        lambda x, p: jnp.array([x[0] - x[0] ** 3, jnp.sin(2 * x[0]) - x[1]]), None, ([-2.5, -3], [0.5, 3])
    )
    solution, exact = jp.solve(flow, [[0.019, 0.005], [0.005, 0.01]]), rate_over_the_barrier(0.019)
    assert solution.converged and exact < 1e-12 and solution.escape_rate == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("noise", [0.05, 0.004])
def test_the_share_of_a_well_keeps_its_digits(noise):
    assert jp.solve(WELLS, noise).average(lambda x: x[0] < 0) == pytest.approx(
        left_share(noise), rel=1e-6, abs=0
    )


def test_wells_that_never_meet_are_reported():
    with pytest.warns(jp.ConvergenceWarning, match="separate attractors"):
        solution = jp.solve(jp.Flow(still, None, (-1, 1), holes=[(-0.1, 0.1)]), 1.0)
    assert solution.escape_rate == pytest.approx(np.pi**2 / 2 / 0.81)


@pytest.mark.parametrize("seed", [104, *(pytest.param(seed, marks=slow) for seed in range(105, 112))])
def test_random_flows_with_a_known_density(seed):
    flow, noise = random_flow(seed)
    solution = jp.solve(flow, noise)
    moment, bars, apart = errors(flow, solution)
    assert solution.converged and max(moment, apart) < 1e-4 and bars < 1


@slow
def test_three_dimensions_on_nodes():
    flow = jp.Flow(
        lambda x, p: jnp.array([x[1], -x[0], 0]) - x,
        None,
        ([-1.5] * 3, [1.5, 1.5, 0.8]),
        walls=[R, R, (R, "absorbing")],
    )
    solution, line = (
        jp.solve(flow, 0.5),
        jp.solve(jp.Flow(lambda x, p: -x, None, (-1.5, 0.8), walls=(R, "absorbing")), 0.5),
    )
    assert (
        solution.operator == "nodes"
        and abs(solution.escape_rate - line.escape_rate) < solution.escape_rate_error
    )
    np.testing.assert_allclose(solution.marginal([-0.5, 0.2], [2]), line.density([-0.5, 0.2]), 1e-3)


def test_a_forced_flow_has_its_density_at_phase_0_and_its_averages_over_the_period():
    solution, x = jp.solve(DRIVEN, 0.5), np.linspace(-2, 2, 9)
    np.testing.assert_allclose(solution.density(x), norm.pdf(x, 0.2, 0.5), atol=1e-4)
    np.testing.assert_allclose(solution.average(lambda x: x ** np.arange(1, 3)), [0, 0.35], atol=1e-7)
    assert kstest(solution.sample(0, 20_000)[:, 0], norm(0.2, 0.5).cdf).pvalue > 0.01


@slow
@pytest.mark.newest
def test_refit_under_jit_and_vmap_has_two_derivatives():
    def variance(k):
        return jp.refit(solution, jp.Flow(lambda x, p: -k * x, None, SPRING.domain), 0.5).average(square)

    solution, k = spring(), jnp.array([2.0, 2.2])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.hessian(variance)))(k), 0.5 / k**3, 1e-6)


@slow
def test_the_derivative_of_a_rare_share():
    def share(tilt):
        return jp.refit(solution, WELLS.with_params(tilt=tilt), 0.01).average(lambda x: x[0] < 0)

    solution, exact = jp.solve(WELLS, 0.01), (left_share(0.01, 0.050001) - left_share(0.01, 0.049999)) / 2e-6
    assert jax.grad(share)(0.05) == pytest.approx(exact, rel=1e-5, abs=0)


@slow
def test_response_to_a_moving_hole():
    slope = jp.response(ROD, 2.0)
    assert slope.converged and slope.operator == "nodes"
    rate = np.pi**2 / 0.49
    assert [slope.value, slope.params_gradient, slope.noise_gradient] == pytest.approx(
        [rate, -rate / 0.35, rate / 2]
    )


@slow
def test_the_derivative_in_the_frequency_of_a_forcing():
    def variance(omega):
        return jp.refit(
            solution, jp.Flow(DRIVEN.v, omega, DRIVEN.domain, period=DRIVEN._period), 0.5
        ).average(square)

    solution = jp.solve(DRIVEN, 0.5)
    assert jax.jacfwd(variance)(2.0) == pytest.approx(-2 / 25, rel=1e-6)


@slow
def test_a_moving_jump_has_no_derivative_and_spoils_no_other():
    def mean(p):
        return jp.refit(solution, relay.with_params(**p), 1.0).average(square)

    relay = jp.Flow(
        lambda x, p: -p["pull"] * jnp.sign(x - p["at"]), {"pull": 2.0, "at": 0.0}, (-8, 8), walls=R
    )
    solution = jp.solve(relay, 1.0)
    slopes = jax.grad(mean)(relay.params)
    assert np.isnan(slopes["at"]) and slopes["pull"] == pytest.approx(-1 / 8, rel=1e-6)


@slow
def test_a_refit_that_has_gone_too_far_says_so():
    with pytest.warns(jp.ConvergenceWarning, match="too far"):
        jp.refit(spring(), SPRING, 1e-4)
    with pytest.raises(ValueError, match="in its walls, or in being a flow"):
        jp.refit(spring(), jp.Map(SPRING.v, SPRING.params, SPRING.domain), 0.5)


@slow
def test_a_sweep_recovers_kramers_law_and_resumes(tmp_path):
    flow, noises = jp.Flow(lambda x, p: x - x**3, None, (-2.5, 0.5)), np.array([0.01, 0.011])
    result, again = (jp.sweep(flow, noises, checkpoint=tmp_path, gradient=True) for _ in range(2))
    np.testing.assert_allclose(result.escape_rate, np.exp(-0.5 / noises) / (2**0.5 * np.pi), 0.01)
    np.testing.assert_allclose(result.noise_gradient / result.escape_rate, 0.5 / noises**2, 1e-3)
    assert again.escape_rate.tolist() == result.escape_rate.tolist() and again[0].converged
    with pytest.raises(ValueError, match="different problem.*walls"):
        jp.sweep(jp.Flow(flow.v, None, flow.domain, walls=R), noises, checkpoint=tmp_path)


@slow
def test_fit_samples_finds_the_stiffness():
    samples = np.random.default_rng(0).normal(0, 0.4, 2000)
    fit = jp.fit_samples(SPRING, 0.5, samples, fit_noise=False)
    assert fit.converged and abs(fit.params["k"] - 0.25 / np.mean(samples**2)) < 0.3 * fit.params_error["k"]
    assert fit.params_error["k"] == pytest.approx(fit.params["k"] * (2 / 2000) ** 0.5, rel=0.1)


def test_the_spectrum_is_of_rates_and_correlations_are_in_time():
    result = jp.spectrum(spring(), SPRING, 0.5, 5)
    np.testing.assert_allclose(result.eigenvalues, -2.0 * np.arange(5), atol=1e-7)
    assert abs(result.eigenfunctions([0.0, 0.3])[:, 1]) == pytest.approx([0, 1.2 * np.exp(-0.36)], abs=1e-3)
    correlation = jp.autocorrelation(spring(), SPRING, 0.5, lambda x: x[0], 4, interval=0.5)
    np.testing.assert_allclose(correlation, np.exp(-np.arange(5)) / 8, 1e-4)


@slow
def test_the_spectrum_of_a_spiral_is_in_order_of_decay():
    np.testing.assert_allclose(
        jp.spectrum(jp.solve(SPIRAL, 1.0), SPIRAL, 1.0).eigenvalues, [0, -1 + 3j, -1 - 3j], atol=1e-3
    )


def test_the_current_is_drawn_only_where_there_is_one():
    turning, resting = (jp.solve(SPIRAL.with_params(turn=turn), 1.0) for turn in (3.0, 0.0))
    [lines] = jp.plot.density(turning).collections
    start, end = np.concatenate([[path[:-1], path[1:]] for path in lines.get_segments()], 1)
    # Clockwise, and along circles. A line may begin at the very centre, where the current has no direction.
    off_centre = np.hypot(*start.T) > 1e-6
    assert (start[:, 0] * end[:, 1] <= start[:, 1] * end[:, 0])[off_centre].all()
    np.testing.assert_allclose(np.hypot(*start.T), np.hypot(*end.T), atol=0.02)
    assert (
        not jp.plot.density(resting).collections and not jp.plot.density(turning, current=False).collections
    )
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.oldest
def test_version_5_opens_and_a_file_comes_back_bit_for_bit(tmp_path):
    (old := jp.load(DATA / "solution_v5.npz")).save(tmp_path / "again.npz")
    again, x = jp.load(tmp_path / "again.npz"), np.linspace(-2, 2, 9)
    np.testing.assert_allclose(old.density(x), norm.pdf(x, 0.2, 0.5), atol=1e-4)
    assert again.density(x).tolist() == old.density(x).tolist() and again.average(square) == old.average(
        square
    )
    assert old.average(square) == pytest.approx(0.35) and old.converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jp.solve(jp.Flow(lambda x, p: -jnp.log(x), None, (-1, 3)), 1.0),
            r"v is not finite at x = \[-",
        ),
        (
            lambda: jp.solve(jp.Flow(lambda x, p: -1 / (x - 0.3), None, (-1, 3)), 1.0),
            r"not finite at x = \[0.3\]",
        ),
        (lambda: jp.solve(jp.Flow(lambda x, p: -x / (x @ x), None, SPIRAL.domain), 1.0), "v is not finite"),
        (
            lambda: jp.solve(jp.Flow(lambda x, p: -x * np.array([1, 0]), None, SPIRAL.domain), [1, 0]),
            "never reaches",
        ),
        (lambda: jp.solve(SPRING, 0.5, "paper"), 'method="paper" is for a Map'),
        (lambda: jp.solve(SPRING, 0.5, operator="pieces"), 'operator="pieces" is for a Map'),
        (lambda: jp.solve(jp.lorenz(), 2.0, operator="nodes", max_memory=0.1), "max_memory=0.1"),
        (lambda: jp.transfer_operator(DRIVEN, 0.5), "forced flow"),
        (lambda: jp.transfer_operator(jp.lozi(), 0.1, time_step=1), "time_step is for a Flow"),
        (lambda: jp.autocorrelation(spring(), SPRING, 0.5, square, interval=0), "interval must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@slow
def test_particles_take_over_in_four_dimensions_with_the_error_of_their_step(tmp_path):
    flow = jp.Flow(SPRING.v, SPRING.params, ([-3] * 4, [3, 3, 3, 0.7]))
    line = jp.solve(jp.Flow(SPRING.v, SPRING.params, (-3, 0.7)), 0.5)
    jp.solve(flow, 0.5, tol=0.1).save(tmp_path / "four.npz")
    solution = jp.load(tmp_path / "four.npz")
    for each in (solution, jp.refit(solution, flow, 0.5)):
        assert each.operator == "particles" and each.converged
        assert abs(each.escape_rate - line.escape_rate) < 2 * each.escape_rate_error
        assert abs(each.average(square) - 0.125) < 2 * each.average_error(square)


@slow
def test_particles_of_a_forced_flow_and_their_derivatives():
    solution = jp.solve(DRIVEN, 0.5, tol=0.1, operator="particles")
    assert (
        solution.converged
        and abs(solution.average(square) - 0.35) < 2 * solution.average_error(square) < 0.02
    )
    assert solution.sample(0, 20_000).mean() == pytest.approx(0.2, abs=0.02)

    def variance(omega, noise):
        return jp.refit(
            solution, jp.Flow(DRIVEN.v, omega, DRIVEN.domain, period=DRIVEN._period), noise
        ).average(square)

    assert jax.grad(variance, (0, 1))(2.0, 0.5) == pytest.approx([-2 / 25, 0.5], rel=0.1)
    slope = jp.response(DRIVEN, 0.5, square, operator="particles")
    assert slope.converged and abs(slope.params_gradient + 2 / 25) < 3 * slope.params_gradient_error < 0.01
