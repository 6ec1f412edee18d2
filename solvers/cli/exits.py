"""How the command ends: one message, one exit status, and no rank left waiting."""

import contextlib
import math
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

from meshes.errors import InputError, SolveError
from solvers.cli.console import Console, printable
from solvers.installation import Unavailable

DONE, FAILED, BAD_INPUT, TOLERANCE_MISSED = 0, 1, 2, 3

_RESUME = "Finished levels are kept: repeat the command with --resume to continue."
# How many seconds a failed rank waits for the others, if they are expected to fail too, or not.
_PATIENCE, _BRIEFLY = 20.0, 2.0


def guarded(comm: Any, console: Console, command: Callable[[], int]) -> int:
    """The exit status of a command that runs on all ranks of `comm`, which is None without MPI."""
    # The ranks meet on a communicator of their own, since a failure leaves others in mid-exchange.
    exit_comm = comm.Dup() if comm is not None and comm.size > 1 else None
    message, patience = None, _PATIENCE
    try:
        status, patience = command(), math.inf
    except InputError as error:
        status, message = BAD_INPUT, f"Error: {error}"
    except (SolveError, Unavailable) as error:
        status, message = FAILED, f"Error: {error}"
    except KeyboardInterrupt:
        status, message, patience = FAILED, f"Interrupted. {_RESUME}", _BRIEFLY
    except MemoryError:
        status, message, patience = FAILED, f"Error: Out of memory. {_RESUME}", _BRIEFLY
    except OSError as error:
        where = f" ('{error.filename}')" if error.filename else ""
        status, message = FAILED, f"Error: {error.strerror or error}{where}. {_RESUME}"
        patience = _BRIEFLY
    except Exception:
        status, message, patience = FAILED, traceback.format_exc().rstrip(), _BRIEFLY
    console.status()
    if exit_comm is None:
        _report(message)
        return status
    # Low ranks give up first, so that only one speaks.
    if not _all_arrive(exit_comm, patience + 0.5 * math.log2(1 + comm.rank)):
        _report(message)
        time.sleep(0.1)  # the launcher drops what it has not forwarded yet
        comm.Abort(status)
    outcomes = exit_comm.allgather((status, message))
    exit_comm.Free()
    failures = [(code, text) for code, text in outcomes if text is not None]
    status, message = (failures or outcomes)[0]
    _report(message if comm.rank == 0 else None)
    return status


def _all_arrive(exit_comm: Any, patience: float) -> bool:
    """A barrier that gives up, and that sleeps: waiting ranks leave the cores to the others."""
    request, deadline = exit_comm.Ibarrier(), time.monotonic() + patience
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        with contextlib.suppress(KeyboardInterrupt):  # the rank that still works reports it
            time.sleep(0.01)
    return True


def _report(message: str | None) -> None:
    if message is not None:
        print(printable(message), file=sys.stderr, flush=True)
