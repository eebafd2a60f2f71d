"""Open an input, check every trace of it, and find its geometry."""

import os
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.fields import Moved, parse_places
from gpu_epsi.files.navigation import read_navigation
from gpu_epsi.files.opened import shown
from gpu_epsi.files.reading import SeismicFile, open_seismic
from gpu_epsi.findings import Finding, Kind
from gpu_epsi.pipeline.flags import idle_geometry
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.settings import is_number
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.headers import Acquisition, trace_levels
from gpu_epsi.survey.kinds import Roles, coded_as_seismic, never_seismic, refuse_other_data, roles
from gpu_epsi.survey.line import Recording, line_of
from gpu_epsi.survey.sampling import Gains, check_intervals, stated_gains
from gpu_epsi.survey.window import Window

INTERVALS = (1e-6, 0.1)  # s
Places = str | Iterable[str] | Mapping[str, str] | None


@dataclass(frozen=True)
class Stated:
    """What the user says of a file, where its headers do not."""

    acquisition: Acquisition = field(default_factory=Acquisition)
    dt: float | None = None
    moved: Moved = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        dt: float | None,
        near_offset: float | None,
        receiver_spacing: float | None,
        shot_spacing: float | None,
        far_first: bool,
        feet: bool,
        header: Places,
        navigation: str | os.PathLike[str] | None,
    ) -> "Stated":
        lengths = {
            "dt": dt,
            "near_offset": near_offset,
            "receiver_spacing": receiver_spacing,
            "shot_spacing": shot_spacing,
        }
        for name, value in lengths.items():
            if value is not None and not is_number(value):
                raise EpsiError(f"{name} must be a finite number, not {value!r}.")
        try:
            sources = read_navigation(os.fspath(navigation)) if navigation else None
        except OSError as error:
            raise EpsiError(f"Cannot read the navigation {navigation}: {error.strerror}.") from error
        return cls(
            Acquisition(near_offset, receiver_spacing, shot_spacing, far_first, feet, sources), dt, parse_places(header)
        )

    @property
    def files(self) -> list[str]:
        return [self.acquisition.navigation.name] if self.acquisition.navigation else []

    def idle(self, geometry: Geometry) -> list[Finding]:
        return list(idle_geometry(self.acquisition, {name for name, place in self.moved.items() if place}, geometry))


@dataclass(frozen=True)
class Scan:
    file: SeismicFile
    headers: np.ndarray
    levels: np.ndarray  # each trace's peak
    peak_times: np.ndarray  # and its sample
    checksum: int  # of the samples, if it was asked for

    @classmethod
    def of(
        cls, path: Path, name: str, moved: Moved | None = None, ranks: Ranks | None = None, summed: bool = False
    ) -> "Scan":
        ranks = ranks or Ranks()
        file = ranks.on_each(lambda: open_seismic(path, shown(name), moved))
        # Machines may number one file's inode differently.
        if len(set(ranks.gather(lambda: tuple(stamp[:2] for stamp in file.stamps)))) > 1:
            raise EpsiError(f"The ranks see different files as {name}. Keep it where they all see one, and unchanged.")
        return cls.through(file, ranks, summed)

    @classmethod
    def through(cls, file: SeismicFile, ranks: Ranks, summed: bool = False) -> "Scan":
        """One pass over the file, of which each rank reads its share."""
        indices = np.arange(file.traces)
        spans = file.blocks(indices)

        def share() -> list[tuple[np.ndarray, np.ndarray, np.ndarray, int]]:
            parts = []
            for span in spans[len(spans) * ranks.rank // ranks.size : len(spans) * (ranks.rank + 1) // ranks.size]:
                headers, samples = file.block(indices[span])
                samples[never_seismic(headers["kind"])] = 0
                times = np.abs(samples).argmax(axis=1) if file.declared.auxiliary > 0 else np.zeros(len(samples))
                parts.append(
                    (
                        headers,
                        trace_levels(samples, span.start, file.name),
                        times.astype(np.int32),
                        zlib.crc32(samples.data) if summed else 0,
                    )
                )
            return parts

        headers, levels, times, sums = zip(*(part for parts in ranks.gather(share) for part in parts))
        table = np.concatenate(headers, dtype=file.header_type)
        return cls(file, table, np.concatenate(levels), np.concatenate(times), zlib.crc32(np.array(sums, "<u4").data))

    @cached_property
    def gains(self) -> Gains:
        return stated_gains(self.headers, self.levels * coded_as_seismic(self.headers["kind"]))

    def roles(self) -> Roles:
        refuse_other_data(self.headers["kind"], self.file.name)
        return roles(self.headers, self.levels, self.peak_times, self.file.declared)

    def doubts(self, stated: Stated, dt: float) -> list[Finding]:
        """Of the file and its samples, whatever its geometry."""
        file, live = self.file, coded_as_seismic(self.headers["kind"]) & (self.levels > 0)
        doubts = list(file.doubts)
        if file.gain_control:
            doubts.append(Finding(Kind.GAIN_CONTROL, ("The file's header says",)))
        if stated.dt is None and file.dt:
            doubts += check_intervals(self.headers["interval"], live, file.dt, file.name)
        return doubts + self.gains.doubts

    def line(self, stated: Stated, dt: float, keep_faint: bool = False) -> tuple[Window, list[Finding]]:
        """With all that is doubted of the file and its headers."""
        file, given, gain = self.file, stated.acquisition, self.gains.relative
        found, doubts = self.roles(), self.doubts(stated, dt)
        recording = Recording(self.headers, self.levels * gain, gain, found, file.read, file.samples, dt, file.shape)
        line = line_of(recording, replace(given, feet=given.feet or file.feet), keep_faint)
        return line, [*doubts, *line.geometry.provenance.doubts]


def interval(file: SeismicFile, given: float | None) -> float:
    dt = file.dt if given is None else given
    if dt is None:
        raise EpsiError(f"In {file.name}, {file.dt_problem}: give it in seconds with --dt.")
    if not INTERVALS[0] <= dt <= INTERVALS[1]:
        raise EpsiError(
            f"--dt is the sample interval in seconds, from {INTERVALS[0]:g} to {INTERVALS[1]:g}, not {dt:g}."
        )
    return dt
