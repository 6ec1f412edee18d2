"""Standard jobs to a guaranteed 1e-6: `python -m bench.jobs`."""

import json
import tempfile
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from bench.run import run

EXAMPLES = Path(__file__).parent.parent / "examples"


class Job(NamedTuple):
    """An example, and the digits on which hp solutions from NGSolve have settled."""

    name: str
    references: dict[str, str]
    unit: float = 1.0

    @property
    def path(self):
        return EXAMPLES / f"{self.name}.toml"

    def misses(self, entries):
        """The quantities without an interval that holds the reference, to its given digits."""

        def holds(entry, digits):
            value, slack = float(digits), 10.0 ** Decimal(digits).as_tuple().exponent / 2
            return entry["lower"] / self.unit - slack <= value <= entry["upper"] / self.unit + slack

        return [
            name
            for name, digits in self.references.items()
            if not (entries[name]["guaranteed"] and holds(entries[name], digits))
        ]


_TEMPERATURES = {"T_A": "7.06417", "T_D": "6.27229", "T_G": "16.33356", "T_H": "16.76717"}
JOBS = [
    Job("nafems_t4", {"T_E": "18.2537565", "heat_lost": "10287.949164"}),
    Job("thermal_bridge", {"heat_flow": "9.491448"} | _TEMPERATURES),
    Job("square_coax", {"capacitance": "10.2340925694"}, unit=8.8541878128e-12),
]


def timed_solve(example, rtol):
    """The best of three whole processes: the seconds, the last line and the levels."""
    with tempfile.TemporaryDirectory() as out:
        path = EXAMPLES / f"{example}.toml"
        command = ["solve", path, "--rtol", rtol, "--no-plots", "--overwrite", "--out", out]
        seconds, last_line = min(run("solvers.run", *command) for _ in range(3))
        return seconds, last_line, json.loads(Path(out, "history.json").read_text())["levels"]


def row(job):
    seconds, last_line, levels = timed_solve(job.name, 1e-6)
    misses = sum(len(job.misses(level["quantities"])) for level in levels)
    return (
        f"| `{job.name}` | {len(job.references)} | `{last_line.partition(',')[0]}` "
        f"| {len(levels)} | {levels[-1]['dofs']:,} | {seconds:.1f} | {misses} |"
    )


if __name__ == "__main__":
    print("| Example | Quantities | The last of them | Levels | Unknowns | Seconds | Misses |")
    print("|---" * 7 + "|", *map(row, JOBS), sep="\n")
