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
from scipy import stats

import jaxpart as jp

FOLDER = DATA / "maps_v5"
# In three dimensions the release read its saved Gaussians through splines, which erred by these shares of the largest.
RIPPLES = {("space", "density"): 1e-3, ("space", "averages"): 1e-4}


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
        share = RIPPLES.get((name, key), 1e-12)
        np.testing.assert_allclose(readings[key], values, 1e-9, share * np.abs(values).max(), err_msg=key)


def rate_of_ricker():
    """By Nyström's method in √x, in which the kicks are even. The release was off by 1e-3, far outside its bar."""
    nodes, weights = np.polynomial.legendre.leggauss(600)
    roots = 3**0.5 * (nodes + 1) / 2
    points, volumes = roots**2, 3**0.5 * roots * weights
    kicks = stats.norm(np.asarray(ricker(points, 2.3)), demographic(points) ** 0.5)
    kernel = volumes[:, None] * kicks.pdf(points[:, None])
    kernel *= (kicks.cdf(3) - kicks.cdf(0)) / kernel.sum(0)
    return -np.log(np.linalg.eigvals(kernel).real.max())


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_solution_reads_the_same_and_starts_a_refit(name, tmp_path):
    jp.load(FOLDER / f"{name}.npz").save(tmp_path / "again.npz")
    old = jp.load(tmp_path / "again.npz")
    assert_as_released(name, readings_of(old))

    again = jp.refit(old, *CASES[name])
    assert again.converged
    expected, error = (rate_of_ricker(), 0) if name == "graded" else (old.escape_rate, old.escape_rate_error)
    assert abs(again.escape_rate - expected) <= again.escape_rate_error + error


def test_a_density_in_space_is_the_sum_of_the_gaussians_in_its_file():
    saved = np.load(FOLDER / "space.npz")
    lattice = {name: saved[f"nodes.density.{name}"] for name in ("origin", "spacing", "second", "masses")}
    centers = lattice["origin"] + lattice["spacing"] * np.arange(32)[:, None]
    units = np.random.default_rng(0).uniform(size=(16, 3))
    heights = stats.norm.pdf(units[:, None], centers, lattice["second"] ** 0.5)
    expected = np.einsum(
        "ni,nj,nk,ijk->n", *np.moveaxis(heights, -1, 0), lattice["masses"].reshape(32, 32, 32)
    )
    np.testing.assert_allclose(
        jp.load(FOLDER / "space.npz").density(2 * units - 1), expected / 8, 1e-8, 1e-11
    )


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
