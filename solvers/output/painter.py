"""Draws in a process of its own: where OpenGL is broken, VTK crashes rather than raises.

The process starts with the run, so PyVista and OpenGL are ready by the time the run ends.
"""

import contextlib
import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from typing import Any, NamedTuple


class Order(NamedTuple):
    """Sketches to draw: the domain, the fields, and the indicators of some levels by title."""

    domain: Mapping[str, Any]
    fields: Mapping[str, Any]
    levels: Mapping[str, Mapping[str, Any]]


class Painting(NamedTuple):
    """PNG images of the fields and of the levels of an order."""

    fields: bytes
    levels: list[bytes]


class DrawingError(RuntimeError):
    """The pictures could not be drawn."""


class Painter:
    """The process, which serves one order."""

    def __init__(self, *, is_interactive: bool = False) -> None:
        environment = os.environ | {
            "MPI4PY_RC_INITIALIZE": "0",  # it is none of the ranks
            # The same order as here, so that it finds the same packages.
            "PYTHONPATH": os.pathsep.join(entry or os.curdir for entry in sys.path),
            "MPLBACKEND": "agg",
        }
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  (lives as long as the process)
        flags = ["--interactive"] if is_interactive else []
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=environment,
        )

    def send(self, order: Order) -> None:
        """Hand over the order. If the process has died, `receive` says why."""
        assert self._process.stdin is not None
        with contextlib.suppress(BrokenPipeError), self._process.stdin as pipe:
            pickle.dump(tuple(order), pipe)

    def receive(self) -> Painting:
        """Wait for the pictures, or for the window to be closed."""
        assert self._process.stdout is not None
        answer = self._process.stdout.read()
        if (status := self._process.wait()) == 0:
            return Painting(*pickle.loads(answer))
        self._log.seek(0)
        log = re.sub(r"\x1b\[[\d;]*m", "", self._log.read().decode(errors="replace"))
        last_line = (log.strip().splitlines() or ["no message"])[-1]
        reason = last_line.rpartition("| ")[2].rstrip(".")  # without the prefix of VTK's log
        if status < 0:
            raise DrawingError(
                f"VTK ended with {signal.Signals(-status).name} ({reason}). It needs OpenGL "
                "through EGL or OSMesa; on Debian and Ubuntu, install libegl1 and libgl1-mesa-dri"
            )
        raise DrawingError(reason)

    def close(self) -> None:
        """End the process, if it still runs."""
        with contextlib.suppress(BrokenPipeError), self._log, self._process:
            self._process.kill()


def painter_if(is_needed: bool) -> contextlib.AbstractContextManager[Painter | None]:
    """A painter for the length of a `with` block, or None."""
    return contextlib.closing(Painter()) if is_needed else contextlib.nullcontext()


def has_display() -> bool:
    """Whether a window can be opened."""
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY"))


def _serve(is_interactive: bool) -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever the libraries print goes to the log

    import numpy as np

    from solvers.output import pictures, scenes

    if not is_interactive:
        camera = pictures.Camera()
        corners = np.array([[(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]], np.float32)
        trial: scenes.Sketch = {"corners": corners, "indicator": np.ones(1), "axis": np.array(-1)}
        camera.png([scenes.indicator_scene("", trial, scenes.outline(trial))])
    order = Order(*pickle.load(sys.stdin.buffer))
    edges = scenes.outline(order.domain)
    fields = scenes.field_scenes(order.fields, edges)
    *earlier, last = (scenes.indicator_scene(*level, edges) for level in order.levels.items())
    if is_interactive:
        pictures.show([*fields, last])
        painting = Painting(b"", [])
    else:
        levels = [camera.png([scene], is_compact=True) for scene in earlier]
        painting = Painting(camera.png(fields), [*levels, camera.png([last])])
    with answers:
        pickle.dump(tuple(painting), answers)
    os._exit(0)  # tearing down VTK takes longer than a picture


if __name__ == "__main__":
    _serve("--interactive" in sys.argv)
