"""Mass and stiffness on sorted cells: the action, and parts of the cell matrices.

On the reference cell, a field and its derivative are expanded in orthonormal polynomials. The
geometry and the coefficient then enter as one small matrix a cell, between the components.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from basix_tn_elements.assembly.reference import expansion
from basix_tn_elements.core.differential import DERIVATIVES, operator_tensor
from basix_tn_elements.matrix_free import batched_products
from basix_tn_elements.matrix_free.coefficients import Coefficient, Samples
from basix_tn_elements.matrix_free.scatter import scatter_of
from basix_tn_elements.matrix_free.sorted_cells import BATCH, Dofs, SortedCells
from basix_tn_elements.matrix_free.sorted_elements import PiolaElement, local_map
from basix_tn_elements.support.arrays import Array, chunks


@dataclass(frozen=True, eq=False)
class CellTerm:
    """A real term in fields of one family, at any degree.

    Attributes:
        cells: The cells.
        family: "BDM", "N2E" or "Lagrange".
        derivative: Whether it is the stiffness term.
        coefficient: What stands between the two factors.
    """

    cells: SortedCells
    family: str
    derivative: bool
    coefficient: Coefficient

    @cached_property
    def weights(self) -> Array:
        """``|T| Pᵀ C P`` with P the Piola map, (ncells, s²); zero where samples take over."""
        weights = _pulled_back(
            self._maps, self.coefficient.means * self.cells.volumes[:, None, None]
        )
        for part in self.coefficient.samples:
            weights[part.cells] = 0
        return weights.reshape(len(weights), weights.shape[1] ** 2)

    @cached_property
    def batched(self) -> Array:
        """The `weights`, for the kernel."""
        return batched_products.in_batches(self.weights)

    def sampled(self, part: Samples, chosen: slice) -> tuple[Array, Array]:
        """Return some sampled cells' Piola maps, and their values times the measure."""
        cells = part.cells[chosen]
        measures = np.outer(self.cells.volumes[cells], part.weights)
        return self._maps[cells], part.values[chosen] * measures[..., None, None]

    @cached_property
    def _maps(self) -> Array:
        return self.cells.piola(self.family, self.derivative)


def _pulled_back(maps: Array, tensors: Array) -> Array:
    transposed = maps.swapaxes(-2, -1)
    return transposed @ maps * tensors if tensors.shape[-1] == 1 else transposed @ tensors @ maps


@lru_cache(maxsize=32)
def _modes(element: PiolaElement, derivative: bool) -> tuple[Array, Array]:
    """Return the map from nodal values to modes, (s, nmodes, nnodal), and the modes' own values."""
    factor, modes, *_ = expansion(element.basis, derivative)
    size = element.components
    tensor = np.eye(size)[:, None]
    if derivative:
        tensor = operator_tensor(DERIVATIVES[element.family], element.basis.dim, size)
    return np.einsum("rpy,apm->rmya", tensor, factor).reshape(len(tensor), len(modes), -1), modes


@lru_cache(maxsize=32)
def _factor(element: PiolaElement, derivative: bool) -> Array:
    """Return the modes of the basis, (s, nmodes, ndofs)."""
    return _modes(element, derivative)[0] @ element.values.reshape(len(element.values), -1).T


def _at_points(element: PiolaElement, derivative: bool, points: Array) -> Array:
    """Return the modes at points, (nmodes, npoints)."""
    return _modes(element, derivative)[1] @ element.basis.tabulate(0, points)[0].T


@lru_cache(maxsize=32)
def _programs(element: PiolaElement, derivatives: tuple[bool, ...]) -> tuple:
    """Return the kernel's two programs, its terms, and the rows of work that it needs."""
    frames = element.values.reshape(len(element.values), -1).T
    factors = [_modes(element, derivative)[0] for derivative in derivatives]
    stack = np.vstack([factor.reshape(-1, len(frames)) for factor in factors])
    # Apart from the frames the factors are sparser, which pays from degree 2.
    apart = element.basis.degree > 1 and element.components > 1
    chain = [frames, stack] if apart else [stack @ frames]
    places = np.cumsum([0, frames.shape[1], *(len(matrix) for matrix in chain)]).tolist()
    first = batched_products.compile_chain(chain, places[:-1], places[-1])
    second = batched_products.compile_chain([m.T for m in chain[::-1]], places[-2::-1], places[-1])
    rows = places[-2] + np.cumsum([0, *(factor[..., 0].size for factor in factors)])
    terms = np.array([[row, row, *f.shape[:2]] for row, f in zip(rows, factors, strict=False)])
    return first, second, terms, places[-1] + 1


