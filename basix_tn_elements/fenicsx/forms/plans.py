"""A form's kernels, ours and FFCx's, as the record that DOLFINx takes from FFCx."""

import ctypes
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl

from basix_tn_elements.elements.arguments import cell_name
from basix_tn_elements.fenicsx.forms.blocks import COLUMNS, Block
from basix_tn_elements.fenicsx.forms.library import entry_point
from basix_tn_elements.support.arrays import Array

# Cells, outer facets, inner facets, vertices and ridges.
_INTEGRAL_TYPES = 5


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


class Compiled(NamedTuple):
    """A form or an expression, what FFCx made of it, and the module that holds that."""

    source: Any
    record: Any
    module: Any

    def coefficients(self) -> list[Any]:
        """List those that its kernels read, in their order."""
        every = ufl.algorithms.extract_coefficients(self.source)
        positions = self.record.original_coefficient_positions
        return [every[positions[i]] for i in range(self.record.num_coefficients)]

    def constants(self) -> list[Any]:
        """Likewise."""
        if isinstance(self.source, ufl.Form):
            return list(self.source.constants())
        return list(ufl.algorithms.analysis.extract_constants(self.source))


class Linked:
    """Stands where FFCx's module would, and keeps alive all that the record points to.

    Args:
        form: The caller's form.
        blocks: Ours, each with its compiled expression.
        rest: The terms that FFCx keeps, or None.
        dtype: float64 or complex128.
        library: Our compiled kernels.

    Attributes:
        ffi: CFFI's.
        record: The ``ufcx_form``.
        plans: The plan of each subdomain of cells in which we have terms.
    """

    def __init__(
        self,
        form: Any,
        blocks: Sequence[tuple[Block, Compiled]],
        rest: Compiled | None,
        dtype: np.dtype,
        library: Path,
    ) -> None:
        self.ffi = blocks[0][1].module.ffi
        self.plans: dict[int, Any] = {}
        self._form, self._library, self._parts = form, library, dtype.itemsize // 8
        self._field = f"tabulate_tensor_{dtype.name}"
        self._kept: list[Any] = [[compiled[1:] for _, compiled in blocks], rest and rest[1:]]
        # FFCx's coefficients come first, so that its kernels find them where they expect them.
        sources = ([rest] if rest else []) + [compiled for _, compiled in blocks]
        self._coefficients = list(
            dict.fromkeys(c for source in sources for c in source.coefficients())
        )

        jobs, others = defaultdict(list), defaultdict(list)
        for block, compiled in blocks:
            job = self._job(block, compiled)
            for subdomain in block.integral.ids:
                jobs[0, subdomain].append((job, compiled))
        for kind in range(_INTEGRAL_TYPES if rest else 0):
            assert rest is not None
            for i in range(*(rest.record.form_integral_offsets[kind + j] for j in (0, 1))):
                others[kind, rest.record.form_integral_ids[i]].append(rest.record.form_integrals[i])
        keys = sorted({*jobs, *others})
        integrals = [self._integral(key, jobs[key], others[key], rest) for key in keys]
        self.record = self._ufcx_form(keys, integrals)[0]
        del self._form, self._coefficients  # the record outlives the caller's functions

    def _job(self, block: Block, compiled: Compiled) -> Any:
        call = self._call(
            compiled.record, compiled, self._copies(compiled.coefficients(), self._coefficients)
        )
        test, trial = block.tests[0].part, block.trials[0].part
        sizes = (
            len(block.points),
            len(block.values),
            test.dof,
            trial.dof,
            test.element.dim,
            trial.element.dim,
        )
        tables = [
            None if table is None else self._address(table)
            for table in (*block.tables(), block.places)
        ]
        return _Job(call, *sizes, block.symmetric, *tables, *block.places.shape)

    def _call(self, record: Any, compiled: Compiled, w_copies: Array | None) -> Any:
        function = int(compiled.module.ffi.cast("uintptr_t", getattr(record, self._field)))
        both = w_copies, self._copies(compiled.constants(), list(self._form.constants()))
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

    def _integral(self, key: tuple[int, int], jobs: list[Any], others: list[Any], rest: Any) -> Any:
        used = {c for _, compiled in jobs for c in compiled.coefficients()}
        for other in others:
            used |= {c for i, c in enumerate(rest.coefficients()) if other.enabled_coefficients[i]}
        calls = [self._call(other, rest, None) for other in others]
        if not jobs and len(calls) == 1 and calls[0].c_count < 0:
            function = calls[0].function
        else:
            room = max(
                (j.npoints * (j.ntests * COLUMNS + j.nvalues * self._parts) for j, _ in jobs),
                default=0,
            )
            room += int(self._sizes([*self._coefficients, *self._form.constants()]).sum())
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
            "coordinate_element_hash": domain.ufl_coordinate_element().basix_hash(),
            "domain": others[0].domain
            if others
            else int(basix.CellType[cell_name(domain.ufl_cell())]),
        }
        return self._new("ufcx_integral *", fields)

    def _ufcx_form(self, keys: list[tuple[int, int]], integrals: list[Any]) -> Any:
        form, new = self._form, self._new
        every, shapes = list(form.coefficients()), [c.ufl_shape for c in form.constants()]

        def names(letter: str, count: int) -> Any:
            return new("char *[]", [new("char[]", f"{letter}{i}".encode()) for i in range(count)])

        hashes = [
            f.ufl_element().basix_hash() or 0 for f in (*form.arguments(), *self._coefficients)
        ]
        offsets = [sum(kind < i for kind, _ in keys) for i in range(_INTEGRAL_TYPES + 1)]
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
        return new("ufcx_form *", fields)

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
