"""A matrix as it was at one moment, with its scaling, its symmetry and its null space."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.fields import Fields
from basix_tn_elements.solvers.residual_check import Function, ResidualCheck, random_entries
from basix_tn_elements.support.arrays import Array

# A mass below this part of the stiffness cannot be told from the round-off in the stiffness.
HIDDEN = 3e-14


class Masses(NamedTuple):
    """What a matrix does to the gradients, or in H(div) to the curls, which have no stiffness.

    Attributes:
        missing: Whether each row is free and meets no mass, nor any other field. A gradient that
            vanishes on all other rows is in the null space.
        are_missing: Whether any rank has such a row.
        ratios: Each row's ratio of mass to stiffness, roughly, and zero where none is seen.
        weakest: A small quantile of those that are not zero.
        is_wave: Whether the mass has, on the whole, the opposite sign to the stiffness.
    """

    missing: Array
    are_missing: bool
    ratios: Array
    weakest: float = 1.0
    is_wave: bool = False


class Operator(Owner):
    """What the preconditioners are built on. Every property is collective.

    Args:
        matrix: In AIJ format. It must not change while this is in use.
        fields: The spaces of its rows, if they are known.

    Attributes:
        source: The given matrix.
        matrix: The given one or, if that takes a factor on the rows of its second field to be
            symmetric, a copy with that factor.
        balance: The factor of each row, or one for all.
        check: The residual check of `matrix`.
        masses: Where the first field has mass, if it is in H(curl) or H(div).
    """

    def __init__(self, matrix: Any, fields: Fields | None = None) -> None:
        super().__init__(matrix.comm.tompi4py())
        self.source, self.matrix, self.fields = matrix, matrix, fields or Fields(self.comm)
        self.size = matrix.getLocalSize()[0]
        self.balance: Any = 1.0
        if len(self.fields.parts) == 2:
            self._balance()
        self.check = self._check(transposed=False)
        self.masses = self._masses()
        if self.is_gauged:
            self.check.unique_error = self._unique_error

    @classmethod
    def of_copy(cls, matrix: Any, fields: Fields, old: "Operator | None") -> "Operator":
        """Return one on a copy of a caller's matrix, or the old one if that has its entries."""
        if matrix.getType() in ("python", "shell", "schurcomplement"):
            raise ValueError(
                "this solver needs a matrix with entries; give the KSP an assembled one as its "
                "second operator, or use fenicsx.preconditioner"
            )
        if fields.parts and fields.ranks.sum(matrix.getLocalSize() != (fields.size,) * 2):
            raise ValueError(
                f"the matrix has shape {matrix.getSize()} and V has {fields.total} DoFs, or the "
                "ranks share them otherwise; pass the space that the matrix was assembled on"
            )
        is_plain = matrix.getType() in ("seqaij", "mpiaij")
        entries = matrix if is_plain else matrix.convert("aij", load("petsc4py.PETSc").Mat())
        if old and old.source.getSizes() == entries.getSizes() and old.source.equal(entries):
            if not is_plain:
                entries.destroy()
            return old
        operator = cls(copy := entries.copy() if is_plain else entries, fields)
        operator.keep(copy)
        return operator

    @cached_property
    def has_empty_rows(self) -> bool:
        """Whether the form vanishes on some DoFs, as that of a potential does in an insulator."""
        return bool(self.ranks.sum(not self.check.weights.all()))

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the matrix equals its transpose, up to round-off."""
        return self.check.agrees(self.transposed_product(self.check.noise))

    @cached_property
    def transposed_product(self) -> Function:
        """The action of the matrix's transpose."""
        return self.function(self.matrix.multTranspose, self.matrix)

    @cached_property
    def transposed_check(self) -> ResidualCheck:
        """The residual check of the matrix's transpose."""
        check = self._check(transposed=True)
        check.unique_error = self.check.unique_error
        return check

    @cached_property
    def has_scalar_potential(self) -> bool:
        """Whether this is an A-V form, in which the gradient of V can stand in for a part of A.

        Its coupling is then no stronger than the geometric mean of the mass and V's diagonal. That
        of a Lagrange multiplier is far stronger, even if a small term stabilises it.
        """
        if not self.fields.has_potential:
            return False
        (_, first), (_, second) = self.fields.parts
        noise = np.zeros(self.size)
        noise[first] = self.check.noise[first]
        squares, diagonal = (
            np.abs(self.check.product(noise)) ** 2,
            np.abs(self.diagonal(self.matrix)),
        )
        mass = self.ranks.max(self.masses.ratios.max(initial=HIDDEN))
        strong, free = (
            squares > 100 * mass * diagonal,
            ~self.check.dirichlet & (self.check.sizes > 0),
        )
        return bool(self.ranks.sum(strong[second].sum() - free[second].sum() / 10) < 0)

    @property
    def is_gauged(self) -> bool:
        """Whether the matrix is known to be singular, in a way that changes no physical field."""
        return self.masses.are_missing or self.has_scalar_potential

    def resembles(self, old: "Operator") -> bool:
        """Tell whether an earlier matrix's preconditioner can still see this one's errors.

        It cannot where the mass has fallen, since the residual then hides an error in a gradient.
        """
        fallen = self.ranks.sum(np.count_nonzero(self.masses.ratios < old.masses.ratios / 30))
        # The ratios come from random fields, so a few fall by chance.
        return fallen <= 2 + 1e-4 * self.source.size[0] and self.is_gauged == old.is_gauged

    def without_sinks(self, b: Array) -> Array:
        """Tell on which rows nothing can take up the divergence of a load.

        Those have no mass, or else a scalar potential whose own rows have no load.
        """
        if not self.has_scalar_potential:
            return self.masses.missing
        check, second = self.check, np.zeros(self.size, dtype=bool)
        second[self.fields.parts[1].rows] = True
        is_loaded = check.lifted(b)[1] != 0
        idle, loaded = (
            self.largest_in_groups(np.abs(check.product(check.noise * (second & rows)))) > 0
            for rows in (~is_loaded, is_loaded)
        )
        return self.masses.missing | (idle & ~loaded & ~second & ~check.dirichlet)

    def largest_in_groups(self, values: Array) -> Array:
        """Return for each row the largest of some sizes on its mesh entity."""
        if (groups := self.fields.groups) is None:
            return values
        np.maximum.at(largest := np.zeros(groups.max(initial=0) + 1), groups, values)
        return largest[groups]

    def phases(self) -> Array:
        """Return the phase of each row's diagonal, or of its entity's if its own is round-off."""
        diagonal, groups = self.diagonal(self.matrix), self.fields.groups
        if groups is not None:
            np.add.at(sums := np.zeros(groups.max(initial=0) + 1, diagonal.dtype), groups, diagonal)
            diagonal = sums[groups]
        return np.sign(diagonal)

    def _unique_error(self, step: Array, x: Array) -> float:
        """Measure a correction where there is mass. The residual speaks for the curl."""
        check, first = self.check, np.zeros(self.size, dtype=bool)
        if not self.has_scalar_potential:
            seen = self.masses.ratios > 0
            # A conductor that the field does not reach has nothing to lose.
            floor = 1e-6 * check.norm(x) / self.source.size[0] ** 0.5
            return check.ratio(seen * step, seen * np.maximum(np.abs(x), floor))
        # The rows of V may hold nearly all of the residual's norm, so those of A are taken alone.
        first[self.fields.parts[0].rows] = True
        weights = check.weights * first * ~check.dirichlet
        own, drive = (np.abs(check.product(part * x)) for part in (first, ~first))
        return 100 * check.ratio(weights * check.product(step), weights * (own + 1e-4 * drive))

    def _check(self, transposed: bool) -> ResidualCheck:
        rows = [part.rows for part in self.fields.parts]
        product = (
            self.transposed_product if transposed else self.function(self.matrix.mult, self.matrix)
        )
        layout = rows if len(rows) > 1 else [slice(None)], self.fields.groups
        return ResidualCheck(product, self.diagonal(self.matrix), self.ranks, *layout)

    def _balance(self) -> None:
        """Scale the second field's equation if that makes the two couplings transposes."""
        (_, first), (_, second) = self.fields.parts
        y = np.zeros(self.size)
        y[second] = random_entries(len(second), 0)
        upper, lower = (
            self.function(method, self.matrix)(y)[first]
            for method in (self.matrix.mult, self.matrix.multTranspose)
        )
        sizes = [self.ranks.max(np.abs(part).max(initial=0)) for part in (upper, lower)]
        if not all(0 < size < np.inf for size in sizes):
            return
        upper, lower = upper / sizes[0], lower / sizes[1]
        ratio = self.ranks.sum(np.vdot(lower, upper)) / self.ranks.sum(np.vdot(lower, lower))
        factor = ratio * sizes[0] / sizes[1]
        if (
            abs(factor - 1) > 1e-12
            and self.ranks.max(np.abs(upper - ratio * lower).max(initial=0)) < 1e-9
        ):
            self.balance = np.where(y != 0, factor, 1)
            self.matrix = self.keep(self.matrix.copy())
            self.scale(self.matrix, self.balance, None)

    def _masses(self) -> Masses:
        """Apply the matrix to the gradients of random potentials that vanish on the walls."""
        check, nowhere = self.check, np.zeros(self.size, dtype=bool)
        if not self.fields.family or self.fields.has_pressure:
            return Masses(nowhere, False, np.zeros(self.size))
        spaces, rows = self.fields.hierarchy, self.fields.parts[0].rows
        G, spread = spaces.derivative, spaces.derivative_squares
        bounds = spread(check.sizes[rows]) * (spread(check.dirichlet[rows]) == 0)
        scales = np.divide(1, np.sqrt(bounds), out=np.zeros(len(bounds)), where=bounds > 0)
        gradient, first = self.function(G.mult, G), nowhere.copy()
        (u, reached, sums), energy, first[rows] = np.zeros((3, self.size)), 0.0, True
        for count in range(1, 9):
            u[rows] = gradient(scales * random_entries(len(scales), count)).real
            reached += np.abs(u)
            sums += check.weights * np.abs(image := check.product(u))
            energy += self.ranks.sum(u @ image)
            if count in (2, 8):
                responses = self.largest_in_groups(sums / count)
                ratios = responses[seen := first & (responses > HIDDEN)]
                weakest = -self.ranks.max(-np.quantile(ratios, 0.02) if len(ratios) else -1.0)
                # Of a weak mass, two products may miss some rows by chance.
                if weakest > 1e-8:
                    break
        # A row that no such gradient reaches, as between two walls, may have any mass.
        missing = first & ~seen & (self.largest_in_groups(reached) > 0) & (check.sizes > 0)
        if self.ranks.sum(missing.any()):
            others = ~first * random_entries(self.size, 1)
            ties = np.abs(self.transposed_product(others)) + np.abs(check.product(others))
            unsymmetric = check.weights * np.abs(self.transposed_product(u)) > 10 * HIDDEN
            missing &= self.largest_in_groups(ties + unsymmetric) == 0
        stiffness = self.ranks.sum(
            (self.diagonal(self.matrix) * check.weights**2 * ~check.dirichlet)[rows].sum()
        )
        is_wave = self.ranks.sum(seen.any()) and (energy * np.conj(stiffness)).real < -0.01 * abs(
            energy * stiffness
        )
        return Masses(
            missing, bool(self.ranks.sum(missing.any())), seen * responses, weakest, bool(is_wave)
        )
