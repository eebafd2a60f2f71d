"""IBM System/360 floats: a sign, a power of sixteen and a 24-bit fraction that need not be normalised."""

import numpy as np

from gpu_epsi.backends.interface import Array
from gpu_epsi.backends.loops.compiler import compiled_in_order

_TOP = np.arange(256)
_FACTORS = np.where(_TOP < 128, 1, -1) * 16.0 ** (_TOP % 128 - 70)


@compiled_in_order
def _decode(words: Array, factors: Array, out: Array) -> None:
    for i in range(len(words)):
        out[i] = np.int32(words[i] & 0xFFFFFF) * factors[words[i] >> 24]


@compiled_in_order
def _encode(bits: Array, out: Array) -> None:
    for i in range(len(bits)):
        exponent = np.int32((bits[i] >> 23) & 0xFF)
        fraction = np.int32((bits[i] & 0x7FFFFF) | 0x800000)
        shift = (2 - exponent) & 3
        word = (
            (bits[i] & 0x80000000) | ((exponent + shift + 130) >> 2 << 24) | ((fraction + (1 << shift >> 1)) >> shift)
        )
        out[i] = word if exponent else 0


def from_ibm(words: np.ndarray) -> np.ndarray:
    native = words.astype(np.uint32, order="C")
    _decode(native.reshape(-1), _FACTORS, native.view(np.float32).reshape(-1))
    return native.view(np.float32)


def to_ibm(values: np.ndarray) -> np.ndarray:
    words = values.astype(np.float32, order="C").view(np.uint32)
    _encode(words.reshape(-1), words.reshape(-1))
    return words
