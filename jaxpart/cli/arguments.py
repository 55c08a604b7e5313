"""The arguments of each command."""

import argparse
from typing import NoReturn

from .._version import __version__
from ..fit.settings import OPERATORS
from ..partition.optimal import MAX_SIZE
from .inputs import BUILT_IN

_OWN_NOISE = "; or FILE.py:NAME of a function of x"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def make_parser() -> argparse.ArgumentParser:
    common = _Parser(add_help=False)
    common.add_argument("--quiet", action="store_true", help="show no progress bars")
    common.add_argument("--no-cache", action="store_true", help="do not keep compiled code on disk")
    problem = _Parser(add_help=False)
    problem.add_argument("system", help=f"{', '.join(BUILT_IN)}, or FILE.py:NAME of your own Map or Flow")
    problem.add_argument(
        "--param", action="append", default=[], metavar="NAME=VALUE", help="a parameter of the system"
    )
    problem.add_argument("--domain", nargs="+", metavar="X", help="the lower corner, then the upper")
    problem.add_argument(
        "--periodic", nargs="*", type=int, metavar="AXIS", help="the axes that are circles; alone, all"
    )
    problem.add_argument(
        "--hole", action="append", nargs="+", metavar="X", help="a hole's corners, as for --domain"
    )
    problem.add_argument(
        "--walls",
        nargs="+",
        choices=["absorbing", "reflecting"],
        help="one word for all the faces, or the lower and the upper face of each axis in turn",
    )
    problem.add_argument(
        "--stratonovich", action="store_true", help="read a flow's noise so, and not as Ito's"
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
    fitted.add_argument("--max-memory", type=float, help="in GiB (4, or more on a large GPU)")
    fitted.add_argument("--seed", type=int, default=0, help="of pieces and particles (%(default)s)")

    parser = _Parser(
        prog="jaxpart", description="Stationary densities and escape rates of noisy maps and flows."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    one = commands.add_parser("solve", parents=[problem, fitted, common], help="solve one problem")
    one.add_argument(
        "--noise",
        nargs="+",
        required=True,
        help="a variance, d variances, or a covariance by rows" + _OWN_NOISE,
    )
    one.add_argument("--max-seconds", type=float, help="then give the best result so far")
    one.add_argument("--json", action="store_true", help="print the result as JSON")
    one.add_argument(
        "--compare", action="store_true", help="also run a reference, and for a map the paper's method"
    )
    one.add_argument("--save", metavar="FILE.npz", help="save the solution")
    # An abbreviation that --seed and --stratonovich would make ambiguous.
    one.add_argument("--s", dest="save", help=argparse.SUPPRESS)
    one.add_argument("--plot", metavar="FILE.png", help="draw the density, and any partition")
    many = commands.add_parser(
        "sweep", parents=[problem, fitted, common], help="sweep noise and parameters; write CSV"
    )
    many.add_argument(
        "--noise",
        nargs="+",
        required=True,
        help="variances or START:STOP:COUNT, as --param takes too" + _OWN_NOISE + ", or of a list of noises",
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
        "rare", parents=[problem, common], help="a rate too small to simulate, with its gradient"
    )
    rare.add_argument("--noise", nargs="+", required=True, help="as for sweep")
    rare.add_argument("--tol", type=float, default=0.1, help="the error wanted in the log rate (%(default)s)")
    rare.add_argument("--key", type=int, default=0, help="the seed (%(default)s)")
    rare.add_argument("--json", action="store_true", help="print the result as JSON")
    rare.add_argument(
        "--plot", metavar="FILE.png", help="draw a map's paths, and for several noises the barrier"
    )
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
