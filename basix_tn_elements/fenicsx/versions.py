"""Where DOLFINx's releases differ, and the private names that we need of it and of UFL."""

import re
from collections.abc import Sequence
from typing import Any

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.support.arrays import Array

# Our form kernels lean on the records and the algorithms of just these releases of DOLFINx and
# FFCx, each with its release of UFL.
TESTED: dict[tuple[int, ...], tuple[int, ...]] = {
    (0, 9): (2024, 2),
    (0, 10): (2025, 2),
    (0, 11): (2026, 1),
}
# The fields of ufcx.h that came with 0.10.
_NEWER_FIELDS = ("domain", "constant_ranks", "constant_shapes")


def release(module: str = "dolfinx") -> tuple[int, ...]:
    """Return the first two numbers of a library's version."""
    return tuple(map(int, re.findall(r"\d+", load(module).__version__)[:2]))


def require_release() -> None:
    """Refuse a DOLFINx that is too old."""
    if release() < min(TESTED):
        raise ImportError(
            f"DOLFINx {load('dolfinx').__version__} is too old; basix-tn-elements needs 0.9 or "
            "later"
        )


def geometry_dofmap(mesh: Any) -> Array:
    """Return each cell's geometry nodes, of which its vertices come first."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if release() >= (0, 11) else geometry.dofmap


def geometry_degree(mesh: Any) -> int:
    """Return the degree of the map from the reference cell."""
    geometry = mesh.geometry
    return int((geometry.cmaps[0] if release() >= (0, 11) else geometry.cmap).degree)


def problem_options(prefix: str) -> dict[str, str]:
    """Return the argument by which ``LinearProblem`` takes an options prefix, if it does."""
    return {"petsc_options_prefix": prefix} if release() >= (0, 10) else {}


def drop_inherited_options(problem: Any) -> None:
    """Keep a new ``LinearProblem`` from the options of a dead one, before it is initialised.

    0.9 leaves each problem's options in PETSc's database, under its address. An address that is
    used again on some ranks only would make them hang.
    """
    database = load("petsc4py.PETSc").Options()
    for name in database.getAll() if release() < (0, 10) else ():
        if name.startswith(f"dolfinx_solve_{id(problem)}"):
            database.delValue(name)


def problem_keywords(arguments: Sequence[Any]) -> dict[str, Any]:
    """Name the arguments of ``LinearProblem`` after a and L, which 0.9 also takes by position."""
    names = ("bcs", "u", "petsc_options", "form_compiler_options", "jit_options")
    if len(arguments) > (len(names) if release() < (0, 10) else 0):
        raise TypeError("LinearProblem takes its arguments after a and L by keyword, as bcs=[...]")
    return dict(zip(names, arguments, strict=False))


def replace_solver(problem: Any, ksp: Any) -> None:
    """Give a ``LinearProblem`` another KSP. That of 0.9 solves without asking for ``solver``."""
    problem._solver.destroy()
    problem._solver = ksp
    if problem.solver is not ksp:
        raise ImportError(
            f"DOLFINx {load('dolfinx').__version__} keeps its KSP in a new way; update "
            "basix-tn-elements, or call fenicsx.set_solver on DOLFINx's own LinearProblem"
        )


def matrix_factories() -> Any:
    """Return the module whose functions make every PETSc matrix of a form, in each release."""
    return load("dolfinx").cpp.fem.petsc


def newton_solver() -> Any:
    """Return the C++ class ``NewtonSolver``, or None in a release that has dropped it."""
    nls = getattr(load("dolfinx").cpp, "nls", None)
    return getattr(getattr(nls, "petsc", None), "NewtonSolver", None)


def wraps(V: Any, compiled: Any) -> bool:
    """Tell whether a Python function space stands for a C++ one."""
    return getattr(V, "_cpp_object", V) is compiled


def dimensions(domain: Any) -> tuple[int, int]:
    """Return the topological and the geometric dimension of a UFL mesh."""
    both = domain.topological_dimension, domain.geometric_dimension
    return both if release("ufl") >= (2026, 1) else (both[0](), both[1]())


def has_mixed_cells(mesh: Any) -> bool:
    """Tell whether the C++ mesh behind a UFL one has several types of cell."""
    return release() >= (0, 10) and len(mesh.topology.cell_types) > 1


def domains_of(form: Any) -> set[Any]:
    """Return the meshes of a form's integrals and of all that they hold."""
    extract = load("ufl").domain.extract_domains
    return {*form.ufl_domains(), *(d for i in form.integrals() for d in extract(i.integrand()))}


def integral_types() -> int:
    """Count ufcx.h's kinds of integral: cells, outer and inner facets, vertices and ridges."""
    return 5 if release() >= (0, 10) else 3


def ufcx_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """Return those fields of a record that this release's ufcx.h has."""
    return {k: v for k, v in fields.items() if release() >= (0, 10) or k not in _NEWER_FIELDS}


def same_mesh(a: Any, b: Any) -> bool:
    """Tell whether two Python meshes wrap the same one."""
    return a._cpp_object is b._cpp_object


def constrained_dofs(V: Any, bc: Any) -> Array | None:
    """Return the local DoFs of a Dirichlet condition, or None if it is not on V or a part of it."""
    if not V._cpp_object.contains(bc._cpp_object.function_space):
        return None
    return bc._cpp_object.dof_indices()[0]


def untested_for_forms() -> str | None:
    """Name a library whose release our form kernels are not tested with."""
    ours = release() if release() in TESTED else max(TESTED)
    tested = {"dolfinx": ours, "ffcx": ours, "ufl": TESTED[ours]}
    others = (name for name, numbers in tested.items() if release(name) != numbers)
    return next((f"{name} {load(name).__version__}" for name in others), None)


def form_errors() -> tuple[type[BaseException], ...]:
    """Return all that a wrong form may raise; UFL's errors need not derive from ``Exception``."""
    arities, comparisons = (
        load(f"ufl.algorithms.{m}") for m in ("check_arities", "comparison_checker")
    )
    return Exception, arities.ArityMismatch, comparisons.ComplexComparisonError


def prepared_integrals(form: Any, arguments: Any, is_complex: bool) -> list[tuple[Any, int]]:
    """Return cell integrals as FFCx lowers and groups them, with the degrees of their rules."""
    algorithms = load("ufl.algorithms")
    lowered = load("ufl.algorithms.compute_form_data").preprocess_form(form, is_complex)
    grouped = algorithms.domain_analysis.group_form_integrals(lowered, form.ufl_domains(), False)
    prepared = []
    for integral in grouped.integrals():
        algorithms.check_arities.check_integrand_arity(integral.integrand(), arguments, is_complex)
        # Each of UFL's algorithms takes some milliseconds to start, so none runs in vain.
        if (degree := integral.metadata().get("quadrature_degree", -1)) < 0:
            degree = algorithms.estimate_total_polynomial_degree(integral.integrand())
            if not integral.ufl_domain().is_piecewise_linear_simplex_domain():
                scaling = load("ufl.algorithms.apply_integral_scaling")
                degree += scaling.compute_integrand_scaling_factor(integral)[1]
        prepared.append((integral, degree))
    return prepared
