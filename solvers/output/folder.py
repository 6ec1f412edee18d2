"""The results folder. `run.json` says whose it is and which files in it are the run's own."""

import contextlib
import errno
import fcntl
import itertools
import json
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from meshes.errors import InputError
from solvers.cli.options import Options
from solvers.output.files import write_text
from solvers.output.history import Record, read_history
from solvers.table import EQUATION_OF

FORMAT = 1

# A run that is unfinished after this many seconds is replaced only on request.
_WORTH_KEEPING = 60

_MANIFEST = "run.json"
_RECORDS = ("history.json", "history.csv", "checkpoint")
_FIELDS = ("solution.vtu", "solution.pvtu", "solution-pieces", "report.html")
_PICTURES = ("indicators.png", "solution.png", "convergence.png", "effectivity.png")

# Manifests without the key "--compare all" come from a version in which `all` meant this many
# estimators: by method, or else by equation. It is a record of that version, and never changes.
_FORMER_ALL = {"poisson_lagrange": 8, "poisson_cr": 27, "poisson": 7, "eddy": 2}
_FORMER_ALL_OTHERWISE = 5


class _Taken(InputError):
    """The folder holds something that this run must not replace."""


class Folder:
    """A locked folder that this run may write to. Lives on one rank.

    Attributes:
        path: The folder.
        records: The levels to continue from.
        notice: What will be replaced, if anything.
    """

    def __init__(self, path: Path, options: Options, settings: dict[str, Any]) -> None:
        self.path, self._settings = path, settings
        self.records: list[Record] = []
        self.notice: str | None = None
        self._names = [*_RECORDS, *_FIELDS, *(_PICTURES if options.plots else ())]
        self._is_new = not os.path.lexists(path)
        if options.resume and self._is_new:
            raise InputError(f"There is no run to resume in '{path}': check --out.")
        self._lock = _locked(path)
        try:
            self._inspect(options)
        except InputError:
            self.close()
            raise

    def begin(self) -> None:
        """Clear what this run replaces. Called once it has a level to show for it."""
        kept = _RECORDS if self.records else ()
        for name in self._owned:  # the history goes first, so it never outlives its checkpoint
            path = self.path / name
            if name in kept:
                continue
            if path.is_dir() and not path.is_symlink():
                _clear(path)
            else:
                path.unlink(missing_ok=True)
        manifest = {"format": FORMAT, "settings": self._settings, "files": self._names}
        write_text(self.path / _MANIFEST, json.dumps({"hypercircle": manifest}, indent=1) + "\n")

    def close(self) -> None:
        """Release the folder, and remove it if this run made it for nothing."""
        if self._is_new:
            with contextlib.suppress(OSError):
                self.path.rmdir()
        os.close(self._lock)

    def _inspect(self, options: Options) -> None:
        manifest, history = _manifest(self.path), read_history(self.path)
        listed = manifest["files"] if manifest else []
        self._owned = [name for name in (*_RECORDS, *_FIELDS, *_PICTURES) if name in listed]
        # A run that was killed before its first level has left an empty folder.
        if options.resume and any(self.path.iterdir()):
            if manifest is None:
                raise InputError(f"There is no run to resume in '{self.path}': check --out.")
            _refuse_changes(self.path, manifest["settings"], self._settings)
            if history is None and (self.path / "history.json").exists():
                raise InputError(
                    f"Cannot read '{self.path / 'history.json'}'. Start again, with --overwrite."
                )
            self.records = history["levels"] if history else []
        for name in (*self._names, *([] if manifest else [_MANIFEST])):
            if name not in self._owned and os.path.lexists(self.path / name):
                raise _Taken(
                    f"'{self.path / name}' is not from a run of this version, and would be "
                    "replaced. Move it, or choose another --out."
                )
        if manifest is None or history is None or options.resume:
            return
        earlier = f"{history['method']} on '{history['problem']}'"
        if not options.overwrite:
            if manifest["settings"].get("fingerprint") != self._settings["fingerprint"]:
                raise _Taken(
                    f"'{self.path}' holds the results of another problem ({earlier}, or other "
                    "data under that name). Choose another --out, or add --overwrite."
                )
            seconds = sum(sum(record["seconds"].values()) for record in history["levels"])
            if history["stopped"] is None and seconds > _WORTH_KEEPING:
                raise InputError(
                    f"'{self.path}' holds an unfinished run. Add --resume to continue it, "
                    "or --overwrite to start again."
                )
        self.notice = f"Replacing the earlier run of {earlier} in '{self.path}'."


