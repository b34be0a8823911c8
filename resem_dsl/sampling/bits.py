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

    In Python, with `planes` of shape (depth, words):

        total = 0
        for plane in planes:
            total = 2 * total + popcount(plane & members).sum()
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

        def load(array: Any, offset: Any) -> Any:
            pointer = builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())
            return builder.load(pointer, align=8, typ=vector)

        depth, words = cgutils.unpack_tuple(builder, planes.shape)
        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, depth) as plane:
            builder.store(builder.add(builder.load(total), builder.load(total)), total)
            start = builder.mul(plane.index, words)
            with cgutils.for_range_slice(builder, word(0), words, word(LANES)) as (at, _):
                both = builder.and_(load(members, at), load(planes, builder.add(start, at)))
                builder.store(builder.add(builder.load(total), call("ctpop", vector, both)), total)
        return call("vector.reduce.add", word, builder.load(total))

    return types.int64(members, planes), emit
