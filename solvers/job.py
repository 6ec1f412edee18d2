"""From the options and the tables to the problem and the functions that the loop calls."""

import functools
import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from estimators.estimate import Approximation, LowerBound
from meshes.errors import InputError
from meshes.parallel import on_root
from meshes.refine import UNIFORM_ONLY
from meshes.tagged import TaggedMesh
from problems.files import document
from problems.files.reader import ProblemFile, read_document, read_problem
from problems.problem import Problem
from solvers import fingerprints
from solvers.adapt import Estimator, Marker, Solve
from solvers.cli.options import Options, wrong_equation
from solvers.marking import marker
from solvers.output.folder import resumes_straight
from solvers.parameters import bound, keys_of, refuse_clashes, refuse_unused
from solvers.table import EQUATIONS, METHODS


class SharperBound(NamedTuple):
    """A `solvers.rows.Sharper`, with its function."""

    name: str
    may_pay: Callable[[Any], bool]
    estimate: Estimator


@dataclass(frozen=True, kw_only=True)
class Job:
    """A checked problem and everything that is applied to it.

    Attributes:
        options: What the user asked for.
        problem: The problem.
        text: The problem file or dictionary, unless the problem is a benchmark.
        notices: What the user should know before level 0.
        fingerprint: Changes with the problem's mesh, data and parameters, and with nothing else.
        curves: Changes with the shapes of the curved cells; None if there are none.
        quantities: What identifies each quantity, by name.
        parameters: The values of `--set`, converted.
        solve: The method.
        estimators: The one that drives the loop and the compared ones, by name.
        sharper: What stands in where the first of them is loose, if anything may.
        mark: The marking strategy.
        lower_bound: The lower bound, if it was asked for.
    """

    options: Options
    problem: Problem
    text: str | None
    notices: tuple[str, ...]
    fingerprint: str
    curves: str | None
    quantities: dict[str, Any]
    parameters: dict[str, Any]
    solve: Solve
    estimators: dict[str, Estimator]
    sharper: SharperBound | None
    mark: Marker
    lower_bound: Callable[[Any, Any], LowerBound] | None

    @property
    def is_cellwise(self) -> bool:
        """Whether neither the method nor any estimator reads ghost cells."""
        rows = EQUATIONS[self.options.equation].estimators
        method = METHODS[self.options.method]
        names = [*self.estimators, *([self.sharper.name] if self.sharper else [])]
        return method.is_cellwise and all(rows[name].is_cellwise for name in names)

    def first_mesh(self) -> TaggedMesh:
        """The problem's, prepared for the proofs if any are wanted. Collective."""
        row = EQUATIONS[self.options.equation]
        proves = any(row.estimators[name].is_bound for name in self.estimators)
        if row.first_mesh and (proves or self.lower_bound or self.problem.quantities):
            return row.first_mesh(self.problem)
        return self.problem.mesh


def equation_of(comm: MPI.Comm, problem: str) -> str:
    """The equation of a benchmark or of a problem file, without reading a mesh. Collective."""
    for equation, row in EQUATIONS.items():
        if problem in row.benchmarks:
            return equation
    try:
        text, _ = on_root(comm, lambda: document.read_text(Path(problem).expanduser()))
        return equation_in(document.load(text))
    except InputError as error:
        raise InputError(f"{problem}: {error}") from None


def equation_in(content: Mapping[str, Any]) -> str:
    """The equation that the content of a problem file names."""
    for key, value in content.items():
        if document.folded(str(key)) == "equation":
            return document.choice(value, "equation", EQUATIONS)
    raise InputError("'equation' is missing. Put equation = \"poisson\" at the top.")


