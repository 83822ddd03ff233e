"""A vector of 16 floats for compiled loops, with ``+``, ``-`` and ``*``.

Numba vectorises a loop only when its rounds are independent, and then goes through memory at every
line. These stay in registers, and LLVM splits them to suit whatever processor it has. One serves as
16 real lanes, or as 8 complex ones with the real parts first.

Positions count the elements of a C-contiguous float64 array, and are not checked. Numba's cache
does not notice changes here: after one, delete the ``__pycache__`` beside this file.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH, HALF = 16, 8
_WHOLE, _HALF = (ir.VectorType(ir.DoubleType(), size) for size in (WIDTH, HALF))
_FUSABLE = ["contract"]


class _Vector(types.Type):
    """Its Numba type."""


_VECTOR = _Vector("emgxr.vector")
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WHOLE))


def _address(context: Any, builder: Any, kind: Any, array: Any, position: Any, to: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [position]), to.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))


def _scaled(builder: Any, factor: Any, vector: Any) -> Any:
    first = builder.insert_element(_WHOLE(None), factor, ir.IntType(32)(0))
    return builder.fmul(_shuffle(builder, first, first, [0] * WIDTH), vector, flags=_FUSABLE)


def _complex_scaled(builder: Any, factor: Any, vector: Any) -> Any:
    real, imaginary = (builder.extract_value(factor, k) for k in (0, 1))
    turned = _shuffle(builder, vector, builder.fneg(vector), [*range(24, 32), *range(8)])
    parts = _scaled(builder, real, vector), _scaled(builder, imaginary, turned)
    return builder.fadd(*parts, flags=_FUSABLE)


def _define(operation: Any, left: Any, code: Any) -> None:
    type_callable(operation)(lambda _: lambda a, b: _VECTOR if (a, b) == (left, _VECTOR) else None)
    lower_builtin(operation, left, _VECTOR)(lambda _, builder, __, given: code(builder, *given))


_define(operator.add, _VECTOR, lambda builder, a, b: builder.fadd(a, b, flags=_FUSABLE))
_define(operator.sub, _VECTOR, lambda builder, a, b: builder.fsub(a, b, flags=_FUSABLE))
_define(operator.mul, _VECTOR, lambda builder, a, b: builder.fmul(a, b, flags=_FUSABLE))
_define(operator.mul, types.float64, _scaled)
_define(operator.mul, types.complex128, _complex_scaled)


@intrinsic
def load(typing: Any, array: Any, position: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, array, given[0], given[1], _WHOLE), align=8)

    return _VECTOR(array, types.intp), code


@intrinsic
def store(typing: Any, array: Any, position: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, given: Any) -> None:
        builder.store(given[2], _address(context, builder, array, given[0], given[1], _WHOLE), 8)

    return types.void(array, types.intp, _VECTOR), code


@intrinsic
def prefetch(typing: Any, array: Any, position: Any) -> Any:
    """Start to fetch an element into the second-level cache. It may lie outside the array."""

    def code(context: Any, builder: Any, signature: Any, given: Any) -> None:
        address, word = (
            _address(context, builder, array, given[0], given[1], ir.IntType(8)),
            ir.IntType(32),
        )
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(hint, [address, word(0), word(2), word(1)])

    return types.void(array, types.intp), code


def _rearrangement(order: list[int]) -> Any:
    """A function that picks lanes from a vector, and from 16 on from its negative."""

    @intrinsic
    def rearranged(typing: Any, vector: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            return _shuffle(builder, given[0], builder.fneg(given[0]), order)

        return _VECTOR(_VECTOR), code

    return rearranged


conjugate = _rearrangement([*range(8), *range(24, 32)])
swapped = _rearrangement([*range(8, 16), *range(8)])
times_minus_i = _rearrangement([*range(8, 16), *range(16, 24)])


@intrinsic
def transpose(typing: Any, source: Any, rows: Any, shift: Any, goal: Any, to: Any, by: Any) -> Any:
    """Copy a square of 8 × 8, with rows and columns exchanged.

    Its rows begin at ``rows[:8] + shift`` in `source`, and its columns go to ``to[:8] + by``.
    """

    def code(context: Any, builder: Any, signature: Any, given: Any) -> None:
        def addresses(side: int) -> list[Any]:
            (kind, places_kind, _), (array, places, offset) = (
                items[side : side + 3] for items in (signature.args, given)
            )
            data = context.make_array(places_kind)(context, builder, places).data
            starts = (builder.load(builder.gep(data, [offset.type(k)])) for k in range(HALF))
            return [
                _address(context, builder, kind, array, builder.add(start, offset), _HALF)
                for start in starts
            ]

        square = [builder.load(address, align=8) for address in addresses(0)]
        for bit in (1, 2, 4):
            upper = [HALF + k - bit if k & bit else k for k in range(HALF)]
            lower = [HALF + k if k & bit else k + bit for k in range(HALF)]
            square = [
                _shuffle(builder, square[r & ~bit], square[r | bit], lower if r & bit else upper)
                for r in range(HALF)
            ]
        for column, address in zip(square, addresses(3), strict=True):
            builder.store(column, address, align=8)

    return types.void(source, rows, types.intp, goal, to, types.intp), code
