import json

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from nystrom import reference
from random_families import wave
from references import LINE, RARE_RATES, rare_system

import jaxpart as jp
from jaxpart.cli import main


def rows_of(name):
    return np.array(
        [(row["noise"], np.log(row["escape_rate"])) for row in RARE_RATES if row["map"] == name]
    ).T


def assert_agrees(rare, logs):
    assert (np.abs(rare.log_escape_rate - logs) < np.minimum(3 * rare.log_escape_rate_error, 0.2)).all()


@pytest.mark.slow
def test_list_of_noises_and_its_pictures():
    noises, logs = rows_of("line")[:, [1, 0, 2]]
    rare = jp.rare_escape(LINE, noises)
    assert_agrees(rare, logs)
    up, down = (reference(LINE.with_params(slope=slope), 0.05).escape_rate for slope in (0.501, 0.499))
    assert rare.gradient["slope"][1] == pytest.approx(np.log(up / down) / 0.002, rel=0.1)
    assert (np.abs(rare.paths[..., :-1, :]) <= 1).all() and (np.abs(rare.paths[..., -1, :]) > 1).all()
    # The stationary variance is Δ / (1 − 1/4), so the barrier is 3/8.
    assert float(jp.plot.barrier(rare).get_legend().texts[0].get_text().split()[1]) == pytest.approx(
        3 / 8, rel=0.02
    )
    assert len(jp.plot.escape_paths(rare, n=5).lines) == 6
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logistic", "lozi", "henon"])
def test_chaotic_maps(name):
    noises, logs = rows_of(name)
    assert_agrees(rare := jp.rare_escape(rare_system(name), noises), logs)
    if name == "lozi":
        np.testing.assert_allclose(rare.gradient["a"], [50.05, 150.8, 431.9], rtol=0.03)


@pytest.mark.slow
def test_hole_on_a_circle_and_its_gradient():
    def system(edge):
        return jp.Map(
            lambda x, p: x - 0.5 * wave(x), {"edge": edge}, (0, 1), True, lambda p: [(p["edge"], 0.6)]
        )

    rare = jp.rare_escape(system(0.3), 0.002)
    here, up, down = (
        np.log(reference(system(edge), 0.002, wells=True).escape_rate) for edge in (0.3, 0.301, 0.299)
    )
    assert_agrees(rare, here)
    assert rare.gradient["edge"] == pytest.approx((up - down) / 0.002, rel=0.05)


@pytest.mark.slow
def test_correlated_noise_that_depends_on_x():
    def noise(x):
        return 0.008 * (1 + 0.5 * x[0] ** 2) * jnp.array([[1, 0.5], [0.5, 1]])

    system = jp.Map(
        lambda x, p: jnp.array([x[0] / 2, x[0] / 4 - x[1] / 3]),
        None,
        ([-1, -1], [1, 1]),
        holes=[([0.4, -1], [1, 0])],
    )
    assert_agrees(jp.rare_escape(system, noise), jp.solve_on_grid(system, noise, 1e-3).log_escape_rate)


@pytest.mark.slow
def test_doubts():
    with pytest.warns(jp.ConvergenceWarning, match="separate attractors"):
        assert not jp.rare_escape(
            jp.Map(lambda x, p: jnp.tanh(2 * x), None, (-1.6, 1.7)), 0.01, 0.5
        ).converged
    with pytest.warns(jp.ConvergenceWarning, match="max_length"):
        jp.rare_escape(LINE.with_params(slope=0.9), 0.002, max_length=6)


@pytest.mark.slow
def test_collapse_warns(monkeypatch):
    monkeypatch.setattr("jaxpart.sampling.rare.estimate._MOST_WORK", 0)
    with pytest.warns(jp.ConvergenceWarning, match="few ancestors"):
        jp.rare_escape(LINE, 0.002, 0.9, paths=8)


@pytest.mark.parametrize(
    ("system", "noise", "text"),
    [
        (jp.lozi(1.6), np.diag([0.01, 0]), "noise is singular.*Add"),
        (jp.lozi(1.6), [0.01, [0.01, 0.02]], "different shapes"),
        (jp.circle_map(), 0.01, "nothing escapes"),
        (LINE, [], "empty list"),
        (LINE, -1, "negative variance"),
    ],
)
def test_refusals(system, noise, text):
    with pytest.raises(ValueError, match=text):
        jp.rare_escape(system, noise)


@pytest.mark.slow
def test_command_line(capsys, tmp_path):
    (tmp_path / "mine.py").write_text("from references import LINE\n")
    options = ["--noise", "0.05", "0.01", "--json", "--plot", str(tmp_path / "rare.png")]
    assert main(["rare", f"{tmp_path / 'mine.py'}:LINE", *options]) == 0
    np.testing.assert_allclose(
        json.loads(capsys.readouterr().out)["log_escape_rate"], rows_of("line")[1, :2], atol=0.2
    )
    assert (tmp_path / "rare.png").exists()
