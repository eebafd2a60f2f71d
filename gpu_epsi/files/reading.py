"""Seismic files as numbered traces, read in blocks."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.containers import SEISMIC_SUFFIXES, Unpacker, members
from gpu_epsi.files.extents import Extents
from gpu_epsi.files.fields import STANDARD, HeaderMap, Moved, is_first_extension, standard_places
from gpu_epsi.files.formats import DOUBLE, TRACE_HEADER, decode, format_name, true_code
from gpu_epsi.files.layout import PROBES, Layout, Probe
from gpu_epsi.files.opened import Opened
from gpu_epsi.files.reels import find_reels
from gpu_epsi.files.stanzas import declared_places
from gpu_epsi.files.su import FIRST_TIME
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.survey.headers import HEADERS, SCALES, Declared, array_headers, scalar_factor
from gpu_epsi.survey.sampling import stated_intervals
from gpu_epsi.wavefield.measures import evenly

LONGEST_TRACE = 1 << 27  # bytes
SNIFFED_SAMPLES = 2000  # of each of a few traces, to check the format code
BLOCK_BYTES = 1 << 22
NUMPY_MAGIC = b"\x93NUMPY"


class SeismicFile(ABC):
    path: Path
    name: str
    description: str
    traces: int
    samples: int
    dt: float | None = None
    dt_problem = "a NumPy file holds no sample interval"
    feet = gain_control = False
    declared = Declared()
    doubts: tuple[Finding, ...] = ()
    header_type = HEADERS
    unpacker: Unpacker  # which holds any decompressed copy
    stamps: list[tuple[int, ...]]  # of its files as they were opened: size, time and inode
    shape: tuple[int, ...] | None = None  # of a NumPy array
    real: type = np.float32

    def blocks(self, indices: np.ndarray) -> list[slice]:
        step = max(1, BLOCK_BYTES // (4 * self.samples + 240))
        return [slice(start, start + step) for start in range(0, len(indices), step)]

    @abstractmethod
    def block(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The headers and samples of a few traces."""

    def values(self, indices: np.ndarray) -> np.ndarray:
        """Their samples alone."""
        return self.block(indices)[1]

    def places(self, names: Iterable[str]) -> dict[str, str]:
        """The byte and the type of these header fields."""
        return {}

    def read(self, indices: np.ndarray, headers: np.ndarray | None = None) -> np.ndarray:
        """`[trace, time]`. The traces' headers go into `headers`, if given."""
        if headers is None and len(self.blocks(indices)) == 1:
            return self.values(indices)
        samples: np.ndarray = np.empty((len(indices), self.samples), self.real)
        for span in self.blocks(indices):
            if headers is None:
                samples[span] = self.values(indices[span])
            else:
                headers[span], samples[span] = self.block(indices[span])
        return samples


class Reel(NamedTuple):
    file: Opened  # decompressed
    member: Path  # as the user has it
    layout: Layout
    stamp: tuple[int, ...]  # of the member


def _check_alike(reels: list[Reel], name: str) -> None:
    def described(layout: Layout) -> str:
        extensions = layout.header_bytes // TRACE_HEADER - 1
        return f"{layout.description}, {layout.samples} samples" + f", {extensions} header extensions" * bool(
            extensions
        )

    first = described(reels[0].layout)
    for number, reel in enumerate(reels, 1):
        if described(reel.layout) != first:
            part = f"Reel {number}" if reel.member == reels[0].member else reel.member.name
            raise EpsiError(
                f"{part} of {name} differs in sample format or trace length from the first: it is "
                f"{described(reel.layout)}, and the first is {first}. Process them apart."
            )


