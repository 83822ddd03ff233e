"""Parsing rows of ordinary decimal numbers, straight into the array that they are wanted in."""

from fractions import Fraction
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from emgxr.kernels.jit import kernel

# A whole number of 15 digits and a power of ten up to 1e22 are both exact as floats, so their
# quotient or product is rounded once, and equals what any correct parser gives.
_POWERS = np.array([float(10**power) for power in range(23)])
# For longer numbers, each power of ten as the sum of two floats.
_FURTHEST = 60
_TENS = [Fraction(10) ** power for power in range(-_FURTHEST, _FURTHEST + 1)]
_TWO_PARTS = np.array([(float(ten), float(ten - Fraction(float(ten)))) for ten in _TENS])
_MOST_DIGITS = 19  # So many fit in 64 bits.
_SHIFTS = np.array([10**power for power in range(9)], np.uint64)
_SIGNS = np.array([1.0, -1.0])
_WIDEST_CELL, _LONGEST_FIXED = 20, 8192  # In bytes: a sign, 7 + 8 digits and marks; and a row.
_NEWLINE, _RETURN, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _E = b"\n\r +-.0e"
_NAN, _NA, _NULL = (int.from_bytes(word) for word in (b"nan", b"na", b"null"))
# An unsigned index spares the check for a negative one.
_ONE, _EIGHT, _TEN = np.uint64(1), np.uint64(8), np.uint64(10)


