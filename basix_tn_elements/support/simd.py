"""Vectors of four doubles for Numba kernels.

The loops of an element matrix are 4 to 100 long, too short for LLVM's own vectoriser to pay off.
LLVM maps this type to AVX2, or to pairs of SSE2 or NEON registers. Indices are flat offsets into
C-contiguous arrays, and are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 4
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSE = ("contract",)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("TNLanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def padded(count: int) -> int:
    """Round up to whole vectors."""
    return -(-count // WIDTH) * WIDTH


def _address(context: Any, builder: Any, kinds: Any, args: Any) -> Any:
    """The address of entry ``args[1]`` of the array or scratch space ``args[0]``."""
    base = args[0]
    if isinstance(kinds[0], types.Array):
        if kinds[0].layout != "C":
            raise TypeError("flat indexing needs a C-contiguous array")
        base = context.make_array(kinds[0])(context, builder, base).data
    return builder.gep(base, [context.cast(builder, args[1], kinds[1], types.intp)])


def _vector_address(context: Any, builder: Any, kinds: Any, args: Any) -> Any:
    if kinds[0].dtype != types.float64:
        raise TypeError("vectors hold float64")
    return builder.bitcast(_address(context, builder, kinds, args), _VECTOR.as_pointer())


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, WIDTH), None))


def _call(builder: Any, name: str, result: Any, inputs: list[Any]) -> Any:
    kind = ir.FunctionType(result, [value.type for value in inputs])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), inputs)


@intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """Read one number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, args))

    return array.dtype(array, index), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read four consecutive numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_vector_address(context, builder, signature.args, args), align=8)

    return _LANES(array, index), generate


@intrinsic
def pin(_: Any, space: Any) -> Any:
    """Have scratch space read from memory after this point.

    LLVM would hoist the reads out of a short loop, and then spill them at three times the cost.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.asm(ir.FunctionType(ir.VoidType(), [args[0].type]), "", "r,~{memory}", args, True)

    return types.void(space), generate


@intrinsic
def load_some(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Read at most ``count`` numbers, touch no memory past them, and fill up with zeros."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        limit = _splat(builder, context.cast(builder, args[2], count, types.int64))
        mask = builder.icmp_signed("<", ir.Constant(limit.type, list(range(WIDTH))), limit)
        address = _vector_address(context, builder, signature.args, args)
        inputs = [address, _INT(8), mask, ir.Constant(_VECTOR, None)]
        return _call(builder, "llvm.masked.load.v4f64.p0v4f64", _VECTOR, inputs)

    return _LANES(array, index, count), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading an entry into the cache."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(
            _address(context, builder, signature.args, args), cgutils.voidptr_t
        )
        _call(builder, "llvm.prefetch.p0i8", ir.VoidType(), [address, _INT(0), _INT(3), _INT(1)])

    return types.void(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write four consecutive numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _vector_address(context, builder, signature.args, args), align=8)

    return types.void(array, index, lanes), generate


@intrinsic
def scatter_add(_: Any, array: Any, start: Any, offsets: Any, index: Any, lanes: Any) -> Any:
    """Add lane ``i`` to ``array[start + offsets[index + i]]``, one lane after the other."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        base = _address(context, builder, signature.args, args)
        source = _address(context, builder, signature.args[2:], args[2:])
        for lane in map(_INT, range(WIDTH)):
            offset = builder.load(builder.gep(source, [lane]))
            target = builder.gep(base, [context.cast(builder, offset, offsets.dtype, types.intp)])
            value = builder.extract_element(args[4], lane)
            builder.store(builder.fadd(builder.load(target), value), target)

    return types.void(array, start, offsets, index, lanes), generate


@intrinsic
def zeros(_: Any) -> Any:
    """Return four zeros."""
    return _LANES(), lambda *_: ir.Constant(_VECTOR, None)


@intrinsic
def scratch(_: Any, shape: Any) -> Any:
    """Reserve stack space for as many vectors as the product of the lengths of some tuples.

    A tuple's length is part of its type, so the size is a constant and LLVM can use registers.
    """
    count = 1
    for axis in shape:
        count *= len(axis)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        space = cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, count))
        return builder.bitcast(space, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(shape), generate


def _arithmetic(function: Any, instruction: str) -> None:
    """Define ``lanes ∘ lanes`` and ``number ∘ lanes``."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = args[0] if left == _LANES else _splat(builder, args[0])
            return getattr(builder, instruction)(first, args[1], flags=_FUSE)

        return _LANES(left, right), generate

    @overload(function)
    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if right == _LANES and left in (_LANES, types.float64) else None


_arithmetic(operator.add, "fadd")
_arithmetic(operator.mul, "fmul")
