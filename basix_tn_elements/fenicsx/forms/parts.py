"""The compiled parts of a form: FFCx's expressions and forms, and our tables."""

from typing import Any, NamedTuple

import ufl

from basix_tn_elements.fenicsx.forms.blocks import Block
from basix_tn_elements.support.arrays import Array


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