class CellForm:
    """The sum of some terms on one element's DoFs, as a `Map` that stores no matrix."""

    def __init__(self, dofs: Dofs, terms: Sequence[CellTerm]) -> None:
        self.dofs, self.terms = dofs, terms

    def add(self, x: Array, y: Array, scale: float = 1.0) -> None:
        element = self.dofs.element
        if not (self.terms and len(self.dofs.table)):
            return
        for source, target in zip(x, y, strict=True):
            self._product.add(source, target, scale)
            for term, part, modes, dofs in self._sampled:
                factor = _factor(element, term.derivative)
                matrix = factor.reshape(-1, factor.shape[2])
                for chosen in chunks(len(dofs), len(factor) * modes.shape[1], 2**15):
                    maps, values = term.sampled(part, chosen)
                    fields = maps @ (source[dofs[chosen]] @ matrix.T).reshape(
                        len(maps), len(factor), -1
                    )
                    fields = (fields.reshape(-1, len(modes)) @ modes).reshape(
                        len(maps), len(factor), -1
                    )
                    if values.shape[-1] == 1:
                        fields *= values[:, None, :, 0, 0]
                    else:
                        fields = np.einsum("cqij,cjq->ciq", values, fields)
                    fields = (fields.reshape(-1, modes.shape[1]) @ modes.T).reshape(
                        len(maps), len(factor), -1
                    )
                    tested = (maps.swapaxes(1, 2) @ fields).reshape(len(maps), -1) @ matrix
                    np.add.at(target, dofs[chosen].ravel(), scale * tested.ravel())
            target[-BATCH:] = 0

    def cell_entries(
        self, rows: Array, columns: Array, change: Array | None = None
    ) -> Iterator[tuple[slice | Array, Array]]:
        """Yield cells and some entries of their matrices, (ncells, nentries), to be added up.

        Args:
            rows: The local row of each entry.
            columns: Its column.
            change: Other functions to take the form on, as one column of local DoFs each.
        """
        element, ncells = self.dofs.element, len(self.dofs.cells.cells)
        terms = self.terms
        span = slice(min(rows.min(), columns.min()), max(rows.max(), columns.max()) + 1)
        rows, columns = rows - span.start, columns - span.start
        factors = [_factor(element, term.derivative) for term in terms]
        factors = [f[..., span] if change is None else f @ change[:, span] for f in factors]
        tables = [
            (f.swapaxes(1, 2)[:, None] @ f)[:, :, rows, columns].reshape(-1, len(rows))
            for f in factors
        ]
        for part in chunks(ncells if terms else 0, len(rows), 2**17):
            products = [t.weights[part] @ table for t, table in zip(terms, tables, strict=True)]
            yield part, sum(products[1:], products[0])
        for term, factor in zip(terms, factors, strict=True):
            for samples in term.coefficient.samples:
                modes = _at_points(element, term.derivative, samples.points)
                fields = (modes.T @ factor).swapaxes(0, 1)
                for chosen in chunks(len(samples.cells), fields.size, 2**18):
                    maps, values = term.sampled(samples, chosen)
                    weighted = _pulled_back(maps[:, None], values) @ fields
                    flat = fields.reshape(-1, fields.shape[2])
                    matrices = flat.T @ weighted.reshape(len(maps), *flat.shape)
                    yield samples.cells[chosen], matrices[:, rows, columns]

    def diagonal(self) -> Array:
        """Return that of this rank's part."""
        table, total = self.dofs.table, np.zeros(self.dofs.size)
        for cells, entries in self.cell_entries(*[np.arange(table.shape[1])] * 2):
            np.add.at(total, table[cells], entries)
        total[-BATCH:] = 0
        return total

    def matrix(self, dofs: Dofs | None = None) -> sparse.csr_array:
        """Assemble this rank's part, on the form's own DoFs or on those of its potentials."""
        change = None if dofs is None else local_map(dofs.element, self.dofs.element)
        table, size = (dofs or self.dofs).table, (dofs or self.dofs).size
        rows, columns = np.divmod(np.arange(table.shape[1] ** 2), table.shape[1])
        entries = np.zeros((len(table), len(rows)))
        for cells, part in self.cell_entries(rows, columns, change):
            entries[cells] += part
        places = (np.take(table, local, axis=1).ravel() for local in (rows, columns))
        matrix = sparse.coo_array((entries.ravel(), tuple(places)), (size, size)).tocsr()
        matrix.resize(size - BATCH, size - BATCH)  # the closing zeros get no entries
        matrix.resize(size, size)
        return matrix

    @cached_property
    def _product(self) -> batched_products.Product:
        dofs = self.dofs
        first, second, terms, rows = _programs(
            dofs.element, tuple(t.derivative for t in self.terms)
        )
        table = batched_products.in_batches(dofs.table, dofs.size - BATCH)
        weights = np.concatenate([term.batched for term in self.terms], axis=1)
        writes = scatter_of(table, dofs.size, 2 * table.shape[1])
        return batched_products.Product(
            table, first, terms, weights, second, 0, rows, writes, dofs.cells.threads
        )

    @cached_property
    def _sampled(self) -> list[tuple[CellTerm, Samples, Array, Array]]:
        pairs = [(term, part) for term in self.terms for part in term.coefficient.samples]
        table, element = self.dofs.table if pairs else np.empty(0), self.dofs.element
        return [
            (term, part, _at_points(element, term.derivative, part.points), table[part.cells])
            for term, part in pairs
        ]
