"""The command line: `python -m solvers.run METHOD [options]`, or `hypercircle METHOD [options]`."""

import contextlib
import importlib.util
import os
import shlex
import shutil
import signal
import sys
import sysconfig
from collections.abc import Sequence
from typing import Any

from meshes.errors import InputError
from meshes.lazy import deferred_imports
from solvers.cli.console import Console
from solvers.cli.exits import DONE, TOLERANCE_MISSED, Unavailable, guarded
from solvers.cli.listing import listing, versions
from solvers.cli.options import Options, checked, init_parser, one_of, run_parser
from solvers.output.painter import Painter
from solvers.output.wording import missed_tolerance
from solvers.table import EQUATIONS, METHODS

with deferred_imports(__name__):
    from problems.files.template import write_template
    from solvers.driver import drive
    from solvers.job import prepare

NO_DOLFINX = """\
DOLFINx 0.11 is not installed for this Python. Get it in one of these ways:
  pip install '.[standalone]'    in the checkout; Linux x86_64, Python 3.12 or newer
  conda install -c conda-forge fenics-dolfinx mpich
  docker build -f docker/Dockerfile .    which starts from dolfinx/dolfinx:v0.11.0"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    # Importing `solvers` has started MPI, if it is there.
    comm = getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)
    console = Console(is_speaker=comm is None or comm.rank == 0)
    if words[:1] == ["init"]:
        return guarded(comm, console, lambda: _init(words[1:], console))
    return guarded(comm, console, lambda: _run(words, console))


def _run(words: list[str], console: Console) -> int:
    parser = run_parser()
    given = parser.read(words)
    if given.help:
        console.say(parser.format_help().rstrip())
    elif given.version:
        console.say("\n".join(f"{name} {version}" for name, version in versions().items()))
    elif given.list:
        console.say(listing(given.method and one_of("method", given.method, METHODS)))
    else:
        return _solve(checked(given), console)
    return DONE


def _solve(options: Options, console: Console) -> int:
    comm = _world()
    draws = options.plots and comm.rank == 0
    with contextlib.closing(Painter()) if draws else contextlib.nullcontext() as painter:
        _load_petsc()
        job = prepare(comm, options)
        history = drive(job, console, painter)
    return TOLERANCE_MISSED if missed_tolerance(history) else DONE


def _init(words: list[str], console: Console) -> int:
    parser = init_parser()
    given = parser.read(words)
    if given.help:
        console.say(parser.format_help().rstrip())
        return DONE
    if given.mesh is None:
        raise InputError("Name a mesh file, as in 'hypercircle init part.msh'.")
    equation, comm = one_of("equation", given.equation, EQUATIONS), _world()
    _load_petsc()
    path = write_template(comm, given.mesh, equation, given.out)
    method = next(iter(EQUATIONS[equation].methods))
    console.say(f"Wrote {path}. Fill in its data, then run:")
    console.say("  " + shlex.join(["hypercircle", method, "--problem", str(path)]))
    return DONE


def _load_petsc() -> None:
    """PETSc makes a closed pipe fatal. A run must outlive its painter, and a reader like `head`."""
    importlib.import_module("dolfinx.fem.petsc")
    with contextlib.suppress(ValueError):  # only the main thread may set handlers
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)


def _world() -> Any:
    """All ranks, once it is clear that DOLFINx is there to use them."""
    if "mpi4py.MPI" not in sys.modules or importlib.util.find_spec("dolfinx") is None:
        raise Unavailable(NO_DOLFINX)
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if shutil.which(compiler) is None:
        raise Unavailable(
            f"Forms need a C compiler, but '{compiler}' is missing. Install it, or set CC."
        )
    return sys.modules["mpi4py.MPI"].COMM_WORLD


if __name__ == "__main__":
    sys.exit(main())
