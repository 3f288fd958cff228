"""The paper's two examples through UFL and PETSc, on all MPI ranks."""

from typing import Any

import numpy as np

from basix_tn_elements.elements.creation import element
from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.solvers.linear_problem import LinearProblem
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.problems.studies import exact_solutions
from basix_tn_elements.solvers.choice import Options


def run_dolfinx(
    problem: str, degree: int, n: int, options: Options
) -> tuple[int, dict[str, float]]:
    """Solve one example, and return the number of DoFs and the L2 errors."""
    fem, comm = load("dolfinx.fem"), load("mpi4py.MPI").COMM_WORLD
    versions.require_release()
    import basix.ufl
    import ufl

    cube, share = Mesh.unit_cube(n), slice(None if comm.rank == 0 else 0)
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    mesh = load("dolfinx.mesh").create_mesh(
        comm, cells=cube.cells[share].copy(), e=geometry, x=cube.nodes[share].copy()
    )
    x, inner, vector = ufl.SpatialCoordinate(mesh), ufl.inner, ufl.as_vector
    dx, ds = (measure(degree=2 * degree + 8) for measure in (ufl.dx, ufl.ds))
    if problem == "maxwell":
        V = fem.functionspace(mesh, element("N2E", "tetrahedron", degree))
        E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = (inner(ufl.curl(E), ufl.curl(v)) - inner(E, v)) * ufl.dx
        L = inner(vector(exact_solutions.maxwell_source(x, ufl)), v) * dx
        mesh.topology.create_connectivity(2, 3)
        walls = load("dolfinx.mesh").exterior_facet_indices(mesh.topology)
        bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, walls))
        E = _solve(a, L, [bc], options)
        errors = {
            "E": E - vector(exact_solutions.electric_field(x, ufl)),
            "curl_E": ufl.curl(E) - vector(exact_solutions.electric_curl(x, ufl)),
        }
    else:
        parts = [
            element("BDM", "tetrahedron", degree),
            basix.ufl.element("DG", "tetrahedron", degree - 1),
        ]
        V = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        (u, p), (v, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
        a = (inner(u, v) - inner(p, ufl.div(v)) - inner(ufl.div(u), q)) * ufl.dx
        L = -inner(exact_solutions.pressure(x, ufl) * ufl.FacetNormal(mesh), v) * ds
        L -= inner(exact_solutions.poisson_source(x, ufl), q) * dx
        u, p = ufl.split(_solve(a, L, [], options))
        errors = {
            "u": u - vector(exact_solutions.velocity(x, ufl)),
            "p": p - exact_solutions.pressure(x, ufl),
        }
    squares = {name: fem.assemble_scalar(fem.form(inner(e, e) * dx)) for name, e in errors.items()}
    norms = {name: float(np.sqrt(comm.allreduce(local).real)) for name, local in squares.items()}
    return V.dofmap.index_map.size_global, norms


def _solve(a: Any, L: Any, bcs: list[Any], options: Options) -> Any:
    # A Krylov method that is named gets multigrid at any size, and no direct solver behind it.
    given = {
        "direct": {"ksp_type": "preonly"},
        "iterative": {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": options.rtol},
        "auto": {"ksp_rtol": options.rtol},
    }[options.solver]
    return LinearProblem(a, L, bcs=bcs, petsc_options=given).solve()
