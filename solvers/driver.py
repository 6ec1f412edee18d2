"""A run from its first level to its last. It serves the command line and the Python API."""

import contextlib
from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from estimators.estimate import Estimate
from meshes.errors import SolveError
from meshes.refine import Marks
from solvers.adapt import Level, adapt
from solvers.aiming import aimed_marks
from solvers.cli.console import Console
from solvers.cli.listing import versions
from solvers.job import Job
from solvers.measure import Measured, measure
from solvers.memory import MemoryWatch
from solvers.noise import causes
from solvers.output import answers, wording
from solvers.output.history import FORMAT, History, Record
from solvers.sharpening import Sharpening
from solvers.stopping import stop
from solvers.storage import Storage


def drive(job: Job, console: Console, storage: Storage | None) -> tuple[History, Level]:
    """Run a job to its end, and return its history and its last level. Collective.

    Args:
        job: What to solve.
        console: Where to report progress.
        storage: Where to resume from, and to write to. Without one, nothing is written.
    """
    run = _Run(job, console, storage)
    run.introduce()
    try:
        level, fields = run.advance()
    except SolveError as failure:
        message = f"Level {len(run.records)} failed. {failure}"
    else:
        run.conclude(level, fields)
        return run.history, level
    # Outside the `except` block, whose traceback keeps the failed level in memory.
    if storage and run.records:
        run.write_last_good_level(storage)
        message += f" The levels before it are in '{storage.path}'."
    raise SolveError(message)


class _Run:
    """The growing history of a job."""

    def __init__(self, job: Job, console: Console, storage: Storage | None) -> None:
        self._job, self._console, self._storage = job, console, storage
        self.records: list[Record] = list(storage.records) if storage else []
        self.history = _head(job) | {"levels": self.records}
        self._estimator = Sharpening(job, self.records)
        self._unmarked: list[Measured] = []  # the level that the loop marks next

    def introduce(self) -> None:
        """Print what is solved, and the levels that a resumed run already has."""
        self._console.say(wording.title(self.history))
        for text in (*self._job.notices, *(self._storage.notices if self._storage else ())):
            self._console.note(text)
        for number in range(len(self.records)):
            self._print_level(number)

    def advance(self) -> tuple[Level, dict[str, fem.Function]]:
        """Compute levels until one is the last, and return it with its cell fields."""
        job, records, storage = self._job, self.records, self._storage
        memory = MemoryWatch(job.problem.mesh.comm)
        first = number = max(len(records) - 1, 0)
        levels = self._levels()
        while True:
            measured = self._measured(levels, number)
            level, noise, record, fields, _ = measured
            is_new = number == len(records)
            if is_new:
                records.append(record)
            elif job.options.rtol is not None:
                records[-1].setdefault("norm", record["norm"])  # older histories have none
            reason, limit = stop(job, level, records, noise, memory)

            if number == first:
                job.mark(level.estimate)  # may refuse the estimator, so it comes before any change
            if storage:
                self._console.status(f"level {number}: checkpoint ...")
                if number == first:
                    storage.begin()
                if is_new:
                    storage.save_level(number, level)
                storage.commit(self.history)
            if is_new:
                self._print_level(number)

            if reason is not None:
                self.history |= {"stopped": reason, "limit": limit}
                if reason == "exact":
                    self.history["rounding_causes"] = causes(job, level)
                return level, fields
            if warning := wording.out_of_reach(self.history):
                self._console.note(warning)
            number += 1
            self._unmarked.append(measured)
            del measured, level, fields  # frees this level before the next one is solved

    def conclude(self, level: Level, fields: dict[str, fem.Function]) -> None:
        """Write the results, and say what is known of the error."""
        console, storage = self._console, self._storage
        console.comparison(self.records)
        if storage:
            storage.finish(self.history, level, fields)
            console.say(f"\nResults: {storage.path / 'report.html'}, and the files beside it")
        console.say(wording.ending(self.history))
        console.say(wording.verdict(self.history))
        for line in answers.lines(self.records[-1], wording.scope(self.history)):
            console.say(line)
        if storage and self._job.options.show:
            storage.results.show()

    def write_last_good_level(self, storage: Storage) -> None:
        """After a failure, solve the level before it again from its checkpoint, and write it."""
        with contextlib.suppress(SolveError):
            last = self._measured(self._levels(), len(self.records) - 1)
            storage.results.write(self.history, last.level, last.fields)

    def _measured(self, levels: Iterator[Level], number: int) -> Measured:
        """The loop's next level."""
        self._estimator.number = number
        level = next(levels)
        earlier, origin = self.records[:number], self._estimator.entries
        return measure(self._job, level, earlier, self._announce, origin)

    def _mark(self, estimate: Estimate) -> np.ndarray | Marks:
        last = self._unmarked.pop()
        return aimed_marks(self._job, last.level, self.records, last.quantities)

    def _levels(self) -> Iterator[Level]:
        """The loop from the last recorded level, which is solved again, or from level 0."""
        job, start = self._job, None
        if self._storage and self.records:
            mesh, start = self._storage.restore(len(self.records) - 1)
        else:
            mesh = job.first_mesh()
        return adapt(
            job.problem,
            job.solve,
            self._estimator,
            self._mark,
            mesh=mesh,
            start=start,
            ghosts=not job.is_cellwise,
            announce=self._announce,
        )

    def _print_level(self, number: int) -> None:
        self._console.level(self.records, number, rtol=self._job.options.rtol)

    def _announce(self, stage: str) -> None:
        self._console.stage(stage, self.history)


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
        "rtol": options.rtol,
        "parameters": job.parameters,
        "regions": dict(features.region_names),
        "as_meshed": features.is_approximate,
        "notices": list(job.notices),
        "versions": versions(),
    }
