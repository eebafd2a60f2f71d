"""Work out from a file's content, never its name, where its traces are and how they are stored."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.formats import FLOAT, TRACE_HEADER, TYPES

TEXT, FILE_HEADER = 3200, 3600
FORMAT_BYTE = 3225
PROBES = 24  # trace headers that are checked against a candidate layout
MOST_EXTENDED_HEADERS = 1000


@dataclass(frozen=True)
class Layout:
    kind: str  # "SEG-Y" or "SU"
    order: str  # ">" or "<"
    code: int  # SEG-Y's sample format
    samples: int
    start: int  # of the first trace, in bytes
    end: int  # of the last
    header_bytes: int = TRACE_HEADER

    @property
    def trace_bytes(self) -> int:
        return self.header_bytes + self.samples * int(TYPES[self.code][1])

    @property
    def traces(self) -> int:
        return (self.end - self.start) // self.trace_bytes

    @property
    def whole(self) -> bool:
        return self.samples > 0 and self.traces > 0 and (self.end - self.start) % self.trace_bytes == 0


class Probe:
    """Small reads at given places. Bytes count from one, as in the standard."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.size = stream.seek(0, 2)

    def read(self, start: int, count: int) -> bytes:
        self._stream.seek(min(start, self.size))
        return self._stream.read(count)

    def number(self, byte: int, kind: str) -> int:
        size = int(kind[2])
        return np.frombuffer(self.read(byte - 1, size).ljust(size, b"\0"), kind)[0].item()

    @property
    def revision_2(self) -> bool:
        return self.number(3501, ">u1") == 2

    def counts(self, layout: Layout) -> list[int]:
        """The sample counts in the first few trace headers, and in others spread over the file."""
        present = -(-(layout.end - layout.start - TRACE_HEADER + 1) // layout.trace_bytes)
        chosen = sorted(
            {*range(min(present, 3)), *((present - 1) * i // PROBES for i in range(PROBES + 1) if present > 0)}
        )
        return [self.number(layout.start + i * layout.trace_bytes + 115, layout.order + "u2") for i in chosen]

    def varies_in_length(self, layout: Layout) -> bool:
        """Whether the file ends exactly where its traces would, if each had the length in its own header."""
        position, seen = layout.start, set()
        while position < layout.end and (count := self.number(position + 115, layout.order + "u2")):
            seen.add(count)
            position += replace(layout, samples=count).trace_bytes
        return position == layout.end and len(seen) > 1


def _first_trace_candidates(probe: Probe, order: str) -> Iterator[int]:
    if probe.revision_2 and FILE_HEADER <= (start := probe.number(3521, order + "u8")) < probe.size:
        yield start
    extended = probe.number(3505, order + "i2")
    if extended == -1:
        for count in range(1, min(MOST_EXTENDED_HEADERS, probe.size // TEXT) + 1):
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


def _segy_candidates(probe: Probe) -> Iterator[Layout]:
    """The likeliest first."""
    for order in "><":
        code = probe.number(FORMAT_BYTE, order + "i2")
        if code not in TYPES or probe.size < FILE_HEADER:
            continue
        extra, declared, trailers = 0, probe.number(3221, order + "u2"), 0
        if probe.revision_2:  # 2.0 counts extra trace headers in four bytes, 2.1 in two
            counts = probe.number(3507, order + "u2"), probe.number(3507, order + "u4")
            extra = max((count for count in counts if count < 256), default=0)
            declared = probe.number(3269, order + "u4") or declared
            trailers = max(probe.number(3529, order + "i4"), 0)
        for start in _first_trace_candidates(probe, order):
            for samples in dict.fromkeys((declared, probe.number(start + 115, order + "u2"))):
                if samples:
                    yield Layout(
                        "SEG-Y", order, code, samples, start, probe.size - TEXT * trailers, TRACE_HEADER * (1 + extra)
                    )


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


def _confirmed(probe: Probe, layout: Layout) -> bool:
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
    confirmed = [layout for layout in segy + su if _confirmed(probe, layout)]
    # Trace headers that agree on a layout outrank another layout that merely fits the file's size.
    for layout in confirmed or segy + su:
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
        raise EpsiError(f"The traces of {name} differ in length. Pad them to one length first.")
    for layout in confirmed + segy:
        if layout.end == layout.start:
            raise EpsiError(f"{name} has a SEG-Y header but no traces: it is empty or truncated.")
        raise EpsiError(
            f"{name} is truncated, or its headers are damaged: as {layout.kind} with {layout.samples} samples a trace, "
            f"it ends inside trace {max(layout.traces, 0) + 1}. Copy it again."
        )
    raise EpsiError(
        f"{name} is not a SEG-Y, SU or NumPy file that can be read, or is truncated: "
        f"no header fits its {probe.size} bytes."
    )


def sample_interval(probe: Probe, layout: Layout) -> tuple[float | None, str]:
    """Seconds; or None, and why."""
    places = [layout.start + i * layout.trace_bytes + 117 for i in range(min(layout.traces, PROBES))]
    if layout.kind == "SEG-Y":
        exact = probe.number(3273, layout.order + "f8") if probe.revision_2 else 0
        if 1e-3 < exact < 1e7:
            return exact / 1e6, ""
        places.append(3217)
    stated = sorted({value for place in places if (value := probe.number(place, layout.order + "i2")) > 0})
    if len(stated) == 1:
        return stated[0] / 1e6, ""
    if stated:
        return None, f"the headers disagree on the sample interval ({stated[0]} and {stated[-1]} microseconds)"
    return None, "the headers hold no sample interval"
