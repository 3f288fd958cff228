"""Adding cells' values into a vector from many threads, with the same bits on any number.

The batches are cut into chunks, by their number alone. An entry belongs to the first chunk that
writes it. What later chunks have for it is set aside, and added in order when all are done.
"""

from typing import NamedTuple

import numpy as np

from basix_tn_elements.matrix_free.sorted_cells import BATCH
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel

# A chunk has at least this many values, so that it is worth a thread.
_CHUNK, _MOST_CHUNKS = 60_000, 64


class Scatter(NamedTuple):
    """Where the values of each batch go. Those for the closing zeros go nowhere.

    Attributes:
        starts: Where each batch begins in the next two: (2, nbatches + 1), for the values that
            are added at once and for those that are set aside.
        slots: A value's place in its batch.
        targets: Its place in the vector.
        cuts: The batch at which each chunk begins, and where the last ends.
    """

    starts: Array
    slots: Array
    targets: Array
    cuts: Array


def scatter_of(table: Array, size: int, work: int) -> Scatter:
    """Plan for a table from `in_batches` and a vector's size, given the values a cell moves."""
    count = 2 ** int(np.log2(np.clip(len(table) * BATCH * work / _CHUNK, 1, _MOST_CHUNKS)))
    cuts, flat = (
        np.arange(count + 1) * len(table) // count,
        table.reshape(len(table), table[:1].size),
    )
    starts, lists = (
        np.zeros((2, len(table) + 1), dtype=np.int64),
        np.empty((2, table.size), np.uint32),
    )
    _sort_out(flat, cuts, np.full(size - BATCH, -1, dtype=np.int8), starts, *lists)
    # Those set aside were listed backwards from the end.
    kept, aside = starts[:, -1]
    starts[1] += kept
    slots, targets = np.hstack([lists[:, :kept], lists[:, ::-1][:, :aside]])
    return Scatter(starts, slots, targets, cuts)


@kernel
def _sort_out(
    table: Array, cuts: Array, owners: Array, starts: Array, slots: Array, targets: Array
) -> None:
    kept = aside = 0
    for chunk in range(len(cuts) - 1):
        for batch in range(cuts[chunk], cuts[chunk + 1]):
            for slot in range(table.shape[1]):
                target = table[batch, slot]
                if target >= len(owners):
                    continue
                if owners[target] < 0 or owners[target] == chunk:
                    owners[target], slots[kept], targets[kept] = chunk, slot, target
                    kept += 1
                else:
                    aside += 1
                    slots[len(slots) - aside], targets[len(slots) - aside] = slot, target
            starts[0, batch + 1], starts[1, batch + 1] = kept, aside
