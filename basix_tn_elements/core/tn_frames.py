"""The tangential-normal frames and their duals: the one place where BDM and N2E differ.

A lattice point lies inside one sub-simplex ``e = (e0 < e1 < ...)``. Its frame lists first
``len(e) − 1`` tangential vectors, then one normal vector for each vertex ``i`` outside ``e``.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.indexing import Subsimplex, as_subsimplex
from basix_tn_elements.core.simplex import as_simplex, barycentric_gradients, norm, reject
from basix_tn_elements.support.arrays import Array

FAMILIES = ("BDM", "N2E")


class Frame(NamedTuple):
    """``vectors[i] · duals[j] = δ_ij``, and the DoF of ``vectors[i]`` belongs to ``owners[i]``."""

    vectors: Array
    duals: Array
    owners: tuple[Subsimplex, ...]


def frames(family: str, vertices: npt.ArrayLike, e: npt.ArrayLike, *, unit: bool = False) -> Frame:
    """Return the frame at the lattice points inside sub-simplex ``e``.

    Args:
        family: "BDM" or "N2E".
        vertices: The simplex, (dim + 1, dim).
        e: The vertices of the sub-simplex.
        unit: False gives the frames that survive a Piola map, which a reference element needs.
            True gives the paper's unit frames, which have to be built on each physical cell.

    Returns:
        The DoF vectors and their duals, each (dim, dim) with one vector a row, and the owners.
    """
    if family not in FAMILIES:
        raise ValueError(f"family must be 'BDM' or 'N2E', not {family!r}")
    x = as_simplex(vertices)
    dim = x.shape[1]
    support = tuple(sorted(as_subsimplex(e, dim)))
    gradients, determinant = barycentric_gradients(x)
    scales = normal_scales(dim, determinant)
    if unit:
        vectors, duals = unit_frames(family, support, x, gradients, np.sign(scales))
    else:
        vectors, duals = _piola_frames(family, support, x, gradients, scales)
    return Frame(vectors + 0.0, duals + 0.0, owners(family, support, dim))


def owners(family: str, e: Subsimplex, dim: int) -> tuple[Subsimplex, ...]:
    """Return the sub-simplex that owns each vector of the frame inside ``e``."""
    cell = set(range(dim + 1))
    outside = sorted(cell - set(e))
    if family == "N2E":
        sets = [set(e)] * (len(e) - 1) + [{*e, i} for i in outside]
    else:
        sets = [cell] * (len(e) - 1) + [cell - {i} for i in outside]
    return tuple(tuple(sorted(vertices)) for vertices in sets)


def normal_scales(dim: int, determinant: Array) -> Array:
    """Return ``s``, (dim + 1, ...), such that ``s_i ∇λ_i`` is the scaled normal of facet ``i``.

    That normal is defined by ``n · v = det[v, t_1, t_2, ...]``, with ``t_j`` the facet's own edge
    vectors, so both cells at a facet find the same one.
    """
    return np.multiply.outer(-((-1.0) ** np.arange(dim + 1)), determinant)


def _edge_sign(e: Subsimplex, i: int) -> int:
    """Both ends of an edge use the edge's own vector, which points to its higher vertex."""
    return -1 if len(e) == 1 and i < e[0] else 1


def _piola_frames(
    family: str, e: Subsimplex, x: Array, grad: Array, scales: Array
) -> tuple[Array, Array]:
    """The t-n splitting of the regular simplex, carried affinely to the simplex ``x``."""
    outside = [i for i in range(len(x)) if i not in e]
    c = x[list(e)].mean(axis=0)
    if family == "N2E":
        pairs = [(x[j] - x[e[0]], grad[j] + grad[outside].sum(axis=0) / len(e)) for j in e[1:]]
        pairs += [(_edge_sign(e, i) * (x[i] - c), _edge_sign(e, i) * grad[i]) for i in outside]
    else:
        pairs = [(grad[j] - grad[e[0]], x[j] - c) for j in e[1:]]
        pairs += [(scales[i] * grad[i], (x[i] - c) / scales[i]) for i in outside]
    return np.array([vector for vector, _ in pairs]), np.array([dual for _, dual in pairs])


def unit_frames(
    family: str, e: Subsimplex, x: Array, grad: Array, signs: Array
) -> tuple[Array, Array]:
    """Return the paper's frames and duals (sections 4.2 and 5.5), each (dim, dim, ...).

    Args:
        family: "BDM" or "N2E".
        e: The sub-simplex.
        x: Vertices, (dim + 1, dim, ...), in an order on which neighbouring cells agree.
        grad: Barycentric gradients, (dim + 1, dim, ...).
        signs: ±1, (dim + 1, ...): the normal of facet ``i`` points along ``signs[i] ∇λ_i``.
    """
    dim = x.shape[1]
    vectors, duals = np.zeros((2, dim, *x.shape[1:]))
    if len(e) == dim + 1:
        vectors[range(dim), range(dim)] = duals[range(dim), range(dim)] = 1
        return vectors, duals
    tangents: list[Array] = []
    for slot, j in enumerate(e[1:]):
        tangent = reject(x[j] - x[e[0]], tangents)
        tangents.append(tangent / norm(tangent))
        vectors[slot] = duals[slot] = tangents[-1]
    for slot, i in enumerate((i for i in range(dim + 1) if i not in e), len(tangents)):
        # The height of e + i over e is dual to ∇λ_i; the families take opposite ends of the pair.
        height = reject(x[i] - x[e[0]], tangents)
        if family == "N2E":
            vector, dual, sign = height, grad[i], _edge_sign(e, i)
        else:
            vector, dual, sign = grad[i], height, signs[i]
        length = sign * norm(vector)
        vectors[slot], duals[slot] = vector / length, dual * length
    return vectors, duals
