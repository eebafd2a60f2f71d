"""Seismic files as numbered traces, read in blocks."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.formats import DOUBLE, decode, format_name, header_table, trace_type
from gpu_epsi.files.layout import Probe, detect, sample_interval
from gpu_epsi.survey.headers import HEADERS, array_headers

BLOCK_BYTES = 1 << 22
NUMPY_MAGIC = b"\x93NUMPY"


def runs(indices: np.ndarray) -> Iterator[tuple[int, int]]:
    """The spans of `indices` that count up by one."""
    edges = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1).tolist(), len(indices)]
    return ((start, stop) for start, stop in zip(edges, edges[1:]) if stop > start)


class SeismicFile(ABC):
    path: Path
    name: str
    description: str
    traces: int
    samples: int
    dt: float | None = None
    dt_problem = "a NumPy file holds no sample interval"
    feet = False
    shape: tuple[int, ...] | None = None  # of a NumPy array
    real: type = np.float32

    def blocks(self, indices: np.ndarray) -> list[slice]:
        step = max(1, BLOCK_BYTES // (4 * self.samples + 240))
        return [slice(start, start + step) for start in range(0, len(indices), step)]

    @abstractmethod
    def block(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The headers and samples of a few traces."""

    def read(self, indices: np.ndarray, headers: np.ndarray | None = None) -> np.ndarray:
        """`[trace, time]`. The traces' headers go into `headers`, if given."""
        samples: np.ndarray = np.empty((len(indices), self.samples), self.real)
        for span in self.blocks(indices):
            table, samples[span] = self.block(indices[span])
            if headers is not None:
                headers[span] = table
        return samples


class TraceFile(SeismicFile):
    """SEG-Y or SU."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        with path.open("rb") as stream:
            probe = Probe(stream)
            self.layout = layout = detect(probe, name)
            self.dt, self.dt_problem = sample_interval(probe, layout)
            self.feet = layout.kind == "SEG-Y" and probe.number(3255, layout.order + "i2") == 2
        if layout.trace_bytes >= 2**31:
            raise EpsiError(f"{name} declares traces of {layout.samples} samples, which is more than can be read.")
        self.traces, self.samples = layout.traces, layout.samples
        self.real = np.float64 if layout.code == DOUBLE else np.float32
        self.description = (
            f"{layout.kind}, {'big' if layout.order == '>' else 'little'}-endian, {format_name(layout.code)}"
        )
        self.trace_type = trace_type(layout.order, layout.code, layout.samples, layout.header_bytes)

    def stored(self, indices: np.ndarray) -> np.ndarray:
        """Traces exactly as they are in the file."""
        size = self.layout.trace_bytes
        raw = np.empty(len(indices) * size, np.uint8)
        with self.path.open("rb") as stream:
            for start, stop in runs(indices):
                stream.seek(self.layout.start + int(indices[start]) * size)
                if stream.readinto(raw[start * size : stop * size].data) != (stop - start) * size:
                    raise EpsiError(f"{self.name} became shorter while it was being read.")
        return raw.view(self.trace_type)

    def block(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        traces, layout = self.stored(indices), self.layout
        return header_table(traces, layout.kind == "SEG-Y"), decode(traces["samples"], layout.code, layout.order)


class ArrayFile(SeismicFile):
    """`[shot, receiver, time]` or one gather `[trace, time]`, memory-mapped and never unpickled."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        array = self._mapped()
        if array.dtype.kind not in "fiu" or not 1 <= array.ndim <= 3 or array.size == 0:
            raise EpsiError(
                f"{name} must hold real numbers as [shot, receiver, time], not {array.dtype} of shape {array.shape}."
            )
        self.shape = array.shape
        self.samples = array.shape[-1]
        self.traces = array.size // array.shape[-1]
        self.real = np.float64 if array.dtype.kind == "f" and array.itemsize > 4 else np.float32
        self.integer = array.dtype.kind != "f"
        self.description = f"NumPy, {array.dtype.name}, shape {array.shape}"

    def _mapped(self) -> np.ndarray:
        """Mapped anew for each block, so that pages already read do not stay in the process."""
        try:
            return np.load(self.path, mmap_mode="r", allow_pickle=False)
        except Exception as error:  # NumPy's header parser raises many kinds
            raise EpsiError(f"{self.name} is truncated, or is not a plain NumPy array of numbers ({error}).") from error

    def block(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        array = self._mapped()
        cube = array[(None,) * (3 - array.ndim)]
        return array_headers(indices, cube.shape[1]), cube[np.divmod(indices, cube.shape[1])].astype(self.real)


def open_seismic(path: str | os.PathLike[str], name: str | None = None) -> SeismicFile:
    path, name = Path(path), name or str(path)
    try:
        with path.open("rb") as stream:
            magic = stream.read(len(NUMPY_MAGIC))
        return ArrayFile(path, name) if magic == NUMPY_MAGIC else TraceFile(path, name)
    except OSError as error:
        raise EpsiError(f"Cannot read {name}: {error.strerror or error}.") from error


@dataclass(frozen=True, eq=False)
class Traces:
    """A file's traces, in its own order."""

    samples: np.ndarray  # [trace, time]
    dt: float | None  # seconds; None where the file does not say
    headers: np.ndarray  # a record a trace, as stored, except that `delay` is in seconds
    origin: tuple[Path, int, int] | None = field(default=None, repr=False)  # the file, its size and its time

    def source(self) -> SeismicFile:
        """The file that these came from, for the headers that `headers` leaves out."""
        if self.origin is None or not self.origin[0].exists() or _stamp(self.origin[0]) != self.origin:
            raise EpsiError("The file that these traces came from has changed or is gone: read it again.")
        return open_seismic(self.origin[0])


def _stamp(path: Path) -> tuple[Path, int, int]:
    status = path.stat()
    return path.resolve(), status.st_size, status.st_mtime_ns


def read(path: str | os.PathLike[str]) -> Traces:
    """Read a SEG-Y, SU or .npy file. The format and byte order come from its content.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Traces
        Its `samples[trace, time]` are in the file's order and unit. `dt` is in seconds, or None where the file does
        not say. `headers[trace]` are records of the fields that the geometry uses, as stored, but `delay` in seconds.

    Examples
    --------
    >>> traces = gpu_epsi.read("line.sgy")
    >>> traces.dt
    0.004

    References
    ----------
    Hagelund and Levin, editors (2017), SEG-Y revision 2.0 data exchange format, SEG.
    """
    file = open_seismic(path)
    headers = np.empty(file.traces, HEADERS)
    return Traces(file.read(np.arange(file.traces), headers), file.dt, headers, _stamp(file.path))
