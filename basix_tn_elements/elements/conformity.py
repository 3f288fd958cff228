"""The jump of an element's trace between two cells, through Basix's DOF transformations."""

from collections.abc import Iterator
from itertools import permutations

import basix
import numpy as np
from basix.finite_element import FiniteElement

from basix_tn_elements.elements.sampling import entity_points, sample
from basix_tn_elements.support.arrays import Array


def trace_jump(element: FiniteElement) -> float:
    """Return the largest relative jump over all vertex orders of two cells that share a facet.

    Each ordering of either cell is compared with one fixed ordering, so any two of them agree.
    """
    cell = element.cell_type
    corners, dim = basix.geometry(cell), len(basix.topology(cell)) - 1
    # Skew cells of unequal shape: with right angles or a mirror image, wrong frames can pass.
    skew = np.eye(dim) + 0.3 * np.sin(1 + np.arange(dim * dim) ** 2).reshape(dim, dim)
    symmetries, jumps = list(_symmetries(cell)), []
    for facet, vertices in enumerate(basix.topology(cell)[dim - 1]):
        points = entity_points([element], dim - 1, facet)
        origin = corners[vertices[0]]
        inward = corners.mean(axis=0) - corners[vertices].mean(axis=0)
        plane = np.linalg.svd(corners[vertices] - origin)[2]
        fold = np.eye(dim) - 1.7 * np.outer(inward, plane[-1]) / (inward @ plane[-1])
        tangents, normal = plane[:-1] @ skew.T, plane[-1:] @ np.linalg.inv(skew)
        expected = None
        for shape in (skew, skew @ fold):
            for numbers, linear, shift in symmetries:
                local = (points - shift) @ np.linalg.inv(linear).T
                values = _push_forward(element, numbers, local, shape @ linear)
                traces = _trace(element, values, tangents, normal)
                shared = _shared_dofs(element, numbers, set(vertices))
                if expected is None:
                    expected = traces[shared]
                traces[shared] -= expected
                jumps.append(np.abs(traces).max(initial=0) / max(np.abs(values).max(), 1.0))
        if len(corners) == dim + 1:
            break  # the symmetries of a simplex carry this facet to all the others
    return float(np.max(jumps))


def _symmetries(cell: basix.CellType) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the affine maps of a cell onto itself: vertex images, linear part and shift."""
    corners = basix.geometry(cell)
    listed = corners.tolist()
    for images in permutations(range(len(corners)), corners.shape[1] + 1):
        shift = corners[images[0]]
        linear = (corners[list(images[1:])] - shift).T
        moved = (corners @ linear.T + shift).tolist()
        if sorted(moved) == sorted(listed):
            yield np.array([listed.index(corner) for corner in moved]), linear, shift


def _cell_info(cell: basix.CellType, numbers: Array) -> int:
    """Encode the orientation of each face and edge from global vertex numbers, as DOLFINx does."""
    topology = basix.topology(cell)
    info = bit = 0
    for face in topology[2] if len(topology) == 4 else []:
        ring = numbers[face if len(face) == 3 else [face[i] for i in (0, 1, 3, 2)]]
        lowest = int(np.argmin(ring))
        reflected = ring[(lowest + 1) % len(ring)] > ring[lowest - 1]
        rotations = lowest if reflected else -lowest % len(ring)
        info |= (int(reflected) + 2 * rotations) << bit
        bit += 3
    for first, second in topology[1] if len(topology) > 2 else []:
        info |= int(numbers[first] > numbers[second]) << bit
        bit += 1
    return info


def _push_forward(element: FiniteElement, numbers: Array, points: Array, jacobian: Array) -> Array:
    """Return the physical basis, (ndofs, npoints, value_size)."""
    values = np.ascontiguousarray(sample(element, points)[:, 0], dtype=element.dtype)
    element.T_apply(values.reshape(-1), values[0].size, _cell_info(element.cell_type, numbers))
    geometry = (jacobian, np.linalg.det(jacobian), np.linalg.inv(jacobian))
    mapped = element.push_forward(
        values.reshape(1, -1, values.shape[-1]),
        *(np.array([item], dtype=element.dtype, order="C") for item in geometry),
    )
    return np.array(mapped, dtype=np.float64).reshape(values.shape)


def _trace(element: FiniteElement, values: Array, tangents: Array, normal: Array) -> Array:
    """Return the components that the element's map keeps continuous."""
    directions = {
        "contravariantPiola": normal,
        "covariantPiola": tangents,
        "doubleContravariantPiola": np.kron(normal, normal),
        "doubleCovariantPiola": np.kron(tangents, tangents),
    }.get(element.map_type.name, np.eye(values.shape[-1]))
    return values @ directions.T


def _shared_dofs(element: FiniteElement, numbers: Array, facet: set[int]) -> list[int]:
    """List the DoFs on the closure of a facet in an order that both cells agree on."""
    entities = sorted(
        (sorted(numbers[vertices].tolist()), dofs)
        for row in zip(basix.topology(element.cell_type), element.entity_dofs, strict=True)
        for vertices, dofs in zip(*row, strict=True)
    )
    return [dof for vertices, dofs in entities if facet.issuperset(vertices) for dof in dofs]
