"""SEG-Y's sample formats, and how to tell IBM's floats from IEEE's when the format code is wrong."""

import numpy as np

IBM, FLOAT, DOUBLE = 1, 5, 6
TYPES = {  # by format code; 7 and 15 are three-byte integers
    1: "u4", 2: "i4", 3: "i2", 5: "f4", 6: "f8", 7: "V3", 8: "i1", 9: "i8", 10: "u4", 11: "u2", 12: "u8", 15: "V3",
    16: "u1",
}  # fmt: skip
TRACE_HEADER = 240
FEWEST_TRACES, FEWEST_WORDS = 3, 400  # that may overrule the header; and different words in them
# The first hex digit of an IBM fraction, when the word is really IEEE's: one bit of exponent and three of mantissa.
IEEE_DIGITS = np.tile(np.log2(1 + 1 / np.arange(8, 16)) / 2, 2)
IBM_DIGITS = np.r_[0, np.log2(1 + 1 / np.arange(1, 16)) / 4]
CLOSE = 0.15  # the total variation between two histograms; these two are 0.35 apart


def format_name(code: int) -> str:
    return {IBM: "IBM float", FLOAT: "IEEE float", DOUBLE: "IEEE double"}.get(code, f"{TYPES[code][1]}-byte integer")


def decode(stored: np.ndarray, code: int, order: str) -> np.ndarray:
    """`[trace, time]` from `stored[trace, byte]`."""
    if TYPES[code] == "V3":
        values = stored.reshape(len(stored), -1, 3) @ (256 ** np.arange(3)[:: -1 if order == ">" else 1])
        return np.asarray(values - (values >> 23 << 24) * (code == 7), np.float32)
    words = stored.view(order + TYPES[code])
    if code == IBM:
        from gpu_epsi.backends.loops.ibm import from_ibm  # Numba takes a moment to load

        return from_ibm(words)
    return words.astype(np.float64 if code == DOUBLE else np.float32)


def encode(values: np.ndarray, code: int) -> np.ndarray:
    if code == IBM:
        from gpu_epsi.backends.loops.ibm import to_ibm

        return to_ibm(values)
    return values


def _roughness(traces: np.ndarray) -> float:
    """Each step against the size of its own samples, so that no reading's range decides."""
    if not np.isfinite(traces).all():
        return np.inf
    traces = traces.astype(float)
    size = np.abs(traces[:, 2:]) + 2 * np.abs(traces[:, 1:-1]) + np.abs(traces[:, :-2])
    return float((np.abs(np.diff(traces, 2)) / (size + 1e-300)).mean())


def true_code(stored: np.ndarray, code: int, order: str) -> int:
    """The stated code, unless `stored[trace, byte]` are plainly floats of the other kind.

    Values that span many octaves give the leading digit Benford's law, and the two kinds lay that out differently.
    """
    if code not in (IBM, FLOAT) or len(stored) < FEWEST_TRACES:
        return code
    words = np.unique(stored.view(order + "u4") & 0x7FFFFFFF)[1:]
    if len(words) < FEWEST_WORDS or len(np.unique(words >> 24)) < 3:
        return code
    digits = np.bincount(words >> 20 & 15, minlength=16) / len(words)
    if code == FLOAT:
        return IBM if digits[0] == 0 and np.abs(digits - IBM_DIGITS).sum() / 2 < 2 * CLOSE else code
    if digits[0] < IEEE_DIGITS[0] / 2 or np.abs(digits - IEEE_DIGITS).sum() / 2 > CLOSE:
        return code
    # IBM's fractions need not be normalised, so a leading zero alone proves nothing.
    with np.errstate(all="ignore"):
        as_ieee, as_ibm = (_roughness(decode(stored, trial, order)) for trial in (FLOAT, IBM))
    return FLOAT if as_ieee < as_ibm else code
