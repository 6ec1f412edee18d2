"""Predicts whether the next level fits into memory. Where there is no /proc, it always does."""

import contextlib
import math
import resource
from pathlib import Path

from mpi4py import MPI

from meshes.parallel import anywhere
from numerics.patches import budget

# The most that compiling and loading kernels adds on the first level, in bytes per rank.
_WARM_UP = 300e6
# Growth is uneven from level to level.
_MARGIN = 1.2


class MemoryWatch:
    """Extrapolates the peak memory that the levels have used so far."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._fixed = _sizes("/proc/self/status").get("VmHWM", 0) + _WARM_UP

    def allows(self, growth: float, dim: int) -> bool:
        """Whether a mesh with `growth` times as many cells can be solved. Collective."""
        own = _sizes("/proc/self/status")
        peak = own.get("VmHWM", 0)
        self._fixed = min(self._fixed, peak)
        # The factors of a sparse matrix grow like N log N in 2D and like N^(4/3) in 3D.
        kept = budget.HighWater.size
        growing = max(peak - self._fixed - kept, 0)
        extra = growing * (_MARGIN * growth ** (1.1 if dim == 2 else 4 / 3) - 1)
        extra += max(min(growth * kept, budget.KEPT / self._comm.size) - kept, 0)

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        # Solvers reserve about half as much again as they touch.
        unmappable = limit != resource.RLIM_INFINITY and own.get("VmPeak", 0) + 1.5 * extra > limit
        host = MPI.Get_processor_name()
        needs = self._comm.allgather((host, peak + extra - own.get("VmRSS", 0)))
        needed = sum(need for name, need in needs if name == host)
        return not anywhere(self._comm, unmappable or needed > available())


def available() -> float:
    """The bytes that this host, and the container or batch job around the run, can still give."""
    room = [_sizes("/proc/meminfo").get("MemAvailable", math.inf)]
    for line in _text("/proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers in ("", "memory"):
            group = Path("/sys/fs/cgroup", controllers, path.lstrip("/"))
            room += [_room_in(folder) for folder in (group, *group.parents)]
    return min(room)


def _room_in(group: Path) -> float:
    """The limit of a control group, version 2 or 1, less what it holds and cannot drop."""
    limit = (_text(group / "memory.max") or _text(group / "memory.limit_in_bytes")).strip()
    if not limit.isdigit():
        return math.inf
    held = dict(line.split() for line in _text(group / "memory.stat").splitlines())
    return int(limit) - int(held.get("anon") or held.get("total_rss") or 0)


def _sizes(path: str) -> dict[str, float]:
    rows = (line.split() for line in _text(path).splitlines() if line.endswith(" kB"))
    return {row[0].rstrip(":"): 1024 * float(row[1]) for row in rows}


def _text(path: str | Path) -> str:
    with contextlib.suppress(OSError):
        return Path(path).read_text()
    return ""
