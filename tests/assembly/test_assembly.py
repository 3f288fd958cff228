import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from helpers import FAMILIES, plain_matrix, random_tensors, relative, rough_mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import basix_tn_elements as tn
from basix_tn_elements.assembly import pattern
from basix_tn_elements.support import memory, threads

CASES = [
    (f, *size) for f in FAMILIES for size in [(2, 3, 1), (2, 2, 4), (3, 2, 1), (3, 2, 2), (3, 1, 5)]
]
CASES += [
    ("BDM", 1, 4, 3),
    ("N2E", 4, 1, 2),
    ("BDM", 5, 1, 1),
    ("Lagrange", 2, 2, 3),
    ("DG", 2, 2, 0),
    ("vector Lagrange", 2, 2, 2),
]


def coefficients(kind, count, size):
    tensors = random_tensors(count, size, size)
    return {
        "number": 1.5 + size,
        "cells": tensors[:, 0, 0],
        "tensor": tensors[0],
        "complex tensors": tensors + 1j * tensors[::-1],
        "function": lambda x: size + x[0] * x[-1],
        "symmetric function": lambda x: (tensors[0] + tensors[0].T)[..., None] * (1 + x[0]),
        "complex function": lambda x: tensors[0, ..., None] + 1j * tensors[1, ..., None] * x[0],
    }[kind]


@pytest.mark.parametrize(("family", "dim", "n", "degree"), CASES)
@pytest.mark.parametrize(
    "kinds",
    [
        ("number", "cells"),
        ("cells", "complex tensors"),
        ("complex tensors", "function"),
        ("function", "complex function"),
        ("symmetric function", "tensor"),
    ],
    ids="-".join,
)
def test_matrix_and_operator_against_plain_quadrature(family, dim, n, degree, kinds):
    V = tn.Space(rough_mesh(n, dim), family, degree)
    sizes = V.value_size, {"BDM": 1, "N2E": dim * (dim - 1) // 2}.get(family, dim * V.value_size)
    data = [coefficients(kind, len(V.mesh.cells), s) for kind, s in zip(kinds, sizes, strict=True)]
    expected, A, action = plain_matrix(V, *data), tn.assemble(V, *data), tn.operator(V, *data)
    A.check_format(full_check=True)
    assert A.format == "csr" and relative(A.toarray(), expected) < 1e-13
    assert (np.delete(np.diff(A.indices), A.indptr[1:-1] - 1) > 0).all()
    assert A.dtype == action.dtype == (complex if "complex" in "".join(kinds) else float)
    u = np.random.default_rng(0).standard_normal((V.ndofs, 2)) @ [[1, 1], [0, 1j]]
    assert relative(action @ u[:, 0].real, expected @ u[:, 0]) < 1e-13
    assert relative(action.H @ u, expected.conj().T @ u) < 1e-13
    assert relative(action.diagonal(), expected.diagonal()) < 1e-13


@given(st.sampled_from(FAMILIES), st.integers(2, 3), st.integers(1, 3), st.integers(0, 999))
def test_each_term_alone_on_random_meshes(family, dim, degree, seed):
    V = tn.Space(rough_mesh(4 - dim, dim, seed), family, degree)
    for data in ((1.0, 0.0), (0.0, 1.0)):
        assert relative(tn.assemble(V, *data).toarray(), plain_matrix(V, *data)) < 1e-13


@pytest.mark.parametrize(("degree", "n", "error"), [(2, 3, 0.03), (3, 2, 0.01)])
def test_maxwell_eigenvalues_of_the_cube(degree, n, error):
    mesh = rough_mesh(n, 3)
    V, P = tn.Space(mesh, "N2E", degree), tn.Space(mesh, "Lagrange", degree + 1)
    free = np.delete(np.arange(V.ndofs), V.boundary_dofs())
    K, M = (tn.assemble(V, *data)[free][:, free].toarray() for data in ((0, 1), (1, 0)))
    values = linalg.eigh(K, M, eigvals_only=True) / np.pi**2
    gradients = P.ndofs - len(P.boundary_dofs())
    assert abs(values[:gradients]).max() < 1e-9
    assert values[gradients:][:5] == pytest.approx([2, 2, 2, 3, 3], rel=error)
    assert values[gradients:][5:17] == pytest.approx([5] * 6 + [6] * 6, rel=4 * error)


def test_refill():
    V = tn.Space(rough_mesh(2, 3), "N2E", 2)
    assembler = tn.Assembler(V)
    first, expected = assembler.matrix(), tn.assemble(V, 2, 3)
    for out in (first, first.copy(), tn.assemble(V, 1j)):
        data = out.data
        data[:] = np.nan
        assert assembler.matrix(2, 3, out=out) is out and out.data is data
        assert relative(out, expected) == 0
    assert not assembler.matrix(0, 0, out=first).data.any()
    first.eliminate_zeros()  # must not reach the assembler or other matrices
    assert relative(assembler.matrix(2, 3), expected) == 0
    scrambled = expected.copy()
    scrambled.indices[:2] = scrambled.indices[1::-1]
    for out in (first, scrambled, expected.tocsc(), expected.toarray()):
        with pytest.raises(ValueError, match="sparsity pattern"):
            assembler.matrix(out=out)
    with pytest.raises(ValueError, match="complex128"):
        assembler.matrix(lambda x: 1j * x[0], out=expected)
    with pytest.raises(ValueError, match="not finite"):
        assembler.matrix(1, lambda x: np.where(x[0] > 0.9, np.inf, 1), out=expected)
    assert relative(assembler.matrix(2, 3), expected) == 0


def test_threads_do_not_change_a_bit(monkeypatch):
    V, results = tn.Space(rough_mesh(4, 3), "N2E", 3), []
    for count in (1, 2, 5):
        monkeypatch.setattr(threads, "thread_count", lambda _, count=count: count)
        assert (len(tn.Assembler(V)._tasks(count)) > 1) == (count > 1)
        results.append(
            np.append(tn.assemble(V, 1, 2).data, tn.operator(V, 1, 2) @ np.ones(V.ndofs))
        )
    assert np.array_equal(results[0], results[1]) and np.array_equal(results[0], results[2])


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, 8),
        ({"OMP_NUM_THREADS": "3,1"}, 3),
        ({"OMP_NUM_THREADS": "3", "NUMBA_NUM_THREADS": "2"}, 2),
        ({"OMP_NUM_THREADS": ""}, 8),
        ({"PMI_SIZE": "4"}, 1),
        ({"OMPI_COMM_WORLD_SIZE": "4", "OMP_NUM_THREADS": "2"}, 2),
    ],
)
def test_thread_count(monkeypatch, environment, expected):
    monkeypatch.setattr(os, "environ", dict(environment))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert threads.thread_count() == expected


