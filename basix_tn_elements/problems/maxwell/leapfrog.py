"""Explicit time stepping of Maxwell's equations with N2E of degree 1 and a lumped mass."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import eigsh

from basix_tn_elements.assembly.assembler import assemble
from basix_tn_elements.assembly.point_blocks import invert_blocks, lumped_mass
from basix_tn_elements.assembly.terms import Term, mass_term, stiffness_term
from basix_tn_elements.problems import materials
from basix_tn_elements.spaces.moments import moment_dofs
from basix_tn_elements.spaces.space import Space, as_space
from basix_tn_elements.support.arrays import Array, as_integer, as_numbers


class Leapfrog:
    """``ε ∂²E/∂t² + curl (μ⁻¹ curl E) = 0`` in a cavity with perfectly conducting walls.

    A step is two sparse products, with no linear solve.

    Args:
        V: N2E of degree 1.
        E: The field at time zero: a function of position, which is taken by its moments, or
            coefficients. Its tangential part on the walls is set to zero.
        rate: ``∂E/∂t`` at time zero, likewise.
        dt: The time step. Defaults to 0.9 ``max_dt``.
        epsilon: The permittivity, symmetric positive definite, in any form that `assemble` takes.
        mu: The permeability, likewise.

    Attributes:
        dt: The time step.
        max_dt: The stability limit, ``2 / ω_max``, rounded down by 0.1%.
    """

    def __init__(
        self,
        V: Space,
        E: Any,
        rate: Any = 0.0,
        *,
        dt: float | None = None,
        epsilon: Any = 1.0,
        mu: Any = 1.0,
    ) -> None:
        if as_space(V).family != "N2E" or V.ranks.distributed:
            raise ValueError("Leapfrog needs N2E on one process; under MPI use fenicsx.lumped_mass")
        if V.mesh.dim == 1:
            raise ValueError("a field in 1D has no curl; use a mesh in 2D or 3D")
        self._space, self._steps = V, 0
        free = self._free = np.setdiff1d(np.arange(V.ndofs), V.boundary_dofs(), assume_unique=True)
        if len(free) < 2:
            raise ValueError("every DoF is on the walls; refine the mesh")
        permittivity = _lossless(mass_term(V, epsilon, "epsilon"))
        permeability = _lossless(stiffness_term(V, mu, "mu"))
        self._mass = lumped_mass(V, permittivity)[free][:, free]
        self._stiffness = assemble(V, 0.0, materials.inverse(permeability))[free][:, free]
        self._inverse = invert_blocks(self._mass)
        start = np.random.default_rng(0).standard_normal(len(free))
        largest = eigsh(
            self._stiffness, 1, self._mass, Minv=self._inverse, which="LA", v0=start, tol=1e-5
        )[0][0]
        self.max_dt = 0.999 * 2 / float(np.sqrt(largest))
        self._dt = 0.9 * self.max_dt if dt is None else float(dt)
        if not 0 < self.dt <= self.max_dt:
            raise ValueError(f"dt = {dt} is not stable; it must be in (0, {self.max_dt:.4g}]")
        field, rate = self._initial(E, "E"), self._initial(rate, "rate")
        self._field = field.astype(np.result_type(field, rate))
        # The rate runs half a step ahead of the field.
        self._rate = rate - self.dt / 2 * (self._inverse @ (self._stiffness @ field))

    @property
    def dt(self) -> float:
        """The time step."""
        return self._dt

    @property
    def time(self) -> float:
        """The time reached."""
        return self._steps * self.dt

    @property
    def E(self) -> Array:
        """A copy of the field's coefficients at `time`, (V.ndofs,)."""
        field = np.zeros(self._space.ndofs, dtype=self._field.dtype)
        field[self._free] = self._field
        return field

    def step(self, count: int = 1) -> None:
        """Advance by ``count`` steps."""
        for _ in range(as_integer(count, "count", 0)):
            self._field += self.dt * self._rate
            self._rate -= self.dt * (self._inverse @ (self._stiffness @ self._field))
            self._steps += 1

    def energy(self) -> float:
        """Return ``(Wᵀ M W + Eⁿ⁺¹ᵀ K Eⁿ) / 2``, with W the rate between; a step conserves it."""
        ahead = self._field + self.dt * self._rate
        kinetic = np.vdot(self._rate, self._mass @ self._rate)
        return float((kinetic + np.vdot(ahead, self._stiffness @ self._field)).real / 2)

    def _initial(self, given: Any, name: str) -> Array:
        V = self._space
        if not callable(given) and np.shape(given) not in ((), (V.mesh.dim,)):
            return V.arrays.coefficients(as_numbers(given, name))[self._free]
        dofs, values = moment_dofs(V, given, name)
        field = np.zeros(V.ndofs, dtype=values.dtype)
        field[dofs] = values
        return field[self._free]


def _lossless(term: Term) -> Term:
    """Refuse a material under which the energy would not be conserved."""

    def check(tensors: Array) -> Array:
        skew = np.abs(tensors - tensors.swapaxes(1, 2)).max(axis=(1, 2))
        symmetric = (skew <= 1e-12 * np.abs(tensors).max(axis=(1, 2))).all()
        if np.iscomplexobj(tensors) or not symmetric or np.linalg.eigvalsh(tensors).min() <= 0:
            raise ValueError(f"{term.name} must be real, symmetric and positive definite")
        return tensors

    return term.mapped(check)
