"""A DOLFINx function space as a `Space`."""

from functools import partial
from typing import Any

import numpy as np

from basix_tn_elements.elements.definition import ElementDefinition, dof_table
from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.ranks import DolfinxRanks
from basix_tn_elements.fenicsx.spaces.coefficients import cellwise
from basix_tn_elements.fenicsx.spaces.meshes import rank_mesh
from basix_tn_elements.fenicsx.spaces.recognition import recognise, transformed_frames
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.spaces.numbering import Numbering
from basix_tn_elements.spaces.records import Layout
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array, frozen

_ADVICE = "assemble with UFL, by FFCx or fenicsx.form, which handle our elements there"


def space(V: Any) -> Space:
    """Return a DOLFINx space with a t-n element as a `Space` that works on ``Function.x.array``.

    The numbering is DOLFINx's local one, ghosts included. The geometry is copied, so call this
    again after moving the mesh. Under MPI, matrices and load vectors hold the part of this rank's
    own cells, as those of ``dolfinx.fem`` do before they are accumulated.
    """
    if isinstance(V, Space) and V.layout.source is not None:
        return V
    V = function_space(V)
    if versions.geometry_degree(V.mesh) != 1:
        raise ValueError(f"the mesh has curved cells (geometry of degree above 1); {_ADVICE}")
    definition = recognise(V.ufl_element())
    V.mesh.topology.create_entity_permutations()
    mesh, ranks = rank_mesh(V.mesh), dof_ranks(V)
    with ranks.together():
        return Space(mesh, _layout(V, definition, mesh, ranks), definition.degree)


def function_space(V: Any) -> Any:
    """Check a DOLFINx space, or return the one that a `space` was made from."""
    versions.require_release()
    if isinstance(V, Space) and V.layout.source is not None:
        return V.layout.source
    if not isinstance(V, load("dolfinx.fem").FunctionSpace):
        raise TypeError(f"expected a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
    if len(V.component()):
        raise ValueError("this is a view into a mixed space; pass W.sub(i).collapse()[0]")
    if V.mesh.geometry.dim != V.mesh.topology.dim:
        raise ValueError(f"the mesh is a surface or a curve in a higher dimension; {_ADVICE}")
    return V


def dof_ranks(V: Any) -> DolfinxRanks:
    """Return the ranks that share a DOLFINx space's DoFs."""
    return DolfinxRanks(V.mesh.comm, V.dofmap.index_map)


def _layout(V: Any, definition: ElementDefinition, mesh: Mesh, ranks: DolfinxRanks) -> Layout:
    """DOLFINx's local numbering, with Piola-mapped, DOF-transformed frames."""
    infos = V.mesh.topology.get_cell_permutation_info()[: len(mesh.cells)]
    kinds, classes = np.unique(infos, return_inverse=True)
    folded = [transformed_frames(definition, info) for info in kinds.tolist() or [0]]
    local = np.array([dofs.ravel() for dofs, _ in folded])
    duals = np.array([vectors for _, vectors in folded])
    reference = np.linalg.inv(duals).swapaxes(2, 3), duals

    def frames(part: slice, dual: bool) -> Array:
        """Basis vectors take the family's Piola map, and DoF vectors its inverse transpose."""
        if dual == (definition.family == "N2E"):
            piola = mesh.gradients[part, 1:]
        else:
            vertices = mesh.nodes[mesh.cells[part]]
            piola = vertices[:, 1:] - vertices[:, :1]
        if definition.family == "BDM":
            piola = piola * mesh.determinants[part, None, None] ** (-1 if dual else 1)
        chosen = reference[dual][classes[part]]
        return (chosen.reshape(len(chosen), -1, mesh.dim) @ piola).reshape(chosen.shape)

    table = dof_table(definition)
    masks = np.array([sum(2**vertex for vertex in f) for f in table.owners])
    if definition.discontinuous:
        masks[:] = 2 ** (definition.tdim + 1) - 1
    cell2dof = np.take_along_axis(V.dofmap.list, local[classes], axis=1).astype(np.int64)
    ndofs = ranks.index_map.size_local + ranks.index_map.num_ghosts
    numbering = Numbering(ndofs, frozen(cell2dof), masks[local], classes)
    plain = partial(cellwise, V.mesh)
    return Layout(definition.family, table.basis, numbering, frames, ranks, V, plain)
