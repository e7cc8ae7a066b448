"""Teaching numba the numbers of a tile, and the functions of `lanes` on them. Imported only to compile.

A number with a lane for each model is one of LLVM's vectors, so each operation on it becomes a vector
instruction on whatever processor this is. Each entry below has two halves, as numba asks: a *typer*, which
gives the signature for some argument types or None, and a *lowering*, which emits the instructions.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from stabilize.numerics import lanes
from stabilize.numerics.lanes import LANES

_VECTOR_BYTES = 8 * LANES
_ON_THE_STACK = 128  # the most vectors in an array that does without the heap, and its reference count


class Vector(types.Type):
    """A float or a truth value for each lane. A plain one converts to it, by standing in every lane."""

    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"{element}x{LANES}")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        plain = types.Boolean if self.element == types.boolean else (types.Float, types.Integer)
        return Conversion.safe if isinstance(other, plain) else None


FLOATS, TRUTHS = Vector(types.float64), Vector(types.boolean)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.element).get_value_type(), LANES))

    def as_data(self, builder: Any, value: Any) -> Any:
        """Called wherever a function stores a vector in an array.

        Its loops are short and vectorised already. Unrolling them would only lengthen the compilation.
        """
        builder.function.attributes.add("optsize")
        return value


def _packed(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(values[0].type, LANES), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, cgutils.int32_t(lane))
    return vector


def _unpacked(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_element(vector, cgutils.int32_t(lane)) for lane in range(LANES)]


@lower_cast(types.Number, Vector)
@lower_cast(types.Boolean, Vector)
def _in_every_lane(context: Any, builder: Any, plain: Any, kind: Vector, value: Any) -> Any:
    first = _packed(builder, [context.cast(builder, value, plain, kind.element)])
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None))


# Operators, and Python's own functions. numba knows them already for plain numbers.


def _operation(function: Any, signature: Any, emit: Callable[..., Any]) -> None:
    """For arguments of which at least one is a Vector. ``emit`` takes the builder and their values."""

    @type_callable(function)
    def typer(context: Any) -> Any:
        def matching(*given: Any) -> Any:
            fits = all(map(context.can_convert, given, signature.args))
            return signature if fits and any(isinstance(kind, Vector) for kind in given) else None

        return (lambda a: matching(a)) if len(signature.args) == 1 else (lambda a, b: matching(a, b))

    lower_builtin(function, *signature.args)(lambda _, builder, __, values: emit(builder, *values))


def _intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        suffix = f"v{LANES}f64" if isinstance(x.type, ir.VectorType) else "f64"
        declared = ir.FunctionType(x.type, [x.type])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, declared, f"llvm.{name}.{suffix}"), [x]
        )

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    """As in Python, only != holds for a NaN."""
    compare = ir.IRBuilder.fcmp_unordered if sign == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, a, b: compare(builder, sign, a, b)


def _extreme(sign: str) -> Callable[..., Any]:
    """As in Python, the first stays unless the second beats it."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, b, a), b, a)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _operation(_function, FLOATS(FLOATS, FLOATS), getattr(ir.IRBuilder, _instruction))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _operation(getattr(operator, _name), TRUTHS(FLOATS, FLOATS), _comparison(_sign))
for _function in (operator.and_, operator.iand):
    _operation(_function, TRUTHS(TRUTHS, TRUTHS), ir.IRBuilder.and_)
for _function in (operator.or_, operator.ior):
    _operation(_function, TRUTHS(TRUTHS, TRUTHS), ir.IRBuilder.or_)
_operation(operator.neg, FLOATS(FLOATS), ir.IRBuilder.fneg)
_operation(abs, FLOATS(FLOATS), _intrinsic("fabs"))
_operation(max, FLOATS(FLOATS, FLOATS), _extreme(">"))
_operation(min, FLOATS(FLOATS, FLOATS), _extreme("<"))


# The functions of `lanes`, for plain numbers and for vectors alike.


def _lowering(function: Any, typer: Callable[..., Any]) -> Any:
    type_callable(function)(lambda context: typer)
    return lower_builtin(function, types.VarArg(types.Any))


def _kinds(*given: Any) -> tuple[Any, Any]:
    """The types of a number and of a truth value that go with these arguments."""
    return (
        (FLOATS, TRUTHS)
        if any(isinstance(kind, Vector) for kind in given)
        else (types.float64, types.boolean)
    )


def _on_numbers(*given: Any) -> Any:
    number, _ = _kinds(*given)
    return number(*[number] * len(given))


def _type_of_where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    number, truth = _kinds(condition, chosen, otherwise)
    return number(truth, number, number)


