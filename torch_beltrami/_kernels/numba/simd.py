"""Explicit SIMD for Numba: a vector type, and a view that reads and writes vectors.

LLVM's auto-vectoriser gives up on stencils over many arrays and cannot transpose. With these
types a kernel states its vectors, and LLVM maps them to whatever the processor has.

    plane[y, x]          the LANES samples from column x on
    plane[y, x, count]   the same, touching no memory beyond the first `count` of them
    2.0 * vector         scalars take the vector's precision, so float32 stays float32
"""

import operator
import platform
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from llvmlite.binding import get_host_cpu_features
from numba import config, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 16
"""Two registers of AVX2. The second halves the loop overhead and hides the first's latency."""
TILE = 8
_FEATURES = (
    get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
)
NARROW = LANES if "+avx512f" in _FEATURES else LANES // 2
"""The lanes for loops that hold many vectors at once. Twice as many would not fit the registers."""

Vector = Any
"""Annotates a `VectorType` value, which exists only in compiled code."""
Planes = Any
"""Annotates a `PlanesType` value: a stack of 2-D planes, whose first can be indexed."""

_I32, _I64 = ir.IntType(32), ir.IntType(64)


class VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


class PlanesType(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Planes({dtype}, {lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        scalar = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(scalar, kind.lanes))


@register_model(PlanesType)
class _PlanesModel(models.StructModel):
    def __init__(self, manager: Any, kind: PlanesType) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("pitch", types.int64)]
        super().__init__(manager, kind, [*members, ("stride", types.int64)])


def lanes(indices: Any) -> Any:
    return ir.Constant(ir.VectorType(_I32, len(indices)), list(indices))


def spread(builder: Any, scalar: Any, count: int = LANES) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(blank, scalar, _I32(0))
    return builder.shuffle_vector(first, blank, lanes([0] * count))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, like: Any) -> Any:
    if isinstance(kind, VectorType):
        return value
    return spread(builder, context.cast(builder, value, kind, like.dtype), like.lanes)


def call(builder: Any, name: str, result: Any, *args: Any, fastmath: Sequence[str] = ()) -> Any:
    prototype = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, prototype, name)
    return builder.call(function, args, fastmath=fastmath)


def suffix(vector: Any) -> str:
    return f"v{vector.count}f{32 if vector.element == ir.FloatType() else 64}"


def _typing(function: Any) -> Callable[[Any], None]:
    """Register a rule from the argument types of `function` to its result type, or None."""

    def register(rule: Any) -> None:
        class Template(AbstractTemplate):
            key = function

            def generic(self, args: Any, kws: Any) -> Any:
                result = rule(*args)
                return None if result is None else signature(result, *args)

        infer_global(function)(Template)

    return register


