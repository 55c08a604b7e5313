import numpy as np
import pytest
from matplotlib import pyplot
from references import on_grid, solved
from scipy.spatial import ConvexHull

import jaxpart as jp


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


@pytest.mark.parametrize(("name", "noise"), [("lozi", 0.1), ("quartic", 0.0025)])
def test_each_plot_draws_on_the_given_axes_and_labels_them(name, noise, ax):
    solution, grid, system = solved(name, noise), on_grid(name, noise), getattr(jp, name)()
    for function, arguments in [
        (jp.plot.orbits, [jp.find_orbits(system, 4)]),
        (jp.plot.partition, [solution.partition, system]),
        (jp.plot.ellipses, [solution]),
        (jp.plot.density, [grid]),
        (jp.plot.difference, [solution, grid]),
        (jp.plot.convergence, [solution]),
    ]:
        ax = pyplot.subplots()[1]
        assert function(*arguments, ax=ax) is ax and ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
        ax.figure.canvas.draw()


def test_image_is_the_density_the_right_way_up(ax):
    solution = solved("lozi", 0.1)
    image = jp.plot.density(solution, ax=ax).images[0]
    assert image.origin == "lower" and image.get_array()[200, 280] == pytest.approx(
        solution.density([1.00625, 0.00625])
    )


def test_marginals_of_the_solution_and_the_grid_agree(ax):
    for result in (solved("lozi", 0.1), on_grid("lozi", 0.1)):
        jp.plot.density(result, ax=ax, coordinates=[1], label=type(result).__name__)
    np.testing.assert_allclose(*(line.get_ydata() for line in ax.lines), atol=1e-3)


def test_parallelograms_have_the_right_areas(ax):
    partition = solved("lozi", 0.1).partition
    paths = jp.plot.partition(partition, ax=ax).collections[0].get_paths()
    np.testing.assert_allclose(
        [ConvexHull(p.vertices).volume for p in paths], 4 * np.sqrt(np.linalg.det(partition.covariances))
    )


def test_sweep_has_error_bars(ax):
    result = jp.sweep(jp.lozi(), [0.1, 0.097])
    [curve] = jp.plot.sweep(result, ax=ax).containers
    assert curve.has_yerr and list(curve[0].get_ydata()) == list(result.escape_rate)
    with pytest.raises(ValueError, match="along"):
        jp.plot.sweep(result, along="a")


def test_sweep_shows_points_that_have_no_answer(ax):
    with pytest.warns(jp.ConvergenceWarning):
        result = jp.sweep(jp.lozi(), [0.01, 0.02], max_size=5, operator="pieces")
    jp.plot.sweep(result, ax=ax).figure.canvas.draw()
    assert [list(line.get_xdata()) for line in ax.lines if line.get_marker() == "x"] == [[0.01, 0.02]]
