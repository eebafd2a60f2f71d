"""Write traces in the format of the file they came from, each at its own place, so that pieces come in any order."""

import io
import os
from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.formats import DOUBLE, FLOAT, IBM, TRACE_HEADER, decode, encode, trace_type
from gpu_epsi.files.layout import FILE_HEADER, FORMAT_BYTE
from gpu_epsi.files.reading import ArrayFile, SeismicFile, TraceFile, runs

# Its place in the output, its channel, and the fraction of its template's offset at which it lies.
NEW_TRACES = np.dtype([("place", "i8"), ("channel", "i4"), ("nearer", "f8")])


class Writer(ABC):
    source: SeismicFile
    path: Path
    traces: int
    head: bytes
    tail = b""
    trace_bytes: int
    converts_integers: bool

    def begin(self) -> None:
        """Reserve the whole file now, so that a full disk is found before the solve and not after."""
        end = len(self.head) + self.traces * self.trace_bytes
        with self.path.open("r+b") as stream:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(stream.fileno(), 0, end)
            stream.write(self.head)
            stream.seek(end)
            stream.write(self.tail)
            stream.truncate()

    @abstractmethod
    def _stored(self, indices: np.ndarray, samples: np.ndarray | None, new: np.ndarray | None) -> np.ndarray: ...

    @abstractmethod
    def _values(self, raw: bytes) -> np.ndarray: ...

    def write(
        self,
        indices: np.ndarray,
        samples: np.ndarray | None,
        new: np.ndarray | None = None,
    ) -> None:
        """Write `samples` under the headers of the source's traces `indices`; without samples, copy those traces.

        New traces are described by `new`, of the type `NEW_TRACES`, and take the rest of their headers from those.
        """
        places = indices if new is None else new["place"]
        with self.path.open("r+b") as stream:
            for span in self.source.blocks(indices):
                stored = self._stored(indices[span], *(None if a is None else a[span] for a in (samples, new)))
                for start, stop in runs(places[span]):
                    stream.seek(len(self.head) + int(places[span][start]) * self.trace_bytes)
                    stream.write(stored[start:stop].view(np.uint8).data)

    def read_back(self, indices: np.ndarray) -> np.ndarray:
        with self.path.open("rb") as stream:
            parts = []
            for start, stop in runs(indices):
                stream.seek(len(self.head) + int(indices[start]) * self.trace_bytes)
                parts.append(stream.read((stop - start) * self.trace_bytes))
        return self._values(b"".join(parts))


class TraceWriter(Writer):
    source: TraceFile

    def __init__(self, source: TraceFile, path: Path, traces: int, as_su: bool, dt: float | None) -> None:
        self.source, self.path, self.traces, self._dt = source, path, traces, dt
        layout = source.layout
        self.converts_integers = layout.code not in (IBM, FLOAT, DOUBLE)
        self._layout = replace(layout, code=FLOAT) if self.converts_integers else layout
        with source.path.open("rb") as stream:
            head = bytearray(stream.read(layout.start))
            stream.seek(layout.end)
            self.tail = stream.read()
        if as_su and layout.kind != "SU":
            if layout.samples > 65535:
                raise EpsiError("SU cannot hold traces of more than 65535 samples. Write to a file instead of '-'.")
            head = bytearray()
            self.tail = b""
            self._layout = replace(layout, kind="SU", code=FLOAT, header_bytes=TRACE_HEADER)
        if len(head) >= FILE_HEADER:
            head[FORMAT_BYTE - 1 : FORMAT_BYTE + 1] = np.array(self._layout.code, layout.order + "i2").tobytes()
            if traces != source.traces:
                head[3512:3520] = bytes(8)  # revision 2's trace count, where zero means unstated
        self.head, self.trace_bytes = bytes(head), self._layout.trace_bytes
        self._type = trace_type(layout.order, self._layout.code, layout.samples, self._layout.header_bytes)

    def _stored(self, indices: np.ndarray, samples: np.ndarray | None, new: np.ndarray | None) -> np.ndarray:
        traces, layout = self.source.stored(indices), self.source.layout
        if self._layout != layout:
            samples = decode(traces["samples"], layout.code, layout.order) if samples is None else samples
            raw = np.zeros((len(traces), self.trace_bytes), np.uint8)
            header = slice(self._layout.header_bytes)
            raw[:, header] = traces.view(np.uint8).reshape(len(traces), -1)[:, header]
            traces = raw.reshape(-1).view(self._type)
        if self._layout.kind != layout.kind:  # SU has no file header to hold these
            traces["count"] = layout.samples
            traces["interval"] = min(round(1e6 * (self._dt or 0)), 32767)
        if samples is not None:
            traces["samples"] = encode(samples, self._layout.code)
        if new is not None:
            nearer = new["nearer"]
            traces["offset"] = np.round(traces["offset"] * nearer)
            traces["sequence"] = traces["file_sequence"] = new["place"] + 1
            traces["channel"] = new["channel"]
            for axis in "xy":
                traces["g" + axis] = np.round(traces["s" + axis] * (1 - nearer) + traces["g" + axis] * nearer)
        return traces

    def _values(self, raw: bytes) -> np.ndarray:
        return decode(np.frombuffer(raw, self._type)["samples"], self._layout.code, self._layout.order)


class ArrayWriter(Writer):
    def __init__(self, source: ArrayFile, path: Path, traces: int) -> None:
        self.source, self.path, self.traces, self.converts_integers = source, path, traces, source.integer
        shape = source.shape if traces == source.traces else (traces, source.samples)
        head = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            head, {"descr": np.dtype(source.real).str, "fortran_order": False, "shape": shape}
        )
        self.head = head.getvalue()
        self.trace_bytes = source.samples * np.dtype(source.real).itemsize

    def _stored(self, indices: np.ndarray, samples: np.ndarray | None, new: np.ndarray | None) -> np.ndarray:
        return np.ascontiguousarray(self.source.read(indices) if samples is None else samples, self.source.real)

    def _values(self, raw: bytes) -> np.ndarray:
        return np.frombuffer(raw, self.source.real).reshape(-1, self.source.samples)


def writer_like(
    source: SeismicFile, path: Path, as_su: bool = False, dt: float | None = None, traces: int | None = None
) -> Writer:
    traces = source.traces if traces is None else traces
    if isinstance(source, TraceFile):
        return TraceWriter(source, path, traces, as_su, dt)
    assert isinstance(source, ArrayFile)
    if as_su:
        raise EpsiError("A NumPy array has no trace headers, so it cannot go to '-' as SU. Name a .npy file.")
    return ArrayWriter(source, path, traces)


def new_segy(samples: np.ndarray, interval: int, title: str, **fields: np.ndarray | float) -> bytes:
    """A big-endian SEG-Y file of IEEE floats. `fields` are trace header values; `title` is one line of ASCII."""
    traces = np.zeros(len(samples), trace_type(">", FLOAT, samples.shape[1]))
    for name, value in {"kind": 1, "units": 1, "count": samples.shape[1], "interval": interval, **fields}.items():
        traces[name] = np.round(value)
    traces["samples"] = samples
    binary = np.zeros(200, ">u2")
    binary[[8, 10, 12, 27, 150, 151]] = interval, samples.shape[1], FLOAT, 1, 0x0100, 1
    cards = "".join(f"C{row:2d} {title if row == 1 else ''}"[:80].ljust(80) for row in range(1, 41))
    return cards.encode("cp037") + binary.tobytes() + traces.view(np.uint8).tobytes()
