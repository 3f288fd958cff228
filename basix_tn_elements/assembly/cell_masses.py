"""The mass matrices of single cells, in batches."""

from collections.abc import Iterator

import numpy as np

from basix_tn_elements.assembly.reference import expansion
from basix_tn_elements.assembly.terms import Term
from basix_tn_elements.spaces.records import CellArrays
from basix_tn_elements.support.arrays import Array, chunks

_BUDGET = 2**18


def cell_masses(V: CellArrays, term: Term) -> Iterator[tuple[Array, Array]]:
    """Yield cells and their matrices, (ncells, nlocal, nlocal), in the order of ``cell2dof``."""
    size, npoints = V.value_size, V.basis.size
    nlocal = size * npoints

    def product(cells: Array, tensors: Array, scalars: Array) -> Array:
        """``(a_i · C b_j) m[α, β]``, for the dual vectors a and b."""
        duals = V.duals[cells].swapaxes(2, 3).reshape(len(cells), nlocal, size)
        weighted = duals * tensors if tensors.shape[1] == 1 else duals @ tensors
        frames = (weighted @ duals.swapaxes(1, 2)).reshape(len(cells), size, npoints, size, npoints)
        scalars = V.volumes[cells, None, None] * scalars
        return (frames * scalars[:, None, :, None]).reshape(len(cells), nlocal, nlocal)

    if term.function is None:
        factor = expansion(V.basis, False).left
        for part in chunks(V.owned, nlocal**2, _BUDGET):
            cells = np.arange(part.start, part.stop)
            yield cells, product(cells, term.on(cells), factor @ factor.T)
        return
    for members, basis, values in term.samples(V.basis, None):
        units = np.eye(len(values) ** 2).reshape(*values.shape[:2], 1, *values.shape[:2])
        for part in chunks(len(members), max(nlocal**2, basis.size), _BUDGET):
            cells, pairs = members[part], np.ndindex(values.shape[:2])
            matrices = [
                product(cells, units[ij], (values[ij][part, None] * basis) @ basis.T)
                for ij in pairs
            ]
            yield cells, np.sum(matrices, axis=0)
