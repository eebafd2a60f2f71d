"""Gather the evidence for a verdict as a line's windows are done, whether they were solved or resumed."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_epsi.assessment.remainder import Remainder
from gpu_epsi.assessment.verdict import Stretch
from gpu_epsi.backends.host import single_threaded_blas
from gpu_epsi.pipeline.audit import assess, audited_part
from gpu_epsi.pipeline.conditioning import Calibration
from gpu_epsi.pipeline.output import Output
from gpu_epsi.pipeline.records import Record
from gpu_epsi.pipeline.stretches import Stretches
from gpu_epsi.runtime.ranks import Ranks
from gpu_epsi.survey.geometry import Geometry
from gpu_epsi.survey.window import Window
from gpu_epsi.wavefield.job import Job


class Evidence(NamedTuple):
    stretches: list[Stretch]
    kept: list[float]  # the share of each planted primary
    seconds: float


class Assessor:
    """Each rank has one. The audit's sample comes from the window nearest to the middle that lost any multiples."""

    def __init__(self, line: Window, calibration: Calibration, job: Job) -> None:
        self._line, self._calibration, self._job = line, calibration, job
        self._stretches, self._measured = Stretches(line), list[tuple[int, Remainder]]()
        self._sample: Output | None = None
        self._off_middle, self._seconds = np.inf, 0.0

    def observe(self, geometry: Geometry, multiples: np.ndarray, record: Record, off_middle: float) -> None:
        """`multiples[entry, time]` are those of a window's own traces. It lies so many windows from the middle."""
        started, backend = time.perf_counter(), self._job.backend
        output = Output(replace(self._line, geometry=geometry), multiples, record)
        with single_threaded_blas(), backend.active():
            self._measured += self._stretches.measured(output, self._calibration, backend)
        if record.found_multiples and off_middle < self._off_middle:
            self._sample, self._off_middle = audited_part(output, self._calibration.scene), off_middle
        self._seconds += time.perf_counter() - started

    def evidence(self, ranks: Ranks) -> Evidence:
        """The same on all ranks, which must all ask."""
        started, chosen = time.perf_counter(), int(np.argmin(ranks.gather(lambda: self._off_middle)))

        def audit() -> list[float]:
            with single_threaded_blas(), self._job.backend.active():
                return assess(self._sample, self._calibration, self._job) if self._sample else []

        kept = ranks.gather(lambda: audit() if ranks.rank == chosen else [])[chosen]
        measured = [own for part in ranks.gather(lambda: self._measured) for own in part]
        return Evidence(self._stretches.joined(measured), kept, self._seconds + time.perf_counter() - started)
