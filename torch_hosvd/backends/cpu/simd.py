"""A float32 SIMD vector for numba, as an LLVM vector type.

Vectors take ``+ - * /`` and ``<``, ``>``, with each other or with scalars. Memory is flat float32
arrays: :func:`load` and :func:`store` index in vectors, and their other forms in floats.
``NUMBA_BOUNDSCHECK=1`` checks them as it does numba's own indexing.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vector = Any  # how annotations name a vector, which exists only in compiled code


def _has_avx512() -> bool:
    if numba.config.CPU_FEATURES is not None:
        return "+avx512f" in numba.config.CPU_FEATURES
    return bool(binding.get_host_cpu_features().get("avx512f"))


LANES = 16 if _has_avx512() else 8  # LLVM splits eight lanes in two for SSE and NEON

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)


def floats(count: int, make: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """Memory aligned to a cache line. numpy asks for huge pages, which are far faster to touch."""
    raw = make(count + 16, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start : start + count]


def buffer(vectors: int) -> np.ndarray:
    """Zeroed :func:`floats` for that many vectors."""
    return floats(vectors * LANES, np.zeros)


class _VectorType(types.Type):
    def __init__(self, element: ir.Type, width: int) -> None:
        self.llvm = ir.VectorType(element, width)
        super().__init__(name=f"Vector({element}, {width})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, kind.llvm)


_FULL, _EIGHT = _VectorType(_FLOAT, LANES), _VectorType(_FLOAT, 8)
_MASK = _VectorType(ir.IntType(1), LANES)


def _broadcast(builder: Any, scalar: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, width), None)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, width), None))


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """A call's arguments, with scalars broadcast over the lanes."""
    width = next((t.llvm.count for t in signature.args if isinstance(t, _VectorType)), LANES)
    return [
        value
        if isinstance(kind, _VectorType)
        else _broadcast(builder, context.cast(builder, value, kind, types.float32), width)
        for value, kind in zip(values, signature.args, strict=True)
    ]


def _define_operator(name: Any, emit: Callable[..., Any], result: Any = None) -> None:
    @type_callable(name)
    def _(context: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            vector = next((t for t in (a, b) if isinstance(t, _VectorType)), None)
            return vector and (result or vector)

        return typer

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature, values))

    for pair in (
        (_VectorType, _VectorType),
        (_VectorType, types.Number),
        (types.Number, _VectorType),
    ):
        lower_builtin(name, *pair)(lower)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    # "contract" lets a * b + c become one fused instruction, and allows no reordering.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


for _name, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    _define_operator(getattr(operator, _name), _arithmetic(_instruction))
    _define_operator(getattr(operator, f"i{_name}"), _arithmetic(_instruction))
_define_operator(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), _MASK)
_define_operator(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), _MASK)


def _lanewise(emit: Callable[..., Any], result: Any = _FULL) -> Any:
    """An intrinsic from a function of an LLVM builder and one to three vectors."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature, values))

    typers = {
        1: lambda _, a: (result(a), lower),
        2: lambda _, a, b: (result(a, b), lower),
        3: lambda _, a, b, c: (result(a, b, c), lower),
    }
    return intrinsic(typers[emit.__code__.co_argcount - 1])


def _llvm(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(value.type, [value.type])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, [value])


def _bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, ir.VectorType(_INT, LANES))


def _integers(value: int) -> Any:
    return ir.Constant(ir.VectorType(_INT, LANES), [value] * LANES)


def _pick(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)  # b, if either is NaN


def _by_bits(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    x, y = _bits(builder, a), _bits(builder, b)
    return builder.bitcast(builder.select(builder.icmp_signed(comparison, x, y), x, y), a.type)


def _any(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned(
        "!=", builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(LANES)(0)
    )


def _exponent(builder: Any, a: Any) -> Any:
    field = builder.lshr(_bits(builder, a), _integers(23))
    return builder.sitofp(builder.sub(field, _integers(127)), a.type)


def _mantissa(builder: Any, a: Any) -> Any:
    fraction = builder.and_(_bits(builder, a), _integers((1 << 23) - 1))
    return builder.bitcast(builder.or_(fraction, _integers(127 << 23)), a.type)


splat = _lanewise(lambda builder, a: a)
sqrt = _lanewise(lambda builder, a: _llvm(builder, "sqrt", a))
absolute = _lanewise(lambda builder, a: _llvm(builder, "fabs", a))
minimum = _lanewise(lambda builder, a, b: _pick(builder, "<", a, b))
maximum = _lanewise(lambda builder, a, b: _pick(builder, ">", a, b))
clamp = _lanewise(lambda builder, a, lo, hi: _pick(builder, "<", _pick(builder, ">", a, lo), hi))
where = _lanewise(lambda builder, mask, a, b: builder.select(mask, a, b))
any_lane = _lanewise(_any, types.boolean)
# A positive float is mantissa · 2 ** exponent, with the mantissa in [1, 2).
exponent, mantissa = _lanewise(_exponent), _lanewise(_mantissa)
# Floats that are not negative sort as their bits do. Integer comparisons are faster, and right for
# denormals in any floating-point mode.
lesser_bits = _lanewise(lambda builder, a, b: _by_bits(builder, "<", a, b))
greater_bits = _lanewise(lambda builder, a, b: _by_bits(builder, ">", a, b))
any_bits_less = _lanewise(
    lambda builder, a, b: _any(
        builder, builder.icmp_signed("<", _bits(builder, a), _bits(builder, b))
    ),
    types.boolean,
)


@intrinsic
def tag(_: Any, vector: Any, field: Any, label: Any) -> Any:
    """Overwrite the low bits ``field`` of each lane with ``label``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low, new = (_broadcast(builder, value, LANES) for value in values[1:])
        high = builder.and_(_bits(builder, values[0]), builder.not_(low))
        return builder.bitcast(builder.or_(high, new), values[0].type)

    return _FULL(_FULL, types.int32, types.int32), lower


def _memory(kind: _VectorType, unit: int) -> tuple[Any, Any]:
    def pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, values[0])
        offset = builder.mul(values[1], values[1].type(unit), flags=("nsw",))
        if context.enable_boundscheck:
            for lane in (0, kind.llvm.count - 1):
                index = builder.add(offset, offset.type(lane))
                cgutils.do_boundscheck(context, builder, index, array.nitems)
        address = builder.gep(array.data, [offset], inbounds=True)
        return builder.bitcast(address, kind.llvm.as_pointer())

    def read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(pointer(context, builder, signature, values), align=4, typ=kind.llvm)

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], pointer(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (
        intrinsic(lambda _, array, index: (kind(array, types.intp), read)),
        intrinsic(lambda _, array, index, value: (types.none(array, types.intp, kind), write)),
    )


load, store = _memory(_FULL, LANES)
load_at, store_at = _memory(_FULL, 1)
load8, store8 = _memory(_EIGHT, 1)


@intrinsic
def transpose8(_: Any, rows: Any) -> Any:
    """Transpose a tuple of eight vectors of eight."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, values[0])
        rounds = (  # each pairs rows this far apart, in shuffles that are one instruction on AVX
            (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
            (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
            (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
        )
        for apart, *picks in rounds:
            masks = [ir.Constant(ir.VectorType(_INT, 8), list(pick)) for pick in picks]
            rows = [
                builder.shuffle_vector(rows[i & ~apart], rows[i | apart], masks[bool(i & apart)])
                for i in range(8)
            ]
        ordered = [rows[i] for i in (0, 2, 1, 3, 4, 6, 5, 7)]
        return context.make_tuple(builder, signature.return_type, ordered)

    return rows(rows), lower
