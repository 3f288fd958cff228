"""One case in each library. Each class offers the jobs to time and the energies to compare."""

import numpy as np
from common import CELLS

import basix_tn_elements as tn

OPTIMISED = {"cffi_extra_compile_args": ["-O3", "-march=native"], "timeout": 600}


def ngsolve_mesh(case):
    import netgen.meshing
    import ngsolve

    raw = netgen.meshing.Mesh(dim=case.dim)
    raw.AddPoints(np.pad(case.nodes, [(0, 0), (0, 3 - case.dim)]))
    for dim, elements in ((case.dim, case.cells), (case.dim - 1, case.boundary)):
        region = raw.AddRegion(f"part{dim}", dim=dim)
        raw.AddElements(dim=dim, index=region, data=elements.astype(np.int32), base=0)
    return ngsolve.Mesh(raw)


def dolfinx_mesh(case, comm=None):
    from mpi4py import MPI

    import basix.ufl
    import dolfinx
    import ufl

    comm = MPI.COMM_WORLD if comm is None else comm
    share = slice(None if comm.rank == 0 else 0)
    geometry = ufl.Mesh(basix.ufl.element("P", CELLS[case.dim], 1, shape=(case.dim,)))
    return dolfinx.mesh.create_mesh(comm, case.cells[share], geometry, case.nodes[share])


class Ours:
    def __init__(self, case):
        self.case = case
        self.V = tn.Space(tn.Mesh(case.nodes, case.cells), case.family, case.degree)
        self.assembler = tn.Assembler(self.V)
        self.A = self.assembler.matrix(case.mass, case.stiffness)
        self.operator = tn.operator(self.V, case.mass, case.stiffness)
        self.u = self.interpolate()

    def first(self):
        case = self.case
        V = tn.Space(tn.Mesh(case.nodes, case.cells), case.family, case.degree)
        return tn.assemble(V, case.mass, case.stiffness)

    def refill(self):
        self.assembler.matrix(self.case.mass, self.case.stiffness, out=self.A)

    def varying(self):
        self.assembler.matrix(self.case.varying_mass, self.case.varying_stiffness, out=self.A)

    def action(self):
        return self.operator @ self.u

    def interpolate(self):
        return self.V.interpolate(self.case.field)

    def energy(self):
        return self.u @ (self.A @ self.u)


class NGSolve:
    """Its mesh is built outside the clock; ours is inside."""

    def __init__(self, case):
        import ngsolve

        self.case, self.ng, self.mesh = case, ngsolve, ngsolve_mesh(case)
        self.coefficients = [ngsolve.GridFunction(ngsolve.L2(self.mesh, order=0)) for _ in range(2)]
        for function, values in zip(self.coefficients, (case.mass, case.stiffness), strict=True):
            function.vec.FV().NumPy()[:] = values
        self.form = self.latest = self.first()
        x = (ngsolve.x, ngsolve.y, ngsolve.z)
        # Its default rule ignores the coefficient. Two more orders are exact, for the check alone.
        varying = case.varying_mass(x), case.varying_stiffness(x)
        self.default_form, self.exact_form = (
            self._form(self.form.space, *varying, b) for b in (0, 2)
        )
        self.u = ngsolve.GridFunction(self.form.space)
        self.u.Set(ngsolve.CF(tuple(case.field(x))), bonus_intorder=2)

    def _form(self, space, mass, stiffness, bonus=0):
        (u, v), dx = space.TnT(), self.ng.dx(bonus_intorder=bonus)
        D = self.ng.curl if self.case.family == "N2E" else self.ng.div
        return self.ng.BilinearForm(
            stiffness * D(u) * D(v) * dx + mass * u * v * dx, symmetric=True, symmetric_storage=True
        )

    def first(self):
        kind = self.ng.HCurl if self.case.family == "N2E" else self.ng.HDiv
        return self._form(kind(self.mesh, order=self.case.degree), *self.coefficients).Assemble()

    def refill(self):
        self.latest = self.form.Assemble()

    def varying(self):
        self.default_form.Assemble()
        self.latest = self.exact_form

    def energy(self):
        self.latest.Assemble()
        return self.ng.InnerProduct(self.u.vec, (self.latest.mat * self.u.vec).Evaluate())


