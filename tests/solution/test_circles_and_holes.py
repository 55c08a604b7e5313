import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gallery_cases import logistic
from matplotlib import pyplot
from nystrom import reference
from random_families import baker, standard, switch_on_a_circle, two_kinks, wave
from references import WRAPPED_MAPS

import jaxpart as jp
from jaxpart.cli import main


def doubling(x, p):
    return 2 * x % 1


OPEN = jp.Map(
    doubling,
    {"at": 0.125, "size": 0.25},
    (0, 1),
    True,
    lambda p: [(p["at"] - p["size"] / 2, p["at"] + p["size"] / 2)],
)
CAT = jp.Map(lambda x, p: jnp.array([2 * x[0] + x[1], x[0] + x[1]]), None, ([0, 0], [1, 1]), True)
SYSTEMS = {
    "circle": jp.circle_map(),
    "doubling with a hole": OPEN,
    "Lanford": jp.Map(lambda x, p: 2.5 * x - x * x / 2, None, (0, 1), True),
    "logistic at 4": jp.Map(logistic, 4.0, (0, 1)),
    "standard with a hole": jp.standard_map(holes=[([0.2, 0.2], [0.4, 0.4])]),
    "dissipative standard": jp.Map(standard, np.array([6, 0.3]), ([0, -1.3], [1, 1.3]), [True, False]),
    "baker": jp.Map(baker, np.array([0.3]), ([0, -0.1], [1, 1.1]), [True, False]),
}
OPEN_RATE = WRAPPED_MAPS[1]["escape_rate"]


def moments(result):
    return result.average(lambda x: jnp.array([jnp.cos(2 * jnp.pi * x[0]), x[-1] ** 2]))


def counts(system, longest):
    found = collections.Counter(orbit.period for orbit in jp.find_orbits(system, longest))
    return [found[period] for period in range(1, longest + 1)]


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(
            r, marks=[pytest.mark.slow] * (r["map"].startswith(("standard", "baker", "dissipative")))
        )
        for r in WRAPPED_MAPS
    ],
    ids=lambda r: r["map"],
)
def test_reference_values(row):
    for result in (solver(SYSTEMS[row["map"]], row["noise"]) for solver in (jp.solve, jp.solve_on_grid)):
        assert result.escape_rate == pytest.approx(row["escape_rate"], rel=1e-4, abs=0)
        np.testing.assert_allclose(moments(result), list(row["averages"].values()), atol=3e-4)


def test_orbits_that_wind_are_found_once():
    assert counts(jp.Map(doubling, None, (0, 1), True), 8) == [1, 1, 2, 3, 6, 9, 18, 30]
    primes = counts(CAT, 6)
    assert [sum(p * primes[p - 1] for p in range(1, n + 1) if n % p == 0) for n in range(1, 7)] == [
        1,
        5,
        16,
        45,
        121,
        320,
    ]
    # The hole forbids 00, and these are the necklaces without it, but for the fixed point on its edge.
    assert counts(OPEN, 8) == [0, 1, 1, 1, 2, 2, 4, 5]


@pytest.mark.slow
def test_cat_map_has_a_uniform_density():
    x = np.random.default_rng(0).uniform(-3, 3, (500, 2))
    np.testing.assert_allclose(jp.solve(CAT, 0.02).density(x), 1, atol=0.01)


@pytest.mark.slow
def test_every_part_of_the_library_sees_the_hole(tmp_path):
    system = OPEN.with_params(at=0.95)
    solution, exact = (
        jp.solve(system, 1e-3),
        reference(jp.Map(doubling, None, (0, 1), True, [(0, 0.075), (0.825, 1)]), 1e-3),
    )
    assert (
        solution.escape_rate == pytest.approx(exact.escape_rate, rel=1e-5) and exact.distance(solution) < 1e-6
    )
    solution.save(tmp_path / "open.npz")
    loaded, run = jp.load(tmp_path / "open.npz"), jp.simulate(system, 1e-3, 4 * 10**6)
    assert (
        loaded.density(1.02) == 0 == loaded.marginal(0.9, [0])
        and loaded.density(-0.5) == solution.density(0.5) > 0
    )
    assert loaded.marginal(1.5, [0]) == pytest.approx(solution.density(0.5))
    samples = loaded.sample(0, 20_000)
    assert samples.min() > 0.075 and samples.max() < 0.825
    assert samples.mean() == pytest.approx(exact.average(lambda x: x[0]), abs=0.01)
    assert (
        abs(run.escape_rate - exact.escape_rate) < 4 * run.escape_rate_error
        and jp.distance(solution, run) < 2e-3
    )
    np.testing.assert_allclose(
        jp.spectrum(solution, system, 1e-3, 2).eigenvalues, exact.eigenvalues(2), rtol=1e-3
    )
    assert len(jp.plot.density(solution).patches) == 2
    pyplot.close("all")
    with pytest.raises(ValueError, match="different domains or holes"):
        jp.distance(solution, jp.solve_on_grid(OPEN, 1e-3))


