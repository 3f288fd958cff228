"""The modes of a waveguide port on the boundary of a 3D mesh."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.matrices.assembly import fixed_dofs
from basix_tn_elements.fenicsx.modes.cross_section import CrossSection
from basix_tn_elements.fenicsx.modes.port_traces import Traces, port_traces
from basix_tn_elements.fenicsx.ranks import global_numbers, together
from basix_tn_elements.fenicsx.spaces.recognition import piola_family
from basix_tn_elements.solvers.mode_search import as_request
from basix_tn_elements.support.arrays import Array, as_numbers
from basix_tn_elements.support.notices import warn
from basix_tn_elements.support.threads import serial_blas

# How far a point may lie off the plane, as a part of the port's size. Mesh files round their nodes.
_FLAT = 1e-4


class PortModes(NamedTuple):
    """The complex propagation constants, and a ``Function`` for each."""

    beta: Array
    fields: list[Any]


def port_modes(
    V: Any,
    facets: Any,
    k0: Any,
    count: int = 1,
    *,
    epsilon: Any = 1.0,
    mu: Any = 1.0,
    bcs: Sequence[Any] = (),
) -> PortModes:
    """Find the modes with the largest β² of the guide whose cross-section is a port.

    A wave decays as it travels along z. It goes as ``exp(jωt − jβz)``, with Im β ≤ 0, unless a
    material has a positive imaginary part; then it goes as ``exp(iβz − iωt)``, with Im β ≥ 0.

    Each field holds a mode's tangential E on the port, and its other DoFs are zero. Two modes have
    ``∫ E₁ × H₂ · z = 0``. One that propagates, with Re β² > 0, has ``½ Re ∫ E × conj(H) · z = 1``,
    which is 1 W for peak amplitudes on a mesh in metres. One that carries no power or is evanescent
    has ``½ |∫ E × H · z| = 1``. Signs and bases do not depend on the partition.

    Args:
        V: N1curl, N2curl or our N2E on tetrahedra.
        facets: This rank's facets of a plane part of the boundary. It may have none.
        k0: The wave number in vacuum, ω / c, as a number or a ``Constant``.
        count: How many modes, with evanescent ones and with each copy of a repeated one.
        epsilon: The relative permittivity, as a number or a scalar UFL expression on V's mesh.
        mu: The relative permeability, likewise.
        bcs: Dirichlet conditions, whose DoFs are metal. The rest of the rim is a magnetic wall.

    Raises:
        ValueError: If the facets are no such port, or have fewer than ``count`` modes.
        numpy.linalg.LinAlgError: If the eigensolver does not converge.
    """
    versions.require_release()
    element, comm, count = V.ufl_element(), V.mesh.comm, as_request(count, None)[0]
    is_nedelec = piola_family(element) == "N2E" and not element.discontinuous
    if not is_nedelec or V.mesh.topology.dim != 3 or len(V.component()):
        raise ValueError(
            "port_modes needs a Nédélec space on tetrahedra, N1curl or N2curl; collapse a part of "
            "a mixed space, and use eigenmodes for a 2D cross-section"
        )
    if (k := as_numbers(getattr(k0, "value", k0), "k0")).ndim or k.imag or not k.real > 0:
        raise ValueError(f"k0 must be one positive number, ω / c, not {k0}")
    parts = comm.gather(port_traces(V, facets, fixed_dofs(V, bcs), epsilon, mu))
    found = None
    with together(comm), serial_blas():
        # A port is small, so one rank solves it.
        if parts:
            traces = Traces(*map(np.concatenate, zip(*parts, strict=True)))
            found = _solve(traces, float(k.real), count)
    beta, dofs, vectors, is_positive = comm.bcast(found)
    if not is_positive:
        warn(
            "epsilon or mu has a negative real part, so β has no bound and a surface wave may be "
            "missing; give metal by bcs, or look for that wave with eigenmodes"
        )
    numbers = global_numbers(V.dofmap.index_map)
    local = np.flatnonzero(np.isin(numbers, dofs))
    fields = [load("dolfinx.fem").Function(V) for _ in vectors]
    if np.iscomplexobj(vectors) and not np.iscomplexobj(fields[0].x.array):
        raise ValueError("this port has complex modes; lower count, or use a complex DOLFINx")
    for field, vector in zip(fields, vectors, strict=True):
        field.x.array[local] = vector[np.searchsorted(dofs, numbers[local])]
    return PortModes(beta, fields)


def _solve(traces: Traces, k0: float, count: int) -> tuple[Array, Array, Array, bool]:
    """Return β, the free DoFs, the modes' values there, and whether the materials are positive."""
    offsets = (points := traces.points.reshape(-1, 3)) - points.mean(axis=0)
    normal = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
    if (height := np.abs(offsets @ normal).max()) > _FLAT * np.abs(offsets).max():
        raise ValueError(
            f"the port's facets are not plane: they lie up to {height:.2g} off the nearest plane; "
            "pass one port at a time, without facets of the walls"
        )
    materials = np.append(traces.epsilon, traces.mu)
    if not (np.isfinite(materials) & (materials != 0)).all():
        raise ValueError("epsilon or mu is zero or not finite on the port; set it in every cell")
    if materials.imag.min() < 0 < materials.imag.max():
        raise ValueError(
            "epsilon and mu have imaginary parts of both signs, so no direction is that of decay; "
            "write all losses in one time convention"
        )
    if (size := len(np.unique(traces.dofs[~traces.fixed]))) < count:
        raise ValueError(
            f"count asks for {count} modes, and the port has {size} DoFs that are not metal; leave "
            "the port's facets out of bcs, lower count or refine the mesh"
        )
    section = CrossSection(traces, k0)
    beta, vectors = section.modes(count, int(np.sign(materials.imag.sum())))
    return beta, section.dofs, vectors, bool(materials.real.min() >= 0)
