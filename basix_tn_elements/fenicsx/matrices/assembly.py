"""Distributed PETSc matrices from each rank's SciPy matrix."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from basix_tn_elements.assembly.assembler import assemble
from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.ranks import DolfinxRanks, global_numbers
from basix_tn_elements.fenicsx.spaces import coefficients
from basix_tn_elements.fenicsx.spaces.adapter import dof_ranks, space
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array, as_numbers
from basix_tn_elements.support.memory import require_memory

_OTHER_PATTERN = "out has another sparsity pattern; leave it out to get a new matrix"


def assemble_matrix(
    V: Any,
    mass: Any = 1.0,
    stiffness: Any = 0.0,
    bcs: Iterable[Any] = (),
    *,
    diag: complex = 1.0,
    out: Any = None,
    quadrature_degree: int | None = None,
) -> Any:
    """Return the matrix of ``tn.assemble`` as an assembled, distributed ``PETSc.Mat``.

    Args:
        V: A DOLFINx function space with a t-n element, or its `space`.
        mass: As for ``tn.assemble``, or any UFL expression.
        stiffness: Likewise.
        bcs: Dirichlet conditions on V. Their rows and columns become zero, but for the diagonal.
        diag: What stands there.
        out: A matrix to overwrite, from this function or from DOLFINx's for the same space.
        quadrature_degree: As for ``tn.assemble``. With a UFL expression it defaults to FFCx's.
    """
    S = space(V)
    ranks, fixed = dof_ranks(S.layout.source), fixed_dofs(S.layout.source, bcs)
    terms = coefficients.terms(host(S), mass, stiffness, quadrature_degree)
    with ranks.together():
        if as_numbers(diag, "diag").ndim:
            raise ValueError("diag must be one number")
        require_scalars(np.asarray(diag), "diag")
        local = assemble(S, *terms, quadrature_degree=quadrature_degree)
    if ranks.sum(
        isinstance(out, load("petsc4py.PETSc").Mat) and bool(out) and out.getType() == "is"
    ):
        return distribute(ranks, _constrained(ranks, local, fixed, diag), out)
    matrix = distribute(ranks, local, out)
    owned = np.flatnonzero(fixed[: ranks.index_map.size_local])
    if ranks.sum(len(owned)):
        rows = owned + ranks.index_map.local_range[0]
        matrix.zeroRowsColumns(rows.astype(load("petsc4py.PETSc").IntType), diag=diag)
    return matrix


def _constrained(ranks: DolfinxRanks, local: sparse.csr_array, fixed: Array, diag: complex) -> Any:
    """PETSc cannot zero the rows of an IS matrix if a ghost lies in none of the rank's cells."""
    lengths = np.diff(local.indptr)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    holders = ranks.sum_shared((lengths > 0).astype(float))
    on_diagonal = np.where(rows == local.indices, diag / holders[rows], 0)
    values = np.where(fixed[rows] | fixed[local.indices], on_diagonal, local.data)
    return sparse.csr_array((values, local.indices, local.indptr), local.shape)


def host(S: Space) -> coefficients.Host:
    """Describe an adapted space to its coefficients."""
    return coefficients.Host(S.layout.source.mesh, S.mesh, S.family, S.degree)


def listed_bcs(bcs: Any) -> list[Any]:
    """Take one condition, several or None."""
    return list(bcs or ()) if isinstance(bcs, Iterable | None) else [bcs]


def fixed_dofs(V: Any, bcs: Any) -> Array:
    """Tell for each local DoF whether some rank's Dirichlet conditions fix it."""
    ranks = dof_ranks(V)
    marks = np.zeros(
        (ranks.index_map.size_local + ranks.index_map.num_ghosts, V.dofmap.index_map_bs)
    )
    with ranks.together():
        for bc in listed_bcs(bcs):
            if not isinstance(bc, load("dolfinx.fem").DirichletBC):
                raise TypeError(f"bcs must list DirichletBC objects, not {type(bc).__name__}")
            if (dofs := versions.constrained_dofs(V, bc)) is None:
                raise ValueError("a boundary condition is on another space; create it on V")
            marks.flat[dofs] = 1
    return ranks.sum_shared(marks).ravel() > 0


def require_scalars(values: Any, name: str = "a coefficient") -> None:
    """Refuse complex numbers if PETSc is real."""
    if values.dtype.kind == "c" and np.dtype(load("petsc4py.PETSc").ScalarType).kind != "c":
        raise ValueError(
            f"{name} is complex and this PETSc is real; use a complex DOLFINx build, "
            "such as dolfinx-solver-complex in an environment of its own"
        )