def _define_arithmetic(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    @_typing(function)
    def _(*args: Any) -> Any:
        return next((arg for arg in args if isinstance(arg, VectorType)), None)

    @lower_builtin(function, VectorType, VectorType)
    @lower_builtin(function, VectorType, types.Number)
    @lower_builtin(function, types.Number, VectorType)
    def _(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        like = sig.return_type
        a, b = (_as_vector(context, builder, args[i], sig.args[i], like) for i in (0, 1))
        return emit(builder, a, b)


def maximum(a: Vector, b: Vector) -> Vector:
    """The larger of each pair; NaN in `a` stays."""
    raise NotImplementedError("only compiled code has vectors")


def _instruction(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(getattr(operator, _name), _instruction(_code))
    _define_arithmetic(getattr(operator, "i" + _name), _instruction(_code))
_define_arithmetic(maximum, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), y, x))


@intrinsic
def sqrt(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind = args[0].type
        return call(builder, f"llvm.sqrt.{suffix(kind)}", kind, args[0])

    return vector(vector), emit


@intrinsic
def rsqrt(typing: Any, vector: Any) -> Any:
    """1/√x for a positive, finite x. In float32 it is an estimate that is refined to a few ulps."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind, flags = args[0].type, ["afn", "arcp", "ninf", "contract", "reassoc"]
        root = call(builder, f"llvm.sqrt.{suffix(kind)}", kind, args[0], fastmath=flags)
        return builder.fdiv(ir.Constant(kind, 1.0), root, flags=flags)

    return vector(vector), emit


@intrinsic
def double(typing: Any, vector: Any) -> Any:
    """In float64."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.fpext(args[0], ir.VectorType(ir.DoubleType(), LANES))

    return VectorType(types.float64)(vector), emit


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """A vector that holds `value` in every lane, for the planes or the array `like`."""
    kind = VectorType(like.dtype, getattr(like, "lanes", LANES))

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[1], sig.args[1], kind)

    return kind(like, value), emit


def _first_lanes(builder: Any, count: Any, vector: Any) -> Any:
    limit = spread(builder, builder.trunc(count, _I32), vector.count)
    return builder.icmp_signed("<", lanes(range(vector.count)), limit)


@intrinsic
def first_lanes(typing: Any, vector: Any, count: Any) -> Any:
    """With zero in all lanes after the first `count`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.select(
            _first_lanes(builder, args[1], args[0].type), args[0], args[0].type(None)
        )

    return vector(vector, types.int64), emit


@intrinsic
def first_lane(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.extract_element(args[0], _I32(0))

    return vector.dtype(vector), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        value = args[0]
        for half in (x for x in (8, 4, 2, 1) if x < vector.lanes):
            order = lanes([i ^ half for i in range(vector.lanes)])
            partner = builder.shuffle_vector(value, value, order)
            value = builder.fadd(value, partner)
        return builder.extract_element(value, _I32(0))

    return vector.dtype(vector), emit


@intrinsic
def view(typing: Any, array: Any, offset: Any, pitch: Any, stride: Any) -> Any:
    """Planes in a contiguous array, with the distances between rows and between planes."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return cgutils.make_anonymous_struct(builder, [builder.gep(data, [args[1]]), *args[2:]])

    return PlanesType(array.dtype)(array, types.int64, types.int64, types.int64), emit


def _address(builder: Any, planes: Any, y: Any, x: Any) -> Any:
    data, pitch = (builder.extract_value(planes, i) for i in (0, 1))
    return builder.gep(builder.gep(data, [builder.mul(y, pitch)]), [x])


@intrinsic
def plane(typing: Any, planes: Any, index: Any) -> Any:
    """The stack from plane `index` on."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data, stride = (builder.extract_value(args[0], i) for i in (0, 2))
        return builder.insert_value(args[0], builder.gep(data, [builder.mul(args[1], stride)]), 0)

    return planes(planes, types.int64), emit


@intrinsic
def shift(typing: Any, planes: Any, y: Any, x: Any) -> Any:
    """The stack with its origin moved to (y, x)."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.insert_value(args[0], _address(builder, *args), 0)

    return planes(planes, types.int64, types.int64), emit


@intrinsic
def narrow(typing: Any, planes: Any) -> Any:
    """The same stack, with vectors of NARROW lanes."""
    return PlanesType(planes.dtype, NARROW)(planes), lambda context, builder, sig, args: args[0]


@intrinsic
def with_pitch(typing: Any, planes: Any, pitch: Any) -> Any:
    """The stack with another distance between its rows."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.insert_value(args[0], args[1], 1)

    return planes(planes, types.int64), emit


@intrinsic
def peek(typing: Any, planes: Any, y: Any, x: Any) -> Any:
    """Read one sample."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_address(builder, *args))

    return planes.dtype(planes, types.int64, types.int64), emit


@intrinsic
def poke(typing: Any, planes: Any, y: Any, x: Any, value: Any) -> Any:
    """Write one sample."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.store(args[3], _address(builder, *args[:3]))

    return types.none(planes, types.int64, types.int64, planes.dtype), emit


@intrinsic
def prefetch(typing: Any, planes: Any, y: Any, x: Any) -> Any:
    """Start fetching a vector. The address need not be valid."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        start = builder.bitcast(_address(builder, *args), cgutils.voidptr_t)
        for line in range(0, planes.lanes * planes.dtype.bitwidth // 8, 64):
            address = builder.gep(start, [_I64(line)])
            call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))

    return types.none(planes, types.int64, types.int64), emit


def _vector_address(context: Any, builder: Any, kind: Any, *position: Any) -> tuple[Any, Any]:
    vector = context.get_value_type(VectorType(kind.dtype, kind.lanes))
    return builder.bitcast(_address(builder, *position), vector.as_pointer()), vector


@_typing(operator.getitem)
def _(planes: Any, index: Any) -> Any:
    return VectorType(planes.dtype, planes.lanes) if isinstance(planes, PlanesType) else None


@_typing(operator.setitem)
def _(planes: Any, index: Any, value: Any) -> Any:
    return types.none if isinstance(planes, PlanesType) else None