def test_wide_indices(monkeypatch):
    V = tn.Space(rough_mesh(2, 2), "BDM", 2)
    narrow = tn.assemble(V, 1, 1)
    monkeypatch.setattr(pattern, "MAX_INT32", narrow.nnz - 1)
    wide = tn.assemble(V, 1, 1)
    assert (narrow.indices.dtype, wide.indices.dtype, wide.indptr.dtype) == ("i4", "i8", "i8")
    assert relative(wide, narrow) == 0


def test_a_row_of_more_than_65536_entries():
    count = 70_000
    angles = 2 * np.pi * np.arange(count) / count
    nodes = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    ring = np.arange(count)
    mesh = tn.Mesh(nodes, np.column_stack([ring, np.roll(ring, 1), np.full(count, count)]))
    hub = tn.assemble(tn.Space(mesh, "Lagrange", 1))[[count]].toarray()[0]
    assert hub[:-1] == pytest.approx(mesh.cell_volumes / 6, rel=1e-9)


def test_a_matrix_too_large_for_memory_is_refused_before_allocation(monkeypatch):
    V = tn.Space(rough_mesh(3, 3), "N2E", 8)
    monkeypatch.setattr(memory, "available_memory", lambda: 10**8)
    with pytest.raises(MemoryError, match=r"tn\.operator"):
        tn.assemble(V)


@pytest.mark.parametrize(("family", "degree"), [("N2E", 1), ("BDM", 1), ("N2E", 3)])
def test_peak_memory(family, degree):
    V = tn.Space(rough_mesh(6, 3), family, degree)
    tn.assemble(V, 1, 1)
    tracemalloc.start()
    A = tn.assemble(V, V.mesh.cell_volumes, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1 < peak / (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes) < 1.5


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_a_read_only_install(tmp_path, home_is_writable):
    """A file where a folder is needed blocks writing even for root."""
    package = tmp_path / "basix_tn_elements"
    shutil.copytree(Path(tn.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path for path in package.iterdir() if path.is_dir()]:
        (folder / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.touch()
    environment = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
    environment.pop("NUMBA_CACHE_DIR", None)
    code = """
import basix_tn_elements as tn
from basix_tn_elements.assembly.row_kernel import add_rows
total = tn.assemble(tn.Space(tn.Mesh.unit_cube(2, 1), "Lagrange", 1)).sum()
print(round(total, 12), len(add_rows.stats.cache_hits))
"""
    for hits in range(1 + home_is_writable):
        output = subprocess.check_output(
            [sys.executable, "-c", code], cwd=tmp_path, env=environment
        )
        assert output.split() == [b"1.0", b"%d" % hits]


@pytest.mark.parametrize(
    "build", [tn.assemble, tn.operator, tn.lumped_mass, tn.mass_preconditioner]
)
def test_coefficients_as_people_pass_them(build):
    V = tn.Space(rough_mesh(2, 2), "BDM", 1)
    values, u = random_tensors(8, 2).astype(np.float32).astype(float), np.ones(V.ndofs)
    expected, before = build(V, values) @ u, values.copy()
    for given_values in (values.tolist(), np.asfortranarray(values), values.astype(np.float32)):
        assert relative(build(V, given_values) @ u, expected) < 1e-14
    assert np.array_equal(values, before) and values.flags.writeable
    assert relative(build(V, lambda x: 2) @ u, build(V, np.full(8, 2)) @ u) < 1e-14
    for bad, message in (
        (np.ones(7), r"shape \(7,\).*one value a cell \(8,\)"),
        (np.ones((8, 3, 3)), "one tensor a cell"),
        ([1] * 7 + [np.nan], r"mass\[7\] is nan"),
        ("1", "must hold numbers"),
        (lambda x: x, "must map"),
    ):
        with pytest.raises(ValueError, match=message):
            build(V, bad)
    with pytest.raises(TypeError, match=r"tn\.Space"):
        build(V.mesh)


def test_a_matrix_edited_in_place_is_not_refilled():
    assembler = tn.Assembler(tn.Space(rough_mesh(2, 3), "N2E", 2))
    for edit in (lambda row: row[::-1].copy(), lambda row: row + (np.arange(len(row)) == 3)):
        A = assembler.matrix(1, 1)
        assembler.matrix(2, 1, out=A)
        row = slice(*A.indptr[7:9])
        A.indices[row], before = edit(A.indices[row]), A.data.copy()
        with pytest.raises(ValueError, match="sparsity pattern"):
            assembler.matrix(3, 1, out=A)
        assert np.array_equal(A.data, before)
