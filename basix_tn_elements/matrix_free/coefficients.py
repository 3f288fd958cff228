"""A term's coefficient on sorted cells: one tensor a cell, or samples where that will not do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from basix_tn_elements.assembly.terms import Term
from basix_tn_elements.matrix_free.sorted_cells import SortedCells
from basix_tn_elements.spaces.integration import classes_of
from basix_tn_elements.support.arrays import Array

_ROUND_OFF = 1e-14


class Samples(NamedTuple):
    """A coefficient that varies inside some cells, which share one rule.

    Attributes:
        cells: Their places among the sorted cells.
        points: Reference coordinates on the sorted cell, (npoints, dim).
        weights: They sum to one.
        values: (ncells, npoints, s, s).
    """

    cells: Array
    points: Array
    weights: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A coefficient, with s either 1 or the size of its term.

    Attributes:
        means: Its mean in each cell, (ncells, s, s).
        samples: Its values in the cells where they take the place of the mean.
    """

    means: Array
    samples: tuple[Samples, ...] = ()

    def mapped(self, change: Callable[[Array], Array]) -> "Coefficient":
        """Apply a change to tensors (..., s, s) everywhere."""
        means = np.array(change(self.means))
        samples = tuple(Samples(*part[:3], change(part.values)) for part in self.samples)
        for part in samples:
            means[part.cells] = np.einsum("q,cqij->cij", part.weights, part.values)
        return Coefficient(means, samples)

    def scaled(self, factors: Array) -> "Coefficient":
        """Multiply by one number a cell."""
        samples = tuple(
            part._replace(values=part.values * factors[part.cells, None, None, None])
            for part in self.samples
        )
        return Coefficient(self.means * factors[:, None, None], samples)

    def everywhere(self, test: Callable[[Array], Array]) -> bool:
        """Tell whether all tensors pass a test."""
        return all(test(a).all() for a in (self.means, *(part.values for part in self.samples)))

    def smoothed(self) -> "Coefficient":
        """Keep only the mean where the samples are within half of it, as a preconditioner may."""
        samples = []
        for part in self.samples:
            means = self.means[part.cells, None]
            if means.shape[-1] == 1:
                far = np.abs(part.values - means) > np.abs(means) / 2
            else:
                changes = np.abs(np.linalg.pinv(means) @ (part.values - means))
                far = changes.sum(axis=3, keepdims=True) > 1 / 2
            if (rough := far.any(axis=(1, 2, 3))).any():
                samples.append(Samples(part.cells[rough], *part[1:3], part.values[rough]))
        return replace(self, samples=tuple(samples))

    @property
    def traces(self) -> Array:
        """The mean eigenvalue in each cell."""
        return np.trace(self.means, axis1=1, axis2=2) / self.means.shape[1]


def coefficient_of(term: Term, cells: SortedCells, degree: int) -> Coefficient:
    """Sample a term with the rule that `assemble` takes for a space of this degree."""
    ncells = len(cells.cells)
    if term.values is not None:
        return Coefficient(
            _real(np.broadcast_to(term.on(cells.cells), (ncells, *term.values.shape[1:])))
        )
    places = np.argsort(cells.cells)
    means: list[tuple[Array, Array]] = []
    found: dict[bytes, tuple[Array, Array, list[Array], list[Array]]] = {}
    for members, group, given in term.batches(degree):
        at, values = places[members], _real(given.transpose(2, 3, 0, 1))
        sizes = np.abs(values).max(axis=(1, 2, 3))
        varies = np.abs(values - values[:, :1]).max(axis=(1, 2, 3)) > _ROUND_OFF * sizes
        means.append((at, np.einsum("q,cqij->cij", group.weights, values)))
        at, values = at[varies], values[varies]
        for order, chosen in classes_of(np.argsort(group.vertices)[cells.orders[at]]):
            points = group.barycentric[:, group.vertices[order[1:]]]
            entry = found.setdefault(order.tobytes(), (points, group.weights, [], []))
            entry[2].append(at[chosen])
            entry[3].append(values[chosen])
    side = max((values.shape[1] for _, values in means), default=1)

    def joined(arrays: list[Array]) -> Array:
        return np.concatenate([a if a.shape[-1] == side else a * np.eye(side) for a in arrays])

    order = np.argsort(np.concatenate([np.empty(0, dtype=np.int64), *(at for at, _ in means)]))
    every = joined([np.empty((0, 1, 1)), *(values for _, values in means)])[order]
    parts = [
        Samples(np.concatenate(at), points, weights, joined(values).astype(every.dtype, copy=False))
        for points, weights, at, values in found.values()
    ]
    return Coefficient(every, tuple(parts))


def _real(values: Array) -> Array:
    return values.real if np.iscomplexobj(values) and not values.imag.any() else values


def is_positive(tensors: Array) -> Array:
    """Tell which tensors, (..., s, s), are real, symmetric and positive definite."""
    sizes = np.abs(tensors).max(axis=(-2, -1))
    skew = np.abs(tensors - tensors.real.swapaxes(-2, -1)).max(axis=(-2, -1))
    least = tensors.real if tensors.shape[-1] == 1 else np.linalg.eigvalsh(tensors.real)[..., None]
    return (skew <= 1e-12 * sizes) & (least[..., 0, 0] > 0)


def is_invertible(tensors: Array) -> Array:
    """Tell which tensors, (..., s, s), have an inverse."""
    return (
        tensors[..., 0, 0] != 0
        if tensors.shape[-1] == 1
        else np.linalg.cond(tensors, 1).real < 1e15
    )


def magnitude(tensors: Array) -> Array:
    """Return real positive tensors of the same size in each direction."""
    if tensors.shape[-1] == 1:
        return np.abs(tensors)
    squares, axes = np.linalg.eigh((tensors.conj().swapaxes(-2, -1) @ tensors).real)
    return axes * np.sqrt(np.abs(squares))[..., None, :] @ axes.swapaxes(-2, -1)