@lower_builtin(operator.getitem, PlanesType, types.BaseTuple)
def _load(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    y, x, *count = cgutils.unpack_tuple(builder, args[1])
    address, vector = _vector_address(context, builder, sig.args[0], args[0], y, x)
    if not count:
        return builder.load(address, align=4, typ=vector)
    result = cgutils.alloca_once(builder, vector)
    full = builder.icmp_signed(">=", count[0], _I64(vector.count))
    with builder.if_else(full, likely=True) as (whole, part):
        with whole:
            builder.store(builder.load(address, align=4, typ=vector), result)
        with part:
            name, mask = (
                f"llvm.masked.load.{suffix(vector)}.p0",
                _first_lanes(builder, count[0], vector),
            )
            builder.store(call(builder, name, vector, address, _I32(4), mask, vector(None)), result)
    return builder.load(result)


@lower_builtin(operator.setitem, PlanesType, types.BaseTuple, types.Any)
def _store(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    y, x, *count = cgutils.unpack_tuple(builder, args[1])
    address, vector = _vector_address(context, builder, sig.args[0], args[0], y, x)
    value = _as_vector(context, builder, args[2], sig.args[2], sig.args[0])
    full = builder.icmp_signed(">=", count[0], _I64(vector.count)) if count else cgutils.true_bit
    with builder.if_else(full, likely=True) as (whole, part):
        with whole:
            builder.store(value, address, align=4)
        with part:
            if count:
                name = f"llvm.masked.store.{suffix(vector)}.p0"
                mask = _first_lanes(builder, count[0], vector)
                call(builder, name, ir.VoidType(), value, address, _I32(4), mask)
    return context.get_dummy_value()


# Each round of an 8×8 transposition pairs rows this far apart and deals their lanes out so.
_ROUNDS = (
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Of two 8×8 tiles that lie side by side."""
    for gap, *orders in _ROUNDS:
        for i in (i for i in range(TILE) if not i & gap):
            pair = rows[i], rows[i + gap]
            rows[i], rows[i + gap] = (
                builder.shuffle_vector(
                    *pair, lanes([k + k // TILE * TILE + half for half in (0, TILE) for k in order])
                )
                for order in orders
            )
    return [rows[i] for i in (0, 2, 1, 3, 4, 6, 5, 7)]


def _row(builder: Any, planes: Any, y: int, vector: Any) -> Any:
    return builder.bitcast(_address(builder, planes, _I64(y), _I64(0)), vector.as_pointer())


@intrinsic
def transpose_tile(typing: Any, source: Any, target: Any) -> Any:
    """Make TILE vectors of the columns of a tile with LANES rows."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        half = ir.VectorType(context.get_value_type(source.dtype), TILE)
        rows = [
            builder.load(_row(builder, args[0], y, half), align=4, typ=half) for y in range(LANES)
        ]
        pairs = [builder.shuffle_vector(*rows[y::TILE], lanes(range(LANES))) for y in range(TILE)]
        for x, column in enumerate(_transposed(builder, pairs)):
            builder.store(column, _row(builder, args[1], x, column.type), align=4)

    return types.none(source, target), emit


@intrinsic
def turn_tile_back(typing: Any, source: Any, target: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        whole = context.get_value_type(VectorType(source.dtype))
        columns = [
            builder.load(_row(builder, args[0], x, whole), align=4, typ=whole) for x in range(TILE)
        ]
        pairs = _transposed(builder, columns)
        for y in range(LANES):
            pair, start = pairs[y % TILE], y // TILE * TILE
            row = builder.shuffle_vector(pair, pair, lanes(range(start, start + TILE)))
            builder.store(row, _row(builder, args[1], y, row.type), align=4)

    return types.none(source, target), emit


FLUSH_DENORMALS = 0x8040


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set this thread's denormal handling and return the old one.

    A solve spreads exponential tails into flat regions, where they decay into denormals, and
    x86 processors slow down badly on those. Elsewhere this does nothing.
    """

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return args[0]
        slot = cgutils.alloca_once(builder, _I32)
        address = builder.bitcast(slot, cgutils.voidptr_t)
        call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), address)
        old = builder.load(slot)
        builder.store(builder.or_(builder.and_(old, _I32(~FLUSH_DENORMALS)), args[0]), slot)
        call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), address)
        return builder.and_(old, _I32(FLUSH_DENORMALS))

    return types.int32(types.int32), emit
