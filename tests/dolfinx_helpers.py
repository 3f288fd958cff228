"""Real DOLFINx meshes and forms for the tests, in serial and under MPI."""

import itertools
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from helpers import CELLS, random_tensors, rough_arrays
from petsc4py import PETSc

import basix_tn_elements as tn
from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.solvers import planning
from basix_tn_elements.solvers import costs

JIT = {"cffi_extra_compile_args": ["-O1", "-g0"], "timeout": 300}
WORLD, RELEASE = MPI.COMM_WORLD, versions.release()
IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
PHASE = 1 + 0.5j if IS_COMPLEX else 1.0
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
LU |= {"ksp_error_if_not_converged": True, "mat_mumps_icntl_14": 400}
_numbers = itertools.count()


def form(expression, **options):
    return fem.form(expression, jit_options=JIT, **options)


def make_mesh(nodes, cells, *, order=1, dim=None, ranks=None):
    """Distribute a mesh with ghost cells; ``ranks`` limits who gets any cell."""
    ghosts = dolfinx.mesh.GhostMode.shared_facet
    partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, *[2] * (RELEASE >= (0, 11)))
    if ranks is not None:

        def partitioner(comm, count, kinds, topology):
            owners = np.arange(len(cells) if comm.rank == 0 else 0, dtype=np.int32) % ranks
            graph = dolfinx.graph.adjacencylist(owners[:, None])
            return getattr(graph, "_cpp_object", graph)

    cell, share = CELLS[dim or nodes.shape[1]], slice(None if WORLD.rank == 0 else 0)
    geometry = basix.ufl.element("P", cell, order, shape=nodes.shape[1:], dtype=nodes.dtype)
    return dolfinx.mesh.create_mesh(
        WORLD, cells[share], e=ufl.Mesh(geometry), x=nodes[share], partitioner=partitioner
    )


def rough(n, dim, **options):
    return make_mesh(*rough_arrays(n, dim), **options)


def our_space(mesh, family, degree, **options):
    dtype = mesh.geometry.x.dtype
    return fem.functionspace(
        mesh, tn.element(family, mesh.basix_cell(), degree, dtype=dtype, **options)
    )


def random_function(V):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng(WORLD.rank).standard_normal(len(u.x.array))
    u.x.scatter_forward()
    return u


def norm(expression, measure=ufl.dx, dtype=dolfinx.default_scalar_type):
    local = fem.assemble_scalar(form(ufl.inner(expression, expression) * measure, dtype=dtype))
    return np.sqrt(abs(WORLD.allreduce(local)))


def distance(a, b):
    return norm(a - b) / norm(b)


def trace_jump(u, family):
    n, jump = ufl.FacetNormal(u.function_space.mesh)("+"), ufl.jump(u)
    normal = ufl.dot(jump, n)
    return norm(normal if family == "BDM" else jump - normal * n, ufl.dS, u.dtype)


def boundary_facets(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return mesh.topology.dim - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology)


def solve(a, L, bcs=()):
    return plain_problem(a, L, bcs=list(bcs), petsc_options=LU, jit_options=JIT).solve()


def plain_problem(a, L, **arguments):
    """DOLFINx's own class, in any release."""
    problem = object.__new__(dolfinx.fem.petsc.LinearProblem)
    versions.drop_inherited_options(problem)
    problem.__init__(a, L, **versions.problem_options(f"plain{next(_numbers)}_"), **arguments)
    return problem


def block_matrix(forms, kind="mpi", bcs=()):
    petsc = dolfinx.fem.petsc
    if RELEASE >= (0, 10):
        A = petsc.assemble_matrix(forms, bcs=list(bcs), kind=kind)
    else:
        assemble = petsc.assemble_matrix_nest if kind == "nest" else petsc.assemble_matrix_block
        A = assemble(forms, list(bcs))
    A.assemble()
    return A


def maxwell(V, boundary=None):
    """The data is polynomial, so that quadrature is exact."""
    x, E, v = ufl.SpatialCoordinate(V.mesh), ufl.TrialFunction(V), ufl.TestFunction(V)
    g = fem.Function(V)
    if boundary:
        g.interpolate(boundary)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, *boundary_facets(V.mesh)))
    a = (ufl.inner(ufl.curl(E), ufl.curl(v)) - ufl.inner(E, v)) * ufl.dx
    return solve(a, ufl.inner(x[0] * x[1] * x, v) * ufl.dx, [bc])


def mixed_poisson(mesh, element, flux=None):
    pressure = basix.ufl.element("DG", mesh.basix_cell(), element.degree - 1)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([element, pressure]))
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(mesh)
    a = (ufl.inner(u, v) - ufl.inner(p, ufl.div(v)) - ufl.inner(ufl.div(u), q)) * ufl.dx
    L = ufl.inner(x[0] * x[1], q) * ufl.dx + ufl.inner(x[1] * ufl.FacetNormal(mesh), v) * ufl.ds
    bcs = []
    if flux:
        g, dim = fem.Function(W.sub(0).collapse()[0]), mesh.topology.dim - 1
        g.interpolate(flux)
        side = dolfinx.mesh.locate_entities_boundary(mesh, dim, lambda x: x[0] == 0)
        dofs = fem.locate_dofs_topological((W.sub(0), g.function_space), dim, side)
        bcs.append(fem.dirichletbc(g, dofs, W.sub(0)))
    return solve(a, L, bcs)


