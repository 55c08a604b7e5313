"""The arguments of each command, and how their texts become a map and numbers."""

import argparse
import os
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from .._numerics.budget import MAX_MEMORY
from .._version import __version__
from ..fit.settings import OPERATORS
from ..partition.optimal import MAX_SIZE
from ..systems import examples
from ..systems.map import Map
from ..systems.system import altered

_MAPS = "lozi", "henon", "ikeda", "quartic", "coupled_lozi", "standard_map", "circle_map"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def parse_values(name: str, texts: list[str]) -> list[float]:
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
    if len(values := parse_values(name, texts)) != 2 * dim:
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


def parse_problem(options: argparse.Namespace) -> tuple[Map, dict[str, list[float]]]:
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
    params = {name: parse_values(f"--param {name}=VALUE", [text]) for name, _, text in pairs}
    system = system.with_params(**{name: values[0] for name, values in params.items() if values})
    return system, {name: values for name, values in params.items() if len(values) != 1}


def check_writable(name: str, path: str | None) -> None:
    """Checked before the work, so that none is lost."""
    if path and (Path(path).is_dir() or not os.access(Path(path).parent, os.W_OK)):
        raise ValueError(f"{name} must name a file in a folder that exists and can be written, not {path!r}.")


def make_parser() -> argparse.ArgumentParser:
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
    fitted.add_argument("--operator", choices=OPERATORS, default="auto", help="how L is applied (auto)")
    fitted.add_argument(
        "--tol", type=float, help="the relative error wanted in the escape rate (1e-3, or 1e-2 by particles)"
    )
    fitted.add_argument("--max-size", type=int, default=MAX_SIZE, help="the most Gaussians (%(default)s)")
    # Scripts may rely on these abbreviations, which the other limits would make ambiguous.
    short = "--ma", "--max", "--max-", "--max-s"
    fitted.add_argument(*short, dest="max_size", type=int, default=argparse.SUPPRESS, help=argparse.SUPPRESS)
    fitted.add_argument("--max-memory", type=float, default=MAX_MEMORY, help="in GiB (%(default)s)")

    parser = _Parser(prog="jaxpart", description="Stationary densities and escape rates of noisy maps.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    one = commands.add_parser("solve", parents=[problem, fitted, common], help="solve one problem")
    one.add_argument(
        "--noise", nargs="+", required=True, help="a variance, d variances, or a covariance by rows"
    )
    one.add_argument("--max-seconds", type=float, help="then give the best result so far")
    one.add_argument("--json", action="store_true", help="print the result as JSON")
    one.add_argument("--compare", action="store_true", help="also run the paper's method and a reference")
    one.add_argument("--save", metavar="FILE.npz", help="save the solution")
    one.add_argument("--plot", metavar="FILE.png", help="draw the partition and the density")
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
    many.add_argument("--gradient", action="store_true", help="add the derivatives of the escape rate")
    many.add_argument(
        "--no-fits", action="store_true", help="leave out the columns that need each point's partition"
    )
    rare = commands.add_parser(
        "rare", parents=[problem, common], help="a rate too small to simulate, from escape paths"
    )
    rare.add_argument("--noise", nargs="+", required=True, help="variances, or START:STOP:COUNT")
    rare.add_argument("--tol", type=float, default=0.1, help="the error wanted in the log rate (%(default)s)")
    rare.add_argument("--key", type=int, default=0, help="the seed (%(default)s)")
    rare.add_argument("--json", action="store_true", help="print the result as JSON")
    rare.add_argument("--plot", metavar="FILE.png", help="draw the paths, and for several noises the barrier")
    paper = commands.add_parser(
        "reproduce", parents=[common], help="draw the paper's figures and write their numbers"
    )
    paper.add_argument("--output", "-o", default="output", metavar="FOLDER", help="by default, %(default)s")
    paper.add_argument("--noise", nargs="+", help="variances, or START:STOP:COUNT; by default 0.003 to 0.1")
    paper.add_argument("--steps", type=float, default=1e8, help="steps of each simulation (1e8)")
    commands.add_parser(
        "check", parents=[common], help="run the main jobs on the GPU and on the CPU, and compare"
    )
    return parser
