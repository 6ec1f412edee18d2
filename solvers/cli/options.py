"""The options of the command, checked against the tables. Imports nothing heavy."""

import argparse
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from meshes.errors import InputError, unknown
from solvers.table import EQUATION_OF, EQUATIONS, METHODS

MARKINGS = ("doerfler", "maximum", "uniform", "cells_and_facets")
DEFAULT_MAX_DOFS = 100_000


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the user asked for, with the defaults filled in. `run_parser` explains each."""

    method: str
    problem: str
    degree: int
    estimator: str
    compare: tuple[str, ...]
    compare_all: bool
    marking: str
    theta: float
    tol: float | None
    max_dofs: int | None
    max_levels: int | None
    parameters: dict[str, str]
    lower_bound: bool
    out: Path | None
    plots: bool
    show: bool
    resume: bool
    overwrite: bool

    @property
    def equation(self) -> str:
        return EQUATION_OF[self.method]

    @property
    def is_uniform(self) -> bool:
        return self.marking == "uniform" or (self.marking, self.theta) == ("doerfler", 1)

    @property
    def is_benchmark(self) -> bool:
        return self.problem in EQUATIONS[self.equation].benchmarks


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


def run_parser() -> Parser:
    """The parser of `hypercircle METHOD`."""
    parser = Parser(
        prog="hypercircle",
        usage="[mpirun -n N] hypercircle METHOD [options]\n       hypercircle init MESH",
        description="Solve a PDE adaptively, and say how large the error is.",
        epilog="Exit status: 0 done, 2 bad input, 3 --tol not reached, 1 anything else.",
        add_help=False,
        allow_abbrev=False,
    )
    count = _number(int, lambda n: n >= 1, "a whole number, 1 or more")
    share = _number(float, lambda x: 0 < x <= 1, "a number above 0 and at most 1")
    positive = _number(float, lambda x: x > 0, "a positive number")

    add = parser.add_argument_group("what to solve").add_argument
    add("method", nargs="?", metavar="METHOD", help="such as poisson_rt; see --list")
    add("--problem", metavar="NAME|FILE.toml", help="a benchmark or a problem file")
    add("--degree", type=count, default=1, metavar="K", help="1 (default) is the lowest order")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="such as penalty=20")

    add = parser.add_argument_group("how to estimate and refine").add_argument
    add("--estimator", metavar="NAME", help="drives the loop; see --list")
    add("--compare", action="append", default=[], metavar="A,B|all", help="evaluate these too")
    add("--lower-bound", action="store_true", help="also bound the error from below")
    add("--marking", default=MARKINGS[0], metavar="NAME", help=", ".join(MARKINGS))
    add("--theta", type=share, default=0.5, metavar="T", help="the share to mark (default 0.5)")

    add = parser.add_argument_group(f"when to stop (default: {DEFAULT_MAX_DOFS} dofs)").add_argument
    add("--tol", type=positive, metavar="E", help="once the estimate is at most E")
    add("--max-dofs", type=count, metavar="N", help="after the first level with N unknowns")
    add("--max-levels", type=count, metavar="N", help="after N meshes")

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
    return parser


def init_parser() -> Parser:
    """The parser of `hypercircle init`."""
    parser = Parser(
        prog="hypercircle init",
        description="Write a commented problem file that lists the groups of a mesh.",
        add_help=False,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("mesh", nargs="?", type=Path, metavar="MESH", help="a Gmsh, XDMF or other mesh file")
    add("--equation", default="poisson", metavar="NAME", help=", ".join(EQUATIONS))
    add("--out", type=Path, metavar="FILE.toml", help="default: beside the mesh")
    add("-h", "--help", action="store_true", help="show this text")
    return parser


def checked(given: argparse.Namespace) -> Options:
    """The options of a run, or an `InputError` for names and combinations that do not exist."""
    if given.method is None:
        raise InputError("Name a method, as in 'hypercircle poisson_rt'. --list shows them all.")
    method = METHODS[one_of("method", given.method, METHODS)]
    kind = f"{given.method} estimator"
    names = [name.strip() for text in given.compare for name in text.split(",")]
    compare = [one_of(kind, name, ["all", *method.estimators]) for name in names]
    estimator = method.estimators[0] if given.estimator is None else given.estimator
    equation = EQUATION_OF[given.method]
    if given.lower_bound and EQUATIONS[equation].lower_bound is None:
        bounded = [name for name, row in EQUATIONS.items() if row.lower_bound]
        raise InputError(f"--lower-bound is for {', '.join(bounded)} methods only: drop it.")
    if given.resume and given.overwrite:
        raise InputError("--resume continues a run and --overwrite replaces it: choose one.")
    unlimited = given.tol is None and given.max_dofs is None and given.max_levels is None
    return Options(
        method=given.method,
        problem=_problem(given.problem, equation),
        degree=given.degree,
        estimator=one_of(kind, estimator, method.estimators),
        compare=method.estimators if "all" in compare else tuple(dict.fromkeys(compare)),
        compare_all="all" in compare,
        marking=one_of("marking", given.marking, MARKINGS),
        theta=given.theta,
        tol=given.tol,
        max_dofs=DEFAULT_MAX_DOFS if unlimited else given.max_dofs,
        max_levels=given.max_levels,
        parameters=dict(map(_assignment, given.set)),
        lower_bound=given.lower_bound,
        out=given.out and given.out.expanduser(),
        plots=not given.no_plots,
        show=given.show,
        resume=given.resume,
        overwrite=given.overwrite,
    )


def one_of(kind: str, name: str, choices: Iterable[str]) -> str:
    """The name, if it is among the choices."""
    if name not in choices:
        raise unknown(kind, name, choices)
    return name


def _problem(name: str | None, equation: str) -> str:
    benchmarks = EQUATIONS[equation].benchmarks
    if name is None:
        return next(iter(benchmarks))
    if name in benchmarks or Path(name).suffix or len(Path(name).parts) > 1:
        return name
    for other, row in EQUATIONS.items():
        if name in row.benchmarks:
            raise wrong_equation(name, other)
    return name if Path(name).is_file() else one_of(f"{equation} problem", name, benchmarks)


def wrong_equation(problem: str, equation: str) -> InputError:
    """The error for a problem that the chosen method does not solve."""
    methods = list(EQUATIONS[equation].methods)
    return InputError(f"'{problem}' is a {equation} problem. Solve it with: {', '.join(methods)}.")


def _assignment(text: str) -> tuple[str, str]:
    key, _, value = (part.strip() for part in text.partition("="))
    if not key or not value:
        raise InputError(f"--set takes KEY=VALUE, such as penalty=20, not '{text}'.")
    return key, value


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
