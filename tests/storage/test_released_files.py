"""What release a06dc63 saved for each kind of map on nodes, against what that release read from the same files.

It wrote data/maps_v5: each solution by `solve(*CASES[name])`, the checkpoint by `sweep_in`, and readings.json by
`readings_of` and `slopes_of`. A later release must not write them again.
"""

import json
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from references import DATA

import jaxpart as jp

FOLDER = DATA / "maps_v5"


def two_wells(x, a):
    return a * jnp.tanh(x) + 0.01


def ricker(x, r):
    return x * jnp.exp(r * (1 - x))


def circle(x, omega):
    return x + omega + 0.1 * jnp.sin(2 * jnp.pi * x)


def shear(x, a):
    return a * x + 0.2 * jnp.roll(x, 1)


def demographic(x):
    return 0.01 * x


CASES = {
    "wells": (jp.Map(two_wells, 2.0, domain=(-4, 4)), 0.03),
    "graded": (jp.Map(ricker, 2.3, domain=(0, 3)), demographic),
    "circle_with_hole": (jp.Map(circle, 0.3, domain=(0, 1), periodic=True, holes=[(0.4, 0.45)]), 0.003),
    "singular": (jp.lozi(), [0.05, 0.0]),
    "correlated": (jp.lozi(), [[0.1, 0.04], [0.04, 0.08]]),
    "space": (jp.Map(shear, 0.4, domain=[[-1, -1, -1], [1, 1, 1]]), 0.1),
}


def sweep_in(folder):
    system = jp.Map(lambda x, p: p["r"] * x * (1 - x), {"r": 3.9}, domain=(0, 1))
    return jp.sweep(system, [1e-3, 1.2e-3], {"r": [3.8, 3.9]}, gradient=True, checkpoint=folder)


def readings_of(solution):
    lower, upper = np.asarray(solution.domain)
    points = np.random.default_rng(0).uniform(lower, upper, (16, len(lower)))
    return {
        "escape_rate": solution.escape_rate,
        "escape_rate_error": solution.escape_rate_error,
        "density": solution.density(points),
        "averages": solution.average(lambda x: jnp.stack([x, x**2, jnp.cos(3 * x)])),
    }


def slopes_of(sweep):
    return {"noise": sweep.noise_gradient, "r": sweep.params_gradient["r"]}


def assert_as_released(name, readings):
    released = json.loads((FOLDER / "readings.json").read_text())[name]
    assert readings.keys() == released.keys()
    for key, values in released.items():
        np.testing.assert_allclose(readings[key], values, 1e-9, 1e-12 * np.abs(values).max(), err_msg=key)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_solution_reads_the_same_and_starts_a_refit(name, tmp_path):
    jp.load(FOLDER / f"{name}.npz").save(tmp_path / "again.npz")
    old = jp.load(tmp_path / "again.npz")
    assert_as_released(name, readings_of(old))

    again = jp.refit(old, *CASES[name])
    assert again.converged
    assert abs(again.escape_rate - old.escape_rate) <= again.escape_rate_error + old.escape_rate_error


@pytest.mark.slow
def test_a_checkpoint_keeps_its_points_and_gradients(tmp_path):
    folder = shutil.copytree(FOLDER / "checkpoint", tmp_path / "points")
    (folder / "point-3.npz").unlink()
    (folder / "gradient-3.npz").unlink()
    kept = {file: file.stat().st_mtime_ns for file in folder.iterdir()}
    sweep = sweep_in(folder)

    assert sweep.converged.all()
    assert all(file.stat().st_mtime_ns == time for file, time in kept.items())
    # Not sweep[0, 0], whose Gaussians are fitted when it is read and are not in the file.
    assert_as_released("point-0", readings_of(jp.load(folder / "point-0.npz")))
    released = json.loads((FOLDER / "readings.json").read_text())
    assert sweep.escape_rate[0, 0] == released["point-0"]["escape_rate"]
    for name, slopes in slopes_of(sweep).items():
        np.testing.assert_array_equal(slopes.ravel()[:3], np.ravel(released["slopes"][name])[:3])
        np.testing.assert_allclose(slopes[1, 1], released["slopes"][name][1][1], 1e-3)
