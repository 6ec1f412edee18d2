"""The command: `PYTHONPATH=tests python -m falsify`. It fails on a violation or a crash."""

import argparse
import contextlib
import itertools
import json
import signal
import sys
import time
from pathlib import Path

import solvers  # noqa: F401  (sets the thread counts and starts MPI before NumPy and DOLFINx load)

# isort: split
from falsify import pool, report
from falsify.cases import draw


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m falsify", description=__doc__)
    add = parser.add_argument
    add("--first", type=int, default=0, help="the first seed")
    add("--count", type=int, default=100, help="the number of cases")
    add("--workers", type=int, default=1, help="processes, or MPI jobs, that share the cases")
    add("--ranks", type=int, default=1, help="the ranks of each worker")
    add("--only", metavar="A,B", help="only cases with all these labels, such as eddy or glue,3d")
    add("--seed", type=int, help="print this one case as a problem file, and all of its checks")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="keep results.json, and with --seed the case's files",
    )
    options = parser.parse_args(arguments)
    if min(options.count, options.workers, options.ranks) < 1:
        parser.error("--count, --workers and --ranks must be at least 1")
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)

    if options.seed is None:
        seeds, shown = _seeds(options.first, options.count, options.only), ("violated",)
    else:
        seeds, shown, case = [options.seed], report.VERDICTS, draw(options.seed)
        print(case.text(f"seed{options.seed}"), flush=True)
        if options.out:
            case.write(options.out, f"seed{options.seed}")

    results, begin = [], time.perf_counter()
    # A run that is interrupted ends its workers, reports what it has, and fails.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    coming = pool.results(seeds, options.workers, options.ranks)
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(coming):
        for result in coming:
            results.append(result)
            for line in report.lines_of(result, shown):
                print(line, flush=True)
            if len(results) % 500 == 0:
                print(f"{len(results)} of {len(seeds)} cases", flush=True)
    print(f"\n{report.summary(results)}\nThat took {time.perf_counter() - begin:.0f} s.")
    if options.out:
        (options.out / "results.json").write_text(json.dumps(results))
    return int(len(results) < len(seeds) or any(map(report.has_failed, results)))


def _seeds(first, count, only):
    if only is None:
        return list(range(first, first + count))
    seeds, wanted = [], set(only.split(","))
    for seed in itertools.count(first):
        if wanted.issubset(draw(seed).labels):
            seeds.append(seed)
        if len(seeds) == count:
            break
        if not seeds and seed > first + 10_000:
            sys.exit(f"None of 10,000 cases has the labels {only}. --seed shows those of a case.")
    return seeds


if __name__ == "__main__":
    sys.exit(main())
