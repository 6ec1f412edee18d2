"""Collective operations on arrays. Every rank must call them, also a rank with no cells."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap


def local_size(index_map: IndexMap) -> int:
    """The length of an array with an entry for each owned and each ghost index."""
    return index_map.size_local + index_map.num_ghosts


def total(comm: MPI.Comm, values: np.ndarray) -> float:
    """The sum over all ranks."""
    return comm.allreduce(float(np.sum(values)))


def norm(comm: MPI.Comm, values: np.ndarray) -> float:
    """The Euclidean norm over all ranks."""
    return float(np.sqrt(total(comm, np.square(values))))


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The maximum over all ranks; −∞ if there is no value."""
    return comm.allreduce(float(np.max(np.asarray(values, float), initial=-np.inf)), MPI.MAX)


def anywhere(comm: MPI.Comm, mask: np.ndarray | bool) -> bool:
    """Whether any entry is true on any rank."""
    return comm.allreduce(bool(np.any(mask)), MPI.LOR)


def offset(comm: MPI.Comm, count: int) -> int:
    """The sum of the counts of the ranks before this one."""
    return sum(comm.allgather(count)[: comm.rank])


def distinct(comm: MPI.Comm, values: np.ndarray) -> tuple[int, ...]:
    """The integers that occur on any rank, in ascending order."""
    return tuple(sorted(set().union(*comm.allgather(np.unique(values).tolist()))))


def first_point(comm: MPI.Comm, points: np.ndarray) -> np.ndarray | None:
    """The first of all ranks' points in lexicographic order, if there is any."""
    own = points[np.lexsort(points.T[::-1])[:1]].tolist()
    candidates = [point for given in comm.allgather(own) for point in given]
    return np.array(min(candidates)) if candidates else None


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0; every rank gets its result, or raises its exception."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = task()
        except Exception as error:
            failure = error
    received, remote_failure = comm.bcast((result, failure))
    if remote_failure is not None:
        raise failure or remote_failure
    return received


class Route:
    """Sends each row of an array to a rank of its own, and answers back along the same way.

    Only the counts go to all ranks. Rows travel point to point, between ranks that share some.
    """

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows addressed to this rank, ordered by sender."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """The answers to this rank's rows, given an answer for each row that it received."""
        arrived = self._exchange(np.ascontiguousarray(rows), self._received, self._sent)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        requests = [
            post([block, MPI.BYTE], rank)
            for post, array, counts in (
                (self._comm.Irecv, arrived, received),
                (self._comm.Isend, rows, sent),
            )
            for rank, block in enumerate(np.split(array, np.cumsum(counts)[:-1]))
            if block.size
        ]
        MPI.Request.Waitall(requests)
        return arrived


def fetcher(comm: MPI.Comm, count: int, indices: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that picks rows by global index from an array with `count` rows on this rank."""
    if comm.size == 1:
        return lambda rows: rows.take(indices, axis=0)
    starts = np.cumsum([0, *comm.allgather(count)])
    route = Route(comm, np.searchsorted(starts, indices, side="right") - 1)
    wanted = route.send(indices) - starts[comm.rank]
    return lambda rows: route.reply(rows.take(wanted, axis=0))


def shared_sum(index_map: IndexMap, values: np.ndarray) -> np.ndarray:
    """For each owned or ghost entity, the sum of the values that all its ranks hold for it."""
    if index_map.comm.size == 1:
        return values
    vector = la.vector(index_map, int(np.prod(values.shape[1:])))
    vector.array[:] = values.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(values.shape).astype(values.dtype)


def shared_max(index_map: IndexMap, values: np.ndarray) -> np.ndarray:
    """For each owned or ghost entity, the largest value that any of its ranks holds for it."""
    if index_map.comm.size == 1:
        return values
    route = Route(index_map.comm, index_map.owners)
    owned = route.send(index_map.ghosts) - index_map.local_range[0]
    result = values.copy()
    np.maximum.at(result, owned, route.send(values[index_map.size_local :]))
    result[index_map.size_local :] = route.reply(result[owned])
    return result
