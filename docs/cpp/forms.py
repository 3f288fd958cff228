"""The forms of curl curl E − E = J, and the square of the error, for the ffcx command."""

import basix.ufl
import ufl

import basix_tn_elements as tn

mesh = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
V = ufl.FunctionSpace(mesh, tn.element("N2E", "tetrahedron", 2))  # as in CMakeLists.txt
u, v, E = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.Coefficient(V)

x, y, z = ufl.SpatialCoordinate(mesh)
exact = (x * x - x) * (y * y - y) * (z * z - z) * ufl.as_vector([1, ufl.sin(x), ufl.sin(y)])
dx = ufl.dx(degree=12)

a = (ufl.inner(ufl.curl(u), ufl.curl(v)) - ufl.inner(u, v)) * ufl.dx
L = ufl.inner(ufl.curl(ufl.curl(exact)) - exact, v) * dx
error = ufl.inner(E - exact, E - exact) * dx
forms = [a, L, error]
