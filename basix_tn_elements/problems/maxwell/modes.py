"""The resonances of a cavity, and the bands of a crystal."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from tqdm import tqdm

from basix_tn_elements.assembly.assembler import assemble
from basix_tn_elements.assembly.terms import Term, mass_term, stiffness_term
from basix_tn_elements.matrix_free.mass_stiffness import pose
from basix_tn_elements.matrix_free.space_link import bridge, why_no_multigrid
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.multigrid.coarsest import SciPyBackend
from basix_tn_elements.multigrid.mode_levels import ModeLevels
from basix_tn_elements.problems import materials
from basix_tn_elements.problems.maxwell.cohomology import harmonic_fields
from basix_tn_elements.problems.maxwell.walls import wall_values
from basix_tn_elements.solvers import modes
from basix_tn_elements.solvers.choice import Options, choose
from basix_tn_elements.solvers.direct import Factors
from basix_tn_elements.solvers.eigensolvers import SciPyEigensolvers
from basix_tn_elements.solvers.mode_search import (
    ROUND_OFF,
    STATIC,
    Eigensolvers,
    as_request,
    is_small,
)
from basix_tn_elements.solvers.pencil import Modes, Pencil
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.spaces.periodic import periodic_constraint, unpaired_facets
from basix_tn_elements.spaces.space import Space, facet_dofs
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.notices import warn
from basix_tn_elements.support.ranks import OneRank

# By dimension, how many times more DoFs are factorised than for one load: at degree 1, and above.
_MANY_LOADS = {2: (50, 50), 3: (4, 2)}


class ModeSolution(NamedTuple):
    """The N2E space, the angular frequencies, and one mode's coefficients a row."""

    V: Space
    omega: Array
    E: Array


def solve_modes(
    mesh: Mesh,
    degree: int,
    count: int,
    *,
    mu: Any = 1.0,
    epsilon: Any = 1.0,
    where: Any = None,
    near: complex | None = None,
    shifts: Any = None,
    phases: Any = None,
    solver: str = "auto",
    rtol: float = 1e-8,
    progress: bool = False,
) -> ModeSolution:
    """Find modes of ``curl (μ⁻¹ curl E) = ω² ε E`` with ``n × E = 0``, in rising order.

    No static field is among them. They are orthonormal in the mass of ε; with loss, ω is complex,
    and that holds for the product without a conjugate.

    Args:
        mesh: Triangles or tetrahedra.
        degree: The degree of the N2E space.
        count: How many modes, with each copy of a repeated one.
        mu: As for `solve_maxwell`.
        epsilon: Likewise.
        where: Likewise. The default is the whole boundary, less the faces that ``shifts`` pair.
        near: An ω, to get the nearest modes in place of the lowest.
        shifts: Lattice vectors, as for `periodic_constraint`.
        phases: Their Bloch phases.
        solver: "direct" shifts and inverts, with SuperLU. "iterative" is LOBPCG with multigrid,
            which serves the lowest modes without loss or shifts. "auto" takes the faster.
        rtol: For ω. The fields are good to its square root, or better.
        progress: Show a count of the solves.

    Raises:
        ValueError: If the space has fewer than ``count`` modes, or ``near`` is far above them all.
        numpy.linalg.LinAlgError: If the eigensolver does not converge.
    """
    options, V = Options(solver, rtol, progress), Space(mesh, "N2E", degree)
    count, near = as_request(count, near)
    if why_no_multigrid(V):
        raise ValueError(f"modes need a mesh in 2D or 3D, not {mesh.dim}D")
    if near is not None and near.real < 0:
        raise ValueError(f"near is an angular frequency, whose real part cannot be {near.real}")
    if shifts is None and phases is not None:
        raise ValueError("phases needs shifts, the lattice vectors that they belong to")
    if shifts is not None and where is None:
        fixed = facet_dofs(V, unpaired_facets(V, shifts))
    else:
        fixed = wall_values(V, 0.0, where)[0]
    terms = mass_term(V, epsilon, "epsilon"), materials.inverse(stiffness_term(V, mu, "mu"))
    materials.inverse(terms[0])

    with tqdm(desc="modes", unit=" solves", disable=not progress) as bar:
        solvers = SciPyEigensolvers(bar.update)

        def direct() -> Modes:
            P = sparse.eye_array(V.ndofs, format="csr")[:, np.delete(np.arange(V.ndofs), fixed)]
            P = P if shifts is None else periodic_constraint(V, shifts, phases, fixed=fixed)
            k = _wave_number(shifts, phases)
            values, vectors = _by_factors(V, terms, P, k, count, near, solvers, options.rtol)
            return Modes(values, np.ascontiguousarray((P @ vectors.T).T))

        def iterative() -> Modes:
            plain = near is None and shifts is None
            found = _by_cycle(V, terms, fixed, count, solvers, options.rtol) if plain else None
            if found is None and solver == "iterative":
                warn("multigrid serves the lowest modes without loss or shifts; this is factorised")
            return found or direct()

        size = V.ndofs - len(fixed)
        if is_small(size, count):
            values, E = direct()
        else:
            size //= _MANY_LOADS[mesh.dim][V.degree > 1]
            values, E = choose(options, size, mesh.dim, direct, iterative)
    omega = np.emath.sqrt(values)
    order = np.argsort(omega.real, kind="stable")
    return ModeSolution(V, omega[order], E[order])


