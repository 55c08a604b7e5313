"""Arguments, and the commands `solve`, `sweep`, `rare` and `reproduce`."""

import argparse
import io
import json
import math
import os
import runpy
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from .._version import __version__
from ..analysis.distance import distance
from ..partition.optimal import MAX_SIZE
from ..sampling.rare.escape import rare_escape
from ..sampling.simulation import simulate
from ..solution.grid import solve_on_grid
from ..solution.solution import Solution
from ..solution.solve import solve
from ..sweep.driver import sweep
from ..systems import examples
from ..systems.map import Map, altered
from .figures import NOISES, comparison_figure, rare_figure, reproduce

_MAPS = "lozi", "henon", "ikeda", "quartic", "coupled_lozi", "standard_map", "circle_map"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _values(name: str, texts: list[str]) -> list[float]:
    """Numbers separated by spaces or commas, and ranges START:STOP:COUNT, geometric for the noise."""
    values: list[float] = []
    try:
        for text in ",".join(texts).split(","):
            if ":" in text:
                start, stop, number = text.split(":")
                spaced = np.geomspace if name == "--noise" else np.linspace
                values.extend(spaced(float(start), float(stop), int(number)).tolist())
            else:
                values.append(float(text))
    except ValueError:
        raise ValueError(f"{name} takes numbers or START:STOP:COUNT, not {' '.join(texts)!r}.") from None
    return values


def _corners(name: str, texts: list[str], dim: int) -> tuple[list[float], list[float]]:
    if len(values := _values(name, texts)) != 2 * dim:
        raise ValueError(f"{name} takes {2 * dim} numbers: the lower corner, then the upper.")
    return values[:dim], values[dim:]


def _run(file: str) -> dict[str, Any]:
    """The names that a user's file defines. As for a script, modules beside it can be imported."""
    folder = Path(file).resolve().parent
    sys.path.insert(0, str(folder))
    try:
        return runpy.run_path(file)
    except Exception as error:
        causes = [cause for cause in (error, error.__cause__) if cause]
        frames = [frame for cause in causes for frame in traceback.extract_tb(cause.__traceback__)]
        own = [
            frame
            for frame in frames
            if Path(frame.filename).is_file() and Path(frame.filename).resolve().parent == folder
        ]
        place = f"{own[-1].filename}, line {own[-1].lineno}" if own else file
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error


def _problem(options: argparse.Namespace) -> tuple[Map, dict[str, list[float]]]:
    """The map with its fixed parameters, and the parameters that have several values."""
    if options.map in _MAPS:
        system = getattr(examples, options.map)()
    else:
        file, _, name = options.map.rpartition(":")
        system = _run(file).get(name) if Path(file).is_file() else None
        if not isinstance(system, Map):
            raise ValueError(
                f"map must be one of {', '.join(_MAPS)}, or FILE.py:NAME of a Map, not {options.map!r}."
            )
    changes: dict[str, Any] = {}
    if options.domain:
        changes["domain"] = _corners("--domain", options.domain, system.dim)
    if options.periodic is not None:
        if not set(options.periodic) <= set(range(system.dim)):
            raise ValueError(f"--periodic takes axes from 0 to {system.dim - 1}, or none for all of them.")
        changes["periodic"] = [axis in options.periodic or not options.periodic for axis in range(system.dim)]
    if options.hole:
        changes["holes"] = [_corners("--hole", texts, system.dim) for texts in options.hole]
    system = altered(system, **changes)
    pairs = (text.partition("=") for text in options.param)
    params = {name: _values(f"--param {name}=VALUE", [text]) for name, _, text in pairs}
    system = system.with_params(**{name: values[0] for name, values in params.items() if values})
    return system, {name: values for name, values in params.items() if len(values) != 1}


def _writable(name: str, path: str | None) -> None:
    """Checked before the work, so that none is lost."""
    if path and (Path(path).is_dir() or not os.access(Path(path).parent, os.W_OK)):
        raise ValueError(f"{name} must name a file in a folder that exists and can be written, not {path!r}.")


