"""SEG-Y's sample formats, and the trace header fields that the geometry needs."""

import numpy as np

from gpu_epsi.survey.headers import HEADERS

IBM, FLOAT, DOUBLE = 1, 5, 6
TYPES = {  # by format code; 7 and 15 are three-byte integers
    1: "u4", 2: "i4", 3: "i2", 5: "f4", 6: "f8", 7: "V3", 8: "i1", 9: "i8", 10: "u4", 11: "u2", 12: "u8", 15: "V3",
    16: "u1",
}  # fmt: skip
TRACE_HEADER = 240
FIELDS = {  # the first byte, counted from one, and the type
    "sequence": (1, "i4"), "file_sequence": (5, "i4"),
    "record": (9, "i4"), "channel": (13, "i4"), "source_point": (17, "i4"), "kind": (29, "i2"), "offset": (37, "i4"),
    "scalar": (71, "i2"), "sx": (73, "i4"), "sy": (77, "i4"), "gx": (81, "i4"), "gy": (85, "i4"), "units": (89, "i2"),
    "delay": (109, "i2"), "count": (115, "u2"), "interval": (117, "i2"), "time_scalar": (215, "i2"),
    "receiver_elevation": (41, "i4"), "source_depth": (49, "i4"), "water_depth": (61, "i4"),
    "receiver_water_depth": (65, "i4"), "depth_scalar": (69, "i2"),
}  # fmt: skip


def format_name(code: int) -> str:
    return {IBM: "IBM float", FLOAT: "IEEE float", DOUBLE: "IEEE double"}.get(code, f"{TYPES[code][1]}-byte integer")


def trace_type(order: str, code: int, samples: int, header_bytes: int = TRACE_HEADER) -> np.dtype:
    """One trace: its named header fields, all its header bytes as "header", and "samples"."""
    body = order + TYPES[code], (samples,)
    return np.dtype({
        "names": [*FIELDS, "header", "samples"],
        "formats": [*(order + kind for _, kind in FIELDS.values()), f"V{header_bytes}", body],
        "offsets": [*(byte - 1 for byte, _ in FIELDS.values()), 0, header_bytes],
    })  # fmt: skip


def decode(stored: np.ndarray, code: int, order: str) -> np.ndarray:
    if code == IBM:
        from gpu_epsi.backends.loops.ibm import from_ibm  # Numba takes a moment to load

        return from_ibm(stored)
    if TYPES[code] == "V3":
        digits = np.ascontiguousarray(stored).view(np.uint8).reshape(*stored.shape, 3)
        values = digits @ (256 ** np.arange(3)[:: -1 if order == ">" else 1])
        return (values - (values >> 23 << 24) * (code == 7)).astype(np.float32)
    return stored.astype(np.float64 if code == DOUBLE else np.float32)


def encode(values: np.ndarray, code: int) -> np.ndarray:
    if code == IBM:
        from gpu_epsi.backends.loops.ibm import to_ibm

        return to_ibm(values)
    return values


def header_table(traces: np.ndarray, segy: bool) -> np.ndarray:
    table = np.empty(len(traces), HEADERS)
    for name in HEADERS.names or ():
        table[name] = traces[name]
    # SU keeps other things in the time scalar's bytes, and old SEG-Y may hold junk there.
    scalar = traces["time_scalar"].astype(float)
    scalar = np.where(segy & np.isin(np.abs(scalar), (10, 100, 1000, 10000)), scalar, 1)
    table["delay"] *= 1e-3 * np.abs(scalar) ** np.sign(scalar)
    return table