def _wave_number(shifts: Any, phases: Any) -> float:
    """Return the length of the wave vector that has these Bloch phases and is nearest to zero."""
    if phases is None:
        return 0.0
    angles = np.log(np.ravel(phases) + 0j)
    # A whole turn leaves round-off in a phase.
    angles[np.abs(angles) < 1e-14] = 0
    shifts = np.atleast_2d(shifts)
    return float(np.linalg.norm(np.linalg.pinv(shifts) @ np.broadcast_to(angles, len(shifts))))


def _by_factors(
    V: Space,
    terms: tuple[Term, Term],
    P: sparse.csr_array,
    wave_number: float,
    count: int,
    near: complex | None,
    solvers: Eigensolvers,
    rtol: float,
) -> Modes:
    both = assemble(V, 0.0, terms[1]), assemble(V, terms[0], 0.0)
    K, M = (sparse.csr_array(P.conj().T @ A @ P) for A in both)
    del both
    dtype = np.result_type(K.dtype, M.dtype, near or 0.0)
    if dtype.kind == "f" and max(abs(A - A.T).sum() / (abs(A).sum() or 1) for A in (K, M)) > 1e-13:
        dtype = np.dtype(complex)
    sizes = np.abs(K.diagonal()), np.abs(M.diagonal())
    pencil = Pencil((K.dot, M.dot), sizes, dtype, V.mesh.dim, count, OneRank())

    def factorise(shift: complex, *_: bool) -> Function:
        factors = Factors(sparse.csr_array(K - shift * M, dtype=dtype), "move near")
        return lambda b: factors.apply(b[:, None])[:, 0]

    # A branch that starts from a static field has ω = c k, and Weyl's law gives about that speed.
    dim, volume = V.mesh.dim, np.abs(V.mesh.determinants).sum()
    branch = (volume / count) ** (2 / dim) * wave_number**2 / 100 if wave_number else np.inf
    is_low = branch < 100 * STATIC
    found = modes.by_factors(
        pencil, count, near, 0.5, factorise, solvers, rtol, has_low_mode=is_low
    )
    if branch < 1e3 * (noise := ROUND_OFF * pencil.top):
        omega, centre = np.emath.sqrt(found.values), near or 0.0
        low = np.count_nonzero(np.abs(found.values) < 1e6 * noise * pencil.unit)
        if low < min(count, dim - 1) and np.abs(omega - centre).max() > abs(centre):
            warn(
                "the phases are so near to 1 that round-off may hide the lowest modes among the "
                "static fields; move the phases away from 1, or set them to 1"
            )
    return found


def _by_cycle(
    V: Space,
    terms: tuple[Term, Term],
    fixed: Array,
    count: int,
    solvers: Eigensolvers,
    rtol: float,
) -> Modes | None:
    link = bridge(V, fixed)
    dofs = link.dofs
    problem = pose(dofs.cells, "N2E", V.degree, *terms)
    if problem.mass is None or not problem.is_definite:
        return None
    levels = ModeLevels(problem, harmonic_fields(dofs.cells)[1], SciPyBackend())
    values, vectors = levels.lowest(dofs, count, solvers, rtol)
    return Modes(values, np.array([link.field(x[None]) for x in vectors]))
