"""The result of a sweep."""

import csv
import os
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

import jax
import numpy as np

from .._display import Tabulated, with_progress
from ..solution.answer import Answer, averaging
from ..solution.solution import Solution

_FIT_COLUMNS = "residual", "partition_size", "basis_size"
_COLUMNS = "escape_rate", "escape_rate_error", "converged", *_FIT_COLUMNS, "message"


def _as_text(cell: Any) -> Any:
    """A spreadsheet would take text that begins with one of these signs for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-−@\t\r")) else cell


class Sweep(Tabulated):
    """Solutions on a grid of noise levels and parameters.

    Its arrays have one axis for each entry of `coords`. `sweep[i]` or `sweep[i, j]` is a `Solution`. A point
    that could not be solved has NaN for γ, and its `message` says why.

    On nodes γ, its gradient, `average` and `density` need no partition. So a point's partition and its compact
    fit are made when they are first asked for: by indexing, `residual`, `partition_size` or `basis_size`.
    """

    def __init__(self, coords: dict[str, np.ndarray], solutions: Sequence[Answer], messages: list[str]):
        self.coords = coords
        """The values along each axis: "noise" first if it is swept, then the parameters."""
        self.shape = tuple(map(len, coords.values()))
        self._solutions = np.fromiter(solutions, object, len(solutions)).reshape(self.shape)
        self.message = np.array(messages).reshape(self.shape)
        """For each point, "converged" or the cause of the failure."""
        self.noise_gradient: np.ndarray | None = None
        """∂γ/∂Δ after `gradient=True`, with further axes if Δ was given as variances or matrices.

        For a function it is the derivative in a factor on Δ, at 1."""
        self.params_gradient: Any = None
        """∂γ/∂params after `gradient=True`: shaped like the params, with the sweep's axes before each one's own."""
        self._fitted = self._solutions.copy()
        self._unfinished: dict[int, Callable[[int, Answer], Solution]] = {}
        self._progress: bool | None = None

    def _finished(self, index: Any = ...) -> Any:
        chosen = set(np.ravel(np.arange(self._fitted.size).reshape(self.shape)[index]).tolist())
        if wanted := [place for place in self._unfinished if place in chosen]:
            for place in with_progress(wanted, self._progress, "fits", "point"):
                self._fitted.flat[place] = self._unfinished[place](place, self._solutions.flat[place])
                del self._unfinished[place]
        return self._fitted[index]

    def __getstate__(self) -> dict[str, Any]:
        # What is unfinished refers to the user's functions, which may not pickle.
        self._finished()
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(state["coords"], list(state["_solutions"].flat), state["message"].ravel().tolist())  # type: ignore[misc]
        vars(self).update(state)

    def _each(self, function: Callable[[Any], Any], fitted: bool = False) -> np.ndarray:
        values = np.array(
            [function(solution) for solution in (self._finished() if fitted else self._solutions).flat]
        )
        return values.reshape(self.shape + values.shape[1:])

    @property
    def escape_rate(self) -> np.ndarray:
        """γ."""
        return self._each(lambda solution: solution.escape_rate)

    @property
    def escape_rate_error(self) -> np.ndarray:
        """The absolute error of γ."""
        return self._each(lambda solution: solution.escape_rate_error)

    @property
    def converged(self) -> np.ndarray:
        """Whether each point met `tol` and passed every check."""
        return self._each(lambda solution: solution.converged)

    @property
    def status(self) -> np.ndarray:
        """The code of each point's `Status`."""
        return self._each(lambda solution: solution.status)

    @property
    def residual(self) -> np.ndarray:
        """See `Solution.residual`."""
        return self._each(lambda solution: solution.residual, fitted=True)

    @property
    def partition_size(self) -> np.ndarray:
        """N of the optimal partition."""
        return self._each(lambda solution: len(solution.partition), fitted=True)

    @property
    def basis_size(self) -> np.ndarray:
        """The number of Gaussians in the fit."""
        return self._each(lambda solution: np.isfinite(solution.weights).sum(), fitted=True)

    def average(self, observable: Callable[[Any], Any]) -> np.ndarray:
        """`Solution.average` at each point, for an observable that returns a number or an array."""
        return self._each(averaging(observable, self._solutions.flat[0].dim))

    def density(self, x: Any, coordinates: Sequence[int] | None = None) -> np.ndarray:
        """`Solution.density` at each point, or its `marginal` in the given `coordinates`."""
        if coordinates is None:
            return self._each(lambda solution: solution.density(x))
        return self._each(lambda solution: solution.marginal(x, coordinates))

    def __getitem__(self, index: Any) -> Any:
        return self._finished(index)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self._finished, range(len(self)))

    def _columns(self, fits: bool) -> dict[str, np.ndarray]:
        """A gradient has one for each number in Δ and in the params, such as `params_gradient_a`."""
        columns = {name: getattr(self, name) for name in _COLUMNS if fits or name not in _FIT_COLUMNS}
        gradients = {"noise_gradient": self.noise_gradient, "params_gradient": self.params_gradient}
        for path, values in jax.tree.leaves_with_path(gradients):
            name = jax.tree_util.keystr(path, simple=True, separator="_")
            for entry in np.ndindex(values.shape[len(self.shape) :]):
                columns["_".join([name, *map(str, entry)])] = values[..., *entry]
        return columns

    def to_xarray(self, *, fits: bool = True) -> Any:
        """An `xarray.Dataset`, labelled by `coords`. With `fits=False` it lacks the variables that need the fits."""
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: pip install xarray") from error
        variables = {name: (list(self.coords), values) for name, values in self._columns(fits).items()}
        return xarray.Dataset(variables, self.coords, self._solutions.flat[0].settings._asdict())

    def to_csv(self, file: str | os.PathLike[str] | IO[str], *, fits: bool = True) -> None:
        """Write one row for each point, to a path or an open text file. `fits` is as in `to_xarray`."""
        table = self._columns(fits)
        if isinstance(file, str | os.PathLike):
            with open(os.path.expanduser(file), "w", newline="", encoding="utf-8") as opened:
                return self.to_csv(opened, fits=fits)
        columns = [*np.meshgrid(*self.coords.values(), indexing="ij"), *table.values()]
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, [*self.coords, *table]))
        writer.writerows(zip(*(map(_as_text, column.ravel().tolist()) for column in columns), strict=True))

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            (name, f"{len(values)} values from {values[0]:g} to {values[-1]:g}")
            for name, values in self.coords.items()
        ]
        if (rates := self.escape_rate[np.isfinite(self.escape_rate)]).size:
            rows.append(("escape rate", f"from {rates.min():.4g} to {rates.max():.4g}"))
        return [*rows, ("converged", f"{self.converged.sum()} of {self.converged.size}")]
