"""The options of a run: checked against the table, and with their defaults."""

import argparse
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from meshes.errors import InputError, unknown
from solvers.cli.parsers import DEFAULT_MAX_DOFS, MARKINGS, SOLVE_MAX_DOFS, SOLVE_RTOL
from solvers.table import EQUATION_OF, EQUATIONS, METHODS


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the user asked for, with the defaults filled in. `--help` explains most.

    Attributes:
        may_mark_uniformly: Whether uniform marking stands in on a mesh that allows no other.
        may_sharpen: Whether a sharper bound stands in where the estimator is loose.
        notices: What the user should know of the choices that were made for them.
    """

    method: str
    problem: str
    degree: int
    estimator: str
    compare: tuple[str, ...]
    compare_all: bool
    marking: str
    theta: float
    tol: float | None
    rtol: float | None
    max_dofs: int | None
    max_levels: int | None
    parameters: dict[str, str]
    lower_bound: bool
    out: Path | None
    plots: bool
    show: bool
    resume: bool
    overwrite: bool
    may_mark_uniformly: bool = False
    may_sharpen: bool = False
    notices: tuple[str, ...] = ()

    @property
    def equation(self) -> str:
        return EQUATION_OF[self.method]

    @property
    def is_uniform(self) -> bool:
        return self.marking == "uniform" or (self.marking, self.theta) == ("doerfler", 1)

    @property
    def is_benchmark(self) -> bool:
        return self.problem in EQUATIONS[self.equation].benchmarks


def checked(given: argparse.Namespace) -> Options:
    """The options of a run, or an `InputError` for names and combinations that do not exist."""
    if given.method is None:
        raise InputError(
            "Name a method, as in 'hypercircle poisson_rt', or a problem file, as in "
            "'hypercircle solve part.toml'. --list shows the methods."
        )
    if given.method.lower().endswith(".toml"):
        raise InputError(f"'{given.method}' is no method. Put 'solve' before a problem file.")
    method = METHODS[one_of("method", given.method, METHODS)]
    kind = f"{given.method} estimator"
    names = [name.strip() for text in given.compare for name in text.split(",")]
    compare = [one_of(kind, name, ["all", *method.estimators]) for name in names]
    estimator = method.estimators[0] if given.estimator is None else given.estimator
    marking = MARKINGS[0] if given.marking is None else given.marking
    equation = EQUATION_OF[given.method]
    if given.lower_bound and EQUATIONS[equation].lower_bound is None:
        bounded = [name for name, row in EQUATIONS.items() if row.lower_bound]
        raise InputError(f"--lower-bound is for {', '.join(bounded)} methods only: drop it.")
    if given.resume and given.overwrite:
        raise InputError("--resume continues a run and --overwrite replaces it: choose one.")
    limits = (given.tol, given.rtol, given.max_dofs, given.max_levels)
    is_unlimited = all(limit is None for limit in limits)
    return Options(
        method=given.method,
        problem=_problem(given.problem, equation),
        degree=given.degree or 1,
        estimator=one_of(kind, estimator, method.estimators),
        compare=method.estimators if "all" in compare else tuple(dict.fromkeys(compare)),
        compare_all="all" in compare,
        marking=one_of("marking", marking, MARKINGS),
        theta=given.theta,
        tol=given.tol,
        rtol=given.rtol,
        max_dofs=DEFAULT_MAX_DOFS if is_unlimited else given.max_dofs,
        max_levels=given.max_levels,
        parameters=dict(map(_assignment, given.set)),
        lower_bound=given.lower_bound,
        out=given.out and given.out.expanduser(),
        plots=not given.no_plots,
        show=given.show,
        resume=given.resume,
        overwrite=given.overwrite,
    )


def chosen(given: argparse.Namespace, equation: str) -> Options:
    """The options of `solve`, which chooses what the user has left open."""
    row = EQUATIONS[equation]
    name = next(iter(row.methods)) if given.method is None else given.method
    if one_of("method", name, METHODS) not in row.methods:
        raise wrong_equation(given.problem, equation)
    method = METHODS[name]
    bounds = [key for key in method.estimators if row.estimators[key].is_bound]
    defaults = {
        "method": name,
        "degree": method.good_degree,
        "estimator": (bounds or method.estimators)[0],
        "rtol": SOLVE_RTOL if given.tol is None else None,
        "max_dofs": SOLVE_MAX_DOFS,
    }
    explicit = {key: value for key, value in vars(given).items() if value is not None}
    # The problem has told its equation, so its name needs no check.
    filled = vars(given) | defaults | explicit | {"problem": None}
    options = replace(checked(argparse.Namespace(**filled)), problem=given.problem)

    notices = []
    if given.estimator is None and not bounds:
        notices.append(
            f"{name} has no guaranteed bound, so the indicator '{options.estimator}' drives the "
            "run. The tolerance limits that indicator, not the true error."
        )
    return replace(
        options,
        may_mark_uniformly=given.marking is None,
        may_sharpen=given.estimator is None,
        notices=tuple(notices),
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
