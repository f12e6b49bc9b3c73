"""A stored tree that rank 0 has opened, and of which each rank reads its own rows.

A rank that cannot reach the file, as when that is on another node's disk, is sent its rows.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.runtime.communicator import Communicator
from cdfci_hpc.store import checksums
from cdfci_hpc.store.hdf5_read import Damaged, Dataset, Source
from cdfci_hpc.store.tree import Column, Tree


def _mapped(tree: Tree, change: Callable[[Any], Any]) -> Tree:
    arrays = {name: change(array) for name, array in tree.arrays.items()}
    return Tree(
        tree.metadata, arrays, {name: _mapped(part, change) for name, part in tree.parts.items()}
    )


class _ParallelReader:
    def __init__(self, comm: Communicator, source: Source | None) -> None:
        self._comm, self._source = comm, source
        self._unreached = [
            rank for rank, has in enumerate(comm.allgather(source is not None)) if not has
        ]

    def _read(
        self, dataset: Dataset, first: int, end: int, reads: bool
    ) -> tuple[Array, int] | None:
        source = self._source
        return self._comm.on_every_rank(
            lambda: dataset.rows(source, first, end) if source and reads else None
        )

    def _sent(self, dataset: Dataset, rank: int, first: int, end: int) -> tuple[Array, int] | None:
        comm, read = self._comm, self._read(dataset, first, end, self._comm.rank == 0)
        outgoing, incoming = ([np.empty(0, dataset.dtype)] * comm.size for _ in range(2))
        if read:
            outgoing[rank] = read[0]
        if comm.rank == rank:
            incoming[0] = np.empty((end - first, *dataset.shape[1:]), dataset.dtype)
        checksum = comm.bcast(read[1] if read else 0)
        comm.alltoall(outgoing, incoming)
        return (incoming[0], checksum) if comm.rank == rank else None

    def _between(self, dataset: Dataset, first: int, end: int) -> Array:
        ranges = self._comm.allgather((first, end))
        for _ in range(2):
            read = self._read(dataset, first, end, True)
            for rank in self._unreached:
                read = self._sent(dataset, rank, *ranges[rank]) or read
            assert read is not None
            checksum = 0
            for part in self._comm.allgather((read[1], read[0].nbytes)):
                checksum = checksums.joined(checksum, *part)
            if checksum == dataset.checksum:
                return read[0]
            if self._source:
                self._source.forget_cache()
        raise dataset.damage()

    def _whole(self, dataset: Dataset) -> Array:
        rows = dataset.shape[0]
        own = self._between(dataset, rows if self._comm.rank else 0, rows)
        return self._comm.bcast_array(
            np.empty(dataset.shape, dataset.dtype) if self._comm.rank else own
        )

    def column(self, dataset: Dataset) -> Column:
        whole = functools.partial(self._whole, dataset)
        between = functools.partial(self._between, dataset)
        return Column(dataset.shape, dataset.dtype, lambda: iter([whole()]), whole, between)


def _same_file(
    path: Path, sign: Dataset, threads: int, held: contextlib.ExitStack
) -> Source | None:
    """None unless this rank finds the first one's file under that name."""
    try:
        source = Source(path, threads)
        held.callback(source.close)
        sign.whole(source)
    except (OSError, Damaged):
        return None
    return source


@contextlib.contextmanager
def shared_tree(tree: Tree | None, comm: Communicator, threads: int = 1) -> Iterator[Tree | None]:
    """Rank 0's. All must read the same arrays in the same order, within the block."""
    if comm.size == 1 or not comm.bcast(tree is not None):
        yield tree
        return
    sources: list[Source] = []
    outline: Any = None
    if tree is not None:
        _mapped(tree, lambda column: sources.append(column.source))
        outline = (
            _mapped(tree, lambda column: column.dataset),
            sources[0].path.absolute(),
            sources[0].sign,
        )
    places, path, sign = comm.bcast(outline)
    with contextlib.ExitStack() as held:
        source = sources[0] if sources else _same_file(path, sign, threads, held)
        yield _mapped(places, _ParallelReader(comm, source).column)