@pytest.mark.slow
def test_sweep_of_a_hole_and_its_checkpoint(tmp_path):
    result = jp.sweep(OPEN, 1e-4, {"at": [0.125, 0.875]}, checkpoint=tmp_path)
    np.testing.assert_allclose(result.escape_rate, OPEN_RATE, rtol=1e-5)
    with pytest.raises(ValueError, match="other holes"):
        jp.sweep(OPEN.with_params(size=0.2), 1e-4, {"at": [0.125, 0.875]}, checkpoint=tmp_path)


def test_command_line(capsys, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jaxpart as jp\nsystem = jp.Map(lambda x, p: 2 * x, None, (0, 1))\n"
    )
    assert (
        main(
            [
                "solve",
                f"{tmp_path / 'mine.py'}:system",
                "--noise",
                "1e-4",
                "--periodic",
                "--hole",
                "0",
                "0.25",
            ]
        )
        == 0
    )
    assert f"{OPEN_RATE:.7f}" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("at", "size"), [(0.125, 0.25), (0.33, 0.01)])
def test_gradient_in_a_hole(at, size):
    def outputs(result):
        return jnp.array([result.escape_rate, moments(result)[0]])

    def exact(at, size):
        holes = (
            [(at - size / 2, at + size / 2)]
            if at >= size / 2
            else [(0, at + size / 2), (1 + at - size / 2, 1)]
        )
        return outputs(reference(jp.Map(doubling, None, (0, 1), True, holes), 1e-4))

    solution, start = jp.solve(OPEN.with_params(at=at, size=size), 1e-4), np.array([at, size])
    ours = jax.jacrev(lambda p: outputs(jp.refit(solution, OPEN.with_params(at=p[0], size=p[1]), 1e-4)))(
        start
    )
    theirs = np.transpose([exact(*start + step) - exact(*start - step) for step in 1e-5 * np.eye(2)]) / 2e-5
    np.testing.assert_allclose(ours, theirs, rtol=0.01)


@pytest.mark.slow
def test_pieces_and_the_paper_on_a_circle():
    assert jp.solve(OPEN, 1e-4, operator="pieces").escape_rate == pytest.approx(OPEN_RATE, rel=1e-3)
    paper = jp.solve(SYSTEMS["Lanford"], 1e-3, "paper")
    assert paper.escape_rate == 0 and reference(SYSTEMS["Lanford"], 1e-3).distance(paper) < 1e-3
    orbitless = jp.solve(jp.circle_map(), 1e-3, operator="pieces")
    np.testing.assert_allclose(moments(orbitless), list(WRAPPED_MAPS[0]["averages"].values()), atol=3e-4)


@pytest.mark.slow
def test_thousands_of_crowded_gaussians_fit_the_even_density_of_a_map_that_keeps_area():
    solution = jp.solve(jp.standard_map(4.5), 4e-4, operator="nodes")
    points = np.random.default_rng(0).uniform(size=(1000, 2))
    assert len(solution.partition) > 2000 and np.mean((solution.density(points) - 1) ** 2) < 1e-5


@pytest.mark.slow
def test_torus_in_three_dimensions():
    system = jp.Map(
        lambda x, p: x - 0.8 * wave(x) + 0.1 * wave(jnp.roll(x, 1)), None, ([0] * 3, [1] * 3), True
    )
    solution, run = jp.solve(system, 0.002), jp.simulate(system, 0.002, 10**7)
    assert solution.operator == "nodes" and solution.escape_rate == 0 == run.escape_rate
    np.testing.assert_allclose(moments(solution), moments(run), atol=0.005)
    assert solution.marginal([[0.01], [0.99]], [1]) == pytest.approx(
        float(solution.marginal(-0.01, [2])), rel=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(("f", "params"), [(switch_on_a_circle, [1.4, 0.6]), (two_kinks, [1.5, 0.5])])
def test_curved_and_slanted_breaks(f, params):
    system = jp.Map(f, np.array(params), ([-1.3] * 2, [1.3] * 2))
    run = jp.simulate(system, 0.005, 4 * 10**7)
    assert abs(jp.solve(system, 0.005).escape_rate - run.escape_rate) < 4 * run.escape_rate_error


def test_cusp():
    system = jp.Map(lambda x, p: 1 - 2 * jnp.sqrt(jnp.abs(x)), None, (-1, 1))
    exact = reference(system, 0.01, np.outer([-1, 1], 0.25 ** np.arange(14)).ravel())
    assert jp.solve(system, 0.01).escape_rate == pytest.approx(exact.escape_rate, rel=1e-5)
