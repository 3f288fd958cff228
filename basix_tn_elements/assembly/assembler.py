"""Sparse matrices of mass and stiffness."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np
from scipy import sparse

from basix_tn_elements.assembly import row_kernel
from basix_tn_elements.assembly.pattern import CELL, FIRST, HINT, find_pattern, fingerprint
from basix_tn_elements.assembly.reference import Expansion, expansion, weighted_tables
from basix_tn_elements.assembly.terms import Term, mass_term, stiffness_term
from basix_tn_elements.core.differential import operator_tensor
from basix_tn_elements.spaces.space import Space, as_space
from basix_tn_elements.support import threads
from basix_tn_elements.support.arrays import Array, chunks, frozen
from basix_tn_elements.support.memory import require_memory
from basix_tn_elements.support.simd import padded

_NOTHING = np.empty((0, 1, 1))
# Below this many entries of cell matrices, starting a thread costs more than it gains.
_ENTRIES_PER_TASK = 2**18


class Assembler:
    """Finds a space's sparsity pattern once, and fills matrices on it.

    Args:
        V: The space. Under MPI the matrices hold the part of this rank's own cells.
    """

    def __init__(self, V: Space) -> None:
        self.space = as_space(V)
        self._cell2dof = V.cell2dof[: V.arrays.owned]
        self._pattern = find_pattern(self._cell2dof, V.ndofs, V.value_size)

    def matrix(
        self,
        mass: Any = 1.0,
        stiffness: Any = 0.0,
        *,
        out: Any = None,
        quadrature_degree: int | None = None,
    ) -> sparse.csr_array:
        """Return the matrix of `assemble`, or refill ``out``, a CSR matrix with this pattern."""
        terms = mass_term(self.space, mass), stiffness_term(self.space, stiffness)
        # Functions are sampled first, so that an error in one leaves out as it was.
        samples = [
            None if t.function is None else list(t.samples(self.space.basis, quadrature_degree))
            for t in terms
        ]
        arrays = [t.values for t in terms if t.values is not None]
        arrays += [values for batches in samples for *_, values in batches or []]
        is_complex = any(map(np.iscomplexobj, arrays))
        if out is None:
            out = self._allocate(np.dtype(complex if is_complex else float))
        else:
            self._check(out, is_complex)
        if out.dtype == np.float64:
            self._fill(out.data, terms, samples, np.real)
        else:
            require_memory(8 * out.nnz, "complex assembly", HINT)
            buffer = np.empty(out.nnz)
            for part in (np.real, np.imag):
                self._fill(buffer, terms, samples, part)
                part(out.data)[:] = buffer
        return out

    def _expansion(self, term: Term) -> Expansion:
        return expansion(self.space.basis, term.derivative is not None)

    def _allocate(self, dtype: np.dtype) -> sparse.csr_array:
        pattern, ndofs = self._pattern, self.space.ndofs
        entry = pattern.index_type.itemsize + (8 if dtype == np.float64 else 24)
        require_memory(pattern.nnz * entry, f"a matrix of {pattern.nnz} entries", HINT)
        # Each matrix has index arrays of its own, since SciPy edits them in place.
        matrix = sparse.csr_array((ndofs, ndofs), dtype=dtype)
        matrix.indices = pattern.indices(self._cell2dof, self.space.value_size)
        matrix.indptr = pattern.indptr.astype(pattern.index_type)
        matrix.data = np.empty(pattern.nnz, dtype=dtype)
        matrix.has_canonical_format = True
        return matrix

    def _check(self, out: Any, is_complex: bool) -> None:
        pattern = self._pattern
        fits = (
            sparse.issparse(out)
            and out.format == "csr"
            and out.shape == (self.space.ndofs,) * 2
            and out.data.shape == (pattern.nnz,)
            and out.indices.shape == (pattern.nnz,)
            and np.array_equal(out.indptr, pattern.indptr)
            and self._fingerprint(out.indices) == self._own_fingerprint
        )
        if not fits:
            raise ValueError(
                "out does not have this space's sparsity pattern; pass a CSR matrix from "
                "matrix() or assemble() that has had no entries removed, added or moved"
            )
        if out.dtype != np.complex128 and (is_complex or out.dtype != np.float64):
            needed = "complex128" if is_complex else "float64"
            raise ValueError(f"out holds {out.dtype}, and must be {needed}; leave out out")
        if not (out.data.flags.writeable and out.data.flags.c_contiguous):
            raise ValueError("out.data must be writeable and contiguous; pass out.copy()")

    def _fingerprint(self, indices: Array) -> int:
        """Hash column indices. SciPy and callers edit them in place, so each refill reads them."""
        indices, sums = frozen(np.ascontiguousarray(indices).view()), []
        count = threads.thread_count(self.space.ranks.distributed)
        parts = list(chunks(len(indices), 1, 2**20))
        threads.run(lambda p: sums.append(fingerprint(indices[p], p.start)), parts, count)
        return sum(map(int, sums))

    @cached_property
    def _own_fingerprint(self) -> int:
        return self._fingerprint(self._pattern.indices(self._cell2dof, self.space.value_size))

    def _fill(self, data: Array, terms: tuple[Term, Term], samples: list[Any], part: Any) -> None:
        """Overwrite ``data`` with the real or the imaginary part of the matrix."""
        constant = [_NOTHING if t.values is None or t.vanishes else part(t.values) for t in terms]
        if any(map(len, constant)):
            tables = [
                self._expansion(t).table[None] if len(c) else _NOTHING
                for t, c in zip(terms, constant, strict=True)
            ]
            add = self._bind(data, terms[1], np.empty((0, 2), dtype=np.int64), constant, tables)
            count = threads.thread_count(self.space.ranks.distributed)
            threads.run(add, self._tasks(count), count)
        else:
            data[:] = 0
        varying = [which for which, batches in enumerate(samples) if batches]
        with threads.serial_blas():
            # Two functions are sampled on the same batches, so one visit serves both.
            for batch in zip(*(samples[which] for which in varying), strict=True):
                cells, basis, _ = batch[0]
                parts = [_components(part(values)) for *_, values in batch]
                for components in zip_longest(*parts):
                    chosen = {w: c for w, c in zip(varying, components, strict=True) if c}
                    self._add_varying(data, terms, cells, basis, chosen)

    def _add_varying(
        self,
        data: Array,
        terms: tuple[Term, Term],
        cells: Array,
        basis: Array,
        components: dict[int, tuple[Array, Array]],
    ) -> None:
        """Add terms of the form ``c(x) E``, by giving each cell scalar tables of its own."""
        budget = 2**17 // sum(self._expansion(terms[which]).table.size for which in components)
        count = min(max(1, budget), len(cells))
        coefficients, tables, weighers = [_NOTHING, _NOTHING], [_NOTHING, _NOTHING], []
        for which, (tensor, weights) in components.items():
            coefficients[which] = tensor
            tables[which] = np.empty((count, *self._expansion(terms[which]).table.shape))
            weighers.append(
                weighted_tables(self._expansion(terms[which]), basis, weights, tables[which])
            )
        schedule, bounds = self._schedule(cells, count)
        add = self._bind(data, terms[1], schedule, coefficients, tables)
        for part in chunks(len(cells), 1, count):
            for weigh in weighers:
                weigh(part)
            add((bounds[part.start], bounds[part.stop]))

    def _bind(
        self,
        data: Array,
        stiffness: Term,
        schedule: Array,
        coefficients: list[Array],
        tables: list[Array],
    ) -> Any:
        """Return the kernel as a function of a range of visits."""
        V, mesh = self.space.arrays, self.space.mesh
        tensor = np.zeros((stiffness.size, mesh.dim, padded(V.value_size)))
        tensor[..., : V.value_size] = operator_tensor(stiffness.derivative, mesh.dim, V.value_size)
        # Read-only views throughout, or Numba would compile once for each mix of flags.
        inputs = [frozen(np.ascontiguousarray(a).view()) for a in (tensor, *coefficients, *tables)]
        shape = row_kernel.axes(mesh.dim, V.value_size, stiffness.size, V.basis.size)
        fixed = (tuple(self._pattern), V.duals, V.gradients, V.volumes, *inputs, shape)
        return lambda span: row_kernel.add_rows(data, schedule, *span, *fixed)

    def _tasks(self, count: int) -> list[tuple[int, int]]:
        """Cut the visits between blocks. One thread sums each row, always in the same order."""
        visits = self._pattern.visits
        ntasks = min(16 * count, self._cell2dof.size * self._cell2dof.shape[1] // _ENTRIES_PER_TASK)
        cuts = {0, len(visits)}
        for task in range(1, ntasks if count > 1 else 0):
            cut = task * len(visits) // ntasks
            while not visits[cut, FIRST]:
                cut -= 1
            cuts.add(cut)
        return list(pairwise(sorted(cuts)))

    @cached_property
    def _cell_visits(self) -> tuple[Array, Array]:
        """The visits sorted by cell, and where each cell's begin."""
        cells = self._pattern.visits[:, CELL]
        return np.argsort(cells, kind="stable"), np.append(0, np.cumsum(np.bincount(cells)))

    def _schedule(self, cells: Array, ntables: int) -> tuple[Array, Array]:
        """Pair some cells' visits with tables in rotation, and say where each cell's begin."""
        visits, starts = self._cell_visits
        counts = starts[cells + 1] - starts[cells]
        places, bounds = np.repeat(np.arange(len(cells)), counts), np.append(0, np.cumsum(counts))
        listed = visits[np.arange(len(places)) + (starts[cells] - bounds[:-1])[places]]
        return np.column_stack([listed, places % ntables]), bounds


