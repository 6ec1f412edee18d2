"""A run on disk: what goes into its folder, and in which order, so that it can always resume."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from meshes.parallel import on_root
from meshes.tagged import TaggedMesh
from solvers import checkpoint
from solvers.adapt import Level
from solvers.cli.console import Console
from solvers.job import Job
from solvers.output.folder import Folder, open_folder
from solvers.output.history import History, Record, write_history
from solvers.output.painter import Painter, has_display
from solvers.output.results import Results


class Storage:
    """The folder of a run, locked until the `with` block ends. Every method is collective.

    Attributes:
        path: The folder.
        records: The levels that an earlier run has left to continue from.
        notices: What the user should know before level 0.
        results: Writes the fields, the pictures and the report.
    """

    def __init__(self, job: Job, console: Console, painter: Painter | None) -> None:
        self._mesh, self._comm = job.problem.mesh, job.problem.mesh.comm
        self._folder: Folder | None = None  # only rank 0 holds it

        def enter() -> tuple[Path, list[Record], str | None]:
            self._folder = open_folder(job.options, _settings(job))
            return self._folder.path, self._folder.records, self._folder.notice

        self.path, self.records, notice = on_root(self._comm, enter)
        self.notices = [notice] if notice else []
        if job.options.show and not has_display():
            self.notices.append("--show needs a display, and there is none: no window will open.")
        self.results = Results(job, self.path, console, painter)
        self._checkpoints = self.path / "checkpoint"

    def begin(self) -> None:
        """Clear what this run replaces."""
        on_root(self._comm, lambda: None if self._folder is None else self._folder.begin())

    def save_level(self, number: int, level: Level) -> None:
        """Write the checkpoint of a level. It counts once `commit` has listed the level."""
        checkpoint.save(self._checkpoints, number, level.mesh, level.start)
        self.results.remember(number, level)

    def commit(self, history: History) -> None:
        """Write the history, and only then delete the checkpoints before its last level."""

        def write() -> None:
            write_history(self.path, history)
            checkpoint.keep_only(self._checkpoints, len(history["levels"]) - 1)

        on_root(self._comm, write)

    def finish(self, history: History, level: Level, fields: Mapping[str, fem.Function]) -> None:
        """Write the results, and only then the history, which says that the run has stopped."""
        self.results.write(history, level, fields)
        self.commit(history)

    def restore(self, number: int) -> tuple[TaggedMesh, np.ndarray | None]:
        """The mesh of the last saved level, and the values from which its solve starts."""
        return checkpoint.restore(self._comm, self._checkpoints, number, self._mesh.features)

    def __enter__(self) -> "Storage":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._folder is not None:
            self._folder.close()


def _settings(job: Job) -> dict[str, Any]:
    """What a resumed run must share with the run that it continues."""
    options = job.options
    settings = {
        "method": options.method,
        "fingerprint": job.fingerprint,
        "curves": job.curves,
        "--degree": options.degree,
        "--estimator": options.estimator,
        "--compare": sorted(options.compare),
        "--compare all": options.compare_all,
        "--lower-bound": options.lower_bound,
        "--marking": options.marking,
        "--theta": options.theta,
        "--set": job.parameters,
        "[quantity]": job.quantities or None,
    }
    return json.loads(json.dumps(settings))
