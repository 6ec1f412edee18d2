"""`hypercircle.solve`: the `solve` command as a function, with keywords for its options."""

import contextlib
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from meshes.errors import InputError, unknown
from meshes.user_meshes import curved_domain
from numerics.spaces import on_domain
from solvers.adapt import Level
from solvers.cli.console import Console
from solvers.cli.options import chosen
from solvers.cli.parsers import solve_parser
from solvers.driver import drive
from solvers.goals import misses_a_tolerance
from solvers.installation import world
from solvers.job import equation_in, equation_of, prepare
from solvers.output import wording
from solvers.output.history import History, Record, plain
from solvers.output.painter import painter_if
from solvers.storage import Storage

# What the history and the messages call a problem that has no file.
_DICTIONARY = "<dict>"
# The entries of the parser that are no keywords. `parameters` stands for `set`.
_NOT_KEYWORDS = {"file", "problem", "set", "list", "version", "help"}


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What is known of a quantity.

    Attributes:
        value: The middle of the interval, or without a proof the computed solution's value.
        lower: The exact value is at least this, if there is a proof.
        upper: And at most this.
        guaranteed: Whether there is a proof.
        caveat: If not, why.
        place: Where a point value or an extremum without a proof is taken.
        singular: Whether the field grows without bound there, so that `value` means nothing.
    """

    value: float
    lower: float | None
    upper: float | None
    guaranteed: bool
    caveat: str | None
    place: tuple[float, ...] | None
    singular: bool


@dataclass(frozen=True, kw_only=True)
class Result:
    """The last level of a run, and its history.

    Attributes:
        u: The solution; for Stokes flow the velocity, and for solids the displacement.
        estimate: The estimate of its error.
        guaranteed: Whether the error is proven to be at most `estimate`.
        norm: The size of `u` in the norm that the estimate measures.
        stopped: Why the run ended: `tol`, `exact`, `max_dofs` or `max_levels`.
        indicators: Each cell's η_T, as a DG0 function on the mesh of `u`.
        levels: The figures of every level, as in `history.json`.
        notices: The notes that the command would have printed.
        quantities: What is known of each quantity, by its name.
    """

    u: fem.Function = field(repr=False)
    estimate: float
    guaranteed: bool
    norm: float
    stopped: str
    indicators: fem.Function = field(repr=False)
    levels: list[Record] = field(repr=False)
    notices: tuple[str, ...]
    quantities: dict[str, Answer] = field(default_factory=dict)


def solve(
    problem: str | os.PathLike[str] | Mapping[str, Any],
    *,
    comm: MPI.Comm | None = None,
    **options: Any,
) -> Result:
    """Solve a problem adaptively, by default to a relative error of 1e-3. Collective.

    It prints nothing, and writes nothing without `out`. A missed tolerance is a warning.

    Args:
        problem: The path of a problem file, a benchmark's name, or a dictionary with a file's
            keys. There, `mesh` may be a DOLFINx mesh, with `cell_tags` and `facet_tags`.
        comm: The ranks that share the work: by default all. A DOLFINx mesh brings its own.
        **options: Those of `hypercircle solve`, such as `method`, `degree`, `tol`, `rtol`,
            `max_dofs`, `max_levels` and `out`. `parameters` is a dictionary for `--set`.
            `None` leaves the default.

    Returns:
        The solution on the last mesh, and what is known of its error.

    Raises:
        ValueError: For bad input, with the cause and the remedy.
        RuntimeError: If a solver fails.
    """
    given = solve_parser().read(_as_words(options))
    if given.out is None and (given.resume or given.show):
        raise InputError("'resume' and 'show' need the results folder: give it as 'out'.")
    everyone = world()  # also refuses a host without a compiler
    comm = everyone if comm is None else comm

    content = problem if isinstance(problem, Mapping) else None
    if content is not None:
        given.problem, equation = _DICTIONARY, equation_in(content)
        comm = next((value.comm for value in content.values() if isinstance(value, Mesh)), comm)
    elif isinstance(problem, str | os.PathLike):
        given.problem = os.fspath(problem)
        equation = equation_of(comm, given.problem)
    else:
        raise InputError(f"The problem must be a path or a dict, not {type(problem).__name__}.")
    job = prepare(comm, chosen(given, equation), content)

    console, writes = Console(is_speaker=False), job.options.out is not None
    with (
        painter_if(writes and job.options.plots and comm.rank == 0) as painter,
        Storage(job, console, painter) if writes else contextlib.nullcontext() as storage,
    ):
        history, level = drive(job, console, storage)
    if misses_a_tolerance(history):
        warnings.warn(f"{wording.verdict(history)} {wording.ending(history)}", stacklevel=2)
    return _result(plain(history), level, tuple(console.notes))


def _as_words(options: Mapping[str, Any]) -> list[str]:
    """The keywords as a command line, so that one parser checks both."""
    defaults = vars(solve_parser().read([]))
    keywords = sorted(defaults.keys() - _NOT_KEYWORDS | {"parameters"})
    words = []
    for key, value in options.items():
        flag = "--" + key.replace("_", "-")
        if key not in keywords:
            raise unknown("keyword", key, keywords)
        if value is None:
            continue
        if key == "parameters":
            if not isinstance(value, Mapping):
                raise InputError("'parameters' must be a dictionary, such as {'penalty': 20}.")
            words += [f"--set={name}={entry}" for name, entry in value.items()]
        elif key == "compare" and isinstance(value, Iterable) and not isinstance(value, str):
            words += [f"{flag}={name}" for name in value]
        elif key == "out" and not isinstance(value, str | os.PathLike):
            raise InputError(f"'out' must be the path of a folder, not {value!r}.")
        elif isinstance(defaults[key], bool):
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"'{key}' must be True or False, not {value!r}.")
            words += [flag] if value else []
        else:
            words.append(f"{flag}={os.fspath(value) if key == 'out' else value}")
    return words


def _result(history: History, level: Level, notices: tuple[str, ...]) -> Result:
    last = history["levels"][-1]
    solution = next(iter(level.approximation.fields().values()))
    domain = curved_domain(level.mesh)
    return Result(
        u=on_domain(solution, domain),
        estimate=last["estimate"],
        guaranteed=last["guaranteed"],
        # An older history that was resumed without a new level has no norm.
        norm=last["norm"] if "norm" in last else level.approximation.norm(),
        stopped=history["stopped"],
        indicators=on_domain(level.estimate.indicators, domain),
        levels=history["levels"],
        notices=notices,
        quantities={name: _answer(entry) for name, entry in last.get("quantities", {}).items()},
    )


def _answer(entry: Record) -> Answer:
    return Answer(
        **{key: entry[key] for key in ("value", "lower", "upper", "guaranteed")},
        caveat=entry.get("caveat"),
        place=tuple(entry["place"]) if "place" in entry else None,
        singular=entry.get("singular", False),
    )