def _summary(solution: Solution) -> dict[str, Any]:
    def number(value: Any) -> float | None:
        return float(value) if math.isfinite(value) else None

    return {
        "method": solution.method,
        "operator": solution.operator,
        "escape_rate": number(solution.escape_rate),
        "escape_rate_error": number(solution.escape_rate_error),
        "converged": bool(solution.converged),
        "message": solution.message,
        "residual": number(solution.residual),
        "partition_size": len(solution.partition),
        "basis_size": len(solution.weights),
    }


def _table(rows: list[dict[str, Any]], reference: Any) -> str:
    line, exact = "{:<10}{:>5}{:>13}{:>11}{:>12}{:>12}".format, reference.escape_rate
    lines = [line("method", "N", "escape rate", "error bar", "true error", "distance d")]
    for row in rows:
        rate, bar, apart = np.array([row["escape_rate"], row["escape_rate_error"], row["distance"]], float)
        error, gap = f"{rate / exact - 1:+.3%}" if exact else "", "" if np.isnan(apart) else f"{apart:.1e}"
        lines.append(line(row["method"], row["basis_size"], f"{rate:.7f}", f"{bar:.1e}", error, gap))
    name = "grid" if reference.dim <= 2 else "simulation"
    lines.append(line(name, "", f"{exact:.7f}", f"{reference.escape_rate_error:.1e}", "", "").rstrip())
    return "\n".join(lines)


def _solve(options: argparse.Namespace) -> None:
    system, swept = _problem(options)
    if swept:
        raise ValueError("--param takes one value here; for several, use jaxpart sweep.")
    _writable("--save", options.save)
    _writable("--plot", options.plot)
    values, dim = np.array(_values("--noise", options.noise)), system.dim
    noise = values[0] if len(values) == 1 else values.reshape(dim, dim) if len(values) == dim**2 else values
    shared = {"max_size": options.max_size, "progress": False if options.quiet else None}
    solutions = [solve(system, noise, options.method, options.tol, operator=options.operator, **shared)]
    if options.save:
        solutions[0].save(options.save)
    summary, reference = _summary(solutions[0]), None
    if options.compare:
        if options.method != "paper":
            solutions.insert(0, solve(system, noise, "paper", **shared))
        reference = (solve_on_grid if dim <= 2 else simulate)(system, noise, progress=shared["progress"])
        rows = [{**_summary(s), "distance": distance(s, reference) if dim <= 2 else None} for s in solutions]
        summary = {**rows[-1], "paper": rows[0], "reference_escape_rate": reference.escape_rate}
    if options.json:
        print(json.dumps(summary))
    elif reference is None:
        print(solutions[0])
    else:
        print(_table(rows, reference))
    if options.plot:
        comparison_figure(system, solutions[-1], reference).savefig(options.plot, dpi=130)
        print(f"wrote {options.plot}", file=sys.stderr)


def _sweep(options: argparse.Namespace) -> None:
    system, swept = _problem(options)
    _writable("--output", options.output)
    result = sweep(
        system,
        _values("--noise", options.noise),
        swept,
        checkpoint=options.checkpoint,
        progress=False if options.quiet else None,
        method=options.method,
        tol=options.tol,
        operator=options.operator,
        max_size=options.max_size,
    )
    result.to_csv(options.output or sys.stdout)


def _rare(options: argparse.Namespace) -> None:
    system, swept = _problem(options)
    if swept:
        raise ValueError("--param takes one value here. The result has the gradient in each parameter.")
    _writable("--plot", options.plot)
    noises = _values("--noise", options.noise)
    rare = rare_escape(
        system,
        noises if len(noises) > 1 else noises[0],
        options.tol,
        options.key,
        progress=False if options.quiet else None,
    )
    names = "noise", "escape_rate", "log_escape_rate", "log_escape_rate_error", "converged", "gradient"
    fields = jax.tree.map(
        lambda value: np.asarray(value).tolist(), {name: getattr(rare, name) for name in names}
    )
    print(json.dumps(fields, default=repr) if options.json else rare)
    if options.plot:
        rare_figure(rare).savefig(options.plot, dpi=130)
        print(f"wrote {options.plot}", file=sys.stderr)


def _reproduce(options: argparse.Namespace) -> None:
    noises = _values("--noise", options.noise) if options.noise else list(NOISES)
    print(reproduce(Path(options.output), noises, options.steps, False if options.quiet else None))


