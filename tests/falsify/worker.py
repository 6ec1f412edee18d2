"""One process, or one MPI job, for many cases: `python -m falsify.worker FOLDER`.

It reads the seeds from FOLDER/seeds.json, and appends a line for each to FOLDER/results.jsonl.
"""

import faulthandler
import json
import sys
from pathlib import Path

import solvers  # noqa: F401  (sets the thread counts and starts MPI before NumPy and DOLFINx load)

# isort: split
from mpi4py import MPI

from falsify.judge import attack

# Seconds after which a case counts as hung. With cold kernels, the slowest take a minute.
PATIENCE = 600


def serve(folder):
    comm = MPI.COMM_WORLD
    faulthandler.enable()
    for seed in json.loads((folder / "seeds.json").read_text()):
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        result = attack(comm, seed, folder)
        comm.barrier()  # a rank that has crashed must be blamed on this seed
        if comm.rank == 0:
            with (folder / "results.jsonl").open("a") as file:
                print(json.dumps(result), file=file)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