def _components(values: Array) -> Iterator[tuple[Array, Array]]:
    """Write samples of a tensor as ``Σ c(x) E``, and yield each constant E with its c."""
    side = len(values)
    for i, j in np.ndindex(side, side):
        mirrored = i != j and np.array_equal(values[i, j], values[j, i])
        if values[i, j].any() and not (mirrored and i > j):
            tensor = np.zeros((1, side, side))
            tensor[0, j, i] = mirrored
            tensor[0, i, j] = 1
            yield tensor, values[i, j]


def assemble(
    V: Space, mass: Any = 1.0, stiffness: Any = 0.0, *, quadrature_degree: int | None = None
) -> sparse.csr_array:
    """Return ``A[i, j] = ∫ φ_i · mass φ_j + D φ_i · stiffness D φ_j`` as a SciPy CSR array.

    D is div for BDM, curl for N2E, and the gradient within cells for the other families.

    Args:
        V: The space.
        mass: A number, one value a cell (ncells,), a tensor (s, s), one tensor a cell
            (ncells, s, s), a function from points (gdim, n) to (n,) or (s, s, n), or a dict of
            those by cell tag or name. Real or complex; nothing is conjugated.
        stiffness: Likewise, with s the number of components of ``D φ``.
        quadrature_degree: For functions; defaults to 2k + 4. Other coefficients are exact.
    """
    return Assembler(V).matrix(mass, stiffness, quadrature_degree=quadrature_degree)
