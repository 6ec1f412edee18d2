"""The command line: `hypercircle solve FILE.toml`, `hypercircle METHOD` and `hypercircle init`."""

import argparse
import shlex
import sys
from collections.abc import Sequence

from meshes.errors import InputError
from meshes.lazy import deferred_imports
from solvers.cli.console import Console
from solvers.cli.exits import DONE, TOLERANCE_MISSED, guarded
from solvers.cli.listing import listing, versions
from solvers.cli.options import Options, checked, chosen, one_of
from solvers.cli.parsers import Parser, init_parser, run_parser, solve_parser
from solvers.goals import misses_a_tolerance
from solvers.installation import load_dolfinx, world
from solvers.output.painter import painter_if
from solvers.table import EQUATIONS, METHODS

with deferred_imports(__name__):
    from problems.files.template import write_template
    from solvers.driver import drive
    from solvers.job import equation_of, prepare
    from solvers.storage import Storage


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    # Importing `solvers` has started MPI, if it is there.
    comm = getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)
    console = Console(is_speaker=comm is None or comm.rank == 0)
    if words[:1] == ["init"]:
        return guarded(comm, console, lambda: _init_command(words[1:], console))
    if words[:1] == ["solve"]:
        return guarded(comm, console, lambda: _solve_command(words[1:], console))
    return guarded(comm, console, lambda: _method_command(words, console))


def _solve_command(words: list[str], console: Console) -> int:
    parser = solve_parser()
    given = parser.read(words)
    if text := _information(parser, given):
        console.say(text)
        return DONE
    if bool(given.file) == bool(given.problem):
        raise InputError("Name one problem file, as in 'hypercircle solve part.toml'.")
    given.problem = given.file or given.problem
    comm = world()
    load_dolfinx()
    return _run(chosen(given, equation_of(comm, given.problem)), console)


def _method_command(words: list[str], console: Console) -> int:
    parser = run_parser()
    given = parser.read(words)
    if text := _information(parser, given):
        console.say(text)
        return DONE
    return _run(checked(given), console)


def _init_command(words: list[str], console: Console) -> int:
    parser = init_parser()
    given = parser.read(words)
    if given.help:
        console.say(parser.format_help().rstrip())
        return DONE
    if given.mesh is None:
        raise InputError("Name a mesh or geometry file, as in 'hypercircle init part.msh'.")
    equation, comm = one_of("equation", given.equation, EQUATIONS), world()
    load_dolfinx()
    path = write_template(comm, given.mesh, equation, given.out, console.say)
    method = next(iter(EQUATIONS[equation].methods))
    console.say(f"Wrote {path}. Fill in its data, then run:")
    console.say("  " + shlex.join(["hypercircle", "solve", str(path)]))
    console.say("or, with a method of your choice:")
    console.say("  " + shlex.join(["hypercircle", method, "--problem", str(path)]))
    return DONE


def _information(parser: Parser, given: argparse.Namespace) -> str | None:
    """What `--help`, `--version` or `--list` asks for."""
    if given.help:
        return parser.format_help().rstrip()
    if given.version:
        return "\n".join(f"{name} {version}" for name, version in versions().items())
    if given.list:
        return listing(given.method and one_of("method", given.method, METHODS))
    return None


def _run(options: Options, console: Console) -> int:
    comm = world()
    with painter_if(options.plots and comm.rank == 0) as painter:
        load_dolfinx()
        job = prepare(comm, options)
        with Storage(job, console, painter) as storage:
            history, _ = drive(job, console, storage)
    return TOLERANCE_MISSED if misses_a_tolerance(history) else DONE


if __name__ == "__main__":
    sys.exit(main())
