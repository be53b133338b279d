"""Moving rows of arrays between ranks, so that no rank needs them all."""

import numpy as np

from dolfrac.core.parallel import Array, Comm


def distinct(labels: Array) -> tuple[Array, Array]:
    """A place at which each distinct label occurs, and for each label its number among the distinct ones.

    They are numbered in the order of those places, which keeps neighbours close in memory.
    """
    known, numbers = np.unique(labels, return_inverse=True)
    places, is_place = np.empty(len(known), dtype=np.int64), np.zeros(len(labels), dtype=bool)
    places[numbers] = np.arange(len(labels))
    is_place[places] = True
    return np.flatnonzero(is_place), (np.cumsum(is_place) - 1)[places][numbers]


def numbered(comm: Comm, labels: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """Number the labels of all ranks, each of which has any label once at most, with a row of `values`. Collective.

    Returns the number of each of `labels`, whether another rank has it too, and the labels and values of this
    rank's run of numbers.
    """
    if comm.size == 1:
        return np.arange(len(labels)), np.zeros(len(labels), dtype=bool), labels, values
    route = _Route(comm, labels % comm.size)  # all who have a label meet at one rank, which picks its keeper
    places, which = distinct(route.send(labels))
    kept = route.answer(places[which] == np.arange(len(which)))
    start = sum(comm.allgather(np.count_nonzero(kept))[: comm.rank])
    numbers = route.answer(route.send(start + np.cumsum(kept) - 1)[places[which]])
    return numbers, route.answer(np.bincount(which)[which] > 1), labels[kept], values[kept]


def fetched(comm: Comm, rows: Array, *tables: Array) -> list[Array]:
    """Those `rows` of each of the `tables`, whose rows are numbered through the ranks in turn. Collective."""
    if comm.size == 1:
        return [table[rows] for table in tables]
    starts = np.cumsum([0, *comm.allgather(len(tables[0]))])
    route = _Route(comm, np.searchsorted(starts, rows, side="right") - 1)
    wanted = route.send(rows) - starts[comm.rank]
    return [route.answer(table[wanted]) for table in tables]


def united(comm: Comm, keys: Array) -> Array:
    """The distinct keys of all ranks, in order, on every rank. Collective."""
    return np.unique(np.concatenate(comm.allgather(keys)))


class _Route:
    """The way of each row to the rank given for it, and back."""

    def __init__(self, comm: Comm, ranks: Array) -> None:
        self._comm, self._order = comm, np.argsort(ranks.astype(np.int32), kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: Array) -> Array:
        return self._exchanged(rows[self._order], self._sent, self._received)

    def answer(self, rows: Array) -> Array:
        answers = self._exchanged(rows, self._received, self._sent)
        result = np.empty_like(answers)
        result[self._order] = answers
        return result

    def _exchanged(self, rows: Array, sent: Array, received: Array) -> Array:
        result, width = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype), int(np.prod(rows.shape[1:]))
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result
