"""Where DOLFINx's releases differ, and the private names that we need of it and of UFL.

Release 0.11 is tested. What stands here for 0.9 and 0.10 follows their reference pages and the
source of their time, and is untested.
"""

import re
from typing import Any

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.support.arrays import Array

OLDEST = (0, 9)
# Our form kernels lean on the records and the algorithms of just these releases.
TESTED = {"dolfinx": (0, 11), "ffcx": (0, 11), "ufl": (2026, 1)}


def release(module: str = "dolfinx") -> tuple[int, ...]:
    """Return the first two numbers of a library's version."""
    return tuple(map(int, re.findall(r"\d+", load(module).__version__)[:2]))


def require_release() -> None:
    """Refuse a DOLFINx that is too old."""
    if release() < OLDEST:
        raise ImportError(
            f"DOLFINx {load('dolfinx').__version__} is too old; basix-tn-elements needs 0.9 or "
            "later, and is tested with 0.11"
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
    others = (name for name, tested in TESTED.items() if release(name) != tested)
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
