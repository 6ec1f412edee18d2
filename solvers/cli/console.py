"""What a run prints: plain lines, and on a terminal a status line below them."""

import contextlib
import os
import shutil
import sys
import unicodedata
from pathlib import Path

from solvers.output.history import History, Record, compared
from solvers.output.tables import comparison, level_row, quantity_row
from solvers.output.wording import distance, remarks

_WIDTHS = {"level": 5, "cells": 9, "unknowns": 10, "rate": 5, "seconds": 7}
_QUANTITY_WIDTH = 22
_IN_ASCII = str.maketrans({"≤": "<=", "θ": "theta", "–": "-", "−": "-", "±": "+/-"})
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
            text, room = _encodable(text), shutil.get_terminal_size().columns - 1
            text = text[:room]
            while _width(text) > room:
                text = text[:-1]
            self._write(_ERASE_LINE + text)

    def stage(self, name: str, history: History) -> None:
        """Show what is being done for the next level, and how far the tolerance is."""
        levels = history["levels"]
        if self._is_live:
            far = distance(history) if levels else None
            self.status(f"level {len(levels)}: {name} ...{f'; {far}' if far else ''}")

    def level(self, levels: list[Record], number: int, *, rtol: float | None = None) -> None:
        """Print the line of a level, after the head of the table if it is the first."""
        for remark in remarks(levels[number]):
            self.note(remark)
        answers = quantity_row(levels, number, rtol)
        row = level_row(levels, number, is_relative=rtol is not None and not answers)
        widths = [_WIDTHS.get(column, max(len(column), 8)) for column in row]
        widths += [5 if key == "known" else max(_width(key), _QUANTITY_WIDTH) for key in answers]
        row |= answers
        if number == 0:
            self.say("  ".join(map(_right_aligned, row.keys(), widths)))
        self.say("  ".join(map(_right_aligned, row.values(), widths)))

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
        try:
            print(_encodable(text), end="", flush=True)
        except OSError:
            # Nobody reads any more, as after `| head`. The files are still worth finishing.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def printable(text: str) -> str:
    """Text with its control characters spelt out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def _encodable(text: str) -> str:
    """Text in the characters that the output can show."""
    encoding = sys.stdout.encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.translate(_IN_ASCII)
    return text.encode(encoding, "replace").decode(encoding)


def _width(text: str) -> int:
    """The columns that a text fills: none for an accent, and two for an ideograph."""
    letters = (c for c in text if not unicodedata.combining(c))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in letters)


def _right_aligned(text: str, width: int) -> str:
    return " " * (width - _width(_encodable(text))) + text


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
