"""Shares seeds among workers. One that dies is replaced, and its case counts as a crash."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from support import OPEN_MPI, ROOT

from falsify.cases import draw


def results(seeds, workers, ranks):
    """Yield the result of every seed, as they come."""
    with tempfile.TemporaryDirectory(prefix="falsify-") as scratch:
        running = []
        try:
            for i in range(min(workers, len(seeds))):
                running.append(_Worker(Path(scratch, str(i)), seeds[i::workers], ranks))
            while any(worker.seeds for worker in running):
                time.sleep(0.2)
                for worker in running:
                    yield from worker.news()
        finally:
            for worker in running:
                worker.stop()


class _Worker:
    """A process with the seeds that it has yet to report."""

    def __init__(self, folder, seeds, ranks):
        self.seeds, self._folder, self._ranks = list(seeds), folder, ranks
        folder.mkdir()
        self._start()

    def news(self):
        has_ended = self._process.poll() is not None
        with (self._folder / "results.jsonl").open("rb") as file:
            file.seek(self._read)
            lines = [line for line in file if line.endswith(b"\n")]
        self._read += sum(map(len, lines))
        del self.seeds[: len(lines)]
        yield from map(json.loads, lines)
        if has_ended and self.seeds:
            seed, log = self.seeds.pop(0), (self._folder / "log").read_text(errors="replace")
            crash = f"{log[-3000:]}\nThe worker ended with status {self._process.returncode}."
            yield {
                "seed": seed,
                "family": draw(seed).family,
                "levels": 0,
                "checks": [],
                "crash": crash,
            }
            if self.seeds:
                self._start()

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def _start(self):
        (self._folder / "seeds.json").write_text(json.dumps(self.seeds))
        (self._folder / "results.jsonl").write_text("")
        self._read = 0
        command = [sys.executable, "-m", "mpi4py", "-m", "falsify.worker", str(self._folder)]
        if self._ranks > 1:
            command = [
                "timeout",
                str(600 + 60 * len(self.seeds)),
                "mpirun",
                "-n",
                str(self._ranks),
                *command,
            ]
        environment = OPEN_MPI | dict(os.environ)
        for name, first in (
            ("PATH", [Path(sys.executable).parent]),
            ("PYTHONPATH", [ROOT, ROOT / "tests"]),
        ):
            environment[name] = os.pathsep.join(
                map(str, [*first, *filter(None, [os.getenv(name)])])
            )
        with (self._folder / "log").open("w") as log:
            self._process = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
