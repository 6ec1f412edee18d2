"""Run the benchmarks, print their tables, and put them into docs/performance.md.

python -m bench.run [peer] [solve] [enclosures] [loop] [growth] [ranks] [start] [messages]
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run(module, *arguments, ranks=1):
    """The wall time of a process, and the last line that it prints."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", module, *map(str, arguments)]
    begin = time.perf_counter()
    output = subprocess.check_output(command, env=os.environ | ONE_THREAD, text=True, timeout=1800)
    return time.perf_counter() - begin, output.splitlines()[-1]


def result(*arguments, **options):
    return json.loads(run(*arguments, **options)[1])


def fastest(*tasks, repeats=3):
    """The best run of each task. They take turns, so a busy host slows all of them alike."""
    rounds = [[task() for task in tasks] for _ in range(repeats)]
    return [min(runs) for runs in zip(*rounds, strict=True)]


def peer(scratch):
    yield "Element", "Cells", "Ours, µs per cell", "NGSolve", "Ratio", "Our bound / its bound"
    for dim, degree, n in (2, 1, 92), (2, 2, 92), (2, 3, 46), (3, 1, 4), (3, 2, 2):
        cells = result("bench.ours", "save", scratch / "mesh.npz", dim, n)["cells"]
        ours = result("bench.ours", "level", "poisson_lagrange", degree, dim, n)
        theirs = result("bench.peer", "patches", scratch / "mesh.npz", degree)
        times = [1e6 * seconds / cells for seconds in (ours["estimate"], theirs["seconds"])]
        yield (
            f"P{degree}, {dim}D",
            f"{cells:,}",
            f"{times[0]:.1f}",
            f"{times[1]:.0f}",
            f"**{times[1] / times[0]:.0f}**",
            f"{ours['value'] / theirs['estimate']:.3f}",
        )


def solve(scratch):
    yield "Method", "Element", "Unknowns", "Solve, s", "Estimate, s", "Estimate / solve"
    for method, degree, dim, n in (
        ("lagrange", 1, 2, 130),
        ("lagrange", 2, 2, 65),
        ("cr", 1, 2, 76),
        ("rt", 1, 2, 60),
        ("sipg", 1, 2, 54),
        ("lagrange", 1, 3, 16),
    ):
        ours = result("bench.ours", "level", f"poisson_{method}", degree, dim, n)
        times = ours["solve"], ours["estimate"]
        ratio = f"**{times[1] / times[0]:.2f}**"
        names = f"`poisson_{method}`", f"degree {degree}, {dim}D", f"{ours['dofs']:,}"
        yield *names, *(f"{t:.2f}" for t in times), ratio


def enclosures(scratch):
    yield "Formulas", "Element", "Unknowns", "Level, s", "Added time", "`data` / bound"
    for varying in ("source", "all"):
        for degree, dim, n in (1, 2, 30), (1, 2, 90), (2, 2, 15), (2, 2, 45), (2, 3, 3):
            ours = result("bench.ours", "smooth", varying, degree, dim, n)
            added = ours["enclose"] / (ours["level"] - ours["enclose"])
            names = varying, f"P{degree}, {dim}D", f"{ours['dofs']:,}", f"{ours['level']:.2f}"
            yield *names, f"**{100 * added:.0f} %**", f"{ours['data']:.0e}"


def loop(scratch):
    yield (
        "Element",
        "Goal",
        "Ours, s",
        "Unknowns",
        "Error",
        "NGSolve, s",
        "Unknowns",
        "Error",
        "Ratio",
    )
    result("bench.ours", "save", scratch / "mesh.npz")
    for degree, goal in (1, 2e-3), (2, 2e-5):
        out = scratch / f"loop{degree}"
        words = ["poisson_lagrange", "--problem", "lshape_unit_load", "--degree", degree]
        words += ["--no-plots", "--out", out]
        run("solvers.run", *words, "--max-levels", 3)  # fills the caches
        (ours, _), (theirs, line) = fastest(
            partial(run, "solvers.run", *words, "--tol", goal),
            partial(run, "bench.peer", "loop", scratch / "mesh.npz", degree, goal),
        )
        last = json.loads((out / "history.json").read_text())["levels"][-1]
        cells = [
            text
            for seconds, end in ((ours, last), (theirs, json.loads(line)))
            for text in (f"{seconds:.1f}", f"{end['dofs']:,}", f"{end['error']:.2e}")
        ]
        yield f"P{degree}", f"{goal:.0e}", *cells, f"**{theirs / ours:.2f}**"


