"""All that a form's kernels need, as plain data that FFCx's cache folder keeps for the next run.

Reading a form through UFL takes a tenth of a second, which a short script would feel.
"""

import hashlib
import importlib.util
import pickle
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import ufl

from basix_tn_elements.fenicsx.forms.blocks import Block
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.files import read_sealed, write_sealed

# Tables of more bytes than this are made again.
_LARGEST = 2**24


class Compiled(NamedTuple):
    """What FFCx made of a part of a form.

    Attributes:
        record: Its ``ufcx_form`` or ``ufcx_expression``.
        module: The module that holds that.
        coefficients: Those that it reads, as places among the whole form's.
        constants: Likewise.
    """

    record: Any
    module: Any
    coefficients: list[int]
    constants: list[int]

    def __reduce__(self) -> tuple[Any, ...]:
        lib = self.module.lib
        name = next(name for name in dir(lib) if getattr(lib, name) == self.record)
        return _reload, (self.module.__name__, self.module.__file__, name, *self[2:])


class Job(NamedTuple):
    """One `Block` for the kernel.

    Attributes:
        ids: Its subdomains.
        sizes: Its points, its values, its first row and column, its rows and columns, and whether
            it is symmetric.
        tables: Those of `Block.tables`.
        places: The block's.
        values: The expression for its values.
    """

    ids: tuple[int, ...]
    sizes: tuple[int, ...]
    tables: tuple[Array | None, ...]
    places: Array
    values: Compiled


class Recipe(NamedTuple):
    """Our jobs and the terms that FFCx keeps, or the reason why it keeps all."""

    jobs: list[Job]
    rest: Compiled | None = None
    reason: str | None = None


def part_of(form: Any, source: Any, record: Any, module: Any) -> Compiled:
    """Describe a form or an expression that FFCx has compiled, as a part of ``form``."""
    every = ufl.algorithms.extract_coefficients(source)
    read = [every[record.original_coefficient_positions[i]] for i in range(record.num_coefficients)]
    is_form = isinstance(source, ufl.Form)
    constants = source.constants() if is_form else ufl.algorithms.analysis.extract_constants(source)
    return Compiled(
        record,
        module,
        [form.coefficients().index(c) for c in read],
        [form.constants().index(c) for c in constants],
    )


def job_of(block: Block, values: Compiled) -> Job:
    """Work out a block's tables."""
    test, trial = block.tests[0].part, block.trials[0].part
    sizes = len(block.points), len(block.values), test.dof, trial.dof
    sizes_and_shape = *sizes, test.element.dim, trial.element.dim, block.symmetric
    return Job(block.integral.ids, sizes_and_shape, block.tables(), block.places, values)


def recall(folder: Path, key: str) -> Recipe | None:
    """Return a recipe, unless it or one of its modules is missing or damaged."""
    with suppress(Exception):
        return pickle.loads(read_sealed(_path(folder, key)))
    return None


def remember(folder: Path, key: str, recipe: Recipe) -> None:
    """Store a recipe, if there is room."""
    if sum(t.nbytes for job in recipe.jobs for t in job.tables if t is not None) <= _LARGEST:
        with suppress(Exception):  # the other ranks do not wait to hear of it
            write_sealed(_path(folder, key), pickle.dumps(recipe))


def _path(folder: Path, key: str) -> Path:
    return Path(folder, f"libtn_form_{hashlib.sha256(_stamp() + key.encode()).hexdigest()[:40]}")


@cache
def _stamp() -> bytes:
    """A recipe holds for this source, and for these releases."""
    here = Path(__file__).parent
    files = [*sorted(here.glob("*.py")), *sorted(here.glob("*.c")), here.with_name("versions.py")]
    modules = ("basix_tn_elements", "basix", "dolfinx", "ffcx", "numpy", "ufl")
    releases = repr([sys.version, *(load(name).__version__ for name in modules)])
    return hashlib.sha256(b"".join([releases.encode(), *map(Path.read_bytes, files)])).digest()


def _reload(module_name: str, file: str, name: str, *places: list[int]) -> Compiled:
    spec: Any = importlib.util.spec_from_file_location(module_name, file)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return Compiled(getattr(module.lib, name), module, *places)
