"""A run from its first level to its last: the loop with records, checkpoints and stopping."""

import contextlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from meshes.errors import SolveError
from meshes.parallel import on_root
from solvers import checkpoint
from solvers.adapt import Level, adapt
from solvers.cli.console import Console
from solvers.cli.listing import versions
from solvers.job import Job
from solvers.measure import measure
from solvers.memory import MemoryWatch
from solvers.output import wording
from solvers.output.folder import Folder, open_folder
from solvers.output.history import FORMAT, History, Record, write_history
from solvers.output.painter import Painter, has_display
from solvers.output.results import Results
from solvers.stopping import stop


def drive(job: Job, console: Console, painter: Painter | None) -> History:
    """Run a job to its end, and write all of its results. Collective."""
    comm = job.problem.mesh.comm
    with contextlib.ExitStack() as stack:
        folders: list[Folder] = []  # only rank 0 holds one

        def enter() -> tuple[Path, list[Record], str | None]:
            folder = open_folder(job.options, _settings(job))
            folders.append(stack.enter_context(contextlib.closing(folder)))
            return folder.path, folder.records, folder.notice

        path, records, notice = on_root(comm, enter)
        run = _Run(job, console, painter, path, list(records))
        console.say(wording.title(run.history))
        for text in (*job.notices, *filter(None, [notice])):
            console.note(text)
        if job.options.show and not has_display():
            console.note("--show needs a display, and there is none: no window will open.")
        run.complete(begin=lambda: on_root(comm, lambda: folders[0].begin()))
    return run.history


class _Run:
    """The growing history of a job, and the folder that it goes to."""

    def __init__(
        self, job: Job, console: Console, painter: Painter | None, path: Path, records: list[Record]
    ) -> None:
        self._job, self._console, self._path, self._records = job, console, path, records
        self._comm: MPI.Comm = job.problem.mesh.comm
        self._results = Results(job, path, console, painter)
        self.history = _head(job) | {"levels": records}

    def complete(self, begin: Callable[[], None]) -> None:
        """Compute the missing levels. `begin` clears the folder, once there is something new."""
        for number in range(len(self._records)):
            self._console.level(self._records, number)
        try:
            level, fields = self._advance(begin)
        except SolveError as failure:
            kept = f" The levels before it are in '{self._path}'." if self._records else ""
            message = f"Level {len(self._records)} failed. {failure}{kept}"
        else:
            self._conclude(level, fields)
            return
        if self._records:
            self._salvage()
        raise SolveError(message)

    def _conclude(self, level: Level, fields: dict[str, fem.Function]) -> None:
        self._console.comparison(self._records)
        self._results.write(self.history, level, fields)
        if self._comm.rank == 0:  # only now does the history say that the run has finished
            write_history(self._path, self.history)
        self._console.say(f"\nResults: {self._path / 'report.html'}, and the files beside it")
        self._console.say(wording.ending(self.history))
        self._console.say(wording.verdict(self.history))
        if self._job.options.show:
            self._results.show()

    def _salvage(self) -> None:
        """Write the last good level, which the loop had let go of, from its checkpoint."""
        with contextlib.suppress(SolveError):
            level = next(self._levels())
            _, fields = measure(self._job, level, len(self._records) - 1, self._announce)
            self._results.write(self.history, level, fields)

    def _advance(self, begin: Callable[[], None]) -> tuple[Level, dict[str, fem.Function]]:
        job, records, memory = self._job, self._records, MemoryWatch(self._comm)
        first = number = max(len(records) - 1, 0)
        levels = self._levels()
        while True:
            level = next(levels)
            record, fields = measure(job, level, number, self._announce)
            is_new = number == len(records)
            if is_new:
                records.append(record)
            reason, limit = stop(job, level, records, memory)
            self._console.status(f"level {number}: checkpoint ...")
            if number == first:
                job.mark(level.estimate)  # may refuse the estimator, so it comes before any change
                begin()
            if is_new:
                checkpoint.save(self._checkpoints, number, level.mesh, level.start)
                self._results.remember(number, level)
            on_root(self._comm, self._commit)
            if is_new:
                self._console.level(records, number)
            if reason is not None:
                self.history |= {"stopped": reason, "limit": limit}
                return level, fields
            if wording.is_out_of_reach(self.history):
                self._console.note(wording.OUT_OF_REACH)
            number += 1
            del level, fields  # frees this level before the next one is solved

    def _levels(self) -> Iterator[Level]:
        """The loop from the last recorded level, which is solved again, or from level 0."""
        job, mesh, start = self._job, None, None
        if self._records:
            number, features = len(self._records) - 1, job.problem.mesh.features
            mesh, start = checkpoint.restore(self._comm, self._checkpoints, number, features)
        estimate = job.estimators[job.options.estimator]
        return adapt(
            job.problem,
            job.solve,
            estimate,
            job.mark,
            mesh=mesh,
            start=start,
            ghosts=not job.is_cellwise,
            announce=self._announce,
        )

    @property
    def _checkpoints(self) -> Path:
        return self._path / "checkpoint"

    def _commit(self) -> None:
        write_history(self._path, self.history)
        checkpoint.keep_only(self._checkpoints, len(self._records) - 1)

    def _announce(self, stage: str) -> None:
        self._console.stage(stage, self._records, self._job.options.tol)


def _head(job: Job) -> History:
    options, features = job.options, job.problem.mesh.features
    return {
        "format": FORMAT,
        "method": options.method,
        "problem": options.problem,
        "degree": options.degree,
        "estimator": options.estimator,
        "ranks": job.problem.mesh.comm.size,
        "stopped": None,
        "limit": None,
        "equation": options.equation,
        "marking": options.marking,
        "theta": options.theta,
        "tol": options.tol,
        "parameters": job.parameters,
        "regions": dict(features.region_names),
        "notices": list(job.notices),
        "versions": versions(),
    }


def _settings(job: Job) -> dict[str, Any]:
    """What a resumed run must share with the run that it continues."""
    options = job.options
    settings = {
        "method": options.method,
        "fingerprint": job.fingerprint,
        "--degree": options.degree,
        "--estimator": options.estimator,
        "--compare": sorted(options.compare),
        "--lower-bound": options.lower_bound,
        "--marking": options.marking,
        "--theta": options.theta,
        "--set": job.parameters,
    }
    return json.loads(json.dumps(settings))