def mpiexec(ranks, *arguments, errors=False):
    """Run Python on this host alone, and return what it printed. If a rank fails, all stop."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-launcher", "fork"]
    launcher += ["-localhost", "127.0.0.1", "-hosts", "127.0.0.1", "-n", str(ranks)]
    done = subprocess.run(
        [*launcher, sys.executable, "-m", "mpi4py", *arguments],
        capture_output=True,
        text=True,
        timeout=400,
        # Ranks that outnumber the cores must let each other run.
        env=os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": str(int(ranks > (os.cpu_count() or 1)))},
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr * errors


def split_fields(pc, W, order):
    """Give a fieldsplit the owned rows of a mixed space's fields, in that order."""
    index_map = W.dofmap.index_map
    for i in order:
        dofs = np.unique(W.sub(i).dofmap.list)
        rows = (dofs[dofs < index_map.size_local] + index_map.local_range[0]).astype(PETSc.IntType)
        pc.setFieldSplitIS((str(i), PETSc.IS().createGeneral(rows, comm=W.mesh.comm)))


def viewed(ksp):
    """Return what ``ksp.view()`` prints."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(WORLD.bcast(folder), "view")
        ksp.view(viewer := PETSc.Viewer().createASCII(str(path), comm=ksp.comm))
        viewer.destroy()
        return WORLD.bcast(path.read_text() if WORLD.rank == 0 else None)


def spread(n, dim):
    """On three ranks, the last has no cells."""
    return rough(n, dim, ranks=2 if WORLD.size == 3 else None)


def close(a, b, tolerance):
    """The verdict is the same on all ranks, so that none leaves a test early."""
    error, size = (max(WORLD.allgather(abs(c).max(initial=0))) for c in (a - b, b))
    return error < tolerance * size


def misfit(A, B):
    difference = B.copy()
    difference.axpy(-1, A, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return difference.norm() / B.norm()


def ffcx_matrix(a, bcs=()):
    A = dolfinx.fem.petsc.assemble_matrix(form(a), bcs=list(bcs))
    A.assemble()
    return A


def cellwise(mesh, size, **options):
    c = fem.Function(
        fem.functionspace(
            mesh,
            basix.ufl.element(
                "DG", mesh.basix_cell(), 0, shape=(size, size) if size > 1 else None, **options
            ),
        )
    )
    c.x.array[:] = PHASE * np.resize(random_tensors(999, size, WORLD.rank), len(c.x.array))
    c.x.scatter_forward()
    return c


def bilinear(V, family, mass, stiffness):
    u, v, D = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.div if family == "BDM" else ufl.curl
    return (ufl.inner(mass * u, v) + ufl.inner(stiffness * D(u), D(v))) * ufl.dx


def curved(n, dim):
    """A rough mesh of second order, bent smoothly."""
    straight = tn.Mesh(*rough_arrays(n, dim))
    pairs = basix.topology(basix.CellType[CELLS[dim]])[1]
    edges = straight.cell2edge[:, [tn.core.subsimplices(dim, 1).index(tuple(e)) for e in pairs]]
    nodes = np.vstack([straight.nodes, straight.nodes[straight.edges].mean(axis=1)])
    cells = np.hstack([straight.cells, len(straight.nodes) + edges])
    return make_mesh(nodes + 0.08 * np.sin(3 * nodes[:, ::-1]), cells, order=2)


@contextmanager
def iterating(budget=1000, lowest=False):
    """Have small problems take the route of those whose factors cost so many steps.

    With ``lowest``, the lowest order gets auxiliary spaces in place of factors.
    """
    with (
        patch.object(costs, "WORTH_TRYING", -np.inf),
        patch.object(planning.Plan, "budget", lambda *_: budget),
        patch.dict(
            costs.COARSE_ASSEMBLED,
            {key: min(n, 300) for key, n in costs.COARSE_ASSEMBLED.items()} if lowest else {},
        ),
    ):
        yield


def darcy_element(mesh, degree=1):
    parts = [
        basix.ufl.element(f, mesh.basix_cell(), k) for f, k in (("BDM", degree), ("DG", degree - 1))
    ]
    return basix.ufl.mixed_element(parts)


def by_cell(mesh, function):
    values = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    values.interpolate(function)
    return values


def walls(V, values=None):
    dofs = fem.locate_dofs_topological(V, *boundary_facets(V.mesh))
    return [fem.dirichletbc(fem.Function(V) if values is None else values, dofs)]