def prepare(comm: MPI.Comm, options: Options, content: Mapping[str, Any] | None = None) -> Job:
    """Build the job, or raise `InputError` before anything is solved. Collective.

    Args:
        comm: The ranks that share the work.
        options: What the user asked for.
        content: The keys of a problem file, to be read in place of `options.problem`.
    """
    equation = options.equation

    def configured(function: Callable) -> functools.partial:
        return bound(function, options.parameters)

    method = configured(METHODS[options.method].solve)
    estimators = {
        name: configured(EQUATIONS[equation].estimators[name].estimate)
        for name in (options.estimator, *options.compare)
    }
    from_below = EQUATIONS[equation].lower_bound
    lower_bound = configured(from_below) if from_below and options.lower_bound else None
    functions = [method, *estimators.values(), *filter(None, [lower_bound])]
    sharper, rows = None, EQUATIONS[equation].estimators
    if options.may_sharpen and (row := rows[options.estimator].sharpened_by):
        functions.append(sharp := configured(rows[row.name].estimate))
        keywords = {**row.defaults, **sharp.keywords}
        sharper = SharperBound(row.name, row.may_pay, functools.partial(sharp, **keywords))
    keys = keys_of(function.func for function in functions)

    data: object  # what identifies the problem, beside its mesh and the values from --set
    notices: tuple[str, ...]
    if options.is_benchmark:
        build = configured(EQUATIONS[equation].benchmarks[options.problem].build)
        refuse_unused(options.parameters, sorted({*keys, *keys_of([build.func])}))
        problem, text, notices = build(comm), None, ()
        data, values, quantities = options.problem, _values([build]), {}
    else:
        file, values = _read(comm, options, content, keys)
        problem, text, notices = file.problem, file.text, file.notices
        data = fingerprints.identifying(file.document if text is None else document.load(text))
        quantities = fingerprints.of_quantities(file)
        if text is None:
            text = json.dumps(file.document, indent=1, ensure_ascii=False, default=str)
    if problem.equation != equation:
        raise wrong_equation(options.problem, problem.equation)
    if not problem.mesh.is_simplex and not options.is_uniform:
        if not options.may_mark_uniformly:
            raise InputError(UNIFORM_ONLY)
        options = replace(options, marking="uniform")
        notices = (*notices, "Rectangles cannot be refined locally, so every cell is marked.")
    problem.check()

    return Job(
        options=options,
        problem=problem,
        text=text,
        notices=tuple(dict.fromkeys((*problem.mesh.features.notices, *notices, *options.notices))),
        fingerprint=fingerprints.of_problem(problem.mesh, [data, values]),
        curves=fingerprints.of_curves(problem.mesh),
        quantities=quantities,
        parameters=values | _values(functions),
        solve=_solver(method, options.degree),
        estimators=dict(estimators),
        sharper=sharper,
        mark=marker(options.marking, options.theta),
        lower_bound=lower_bound,
    )


def _read(
    comm: MPI.Comm, options: Options, content: Mapping[str, Any] | None, keys: list[str]
) -> tuple[ProblemFile, dict[str, Any]]:
    """The problem, and the values of the parameters that `--set` overrides beside the `keys`."""
    overrides = {key: text for key, text in options.parameters.items() if key not in keys}
    may_curve = _follows_curves(options) and not on_root(comm, lambda: resumes_straight(options))
    if content is None:
        path = Path(options.problem).expanduser()
        file = read_problem(comm, path, overrides, may_curve=may_curve)
    else:
        file = read_document(comm, content, Path(), overrides, may_curve=may_curve)
    refuse_clashes(file.parameters, file.problem.equation)
    refuse_unused(overrides, keys, file.parameters)
    given = set(map(str.lower, overrides))
    return file, {name: float(x) for name, x in file.parameters.items() if name.lower() in given}


def _follows_curves(options: Options) -> bool:
    rows = EQUATIONS[options.equation].estimators
    estimators = (rows[name] for name in (options.estimator, *options.compare))
    return METHODS[options.method].follows_curves and all(row.follows_curves for row in estimators)


def _solver(method: Callable[..., Approximation], degree: int) -> Solve:
    if "start" in inspect.signature(method).parameters:
        return lambda problem, mesh, start: method(problem, mesh, degree, start=start)
    return lambda problem, mesh, start: method(problem, mesh, degree)


def _values(functions: list[functools.partial]) -> dict[str, Any]:
    return {
        name.removesuffix("_"): value if isinstance(value, int | float) else str(value)
        for function in functions
        for name, value in sorted(function.keywords.items())
    }
