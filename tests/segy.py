"""A SEG-Y and SU writer for fixtures that shares no code with the package."""

import math
import struct

import numpy as np

FIELDS = {
    "record": (9, "i"), "channel": (13, "i"), "source_point": (17, "i"), "kind": (29, "h"), "offset": (37, "i"),
    "scalar": (71, "h"), "sx": (73, "i"), "sy": (77, "i"), "gx": (81, "i"), "gy": (85, "i"), "units": (89, "h"),
    "delay": (109, "h"), "ns": (115, "H"), "dt": (117, "h"), "private": (201, "i"), "time_scalar": (215, "h"),
    "weight": (169, "h"), "spare": (181, "i"), "short": (187, "h"), "ensemble": (21, "i"),
    "elevation": (41, "i"), "surface": (45, "i"), "source_depth": (49, "i"), "water_depth": (61, "i"),
    "shot_point": (197, "i"), "mantissa": (205, "i"), "exponent": (209, "h"),
}  # fmt: skip
TYPES = {2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8", 11: "u2"}


def ibm_word(value):
    if value == 0:
        return 0
    exponent = math.floor(math.log2(abs(value)) / 4) + 1
    return (value < 0) << 31 | (exponent + 64) << 24 | int(abs(value) / 16.0**exponent * 2**24)


def encode(samples, *, su=False, order=">", code=5, binary=(), text=b"", extended=b"", extra=0, trailer=b"", **fields):
    """`binary` holds (first byte, struct format, value) for the file header; `fields` are values or one a trace."""
    count, length = samples.shape
    parts = []
    if not su:
        head = bytearray((text or "C 1 FIXTURE".ljust(3200).encode("cp037")).ljust(3600, b"\0"))
        for byte, kind, value in ((3217, "h", 4000), (3221, "H", length % 65536), (3225, "h", code), *binary):
            struct.pack_into(order + kind, head, byte - 1, value)
        parts += [head, extended]
    fields = {
        name: np.broadcast_to(np.round(v).astype(int), count)
        for name, v in {"ns": length % 65536, "dt": 4000, **fields}.items()
    }
    for index, trace in enumerate(samples):
        header = bytearray(240 * (1 + extra))
        for name, values in fields.items():
            struct.pack_into(order + FIELDS[name][1], header, FIELDS[name][0] - 1, values[index])
        if code == 7:
            body = b"".join(int(value).to_bytes(3, "big" if order == ">" else "little", signed=True) for value in trace)
        else:
            body = (
                np.array([ibm_word(value) for value in trace.tolist()] if code == 1 else trace)
                .astype(order + TYPES.get(code, "u4"))
                .tobytes()
            )
        parts += [header, body]
    return b"".join([*parts, trailer])


def extended(samples, values, binary=(), **options):
    """Revision 2, with one header extension. `values` holds (its first byte, struct format, a value for each trace)."""
    head = [(3501, "B", 2), (3297, "I", 0x01020304), *(binary or [(3507, "i", 1)])]
    content = bytearray(encode(samples, binary=head, extra=1, **options))
    for byte, kind, column in (*values, (233, "8s", [b"SEG00001"])):
        for index, value in enumerate(np.broadcast_to(column, len(samples)).tolist()):
            struct.pack_into(">" + kind, content, 3840 + index * (480 + 4 * samples.shape[1]) + byte - 1, value)
    return bytes(content)
