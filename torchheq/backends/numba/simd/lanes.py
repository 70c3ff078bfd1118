"""A SIMD vector type for Numba, which holds one frame of ``LANES`` adjacent features.

Every feature is treated alike and on its own, so a loop over frames that is written for one feature runs on a
whole block of them, with no transposition. That includes the sorts and recurrences that no compiler vectorizes.
The vectors are LLVM's generic ones, which it maps to whatever instructions the processor has.

Lanes take Python's arithmetic, bitwise and comparison operators, with each other or with a number. A number takes
the type of the lanes, and float32 with float64 gives float64. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.extending import lower_builtin, models, register_model, type_callable

from torchheq.backends.numba.simd.compiler import intrinsic
from torchheq.compat.numba_names import array_field, cgutils, get_host_cpu_features

Lanes = Any

# The sort holds up to 16 vectors at once, which should fit in the registers.
_FEATURES = vars(config)["CPU_FEATURES"]
LANES = 16 if "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES) else 8
LANE_BITS = LANES.bit_length() - 1

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _Type(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Type) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), None))


def _convert(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    """Turn a number or lanes of type ``kind`` into lanes of ``dtype``."""
    if not isinstance(kind, _Type):
        return _splat(builder, context.cast(builder, value, kind, dtype))
    if kind.dtype == dtype:
        return value
    grows = dtype.bitwidth > kind.dtype.bitwidth
    if isinstance(kind.dtype, types.Float):
        name = "fptosi" if isinstance(dtype, types.Integer) else "fpext" if grows else "fptrunc"
    else:
        name = "sitofp" if isinstance(dtype, types.Float) else "sext" if grows else "trunc"
    return getattr(builder, name)(value, context.get_value_type(_Type(dtype)))


def _common(*kinds: Any) -> Any:
    dtypes = [kind.dtype for kind in kinds if isinstance(kind, _Type)]
    return max(dtypes, key=lambda dtype: (isinstance(dtype, types.Float), getattr(dtype, "bitwidth", 1)))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _suffix(dtype: Any) -> str:
    return f"v{LANES}{dtype.name[0]}{dtype.bitwidth}"


def _define_operator(functions: list[Callable[..., Any]], on_floats: str, on_integers: str) -> None:
    """Give lanes an operator, by the names of the builder's methods or by the symbol of a comparison."""
    compares = not on_integers[0].isalpha()

    def result(left: Any, right: Any) -> Any:
        if isinstance(left, _Type) or isinstance(right, _Type):
            return _Type(types.boolean if compares else _common(left, right))
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        dtype = _common(*signature.args)
        left, right = (_convert(context, builder, values[i], signature.args[i], dtype) for i in range(2))
        if not compares:
            return getattr(builder, on_floats if isinstance(dtype, types.Float) else on_integers)(left, right)
        if isinstance(dtype, types.Float):
            return builder.fcmp_ordered(on_floats, left, right)
        return builder.icmp_signed(on_integers, left, right)

    for function in functions:
        type_callable(function)(lambda _: result)
        for kinds in (_Type, _Type), (_Type, types.Number), (types.Number, _Type):
            lower_builtin(function, *kinds)(generate)


_define_operator([operator.add, operator.iadd], "fadd", "add")
_define_operator([operator.sub, operator.isub], "fsub", "sub")
_define_operator([operator.mul, operator.imul], "fmul", "mul")
_define_operator([operator.truediv], "fdiv", "sdiv")
_define_operator([operator.and_], "", "and_")
_define_operator([operator.xor], "", "xor")
_define_operator([operator.lshift], "", "shl")
_define_operator([operator.rshift], "", "ashr")
_define_operator([operator.lt], "<", "<")
_define_operator([operator.le], "<=", "<=")
_define_operator([operator.gt], ">", ">")
_define_operator([operator.eq], "==", "==")


@intrinsic
def like(_: Any, value: Any, model: Any) -> Any:
    """A number or lanes, as lanes of the dtype of ``model``: an array, lanes or a NumPy type."""
    dtype = model.dtype

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _convert(context, builder, values[0], signature.args[0], dtype)

    return _Type(dtype)(value, model), generate


@intrinsic
def reinterpret(_: Any, value: Any) -> Any:
    """The bits of floats as integers of the same size, or the reverse."""
    name = "int" if isinstance(value.dtype, types.Float) else "float"
    result = _Type(getattr(types, f"{name}{value.dtype.bitwidth}"))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(value), generate


