"""Everything that a run leaves beside its history: the fields, the pictures and the report."""

import contextlib
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from dolfinx import fem

from meshes.lazy import deferred_imports
from meshes.parallel import on_root
from solvers.adapt import Level
from solvers.cli.console import Console
from solvers.job import Job
from solvers.output.files import on_root_while_others_sleep, replacing, write_text
from solvers.output.history import History
from solvers.output.painter import DrawingError, Order, Painter, has_display
from solvers.output.report import report
from solvers.output.sketch import PICTURE, THUMBNAIL, Sketch, sketch
from solvers.output.vtu import owned_values, write_solution

with deferred_imports(__name__):
    from solvers.output import plots

# The report shows at most this many levels, evenly spread.
_FRAMES = 20


class Results:
    """Writes into a run's folder. Only rank 0 has a painter, and only if pictures are wanted."""

    def __init__(self, job: Job, folder: Path, console: Console, painter: Painter | None) -> None:
        self._job, self._folder, self._console, self._painter = job, folder, console, painter
        self._comm = job.problem.mesh.comm
        self._last: Order | None = None

    def remember(self, number: int, level: Level) -> None:
        """Keep a thumbnail sketch of a level, to be drawn when the run ends. Collective."""
        if not self._job.options.plots:
            return
        indicators = {"indicator": owned_values(level.estimate.indicators)}
        thumbnail = sketch(level.mesh, THUMBNAIL, cell_fields=indicators)

        def save() -> None:
            with replacing(self._sketch_path(number)) as file:
                np.savez(file, allow_pickle=False, **thumbnail)

        on_root(self._comm, save)

    def write(
        self, history: History, level: Level, cell_fields: Mapping[str, fem.Function]
    ) -> None:
        """Write the last level, then draw it. Collective."""
        mesh, degree = level.mesh, level.approximation.degree
        fields = level.approximation.fields()
        by_cell = {name: owned_values(function) for name, function in cell_fields.items()}
        self._console.status("writing the solution ...")
        write_solution(self._folder, mesh, degree, fields, by_cell)
        if self._job.options.plots or self._job.options.show:
            self._console.status("drawing ...")
            drawn = {name: field for name, field in fields.items() if len(field.ufl_shape) < 2}
            domain = mesh if mesh.features.curves else self._job.problem.mesh
            is_cut = "displacement" not in fields
            indicators = sketch(mesh, PICTURE, cell_fields={"indicator": by_cell["indicator"]})
            self._last = Order(
                sketch(domain, PICTURE, is_cut=False),
                sketch(mesh, PICTURE, fields=drawn, degree=degree, is_cut=is_cut),
                {_title(history, len(history["levels"]) - 1): indicators},
            )
        on_root_while_others_sleep(self._comm, lambda: self._illustrate(history))

    def show(self) -> None:
        """Open the last level in a window on rank 0, and return once it is closed."""
        if self._comm.rank > 0 or self._last is None or not has_display():
            return
        self._console.status("close the window to end the run ...")
        try:
            with contextlib.closing(Painter(is_interactive=True)) as painter:
                painter.send(self._last)
                painter.receive()
        except DrawingError as failure:
            self._console.note(f"Could not open the window: {failure}.")

    def _illustrate(self, history: History) -> None:
        images: dict[str, bytes] = {}
        frames: dict[int, bytes] = {}
        notes: list[str] = []
        if self._painter is not None and self._last is not None:
            last = len(history["levels"]) - 1
            earlier = dict(self._thumbnails(last))
            levels = {_title(history, number): found for number, found in earlier.items()}
            self._painter.send(self._last._replace(levels=levels | dict(self._last.levels)))
            with _noting("the plots", notes):
                images["convergence.png"] = plots.convergence(history)
                if png := plots.effectivities(history):
                    images["effectivity.png"] = png
            with _noting("the solution and the indicators", notes):
                painting = self._painter.receive()
                images |= {"solution.png": painting.fields, "indicators.png": painting.levels[-1]}
                frames = dict(zip([*earlier, last], painting.levels, strict=True))
        for name, png in images.items():
            with replacing(self._folder / name) as file:
                file.write(png)
        page = report(history, self._job.text, images, frames, notes)
        write_text(self._folder / "report.html", page)
        for note in notes:
            self._console.note(note)

    def _thumbnails(self, last: int) -> Iterator[tuple[int, Sketch]]:
        evenly_spread = np.unique(np.linspace(0, last, _FRAMES).round().astype(int))
        for number in evenly_spread[:-1].tolist():
            # Levels that were computed with --no-plots have none.
            with (
                contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile),
                np.load(self._sketch_path(number)) as arrays,
            ):
                yield number, dict(arrays)

    def _sketch_path(self, number: int) -> Path:
        return self._folder / "checkpoint" / f"sketch-{number:03d}.npz"


def _title(history: History, number: int) -> str:
    return f"Indicators on level {number}, {history['levels'][number]['cells']:,} cells"


@contextlib.contextmanager
def _noting(subject: str, notes: list[str]) -> Iterator[None]:
    """A failed picture is worth a note, but must not cost the run its results."""
    try:
        yield
    except Exception as failure:
        notes.append(f"Could not draw {subject}: {failure}. The other results are complete.")
