"""Operations on bits that Numba lacks. LLVM fits each of them to the machine."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8  # Bit sets are padded to a multiple of this many words.


@intrinsic
def popcount(_typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def trailing_zeros(_typing: Any, word: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.uint64(types.uint64), emit


@intrinsic
def high_product(_typing: Any, left: Any, right: Any) -> Any:
    """The upper half of the 128-bit product."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(arg, wide) for arg in args))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), emit


@intrinsic
def sliced_sum(_typing: Any, members: Any, planes: Any) -> Any:
    """The sum over the set bits of `members` of integers stored as bit planes, highest first.

    In Python, with `planes` of shape (runs, depth, LANES):

        counts = popcount(planes & members.reshape(runs, 1, LANES))
        counts.sum((0, 2)) @ 2 ** arange(depth)[::-1]
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        members, planes = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, args, strict=True)
        )
        word = ir.IntType(64)
        vector = ir.VectorType(word, LANES)

        def call(name: str, result: Any, value: Any) -> Any:
            kind = ir.FunctionType(result, [vector])
            full_name = f"llvm.{name}.v{LANES}i64"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, full_name), [value]
            )

        def load(array: Any, index: Any) -> Any:
            start = builder.gep(array.data, [builder.mul(index, word(LANES))])
            pointer = builder.bitcast(start, vector.as_pointer())
            return builder.load(pointer, align=8, typ=vector)

        runs, depth, _ = cgutils.unpack_tuple(builder, planes.shape)
        total, part = (cgutils.alloca_once_value(builder, vector(None)) for _ in range(2))
        with cgutils.for_range(builder, runs) as run:
            bits, first = load(members, run.index), builder.mul(run.index, depth)
            builder.store(vector(None), part)
            with cgutils.for_range(builder, depth) as plane:
                both = builder.and_(bits, load(planes, builder.add(first, plane.index)))
                doubled = builder.add(builder.load(part), builder.load(part))
                builder.store(builder.add(doubled, call("ctpop", vector, both)), part)
            builder.store(builder.add(builder.load(total), builder.load(part)), total)
        return call("vector.reduce.add", word, builder.load(total))

    return types.int64(members, planes), emit


@intrinsic
def leading_zeros(_typing: Any, word: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ctlz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), emit


@intrinsic
def prefetch(_typing: Any, table: Any, index: Any) -> Any:
    """Start to bring `table.flat[index]` into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        place = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[ir.IntType(32)] * 3])
        call = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(call, [place, *map(ir.IntType(32), (0, 3, 1))])

    return types.void(table, types.int64), emit


def _moved(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """From now, table and rows: the place of some lanes of now, and their new value."""
    now, table = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args[:2], args, strict=False)
    )
    vector, width = ir.VectorType(ir.DoubleType(), LANES), builder.extract_value(table.shape, 1)
    offsets = [builder.mul(row, width) for row in cgutils.unpack_tuple(builder, args[2], 4)]

    def place(array: Any, index: Any) -> Any:
        return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())

    def lanes(at: Any) -> tuple[Any, Any]:
        places = place(now, at), *(place(table, builder.add(offset, at)) for offset in offsets)
        old, a, b, c, d = (builder.load(x, align=8, typ=vector) for x in places)
        return places[0], builder.fadd(builder.fsub(builder.fadd(old, a), b), builder.fsub(c, d))

    return lanes, width


_ROWS = types.UniTuple(types.int64, 4)


@intrinsic
def move(_typing: Any, now: Any, table: Any, rows: Any) -> Any:
    """With a, b, c, d = table[rows], set now to (now + a - b) + (c - d), in whole LANES."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, width = _moved(context, builder, signature, args)
        with cgutils.for_range_slice(builder, width.type(0), width, width.type(LANES)) as (at, _):
            builder.store(*lanes(at)[::-1], align=8)

    return types.void(now, table, _ROWS), emit


@intrinsic
def moved_squares(_typing: Any, now: Any, table: Any, rows: Any, start: Any, stop: Any) -> Any:
    """The sum of the squares that `move` would leave in now[start:stop].

    Each lane has its own sum, and those are added by halves, so the result is the same whatever
    the machine's own vectors are.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, vector = ir.IntType(64), ir.VectorType(ir.DoubleType(), LANES)
        lanes, total = (
            _moved(context, builder, signature, args)[0],
            cgutils.alloca_once(builder, vector),
        )
        builder.store(vector(None), total)
        with cgutils.for_range_slice(builder, args[3], args[4], word(LANES)) as (at, _):
            moved = lanes(at)[1]
            builder.store(builder.fadd(builder.load(total), builder.fmul(moved, moved)), total)
        sums = [builder.extract_element(builder.load(total), word(lane)) for lane in range(LANES)]
        while (half := len(sums) // 2) > 0:
            sums = [builder.fadd(x, y) for x, y in zip(sums[:half], sums[half:], strict=True)]
        return sums[0]

    return types.float64(now, table, _ROWS, types.int64, types.int64), emit