def open_folder(options: Options, settings: dict[str, Any]) -> Folder:
    """The folder of `--out`; by default the first under `results` that is free or this run's."""
    if options.out is not None:
        return Folder(options.out, options, settings)
    paths = _default_paths(options)
    if options.resume:
        for path in itertools.takewhile(Path.exists, paths):
            manifest = _manifest(path)
            if manifest and not _changed_keys(manifest["settings"], settings):
                return Folder(path, options, settings)
        return Folder(next(_default_paths(options)), options, settings)
    while True:
        with contextlib.suppress(_Taken):
            return Folder(next(paths), options, settings)


def resumes_straight(options: Options) -> bool:
    """Whether a run is to be resumed that had no curved cells, so that it must not get any."""
    if not options.resume:
        return False
    paths = (
        [options.out] if options.out else itertools.takewhile(Path.exists, _default_paths(options))
    )
    curves = [found["settings"].get("curves") for found in map(_manifest, paths) if found]
    return bool(curves) and not any(curves)


def _default_paths(options: Options) -> Iterator[Path]:
    name = re.sub(r"[^\w.-]", "_", f"{options.method}-{Path(options.problem).stem}")
    return (Path("results", name if n == 1 else f"{name}-{n}") for n in itertools.count(1))


def _locked(path: Path) -> int:
    try:
        path.mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, "it is not writable")
        descriptor = os.open(path, os.O_RDONLY)
    except OSError as fault:
        reason = "it is a file" if isinstance(fault, FileExistsError) else fault.strerror
        raise InputError(f"Cannot write to '{path}': {reason}. Choose another --out.") from fault
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise _Taken(f"Another run is writing to '{path}'. Choose another --out.") from None
    except OSError:
        pass  # some cluster file systems have no locks
    return descriptor


def _manifest(path: Path) -> dict[str, Any] | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        manifest = json.loads((path / _MANIFEST).read_bytes())["hypercircle"]
        if manifest["format"] == FORMAT:
            return {"settings": dict(manifest["settings"]), "files": list(manifest["files"])}
    return None


def _changed_keys(earlier: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """The settings that differ. `--compare all` is the same request, however many that are now."""
    ignored = {"--compare all"}
    if now["--compare all"] and _compared_all(earlier):
        ignored.add("--compare")
    return [key for key, value in now.items() if key not in ignored and earlier.get(key) != value]


def _compared_all(settings: dict[str, Any]) -> bool:
    if "--compare all" in settings:
        return settings["--compare all"]
    method = settings.get("method", "")
    of_equation = _FORMER_ALL.get(EQUATION_OF.get(method, ""), _FORMER_ALL_OTHERWISE)
    return len(settings.get("--compare", ())) == _FORMER_ALL.get(method, of_equation)


def _refuse_changes(path: Path, earlier: dict[str, Any], now: dict[str, Any]) -> None:
    if not (changed := _changed_keys(earlier, now)):
        return
    key = changed[0]
    if key in ("fingerprint", "curves"):
        change = "the problem has changed (its mesh, data or parameters)"
    else:
        change = f"{key} was {json.dumps(earlier.get(key))} and is now {json.dumps(now[key])}"
    raise InputError(
        f"Cannot resume the run in '{path}': {change}. Repeat its options, which "
        f"{_MANIFEST} lists, or start a new run with another --out."
    )


def _clear(folder: Path) -> None:
    """Remove a run's subfolder, except for what the user has put there."""
    for path in folder.iterdir():
        if re.fullmatch(r"level-\d{3,}", path.name):
            shutil.rmtree(path)
        elif re.fullmatch(r"\.?(rank-\d+\.vtu|sketch-\d+\.npz)(\.partial)?", path.name):
            path.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()
