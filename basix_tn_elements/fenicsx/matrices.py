"""Distributed PETSc matrices from each rank's SciPy matrix."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from basix_tn_elements.fenicsx.adapter import DolfinxSpace, adapt
from basix_tn_elements.fenicsx.runtime import load
from basix_tn_elements.operators.assembler import assemble
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.memory import require_memory


def assemble_matrix(
    V: Any,
    mass: Any = 1.0,
    stiffness: Any = 0.0,
    bcs: Iterable[Any] = (),
    *,
    out: Any = None,
    quadrature_degree: int | None = None,
) -> Any:
    """Return the matrix of ``tn.assemble`` as an assembled, distributed ``PETSc.Mat``.

    Args:
        V: A DOLFINx function space with a t-n element, or its `space`.
        mass: As for ``tn.assemble``, or a ``Constant`` or a DG0 ``Function``.
        stiffness: Likewise.
        bcs: Dirichlet conditions on V. Their rows and columns become those of the identity.
        out: A matrix to overwrite, from this function or from DOLFINx's for the same space.
        quadrature_degree: As for ``tn.assemble``.
    """
    S = adapt(V)
    bcs = list(bcs or ()) if isinstance(bcs, Iterable | None) else [bcs]
    with S._together():
        fixed = _owned_dofs(S, bcs)
        local = assemble(S, mass, stiffness, quadrature_degree=quadrature_degree)
    matrix = distribute(S, local, out)
    if bcs:
        matrix.zeroRowsColumnsLocal(fixed.astype(load("petsc4py.PETSc").IntType), diag=1.0)
    return matrix


def distribute(S: DolfinxSpace, local: sparse.csr_array, out: Any = None) -> Any:
    """Add up the ranks' matrices, given in local numbering with ghosts, in ``out`` or a new one."""
    PETSc, index_map = load("petsc4py.PETSc"), S._index_map
    sizes = ((index_map.size_local, index_map.size_global),) * 2
    with S._together():
        if local.dtype.kind == "c" and np.dtype(PETSc.ScalarType).kind != "c":
            raise ValueError(
                "a coefficient is complex and this PETSc is real; use a complex DOLFINx build, "
                "such as dolfinx-solver-complex in an environment of its own"
            )
        if max(local.nnz, index_map.size_global) > np.iinfo(PETSc.IntType).max:
            raise MemoryError("the matrix overflows PETSc's 32-bit indices; use more MPI ranks")
        if out is None:
            nbytes = np.dtype(PETSc.ScalarType).itemsize + np.dtype(PETSc.IntType).itemsize
            require_memory(nbytes * local.nnz, "the PETSc matrix", "use more machines")
        elif not isinstance(out, PETSc.Mat) or out.getSizes() != sizes:
            raise ValueError(f"out must be a PETSc.Mat of this space, with sizes {sizes}")
        elif out.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"] < local.indptr[sizes[0][0]]:
            raise ValueError("out has another sparsity pattern; leave it out to get a new matrix")
    if out is None:
        out = PETSc.Mat().createAIJ(sizes, nnz=_row_bounds(S, local), comm=S._comm)
        numbers = PETSc.LGMap().create(global_dofs(S).astype(PETSc.IntType), comm=S._comm)
        out.setLGMap(numbers, numbers)
        out.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    else:
        out.zeroEntries()
    out.setValuesLocalCSR(*petsc_arrays(local), addv=PETSc.InsertMode.ADD_VALUES)
    out.assemble()
    return out


def petsc_arrays(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    """Return the CSR arrays in PETSc's types."""
    PETSc = load("petsc4py.PETSc")
    return (
        matrix.indptr.astype(PETSc.IntType, copy=False),
        matrix.indices.astype(PETSc.IntType, copy=False),
        matrix.data.astype(PETSc.ScalarType, copy=False),
    )


def global_dofs(S: DolfinxSpace) -> Array:
    """Return the global number of each local DoF."""
    return np.concatenate([np.arange(*S._index_map.local_range), S._index_map.ghosts])


def _row_bounds(S: DolfinxSpace, local: sparse.csr_array) -> tuple[Any, Any]:
    """Bound each owned row's entries in owned and other columns; exact away from other ranks."""
    owned, total = S._index_map.size_local, S._index_map.size_global
    lengths = np.diff(local.indptr)
    remote = (S._sum_shared(lengths) - lengths)[:owned]
    ghostly = np.diff(np.searchsorted(np.flatnonzero(local.indices >= owned), local.indptr))[:owned]
    if owned == 0:
        return 0, 0  # given empty arrays, petsc4py skips a collective call and the others hang
    index_type = load("petsc4py.PETSc").IntType
    return (
        np.minimum(lengths[:owned] - ghostly + remote, owned).astype(index_type),
        np.minimum(ghostly + remote, total - owned).astype(index_type),
    )


def _owned_dofs(S: DolfinxSpace, bcs: list[Any]) -> Array:
    dofs = [np.empty(0, dtype=np.int64)]
    for bc in bcs:
        if not isinstance(bc, load("dolfinx.fem").DirichletBC):
            raise TypeError(f"bcs must list DirichletBC objects, not {type(bc).__name__}")
        if not S._source._cpp_object.contains(bc._cpp_object.function_space):
            raise ValueError("a boundary condition is on another space; create it on V")
        indices, owned = bc.dof_indices()
        dofs.append(indices[:owned])
    return np.unique(np.concatenate(dofs))
