"""A form's kernels, ours and FFCx's, as the record that DOLFINx takes from FFCx."""

import ctypes
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import basix
import numpy as np
import ufl

from basix_tn_elements.elements.arguments import cell_name
from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms.blocks import COLUMNS
from basix_tn_elements.fenicsx.forms.library import entry_point
from basix_tn_elements.fenicsx.forms.parts import Compiled, Job
from basix_tn_elements.support.arrays import Array

# The place of inner facets among ufcx.h's kinds of integral.
_INNER_FACETS = 2


def _record(name: str, *fields: tuple[Any, str]) -> Any:
    listed = [(field, kind) for kind, names in fields for field in names.split()]
    return type(name, (ctypes.Structure,), {"_fields_": listed})


_ADDRESS, _INTEGER = ctypes.c_void_p, ctypes.c_int64
_Call = _record("Call", (_ADDRESS, "function w_copies c_copies"), (_INTEGER, "w_count c_count"))
_Job = _record(
    "Job",
    (_Call, "call"),
    (_INTEGER, "npoints nvalues row column nrows ncolumns symmetric"),
    (_ADDRESS, "tensors tests trials places"),
    (_INTEGER, "ntests ntrials"),
)
_Plan = _record(
    "Plan", (_ADDRESS, "jobs others"), (_INTEGER, "njobs nothers parts width room calls")
)


