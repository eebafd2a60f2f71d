"""Open an input, check every trace of it, and find its geometry."""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpu_epsi.errors import EpsiError
from gpu_epsi.files.reading import SeismicFile, open_seismic
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.survey.geometry import Geometry, survey
from gpu_epsi.survey.headers import HEADERS, Acquisition, trace_levels


@dataclass(frozen=True)
class Scan:
    file: SeismicFile
    headers: np.ndarray
    levels: np.ndarray  # each trace's peak
    checksum: int

    @classmethod
    def of(cls, path: Path, name: str, ranks: Ranks | None = None) -> "Scan":
        """One pass over the file, of which each rank reads its share."""
        ranks = ranks or Ranks()
        file = ranks.gather(lambda: open_seismic(path, name))[0]
        indices = np.arange(file.traces)
        spans = file.blocks(indices)

        def share() -> list[tuple[np.ndarray, np.ndarray, int]]:
            parts = []
            for span in spans[len(spans) * ranks.rank // ranks.size : len(spans) * (ranks.rank + 1) // ranks.size]:
                headers, samples = file.block(indices[span])
                samples[(headers["kind"] >= 2) & (headers["kind"] <= 10)] = 0  # what passes through may hold anything
                parts.append((headers, trace_levels(samples, span.start, name), zlib.crc32(samples.data)))
            return parts

        headers, levels, sums = zip(*(part for parts in ranks.gather(share) for part in parts))
        return cls(
            file, np.concatenate(headers, dtype=HEADERS), np.concatenate(levels), zlib.crc32(np.array(sums, "<u4").data)
        )

    def geometry(self, given: Acquisition) -> Geometry:
        shape = self.file.shape
        cube = shape is not None and len(shape) == 3 and shape[0] == shape[1]
        return survey(self.headers, self.levels, replace(given, feet=given.feet or self.file.feet), fixed_spread=cube)


def interval(file: SeismicFile, given: float | None) -> float:
    dt = file.dt if given is None else given
    if dt is None:
        raise EpsiError(f"In {file.name}, {file.dt_problem}: give it in seconds with --dt.")
    if not 0 < dt <= 0.1:
        raise EpsiError(f"--dt is the sample interval in seconds, above 0 and at most 0.1, not {dt:g}.")
    return dt