def growth(scratch):
    stages = "refine", "solve", "estimate"
    yield (
        "Unknowns",
        *(f"{stage}, µs per unknown" for stage in stages),
        "All",
        "Peak memory, kB each",
    )
    runs = [result("bench.ours", "loop", 2_000_000) for _ in range(2)]
    for twins in zip(*runs, strict=True):
        level = min(twins, key=lambda level: sum(level["seconds"].values()))
        if level["dofs"] >= 200_000:
            seconds = [
                *(level["seconds"][stage] for stage in stages),
                sum(level["seconds"].values()),
            ]
            each = (f"{1e6 * value / level['dofs']:.1f}" for value in seconds)
            yield f"{level['dofs']:,}", *each, f"{level['bytes'] / level['dofs'] / 1e3:.2f}"


def ranks(scratch):
    stages = "refine", "solve", "estimate"
    yield (
        "Ranks",
        "Unknowns",
        *(f"{stage}, s" for stage in stages),
        "Process, s",
        "Speed-up",
        "Fullest rank",
    )
    runs = fastest(
        *(partial(run, "bench.ours", "loop", 1_000_000, ranks=n) for n in (1, 2)), repeats=2
    )
    for count, (seconds, line) in enumerate(runs, start=1):
        levels = json.loads(line)
        sums = (sum(level["seconds"][stage] for level in levels) for stage in stages)
        imbalance = max(level["imbalance"] for level in levels if level["dofs"] > 10_000)
        yield (
            str(count),
            f"{levels[-1]['dofs']:,}",
            *(f"{value:.1f}" for value in (*sums, seconds)),
            f"**{runs[0][0] / seconds:.2f}**",
            f"{imbalance:.2f}",
        )


def start(scratch):
    yield "Command", "Ranks", "Seconds"
    for words, count, repeats in (
        ("--help", 1, 3),
        ("--list", 1, 3),
        ("poisson_lagrange --max-dofs 1000 --no-plots", 1, 5),
        ("poisson_lagrange --max-dofs 1000", 1, 5),
        ("poisson_rt", 2, 2),
        ("poisson_rt", 4, 1),
    ):
        command = ["solvers.run", *words.split(), "--out", scratch / words.split()[0].strip("-")]
        best = min(run(*command, ranks=count)[0] for _ in range(repeats))
        yield f"`hypercircle {words}`", str(count), f"{best:.2f}"


def messages(scratch):
    yield "Mesh", "Cells", "Partners", "Of these, no neighbours", "Messages", "kB"
    for dim, times in (2, 8), (3, 4):
        most = result("bench.ours", "messages", dim, times, ranks=8)
        counts = (most[key] for key in ("cells", "partners", "strangers", "messages"))
        yield f"{dim}D", *(f"{count:,}" for count in counts), f"{most['bytes'] / 1e3:,.0f}"


def main(names):
    benchmarks = {
        task.__name__: task
        for task in (peer, solve, enclosures, loop, growth, ranks, start, messages)
    }
    for name in names or benchmarks:
        lines = []
        with tempfile.TemporaryDirectory() as scratch:
            for row in benchmarks[name](Path(scratch)):
                lines.append("| " + " | ".join(row) + " |")
                print(lines[-1], flush=True)
        lines.insert(1, "|---" * len(row) + "|")
        table = "\n".join([f"<!-- {name} -->", *lines, "<!-- end -->"])
        PAGE.write_text(
            re.sub(f"<!-- {name} -->.*?<!-- end -->", table, PAGE.read_text(), flags=re.S)
        )
        print()


if __name__ == "__main__":
    main(sys.argv[1:])