def _parser() -> argparse.ArgumentParser:
    common = _Parser(add_help=False)
    common.add_argument("--quiet", action="store_true", help="show no progress bars")
    common.add_argument("--no-cache", action="store_true", help="do not keep compiled code on disk")
    problem = _Parser(add_help=False)
    problem.add_argument("map", help=f"{', '.join(_MAPS)}, or FILE.py:NAME of your own Map")
    problem.add_argument(
        "--param", action="append", default=[], metavar="NAME=VALUE", help="a parameter of the map"
    )
    problem.add_argument("--domain", nargs="+", metavar="X", help="the lower corner, then the upper")
    problem.add_argument(
        "--periodic", nargs="*", type=int, metavar="AXIS", help="the axes that are circles; alone, all"
    )
    problem.add_argument(
        "--hole", action="append", nargs="+", metavar="X", help="a hole's corners, as for --domain"
    )
    fitted = _Parser(add_help=False)
    fitted.add_argument("--method", choices=["refined", "paper"], default="refined")
    fitted.add_argument(
        "--operator", choices=["auto", "nodes", "pieces"], default="auto", help="how L is applied (auto)"
    )
    fitted.add_argument("--tol", type=float, help="the relative error wanted in the escape rate (1e-3)")
    fitted.add_argument("--max-size", type=int, default=MAX_SIZE, help="the most Gaussians (%(default)s)")

    parser = _Parser(prog="jaxpart", description="Stationary densities and escape rates of noisy maps.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    one = commands.add_parser("solve", parents=[problem, fitted, common], help="solve one problem")
    one.add_argument(
        "--noise", nargs="+", required=True, help="a variance, d variances, or a covariance by rows"
    )
    one.add_argument("--json", action="store_true", help="print the result as JSON")
    one.add_argument("--compare", action="store_true", help="also run the paper's method and a reference")
    one.add_argument("--save", metavar="FILE.npz", help="save the solution")
    one.add_argument("--plot", metavar="FILE.png", help="draw the partition and the density")
    one.set_defaults(run=_solve)
    many = commands.add_parser(
        "sweep", parents=[problem, fitted, common], help="sweep noise and parameters; write CSV"
    )
    many.add_argument(
        "--noise", nargs="+", required=True, help="variances, or START:STOP:COUNT; --param takes these too"
    )
    many.add_argument("--output", "-o", metavar="FILE.csv", help="by default, standard output")
    many.add_argument(
        "--checkpoint", metavar="FOLDER", help="keep finished points here, and resume from them"
    )
    many.set_defaults(run=_sweep)
    rare = commands.add_parser(
        "rare", parents=[problem, common], help="a rate too small to simulate, from escape paths"
    )
    rare.add_argument("--noise", nargs="+", required=True, help="variances, or START:STOP:COUNT")
    rare.add_argument("--tol", type=float, default=0.1, help="the error wanted in the log rate (%(default)s)")
    rare.add_argument("--key", type=int, default=0, help="the seed (%(default)s)")
    rare.add_argument("--json", action="store_true", help="print the result as JSON")
    rare.add_argument("--plot", metavar="FILE.png", help="draw the paths, and for several noises the barrier")
    rare.set_defaults(run=_rare)
    paper = commands.add_parser(
        "reproduce", parents=[common], help="draw the paper's figures and write their numbers"
    )
    paper.add_argument("--output", "-o", default="output", metavar="FOLDER", help="by default, %(default)s")
    paper.add_argument("--noise", nargs="+", help="variances, or START:STOP:COUNT; by default 0.003 to 0.1")
    paper.add_argument("--steps", type=float, default=1e8, help="steps of each simulation (1e8)")
    paper.set_defaults(run=_reproduce)
    return parser


def _use_cache() -> None:
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpart"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def main(arguments: list[str] | None = None) -> int:
    """Run the command line. The exit code is 2 for bad input and 130 after Ctrl-C."""
    jax.config.update("jax_enable_x64", True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A code page may lack γ, and the output must not end there.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = _parser().parse_args(arguments)
        if not options.no_cache:
            _use_cache()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"jaxpart: warning: {message}", file=sys.stderr)  # type: ignore[assignment]
            options.run(options)
    except (ValueError, OSError, ImportError) as error:
        print("jaxpart: error:", *str(error).split(), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxpart: interrupted", file=sys.stderr)
        return 130
    return 0
