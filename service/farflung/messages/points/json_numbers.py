"""Kernels that read JSON's numbers, correctly rounded. They decline whatever is unusual, by returning NO_END.

The text must end in eight zero bytes, since they read a word at a time and stop only at a byte that does not fit.
"""

import math
from fractions import Fraction

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from farflung.core.compiled import high_product, inlined_kernel, leading_zeros, leaf_kernel, trailing_zeros, word_at
from farflung.core.data.arrays import Floats

Text = NDArray[np.uint8]

NO_END = -1
PADDING = bytes(8)

_MAX_EXPONENT = 64  # of ten, either way
_MINUS, _PLUS, _POINT, _ZERO, _NINE, _E, _COMMA, _CLOSE, _SPACE = b"-+.09e,] "
_SPACES = sum(1 << byte for byte in b" \t\n\r")
_EACH_BYTE = 0x0101010101010101
_TENS = 10 ** np.arange(20, dtype=uint64)
_HALVES = 0.5 ** np.arange(65)


def _power_of_ten(exponent: int) -> tuple[int, int, float]:
    """Its first 128 bits, as two words; and what the first word's unit is worth."""
    power = Fraction(10) ** exponent
    shift = 128 - (int(power * 2**256).bit_length() - 256)
    bits = int(power * Fraction(2) ** shift)
    return bits >> 64, bits % 2**64, 2.0 ** (64 - shift)


_POWERS = list(zip(*map(_power_of_ten, range(-_MAX_EXPONENT, _MAX_EXPONENT + 1)), strict=True))
_HIGH_WORDS, _LOW_WORDS, _UNITS = np.array(_POWERS[0], uint64), np.array(_POWERS[1], uint64), np.array(_POWERS[2])


@leaf_kernel
def read_list(text: Text, at: int, numbers: Floats) -> int:
    """From just after a "[", read exactly as many numbers as there is room for. Returns the place of the "]"."""
    for place in range(len(numbers)):
        number, at = _number(text, after_spaces(text, at))
        numbers[place] = number
        if at == NO_END or np.isnan(number):
            return NO_END
        at = after_spaces(text, at)
        if text[uint64(at)] != (_COMMA if place + 1 < len(numbers) else _CLOSE):
            return NO_END
        at += 1
    return at - 1


@inlined_kernel
def after_spaces(text: Text, at: int) -> int:
    while text[uint64(at)] <= _SPACE and _SPACES >> text[uint64(at)] & 1:
        at += 1
    return at


@inlined_kernel
def _number(text: Text, at: int) -> tuple[float, int]:
    """The number that starts here, or NaN; and its end, which is known early, so that the next can be begun."""
    first = text[uint64(at)]
    is_negative = first == _MINUS
    at = start = at + int(is_negative)
    digits, exponent = uint64(0), 0
    while _ZERO <= text[uint64(at)] <= _NINE:
        digits, at = digits * uint64(10) + uint64(text[uint64(at)] - _ZERO), at + 1
    if not 1 <= at - start <= 19 or (at - start > 1 and text[uint64(start)] == _ZERO):
        return 0.0, NO_END
    whole_end = at
    if text[uint64(at)] == _POINT:
        digits, at = _with_digits(digits, text, at + 1)
        if at <= whole_end + 1:
            return 0.0, NO_END
        exponent = whole_end + 1 - at
    if text[uint64(at)] | 32 == _E:
        sign = text[at + 1]
        start = at + 1 + int(sign == _MINUS) + int(sign == _PLUS)
        size, at = _with_digits(uint64(0), text, start)
        if not 1 <= at - start <= 3:
            return 0.0, NO_END
        exponent += -int(np.int64(size)) if sign == _MINUS else int(np.int64(size))
    if not digits:
        return -0.0 if is_negative and at > whole_end else 0.0, at  # -0 is an integer, which has no sign
    # "-" comes before the digits. A branch on the sign would be mispredicted for every other number.
    return math.copysign(_rounded(digits, exponent), float(first) - _ZERO), at


@inlined_kernel
def _with_digits(number: uint64, text: Text, at: int) -> tuple[uint64, int]:
    """The number with the digits from here appended, eight at a time; and their end. It takes 19 digits at most."""
    word, others = _digits_at(text, at)
    while not others:
        if number >= uint64(10**11):
            return number, NO_END
        number, at = number * uint64(10**8) + _eight_digits(word), at + 8
        word, others = _digits_at(text, at)
    count = uint64(trailing_zeros(others)) >> uint64(3)
    if number >= _TENS[uint64(19) - count]:
        return number, NO_END
    word = word << uint64(8) << uint64(56) - uint64(8) * count  # one shift by 64 would be undefined
    return number * _TENS[count] + _eight_digits(word), at + int(np.int64(count))


@inlined_kernel
def _digits_at(text: Text, at: int) -> tuple[uint64, uint64]:
    """Eight bytes as the values of digits; and a word whose lowest set bit is in the first byte that is none."""
    word = word_at(text, at) ^ uint64(_ZERO * _EACH_BYTE)
    return word, (word + uint64(0x76 * _EACH_BYTE) | word) & uint64(0x80 * _EACH_BYTE)


@inlined_kernel
def _eight_digits(word: uint64) -> uint64:
    """The number whose digits are these bytes, the lowest byte first."""
    word = word * uint64(10 << 8 | 1) >> uint64(8) & uint64(0x00FF00FF00FF00FF)
    word = word * uint64(100 << 16 | 1) >> uint64(16) & uint64(0x0000FFFF0000FFFF)
    return word * uint64(10_000 << 32 | 1) >> uint64(32)


@inlined_kernel
def _rounded(digits: uint64, exponent: int) -> float:
    """digits * 10^exponent, by Eisel and Lemire's method. NaN if it is out of range, or too near a tie to tell."""
    if abs(exponent) > _MAX_EXPONENT:
        return np.nan
    row, zeros = uint64(exponent + _MAX_EXPONENT), uint64(leading_zeros(digits))
    digits <<= zeros
    carried = high_product(digits, _LOW_WORDS[row])
    low = digits * _HIGH_WORDS[row] + carried  # it falls short of the true product's second word by less than 2
    high = high_product(digits, _HIGH_WORDS[row]) + uint64(low < carried)
    half = uint64(512) << (high >> uint64(63))  # of the last of the 53 bits that are kept
    if low + uint64(2) <= uint64(2) and (high + uint64(low != 0)) & (half + half - uint64(1)) == half:
        return np.nan
    # The conversion rounds to even, so the lowest bit is set to stand for all that lies below it.
    return float(np.int64(high >> uint64(1) | uint64(1)) * 2.0**65 * _UNITS[row] * _HALVES[zeros])
