"""Split a file into its reels, and find what lies around them: a tape label, trailers and padding."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.formats import TRACE_HEADER, TYPES
from gpu_epsi.files.layout import FILE_HEADER, LABEL, TEXT, Layout, Probe, candidates, confirmed, detect, is_label

MOST_REELS = 100_000
LONGEST_GAP = 1 << 26  # bytes of trailers and padding after a reel
MOST_ODD_TRACES = 200  # whose counts differ from the first's, before the search for another reel ends
FILLERS = b"\0\x1a\x20\x40\xff"
_PRINTABLE = "".join(map(chr, range(32, 127))) + "\t\n\r"
_IS_TEXT = np.array(
    [np.isin(np.arange(256), [*_PRINTABLE.encode(code), *FILLERS]) for code in ("ascii", "cp037")], np.uint8
)
END = -1


def _text_share(content: bytes) -> float:
    """In the character set that suits it better."""
    return float((_IS_TEXT @ np.bincount(np.frombuffer(content, np.uint8), minlength=256)).max() / max(len(content), 1))


def _is_trailer(content: bytes, size: int) -> bool:
    if any(re.match(r"\s*\(\(", content[:80].decode(code)) for code in ("latin-1", "cp037")):
        return True
    # A few zeros may be the start of a trace that was cut off, unless they round the file's size.
    return _text_share(content) == 1 and (len(content) >= 16 or any(content) or size % LABEL == 0)


def _starts_a_reel(content: bytes) -> bool:
    codes = {int.from_bytes(content[3224:3226], order) for order in ("big", "little")}
    return (
        len(content) >= FILE_HEADER
        and bool(codes & set(TYPES))
        and all(content[:80])
        and _text_share(content[:TEXT]) > 0.95
    )


def _what_follows(probe: Probe, place: int, layout: Layout) -> int | None:
    """The place of the next reel's text header; or END; or None, if traces may go on here."""
    if _text_share(probe.read(place, TRACE_HEADER // 2)) < 0.99:
        return None
    counts = probe.read(3220, 6)  # samples, the recorded samples, and the format code
    pattern = re.compile(re.escape(counts[:2]) + b".." + re.escape(counts[4:]), re.S)
    for length in (1 << 13, 1 << 20, LONGEST_GAP):
        content = probe.read(place, length)
        if layout.kind == "SEG-Y":
            for head in (0, LABEL) if length == 1 << 13 else ():
                if _starts_a_reel(content[head:]):
                    return place + head
            match = pattern.search(content, 3220)
            if match and _text_share(content[: match.start() - 20]) > 0.95:
                return place + match.start() - 3220
        if place + length >= probe.size:
            return END if _is_trailer(content, probe.size) else None
        if _text_share(content) < 0.95 and not _is_trailer(content[:80], 0):
            return None
    raise EpsiError(
        f"More than {LONGEST_GAP >> 20} MB that are not traces follow trace "
        f"{(place - layout.start) // layout.trace_bytes}, which is the limit. Cut them off."
    )


def _odd_places(probe: Probe, layout: Layout) -> Iterator[int]:
    """Where a trace should begin, but its count of samples is not the first's, or the file ends too soon."""
    size, place, batch = layout.trace_bytes, layout.start, 16
    usual = np.frombuffer(probe.read(place + 114, 2), np.uint8)
    while count := min(batch, (probe.size - place) // size):
        traces = np.frombuffer(probe.read(place, count * size), np.uint8).reshape(count, size)
        yield from (place + size * np.flatnonzero((traces[:, 114:116] != usual).any(axis=1))).tolist()
        place, batch = place + count * size, min(2 * batch, max(1, (1 << 22) // size))
    yield place


def _walk(probe: Probe, layout: Layout) -> tuple[Layout, int] | None:
    """The reel, ended where its traces end, and what follows it. None if neither a reel nor a trailer does."""
    if layout.start + layout.trace_bytes > probe.size:
        return None
    for _, place in zip(range(MOST_ODD_TRACES), _odd_places(probe, layout)):
        following = END if place == probe.size else _what_follows(probe, place, layout)
        if following is not None:
            return replace(layout, end=place), following
    return None


def _first_reel(probe: Probe, name: str) -> tuple[Layout, int]:
    try:
        plain = detect(probe, name)
    except EpsiError:
        walks = [found for layout in candidates(probe) if (found := _walk(probe, layout)) and found[0].end < probe.size]
        # Trace headers that hold the count outrank those that merely hold none.
        for counted in (True, False):
            for layout, following in walks:
                if set(probe.counts(layout)) == {layout.samples * counted} and (counted or layout.kind == "SEG-Y"):
                    return layout, following
        raise
    # Another reel's headers can pass for traces only if they fill a whole number of them.
    hides = plain.kind == "SEG-Y" and any(
        head % plain.trace_bytes == 0 for head in (FILE_HEADER, FILE_HEADER + LABEL, plain.start, TEXT)
    )
    found = _walk(probe, plain) if hides or not confirmed(probe, plain) else None
    if found and (found[1] != END or any(probe.read(found[0].end, min(plain.end - found[0].end, TRACE_HEADER)))):
        return found if found[0].end <= plain.end else (plain, END)
    return plain, END


def _later_reel(probe: Probe, name: str) -> tuple[Layout, int]:
    for layout in candidates(probe):
        if layout.kind == "SEG-Y" and (found := _walk(probe, layout)):
            if set(probe.counts(found[0])) <= {0, layout.samples}:
                return found
            break
    return _first_reel(probe, name)


def find_reels(stream: BinaryIO, name: str) -> list[Layout]:
    """With their places counted from the start of the file."""
    head, reels = LABEL * is_label(Probe(stream).read(0, LABEL)), list[Layout]()
    while len(reels) < MOST_REELS:
        probe = Probe(stream, head)
        layout, following = (
            _later_reel(probe, f"Reel {len(reels) + 1} of {name}") if reels else _first_reel(probe, name)
        )
        reels.append(replace(layout, head=head, start=head + layout.start, end=head + layout.end))
        if following == END:
            return reels
        head += following
    raise EpsiError(f"{name} holds more than {MOST_REELS} reels, which is the limit. Split it.")
