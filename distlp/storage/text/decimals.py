"""Decimal text to the nearest double, in compiled code.

Short numbers take one exact multiplication or division (Clinger's fast path). The others are multiplied by
a 128-bit power of ten, as in the Eisel-Lemire algorithm. The few that then lie too near the midpoint of two
doubles, or near the ends of the range, are left to Python.
"""

import math
from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from distlp.kernels.jit import helper

signed: Any = np.int64
"""A cast for compiled code. On a constant, it stops Numba compiling a helper anew for that one value."""

_LEAST_POWER, _GREATEST_POWER = -307, 288  # 1 to 19 digits times such a power is a normal double
_PLUS, _MINUS, _POINT, _ZERO, _NINE, _D, _E = b"+-.09de"
_LOWER_CASE = 0x20
_INFINITY = np.frombuffer(b"infinity", np.uint8)
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])


def _wide_power(power: int) -> tuple[int, int, int]:
    """High word, low word and e such that 10**power is just above (high + low / 2**64) * 2**e."""
    spare_bits = 1200
    scaled = 10**power << spare_bits if power >= 0 else (1 << spare_bits) // 10**-power
    high, low = divmod(scaled >> (scaled.bit_length() - 128), 1 << 64)
    return high, low, scaled.bit_length() - 64 - spare_bits


_POWERS = [_wide_power(power) for power in range(_LEAST_POWER, _GREATEST_POWER + 1)]
_HIGH_WORDS = np.array([high for high, _, _ in _POWERS], uint64)
_LOW_WORDS = np.array([low for _, low, _ in _POWERS], uint64)
_BINARY_EXPONENTS = np.array([exponent for _, _, exponent in _POWERS], np.int64)


@helper
def _high_product(a: uint64, b: uint64) -> uint64:
    half, mask = uint64(32), uint64(0xFFFFFFFF)
    cross = (a >> half) * (b & mask) + ((a & mask) * (b & mask) >> half)
    other_cross = (a & mask) * (b >> half) + (cross & mask)
    return (a >> half) * (b >> half) + (cross >> half) + (other_cross >> half)


@helper
def _nearest_double(digits: uint64, power: int, truncated: bool) -> float:
    """digits * 10**power for positive digits, or NaN if the rounding is in doubt."""
    if power < _LEAST_POWER or power > _GREATEST_POWER:
        return math.nan
    entry = power - _LEAST_POWER
    exponent = _BINARY_EXPONENTS[entry] + 64
    while digits < uint64(1 << 63):
        digits += digits
        exponent -= 1
    carried = _high_product(digits, _LOW_WORDS[entry])
    low = digits * _HIGH_WORDS[entry] + carried
    high = _high_product(digits, _HIGH_WORDS[entry]) + uint64(low < carried)
    dropped_bits = 10 + signed(high >> uint64(63))
    mantissa = signed(high >> uint64(dropped_bits))
    past_midpoint = (signed(high) & ((1 << dropped_bits) - 1)) - (1 << (dropped_bits - 1))
    # The product falls short by under 2 units of `low`, and by under 17 of `high` if digits were cut off.
    if (past_midpoint == 0 and low == uint64(0)) or (past_midpoint == -1 and ~low < uint64(2)):
        return math.nan
    if truncated and -18 <= past_midpoint < 0:
        return math.nan
    return math.ldexp(float(mantissa + (past_midpoint >= 0)), exponent + dropped_bits)


@helper
def parse_decimal(text: NDArray[np.uint8], start: int, end: int) -> tuple[bool, float]:
    """Whether text[start:end] is a number, and its value: NaN if only `parse_slowly` can tell."""
    sign = -1.0 if text[start] == _MINUS else 1.0
    first = start + ((text[start] == _MINUS) | (text[start] == _PLUS))
    digits, power, after_point, truncated = uint64(0), signed(0), 0, signed(0)
    at = first
    while at < end:
        byte = text[at]
        if _ZERO <= byte <= _NINE:
            if digits < uint64(10**18):
                digits = digits * uint64(10) + uint64(byte - _ZERO)
                power -= after_point
            else:
                truncated |= byte != _ZERO
                power += 1 - after_point
        elif byte == _POINT and after_point == 0:
            after_point = 1
        else:
            break
        at += 1
    if at == first + after_point:
        while at < end and at - first < 8 and text[at] | _LOWER_CASE == _INFINITY[at - first]:
            at += 1
        return (at == end) & (after_point == 0) & ((at - first == 3) | (at - first == 8)), sign * math.inf
    if at < end:
        if not _D <= text[at] | _LOWER_CASE <= _E:
            return False, 0.0
        negative = text[at + 1] == _MINUS  # a newline follows every field, so this byte exists
        at += 1 + (negative | (text[at + 1] == _PLUS))
        exponent, first = 0, at
        while at < end and _ZERO <= text[at] <= _NINE:
            if exponent < 10**6:
                exponent = exponent * 10 + (text[at] - _ZERO)
            at += 1
        if at != end or at == first:
            return False, 0.0
        power += -exponent if negative else exponent
    if digits == uint64(0):
        return True, sign * 0.0
    if digits <= uint64(1 << 53) and -22 <= power <= 22:
        exact = sign * float(digits)
        return True, exact * _EXACT_POWERS[power] if power >= 0 else exact / _EXACT_POWERS[-power]
    return True, sign * _nearest_double(digits, power, truncated != 0)


def parse_slowly(number: bytes) -> float:
    return float(number.lower().replace(b"d", b"e"))
