"""The result of a sweep."""

import csv
import os
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from .._display import Tabulated
from ..solution.solution import Solution

_COLUMNS = (
    "escape_rate",
    "escape_rate_error",
    "converged",
    "residual",
    "partition_size",
    "basis_size",
    "message",
)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would take text that begins with one of these signs for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-−@\t\r")) else cell


class Sweep(Tabulated):
    """Solutions on a grid of noise levels and parameters.

    Its arrays have one axis for each entry of `coords`. `sweep[i]` or `sweep[i, j]` is a `Solution`. A point
    that could not be solved has NaN for γ, and its `message` says why.
    """

    def __init__(self, coords: dict[str, np.ndarray], solutions: list[Solution], messages: list[str]):
        self.coords = coords
        """The values along each axis: "noise" first if it is swept, then the parameters."""
        self.shape = tuple(map(len, coords.values()))
        self._solutions = np.fromiter(solutions, object, len(solutions)).reshape(self.shape)
        self.message = np.array(messages).reshape(self.shape)
        """For each point, "converged" or the cause of the failure."""

    def _each(self, function: Callable[[Solution], Any]) -> np.ndarray:
        values = np.array([function(solution) for solution in self._solutions.flat])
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
        return self._each(lambda solution: solution.residual)

    @property
    def partition_size(self) -> np.ndarray:
        """N of the optimal partition."""
        return self._each(lambda solution: len(solution.partition))

    @property
    def basis_size(self) -> np.ndarray:
        """The number of Gaussians in the fit."""
        return self._each(lambda solution: np.isfinite(solution.weights).sum())

    def average(self, observable: Callable[[Any], Any]) -> np.ndarray:
        """`Solution.average` at each point, for an observable that returns a number or an array."""
        return self._each(lambda solution: solution.average(observable))

    def __getitem__(self, index: Any) -> Any:
        return self._solutions[index]

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._solutions)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset`, labelled by `coords`."""
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: pip install xarray") from error
        variables = {name: (list(self.coords), getattr(self, name)) for name in _COLUMNS}
        return xarray.Dataset(variables, self.coords, self._solutions.flat[0].settings._asdict())

    def to_csv(self, file: str | os.PathLike[str] | IO[str]) -> None:
        """Write one row for each point, to a path or an open text file."""
        if isinstance(file, str | os.PathLike):
            with open(os.path.expanduser(file), "w", newline="", encoding="utf-8") as opened:
                return self.to_csv(opened)
        columns = [
            *np.meshgrid(*self.coords.values(), indexing="ij"),
            *(getattr(self, name) for name in _COLUMNS),
        ]
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, [*self.coords, *_COLUMNS]))
        writer.writerows(zip(*(map(_as_text, column.ravel().tolist()) for column in columns), strict=True))

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            (name, f"{len(values)} values from {values[0]:g} to {values[-1]:g}")
            for name, values in self.coords.items()
        ]
        if (rates := self.escape_rate[np.isfinite(self.escape_rate)]).size:
            rows.append(("escape rate", f"from {rates.min():.4g} to {rates.max():.4g}"))
        return [*rows, ("converged", f"{self.converged.sum()} of {self.converged.size}")]