class TraceFile(SeismicFile):
    """SEG-Y or SU, in one reel or in several that are alike. `layout` is the first's."""

    def __init__(self, path: Path, name: str, reels: list[Reel], moved: Moved) -> None:
        _check_alike(reels, name)
        self.path, self.name, self.reels, layout = path, name, reels, reels[0].layout
        if layout.trace_bytes > LONGEST_TRACE:
            raise EpsiError(f"{name} declares traces of {layout.samples} samples, which is more than can be read.")
        files, _, layouts, stamps = zip(*reels)
        self._extents = Extents[Opened](
            files, [own.start for own in layouts], [own.traces for own in layouts], layout.trace_bytes
        )
        self.traces, self.samples, self.layout = sum(own.traces for own in layouts), layout.samples, layout
        some = self.stored(evenly(self.traces, min(PROBES, max(3, BLOCK_BYTES // layout.trace_bytes))))
        self.stamps, self._some_headers = list(stamps), some[:, : layout.header_bytes].copy()
        code = true_code(some[:, layout.header_bytes :][:, : 4 * SNIFFED_SAMPLES], layout.code, layout.order)
        if code != layout.code and layout.kind == "SEG-Y":
            self.doubts += (Finding(Kind.OTHER_FLOATS, (format_name(layout.code), format_name(code))),)
            self.layout = layout = replace(layout, code=code)
        self.real = np.float64 if layout.code == DOUBLE else np.float32
        self.description = layout.description + f", {len(reels)} {'files' if path.is_dir() else 'reels'}" * (
            len(reels) > 1
        )
        with reels[0].file.reading() as stream:
            probe = Probe(stream, layout.head)
            self.fields = self._header_map(probe, moved)
            self._read_file_header(probe)
        self.header_type = self.fields.type

    def _header_map(self, probe: Probe, moved: Moved) -> HeaderMap:
        layout, first = self.layout, self._some_headers[0].tobytes()
        places = standard_places(is_first_extension(first))
        if layout.kind == "SEG-Y":
            places, doubts = declared_places(probe, layout.start - layout.head, first, places)
            self.doubts += doubts
        fields = HeaderMap(layout.order, layout.header_bytes, places, moved)
        has_revision = layout.kind == "SEG-Y" and (probe.swapped or probe.number(3501, ">u2"))
        if has_revision or "time_scalar" in moved or places["time_scalar"] != [STANDARD["time_scalar"]]:
            return fields
        # Revision 0 and SU leave those bytes free. One negative power of ten in every trace can still be nothing else.
        scalars, delays = (fields.get(self._some_headers, name).astype(int) for name in ("time_scalar", "delay"))
        steady = not np.ptp(scalars) and abs(scalars[0]) in SCALES
        if not (steady and scalars[0] < 0):
            fields.places["time_scalar"] = []
        if steady and delays.any():
            plain = float(delays[delays != 0][0])
            scaled = plain * float(scalar_factor(scalars[0]))
            used, other = (scaled, plain) if scalars[0] < 0 else (plain, scaled)
            flag = "none" if scalars[0] < 0 else "215"
            self.doubts += (Finding(Kind.FREE_TIME_SCALAR, (int(scalars[0]), used, other, flag)),)
        return fields

    def _read_file_header(self, probe: Probe) -> None:
        def number(byte: int, kind: str, revision: int = 0) -> int:
            exists = self.layout.kind == "SEG-Y" and (revision < 2 or probe.revision_2)
            return probe.number(byte, self.layout.order + kind) if exists else 0

        self.feet, self.gain_control = number(3255, "i2") == 2, number(3253, "i2") == 3
        self.declared = Declared(
            number(3261, "i4", 2) or number(3213, "i2"), number(3265, "i4", 2) or number(3215, "i2")
        )
        values, counts = np.unique(
            stated_intervals(self.fields.get(self._some_headers, "interval")), return_counts=True
        )
        values, counts = values[values > 0], counts[values > 0]
        # One that few traces state is left to the scan of them all.
        stated = set(values[counts == counts.max(initial=0)].tolist())
        if "interval" not in self.fields.moved or not stated:
            exact, whole = number(3273, "f8", 2), int(stated_intervals(np.array(number(3217, "u2"))))
            stated = {exact} if 1e-3 < exact < 1e7 else stated | ({whole} - {0})
        if len(stated) == 1:
            self.dt = stated.pop() / 1e6
        elif stated:
            self.dt_problem = (
                f"the headers disagree on the sample interval ({min(stated):g} and {max(stated):g} microseconds)"
            )
        else:
            self.dt_problem = "the headers hold no sample interval"

    def places(self, names: Iterable[str]) -> dict[str, str]:
        return {name: str(place) for name in names if (place := self.fields.place_of(name, self._some_headers))}

    def stored(self, indices: np.ndarray) -> np.ndarray:
        """`[trace, byte]` as in the file, but with no pairs swapped."""
        return self.layout.unswapped(self._extents.read(indices))

    def _samples(self, stored: np.ndarray) -> np.ndarray:
        return decode(stored[:, self.layout.header_bytes :], self.layout.code, self.layout.order)

    def values(self, indices: np.ndarray) -> np.ndarray:
        return self._samples(self.stored(indices))

    def block(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stored = self.stored(indices)
        table = self.fields.table(stored)
        if self.layout.kind == "SU":  # f1 can hold the fraction of a millisecond that the delay cannot
            exact = self.fields.stored(stored, FIRST_TIME).round(7)
            table["delay"] = np.where((exact != 0) & (np.abs(exact - table["delay"]) <= 5.01e-4), exact, table["delay"])
        return table, self._samples(stored)


class ArrayFile(SeismicFile):
    """`[shot, receiver, time]` or one gather `[trace, time]`, memory-mapped and never unpickled."""

    def __init__(self, path: Path, name: str, file: Opened, stamp: tuple[int, ...]) -> None:
        self.path, self.name, self._file, self.stamps = path, name, file, [stamp]
        with file.reading() as stream:
            try:
                version = np.lib.format.read_magic(stream)
                read = np.lib.format.read_array_header_1_0 if version < (2, 0) else np.lib.format.read_array_header_2_0
                shape, fortran, dtype = read(stream)
                self._mapping: dict[str, Any] = {"dtype": dtype, "offset": stream.tell(), "shape": shape}
                self._mapping["order"] = "F" if fortran else "C"
                if dtype.hasobject:
                    raise ValueError("it holds Python objects")
                array = np.memmap(stream, mode="r", **self._mapping)
            except Exception as error:  # NumPy's header parser raises many kinds
                raise EpsiError(f"{name} is truncated, or is not a plain NumPy array of numbers ({error}).") from error
        if array.dtype.kind not in "fiu" or not 1 <= array.ndim <= 3 or array.size == 0:
            raise EpsiError(
                f"{name} must hold real numbers as [shot, receiver, time], not {array.dtype} of shape {array.shape}."
            )
        self.shape = array.shape
        self.samples = array.shape[-1]
        self.traces = array.size // array.shape[-1]
        self.real = np.float64 if array.dtype.kind == "f" and array.itemsize > 4 else np.float32
        self.integer_bytes = 0 if array.dtype.kind == "f" else array.itemsize
        self.description = f"NumPy, {array.dtype.name}, shape {array.shape}"

    def block(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The array is mapped anew each time, so that pages already read do not stay in the process."""
        with self._file.reading() as stream:
            array = np.memmap(stream, mode="r", **self._mapping)
            cube = array[(None,) * (3 - array.ndim)]
            samples: np.ndarray = np.asarray(cube[np.divmod(indices, cube.shape[1])], self.real)
        return array_headers(indices, cube.shape[1]), samples


def _reels(member: Path, name: str, unpacker: Unpacker) -> list[Reel]:
    file, stamp = unpacker.opened(member, name)
    with file.reading() as stream:
        return [Reel(file, member, layout, stamp) for layout in find_reels(stream, name)]


def _open_folder(folder: Path, name: str, moved: Moved, unpacker: Unpacker) -> TraceFile:
    """A file that holds no traces is passed over, unless its name says that it should."""
    reels, failures = [], {}
    for member in members(folder, name):
        try:
            reels += _reels(member, os.path.join(name, member.name), unpacker)  # noqa: PTH118
        except EpsiError as failure:
            failures[member] = failure
    suffixes = SEISMIC_SUFFIXES | {re.sub(r"\d+", "0", reel.member.suffix.lower()) for reel in reels}
    for member, reason in failures.items():
        if re.sub(r"\d+", "0", member.suffix.lower()) in suffixes and member.stem.upper() != "README":
            raise reason
    if not reels:
        raise EpsiError(f"The folder {name} holds no SEG-Y or SU file.")
    file = TraceFile(folder, name, reels, moved)
    file.doubts += (Finding(Kind.FILES_PASSED_OVER, (len(failures), next(iter(failures)).name)),) if failures else ()
    return file


def _open(path: Path, name: str, moved: Moved, unpacker: Unpacker) -> SeismicFile:
    if path.is_dir():
        return _open_folder(path, name, moved, unpacker)
    file, stamp = unpacker.opened(path, name)
    with file.reading() as stream:
        layouts = [] if stream.read(len(NUMPY_MAGIC)) == NUMPY_MAGIC else find_reels(stream, name)
    if layouts:
        return TraceFile(path, name, [Reel(file, path, layout, stamp) for layout in layouts], moved)
    if moved:
        raise EpsiError(f"{name} is a NumPy array, which has no trace headers: drop --header.")
    return ArrayFile(path, name, file, stamp)


def open_seismic(path: str | os.PathLike[str], name: str | None = None, moved: Moved | None = None) -> SeismicFile:
    path, name, unpacker = Path(path), name or str(path), Unpacker()
    try:
        file = _open(path, name, moved or {}, unpacker)
    except OSError as error:
        raise EpsiError(f"Cannot read {name}: {error.strerror or error}.") from error
    file.unpacker = unpacker
    file.description += ", gzip" * bool(unpacker.count)
    return file
