"""A factorisation by MUMPS, or by the best package that PETSc has."""

import itertools
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.libraries import factor_package, is_complex_build, load
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.solvers import costs
from basix_tn_elements.support.arrays import Array

# MUMPS's errors that ask for room for delayed pivots, and the percentages that it gets in turn.
_WANTS_ROOM, _ROOM = (-8, -9, -14, -15, -17, -20), (50, 200, 800, 3200)
_SINGULAR = (-6, -10)
# MUMPS's controls, by their numbers.
_ORDERING, _EXTRA_ROOM, _NULL_PIVOTS, _APPROXIMATE_MINIMUM_FILL = 7, 14, 24, 2
# The range of the shift that makes a known null space regular, as a part of each row's size.
_SHIFTS = 3e-15, 1e-11
_numbers = itertools.count()


class Factors(Owner):
    """A `Preconditioner`: LDLᵀ of a symmetric matrix, real or complex, and LU of any other.

    It keeps its ordering while the pattern stays. The matrix is scaled first, so that the pivots
    do not depend on the units.

    Args:
        comm: The matrix's communicator.
        options: PETSc's options for the factors, without a prefix. They win over our settings.
        threshold: The least pivot, as a part of its column, in place of our choice.
        prefix: The prefix under which PETSc's database may hold more options.

    Attributes:
        is_singular: Whether a pivot was null, so that the solution is one of many.
        costs: The costs of the latest factorisation, if MUMPS made it.
    """

    is_definite = False

    def __init__(
        self,
        comm: Any,
        options: Mapping[str, Any] | None = None,
        threshold: float | None = None,
        prefix: str = "",
    ) -> None:
        super().__init__(comm)
        self._options, self._threshold = dict(options or {}), threshold
        self._prefix = prefix or f"tn_factors_{next(_numbers)}_"
        self._package = self._options.get("pc_factor_mat_solver_type") or factor_package()
        # The search for null pivots costs MUMPS its parallel root.
        self._seeks_null_pivots, self._room = comm.size == 1, _ROOM[0]
        self._pattern: Any = None
        self._pc: Any = None
        self.description, self.is_singular = self._package.upper(), False
        self.costs: costs.DirectCosts | None = None

    def __str__(self) -> str:
        return self.description

    @property
    def matrix(self) -> Any:
        """PETSc's factor matrix, which is that of the scaled matrix."""
        return self._pc.getFactorMatrix()

    def set_operator(self, A: Operator) -> None:
        """Factorise a matrix, or raise ``LinAlgError``."""
        PETSc, weights = load("petsc4py.PETSc"), A.check.weights
        self._weights, self.product = np.where(weights > 0, weights, 1), A.check.product
        symmetric = self._package == "mumps" and A.is_symmetric
        self.description = f"{self._package.upper()}'s {'LDLᵀ' if symmetric else 'LU'}"
        scaled = self._scaled(A)
        pattern = symmetric, *(zlib.crc32(part) for part in scaled.getValuesCSR()[:2])
        if self.ranks.sum(pattern != self._pattern):
            self.destroy()
            self._pattern, self._matrix, self._pc = pattern, self.keep(scaled), None
        else:
            scaled.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            scaled.destroy()
        # MUMPS has no LDLᴴ, and does not pivot if it is told that a matrix is definite.
        for flag in ("SPD", "HERMITIAN"):
            self._matrix.setOption(getattr(PETSc.Mat.Option, flag), False)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        try:
            self._factorise(A, symmetric)
        except BaseException:
            self.destroy()
            raise

    def apply(self, residual: Array) -> Array:
        """Solve, with no check."""
        return self._weights * self._solves[0](self._weights * residual)

    def apply_transpose(self, residual: Array) -> Array:
        """Solve with the transpose, with no check."""
        return self._weights * self._solves[1](self._weights * residual)

    def outside_range(self, b: Array) -> Array:
        """Return the part of a load that only the shift of a singular matrix answers."""
        for _ in range(2):  # once would leave a trace of the load's smoothest part
            b = self._shifts * self._solves[0](self._weights * b) / self._weights
        return b

    def take_more_care(self) -> bool:
        """Pivot strictly and seek null pivots from now on. Tell whether that changes anything."""
        changes = self._package == "mumps" and not (self._seeks_null_pivots and self._is_strict)
        self._seeks_null_pivots, self._threshold = True, 0.01
        return changes

    def destroy(self) -> None:
        """Free the factors and their ordering."""
        super().destroy()
        self._pattern = None

    def _scaled(self, A: Operator) -> Any:
        """Return a copy that is regular where the null space is known, or a row is empty."""
        scaled, empty = A.matrix.copy(), A.check.weights == 0
        self.scale(scaled, self._weights, self._weights)
        if A.is_gauged or A.has_empty_rows:
            # The shift stays below the weakest mass, whose field it would otherwise hold back.
            shift = np.clip(0.003 * A.masses.weakest, *_SHIFTS)
            shifts = A.masses.missing * shift
            if A.has_scalar_potential:
                shifts = np.where(A.check.dirichlet, 0, _SHIFTS[1])
                shifts[A.fields.parts[0].rows] *= shift / _SHIFTS[1]
            self._shifts = shifts * A.phases()
            self.add_diagonal(scaled, np.where(empty, 1, self._shifts))
        elif self.comm.size > 1 and self.ranks.sum(not self.diagonal(scaled).all()):
            # On several ranks, PETSc's LDLᵀ loses the entries of a row with no stored diagonal.
            self.add_diagonal(scaled, np.zeros(A.size))
        return scaled

    def _factorise(self, A: Operator, symmetric: bool) -> None:
        # The pivot of a gradient is as small as its mass, and to delay it would only add fill.
        least = _SHIFTS[0] if A.is_gauged else A.masses.weakest
        threshold = self._threshold or float(np.clip(0.01 * least**0.5, 1e-8, 0.01))
        self._is_strict, mumps = threshold >= 0.01, self._package == "mumps"
        while True:
            pc = self._pc = self._pc or self._create(A, symmetric)
            if mumps:
                factor = pc.getFactorMatrix()
                for number, value in (
                    (_EXTRA_ROOM, self._room),
                    (_NULL_PIVOTS, self._seeks_null_pivots),
                ):
                    if f"mat_mumps_icntl_{number}" not in self._options:
                        factor.setMumpsIcntl(number, int(value))
                if "mat_mumps_cntl_1" not in self._options:
                    factor.setMumpsCntl(1, threshold)
            self._set_up(pc)
            code = factor.getMumpsInfog(1) if mumps else 0
            if code in _WANTS_ROOM and self._room < _ROOM[-1]:
                self._room = next(room for room in _ROOM if room > self._room)
            elif code in _SINGULAR and not self._seeks_null_pivots:
                self._seeks_null_pivots = True
            else:
                break
            self._options.pop(f"mat_mumps_icntl_{_EXTRA_ROOM}", None)
            self._pc = pc.destroy() and None
        if code < 0 or self.ranks.sum(bool(pc.getFailedReason())):
            cause = "the system is singular" if code in (0, *_SINGULAR) else "memory ran out"
            raise np.linalg.LinAlgError(
                f"{self._package} could not factorise the matrix (error {code}), as {cause}; look "
                "for a missing condition, or use fewer unknowns or more ranks"
            )
        if mumps:
            self.is_singular = factor.getMumpsInfog(28) > 0
            entries, halves = factor.getMumpsInfog(29), 1 if symmetric else 2
            entries = entries if entries > 0 else -1e6 * entries
            fill = costs.Fill(entries / halves, factor.getMumpsRinfog(3) / 2 / halves)
            self.costs = costs.mumps_costs(fill, A.matrix.size[0], is_complex_build(), symmetric)

    def _create(self, A: Operator, symmetric: bool) -> Any:
        pc = self.keep(load("petsc4py.PETSc").PC().create(self.comm))
        pc.setOptionsPrefix(self._prefix)
        pc.setOperators(self._matrix)
        pc.setType("cholesky" if symmetric else "lu")
        pc.setFactorSolverType(self._package)
        self._set_up(pc, pc.setFromOptions)
        if self._package == "mumps":
            pc.setFactorSetUpSolverType()
            # For thin factors, METIS takes several times as long as the factorisation.
            if (fill := A.fields.fill) and costs.is_thin(fill, A.fields.total):
                pc.getFactorMatrix().setMumpsIcntl(_ORDERING, _APPROXIMATE_MINIMUM_FILL)
        self._solves = [self.function(f, self._matrix) for f in (pc.apply, pc.applyTranspose)]
        return pc

    def _set_up(self, pc: Any, action: Any = None) -> None:
        """Set a PC up, or act on it, with the caller's options in PETSc's database meanwhile."""
        database = load("petsc4py.PETSc").Options(self._prefix)
        for name, value in self._options.items():
            database[name] = value
        try:
            (action or pc.setUp)()
        finally:
            for name in self._options:
                database.delValue(name)
