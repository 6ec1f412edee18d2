"""What a run prints: plain lines, and on a terminal a status line below them."""

import contextlib
import os
import shutil
import sys
from pathlib import Path

from solvers.output.history import History, Record, compared, target
from solvers.output.tables import comparison, level_row
from solvers.output.wording import nearest, ratio, remarks

_WIDTHS = {"level": 5, "cells": 9, "unknowns": 10, "rate": 5, "seconds": 7}
_ERASE_LINE = "\r\x1b[K"


class Console:
    """Prints only if it is the speaker, as one rank of a command is. `notes` keeps its remarks."""

    def __init__(self, is_speaker: bool) -> None:
        self._is_speaker = is_speaker
        self._is_live = is_speaker and _is_terminal()
        self.notes: list[str] = []

    def say(self, text: str = "") -> None:
        """Print a line."""
        self._write(f"{_ERASE_LINE if self._is_live else ''}{printable(text)}\n")

    def note(self, text: str) -> None:
        """Print a remark, once."""
        if text not in self.notes:
            self.notes.append(text)
            self.say(f"Note: {text}")

    def status(self, text: str = "") -> None:
        """Replace the status line of a terminal."""
        if self._is_live:
            self._write(_ERASE_LINE + text[: shutil.get_terminal_size().columns - 1])

    def stage(self, name: str, history: History) -> None:
        """Show what is being done for the next level, and how far the tolerance is."""
        levels, distance = history["levels"], ""
        if levels and (stricter := target(history)):
            _, limit = stricter
            factor = ratio(levels[-1]["estimate"] / limit, 1)
            distance = f"; the estimate is {factor} times the tolerance {nearest(limit)}"
        self.status(f"level {len(levels)}: {name} ...{distance}")

    def level(self, levels: list[Record], number: int, *, is_relative: bool = False) -> None:
        """Print the line of a level, after the head of the table if it is the first."""
        for remark in remarks(levels[number]):
            self.note(remark)
        row = level_row(levels, number, is_relative=is_relative)
        widths = [_WIDTHS.get(column, max(len(column), 8)) for column in row]
        if number == 0:
            self.say("  ".join(map(str.rjust, row.keys(), widths)))
        self.say("  ".join(map(str.rjust, row.values(), widths)))

    def comparison(self, levels: list[Record]) -> None:
        """Print the table of the compared estimators."""
        if not compared(levels):
            return
        caption, rows = comparison(levels)
        lines = [list(rows[0]), *(list(row.values()) for row in rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        self.say(f"\n{caption}")
        for name, *cells in lines:
            self.say("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))

    def _write(self, text: str) -> None:
        if not self._is_speaker:
            return
        encoding = sys.stdout.encoding or "utf-8"
        if not encoding.lower().startswith("utf"):
            text = text.replace("≤", "<=").replace("θ", "theta").replace("–", "-").replace("−", "-")
        try:
            print(text.encode(encoding, "replace").decode(encoding), end="", flush=True)
        except OSError:
            # Nobody reads any more, as after `| head`. The files are still worth finishing.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def printable(text: str) -> str:
    """Text with its control characters spelt out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def _is_terminal() -> bool:
    """Under mpirun, a rank's output is a pipe or a pseudo-terminal wherever the launcher's goes."""
    if os.environ.get("TERM") == "dumb":
        return False
    with contextlib.suppress(OSError, ValueError):
        process = Path(f"/proc/{os.getppid()}")
        for _ in range(2):  # MPICH puts a proxy in between
            name, _, fields = (process / "stat").read_text().partition("(")[2].rpartition(")")
            if name.startswith(("mpirun", "mpiexec", "prterun", "orterun")):
                return str((process / "fd/1").readlink()).startswith(("/dev/pts/", "/dev/tty"))
            if not name.startswith("hydra"):
                break
            process = Path("/proc", fields.split()[1])
    return sys.stdout.isatty()
