"""The measurements of a loaded box's ten lowest modes, from the arrays to the fields."""

import resource
import time

import numpy as np
from common import Case
from contenders import dolfinx_mesh

import basix_tn_elements as tn

COUNT = 10


def permittivity(x):
    return 1 + 3.0 * (x[:2] < 0.5).all(axis=0)


def solve_modes(case, _):
    centres = case.nodes[case.cells].mean(axis=1).T
    mesh = tn.Mesh(case.nodes, case.cells)
    V, omega, _ = tn.solve_modes(mesh, case.degree, COUNT, epsilon=permittivity(centres))
    return V.ndofs, omega**2


def forms(case):
    import ufl
    from dolfinx import fem, mesh

    V = fem.functionspace(domain := dolfinx_mesh(case), ("N2curl", case.degree))
    E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    (epsilon := fem.Function(fem.functionspace(domain, ("DG", 0)))).interpolate(permittivity)
    domain.topology.create_connectivity(2, 3)
    walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))
    a, m = ufl.inner(ufl.curl(E), ufl.curl(v)) * ufl.dx, epsilon * ufl.inner(E, v) * ufl.dx
    return V.dofmap.index_map.size_global, a, m, [fem.dirichletbc(fem.Function(V), walls)]


def eigenmodes(case, _):
    from basix_tn_elements import fenicsx

    size, a, m, bcs = forms(case)
    return size, fenicsx.eigenmodes(a, m, COUNT, bcs=bcs).values


def slepc(case, known):
    """Shift and invert with MUMPS's Cholesky, in the middle of the answer, and with our kernels."""
    from dolfinx.fem import petsc
    from slepc4py import SLEPc

    from basix_tn_elements import fenicsx

    size, a, m, bcs = forms(case)
    K, M = (
        petsc.assemble_matrix(fenicsx.form(f), bcs=bcs, diag=d) for f, d in ((a, 1e6), (m, 1.0))
    )
    K.assemble(), M.assemble()
    eps = SLEPc.EPS().create(K.comm)
    eps.setOperators(K, M)
    eps.setProblemType(eps.ProblemType.GHEP)
    eps.setDimensions(COUNT)
    eps.setTolerances(1e-8)
    eps.setTarget((known[0] + known[-1]) / 2)
    eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
    eps.getST().setType("sinvert")
    (pc := eps.getST().getKSP().getPC()).setType("cholesky")
    pc.setFactorSolverType("mumps")
    eps.solve()
    values = np.sort([eps.getEigenvalue(i).real for i in range(COUNT)])
    eps.destroy()
    return size, values


def race(degree, dofs, names):
    """Take turns, after a small problem has compiled the forms. The peak is the first one's."""
    if len(names) > 1:
        from mpi4py import MPI  # noqa: F401

    for size, turns in ((2000, 1), (dofs, 3 if dofs < 50_000 else 1)):
        case, known, result = Case("N2E", 3, degree, size), None, dict.fromkeys(names, np.inf)
        for name in turns * names:
            start = time.perf_counter()
            result["dofs"], values = globals()[name](case, known)
            result[name] = min(result[name], time.perf_counter() - start)
            if known is None:
                known = values
                result["peak"] = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            if not np.allclose(values, known, rtol=1e-7, atol=0):
                raise SystemExit(f"the eigenvalues disagree: {values} and {known}")
    return result
