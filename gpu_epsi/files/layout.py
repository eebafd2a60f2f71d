"""Work out from a file's content, never its name, where its traces are and how they are stored."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import BinaryIO

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.containers import refuse_archives
from gpu_epsi.files.formats import FLOAT, TRACE_HEADER, TYPES, format_name

LABEL, TEXT, FILE_HEADER = 128, 3200, 3600
SWAPPED_PAIRS = bytes((2, 1, 4, 3))  # revision 2's constant in bytes 3297 to 3300, as such a file has it
FORMAT_BYTE = 3225
PROBES = 24  # trace headers that are checked against a candidate layout
MOST_EXTENDED_HEADERS, MOST_EXTENSIONS = 10_000, 255
OWN_EXTENSIONS = TRACE_HEADER + 157  # the byte at which a trace counts its extensions


@dataclass(frozen=True)
class Layout:
    kind: str  # "SEG-Y" or "SU"
    order: str  # ">" or "<"
    code: int  # SEG-Y's sample format
    samples: int
    start: int  # of the first trace, in bytes
    end: int  # of the last
    header_bytes: int = TRACE_HEADER
    swapped: bool = False  # each pair of bytes of a number is
    head: int = 0  # the place of the text header

    @property
    def trace_bytes(self) -> int:
        return self.header_bytes + self.samples * int(TYPES[self.code][1])

    @property
    def traces(self) -> int:
        return (self.end - self.start) // self.trace_bytes

    @property
    def description(self) -> str:
        order = "swapped pairs" if self.swapped else "big-endian" if self.order == ">" else "little-endian"
        return f"{self.kind}, {order}, {format_name(self.code)}"

    def unswapped(self, stored: np.ndarray) -> np.ndarray:
        """`stored[trace, byte]`, changed in place. A second call undoes it."""
        if self.swapped:
            swap_pairs(stored[:, : self.header_bytes if TYPES[self.code][1] == "1" else None])
        return stored

    @property
    def whole(self) -> bool:
        return self.samples > 0 and self.traces > 0 and (self.end - self.start) % self.trace_bytes == 0


def is_label(content: bytes) -> bool:
    """A tape label has the revision in its bytes 5 to 9, and the word RECORD in 10 to 15."""
    return any(re.match(r"[ \d]{4}(SY\d\.\d|.{5}RECORD)", content.decode(code)) for code in ("latin-1", "cp037"))


def swap_pairs(stored: np.ndarray) -> np.ndarray:
    """In place, along the last axis of an array of bytes."""
    stored.view(np.uint16).byteswap(inplace=True)
    return stored


class Probe:
    """Small reads at given places after `origin`. Bytes count from one, as in the standard."""

    def __init__(self, stream: BinaryIO, origin: int = 0) -> None:
        self._stream, self._origin = stream, origin
        self.size = stream.seek(0, 2) - origin
        self.swapped = self.read(3296, 4) == SWAPPED_PAIRS
        self.labelled = origin >= LABEL and is_label(self.read(-LABEL, LABEL))

    def read(self, start: int, count: int) -> bytes:
        self._stream.seek(self._origin + min(start, self.size))
        return self._stream.read(max(min(count, self.size - start), 0))

    def number(self, byte: int, kind: str) -> int:
        size = int(kind[2])
        stored = np.frombuffer(bytearray(self.read(byte - 1, size).ljust(size, b"\0")), np.uint8)
        return (swap_pairs(stored) if self.swapped and size > 1 else stored).view(kind)[0].item()

    @property
    def revision_2(self) -> bool:
        return self.swapped or self.number(3501, ">u1") == 2

    def counts(self, layout: Layout) -> list[int]:
        """The sample counts in the first few trace headers, and in others spread over the file."""
        present = -(-(layout.end - layout.start - TRACE_HEADER + 1) // layout.trace_bytes)
        chosen = sorted(
            {*range(min(present, 3)), *((present - 1) * i // PROBES for i in range(PROBES + 1) if present > 0)}
        )
        return [self.number(layout.start + i * layout.trace_bytes + 115, layout.order + "u2") for i in chosen]

    def varies_in_length(self, layout: Layout) -> bool:
        """Whether the file ends exactly where its traces would, if each had the lengths in its own header."""
        position, seen = layout.start, set()
        while position < layout.end and (count := self.number(position + 115, layout.order + "u2")):
            extensions = self.number(position + OWN_EXTENSIONS, layout.order + "u2") * (
                layout.header_bytes > TRACE_HEADER
            )
            header_bytes = TRACE_HEADER * (1 + extensions) if extensions else layout.header_bytes
            seen.add((count, header_bytes))
            position += replace(layout, samples=count, header_bytes=header_bytes).trace_bytes
        return position == layout.end and len(seen) > 1


def _first_trace_candidates(probe: Probe, order: str) -> Iterator[int]:
    if probe.revision_2 and FILE_HEADER <= (start := probe.number(3521, order + "u8")) < probe.size:
        yield from (start - LABEL, start) if probe.labelled and start >= FILE_HEADER + LABEL else (start,)
    extended = probe.number(3505, order + "i2")
    if extended == -1:
        for count in range(1, probe.size // TEXT + 1):
            if count > MOST_EXTENDED_HEADERS:
                break
            block = probe.read(FILE_HEADER + (count - 1) * TEXT, TEXT)
            if any(
                re.search(r"\(\(\s*seg\s*:\s*end\s*text", block.decode(code), re.I) for code in ("latin-1", "cp037")
            ):
                yield FILE_HEADER + count * TEXT
                break
    if extended > 0 and FILE_HEADER + extended * TEXT <= probe.size:
        yield FILE_HEADER + extended * TEXT
    if extended == 0 or not probe.number(3501, ">u2") or FILE_HEADER + extended * TEXT > probe.size:
        yield FILE_HEADER  # before revision 1 those bytes were free for any use


def _extension_counts(probe: Probe, order: str, start: int) -> list[int]:
    """The likeliest first. The file states only the most that a trace has, and a trace may state its own."""
    if not probe.revision_2:
        return [0]
    # Revision 2.0 counts in four bytes. In 2.1 the last two of them are the survey's type. Writers confuse the two.
    kinds = ("u4", "u2") if probe.number(3502, ">u1") == 0 else ("u2", "u4")
    most = [count for kind in kinds if (count := probe.number(3507, order + kind)) <= MOST_EXTENSIONS]
    own = probe.number(start + OWN_EXTENSIONS, order + "u2")
    fewer = [own] if 0 < own <= max(most, default=0) else []
    return list(dict.fromkeys([*(fewer if most[:1] != [0] else []), *most, *fewer, 0]))


def _segy_candidates(probe: Probe) -> Iterator[Layout]:
    """The likeliest first."""
    for order in "><":
        code = probe.number(FORMAT_BYTE, order + "i2")
        if code not in TYPES or probe.size < FILE_HEADER:
            continue
        if probe.swapped and TYPES[code] == "V3":
            continue
        declared, trailers = probe.number(3221, order + "u2"), 0
        if probe.revision_2:
            declared = probe.number(3269, order + "u4") or declared
            trailers = probe.number(3529, order + "i4")
        for start in _first_trace_candidates(probe, order):
            lengths = filter(None, dict.fromkeys((declared, probe.number(start + 115, order + "u2"))))
            for samples, extensions in product(lengths, _extension_counts(probe, order, start)):
                end, header_bytes = probe.size - TEXT * max(trailers, 0), TRACE_HEADER * (1 + extensions)
                layout = Layout("SEG-Y", order, code, samples, start, end, header_bytes, probe.swapped)
                counted = start + probe.number(3513, order + "u8") * layout.trace_bytes
                yield replace(layout, end=counted) if trailers < 0 and start < counted <= end else layout


def _su_candidates(probe: Probe) -> list[Layout]:
    layouts = [Layout("SU", order, FLOAT, probe.number(115, order + "u2"), 0, probe.size) for order in "><"]

    def oddness(layout: Layout) -> tuple[int, float]:
        """The wrong byte order makes wild floats and huge integers. It decides when both orders fit the size."""
        body = probe.read(TRACE_HEADER, 4 * layout.samples)
        exponents = np.frombuffer(body[: len(body) // 4 * 4], layout.order + "u4") >> 23 & 0xFF
        integers = [probe.number(byte, layout.order + "i4") for byte in (1, 5, 9, 13, 21, 37)]
        spread = int(exponents[exponents > 0].std() // 20) if exponents.any() else 0
        return spread, float(np.log1p(np.abs([*integers, probe.number(117, layout.order + "u2")])).sum())

    return sorted((layout for layout in layouts if layout.samples), key=oddness)


def candidates(probe: Probe) -> list[Layout]:
    return [*_segy_candidates(probe), *_su_candidates(probe)]


def confirmed(probe: Probe, layout: Layout) -> bool:
    counts = probe.counts(layout)
    return len(counts) > 1 and set(counts) == {layout.samples}


def _plausible(probe: Probe, layout: Layout) -> bool:
    """A count in a SEG-Y trace header may be zero or stale; but where headers are misplaced, counts are random."""
    counts = probe.counts(layout)
    if layout.kind == "SU":
        return set(counts) == {layout.samples}
    if layout.samples != (probe.number(3221, layout.order + "u2") or layout.samples) and not probe.revision_2:
        return set(counts) == {layout.samples}
    if len(counts) < 4:
        return counts[0] == 0 or len(set(counts) - {0, layout.samples}) <= 1
    return len(set(counts) - {0, layout.samples}) <= 2 and (
        counts[0] == 0 or 2 * max(map(counts.count, set(counts) - {0})) > len(counts)
    )


def detect(probe: Probe, name: str) -> Layout:
    if probe.size == 0:
        raise EpsiError(f"{name} is empty.")
    segy, su = list(_segy_candidates(probe)), _su_candidates(probe)
    agreed = [layout for layout in segy + su if confirmed(probe, layout)]
    # Trace headers that agree on a layout outrank another layout that merely fits the file's size.
    for layout in agreed or segy + su:
        if layout.whole and _plausible(probe, layout):
            if len(set(probe.counts(layout))) > 1 and probe.varies_in_length(layout):
                break
            declared = probe.number(3513, layout.order + "u8") if layout.kind == "SEG-Y" and probe.revision_2 else 0
            if declared > layout.traces:
                raise EpsiError(
                    f"{name} is truncated: it declares {declared} traces and holds {layout.traces}. Copy it again."
                )
            return layout
    if any(probe.varies_in_length(layout) for layout in segy[:1] + su):
        raise EpsiError(
            f"The traces of {name} differ in length, or in their number of header extensions. Make them alike first."
        )
    for layout in agreed + segy:
        if probe.number(3505, layout.order + "i2") == -1 and probe.size > TEXT * MOST_EXTENDED_HEADERS:
            raise EpsiError(
                f"{name} has no end to its text within {MOST_EXTENDED_HEADERS} extended headers, the limit."
            )
        if layout.end == layout.start:
            raise EpsiError(f"{name} has a SEG-Y header but no traces: it is empty or truncated.")
        raise EpsiError(
            f"{name} is truncated, or its headers are damaged: as {layout.kind} with {layout.samples} samples a trace, "
            f"it ends inside trace {max(layout.traces, 0) + 1}. Copy it again."
        )
    refuse_archives(probe.read(0, 512), name)
    raise EpsiError(
        f"{name} is not a SEG-Y, SU or NumPy file that can be read, or is truncated: "
        f"no header fits its {probe.size} bytes."
    )
