"""Writing files so that a kill or a full disk leaves the old ones whole, and no rank waiting."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    from mpi4py import MPI


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete and on disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as fault:
        raise OSError(fault.errno, fault.strerror or str(fault), str(path)) from fault
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Replace a file by UTF-8 text."""
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def on_all[T](comm: "MPI.Comm", task: Callable[[], T]) -> T:
    """Run a task without communication on every rank. If it fails on one, it fails on all."""
    failure = None
    try:
        result = task()
    except Exception as error:
        failure = error
    for remote in comm.allgather(failure):
        if remote is not None:
            raise failure or remote
    return result


def on_root_while_others_sleep(comm: "MPI.Comm", task: Callable[[], None]) -> None:
    """Run a long task on rank 0, and fail on all if it fails. A plain barrier would spin."""

    def run_and_meet() -> None:
        try:
            if comm.rank == 0:
                task()
        finally:
            request = comm.Ibarrier()
            while not request.Test():
                time.sleep(0.01)

    on_all(comm, run_and_meet)
