"""The flags of each command, and the values that they take. Imports nothing heavy."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from meshes.errors import InputError, unknown
from solvers.table import EQUATIONS

MARKINGS = ("doerfler", "maximum", "uniform", "cells_and_facets")
DEFAULT_MAX_DOFS = 100_000
# The defaults of `hypercircle solve`.
SOLVE_RTOL, SOLVE_MAX_DOFS = 1e-3, 2_000_000
# Rounding outweighs the gain from about degree 15 on, while compiling takes ever longer.
MAX_DEGREE = 20


class Parser(argparse.ArgumentParser):
    """Raises instead of exiting, so that only one rank reports."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See --help.")

    def read(self, arguments: Sequence[str]) -> argparse.Namespace:
        """Parse, and suggest the nearest option for a misspelt one."""
        given, rest = self.parse_known_args(arguments)
        if rest and rest[0].startswith("-"):
            flags = [flag for flag in self._option_string_actions if flag.startswith("--")]
            raise unknown("option", rest[0].partition("=")[0], flags)
        if rest:
            self.error(f"unexpected argument '{rest[0]}'")
        return given


def _number(kind: type, holds: Callable[[float], bool], wanted: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = float(text)  # also for counts, so that 1e6 is one
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and holds(value) and kind(value) == value):
            raise argparse.ArgumentTypeError(f"'{text}' is not {wanted}")
        return kind(value)

    return convert


_COUNT = _number(int, lambda n: n >= 1, "a whole number, 1 or more")
_DEGREE = _number(int, lambda n: 1 <= n <= MAX_DEGREE, f"a whole number from 1 to {MAX_DEGREE}")
_FRACTION = _number(float, lambda x: 0 < x <= 1, "a number above 0 and at most 1")
_POSITIVE = _number(float, lambda x: x > 0, "a positive number")


def run_parser() -> Parser:
    """The parser of `hypercircle METHOD`."""
    parser = _parser(
        usage="[mpirun -n N] hypercircle solve FILE.toml [options]\n"
        "       [mpirun -n N] hypercircle METHOD [options]\n"
        "       hypercircle init MESH",
        description="Solve a PDE adaptively, and say how large the error is. `solve` chooses the "
        "method and a tolerance for you: see 'hypercircle solve --help'.",
    )
    add = parser.add_argument_group("what to solve").add_argument
    add("method", nargs="?", metavar="METHOD", help="such as poisson_rt; see --list")
    add("--problem", metavar="NAME|FILE.toml", help="a benchmark or a problem file")
    add("--degree", type=_DEGREE, metavar="K", help=f"1 (default) to {MAX_DEGREE}")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a name in [parameters], or such as penalty=20",
    )
    _add_run_options(parser, default_stop=f"--max-dofs {DEFAULT_MAX_DOFS}")
    return parser


def solve_parser() -> Parser:
    """The parser of `hypercircle solve`, and of the keywords of `hypercircle.solve`."""
    parser = _parser(
        usage="[mpirun -n N] hypercircle solve FILE.toml [options]",
        description="Solve a problem file to a relative error, guaranteed where there is a bound.",
    )
    add = parser.add_argument_group("what to solve").add_argument
    add("file", nargs="?", metavar="FILE.toml", help="a problem file, or a benchmark's name")
    add("--problem", metavar="FILE.toml", help="the same, as an option")
    add("--method", metavar="METHOD", help="default: the equation's conforming one")
    add("--degree", type=_DEGREE, metavar="K", help=f"1 to {MAX_DEGREE}; default: 2 if it exists")
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a name in [parameters], or such as flux=bdm",
    )
    _add_run_options(parser, default_stop=f"--rtol {SOLVE_RTOL:g} --max-dofs {SOLVE_MAX_DOFS}")
    return parser


def _parser(usage: str, description: str) -> Parser:
    return Parser(
        prog="hypercircle",
        usage=usage,
        description=description,
        epilog="Exit status: 0 done, 2 bad input, 3 tolerance not reached, 1 anything else.",
        add_help=False,
        allow_abbrev=False,
    )


def _add_run_options(parser: Parser, default_stop: str) -> None:
    add = parser.add_argument_group("how to estimate and refine").add_argument
    add("--estimator", metavar="NAME", help="drives the loop; see --list")
    add("--compare", action="append", default=[], metavar="A,B|all", help="evaluate these too")
    add("--lower-bound", action="store_true", help="also bound the error from below")
    add("--marking", metavar="NAME", help=", ".join(MARKINGS))
    add("--theta", type=_FRACTION, default=0.5, metavar="T", help="how much to mark (default 0.5)")

    add = parser.add_argument_group(f"when to stop (default: {default_stop})").add_argument
    add("--tol", type=_POSITIVE, metavar="E", help="once the estimate is at most E")
    add("--rtol", type=_POSITIVE, metavar="R", help="once it is at most R times the norm of u_h")
    add("--max-dofs", type=_COUNT, metavar="N", help="after the first level with N unknowns")
    add("--max-levels", type=_COUNT, metavar="N", help="after N meshes")

    add = parser.add_argument_group("results").add_argument
    add("--out", type=Path, metavar="DIR", help="default: results/METHOD-PROBLEM")
    add("--no-plots", action="store_true", help="skip the pictures")
    add("--show", action="store_true", help="open the last level in a window")
    add("--resume", action="store_true", help="continue the run in DIR")
    add("--overwrite", action="store_true", help="replace another run's results in DIR")

    add = parser.add_argument_group("information").add_argument
    add("--list", action="store_true", help="show the methods, estimators and benchmarks")
    add("--version", action="store_true", help="show the versions in use")
    add("-h", "--help", action="store_true", help="show this text")


def init_parser() -> Parser:
    """The parser of `hypercircle init`."""
    parser = Parser(
        prog="hypercircle init",
        description="Write a commented problem file that lists the groups of a mesh or a geometry.",
        add_help=False,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "mesh",
        nargs="?",
        type=Path,
        metavar="MESH",
        help="a mesh file, or a .geo, .step or .brep file",
    )
    add("--equation", default="poisson", metavar="NAME", help=", ".join(EQUATIONS))
    add("--out", type=Path, metavar="FILE.toml", help="default: beside the mesh")
    add("-h", "--help", action="store_true", help="show this text")
    return parser