@intrinsic
def _fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, rounded once."""
    return types.float64(*[types.float64] * 3), lambda _, builder, __, abc: builder.fma(*abc)


@intrinsic
def _up_to_eight(typing: Any, text: Any, at: Any) -> Any:
    """How many of eight bytes are digits before any other, and their number, without a branch."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        data = context.make_array(text)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), word.as_pointer())
        values = builder.xor(builder.load(address, align=1), word(0x3030303030303030))
        # A byte of 10 or more gets its top bit set. Any carry goes only to bytes after it.
        over = builder.or_(builder.add(values, word(0x7676767676767676)), values)
        first = builder.cttz(builder.and_(over, word(0x8080808080808080)), ir.IntType(1)(0))
        count = builder.lshr(first, word(3))
        half = builder.sub(word(32), builder.shl(count, word(2)))  # A shift by 64 is undefined.
        values = builder.shl(builder.shl(values, half), half)
        for bits, mask in ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0xFFFFFFFF)):
            pairs = builder.mul(values, word(10 ** (bits // 8) * 2**bits + 1))
            values = builder.and_(builder.lshr(pairs, word(bits)), word(mask))
        return context.make_tuple(builder, signature.return_type, [count, values])

    return types.UniTuple(types.uint64, 2)(text, at), emit


@kernel
def _digits(text: np.ndarray, at: np.uint64, whole: np.uint64) -> tuple[np.uint64, np.uint64]:
    digit = np.uint8(text[at] - _ZERO)
    while digit < 10:
        at += _ONE
        whole = whole * _TEN + np.uint64(digit)
        digit = np.uint8(text[at] - _ZERO)
    return at, whole


@kernel
def _long_number(whole: np.uint64, power: np.int64) -> float:
    """``whole * 10**power``, correctly rounded, or NaN in the rare case that this cannot tell."""
    if abs(power) > _FURTHEST:
        return np.nan
    ten, more = _TWO_PARTS[power + _FURTHEST, 0], _TWO_PARTS[power + _FURTHEST, 1]
    high = np.float64(whole)
    rest = high * more + np.int64(whole - np.uint64(high)) * ten
    doubt = high * ten * 2.0**-100  # Well above the error of `rest`.
    below, above = _fused(high, ten, rest - doubt), _fused(high, ten, rest + doubt)
    return below if below == above else np.nan


@kernel
def _past_missing(text: np.ndarray, start: np.uint64) -> np.uint64:
    """Where NaN, NA or NULL ends, in any letter case. For any other word, where it starts."""
    at, word = start, np.int64(0)
    while ord("a") <= text[at] | 32 <= ord("z") and at - start < 4:
        at, word = at + _ONE, word * 256 + np.int64(text[at] | 32)
    return at if (word == _NAN) | (word == _NA) | (word == _NULL) else start


def parse_decimals(text: np.ndarray, separator: int, slots: np.ndarray, out: np.ndarray) -> bool:
    """Write column `k` of the bytes `text` to `out[slots[k]]`, or skip it if that is negative.

    The text must end in a line feed. A missing cell is NaN. Gives False, and leaves the work to a
    general parser, at any other cell that is no number of up to 19 digits, and at any row of
    another width.
    """
    cells = text[:_LONGEST_FIXED].tobytes().partition(b"\n")[0].strip().split(bytes([separator]))
    places = np.array([len(cell.partition(b".")[2]) for cell in cells], np.uint64)
    done = at = 0
    if places.size == slots.size and 0 < places.min() <= places.max() <= 8 and slots.min() >= 0:
        done, at = _fixed_rows(text, separator, slots, places, out)
    return _any_rows(text, separator, slots, out, done, at)


@kernel
def _fixed_rows(
    text: np.ndarray, separator: int, slots: np.ndarray, places: np.ndarray, out: np.ndarray
) -> tuple[int, Any]:
    """The rows and bytes from the start in which each column keeps its number of decimal places.

    Most devices write such rows. Where a cell ends is then known before its digits have been
    looked at, so the processor works on several cells at once.
    """
    at, last = np.uint64(0), len(slots) - 1
    safe = len(text) - _WIDEST_CELL * len(slots) - 8
    for row in range(out.shape[1]):
        begun = np.int64(at)
        if begun > safe:
            return row, begun
        for column in range(last + 1):
            negative = np.uint64(text[at] == _MINUS)
            at += negative
            whole, value = np.uint64(np.uint8(text[at] - _ZERO)), np.nan
            if whole < _TEN:
                start = at = at + _ONE
                while np.uint8(text[at] - _ZERO) < 10 and at - start < 6:
                    at, whole = at + _ONE, whole * _TEN + np.uint64(np.uint8(text[at] - _ZERO))
                count, some = _up_to_eight(text, at + _ONE)
                wanted = places[column]
                if text[at] != _POINT or count < wanted:
                    return row, begun
                at += wanted + _ONE
                value = (
                    np.int64(whole * _SHIFTS[wanted] + some) / _POWERS[wanted] * _SIGNS[negative]
                )
            elif negative:
                return row, begun
            out[np.uint64(slots[column]), np.uint64(row)] = value
            if column == last and text[at] == _RETURN:
                at += _ONE
            if text[at] != (_NEWLINE if column == last else separator):
                return row, begun
            at += _ONE
    return out.shape[1], np.int64(at)


@kernel
def _any_rows(
    text: np.ndarray, separator: int, slots: np.ndarray, out: np.ndarray, first: int, begin: int
) -> bool:
    """The rows from `first` on, which starts at the byte `begin`."""
    at, size, last, zero = np.uint64(begin), np.uint64(len(text)), len(slots) - 1, np.uint64(0)
    for row in range(first, out.shape[1]):
        if at >= size:
            return False
        for column in range(last + 1):
            if slots[column] < 0:
                while text[at] != separator and text[at] != _NEWLINE:
                    at += _ONE
            else:
                while text[at] == _SPACE and separator != _SPACE:
                    at += _ONE
                negative = text[at] == _MINUS
                start = at + np.uint64(negative)
                at, whole = _digits(text, start, zero)
                digits, power = np.int64(at - start), np.int64(0)
                if text[at] == _POINT:
                    point = at = at + _ONE
                    count = _EIGHT
                    while count == _EIGHT and at + _EIGHT <= size:
                        count, some = _up_to_eight(text, at)
                        at, whole = at + count, whole * _SHIFTS[count] + some
                    if count == _EIGHT:
                        at, whole = _digits(text, at, whole)
                    power = -np.int64(at - point)
                    digits -= power
                if digits == 0:
                    if negative or at != start:
                        return False
                    at = _past_missing(text, at)
                while digits > _MOST_DIGITS:  # Zeros in front take no room.
                    if text[start] != _ZERO and text[start] != _POINT:
                        return False
                    digits -= text[start] == _ZERO
                    start += _ONE
                if text[at] | 32 == _E and digits:
                    sign = text[at + _ONE]
                    start = at + _ONE + np.uint64((sign == _MINUS) | (sign == _PLUS))
                    at, exponent = _digits(text, start, zero)
                    if at == start or at - start > 3:
                        return False
                    power += -np.int64(exponent) if sign == _MINUS else np.int64(exponent)
                if digits < 16 and abs(power) < len(_POWERS):
                    short = np.int64(whole)
                    value = short / _POWERS[-power] if power < 0 else short * _POWERS[power]
                else:
                    value = _long_number(whole, power)
                    if value != value:
                        return False
                out[slots[column], row] = value * (1 - 2 * negative) if digits else np.nan
            if column == last:
                at += np.uint64(text[at] == separator)
                at += np.uint64(text[at] == _RETURN)
            if text[at] != (_NEWLINE if column == last else separator):
                return False
            at += _ONE
    return bool(at == size)