@intrinsic
def where(_: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """As NumPy's. One of the two choices may be a number."""
    dtype = _common(chosen, other)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = (_convert(context, builder, values[i], signature.args[i], dtype) for i in (1, 2))
        return builder.select(values[0], *choices)

    return _Type(dtype)(condition, chosen, other), generate


@intrinsic
def any_lane(_: Any, condition: Any) -> Any:
    """Whether ``condition`` holds in some lane."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), generate


def _unary(name: str) -> Any:
    def typer(_: Any, value: Any) -> Any:
        def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
            return _call(builder, f"llvm.{name}.{_suffix(value.dtype)}", values[0].type, values[0])

        return value(value), generate

    return intrinsic(typer)


absolute, sqrt = _unary("fabs"), _unary("sqrt")


_NUMBERS = ir.Constant(ir.VectorType(_INT32, LANES), list(range(LANES)))


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, 2 and so on, in int32."""
    return _Type(types.int32)(), lambda *_: _NUMBERS


def _locate(context: Any, builder: Any, signature: Any, values: Any, indices: int) -> tuple[Any, Any]:
    """For the arguments ``array, row[, first]``, return a pointer to the lanes and the columns that remain."""
    kind, array = signature.args[0], values[0]
    row, *first = (
        context.cast(builder, values[i], signature.args[i], types.int64) for i in range(1, indices + 1)
    )
    data = array_field(context, builder, kind, array, "data")
    vectors = context.get_value_type(_Type(kind.dtype)).as_pointer()
    if not first:
        return builder.gep(builder.bitcast(data, vectors), [row]), None
    width = builder.extract_value(array_field(context, builder, kind, array, "shape"), 1)
    pointer = builder.gep(data, [builder.add(builder.mul(row, width), first[0])])
    return builder.bitcast(pointer, vectors), builder.sub(width, first[0])


def _lanes_of(array: Any) -> _Type:
    if array.layout != "C":
        raise TypeError(f"Lanes need a contiguous array, but got {array}.")
    return _Type(array.dtype)


@intrinsic
def get(_: Any, plane: Any, row: Any) -> Any:
    """A row of a plane, which is an array of shape ``(row, LANES)``."""
    result = _lanes_of(plane)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _locate(context, builder, signature, values, 1)[0]
        return builder.load(pointer, align=4, typ=context.get_value_type(result))

    return result(plane, row), generate


@intrinsic
def put(_: Any, plane: Any, row: Any, value: Any) -> Any:
    """Set a row of a plane, converting ``value`` to its dtype."""
    dtype = _lanes_of(plane).dtype

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _locate(context, builder, signature, values, 1)[0]
        builder.store(_convert(context, builder, values[2], signature.args[2], dtype), pointer, align=4)

    return types.void(plane, row, value), generate


def _first_lanes(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", _NUMBERS, _splat(builder, builder.trunc(count, _INT32)))


@intrinsic
def load(_: Any, array: Any, row: Any, first: Any) -> Any:
    """``array[row, first : first + LANES]``, with 0 past the last column."""
    result = _lanes_of(array)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, remaining = _locate(context, builder, signature, values, 2)
        vector = context.get_value_type(result)
        slot = cgutils.alloca_once(builder, vector)
        # Some processors have no masked moves, so a whole block does without.
        with builder.if_else(builder.icmp_signed(">=", remaining, _INT64(LANES))) as (whole, part):
            with whole:
                builder.store(builder.load(pointer, align=4, typ=vector), slot)
            with part:
                arguments = pointer, _INT32(4), _first_lanes(builder, remaining), ir.Constant(vector, None)
                name = f"llvm.masked.load.{_suffix(result.dtype)}.p0"
                builder.store(_call(builder, name, vector, *arguments), slot)
        return builder.load(slot)

    return result(array, row, first), generate


@intrinsic
def store(_: Any, array: Any, row: Any, first: Any, value: Any) -> Any:
    """Set ``array[row, first : first + LANES]``, as far as the last column, converting ``value``."""
    dtype = _lanes_of(array).dtype

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, remaining = _locate(context, builder, signature, values, 2)
        vector = _convert(context, builder, values[3], signature.args[3], dtype)
        with builder.if_else(builder.icmp_signed(">=", remaining, _INT64(LANES))) as (whole, part):
            with whole:
                builder.store(vector, pointer, align=4)
            with part:
                arguments = vector, pointer, _INT32(4), _first_lanes(builder, remaining)
                _call(builder, f"llvm.masked.store.{_suffix(dtype)}.p0", ir.VoidType(), *arguments)

    return types.void(array, row, first, value), generate


def _prefetch(builder: Any, pointer: Any) -> None:
    arguments = builder.bitcast(pointer, cgutils.voidptr_t), _INT32(0), _INT32(2), _INT32(1)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), *arguments)


@intrinsic
def prefetch(_: Any, array: Any, row: Any, first: Any) -> Any:
    """Start to bring ``array[row, first]``, which need not exist, into the second level of the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _prefetch(builder, _locate(context, builder, signature, values, 2)[0])

    return types.void(array, row, first), generate


def _pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """For the arguments ``array, places``, return each lane's address.

    Plain moves beat the gather and scatter instructions, which security updates have slowed on many processors.
    """
    data = array_field(context, builder, signature.args[0], values[0], "data")
    return [builder.gep(data, [builder.extract_element(values[1], _INT32(lane))]) for lane in range(LANES)]


def _take(offset: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)(ir.Undefined)
        for lane, pointer in enumerate(_pointers(context, builder, signature, values)):
            vector = builder.insert_element(
                vector, builder.load(builder.gep(pointer, [_INT32(offset)])), _INT32(lane)
            )
        return vector

    def typer(_: Any, array: Any, places: Any) -> Any:
        return _lanes_of(array)(array, places), generate

    return intrinsic(typer)


take, take_next = _take(0), _take(1)  # array.flat[places] and array.flat[places + 1]


@intrinsic
def prefetch_places(_: Any, array: Any, places: Any) -> Any:
    """:func:`prefetch` for ``array.flat[places]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for pointer in _pointers(context, builder, signature, values):
            _prefetch(builder, pointer)

    return types.void(array, places), generate


@intrinsic
def assign(_: Any, array: Any, places: Any, value: Any) -> Any:
    """Set ``array.flat[places]``, converting ``value``."""
    dtype = _lanes_of(array).dtype

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _convert(context, builder, values[2], signature.args[2], dtype)
        for lane, pointer in enumerate(_pointers(context, builder, signature, values)):
            builder.store(builder.extract_element(vector, _INT32(lane)), pointer)

    return types.void(array, places, value), generate
