"""The mixed Poisson, or Darcy, problem (paper, section 7.1)."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from basix_tn_elements.core.indexing import lattice
from basix_tn_elements.matrix_free.transfers import on_vectors
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.multigrid.facet_pressures import multiplier_cycle
from basix_tn_elements.problems.darcy.conservation import conserved
from basix_tn_elements.problems.darcy.data import CONTRAST, HINT, DarcyData
from basix_tn_elements.problems.darcy.hybrid import Hybrid
from basix_tn_elements.solvers.choice import Options, choose
from basix_tn_elements.solvers.costs import estimate_fill, superlu_budget
from basix_tn_elements.solvers.direct import Factors
from basix_tn_elements.solvers.krylov import Iteration
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array


class MixedSolution(NamedTuple):
    """The BDM space, the DG space, and the coefficients of the velocity and the pressure."""

    V: Space
    Q: Space
    u: Array
    p: Array


def solve_mixed_poisson(
    mesh: Mesh,
    degree: int,
    source: Any = 0.0,
    *,
    permeability: Any = 1.0,
    body_force: Any = 0.0,
    pressure: Any = 0.0,
    flux: Any = 0.0,
    flux_where: Any = None,
    mean_pressure: float | None = None,
    solver: str = "auto",
    rtol: float = 1e-10,
    progress: bool = False,
) -> MixedSolution:
    """Solve ``u + K (∇p − g) = 0`` and ``div u = f`` with BDM, and DG of one degree less.

    Args:
        mesh: The mesh.
        degree: The degree of the velocity.
        source: f: a function of position, a number, one value a cell, or a dict of those by cell
            tag or name; a `Dipole` with a number for its moment; or a list of any of these.
        permeability: K, in any form that `assemble` takes.
        body_force: g, such as density times gravity, in any form that `load_vector` takes.
        pressure: p on the boundary, wherever no flux is given: a function, a number, or a dict of
            those by facet tag or name.
        flux: The outward ``u · n`` on the facets of ``flux_where``, likewise.
        flux_where: Selects boundary facets, as in `Space.boundary_dofs`. None selects none.
        mean_pressure: The mean of p on each connected piece that has no pressure boundary. Its
            sources and fluxes must balance.
        solver: As for `solve_maxwell`. Each cell conserves mass to round-off with either solver.
        rtol: For the residual of the pressures on the facets, in an iterative solve.
        progress: As for `solve_maxwell`.

    Raises:
        numpy.linalg.LinAlgError: If no pressure is given, so that p is not unique, or if the
            iteration does not converge.
    """
    options = Options(solver, rtol, progress)
    data = DarcyData(
        mesh, degree, source, permeability, pressure, flux, flux_where, mean_pressure, body_force
    )
    system = Hybrid(data)

    def direct() -> tuple[Array, Array]:
        result = Factors(system.matrix.tocsr(), HINT).checked(system.rhs)
        error = system.flux_error(result.x, system.rhs - system.matrix @ result.x)
        return system.fields(replace(result, error=max(error, result.error)).accepted(CONTRAST))

    def iterative() -> tuple[Array, Array]:
        u, p = system.fields(_iterate(data, system, options))
        return conserved(data, u), p

    if system.rhs.any():
        u, p = choose(options, len(system.rhs), mesh.dim, direct, iterative)
    else:  # at rest, whatever the contrast
        u, p = system.fields(system.rhs)
    return MixedSolution(data.V, data.Q, u, data.with_mean(p))


def _iterate(data: DarcyData, system: Hybrid, options: Options) -> Array:
    matrix, mesh, facets = system.matrix, data.V.mesh, system.facets
    diagonal = matrix.diagonal()
    x, y = np.random.default_rng(0).standard_normal((2, len(diagonal))) * np.abs(diagonal) ** -0.5
    skew = abs(x @ (matrix @ y) - y @ (matrix @ x))
    definite = not np.iscomplexobj(matrix) and skew < 1e-9 * len(x) ** 0.5
    symmetric = matrix if definite else sparse.bsr_array((matrix + matrix.T).real / 2)
    symmetric.sort_indices()
    linear = data.facet_mass @ lattice(mesh.dim - 1, data.V.degree) / data.V.degree
    vertices = np.unique(mesh.faces[facets], return_inverse=True)[1].reshape(len(facets), -1)
    prolongations = []
    for moments, columns in (
        (linear.sum(axis=1)[:, None], np.arange(len(facets))[:, None]),
        (linear, vertices),
    ):
        values, columns = np.broadcast_arrays(
            data.areas[facets, None, None] * moments, columns[:, None]
        )
        indptr = moments.shape[1] * np.arange(len(x) + 1)
        prolongations.append(sparse.csr_array((values.flatten(), columns.flatten(), indptr)))

    def budget() -> float:
        fill = estimate_fill(mesh.edges, [0] * (mesh.dim - 1) + [matrix.blocksize[0], 0])
        return superlu_budget(fill, matrix.nnz / 15, np.iscomplexobj(matrix))

    cycle = on_vectors(multiplier_cycle(symmetric, prolongations))
    more = [budget] if mesh.dim in (2, 3) else []
    iteration = Iteration(options, matrix.dot, cycle, definite, diagonal, *more)
    result = iteration.solve(system.rhs, "use solver='direct'", system.flux_error)
    return result.accepted(CONTRAST, options.rtol)
