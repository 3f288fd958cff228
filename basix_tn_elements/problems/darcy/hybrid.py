"""Hybridisation of the mixed problem: each cell is solved for given pressures on its facets.

That leaves a definite system for those pressures, the multipliers. A facet's are the moments of
the pressure against its normal DoFs' functions, and a facet with a given pressure has none.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from basix_tn_elements.assembly.cell_masses import cell_masses
from basix_tn_elements.assembly.divergence import local_divergences
from basix_tn_elements.multigrid.kernels.entity_blocks import add_at
from basix_tn_elements.problems.darcy.data import DarcyData
from basix_tn_elements.support.arrays import Array, sum_by_index, unique_rows
from basix_tn_elements.support.memory import require_memory


class Hybrid:
    """The multipliers' system. Cells are worked in batches, twice, and nothing of them is kept.

    Attributes:
        facets: The facets that have multipliers.
        matrix: By blocks of one facet.
        rhs: The right-hand side.
    """

    def __init__(self, data: DarcyData) -> None:
        self._data, mesh, count = data, data.V.mesh, len(data.facet_mass)
        self.facets = np.delete(np.arange(len(mesh.faces)), mesh.cell2face[data.open])
        numbers = np.full(len(mesh.faces), -1)
        numbers[self.facets] = np.arange(len(self.facets))
        # DoFs go by facet and then by cell, so in rising order a cell's facets come first.
        faces = np.sort(mesh.cell2face, axis=1)
        self._rows, self._signs = numbers[faces], np.full(faces.shape, -1.0)
        self._signs.flat[np.unique(faces, return_index=True)[1]] = 1  # normals leave the first cell
        self._latest: tuple[Array, tuple[Array, Array]] | None = None
        self._dtype = np.result_type(data.load, data.push, data.values)

        pairs = np.stack(np.broadcast_arrays(self._rows[:, :, None], self._rows[:, None]), axis=-1)
        coupled = (pairs >= 0).all(axis=3)
        first, kinds = unique_rows(pairs[coupled])
        rows, columns = pairs[coupled][first].T
        places = np.full(coupled.shape, len(first))  # a spare block takes what is not needed
        places[coupled] = kinds
        require_memory(8 * len(first) * count**2, "the multipliers' matrix", "use fewer cells")
        blocks, flows = np.zeros((len(first) + 1, count, count)), []
        sides = faces.shape[1]
        for cells, solutions in self._solve_cells(None):
            traces = solutions[:, : sides * count].reshape(len(cells), sides, count, -1)
            traces = traces * self._signs[cells, :, None, None]
            response = (
                traces[..., :-1].reshape(len(cells), sides, count, sides, count).swapaxes(2, 3)
            )
            response = (
                response if response.imag.any() else response.real
            )  # the data alone may be complex
            blocks = blocks.astype(np.result_type(blocks, response), copy=False)
            add_at(
                blocks.reshape(len(blocks), -1),
                places[cells].ravel(),
                response.reshape(-1, count**2),
            )
            flows.append((self._rows[cells], traces[..., -1]))
        at, values = (np.concatenate(part) for part in zip(*flows, strict=True))
        dofs = (at[..., None] * count + np.arange(count))[at >= 0]
        self.rhs = sum_by_index(dofs, values[at >= 0], len(self.facets) * count)
        self.rhs[numbers[data.fixed // count] * count + data.fixed % count] -= data.values

        # A sealed piece's equations add up to zero, so tying one facet's pressure loses none.
        diagonal = np.diagonal(places, axis1=1, axis2=2)[:, 0]
        sizes, constant = np.abs(blocks[diagonal]).max(axis=(1, 2)), data.facet_mass.sum(axis=1)
        pins, tie = data.pins(sizes), np.outer(constant, constant) / (constant @ constant)
        blocks[diagonal[pins]] += sizes[pins, None, None] * tie
        indptr = np.searchsorted(rows, np.arange(len(self.facets) + 1))
        arrays = blocks[:-1], columns.astype(np.int32), indptr.astype(np.int32)
        self.matrix = sparse.bsr_array(arrays, (len(self.rhs),) * 2)

    def flux_error(self, multipliers: Array, residual: Array) -> float:
        """Return the velocity's jumps, which are the residual, as a part of the velocity.

        Weighed by the diagonal, a residual in sand would hide the flow that shale lets through.
        """
        traces = self.fields(multipliers)[0][: self._data.areas.size * len(self._data.facet_mass)]
        size = np.abs(traces).max()
        return (
            float(np.linalg.norm(residual / size) / np.linalg.norm(traces / size)) if size else 0.0
        )

    def fields(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the velocity, averaged where cells share a DoF, and the pressure."""
        if self._latest is None or self._latest[0] is not multipliers:
            self._latest = multipliers, self._fields(multipliers)
        return self._latest[1]

    def _fields(self, multipliers: Array) -> tuple[Array, Array]:
        V, count = self._data.V, len(self._data.facet_mass)
        given = np.vstack([multipliers.reshape(-1, count), np.zeros(count)])[self._rows]
        cells, solutions = (np.concatenate(p) for p in zip(*self._solve_cells(given), strict=True))
        dofs = np.sort(V.cell2dof[cells], axis=1)
        u = sum_by_index(dofs, solutions[:, : dofs.shape[1], 0], V.ndofs) / np.bincount(
            dofs.ravel()
        )
        u[self._data.fixed] = self._data.values
        return u, solutions[np.argsort(cells), dofs.shape[1] :].ravel()

    def _solve_cells(self, multipliers: Array | None) -> Iterator[tuple[Array, Array]]:
        """Yield cells and their (u, p): for given multipliers, or for each and for the data."""
        data, (V, Q) = self._data, (self._data.V, self._data.Q)
        nlocal, nq, count = V.cell2dof.shape[1], Q.basis.size, len(data.facet_mass)
        traces = np.arange(self._rows.shape[1] * count)
        push = data.push / np.bincount(V.cell2dof.ravel())  # a facet's two cells take half each
        for cells, M in cell_masses(V.arrays, data.resistance):
            order, index = (
                np.argsort(V.cell2dof[cells], axis=1),
                np.arange(len(cells))[:, None, None],
            )
            B = local_divergences(V, Q, cells)
            # Both blocks are scaled to size one, so that the pivots do not depend on the units.
            m, b = (np.abs(block).max(axis=(1, 2))[:, None, None] for block in (M, B))
            system = np.zeros((len(cells), nlocal + nq, nlocal + nq), dtype=M.dtype)
            system[:, :nlocal, :nlocal] = M[index, order[:, :, None], order[:, None]] / m
            system[:, nlocal:, :nlocal] = np.take_along_axis(B, order[:, None], axis=2) / b
            system[:, :nlocal, nlocal:] = -system[:, nlocal:, :nlocal].swapaxes(1, 2)
            signs = np.repeat(self._signs[cells], count, axis=1)
            dtype = np.result_type(self._dtype, M, 0.0 if multipliers is None else multipliers)
            rhs = np.zeros(
                (*system.shape[:2], len(traces) * (multipliers is None) + 1), dtype=dtype
            )
            rhs[:, :nlocal, -1] = push[np.take_along_axis(V.cell2dof[cells], order, axis=1)]
            rhs[:, nlocal:, -1] = data.load.reshape(-1, nq)[cells]
            if multipliers is None:
                rhs[:, traces, traces] = signs
            else:
                rhs[:, traces, 0] -= signs * multipliers[cells].reshape(signs.shape)
            rhs[:, :nlocal] /= m
            rhs[:, nlocal:] /= b
            solutions = np.linalg.solve(system, rhs)
            solutions[:, nlocal:] *= m / b
            yield cells, solutions