class Dolfinx:
    """Basix's built-in element, with a rule for each term, and FFCx's kernels tuned."""

    def __init__(self, case):
        self.mesh = dolfinx_mesh(case)
        import dolfinx
        import ufl

        self.case, self.fem, self.ufl = case, dolfinx.fem, ufl
        self.V = self.fem.functionspace(self.mesh, (case.family, case.degree))
        Q = self.fem.functionspace(self.mesh, ("DG", 0))
        self.coefficients = [self.fem.Function(Q) for _ in range(2)]
        for function, values in zip(self.coefficients, (case.mass, case.stiffness), strict=True):
            function.x.array[Q.dofmap.list[:, 0]] = values[self.mesh.topology.original_cell_index]
        self.u, self.b = self.fem.Function(self.V), self.fem.Function(self.V)
        self.interpolate()
        self.forms = {"refill": self._compile(ufl.TrialFunction(self.V), *self.coefficients)}
        self.A = None

    def _compile(self, u, mass, stiffness, extra=0):
        ufl, degree = self.ufl, 2 * self.case.degree + extra
        v, D = ufl.TestFunction(self.V), ufl.curl if self.case.family == "N2E" else ufl.div
        form = stiffness * ufl.inner(D(u), D(v)) * ufl.dx(degree=degree - 2)
        form += mass * ufl.inner(u, v) * ufl.dx(degree=degree)
        return self.fem.form(form, jit_options=OPTIMISED)

    def _assemble(self, name):
        if self.A is None:
            self.A = self.fem.create_matrix(self.forms[name])
        self.A.data[:] = 0
        self.fem.assemble_matrix(self.A, self.forms[name])

    def refill(self):
        self._assemble("refill")

    def varying(self):
        if "varying" not in self.forms:
            x, u = self.ufl.SpatialCoordinate(self.mesh), self.ufl.TrialFunction(self.V)
            self.forms["varying"] = self._compile(
                u, self.case.varying_mass(x), self.case.varying_stiffness(x), extra=2
            )
        self._assemble("varying")

    def action(self):
        if "action" not in self.forms:
            self.forms["action"] = self._compile(self.u, *self.coefficients)
        self.b.x.array[:] = 0
        return self.fem.assemble_vector(self.b.x.array, self.forms["action"])

    def interpolate(self):
        self.u.interpolate(lambda x: np.array(self.case.field(x)))

    def energy(self):
        return self.u.x.array @ (self.A.to_scipy() @ self.u.x.array)


class Fealpy:
    """It has no refill, and wants positively oriented cells."""

    def __init__(self, case):
        from fealpy import functionspace, mesh

        self.case, cells = case, case.cells.copy()
        inverted = np.linalg.det(case.nodes[cells[:, 1:]] - case.nodes[cells[:, :1]]) < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
        self.mesh = (mesh.TriangleMesh if case.dim == 2 else mesh.TetrahedronMesh)(
            case.nodes, cells
        )
        name = {"N2E": "SecondNedelecFESpace", "BDM": "BrezziDouglasMariniFESpace"}[case.family]
        self.kind = getattr(functionspace, f"{name}{case.dim}d")

    def first(self):
        """Its bases and its integral, as its integrators use them; it has none for div-div."""
        from fealpy.functional import bilinear_integral
        from scipy import sparse

        case, V = self.case, self.kind(self.mesh, self.case.degree)
        points, weights = self._rule()
        volumes = self.mesh.entity_measure("cell")
        derivatives = (V.curl_basis if case.family == "N2E" else V.div_basis)(points)
        local = sum(
            bilinear_integral(basis, basis, weights, volumes, coefficient)
            for basis, coefficient in ((V.basis(points), case.mass), (derivatives, case.stiffness))
        )
        dofs = V.cell_to_dof()
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
        self.V, self.A = V, sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))

    def _rule(self):
        """Its smallest rule that is exact for the mass matrix."""
        power, dim = 2 * self.case.degree, self.case.dim
        exact = 1 / np.prod(1 + power / np.arange(1, dim + 1))
        for index in range(1, 20):
            points, weights = self.mesh.quadrature_formula(
                index, "cell"
            ).get_quadrature_points_and_weights()
            if abs(weights @ points[:, 0] ** power / exact - 1) < 1e-10:
                return points, weights
        raise ValueError("FEALPy has no exact rule")

    def energy(self):
        """Its BDM has no interpolation, so the field is fitted cell by cell."""
        points, u = self._rule()[0], np.empty(self.A.shape[0])
        basis = np.moveaxis(self.V.basis(points), 2, 1).reshape(*self.V.cell_to_dof().shape, -1)
        x = np.moveaxis(self.mesh.bc_to_point(points), -1, 0)
        values = np.stack(self.case.field(x), axis=-1).reshape(len(basis), -1, 1)
        u[self.V.cell_to_dof()] = np.linalg.solve(basis @ basis.swapaxes(1, 2), basis @ values)[
            ..., 0
        ]
        return u @ (self.A @ u)