def distribute(ranks: DolfinxRanks, local: sparse.csr_array, out: Any = None) -> Any:
    """Add up the ranks' matrices, given in local numbering with ghosts, in ``out`` or a new one."""
    PETSc, index_map = load("petsc4py.PETSc"), ranks.index_map
    sizes = ((index_map.size_local, index_map.size_global),) * 2
    if ranks.sum(out is None) not in (0, ranks.comm.size):
        raise ValueError("out is given on some ranks only; give it on all")
    with ranks.together():
        require_scalars(local)
        if max(local.nnz, index_map.size_global) > np.iinfo(PETSc.IntType).max:
            raise MemoryError("the matrix overflows PETSc's 32-bit indices; use more MPI ranks")
        if out is None:
            nbytes = np.dtype(PETSc.ScalarType).itemsize + np.dtype(PETSc.IntType).itemsize
            require_memory(nbytes * local.nnz, "the PETSc matrix", "use more machines")
        elif not isinstance(out, PETSc.Mat) or not out or out.getSizes() != sizes:
            raise ValueError(f"out must be a PETSc.Mat of this space, with sizes {sizes}")
        elif "aij" not in out.getType() and out.getType() != "is":
            raise ValueError(f"out is of type {out.getType()}, and must be an AIJ or an IS matrix")
        elif _is_too_small(out, local.indptr[sizes[0][0]]):
            raise ValueError(_OTHER_PATTERN)
    if out is not None:
        return _refill(ranks, local, out)
    out = PETSc.Mat().createAIJ(sizes, nnz=_row_bounds(ranks, local), comm=ranks.comm)
    numbers = PETSc.LGMap().create(global_numbers(index_map).astype(PETSc.IntType), comm=ranks.comm)
    out.setLGMap(numbers, numbers)
    out.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    out.setValuesLocalCSR(*petsc_arrays(local), addv=PETSc.InsertMode.ADD_VALUES)
    out.assemble()
    return out


def _refill(ranks: DolfinxRanks, local: sparse.csr_array, out: Any) -> Any:
    """PETSc meets a missing entry on one rank alone, and must not raise while it communicates."""
    PETSc = load("petsc4py.PETSc")
    strict = PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR
    before, was_assembled, lacks = _counts(out), out.assembled, False
    out.zeroEntries()
    out.setOption(strict, True)
    try:
        out.setValuesLocalCSR(*petsc_arrays(local), addv=PETSc.InsertMode.ADD_VALUES)
    except PETSc.Error:
        lacks = True
    out.setOption(strict, False)
    out.assemble()
    out.setOption(strict, True)
    after = _counts(out)
    grew = was_assembled and after["nz_used"] > before["nz_used"]
    if ranks.sum(lacks or grew or after["mallocs"] > before["mallocs"]):
        raise ValueError(_OTHER_PATTERN)
    return out


def _is_too_small(matrix: Any, entries: int) -> bool:
    """A new matrix with no room at all, as DOLFINx's of type IS, grows as it is filled."""
    room = _counts(matrix)["nz_allocated"]
    return room < entries and (room > 0 or matrix.assembled)


def _counts(matrix: Any) -> dict[str, float]:
    local = matrix.getISLocalMat() if matrix.getType() == "is" else matrix
    return local.getInfo(load("petsc4py.PETSc").Mat.InfoType.LOCAL)


def petsc_arrays(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    """Return the CSR arrays in PETSc's types."""
    PETSc = load("petsc4py.PETSc")
    return (
        matrix.indptr.astype(PETSc.IntType, copy=False),
        matrix.indices.astype(PETSc.IntType, copy=False),
        matrix.data.astype(PETSc.ScalarType, copy=False),
    )


def _row_bounds(ranks: DolfinxRanks, local: sparse.csr_array) -> tuple[Any, Any]:
    """Bound each owned row's entries in owned and other columns; exact away from other ranks."""
    owned, total = ranks.index_map.size_local, ranks.index_map.size_global
    lengths = np.diff(local.indptr)
    remote = (ranks.sum_shared(lengths) - lengths)[:owned]
    ghostly = np.diff(np.searchsorted(np.flatnonzero(local.indices >= owned), local.indptr))[:owned]
    if owned == 0:
        return 0, 0  # given empty arrays, petsc4py skips a collective call and the others hang
    index_type = load("petsc4py.PETSc").IntType
    return (
        np.minimum(lengths[:owned] - ghostly + remote, owned).astype(index_type),
        np.minimum(ghostly + remote, total - owned).astype(index_type),
    )