class Linked:
    """Stands where FFCx's module would, and keeps alive all that the record points to.

    Args:
        form: The caller's form.
        ours: The blocks that our kernels take.
        rests: FFCx's forms of the other terms.
        dtype: float64 or complex128.
        library: Our compiled kernels.

    Attributes:
        ffi: CFFI's.
        record: The ``ufcx_form``.
        plans: The plan of each subdomain of cells in which we have terms.
    """

    def __init__(
        self, form: Any, ours: list[Job], rests: list[Compiled], dtype: np.dtype, library: Path
    ) -> None:
        self.ffi = ours[0].values.module.ffi
        self.plans: dict[int, Any] = {}
        self._form, self._library, self._parts = form, library, dtype.itemsize // 8
        self._field = f"tabulate_tensor_{dtype.name}"
        sources = [*rests, *(job.values for job in ours)]
        self._kept: list[Any] = [sources]
        read = sorted({i for source in sources for i in source.coefficients})
        self._coefficients = [form.coefficients()[i] for i in read]

        jobs, others = defaultdict(list), defaultdict(list)
        for job in ours:
            record = self._job(job)
            for subdomain in job.ids:
                jobs[0, subdomain].append((record, job.values))
        for rest, kind in product(rests, range(versions.integral_types())):
            for i in range(*(rest.record.form_integral_offsets[kind + j] for j in (0, 1))):
                place = kind, rest.record.form_integral_ids[i]
                others[place].append((rest.record.form_integrals[i], rest))
        keys = sorted({*jobs, *others})
        integrals = [self._integral(key, jobs[key], others[key]) for key in keys]
        self.record = self._ufcx_form(keys, integrals)[0]
        del self._form, self._coefficients  # the record outlives the caller's functions

    def _read_by(self, compiled: Compiled) -> list[Any]:
        return [self._form.coefficients()[i] for i in compiled.coefficients]

    def _job(self, job: Job) -> Any:
        copies = self._copies(self._read_by(job.values), self._coefficients)
        tables = [None if t is None else self._address(t) for t in (*job.tables, job.places)]
        call = self._call(job.values.record, job.values, copies)
        return _Job(call, *job.sizes, *tables, *job.places.shape)

    def _call(self, record: Any, compiled: Compiled, w_copies: Array | None) -> Any:
        function = int(compiled.module.ffi.cast("uintptr_t", getattr(record, self._field)))
        constants = list(self._form.constants())
        both = w_copies, self._copies([constants[i] for i in compiled.constants], constants)
        addresses = [None if copies is None else self._address(copies) for copies in both]
        return _Call(
            function, *addresses, *(-1 if copies is None else len(copies) for copies in both)
        )

    def _copies(self, wanted: list[Any], given: list[Any]) -> Array | None:
        """Return where each wanted piece starts and its length, or None if none has to move."""
        if wanted == given[: len(wanted)]:
            return None
        sizes = self._sizes(given)
        return np.column_stack([np.cumsum(sizes) - sizes, sizes])[
            [given.index(item) for item in wanted]
        ]

    def _sizes(self, items: Sequence[Any]) -> Array:
        sizes = [
            c.ufl_element().dim if isinstance(c, ufl.Coefficient) else np.prod(c.ufl_shape)
            for c in items
        ]
        return self._parts * np.array(sizes, dtype=np.int64)

    def _integral(self, key: tuple[int, int], jobs: list[Any], others: list[Any]) -> Any:
        used = {c for _, compiled in jobs for c in self._read_by(compiled)}
        sides, calls = 2 if key[0] == _INNER_FACETS else 1, []
        for other, rest in others:
            used |= {c for i, c in enumerate(self._read_by(rest)) if other.enabled_coefficients[i]}
            copies = self._copies(self._read_by(rest), self._coefficients)
            calls.append(self._call(other, rest, None if copies is None else sides * copies))
        others = [other for other, _ in others]
        if not jobs and len(calls) == 1 and calls[0].c_count < 0 and calls[0].w_count < 0:
            function = calls[0].function
        else:
            room = max(
                (j.npoints * (j.ntests * COLUMNS + j.nvalues * self._parts) for j, _ in jobs),
                default=0,
            )
            room += sides * int(self._sizes([*self._coefficients, *self._form.constants()]).sum())
            arrays = (_Job * len(jobs))(*(job for job, _ in jobs)), (_Call * len(calls))(*calls)
            self._kept.append(arrays)
            width = self._form.arguments()[1].ufl_element().dim
            plan = _Plan(
                *map(ctypes.addressof, arrays), len(jobs), len(calls), self._parts, width, room, 0
            )
            function = entry_point(self._library, plan)
            if jobs:
                self.plans[key[1]] = plan
        domain = self._form.ufl_domain()
        fields = {
            "enabled_coefficients": self._new("bool[]", [c in used for c in self._coefficients]),
            self._field: self.ffi.cast(f"ufcx_{self._field} *", function),
            "needs_facet_permutations": any(other.needs_facet_permutations for other in others),
            "coordinate_element_hash": domain.ufl_coordinate_element().basix_hash() or 0,
            "domain": getattr(others[0], "domain", None)
            if others
            else int(basix.CellType[cell_name(domain.ufl_cell())]),
        }
        return self._new("ufcx_integral *", versions.ufcx_fields(fields))

    def _ufcx_form(self, keys: list[tuple[int, int]], integrals: list[Any]) -> Any:
        form, new = self._form, self._new
        every, shapes = list(form.coefficients()), [c.ufl_shape for c in form.constants()]

        def names(letter: str, count: int) -> Any:
            return new("char *[]", [new("char[]", f"{letter}{i}".encode()) for i in range(count)])

        hashes = [
            f.ufl_element().basix_hash() or 0 for f in (*form.arguments(), *self._coefficients)
        ]
        offsets = [sum(kind < i for kind, _ in keys) for i in range(versions.integral_types() + 1)]
        fields = {
            "signature": new("char[]", form.signature().encode()),
            "rank": 2,
            "num_coefficients": len(self._coefficients),
            "original_coefficient_positions": new(
                "int[]", list(map(every.index, self._coefficients))
            ),
            "coefficient_name_map": names("w", len(self._coefficients)),
            "num_constants": len(shapes),
            "constant_ranks": new("int[]", list(map(len, shapes))),
            "constant_shapes": new("int *[]", [new("int[]", list(shape)) for shape in shapes]),
            "constant_name_map": names("c", len(shapes)),
            "finite_element_hashes": new("uint64_t[]", hashes),
            "form_integrals": new("ufcx_integral *[]", integrals),
            "form_integral_ids": new("int[]", [subdomain for _, subdomain in keys]),
            "form_integral_offsets": new("int[]", offsets),
        }
        return new("ufcx_form *", versions.ufcx_fields(fields))

    def _new(self, kind: str, content: Any) -> Any:
        self._kept.append(self.ffi.new(kind, content))
        return self._kept[-1]

    def _address(self, array: Array) -> int:
        """Keep a contiguous copy that starts on a cache line."""
        room = np.empty(array.size + 8, dtype=array.dtype)
        copy = room[-room.ctypes.data % 64 // 8 :][: array.size]
        copy.reshape(array.shape)[:] = array
        self._kept.append(copy)
        return int(copy.ctypes.data)