@_lowering(lanes.where, _type_of_where)
def _where(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.select(*values)


@_lowering(lanes.negated, lambda condition: types.unliteral(condition))
def _negated(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.xor(
        values[0], context.cast(builder, cgutils.true_bit, types.boolean, signature.return_type)
    )


@_lowering(lanes.anywhere, lambda condition: types.boolean)
def _anywhere(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if signature.args[0] != TRUTHS:
        return values[0]
    bits = builder.bitcast(values[0], ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_lowering(lanes.times, lambda weight, value: _on_numbers(weight, value))
def _times(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    weight, value = values
    product, zero = builder.fmul(weight, value), weight.type(None)
    if signature.return_type != FLOATS:
        return product
    return builder.select(builder.fcmp_unordered("!=", weight, zero), product, zero)


@_lowering(lanes.floor, lambda x: _on_numbers(x))
def _floor(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _intrinsic("floor")(builder, values[0])


@_lowering(lanes.exp, lambda x: _on_numbers(x))
def _exp(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """A lane at a time, since a vector library's exp would round otherwise."""
    plain = context.get_function(math.exp, types.float64(types.float64))
    if signature.return_type != FLOATS:
        return plain(builder, values)
    return _packed(builder, [plain(builder, [x]) for x in _unpacked(builder, values[0])])


# Arrays. A tile is a row number, or an array that has one for each lane.


def _allocated(context: Any, builder: Any, kind: Any, shape: list[Any]) -> Any:
    """A contiguous array whose entries are not set."""
    itemsize = size = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides: list[Any] = []
    for length in reversed(shape):
        strides.insert(0, size)
        size = builder.mul(size, length)
    array = context.make_array(kind)(context, builder)

    # Each call in the source has room of its own on the stack, which it uses again on every turn of a loop.
    room = cgutils.alloca_once(builder, context.get_data_type(FLOATS), size=_ON_THE_STACK)
    array.data = builder.bitcast(room, array.data.type)
    array.meminfo = array.meminfo.type(None)
    with builder.if_then(builder.icmp_signed(">", size, size.type(_ON_THE_STACK * _VECTOR_BYTES))):
        array.meminfo = context.nrt.meminfo_alloc_aligned(builder, size, _VECTOR_BYTES)
        array.data = builder.bitcast(context.nrt.meminfo_data(builder, array.meminfo), array.data.type)
    data, memory = array.data, array.meminfo
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=memory)
    return array


def _entries(context: Any, builder: Any, signature: Any, values: Any) -> tuple[list[Any], list[Any]]:
    """For the arguments (stack, n): where each lane's entry starts, and the shape of an entry."""
    (stack_kind, tile_kind), (stack, tile) = signature.args[:2], values[:2]
    stack = context.make_array(stack_kind)(context, builder, stack)
    count, *shape = cgutils.unpack_tuple(builder, stack.shape)
    if isinstance(tile_kind, types.Array):
        first = context.make_array(tile_kind)(context, builder, tile).data
        rows = [builder.load(cgutils.gep(builder, first, lane)) for lane in range(LANES)]
    else:
        rows = [tile]
    size = cgutils.intp_t(1)
    for length in shape:
        size = builder.mul(size, length)
    stride = builder.select(builder.icmp_signed(">", count, count.type(1)), size, size.type(0))
    return [builder.gep(stack.data, [builder.mul(row, stride)]) for row in rows], shape


def _type_of_entry(stack: Any, n: Any) -> Any:
    if not isinstance(stack, types.Array) or stack.layout != "C":
        return None
    number = FLOATS if isinstance(n, types.Array) else types.float64
    return number if stack.ndim == 1 else types.Array(number, stack.ndim - 1, "C")


@_lowering(lanes.take, _type_of_entry)
def _take(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    starts, shape = _entries(context, builder, signature, values)
    stored = signature.args[0].dtype

    def gathered(index: Any) -> Any:
        found = [context.unpack_value(builder, stored, builder.gep(start, [index])) for start in starts]
        numbers = [context.cast(builder, value, stored, types.float64) for value in found]
        return _packed(builder, numbers) if len(numbers) > 1 else numbers[0]

    if not shape:
        return gathered(cgutils.intp_t(0))
    entry = _allocated(context, builder, signature.return_type, shape)
    with cgutils.for_range(builder, entry.nitems) as loop:
        builder.store(gathered(loop.index), builder.gep(entry.data, [loop.index]))
    return entry._getvalue()


def _type_of_put(stack: Any, n: Any, entry: Any) -> Any:
    due = _type_of_entry(stack, n)
    return types.none(stack, n, due) if due and stack.mutable else None


@_lowering(lanes.put, _type_of_put)
def _put(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    starts, shape = _entries(context, builder, signature, values)
    stored = signature.args[0].dtype

    def scatter(number: Any, index: Any) -> None:
        for start, value in zip(
            starts, _unpacked(builder, number) if len(starts) > 1 else [number], strict=True
        ):
            converted = context.cast(builder, value, types.float64, stored)
            context.pack_value(builder, stored, converted, builder.gep(start, [index]))

    if not shape:
        scatter(values[2], cgutils.intp_t(0))
    else:
        entry = context.make_array(signature.args[2])(context, builder, values[2])
        with cgutils.for_range(builder, entry.nitems) as loop:
            scatter(builder.load(builder.gep(entry.data, [loop.index])), loop.index)
    return context.get_dummy_value()


def _type_of_zeros(tiles: Any, shape: Any) -> Any:
    number = FLOATS if tiles.ndim == 2 else types.float64
    if isinstance(shape, types.Integer):
        return types.Array(number, 1, "C")(tiles, types.intp)
    return types.Array(number, len(shape), "C")(tiles, types.UniTuple(types.intp, len(shape)))


@_lowering(lanes.zeros, _type_of_zeros)
def _zeros(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    shape = [values[1]] if signature.args[1] == types.intp else cgutils.unpack_tuple(builder, values[1])
    array = _allocated(context, builder, signature.return_type, shape)
    cgutils.memset(builder, array.data, builder.mul(array.nitems, array.itemsize), 0)
    return array._getvalue()
